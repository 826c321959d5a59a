"""Least-squares solutions of stacks of linear systems."""

from typing import Any, NamedTuple

from .._arrays import from_rows, read_numbers, sum_of_squares, to_rows, working_type
from .._backend import Array, DType, backend_of, batch_size, common_backend, compiled
from .._checks import broadcast_shapes, check_choice, check_flag
from .._distributed import distributed
from .factorise import METHODS
from .problem import Solution
from .stacks import all_finite, read_matrices, read_rtol, solve_stack
from .status import Status, nan_where_failed, status_from
from .warning import warn_of


class LstsqResult(NamedTuple):
    """What `lstsq` returns."""

    #: The solutions, `(..., n, k)`, or `(..., n)` for a 1-D b.
    x: Array
    #: The sums of squared residuals, `(..., k)`, or `(...)` for a 1-D b.
    rss: Array
    #: The rank of each matrix.
    rank: Array
    #: The `Status` of each system.
    status: Array


@distributed
def lstsq(
    a: Any, b: Any, *, method: str = "auto", rtol: float | None = None, refine: bool = False
) -> LstsqResult:
    """Minimise ‖a·x - b‖ for every system of a stack.

    Parameters
    ----------
    a : array, shape (..., m, n)
        Tall, wide or rank-deficient; real or complex. It is taken as given: columns are not
        scaled, and a NaN in a or b makes that system `NONFINITE`.
    b : array, shape (m,) or (..., m, k)
        Right-hand sides. Batch axes broadcast against those of a.
    method : {"auto", "normal", "qr", "svd"}
        `"auto"` and `"svd"` give the solution of minimum norm. At deficient rank, `"normal"` and
        `"qr"` leave the dependent unknowns at zero.
    rtol : float, optional
        Singular values under `rtol` times the largest count as zero. Default: `max(m, n) * eps`.
    refine : bool
        Get the last digits, by iterative refinement with residuals in doubled precision.

    Returns
    -------
    LstsqResult
        The named tuple `(x, rss, rank, status)`. A rank under `min(m, n)` is `RANK_DEFICIENT`,
        an x that overflows or underflows is `OUT_OF_RANGE`, and an eager call warns of both.
    """
    check_choice("method", method, METHODS)
    refine = check_flag("refine", refine)
    backend = common_backend(a=a, b=b)
    with backend.active():
        xp = backend.xp
        a, b = read_matrices(a, backend), read_numbers(b, "b", backend)
        vector = b.ndim == 1
        if b.ndim == 0 or b.shape[0 if vector else -2] != a.shape[-2]:
            raise ValueError(
                f"b must have shape ({a.shape[-2]},) or (..., {a.shape[-2]}, k) to match a of "
                f"shape {tuple(a.shape)}, but its shape is {tuple(b.shape)}; "
                "for a stack of vectors, pass b[..., None]"
            )
        b = b[:, None] if vector else b
        batch = broadcast_shapes(a=a.shape[:-2], b=b.shape[:-2])
        dtype = xp.result_type(working_type(a, backend), working_type(b, backend))
        rtol, systems = read_rtol(rtol, a, dtype), (to_rows(a, batch, 2), to_rows(b, batch, 2))
        if 0 in (*systems[0].shape, systems[1].shape[0]):
            solution = _solve_empty(systems, dtype)
        else:
            refine = refine and b.shape[-1] > 0
            solution = solve_stack(systems, dtype=dtype, rtol=rtol, method=method, refined=refine)
        result = _result(solution, batch=batch, vector=vector)
        warn_of(result.status, "systems", out_of_range="x overflows or underflows; rescale a or b")
        return result


def _solve_empty(systems: tuple[Array, Array], dtype: DType) -> Solution:
    """No systems, no equations or no unknowns."""
    backend, count = backend_of(systems), batch_size(systems)
    a, b = backend.take_rows(systems)
    b = backend.xp.broadcast_to(backend.cast(b, dtype), (count, *b.shape[1:]))
    x, rank = (
        backend.zeros((count, b.shape[2], a.shape[2]), dtype),
        backend.zeros((count,), backend.xp.int32),
    )
    status = status_from((~all_finite(b), Status.NONFINITE))
    return Solution(x, None, sum_of_squares(b, -2), None, rank, status, None)


@compiled
def _result(solution: Solution, *, batch: tuple[int, ...], vector: bool) -> LstsqResult:
    backend = backend_of(solution.x)
    xp, zeros = backend.xp, backend.zeros(solution.x.shape[:1], backend.xp.int32)
    x, rss = (
        backend.contiguous(nan_where_failed(solution.status, a))
        for a in (xp.matrix_transpose(solution.x), solution.rss)
    )
    if vector:
        x, rss = x[..., 0], rss[..., 0]
    rows = x, rss, solution.rank + zeros, solution.status + zeros
    return LstsqResult(*(from_rows(a, batch) for a in rows))
