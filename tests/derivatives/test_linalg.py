"""Derivatives of `lstsq`, `pinv` and `gram_schmidt`."""

import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support.differences import check_derivatives, differentiable, gradient
from tests.support.problems import matrices, right_sides

pytestmark = differentiable


def solutions(a, b, **options):
    return *lsq.lstsq(a, b, **options)[:2], lsq.pinv(a, rtol=options.get("rtol"))


def test_tall_complex_stack_with_equal_singular_values(backend):
    a, b = matrices((3, 6, 3), cond=1, complex_=True), right_sides((3, 6, 2), complex_=True)
    check_derivatives(backend, lambda a, b: (*solutions(a, b), *lsq.gram_schmidt(a)), a, b)


def test_wide_stack(backend):
    def outputs(a, b):
        return lsq.lstsq(a, b).x, lsq.pinv(a), *lsq.gram_schmidt(a)

    check_derivatives(backend, outputs, matrices((3, 3, 5)), right_sides((3,)))


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_at_constant_deficient_rank(backend, shape):
    def outputs(left, right, b):
        return solutions(left @ right, b, rtol=1e-10)

    m, n = shape
    left, right = matrices((3, m, 2), complex_=True), matrices((3, 2, n), complex_=True, seed=1)
    check_derivatives(backend, outputs, left, right, right_sides((3, m, 1)), second=m > n)


@pytest.mark.parametrize("method", ["normal", "qr", "svd"])
def test_every_method_with_one_matrix(backend, method):
    def outputs(a, b):
        return lsq.lstsq(a, b, method=method)[:2]

    check_derivatives(backend, outputs, matrices((6, 3)), right_sides((4, 6, 1)), second=False)


def test_known_gradient_at_equal_singular_values(backend):
    a, b = np.array([[2.0, 0], [0, 2], [0, 0]]), np.array([2.0, 4, 1])
    by_a, _ = gradient(backend, lambda a, b: lsq.lstsq(a, b).x.sum(), a, b)
    np.testing.assert_allclose(by_a, [[-0.5, -1], [-0.5, -1], [0.25, 0.25]], rtol=1e-14)


def test_a_masked_failure_leaves_a_shared_gradient_finite(backend):
    def loss(shared, own, b):
        xp, a = array_namespace(b), shared + own
        results = *solutions(a, b), *lsq.gram_schmidt(a)
        return sum(xp.sum(xp.where(xp.isnan(r), 0.0, r) ** 2) for r in results)

    shared, own, b = matrices((6, 3)), 0.1 * matrices((3, 6, 3), seed=2), right_sides((3, 6, 1))
    expected = gradient(backend, loss, shared, own[:2], b[:2])[0]
    own[2, 0, 0] = np.inf
    actual = gradient(backend, loss, shared, own, b)[0]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


def test_float32_gradients_scale_with_the_data(backend):
    def loss(a, b, unit):
        return lsq.lstsq(a * unit, b * unit).x.sum() + (lsq.pinv(a * unit) * unit).sum()

    a, b = matrices((3, 6, 3)), right_sides((3, 6, 1))
    expected = gradient(backend, loss, a, b, np.array(1.0))[0]
    for unit in 1e-15, 1e15:
        actual = gradient(backend, loss, *(np.array(v, np.float32) for v in (a, b, unit)))[0]
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
