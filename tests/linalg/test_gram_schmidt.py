"""`gram_schmidt` on stacks of matrices."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import matrices
from tests.support.reference import adjoint

GRID = pytest.mark.uncompiled
TALL, WIDE = (4, 9, 4), (4, 3, 5)


def assert_thin_qr(backend, a):
    q, r = map(backend.to_numpy, backend.call(lsq.gram_schmidt, a))
    *batch, m, n = a.shape
    size, bound = min(m, n), 50 * np.finfo(backend.real).eps
    assert (q.shape, r.shape) == ((*batch, m, size), (*batch, size, n))
    assert np.abs(adjoint(q) @ q - np.eye(size)).max() < bound
    assert np.all(np.abs(q @ r - a) <= bound * np.abs(a).max(axis=(-2, -1), keepdims=True))
    np.testing.assert_array_equal(r, np.triu(r))
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    np.testing.assert_array_equal(diagonal, np.abs(diagonal))


@pytest.mark.parametrize(
    ("shape", "complex_"),
    [
        (TALL, False),
        (WIDE, True),
        *(pytest.param(s, False, marks=GRID) for s in (WIDE, (1, 1), (6, 6), (2, 3, 5, 2))),
        pytest.param(TALL, True, marks=GRID),
    ],
    ids=str,
)
def test_factors_are_numpys_with_a_positive_diagonal(backend, shape, complex_):
    a = matrices(shape, complex_=complex_)
    assert_thin_qr(backend, a)
    q, r = np.linalg.qr(a)
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    phase = diagonal / np.abs(diagonal)
    cond = np.max(np.linalg.cond(a[..., : min(shape[-2:])]))
    actual_q, actual_r = backend.call(lsq.gram_schmidt, a)
    backend.assert_close(actual_q, q * phase[..., None, :], cond=cond)
    backend.assert_close(actual_r, r / phase[..., None], cond=cond)


@pytest.mark.parametrize("digits_lost", [0.5, 0.9])
def test_q_stays_orthonormal_when_the_matrix_is_ill_conditioned(backend, digits_lost):
    assert_thin_qr(backend, matrices(TALL, cond=np.finfo(backend.real).eps ** -digits_lost))


@pytest.mark.parametrize("shape", [TALL, pytest.param(WIDE, marks=GRID)], ids=str)
def test_q_stays_orthonormal_when_the_rank_is_deficient(backend, shape):
    a = matrices(shape)
    a[0] = matrices(shape[1:], rank=2)
    a[1, :, 1] = a[1, :, 0]
    a[2, :, 0] = 0
    a[3] = 0
    assert_thin_qr(backend, a)


def test_each_matrix_has_its_own_units(backend):
    assert_thin_qr(backend, matrices(TALL) * np.array([1e-24, 1e-12, 1e12, 1e24])[:, None, None])


def test_matrix_that_is_not_finite_gives_nan_and_spares_its_neighbours(backend):
    a = matrices(TALL)
    before = backend.call(lsq.gram_schmidt, a)
    a[0, 3, 0], a[1, 2, 0] = np.nan, np.inf
    for old, new in zip(before, backend.call(lsq.gram_schmidt, a), strict=True):
        assert np.isnan(backend.to_numpy(new)[:2]).any(axis=(1, 2)).all()
        backend.assert_close(new[2:, ...], backend.to_numpy(old)[2:])


@GRID
def test_empty_stack_gives_empty_factors(backend):
    q, r = backend.call(lsq.gram_schmidt, np.zeros((0, 5, 3)))
    assert (q.shape, r.shape) == ((0, 5, 3), (0, 3, 3))


@GRID
@pytest.mark.parametrize("shape", [TALL, (9, 4), (9, 1)], ids=str)
def test_input_is_never_written_to(backend, shape):
    original = 3 * matrices(shape)
    a = backend.asarray(original)
    lsq.gram_schmidt(a)
    backend.assert_equal(a, original.astype(backend.real))


def test_vector_is_refused():
    with refused("a"):
        lsq.gram_schmidt(np.ones(3))
