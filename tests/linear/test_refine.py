"""`refine=True` against arithmetic of many digits."""

import mpmath
import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import QUADRATIC, matrices, right_sides, shared_x, signals, with_gaps


def exact_solution(rows, values):
    a, b = mpmath.matrix(rows), mpmath.matrix(values)
    return np.array([complex(c) for c in mpmath.lu_solve(a.H * a, a.H * b)])


def assert_last_digits(backend, actual, expected, dtype):
    actual, bound = backend.to_numpy(actual), 16 * np.finfo(dtype).eps
    np.testing.assert_allclose(actual, expected, rtol=bound, atol=0)


@pytest.mark.parametrize("single", [False, pytest.param(True, marks=pytest.mark.uncompiled)])
@pytest.mark.parametrize(
    "powers", [range(5), pytest.param([0, 2, 3], marks=pytest.mark.uncompiled)]
)
def test_every_coefficient_of_a_far_polynomial(backend, single, powers):
    dtype = np.float32 if single else backend.real
    x = (10 + shared_x()).astype(backend.real)
    y = with_gaps(signals(x, (3,))).astype(dtype)
    y[2] = np.nan
    sigma = 2.0 ** (np.arange(24) % 3)
    fit = backend.fit(x, y, lsq.Polynomial(powers), sigma=sigma, refine=True)
    expected = np.full((3, len(powers)), np.nan, complex)
    with mpmath.workdps(80):
        for k, used in enumerate(~np.isnan(y[:2])):
            points = zip(x[used].tolist(), sigma[used], strict=True)
            rows = [[mpmath.mpf(t) ** p / s for p in powers] for t, s in points]
            expected[k] = exact_solution(rows, (y[k] / sigma)[used].tolist())
    assert_last_digits(backend, fit.coef, expected, dtype)


@pytest.mark.parametrize("complex_", [False, True])
def test_lstsq_with_a_large_condition_and_residual(backend, complex_):
    dtype = backend.complex if complex_ else backend.real
    cond = np.finfo(dtype).eps ** -0.5
    a = matrices((2, 12, 4), cond=cond, complex_=complex_).astype(dtype)
    b = right_sides((2, 12, 2), complex_=complex_).astype(dtype)
    with mpmath.workdps(80):
        expected = [[exact_solution(a[i].tolist(), v.tolist()) for v in b[i].T] for i in range(2)]
    found = backend.call(lsq.lstsq, a, b, refine=True)
    assert_last_digits(backend, found.x, np.swapaxes(expected, 1, 2), dtype)


@pytest.mark.uncompiled
@pytest.mark.parametrize("basis", [lsq.Legendre(2) + lsq.Fourier(1, 1.3), lsq.Orthogonal(2)])
def test_refinement_keeps_what_was_right(backend, basis):
    x = shared_x()
    y = with_gaps(signals(x)) * (1 + 2j)
    y[1, 0], y[2] = np.inf, y[2] * (np.finfo(backend.real).max / 1e3)
    plain, refined = (backend.fit(x, y, basis, refine=refine) for refine in (False, True))
    expected = backend.to_numpy(plain.coef)
    backend.assert_close(refined.coef, expected, cond=10, scale=abs(expected).max(axis=1)[:, None])
    backend.assert_equal(refined.status, backend.to_numpy(plain.status))
    a = matrices((3, 5), rank=3)
    backend.assert_close(
        backend.call(lsq.lstsq, a, x[:3], refine=True).x, np.linalg.pinv(a) @ x[:3], cond=5
    )


@differentiable
def test_derivatives(backend):
    def outputs(x, y):
        return lsq.fit(x, y, QUADRATIC, refine=True).coef, lsq.lstsq(y.T, x, refine=True).x

    check_derivatives(backend, outputs, shared_x(), signals(shared_x(), (2,)), second=False)
