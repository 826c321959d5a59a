"""What a built-in guess sees, the form in which a fit is reported, and labelled starts."""

import functools
import inspect

import numpy as np
import pytest
from scipy import optimize

import lsq_xp as lsq
from lsq_xp import models
from tests.support.checks import refused

X = np.linspace(0, 10, 100)
GRID = tuple(a.ravel() for a in np.meshgrid(np.arange(17.0), np.arange(11.0)))
NOISE = 0.1
GAUSSIAN, LOGISTIC, ELLIPSE = models.gaussian, models.logistic, models.elliptical_gaussian_2d
#: For each model: x, the parameters, and those of a higher peak elsewhere.
CASES = {
    GAUSSIAN: (X, (3, 3, 0.4, 1), (5, 7.5, 0.3, 0)),
    models.lorentzian: (X, (3, 3, 0.8, 1), (5, 7.5, 0.6, 0)),
    models.pseudo_voigt: (X, (3, 3, 0.9, 0.5, 1), (5, 7.5, 0.7, 0.5, 0)),
    models.gaussian_2d: (GRID, (3, 4.2, 4.9, 1.2, 1), (5, 12.5, 6, 1.2, 0)),
    ELLIPSE: (GRID, (3, 4.2, 4.9, 1.7, 1, 0.5, 1), (5, 12.5, 6, 1.5, 1, 0, 0)),
    LOGISTIC: (X, (1, 4, 3, 3), None),
}


def over(chosen):
    return pytest.mark.parametrize("model", chosen, ids=lambda model: model.__name__)


every_model, every_peak = over(CASES), over(list(CASES)[:-1])


def names_of(model):
    return list(inspect.signature(model).parameters)[1:]


def noisy(model, signals=()):
    x, truth, _ = CASES[model]
    clean = model(x, *truth)
    return x, np.random.default_rng(0).normal(clean, NOISE, (*signals, clean.size)), truth


def by_scipy(model, x, y, start, **options):
    return optimize.curve_fit(lambda _, *p: model(x, *p), y, y, start, ftol=1e-13, **options)


def assert_near(backend, fit, coef, cov, errors=0.05):
    """`OK`, and within so many standard errors."""
    assert np.all(backend.to_numpy(fit.status) == lsq.Status.OK)
    assert np.all(np.abs(backend.to_numpy(fit.coef) - coef) <= errors * np.sqrt(np.diag(cov)))


# Weights and outliers


@every_model
@pytest.mark.uncompiled
@pytest.mark.parametrize("spike", [40, -1e9])
def test_a_spike_of_little_weight_is_not_the_peak(backend, model, spike):
    x, y, truth = noisy(model)
    sigma = np.full(y.size, NOISE)
    y[80], sigma[80], y[60] = spike, 25 * abs(spike), np.nan
    fit = backend.call(lsq.curve_fit, model, x, y.astype(np.float32), sigma=sigma)
    sigma[60] = np.inf
    assert_near(backend, fit, *by_scipy(model, x, np.nan_to_num(y), truth, sigma=sigma))


@every_model
def test_one_weight_that_dwarfs_the_rest_leaves_the_guess_its_shape(model):
    x, y, truth = noisy(model)
    weights = np.where(np.arange(y.size) == 90, 1e8, 1)
    fit = lsq.curve_fit(model, x, y, weights=weights)
    coef, cov = by_scipy(model, x, y, truth, sigma=weights**-0.5)
    assert np.all(np.abs(fit.coef - coef) <= 0.05 * np.sqrt(np.diag(cov)))


@every_model
@pytest.mark.only("numpy")
@pytest.mark.parametrize("option", [{"loss": "huber"}, {"loss": "bisquare"}, {"clip": 5}], ids=str)
def test_a_robust_fit_finds_the_peak_wherever_the_spike_is(backend, model, option):
    x, y, truth = noisy(model)
    spikes = np.eye(y.size, dtype=bool)[:: y.size // 14]
    spikes[::2] |= np.roll(spikes[::2], 1, axis=1)
    fit = lsq.curve_fit(model, x, y + 40 * spikes, **option)
    assert_near(backend, fit, *by_scipy(model, x, y, truth), errors=3)
    assert "clip" not in option or np.array_equal(fit.outliers, spikes)


@pytest.mark.uncompiled
def test_clip_drops_a_spike_on_the_peak_within_bounds(backend):
    x, y, truth = noisy(GAUSSIAN)
    spike = np.arange(y.size) == 32
    y = np.stack([y + 40 * spike, np.where(spike, np.nan, y)])
    options = {"clip": 5, "sigma": np.full(x.size, NOISE), "bounds": (0, 20)}
    fit = backend.call(lsq.curve_fit, GAUSSIAN, x, y, **options)
    assert_near(backend, fit, *by_scipy(GAUSSIAN, x[~spike], y[0, ~spike], truth))
    backend.assert_equal(fit.outliers, np.stack([spike, spike & False]))


@pytest.mark.uncompiled
def test_a_robust_guess_takes_pixels_in_any_order(backend):
    x, y, truth = noisy(ELLIPSE)
    order, patch = (
        np.random.default_rng(1).permutation(y.size),
        np.isin(np.arange(y.size), [13, 14, 30, 31]),
    )
    shuffled = tuple(a[order] for a in x), (y + 40 * patch)[order]
    fit = backend.call(lsq.curve_fit, ELLIPSE, *shuffled, loss="bisquare")
    assert_near(backend, fit, *by_scipy(ELLIPSE, x, y, truth), errors=3)


def test_a_robust_guess_keeps_a_narrow_peak():
    centers = np.linspace(2, 8, 12)
    y = np.random.default_rng(0).normal(GAUSSIAN(X, 3, centers[:, None], 0.1, 1), NOISE)
    fit = lsq.curve_fit(GAUSSIAN, X, y, clip=5)
    assert not fit.outliers.any()
    np.testing.assert_allclose(fit.coef, lsq.curve_fit(GAUSSIAN, X, y).coef, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::lsq_xp.FitWarning")
def test_sparse_counts_with_clip_get_a_start():
    y = np.random.default_rng(0).poisson(GAUSSIAN(X, 1, 5, 0.5, 0.02), (20, X.size))
    fit = lsq.curve_fit(GAUSSIAN, X, y, loss="poisson", clip=9, max_iter=5)
    assert np.isfinite(fit.coef).all()


@every_model
@pytest.mark.filterwarnings("ignore::lsq_xp.FitWarning")
def test_bad_signals_leave_the_others_alone(model):
    x, y, _ = noisy(model)
    rows = np.stack([y, np.nan * y, 0 * y, np.where(np.arange(y.size) < 2, y, np.nan), np.inf * y])
    options = {"weights": np.ones(y.size), "bounds": (-50, 50), "clip": 5, "max_iter": 30}
    fit = lsq.curve_fit(model, x, rows, **options)
    assert fit.ok.tolist() == [True, False, False, False, False]
    np.testing.assert_allclose(fit.coef[0], lsq.curve_fit(model, x, y).coef, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"offset": True}, {"amplitude": False}], ids=str)
def test_an_exponential_starts_from_the_weighted_points(options):
    x, wild = X + 20 * ("amplitude" in options), np.arange(X.size) % 10 == 9
    y = np.exp(-0.7 * x) * np.random.default_rng(0).normal(1, 0.01, X.size)
    sigma = np.where(wild, 1e9, 0.01 * y)
    fit = lsq.fit_exponential(x, np.where(wild, 1e3, y), sigma=sigma, **options)
    assert fit.ok
    assert abs(fit.params["rate"] + 0.7) < 3 * fit.stderr[fit.names.index("rate")]


def test_a_sinusoid_starts_from_the_weighted_points():
    wild = np.arange(X.size) % 7 == 3
    y = np.random.default_rng(0).normal(np.sin(5 * X), NOISE) + 1e3 * wild
    fit = lsq.fit_sinusoid(X, y, (0.5, 10), sigma=np.where(wild, 1e5, NOISE))
    assert abs(fit.coef[1] - 5) < 3 * fit.stderr[1]


# Bounds, and fixed and given values


@every_peak
@pytest.mark.uncompiled
@pytest.mark.parametrize("by", ["bounds", "start", "sign", "sign of the start"])
def test_the_lower_of_two_peaks_can_be_chosen(backend, model, by):
    x, y, truth = noisy(model)
    y = y + (-1 if "sign" in by else 1) * model(x, *CASES[model][2])
    center = names_of(model)[1]
    options = {
        "bounds": {"bounds": {center: (1, 5.5)}},
        "start": {"p0": {center: truth[1] + 0.2}},
        "sign": {"bounds": {"amplitude": (0, None)}},
        "sign of the start": {"p0": {"amplitude": 1}},
    }[by]
    fit = backend.call(lsq.curve_fit, model, x, y, **options)
    assert_near(backend, fit, *by_scipy(model, x, y, truth))


def test_each_signal_has_its_own_bounds(backend):
    x, y, truth = noisy(GAUSSIAN)
    other = CASES[GAUSSIAN][2]
    y, lower = y + GAUSSIAN(x, *other), np.full((2, 4), -9.0)
    lower[:, 1] = 1, 6
    fit = backend.call(
        lsq.curve_fit, GAUSSIAN, x, y, bounds=(lower, lower + np.array([20, 4, 20, 20]))
    )
    for k, start in enumerate([truth, other]):
        assert_near(backend, fit[k], *by_scipy(GAUSSIAN, x, y, start))


def test_a_fixed_width_picks_its_peak():
    y = np.random.default_rng(0).normal(
        GAUSSIAN(X, 3, 2, 0.12, 1) + GAUSSIAN(X, 1.5, 7, 1, 0), NOISE
    )
    for sigma, center in (0.12, 2), (1, 7):
        fit = lsq.curve_fit(GAUSSIAN, X, y, {"sigma": sigma}, fixed=["sigma"])
        assert abs(fit.params["center"] - center) < 3 * fit.stderr[1]


@every_model
def test_idle_bounds_and_a_careless_start_change_nothing(model):
    x, y, _ = noisy(model, (5,))
    plain = lsq.curve_fit(model, x, y)
    np.testing.assert_allclose(lsq.curve_fit(model, x, y, bounds=(-99, 99)).coef, plain.coef, 1e-5)
    careless = lsq.curve_fit(model, x, y, {names_of(model)[0]: -1})
    np.testing.assert_allclose(careless.cost, plain.cost)


def test_a_careless_start_is_not_taken_for_another_peak():
    rng = np.random.default_rng(0)
    centers, sigmas = rng.uniform(3, 7, 30), rng.uniform(0.2, 2.5, 30)
    y = rng.normal(GAUSSIAN(X, -3, centers[:, None], sigmas[:, None], 1), NOISE)
    plain = lsq.curve_fit(GAUSSIAN, X, y)
    for p0 in {"amplitude": 1}, {"center": centers + 1}:
        np.testing.assert_allclose(lsq.curve_fit(GAUSSIAN, X, y, p0).cost, plain.cost)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("model", "options", "form"),
    [
        (GAUSSIAN, {"bounds": {"sigma": (-2, 0)}}, (3, 3, -0.4, 1)),
        (LOGISTIC, {"bounds": {"slope": (None, 0)}}, (4, 1, 3, -3)),
        (LOGISTIC, {"bounds": {"bottom": (3, 9), "top": (0, 2)}}, (4, 1, 3, -3)),
        (ELLIPSE, {"bounds": {"angle": (1, 3)}}, (3, 4.2, 4.9, 1, 1.7, 0.5 + np.pi / 2, 1)),
        (ELLIPSE, {"bounds": {"angle": (3, 4)}}, (3, 4.2, 4.9, 1.7, 1, 0.5 + np.pi, 1)),
    ],
)
def test_bounds_choose_among_the_forms_of_a_curve(backend, model, options, form):
    x, y, _ = noisy(model)
    fit = backend.call(lsq.curve_fit, model, x, y, **options)
    assert_near(backend, fit, *by_scipy(model, x, y, form))


def test_bounds_choose_one_edge_of_a_pulse():
    y = np.random.default_rng(0).normal(LOGISTIC(X, 0, 3, 2, 8) - LOGISTIC(X, 0, 2, 7, 8), NOISE)
    for edge, sign in (2, 1), (7, -1):
        fit = lsq.curve_fit(LOGISTIC, X, y, bounds={"center": (edge - 2, edge + 2)})
        assert abs(fit.params["center"] - edge) < 0.5
        assert np.sign(fit.params["slope"]) == sign


def test_a_users_guess_gets_only_x_and_y():
    def model(x, amplitude, center, sigma, offset):
        return GAUSSIAN(x, amplitude, center, sigma, offset)

    x, y, _ = noisy(GAUSSIAN, (2,))
    options = {"sigma": NOISE, "bounds": (0, 9), "loss": "huber"}
    expected = lsq.curve_fit(GAUSSIAN, x, y, **options).coef
    for model.guess in (lambda x, y: (np.ptp(y), x[np.argmax(y)], 1, 1)), GAUSSIAN.guess:
        np.testing.assert_allclose(lsq.curve_fit(model, x, y, **options).coef, expected, 1e-5)


# The form that is reported

#: A start from which the search ends in another form of the curve.
OTHER_FORMS = {
    GAUSSIAN: (3, 3, -0.4, 1),
    models.lorentzian: (3, 3, -0.8, 1),
    models.pseudo_voigt: (3, 3, -0.9, 0.5, 1),
    models.gaussian_2d: (3, 4.2, 4.9, -1.2, 1),
    ELLIPSE: (3, 4.2, 4.9, -1.7, -1, 0.5, 1),
    LOGISTIC: (2.4, 2.5, 3, -3),
}


@every_model
@pytest.mark.uncompiled
def test_a_fit_has_the_usual_form_and_its_errors(backend, model):
    x, y, truth = noisy(model)
    fit = backend.call(lsq.curve_fit, model, x, y, np.array(OTHER_FORMS[model], float))
    coef, cov = by_scipy(model, x, y, truth)
    assert_near(backend, fit, coef, cov)
    errors, ones = np.sqrt(np.diag(cov)), np.ones(len(coef))
    scaled = (backend.to_numpy(fit.cov) - cov) / np.outer(errors, errors)
    np.testing.assert_allclose(scaled, 0, atol=0.01)
    np.testing.assert_allclose(backend.to_numpy(fit.contrast(ones).stderr), cov.sum() ** 0.5, 0.01)
    slopes = optimize.approx_fprime(coef, lambda p: model(x, *p))
    band = np.sqrt(np.einsum("ij,jk,ik->i", slopes, cov, slopes))
    np.testing.assert_allclose(backend.to_numpy(fit.band(x)), band, 0.01)


def test_a_width_that_crosses_zero_ends_positive():
    x = np.linspace(0, 5, 40)
    y = np.random.default_rng(0).normal(GAUSSIAN(x, 3, 2.5, 0.15, 1), NOISE, (30, 40))
    for p0 in {"sigma": 1}, [3, 2.5, 1, 1]:
        fit = lsq.curve_fit(GAUSSIAN, x, y, p0)
        assert np.all(np.abs(fit.params["sigma"] - 0.15) < 4 * fit.stderr[:, 2])


def test_an_angle_stays_within_a_quarter_turn():
    y = np.random.default_rng(0).normal(ELLIPSE(GRID, 3, 8, 5, 1.7, 1, 1.2, 1), NOISE, (20, 187))
    start = [3, 8, 5, 1.3, 1.299, np.linspace(-0.7, 0.7, 20), 1]
    plain = lsq.curve_fit(lambda x, *p: ELLIPSE(x, *p), GRID, y, start)
    fit = lsq.curve_fit(ELLIPSE, GRID, y, start)
    assert np.abs(plain.coef[:, 5]).max() > np.pi / 2 >= np.abs(fit.params["angle"]).max()
    np.testing.assert_allclose(fit(GRID), plain(GRID), atol=1e-5)


def test_a_form_that_the_user_asks_for_stays():
    x, y, _ = noisy(GAUSSIAN)
    start = OTHER_FORMS[GAUSSIAN]
    assert lsq.curve_fit(GAUSSIAN, x, y, start, fixed=["sigma"]).coef[2] == start[2]
    assert lsq.curve_fit(GAUSSIAN, x, y, start, bounds={"sigma": (-1, 0.1)}).coef[2] < 0
    wrapped = functools.wraps(GAUSSIAN)(lambda x, a, c, s, d: GAUSSIAN(x, -a * s, c, s, d))
    assert lsq.curve_fit(wrapped, x, y, start).coef[2] < 0
    x, y, _ = noisy(LOGISTIC)
    assert lsq.curve_fit(LOGISTIC, x, y, [4, 1, 3, -3]).coef[3] < 0
    assert lsq.curve_fit(LOGISTIC, x, y, [0, 1, 3, -3], fixed=["top"]).coef[1] == 1


@pytest.mark.only("jax-jit", "torch")
def test_the_derivative_is_that_of_the_positive_width(backend):
    x, y, truth = noisy(GAUSSIAN)

    def width(y):
        return lsq.curve_fit(GAUSSIAN, x, y, OTHER_FORMS[GAUSSIAN]).coef[2]

    if backend.traced:
        gradient = backend.jax.jit(backend.jax.grad(width))(backend.asarray(y))
    else:
        given = backend.asarray(y).requires_grad_()
        (gradient,) = backend.torch.autograd.grad(width(given), given)
    step = 0.01 * (np.arange(y.size) == 35)
    after, before = (by_scipy(GAUSSIAN, x, y + s, truth)[0][2] for s in (step, -step))
    np.testing.assert_allclose(backend.to_numpy(gradient) @ step, (after - before) / 2, 1e-3)


# Labels


def decay(x, a, k):
    return a * np.exp(-k * x)


DECAY = np.random.default_rng(0).normal(decay(X, 3, 0.7), NOISE)


def test_labels_of_starts_and_bounds_are_used_or_reported():
    pd = pytest.importorskip("pandas", reason="needs pandas")
    fit = functools.partial(lsq.curve_fit, decay, X, DECAY)
    misspelt = pd.Series({"K": 1.0, "a": 2.0})
    for p0, bounds in (misspelt, None), (misspelt[:1], None), ([2, 1], (0, misspelt)):
        with refused("K"):
            fit(p0, bounds=bounds)
    with refused("more than once"):
        fit(pd.Series([1, 2, 3], ["a", "k", "k"]))
    with pytest.warns(lsq.FitWarning, match="by position.*height, rate"):
        assert fit(pd.Series({"height": 2, "rate": 1}), fixed=["k"]).coef[1] == 1
    unnamed = lsq.curve_fit(
        lambda x, *p: decay(x, *p), X, DECAY, pd.Series({"p1": 1, "p0": 2}), fixed=[1]
    )
    assert unnamed.coef[1] == 1
    pairs = {"k": (0, 0.5), "a": (0, 9)}
    for bounds in pd.Series(pairs), pd.DataFrame(pairs), pd.DataFrame(pairs, ["min", "max"]).T:
        assert fit([2, 0.1], bounds=bounds).coef[1] == 0.5
    assert fit([2, 0.1], bounds=({"a": 0}, {"k": 0.5})).coef[1] == 0.5


@pytest.mark.parametrize(
    "k", [{}, {"vary": False}, {"max": 0.5}, {"min": 0.1, "max": 0.6}], ids=str
)
def test_lmfits_parameters_bring_their_limits(k):
    lmfit = pytest.importorskip("lmfit", reason="needs lmfit")
    parameters = lmfit.create_params(k={"value": 0.4, **k}, a=1)
    expected = lmfit.Model(decay).fit(DECAY, parameters, x=X).best_values
    for p0 in parameters, [parameters["a"], parameters["k"]]:
        fit = lsq.curve_fit(decay, X, DECAY, p0)
        np.testing.assert_allclose(fit.coef, [expected["a"], expected["k"]], 1e-4)
    both = lsq.curve_fit(decay, X, DECAY, parameters, bounds={"a": (0, 2), "k": (0, 9)})
    assert both.coef[0] == 2
    assert both.coef[1] <= parameters["k"].max


def test_what_lmfits_parameters_cannot_bring_is_refused():
    lmfit = pytest.importorskip("lmfit", reason="needs lmfit")
    with refused("expr"):
        lsq.curve_fit(decay, X, DECAY, lmfit.create_params(a=1, k={"expr": "a / 4"}))
    held = lmfit.create_params(k={"value": 1, "vary": False})
    with refused("vary"):
        lsq.fit_separable(lambda x, k: [np.exp(-k * x)], X, DECAY, held)


# Counts


@pytest.mark.eager
def test_negative_counts_are_named(backend):
    y = np.random.default_rng(0).poisson(GAUSSIAN(X, 30, 3, 0.4, 2), (3, X.size)).astype(float)
    y[0, 90], y[1, 90] = -0.01, np.inf
    with pytest.warns(lsq.FitWarning, match="1 of 3 signals .* negative counts"):
        fit = backend.call(lsq.curve_fit, GAUSSIAN, X, y, loss="poisson")
    backend.assert_equal(fit.status, np.array([lsq.Status.NONFINITE] * 2 + [lsq.Status.OK]))
    masked = backend.call(lsq.curve_fit, GAUSSIAN, X, y, loss="poisson", where=y >= 0)
    backend.assert_equal(masked.ok, np.array([True, False, True]))
