"""The built-in models against their formulas, and their guesses as starts of a fit."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import lsq_xp as lsq
from lsq_xp import models
from tests.support.checks import refused

LINE = np.linspace(-3, 5, 33)
GRID = tuple(a.ravel() for a in np.meshgrid(np.arange(9.0), np.arange(7.0)))
SPOTS = models.gaussian_2d, models.elliptical_gaussian_2d


def normal(x, center, sigma):
    return stats.norm.pdf(x, center, sigma) / stats.norm.pdf(0, 0, sigma)


def cauchy(x, center, fwhm):
    return stats.cauchy.pdf(x, center, fwhm / 2) / stats.cauchy.pdf(0, 0, fwhm / 2)


def ellipse(x, center, sigmas, angle):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    law = stats.multivariate_normal(center, axes @ np.diag(np.square(sigmas)) @ axes.T)
    return law.pdf(np.stack(x, axis=-1)) / law.pdf(center)


MIXED = 0.3 * cauchy(LINE, 1, 2) + 0.7 * normal(LINE, 1, 1 / np.sqrt(2 * np.log(2)))
#: For each model: x, parameters, and the values there.
CASES = {
    models.gaussian: (LINE, (3, 1, 0.7, 2), 2 + 3 * normal(LINE, 1, 0.7)),
    models.lorentzian: (LINE, (-3, 1, 1.5, 4), 4 - 3 * cauchy(LINE, 1, 1.5)),
    models.pseudo_voigt: (LINE, (3, 1, 2, 0.3, 2), 2 + 3 * MIXED),
    models.logistic: (LINE, (1, 4, 0.5, -2), 1 + 3 * special.expit(-2 * (LINE - 0.5))),
    models.gaussian_2d: (
        GRID,
        (3, 4.2, 2.9, 1.2, 2),
        2 + 3 * ellipse(GRID, (4.2, 2.9), (1.2, 1.2), 0),
    ),
    models.elliptical_gaussian_2d: (
        GRID,
        (3, 4.2, 2.9, 1.8, 0.9, 0.5, 2),
        2 + 3 * ellipse(GRID, (4.2, 2.9), (1.8, 0.9), 0.5),
    ),
}
every_model = pytest.mark.parametrize("model", CASES, ids=lambda model: model.__name__)


def each(function, x):
    return tuple(map(function, x)) if isinstance(x, tuple) else function(x)


def curves(model, x, parameters):
    return model(x, *(np.asarray(p)[..., None] for p in parameters))


@every_model
def test_values(backend, model):
    x, parameters, expected = CASES[model]
    single = each(np.float32, x)
    with backend.current():
        backend.assert_close(backend.call(model, x, *parameters), expected)
        columns = [np.full((2, 1), p, np.float32) for p in parameters]
        for given, rows in (columns, [expected] * 2), (map(np.float64, parameters), expected):
            values = backend.call(model, single, *given)
            assert values.dtype == backend.xp.float32
            backend.assert_close(values, rows, dtype=np.float32)
        values = backend.call(model, each(list, x), *columns)
        backend.assert_close(values, [expected] * 2, dtype=np.float32)


@every_model
def test_plain_python_and_pickles(model):
    x, parameters, expected = CASES[model]
    np.testing.assert_allclose(model(each(list, x), *([[p]] for p in parameters)), [expected])
    np.testing.assert_allclose(model(each(lambda a: float(a[3]), x), *parameters), expected[3])
    assert pickle.loads(pickle.dumps(model)) is model
    assert pickle.loads(pickle.dumps(model.guess))(x, expected) == model.guess(x, expected)
    assert model.guess.takes_batches


def test_the_logistic_keeps_its_tails():
    x = np.array([-1e300, -600, 0, 600, 1e300])
    np.testing.assert_allclose(models.logistic(x, 0, 1, 0, 1), special.expit(x), rtol=1e-15)


@pytest.mark.only("jax-jit", "torch")
def test_the_logistic_has_a_derivative_everywhere(backend):
    x = backend.asarray([-1e4, 0, 1e4])
    if backend.traced:
        slopes = backend.jax.grad(lambda x: models.logistic(x, 0, 1, 0, 1).sum())(x)
    else:
        (slopes,) = backend.torch.autograd.grad(
            models.logistic(x.requires_grad_(), 0, 1, 0, 1).sum(), x
        )
    backend.assert_close(slopes, [0, 0.25, 0])


@every_model
def test_a_guess_is_close_and_is_finite_for_any_signal(backend, model):
    x, _, clean = CASES[model]
    index = np.arange(clean.size)
    gaps, lone = np.where(index % 7 == 3, np.nan, clean), np.where(index == 5, 1, np.nan)
    spike, infinite = 1.0 * (index == 0), np.where(index == 2, np.inf, clean)
    y = [gaps, infinite, 0 * clean, 0 * clean + 30000.1, np.nan * clean, lone, spike, 1e-20 * clean]
    found = backend.call(model.guess, x, np.reshape(y, (2, 4, -1)).astype(np.float32))
    start = np.array([backend.to_numpy(a) for a in found]).reshape(len(found), 8)
    assert {tuple(a.shape) for a in found} == {(2, 4)}
    assert np.isfinite(start).all()
    names = model.__code__.co_varnames[1 : len(found) + 1]
    for name, array, values in zip(names, found, start, strict=True):
        assert backend.to_numpy(array).dtype == (backend.real if "center" in name else np.float32)
        assert not name.startswith(("sigma", "fwhm")) or np.all(values > 0)
    guessed = curves(model, x, start)
    assert np.abs(guessed[:2] - clean).max() < 0.25 * np.ptp(clean)
    np.testing.assert_allclose(guessed[2:4], y[2:4], rtol=1e-7)


@every_model
def test_a_guess_takes_one_signal_or_any_layout(model):
    x, _, y = CASES[model]
    y = y + 0.01 * np.random.default_rng(0).normal(size=y.size)
    alone = np.array(model.guess(each(list, x), list(y)))
    own = each(lambda a: np.stack([np.append(a, np.nan), np.append(a[::-1], 1e30)]), x)
    both = model.guess(own, np.stack([np.append(y, np.nan), np.append(y[::-1], np.nan)]))
    np.testing.assert_allclose(both, np.stack([alone, alone], axis=1), rtol=0.3)
    assert model.guess(x, np.ones((0, y.size)))[0].shape == (0,)
    for points in 0, 1, 2:
        few = each(lambda a, points=points: a[:points], x)
        assert np.isfinite(model.guess(few, y[:points])).all()


def test_bad_calls():
    for call in [
        lambda: models.gaussian.guess(GRID, GRID[0]),
        lambda: models.gaussian.guess(LINE[1:], LINE),
        lambda: models.gaussian_2d.guess(LINE, LINE),
        lambda: models.gaussian_2d(LINE, 1, 0, 0, 1, 0),
    ]:
        with refused("x"):
            call()
    with refused("y"):
        models.gaussian.guess(LINE, 1j * LINE)


def draw(model, rng, count, uneven):
    """x, and parameters of unit height: from narrow to wide, and out to the edges."""
    sign, zero = rng.choice([-1.0, 1.0], count), np.zeros(count)

    def between(least, most):
        return np.exp(rng.uniform(np.log(least), np.log(most), count))

    if model in SPOTS:
        x = tuple(a.ravel() for a in np.meshgrid(np.arange(15.0), np.arange(11.0)))
        x = each(lambda a: a[::-1] + rng.uniform(-0.5, 0.5, a.size), x) if uneven else x
        center, sigma = rng.uniform(0.5, (13.5, 9.5), (count, 2)).T, between(0.9, 3)
        tilt = () if model is models.gaussian_2d else (between(0.9, 3), rng.uniform(-2, 2, count))
        return x, [sign, *center, sigma, *tilt, zero]
    x = rng.uniform(0, 100, 150) if uneven else np.linspace(100, 0, 120)
    if model is models.logistic:
        return x, [zero, zero + 1, rng.uniform(5, 95, count), sign / between(1, 20)]
    width = between(3, 60) / (2.355 if model is models.gaussian else 1)
    fraction = [rng.uniform(0, 1, count)] * (model is models.pseudo_voigt)
    return x, [sign, rng.uniform(0, 100, count), width, *fraction, zero]


def share_solved(model, x, y, truth):
    """Of the fits from the guess, those that end as low as SciPy's from the truth."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        fit = lsq.curve_fit(model, x, y, list(model.guess(x, y)), max_iter=200)
    solved = []
    for signal, start, cost in zip(y, np.transpose(truth), fit.cost, strict=True):

        def residual(p, signal=signal):
            return (model(x, *p) - signal)[~np.isnan(signal)]

        least = np.sum(residual(optimize.leastsq(residual, start, full_output=True)[0]) ** 2)
        solved.append(cost <= least * (1 + 1e-4))  # far under the 1 / dof of one standard error
    return np.mean(solved)


@every_model
@pytest.mark.parametrize("uneven", [False, True])
def test_fits_from_the_guess_find_the_optimum(model, uneven):
    rng = np.random.default_rng(1)
    x, truth = draw(model, rng, 150, uneven)
    y = curves(model, x, truth)
    y = y + rng.uniform(0.01, 0.15, (150, 1)) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    assert share_solved(model, x, y, truth) >= 0.97


@every_model
def test_a_guess_follows_far_offsets(model):
    x, _, y = CASES[model]
    y = (30000 + 10 * (y + 0.01 * np.random.default_rng(0).normal(size=y.size))).astype(np.float32)
    dates = each(lambda a: 2460000.5 + a / 1024, x)
    far = model(dates, *model.guess(dates, y))
    near = model(x, *model.guess(x, y.astype(float) - 30000))
    np.testing.assert_allclose(far - 30000, near, atol=4 * np.spacing(y.max()))


@every_model
def test_the_guess_for_counts_is_positive(model):
    rng = np.random.default_rng(2)
    x, truth = draw(model, rng, 200, uneven=False)
    mean = curves(model, x, truth) + (truth[0] < 0)[:, None]
    y = rng.poisson(mean * rng.uniform(3, 300, (200, 1)))
    assert np.all(curves(model, x, model.guess(x, y))[y.any(axis=1)] > 0)


@pytest.mark.parametrize(
    ("points", "sigmas", "noise"),
    [(64, (15, 40), 0.02), (500, (0.7, 3), 0.1), (500, (20, 80), 1), (9, (0.7, 2), 0.03)],
    ids=["wider than the data", "needle", "as low as the noise", "few points"],
)
def test_extreme_peaks(points, sigmas, noise):
    rng, x = np.random.default_rng(3), np.arange(float(points))
    center, sigma = rng.uniform(0.15, 0.85, 100) * x[-1], rng.uniform(*sigmas, 100)
    truth = [rng.choice([-1.0, 1.0], 100), center, sigma, np.zeros(100)]
    y = curves(models.gaussian, x, truth) + noise * rng.normal(size=(100, points))
    assert share_solved(models.gaussian, x, y, truth) >= 0.97
