"""Quantile regression against HiGHS and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import linprog
from statsmodels.regression.quantile_regression import hall_sheather

import lsq_xp as lsq
from tests.linear.test_robust import heavy_tailed, weighted
from tests.support import reference
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import LINE, QUADRATIC, own_x, shared_x, some_weights, with_gaps


def optimum(a, b, q):
    """The coefficients and the cost. HiGHS's tolerances are absolute, so its least bound is 1."""
    tail = min(q, 1 - q)
    bounds = (q - 1) / tail, q / tail
    found = linprog(-b, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=bounds, method="highs-ds")
    return -found.eqlin.marginals, -2 * tail * found.fun


@pytest.mark.parametrize(
    "q", [0.8, *(pytest.param(q, marks=pytest.mark.uncompiled) for q in (1e-4, 0.03, 0.3, 0.999))]
)
def test_it_is_the_vertex_with_gaps_and_weights(backend, q):
    x, weights = own_x(), some_weights()
    y = with_gaps(heavy_tailed(x))
    fit = backend.fit(x, y, QUADRATIC, weights=weights, loss="l1", quantile=q)
    backend.assert_equal(fit.status, lsq.Status.OK)
    problems = list(weighted(x, y, weights))
    coefs, costs = zip(*(optimum(a, b, q) for a, b in problems), strict=True)
    backend.assert_close(fit.coef, coefs, cond=100)
    backend.assert_close(fit.cost, costs, cond=100)
    rss = [np.sum((b - a @ coef) ** 2) for (a, b), coef in zip(problems, coefs, strict=True)]
    backend.assert_close(fit.rss, rss, cond=100)


@pytest.mark.uncompiled
@pytest.mark.parametrize("q", [0.02, 0.25, 2 / 3])
@pytest.mark.parametrize("degree", [0, 3])
def test_it_is_an_optimum_among_ties(backend, degree, q):
    x = np.repeat(np.arange(6.0), 2) / 4
    y = np.random.default_rng(1).integers(0, 3, (30, 12)).astype(float)
    y[0], y[1], y[2, 1:] = 0, 5, 0
    fit = backend.fit(x, y, lsq.Polynomial(degree), loss="l1", quantile=q)
    backend.assert_equal(fit.status, lsq.Status.OK)
    a = reference.powers(x, degree)
    residual, least = y - backend.to_numpy(fit.coef) @ a.T, [optimum(a, b, q)[1] for b in y]
    for cost in 2 * np.sum(residual * (q - (residual < 0)), axis=1), backend.to_numpy(fit.cost):
        np.testing.assert_allclose(cost, least, atol=1e-9 if backend.has_float64 else 1e-3)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("q", [1e-300, 1e-30, 1e-9, 1 - 1e-15])
def test_the_farthest_quantiles_are_the_envelope_and_have_no_errors(q, dtype):
    x = shared_x()
    y = heavy_tailed(x)
    fit = lsq.fit(x, y.astype(dtype), QUADRATIC, loss="l1", quantile=q)
    assert fit.ok.all()
    expected = [optimum(reference.powers(x, 2), b, np.clip(q, 0.01, 0.99))[0] for b in y]
    np.testing.assert_allclose(fit.coef, expected, atol=1e4 * np.finfo(dtype).eps)
    assert np.isnan(fit.stderr).all()


def test_a_far_quantile_of_a_long_signal_converges():
    x = np.linspace(-1, 1, 20_000)
    y = x + (1.5 + x) * np.random.default_rng(0).normal(size=x.size)
    fit = lsq.fit(x, y, lsq.Polynomial(4), loss="l1", quantile=0.01)
    assert fit.ok
    assert fit.iterations < 60
    assert np.sum(y - fit(x) < -1e-9) <= 200 <= np.sum(y - fit(x) < 1e-9)


@pytest.mark.parametrize("q", [0.1, 0.75])
def test_it_equals_statsmodels_with_its_bandwidth(q):
    x, y = np.linspace(-1, 1, 402), np.random.default_rng(5).normal(size=402)
    fit, design = lsq.fit(x, y, LINE, loss="l1", quantile=q), reference.powers(x, 1)
    peer = sm.QuantReg(y, design).fit(q, vcov="iid", p_tol=1e-10, max_iter=10_000)
    np.testing.assert_allclose(fit.coef, peer.params, atol=1e-5)
    # It smooths the density with a kernel, where we take a difference of order statistics.
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=0.2)
    residual, width = y - fit(x), hall_sheather(400, q)
    ordered = np.sort(residual[np.argsort(abs(residual))[2:]])
    low, high = int(399 * (q - width)), int(np.ceil(399 * (q + width)))
    sparsity = (ordered[high] - ordered[low]) * 401 / (high - low)
    expected = np.linalg.inv(design.T @ design) * q * (1 - q) * sparsity**2
    np.testing.assert_allclose(fit.cov, expected, atol=1e-14)


@pytest.mark.parametrize(("q", "points"), [(0.05, 300), (0.25, 30), (0.9, 60)])
def test_standard_errors_match_the_scatter_of_many_fits(q, points):
    y = np.random.default_rng(2).normal(size=(1000, points))
    fit = lsq.fit(np.linspace(-1, 1, points), y, LINE, loss="l1", quantile=q)
    ratio = fit.stderr.mean(axis=0) / fit.coef.std(axis=0)
    assert np.all((ratio > 0.9) & (ratio < 1.3))
    np.testing.assert_allclose(fit.coef[:, 0].mean(), stats.norm.ppf(q), atol=0.05)


def test_a_wild_outlier_acts_as_a_large_one():
    y = np.tile(heavy_tailed(shared_x(), 1), (3, 1))
    y[:, 12] = 1e3, 1e12, 1e30
    fit = lsq.fit(shared_x(), y, QUADRATIC, loss="l1", quantile=0.2)
    np.testing.assert_allclose(fit.coef, fit.coef[[0, 0, 0]])


@differentiable
@pytest.mark.uncompiled
def test_derivatives(backend):
    def outputs(x, y, sigma):
        fit = lsq.fit(x, y, LINE, sigma=sigma, loss="l1", quantile=0.3)
        return fit.coef, fit.cost, fit.rss, fit.stderr

    x = shared_x()
    check_derivatives(backend, outputs, x, with_gaps(heavy_tailed(x, 2)), some_weights((2, 24)))
