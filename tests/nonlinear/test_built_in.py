"""`fit_exponential`, `fit_sinusoid` and `periodogram`."""

import numpy as np
import pytest

import lsq_xp as lsq
from benchmarks import light_curves
from lsq_xp import Status
from tests.nonlinear.test_curve_fit import assert_agree, loop
from tests.support import reference
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import own_x, right_sides, shared_x, some_weights, with_gaps

X, NOISE = shared_x(), 0.03 * right_sides((8, 24))
TIMES = np.sort(np.random.default_rng(0).uniform(0, 40, 24))
uncompiled = pytest.mark.uncompiled


def switches(*pairs):
    return [pairs[0], *(pytest.param(*pair, marks=uncompiled) for pair in pairs[1:])]


BOTH = switches((True, True), (True, False), (False, True), (False, False))


def assert_equals_loop(backend, fit, model, x, y, sigma, truth):
    pairs = [loop(model, x, y[k : k + 1], sigma[k], start) for k, start in enumerate(truth)]
    coef, cov = (np.concatenate(column) for column in zip(*pairs, strict=True))
    backend.assert_equal(fit.status, Status.OK)
    assert_agree(backend, fit.coef, coef)
    assert_agree(backend, fit.cov, cov)
    assert_agree(backend, backend.call(lambda fit, x: fit(x), fit, x), model(x, *coef.T[..., None]))


@pytest.mark.parametrize(("amplitude", "offset"), BOTH)
def test_exponentials_need_no_start(backend, amplitude, offset):
    def model(x, *p):
        a, c, d = [1] * (not amplitude) + list(p) + [0] * (not offset)
        return a * np.exp(c * (x - 0.5)) + d

    truth = np.c_[[2, -3] * 4, np.linspace(-2.5, 2.5, 8), np.ones(8)][:, [amplitude, True, offset]]
    y, sigma = with_gaps(model(X, *truth.T[..., None]) + NOISE), some_weights()
    fit = backend.call(
        lsq.fit_exponential, X, y, sigma=sigma, amplitude=amplitude, offset=offset, origin=0.5
    )
    assert_equals_loop(backend, fit, model, X, y, sigma, truth)


@pytest.mark.parametrize("amplitude", [True, pytest.param(False, marks=uncompiled)])
def test_the_line_through_ln_y_is_another_fit(backend, amplitude):
    x, y = np.arange(1.0, 6), np.array([[1.9, 2.4, 4.9, 7.0, 12.6], [1, 2, 0, 4, 5]])
    log = backend.call(lsq.fit_exponential, x, y, amplitude=amplitude, method="log")
    backend.assert_equal(log.status, [Status.OK, Status.NONFINITE])
    line = reference.loop(reference.powers(x, 1)[:, 1 - amplitude :], np.log(y[0]))
    a, c = np.exp(line.coef[0]) if amplitude else 1, line.coef[-1]
    assert_agree(backend, log.coef[0, ...], [a, c][1 - amplitude :])
    assert_agree(backend, log.stderr[0, ...], line.stderr * [a, 1][1 - amplitude :])
    assert_agree(backend, log.cost[0], line.rss)
    assert_agree(backend, log.rss[0], np.sum((y[0] - a * np.exp(c * x)) ** 2))
    assert (
        lsq.fit_exponential(x, y[0], amplitude=amplitude).rss < 0.99 * backend.to_numpy(log.rss)[0]
    )


def test_an_exponential_far_from_its_origin():
    years = np.arange(2000.0, 2020)
    y = 3 * np.exp(0.5 * (years - 2000))
    with pytest.warns(lsq.FitWarning, match="origin"):
        far = lsq.fit_exponential(years, y)
    assert far.status == Status.OUT_OF_RANGE
    np.testing.assert_allclose(far(years), y, rtol=1e-11)
    dates = np.datetime64("2024-03-01") + np.arange(20)
    np.testing.assert_allclose(
        lsq.fit_exponential(dates, y, origin=dates[0]).coef, [3, 0.5], rtol=1e-11
    )


@pytest.mark.parametrize(("phase", "offset"), BOTH)
def test_sinusoids_find_the_global_optimum(backend, phase, offset):
    def model(x, a, b, *rest):
        return a * np.sin(b * (x - 3) + (rest[0] if phase else 0)) + (rest[-1] if offset else 0)

    truth = np.c_[np.linspace(1, 2, 8), np.geomspace(0.3, 9, 8), np.linspace(-3, 3, 8), np.ones(8)]
    truth = truth[:, [True, True, phase, offset]]
    y, sigma = with_gaps(model(TIMES, *truth.T[..., None]) + NOISE), some_weights()
    fit = backend.call(
        lsq.fit_sinusoid, TIMES, y, (0.3, 50), sigma=sigma, phase=phase, offset=offset, origin=3
    )
    assert_equals_loop(backend, fit, model, TIMES, y, sigma, truth)


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_aliases_go_to_the_longest_period(backend, dtype):
    x, rates = np.arange(24.0), np.linspace(0.4, 2.8, 8)[:, None]
    y = np.sin(rates * x + 1) + NOISE * (np.arange(8)[:, None] % 2)
    fit = backend.call(lsq.fit_sinusoid, x.astype(dtype), y.astype(dtype), (0.02, 40))
    np.testing.assert_allclose(backend.to_numpy(fit.coef)[:, 1:2], rates, atol=0.01)


@uncompiled
def test_hopeless_sinusoids_get_their_status(backend):
    x, y = np.tile(TIMES, (5, 1)), np.tile(np.sin(TIMES), (5, 1))
    x[1, -1], y[2], y[3, 3:], y[4, 0] = 1e12, 7, np.nan, np.inf
    with backend.warns("NOT_CONVERGED"):
        fit = backend.call(lsq.fit_sinusoid, x, y, (1, 10))
    status = backend.to_numpy(fit.status)
    assert list(status[[0, 1, 3, 4]]) == [
        0,
        Status.NOT_CONVERGED,
        Status.TOO_FEW_POINTS,
        Status.NONFINITE,
    ]
    assert status[2] != Status.OK


def direct_power(x, y, weights, frequencies, harmonics):
    flat = reference.loop(reference.powers(x, 0), y, weights).rss
    fits = (reference.loop(reference.fourier(x, harmonics, 1 / f), y, weights) for f in frequencies)
    return np.stack([1 - fit.rss / flat for fit in fits], axis=-1)


@pytest.mark.parametrize("harmonics", [1, 3])
def test_power_is_that_of_a_fit_at_each_frequency(backend, harmonics):
    x, weights = own_x() + 50, some_weights()
    y = with_gaps(np.sin(9 * x) + 10 * NOISE)
    expected = direct_power(x, y, weights, np.linspace(0.6, 2.1, 23), harmonics)
    y[1], y[2], y[3, 0], expected[1:4] = 0.1, np.nan, np.inf, np.nan
    found = backend.call(lsq.periodogram, x, y, 0.6, 2.1, 23, weights=weights, harmonics=harmonics)
    backend.assert_close(found.power, expected, cond=100)
    backend.assert_close(found.frequency, np.linspace(0.6, 2.1, 23))
    backend.assert_equal(
        found.status,
        [0, Status.RANK_DEFICIENT, Status.TOO_FEW_POINTS, Status.NONFINITE, 0, 0, 0, 0],
    )
    best = np.linspace(0.6, 2.1, 23)[expected.argmax(axis=1)] + 0 * expected[:, 0]
    backend.assert_close(found.best_frequency, best)


def test_long_series_and_long_grids_come_in_pieces(backend):
    x = np.random.default_rng(1).uniform(0, 3, 4500)
    y = np.sin(40 * x) + right_sides((4500,))
    found = backend.call(lsq.periodogram, x, y, 0, 10, 30_001).power
    expected = direct_power(x, y, 1.0, np.linspace(0, 10, 30_001)[1000::1000], 1)
    backend.assert_close(found[::1000], np.r_[0, expected], cond=10)


def test_rr_lyrae_periods(data_folder):
    from astropy.timeseries import LombScargle

    t, magnitude, error, periods = light_curves.read(data_folder)
    found = lsq.periodogram(t, magnitude, *light_curves.GRID, sigma=error)
    assert np.sum(np.abs(found.best_frequency * periods - 1) < 1e-3) >= 340
    for k in range(0, 483, 40):
        used = ~np.isnan(t[k])
        peer = LombScargle(t[k, used], magnitude[k, used], error[k, used])
        exact = peer.power(found.frequency[::7], method="cython")
        np.testing.assert_allclose(found.power[k, ::7], exact, rtol=0, atol=1e-8)


@differentiable
@pytest.mark.parametrize("name", ["exponential", "sinusoid", "periodogram"])
def test_derivatives(backend, name):
    def outputs(x, y, sigma):
        if name == "periodogram":
            return [lsq.periodogram(x, y, 0.5, 2, 7, sigma=sigma).power]
        if name == "exponential":
            return [lsq.fit_exponential(x, y, sigma=sigma).coef]
        return [lsq.fit_sinusoid(x, y, (2, 10), sigma=sigma).coef]

    y = with_gaps((np.exp(X) if name == "exponential" else np.sin(2 * X)) + NOISE[:2])
    check_derivatives(
        backend,
        outputs,
        X,
        y,
        some_weights((2, 24)),
        second=False,
        tolerance=1e-7 if name == "periodogram" else 1e-4,
    )


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("method", lambda: lsq.fit_exponential(X, X, method="log", offset=True)),
        ("x", lambda: lsq.fit_exponential((X, X), X)),
        ("periods", lambda: lsq.fit_sinusoid(X, X, (2, 1))),
        ("periods", lambda: lsq.fit_sinusoid(X, X, 2)),
        ("fmin", lambda: lsq.periodogram(X, X, 2, 1, 10)),
        ("count", lambda: lsq.periodogram(X, X, 1, 2, 10**9 + 1)),
        ("harmonics", lambda: lsq.periodogram(X, X, 1, 2, 10, harmonics=0)),
        ("columns", lambda: lsq.fit_separable(lambda x, k: k * x, X, X, [1])),
    ],
)
def test_bad_calls(argument, call):
    with refused(argument):
        call()


def test_exact_sinusoids_among_fringes_that_all_but_tie():
    x, rates = np.r_[np.linspace(0, 10, 20), np.linspace(2000, 2010, 20)], np.r_[1.54362, 1:2:9j]
    fit = lsq.fit_sinusoid(x, np.sin(np.outer(rates, x) + 1), (2, 10))
    np.testing.assert_allclose(fit.coef[:, 1], rates, rtol=1e-12)
    x = np.linspace(2000, 2010, 40)
    fit = lsq.fit_sinusoid(x, np.sin(1.3 * x), (2, 10), phase=False)
    np.testing.assert_allclose(fit.coef, [1, 1.3, 0], atol=1e-10)


def test_exponentials_on_a_high_baseline_and_far_without_an_amplitude():
    x = np.linspace(0, 4, 20)
    y = 3 * np.exp(-x) + 0.01 * np.sin(9 * x)
    near, high = (lsq.fit_exponential(x, y + base, offset=True).coef[:2] for base in (0, 1e9))
    np.testing.assert_allclose(high, near, rtol=1e-3)
    far = lsq.fit_exponential(x + 2000, np.exp(0.05 * (x + 2000)), amplitude=False)
    np.testing.assert_allclose(far.coef, [0.05], rtol=1e-13)
