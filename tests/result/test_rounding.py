"""What is only rounding is not tested, and what would cancel is worked out where it does not."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import lsq_xp as lsq
from tests.support.backends import Host
from tests.support.differences import check_derivatives, differentiable, quietly
from tests.support.problems import LINE, QUADRATIC

X = np.linspace(0, 10, 40)
LEVELS = np.linspace(1, 300, 30)[:, None] / 0.9
CUBIC = lsq.Polynomial(3)
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def line(x, a, b):
    return a + b * x


def noise(*shape):
    return np.random.default_rng(3).standard_normal(shape)


# The first coefficient of each is the level, and the second a trend.
TRENDS = {
    "plain": lambda y: lsq.fit(X, y, LINE),
    "weights": lambda y: lsq.fit(X, y, LINE, weights=1e6 * (1 + X)),
    "gaps": lambda y: lsq.fit(X, y, LINE, where=noise(30, 40) < 1),
    "sigma under rounding": lambda y: lsq.fit(X, y, LINE, sigma=1e-18, absolute_sigma=True),
    "far x": lambda y: lsq.fit(1.7e9 + X, y, lsq.Polynomial(1, origin=1.7e9)),
    "huber": lambda y: lsq.fit(X, y, LINE, loss="huber"),
    "bisquare": lambda y: lsq.fit(X, y, LINE, loss="bisquare"),
    "l1": lambda y: lsq.fit(X, y, LINE, loss="l1"),
    "expectile": lambda y: lsq.fit(X, y, LINE, quantile=0.2),
    "ridge": lambda y: lsq.fit(X, y, LINE, penalty=lsq.Ridge(2)),
    "bounds": lambda y: lsq.fit(X, y, LINE, bounds=(-1, 1e3)),
    "clip": lambda y: lsq.fit(X, y, LINE, clip=3),
    "regress": lambda y: lsq.regress(np.c_[100 + X], y, intercept=True),
    "curve": lambda y: lsq.curve_fit(line, X, y, [1, 1]),
    "robust curve": lambda y: lsq.curve_fit(line, X, y, [1, 1], loss="huber"),
    "exponential": lambda y: lsq.fit_exponential(X, y),
    "logarithms": lambda y: lsq.fit_exponential(X, y, method="log"),
}


@pytest.mark.parametrize(
    "kind",
    [k if k == "plain" else pytest.param(k, marks=pytest.mark.uncompiled) for k in TRENDS],
)
def test_a_constant_has_no_trend_to_test(backend, kind):
    def tests(y):
        fit = TRENDS[kind](y)
        return fit.tvalues, fit.contrast([[1, 0], [0, 2]]).tvalue

    for dtype in [np.float32] if backend.compiles else {np.float32, backend.real}:
        for t in map(backend.to_numpy, backend.call(tests, (LEVELS + 0 * X).astype(dtype))):
            assert (t[:, 0] > 1e3).all()
            assert np.isnan(t[:, 1]).all()


@DTYPES
@pytest.mark.parametrize("points", [8, 400, 3000])
def test_only_the_terms_of_exact_data_are_significant(dtype, points):
    x = np.linspace(0, 10, points)
    y = (LEVELS * (1 + 0.1 * x)).astype(dtype)
    for data in y, np.where(x == x[1], np.nan, y):
        fit = lsq.fit(x, data, CUBIC)
        assert (fit.pvalues[:, :2] < 1e-15).all()
        assert np.isnan(fit.pvalues[:, 2:]).all()
        assert not (fit.bic < lsq.fit(x, data, LINE).bic).any()
    assert (lsq.select_degree(x, y, 4).degree == 1).all()
    assert (lsq.select_degree(x, y[:, :1] + 0 * y, 4).degree == 0).all()


def test_an_exact_slope_is_certain_and_an_untested_term_is_not_called_fixed():
    x = np.arange(4.0)
    np.testing.assert_allclose(lsq.fit(x, 2 * x, LINE).pvalues, [np.nan, 0], atol=1e-25)
    assert all("fixed" not in str(lsq.fit(X, level + 0 * X, LINE)) for level in LEVELS[::5])
    held = lsq.curve_fit(line, x, 1 + 2 * x, [1, 2], fixed=["a"])
    np.testing.assert_allclose(held.pvalues, [np.nan, 0], atol=1e-25)
    assert "fixed" in str(held)


@DTYPES
def test_noise_above_rounding_keeps_its_tests(dtype):
    y = (LEVELS * (1 + 300 * np.finfo(dtype).eps * noise(30, 40))).astype(dtype)
    expected = [stats.linregress(X, row - row[0]).pvalue for row in y.astype(float)]
    for kind in "plain", "curve":
        np.testing.assert_allclose(TRENDS[kind](y).pvalues[:, 1], expected, atol=0.05)


@pytest.mark.parametrize("basis", [lsq.BSpline(6), lsq.BSpline(6) + lsq.Fourier(1, 3)])
def test_a_heavy_penalty_rounds_more_but_keeps_the_tests_of_noise(basis):
    y, step = LEVELS + np.stack([0 * X, 1e-4 * noise(40)])[:, None], np.eye(len(basis))[[0, 5]]
    for alpha in 1e2, 1e3, 3e3, 1e4, 1e6, 1e10:
        fit = lsq.fit(X, y, basis, penalty=lsq.Roughness(alpha))
        p = fit.contrast(step[1] - step[0]).pvalue
        assert np.isnan(p[0]).all()
        assert np.isfinite(p[1]).all()


def test_many_points_do_not_make_the_rounding_of_the_solver_significant():
    x = np.linspace(0, 10, 20_000)
    y = (LEVELS * (1 + 40 * np.finfo(np.float32).eps * noise(30, x.size))).astype(np.float32)
    assert not (lsq.fit(x, y, CUBIC).pvalues[:, 1:] < 1e-3).any()


@DTYPES
@pytest.mark.parametrize("kind", ["huber", "bisquare", "l1", "robust curve"])
def test_outliers_neither_hide_a_test_nor_make_one(dtype, kind):
    y = LEVELS + np.stack([0 * noise(30, 40), noise(30, 40)])
    y[..., -3:] += 1e6
    p = TRENDS[kind](y.astype(dtype)).pvalues[..., 1]
    assert np.isnan(p[0]).all()
    assert np.isfinite(p[1]).all()


@pytest.mark.float64
@pytest.mark.parametrize(
    ("start", "basis"), [(1.7e9, LINE), pytest.param(2e4, QUADRATIC, marks=pytest.mark.uncompiled)]
)
def test_a_contrast_at_a_far_x_is_the_curve_and_its_band(backend, start, basis):
    steps, n = np.arange(50.0), len(basis)
    y = (2 + 0.02 * steps + 0.04 * noise(2, 50)).astype(np.float32)
    c = np.vander(start + steps[[0, -1]], n, True)
    found = backend.call(lambda x, y: lsq.fit(x, y, basis).contrast(c), start + steps, y)
    design = np.vander(steps, n, True)
    tests = [sm.OLS(row.astype(float), design).fit().t_test(design[[0, -1]]) for row in y]
    for ours, name in zip(found, ("effect", "sd", "tvalue"), strict=False):
        assert backend.to_numpy(ours).dtype == np.float32
        np.testing.assert_allclose(backend.to_numpy(ours), [getattr(t, name) for t in tests], 1e-4)


@pytest.mark.float64
@pytest.mark.uncompiled
def test_a_contrast_of_a_sum_with_single_precision_x(backend):
    x, basis = np.arange(2000, 2040, dtype=np.float32), QUADRATIC + lsq.Fourier(1, 7)
    fit = backend.fit(x, (5 + noise(2, 40)).astype(np.float32), basis)
    value, stderr, _, _ = fit.contrast(basis.matrix(x[:3].astype(float)))
    for ours, expected in (value, fit(x[:3])), (stderr, fit.band(x[:3])):
        np.testing.assert_allclose(backend.to_numpy(ours), backend.to_numpy(expected), 1e-4)
    backend.assert_equal(fit.contrast(np.eye(5)).value, backend.to_numpy(fit.coef))


@pytest.mark.uncompiled
def test_a_contrast_that_cancels_even_so_is_nan(backend):
    x = 1.7e9 + np.arange(50.0)
    fit = quietly(lambda: backend.call(lsq.fit, Host(x), noise(50), QUADRATIC))
    for member in map(backend.to_numpy, fit.contrast([x[-1] ** np.arange(3), [0, 0, 1]])):
        assert list(np.isnan(member)) == [True, False]


@differentiable
@pytest.mark.uncompiled
def test_derivatives_of_a_contrast(backend):
    def members(x, y, c):
        return tuple(lsq.fit(x, y, QUADRATIC).contrast(c))

    check_derivatives(backend, members, 5 + X[::4], noise(2, 10), 1 + noise(2, 3), second=False)
