"""The default method is as accurate as QR where normal equations are not."""

import functools

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

import lsq_xp as lsq
from tests.support import reference

DEGREE, POINTS = 5, 120
BASIS = lsq.Chebyshev(DEGREE, domain=(-1, 1))
EVEN = np.linspace(-1, 1, POINTS)
DTYPES = [pytest.param("float64", marks=pytest.mark.float64), "float32"]


def long_gap(dtype):
    """Only the first few points of each signal are present."""
    kept = [120, 60, 40, 24, 14, 9] if dtype == "float64" else [120, 100, 80, 70, 60, 50]
    return EVEN, np.arange(POINTS) < np.array(kept)[:, None], np.ones((6, POINTS))


def wide_weights(dtype):
    """Two points outweigh the rest, by up to twelve decades in double precision."""
    weights = np.ones((6, POINTS))
    weights[:, [17, 90]] = np.logspace(0, 12 if dtype == "float64" else 8, 6)[:, None]
    return EVEN, True, weights


def clustered_x(dtype):
    """All points but the two ends crowd around one place."""
    widths = np.geomspace(0.5, 1e-3 if dtype == "float64" else 0.08, 6)
    x = 0.3 + widths[:, None] * EVEN
    x[:, [0, -1]] = -1, 1
    return x, True, np.ones((6, POINTS))


@functools.cache
def problem(layout, dtype):
    """Six signals from easy to hard, their exact coefficients and condition numbers."""
    x, present, weights = layout(dtype)
    x, weights = x.astype(dtype), weights.astype(dtype)
    design = chebvander(x.astype(float), DEGREE)
    coef = np.random.default_rng(0).uniform(0.5, 1.5, (6, DEGREE + 1))
    y = np.where(present, reference.curve(design, coef), np.nan).astype(dtype)
    rows = zip(np.broadcast_to(x, y.shape), y, weights, strict=True)
    exact = np.array([reference.exact_chebyshev_fit(*row, DEGREE) for row in rows])
    used = reference.used_points(design, y, weights)
    cond = np.array([np.linalg.cond(a * np.sqrt(w)[:, None]) for a, _, w in used])
    return x, y, weights, exact, cond


def error_over_bound(coef, exact, cond):
    """A backward stable method errs by a few eps * cond where the residual is small."""
    error = np.linalg.norm(coef - exact, axis=-1) / np.linalg.norm(exact, axis=-1)
    return error / (10 * np.finfo(coef.dtype).eps * cond)


LAYOUTS = pytest.mark.parametrize("layout", [long_gap, wide_weights, clustered_x])


@LAYOUTS
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_problems_tell_qr_from_normal_equations(layout, dtype):
    x, y, weights, exact, cond = problem(layout, dtype)
    by_qr, by_normal = [], []
    for a, b, w in reference.used_points(chebvander(x, DEGREE).astype(dtype), y, weights):
        a, b = a * np.sqrt(w)[:, None], b * np.sqrt(w)
        q, r = np.linalg.qr(a)
        by_qr.append(np.linalg.solve(r, q.T @ b))
        by_normal.append(np.linalg.solve(a.T @ a, a.T @ b))
    assert error_over_bound(np.array(by_qr), exact, cond).max() < 1
    assert error_over_bound(np.array(by_normal), exact, cond).max() > 10


@LAYOUTS
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.uncompiled) for m in ("qr", "svd"))]
)
def test_error_is_that_of_a_stable_method(backend, layout, dtype, method):
    x, y, weights, exact, cond = problem(layout, dtype)
    fit = backend.fit(x, y, BASIS, weights=weights, method=method)
    backend.assert_equal(fit.status, lsq.Status.OK)
    np.testing.assert_array_less(error_over_bound(backend.to_numpy(fit.coef), exact, cond), 1)


@LAYOUTS
@pytest.mark.float64
@pytest.mark.uncompiled
def test_covariance_of_a_hard_signal_keeps_its_digits(backend, layout):
    x, y, weights, _, cond = problem(layout, "float64")
    expected = reference.loop(chebvander(x, DEGREE), y, weights).unscaled_cov
    fit = backend.fit(x, y, BASIS, weights=weights, absolute_sigma=True)
    scale = np.abs(expected).max(axis=(1, 2)) * cond
    backend.assert_close(fit.cov, expected, scale=scale[:, None, None])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.uncompiled
def test_small_residuals_are_not_lost_beside_a_large_signal(backend, gaps):
    # rss as a difference of sums of squares would have no correct digit here.
    size = 1 / np.sqrt(np.finfo(backend.real).eps)
    noise = np.random.default_rng(0).standard_normal((6, POINTS))
    y = (size * (1 + EVEN) + noise).astype(backend.real)
    y[:, ::7] += np.nan if gaps else 0
    answer = reference.loop(chebvander(EVEN, DEGREE), y)
    backend.assert_close(backend.fit(EVEN, y, BASIS).rss, answer.rss, cond=size / 10)


@pytest.mark.only("strict")
def test_only_hard_signals_pay_for_the_slower_solver(backend, monkeypatch):
    # Work is counted as the elements of all arrays that array-api-strict makes.
    array_type = type(backend.asarray(0.0))
    make, sizes = array_type._new, []

    def counting(values, /, *args, **kwargs):
        sizes.append(np.size(values))
        return make(values, *args, **kwargs)

    monkeypatch.setattr(array_type, "_new", staticmethod(counting))

    def work(hard_signals):
        y = np.tile(np.exp(EVEN), (400, 1))
        y[:, 50] = np.nan
        y[:hard_signals, 9:] = np.nan
        sizes.clear()
        backend.fit(EVEN, y, BASIS)
        return sum(sizes)

    none, few, every = work(0), work(4), work(400)
    assert few - none < (every - none) / 4
