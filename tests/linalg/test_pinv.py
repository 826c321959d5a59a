"""`pinv` on stacks of matrices."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import matrices, right_sides
from tests.support.reference import adjoint

GRID = pytest.mark.uncompiled
BY_METHOD = pytest.mark.parametrize("method", ["auto", "svd"])
MOSTLY_AUTO = pytest.mark.parametrize("method", ["auto", pytest.param("svd", marks=GRID)])
TALL, WIDE = (4, 7, 3), (4, 3, 7)


def mixed_ranks(shape, complex_=False):
    """Matrices of full rank, rank 2, rank 1 and rank 0."""
    ranks = min(shape[1:]), 2, 1, 0
    return np.stack([matrices(shape[1:], rank=rank, complex_=complex_) for rank in ranks])


@BY_METHOD
def test_diagonal_matrix_is_transposed_and_inverted(backend, method):
    inverse = backend.call(lsq.pinv, np.array([[5.0, 0, 0], [0, 2, 0]]), method=method)
    backend.assert_close(inverse, [[1 / 5, 0], [0, 1 / 2], [0, 0]])


@MOSTLY_AUTO
@pytest.mark.parametrize(
    ("shape", "complex_"),
    [
        (TALL, False),
        (WIDE, True),
        pytest.param(TALL, True, marks=GRID),
        pytest.param(WIDE, False, marks=GRID),
        pytest.param((4, 6, 6), False, marks=GRID),
    ],
    ids=str,
)
def test_penrose_conditions_hold_at_every_rank_without_a_warning(backend, method, shape, complex_):
    a = mixed_ranks(shape, complex_)
    inverse = backend.call(lsq.pinv, a, method=method)
    backend.assert_close(inverse, np.linalg.pinv(a, rcond=1e-10), cond=5)

    p = backend.to_numpy(inverse)
    sides = (a @ p @ a, a), (p @ a @ p, p), (a @ p, adjoint(a @ p)), (p @ a, adjoint(p @ a))
    for left, right in sides:
        np.testing.assert_allclose(left, right, rtol=0, atol=500 * np.finfo(backend.real).eps)


@MOSTLY_AUTO
def test_solution_is_the_shortest_that_fits_best(backend, method):
    from scipy.linalg import null_space

    a, b = mixed_ranks(TALL), right_sides((7,))
    solutions = backend.to_numpy(backend.call(lsq.pinv, a, method=method)) @ b
    bound = 500 * np.finfo(backend.real).eps
    for matrix, x in zip(a, solutions, strict=True):
        np.testing.assert_allclose(matrix.T @ (matrix @ x - b), 0, atol=bound)
        np.testing.assert_allclose(null_space(matrix, rcond=1e-10).T @ x, 0, atol=bound)


@MOSTLY_AUTO
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan])
def test_matrix_that_is_not_finite_gives_nan_and_spares_its_neighbour(backend, method, value):
    a = np.array([2 * np.eye(3), np.eye(3)])
    a[1, 0, 1] = value
    inverse = backend.call(lsq.pinv, a, method=method)
    backend.assert_close(inverse, [np.eye(3) / 2, np.full((3, 3), np.nan)])


@MOSTLY_AUTO
def test_rtol_drops_singular_values_below_it(backend, method):
    a = matrices(TALL, cond=100)
    inverse = backend.call(lsq.pinv, a, method=method, rtol=0.03)
    backend.assert_close(inverse, np.linalg.pinv(a, rcond=0.03), cond=10)


@MOSTLY_AUTO
def test_ill_conditioned_matrix_loses_only_the_digits_it_must(backend, method):
    cond = np.finfo(backend.real).eps ** -0.55
    a = matrices(TALL, cond=cond)
    inverse = backend.call(lsq.pinv, a, method=method)
    backend.assert_close(inverse, np.linalg.pinv(a), cond=cond / 10)


@MOSTLY_AUTO
def test_each_matrix_has_its_own_units(backend, method):
    a, unit = matrices(TALL), np.array([1e-12, 1, 1e12, 1e24])[:, None, None]
    inverse = backend.call(lsq.pinv, a * unit, method=method)
    backend.assert_close(inverse, np.linalg.pinv(a) / unit, scale=5 / unit, cond=5)


@GRID
@BY_METHOD
@pytest.mark.parametrize(
    "shape", [(1, 1), (5, 1), (1, 5), (2, 3, 4, 2), (2, 1, 2, 3, 3), (60, 40)], ids=str
)
def test_any_shape_in_single_precision(backend, method, shape):
    a = matrices(shape).astype(np.float32)
    inverse = backend.call(lsq.pinv, a, method=method)
    assert backend.to_numpy(inverse).dtype == np.float32
    backend.assert_close(inverse, np.linalg.pinv(a.astype(float)), cond=5, dtype="float32")


@GRID
@BY_METHOD
@pytest.mark.parametrize("shape", [(0, 4, 3), (2, 0, 3), (2, 3, 0)], ids=str)
def test_empty_input_gives_its_transposed_shape(backend, method, shape):
    empty = np.zeros(shape)
    backend.assert_equal(backend.call(lsq.pinv, empty, method=method), adjoint(empty))


@pytest.mark.parametrize(
    ("argument", "a", "options"),
    [
        ("a", np.ones(3), {}),
        ("method", np.eye(2), {"method": "lu"}),
        ("rtol", np.eye(2), {"rtol": -1}),
    ],
)
def test_error_names_the_argument(argument, a, options):
    with refused(argument):
        lsq.pinv(a, **options)
