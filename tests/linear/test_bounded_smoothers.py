"""A long penalised spline within bounds, which is banded until they bind."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import dense
from tests.support.differences import check_derivatives

RNG = np.random.default_rng(5)
X = np.arange(104.0)
#: The first stays above zero, and the others do not.
Y = np.sin(X / 12) + np.c_[[3, 0.8, 0.5]] + RNG.normal(0, 0.1, (3, X.size))
GAPPY = np.where(RNG.random(Y.shape) < 0.1, np.nan, Y)
UNIT, D = np.eye(X.size), dense.differences(X.size, 2)


def smooth(y, alpha=10.0, bounds=(0, None), x=X, **options):
    return lsq.fit(x, y, lsq.BSpline(x, 1), penalty=lsq.Roughness(alpha), bounds=bounds, **options)


def within_bounds(y, alpha):
    used = np.isfinite(y)
    a, b = np.r_[UNIT[used], alpha**0.5 * D], np.r_[y[used], np.zeros(len(D))]
    return lsq_linear(a, b, (0, np.inf), method="bvls", tol=1e-15).x


@pytest.mark.uncompiled
@pytest.mark.parametrize("single", [True, False])
def test_bounds_that_bind_for_some_signals(backend, single):
    dtype = np.float32 if single else backend.real
    y = GAPPY.astype(dtype)
    fit = backend.call(smooth, y)
    coef = np.array([within_bounds(row, 10.0) for row in y])
    assert (coef.min(axis=1) > 1e-9).tolist() == [True, False, False]
    free = [dense.solve(UNIT, row.astype(float), 1, 10.0, D) for row in y]
    rss = np.nansum((y - coef) ** 2, axis=1)
    stderr = [np.sqrt(np.diag(a.cov) * r / a.rss) for a, r in zip(free, rss, strict=True)]
    backend.assert_equal(fit.status, 0)
    expected = {"coef": coef, "rss": rss, "edf": [a.edf for a in free], "stderr": stderr}
    for name, values in expected.items():
        backend.assert_close(getattr(fit, name), np.array(values), cond=300, dtype=dtype)


@pytest.mark.only("numpy")
def test_equal_bounds_still_hold_a_term():
    lower, upper = np.zeros(X.size), np.full(X.size, np.inf)
    lower[7] = upper[7] = 3.5
    answer = dense.solve(UNIT, Y[0], 1, 10.0, D, (UNIT[7:8], np.array([3.5])))
    fit = smooth(Y[0], bounds=(lower, upper))
    np.testing.assert_allclose(fit.cov, answer.cov, atol=1e-13)


@pytest.mark.only("numpy")
def test_with_no_weight_on_the_penalty_gaps_are_not_too_few_points():
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        fit = smooth(GAPPY, alpha=0)
    np.testing.assert_array_equal(fit.status, Status.RANK_DEFICIENT)


@pytest.mark.only("numpy")
def test_a_kernel_passes_on_the_signals_whose_bounds_bind():
    pytest.importorskip("llvmlite", reason="kernels need llvmlite")
    lower = np.where(np.arange(3)[:, None] == 1, -np.inf, 0 * X)
    fit = smooth(GAPPY, bounds=(lower, None), compile=True)
    free = dense.solve(UNIT, GAPPY[1], 1, 10.0, D).coef
    assert fit.compiled
    expected = [within_bounds(GAPPY[0], 10.0), free, within_bounds(GAPPY[2], 10.0)]
    np.testing.assert_allclose(fit.coef, expected, atol=1e-11)


@pytest.mark.only("numpy")
def test_bounds_that_do_not_bind_need_no_square_matrix():
    x = np.arange(1000.0)
    smooth(Y[0], compile=False)
    tracemalloc.start()
    try:
        fit = smooth(5 + np.sin(x / 50), x=x, compile=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.ok
    assert peak < 8 * x.size**2 / 4


@pytest.mark.only("torch")
def test_derivatives(backend):
    def outputs(y, alpha, lower):
        fit = smooth(y, alpha, (lower, None))
        return fit.coef, fit.stderr, fit.rss, fit.edf

    check_derivatives(backend, outputs, Y[:2], np.array(10.0), np.array([0.01]), second=False)
