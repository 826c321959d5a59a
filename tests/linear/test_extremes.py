"""Long sums, and values at the ends of the dtype's range."""

import contextlib

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.problems import LINE, METHODS

# One object for every case, so that they share a compilation.
CUBE = lsq.Functions(lambda x: x**3)


@pytest.mark.parametrize("points", [3_000, 300_000])
@pytest.mark.parametrize("sigma", [None, [[0.7], [1.3]]])
def test_long_float32_signals_keep_their_digits(backend, points, sigma):
    x = np.linspace(-1, 1, points)
    y = (1 + 0.11 * np.random.default_rng(0).normal(size=(2, points))).astype(np.float32)
    answer = reference.loop(reference.powers(x, 1), y, 1 / np.array(sigma or 1.0) ** 2)
    fit = backend.fit(x, y, LINE, sigma=sigma)
    backend.assert_close(fit.coef, answer.coef, dtype="float32")
    backend.assert_close(fit.rss, answer.rss, dtype="float32")


def test_filled_domain_keeps_the_digits_of_x(backend):
    x, y = np.arange(6) + 17 * 10**17, np.arange(1.0, 12, 2)
    if not backend.has_float64:
        x = 1.7e9 + 60 * np.arange(6.0)
    fit = lsq.fit(x, backend.asarray(y), lsq.Chebyshev(1))
    backend.assert_close(fit.basis.evaluate(fit.coef, x), y)


def test_bases_keep_their_own_copy_of_a_parameter(backend):
    period = backend.asarray([5.0, 7.0])
    basis = lsq.Fourier(1, period)
    with backend.current():
        period += 1
    backend.assert_equal(basis.period, [5, 7])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("unit", "sigma"), [(1e-30, 1e20), (1e20, 1e-20)])
def test_weighted_y_may_leave_the_range(backend, method, unit, sigma):
    x = np.arange(6.0)
    y = (unit * np.stack([x, x + 1])).astype(np.float32)
    # As an array, sigma is no part of what is compiled.
    sigma = np.array(sigma) if backend.compiles else sigma
    # The residuals of these exact data are in range, unless all of y / sigma underflows.
    with backend.warns("OUT_OF_RANGE") if unit < 1 else contextlib.nullcontext():
        fit = backend.fit(x, y, LINE, sigma=sigma, method=method)
    backend.assert_close(fit.coef, unit * np.array([[0, 1], [1, 1]]), dtype="float32")


def test_products_of_tiny_terms_may_underflow(backend):
    x = np.linspace(0, 1, 20)
    y = np.tile(1 + 2 * x, (4, 1)).astype(np.float32)
    basis = lsq.Functions(lambda x: 1, lambda x: 1e-22 * x)
    fit = backend.fit(x, y, basis, sigma=np.full(y.shape, 1e-12))
    expected = np.tile([1, 2e22], (4, 1))
    backend.assert_close(fit.coef, expected, scale=expected, cond=4, dtype="float32")


@pytest.mark.parametrize("divisor", [5, 1.5])
def test_lstsq_takes_the_largest_numbers(backend, divisor):
    huge = np.full(4, np.finfo(backend.real).max / divisor)
    backend.assert_close(backend.call(lsq.lstsq, np.ones((4, 1)), huge).x, huge[:1])


def test_pinv_takes_the_largest_tolerance(backend):
    backend.assert_equal(backend.call(lsq.pinv, np.ones((2, 4, 1)), rtol=1e200), 0)


@pytest.mark.parametrize("unit", [1e11, 1e12])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_coefficient_that_underflows_is_never_ok(backend, method, gaps, unit):
    x = np.linspace(1, 4, 12)
    y = (np.array([[1e-12], [1e10]]) * x**3).astype(np.float32)
    y[:, 3] = np.nan if gaps else y[:, 3]
    with backend.warns("1 of 2 signals are OUT_OF_RANGE"):
        fit = backend.fit(unit * x, y, CUBE, method=method)
    backend.assert_equal(fit.status, [lsq.Status.OUT_OF_RANGE, lsq.Status.OK])
    backend.assert_close(fit.coef[1, :], [1e10 / unit**3], dtype="float32")


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_that_underflows_is_never_ok(backend, method):
    a = np.float32([1e30, 1e30, 1])[:, None, None] * np.eye(2, dtype=np.float32)
    b = np.float32([[1e-20, 1e-20], [1, 0], [1, 1]])[..., None]
    with backend.warns("rescale a or b"):
        found = backend.call(lsq.lstsq, a, b, method=method)
    backend.assert_equal(found.status, [lsq.Status.OUT_OF_RANGE, lsq.Status.OK, lsq.Status.OK])
