"""`lstsq` on stacks of matrices."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.support.checks import refused
from tests.support.problems import METHODS, matrices, right_sides

nan, inf = np.nan, np.inf
TALL, WIDE, SQUARE = (5, 9, 4), (5, 3, 7), (5, 4, 4)
BY_METHOD = pytest.mark.parametrize("method", METHODS)
GRID = pytest.mark.uncompiled


def minimum_norm(a, b):
    """For matrices whose singular values are either above 1e-4 or rounding noise."""
    x = np.linalg.pinv(a, rcond=1e-10) @ b
    return x, np.sum(np.abs(a @ x - b) ** 2, axis=-2)


def sides_for(a):
    return right_sides((*a.shape[:-1], 2), complex_=np.iscomplexobj(a))


@BY_METHOD
def test_three_equations_in_two_unknowns(backend, method):
    a, b = np.array([[1.0, 1], [0, 1], [1, 0]]), np.array([1.0, -1, 1])
    x, rss, rank, status = result = backend.call(lsq.lstsq, a, b, method=method)
    assert result._fields == ("x", "rss", "rank", "status")
    backend.assert_close(x, [4 / 3, -2 / 3])
    backend.assert_close(rss, 1 / 3)
    backend.assert_equal(rank, 2)
    backend.assert_equal(status, Status.OK)


def test_rank_deficient_system_gets_its_minimum_norm_solution_and_rss(backend):
    a, b = np.array([[1.0, 2], [2, 4], [3, 6]]), np.array([1.0, 2, 4])
    with backend.warns():
        result = backend.call(lsq.lstsq, a, b, method="auto")
    backend.assert_close(result.x, [17 / 70, 34 / 70])
    backend.assert_close(result.rss, 5 / 14)
    backend.assert_equal(result.rank, 1)
    backend.assert_equal(result.status, Status.RANK_DEFICIENT)


@pytest.mark.parametrize("method", ["auto", *(pytest.param(m, marks=GRID) for m in METHODS[1:])])
def test_complex_system_is_conjugated_and_has_a_real_rss(backend, method):
    result = backend.call(lsq.lstsq, np.array([[1], [1j]]), np.array([3, 1j]), method=method)
    backend.assert_close(result.x, [2])
    backend.assert_close(result.rss, 2)
    assert backend.to_numpy(result.rss).dtype == backend.real


@pytest.mark.parametrize("method", ["auto", *(pytest.param(m, marks=GRID) for m in METHODS[1:])])
@pytest.mark.parametrize("shape", [TALL, *(pytest.param(s, marks=GRID) for s in (SQUARE, (6, 1)))])
@pytest.mark.parametrize("complex_", [False, pytest.param(True, marks=GRID)])
def test_full_column_rank_equals_numpy(backend, method, shape, complex_):
    a = matrices(shape, complex_=complex_)
    b = sides_for(a)
    x, rss = minimum_norm(a, b)
    result = backend.call(lsq.lstsq, a, b, method=method)
    backend.assert_close(result.x, x, cond=25 if method == "normal" else 5)
    backend.assert_close(result.rss, rss, scale=np.sum(np.abs(b) ** 2, axis=-2))
    backend.assert_equal(result.rank, np.full(shape[:-2], shape[-1]))
    backend.assert_equal(result.status, Status.OK)


@pytest.mark.parametrize("method", ["auto", pytest.param("svd", marks=GRID)])
@pytest.mark.parametrize("complex_", [pytest.param(False, marks=GRID), True])
def test_wide_matrix_of_full_row_rank_is_ok_and_of_minimum_norm(backend, method, complex_):
    a = matrices(WIDE, complex_=complex_)
    b = sides_for(a)
    result = backend.call(lsq.lstsq, a, b, method=method)
    backend.assert_close(result.x, minimum_norm(a, b)[0], cond=5)
    backend.assert_equal(result.rank, [3] * 5)
    backend.assert_equal(result.status, Status.OK)


@GRID
@pytest.mark.parametrize("method", ["normal", "qr"])
def test_wide_system_is_solved_by_the_other_methods_too(backend, method):
    a = matrices(WIDE)
    b = sides_for(a)
    result = backend.call(lsq.lstsq, a, b, method=method)
    with backend.current():
        backend.assert_close(backend.asarray(a) @ result.x, b, cond=100)
    backend.assert_equal(result.status, Status.OK)


@pytest.mark.parametrize("method", ["auto", pytest.param("svd", marks=GRID)])
@pytest.mark.parametrize("shape", [TALL, pytest.param(WIDE, marks=GRID)])
@pytest.mark.parametrize("complex_", [False, pytest.param(True, marks=GRID)])
def test_each_matrix_of_a_stack_has_its_own_rank(backend, method, shape, complex_):
    a, full = matrices(shape, complex_=complex_), min(shape[1:])
    a[1], a[3] = matrices(shape[1:], rank=2, complex_=complex_), 0
    b = sides_for(a)
    x, rss = minimum_norm(a, b)
    with backend.warns():
        result = backend.call(lsq.lstsq, a, b, method=method)
    backend.assert_close(result.x, x, cond=5)
    backend.assert_close(result.rss, rss, cond=5)
    backend.assert_equal(result.rank, [full, 2, full, 0, full])
    backend.assert_equal(result.status, np.array([0, 1, 0, 1, 0]) * Status.RANK_DEFICIENT)


@GRID
@pytest.mark.parametrize("method", ["normal", "qr"])
def test_normal_and_qr_put_a_dependent_column_at_zero(backend, method):
    a, b = np.array([[1.0, 2], [2, 4], [3, 6]]), np.array([1.0, 2, 4])
    with backend.warns():
        result = backend.call(lsq.lstsq, a, b, method=method)
    assert np.count_nonzero(backend.to_numpy(result.x)) == 1
    with backend.current():
        backend.assert_close(backend.asarray(a) @ result.x, a[:, 0] * 17 / 14)
    backend.assert_close(result.rss, 5 / 14)
    backend.assert_equal(result.rank, 1)


def test_auto_is_as_accurate_as_qr_on_an_ill_conditioned_matrix(backend):
    cond = np.finfo(backend.real).eps ** -0.55
    a, x = matrices(TALL, cond=cond), right_sides((5, 4, 2))
    result = backend.call(lsq.lstsq, a, a @ x, method="auto")
    backend.assert_close(result.x, x, cond=cond / 10)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_scale_the_solution_and_keep_the_rank(backend, unit):
    a = matrices(TALL)
    b = sides_for(a)
    result = backend.call(lsq.lstsq, a * unit, b, method="auto")
    backend.assert_close(result.x, minimum_norm(a, b)[0] / unit, cond=5)
    backend.assert_equal(result.rank, [4] * 5)


@GRID
@pytest.mark.parametrize("method", ["auto", "svd"])
def test_default_cut_off_is_numpys_and_columns_are_not_rescaled(backend, method):
    cut_off = 40 * np.finfo(backend.real).eps
    a = np.zeros((2, 40, 2))
    a[:, 0, 0], a[:, 1, 1] = 1, [2 * cut_off, cut_off / 2]
    with backend.warns():
        result = backend.call(lsq.lstsq, a, np.ones(40), method=method)
    backend.assert_equal(result.rank, [2, 1])


@pytest.mark.parametrize("method", ["auto", pytest.param("svd", marks=GRID)])
def test_rtol_drops_singular_values_below_it(backend, method):
    a = matrices(TALL, cond=1000)
    b = sides_for(a)
    with backend.warns():
        result = backend.call(lsq.lstsq, a, b, method=method, rtol=0.03)
    backend.assert_close(result.x, np.linalg.pinv(a, rcond=0.03) @ b, cond=10)
    backend.assert_equal(result.rank, [2] * 5)


@pytest.mark.parametrize("method", ["auto", *(pytest.param(m, marks=GRID) for m in METHODS[1:])])
def test_nan_and_infinity_fail_their_own_system_alone(backend, method):
    a = matrices(TALL)
    b = sides_for(a)
    x, rss = minimum_norm(a, b)
    a[0, 2, 1], a[1, 0, 0], b[2, 4], b[3, 8] = nan, inf, nan, -inf
    x[:4] = rss[:4] = nan
    result = backend.call(lsq.lstsq, a, b, method=method)
    backend.assert_close(result.x, x, cond=25)
    backend.assert_close(result.rss, rss, cond=5)
    backend.assert_equal(result.status, [Status.NONFINITE] * 4 + [Status.OK])
    backend.assert_equal(result.rank, [0, 0, 0, 0, 4])


@pytest.mark.parametrize(
    ("a_batch", "b_shape"),
    [
        ((2, 1), (3, 6, 2)),
        pytest.param((), (3, 6, 2), marks=GRID),
        pytest.param((3,), (6, 2), marks=GRID),
        pytest.param((6,), (6, 6), marks=GRID),  # a matrix, not a stack of vectors
        pytest.param((2, 3), (6,), marks=GRID),
        pytest.param((2, 1, 2), (3, 1, 6, 1), marks=GRID),
        pytest.param((20_011,), (6,), marks=GRID),
    ],
    ids=str,
)
def test_batch_axes_broadcast(backend, a_batch, b_shape):
    a, b = matrices((*a_batch, 6, 3)), right_sides(b_shape)
    x, rss = minimum_norm(a, b[:, None] if b.ndim == 1 else b)
    result = backend.call(lsq.lstsq, a, b)
    backend.assert_close(result.x, x[..., 0] if b.ndim == 1 else x, cond=5)
    backend.assert_close(result.rss, rss[..., 0] if b.ndim == 1 else rss, cond=5)
    backend.assert_equal(result.rank, np.full(x.shape[:-2], 3))


@GRID
@BY_METHOD
@pytest.mark.parametrize(("batch", "sides"), [((0,), 2), ((2, 0), 1), ((2,), 0)], ids=str)
def test_empty_stack_or_no_right_sides(backend, method, batch, sides):
    a, b = np.ones((*batch, 1, 1)) * np.eye(5, 3), np.ones((*batch, 5, sides))
    result = backend.call(lsq.lstsq, a, b, method=method)
    assert [member.shape for member in result[:3]] == [(*batch, 3, sides), (*batch, sides), batch]


@GRID
@pytest.mark.parametrize(
    ("a_dtype", "b_dtype", "expected"),
    [("f4", "f4", "f4"), ("f4", "c8", "c8"), ("c8", "f4", "c8"), ("i4", "i4", None)],
)
def test_dtype_of_the_solution(backend, a_dtype, b_dtype, expected):
    a, b = np.array([[1, 1], [0, 1], [1, 0]], a_dtype), np.array([1, -1, 1], b_dtype)
    expected = expected or backend.default_float
    x = backend.call(lsq.lstsq, a, b).x
    assert backend.to_numpy(x).dtype == expected
    backend.assert_close(x, [4 / 3, -2 / 3], dtype=expected)


@GRID
@BY_METHOD
@pytest.mark.parametrize("shape", [TALL, (9, 4), (1, 9, 1)], ids=str)
def test_inputs_are_never_written_to(backend, method, shape):
    originals = matrices(shape), right_sides((9,))
    a, b = map(backend.asarray, originals)
    lsq.lstsq(a, b, method=method)
    backend.assert_equal(a, originals[0].astype(backend.real))
    backend.assert_equal(b, originals[1].astype(backend.real))


BAD_CALLS = {
    "vector for a": ("a", np.ones(3), np.ones(3), {}),
    "scalar for b": ("b", np.eye(3), 1.0, {}),
    "rows differ": ("b", np.eye(3), np.ones(4), {}),
    "batches differ": ("b", np.ones((2, 3, 2)), np.ones((4, 3, 1)), {}),
    "unknown method": ("method", np.eye(3), np.ones(3), {"method": "lu"}),
    "negative rtol": ("rtol", np.eye(3), np.ones(3), {"rtol": -1.0}),
    "nan for rtol": ("rtol", np.eye(3), np.ones(3), {"rtol": nan}),
}


@pytest.mark.parametrize(("argument", "a", "b", "options"), BAD_CALLS.values(), ids=BAD_CALLS)
def test_error_names_the_argument(argument, a, b, options):
    with refused(argument):
        lsq.lstsq(a, b, **options)
