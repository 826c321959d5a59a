"""The public `lstsq` and `pinv`, for stacks of matrices that are taken as given."""

import functools
import math
from typing import Any, NamedTuple

from .._arrays import from_rows, read_numbers, sum_of_squares, to_rows, working_type
from .._backend import (
    Array,
    Backend,
    DType,
    backend_of,
    batch_size,
    common_backend,
    compiled,
    tree_map,
)
from .._checks import broadcast_shapes, check_choice, check_flag, check_real, check_terms
from .._compile.launch import Arguments, Launcher
from .._distributed import distributed
from .._doubled import Doubled
from . import implicit
from .chain import assign_status, solve
from .factorise import METHODS
from .implicit import Inputs
from .least_squares import LeastSquares, Rank, Solution
from .limits import CALL_SECONDS, ENTRY_SECONDS, obstacle_of
from .operators import DenseOperator
from .projection import QRProjection
from .qr import solve_by_qr
from .refine import refine
from .status import Status, nan_where_failed, status_from, warn_of

#: a `(count or 1, m, n)`, and b `(count or 1, m, k)` or None for the identity.
Systems = tuple[Array, Array | None]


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
    a: Any,
    b: Any,
    *,
    method: str = "auto",
    rtol: float | None = None,
    refine: bool = False,
    compile: bool | None = None,  # noqa: A002 (the name that users expect)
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
    compile : bool, optional
        Whether to run as one compiled kernel, as in `fit`.

    Returns
    -------
    LstsqResult
        The named tuple `(x, rss, rank, status)`. A rank under `min(m, n)` is `RANK_DEFICIENT`,
        an x that overflows or underflows is `OUT_OF_RANGE`, and an eager call warns of both.
    """
    check_choice("method", method, METHODS)
    refine = check_flag("refine", refine)
    fuse = None if compile is None else check_flag("compile", compile)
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
            solution = solve_stack(
                systems, dtype=dtype, rtol=rtol, method=method, refined=refine, fuse=fuse
            )
        result = _result(solution, batch=batch, vector=vector)
        warn_of(result.status, "systems", out_of_range="x overflows or underflows; rescale a or b")
        return result


@distributed
def pinv(
    a: Any,
    *,
    method: str = "auto",
    rtol: float | None = None,
    compile: bool | None = None,  # noqa: A002 (the name that users expect)
) -> Array:
    """The pseudo-inverse of every matrix of a stack.

    Parameters
    ----------
    a : array, shape (..., m, n)
        Tall, wide or rank-deficient; real or complex.
    method : {"auto", "svd"}
        `"auto"` takes the SVD only where the rank is in doubt; `"svd"` always does.
    rtol : float, optional
        Singular values under `rtol` times the largest count as zero. Default: `max(m, n) * eps`.
    compile : bool, optional
        Whether to run as one compiled kernel, as in `fit`.

    Returns
    -------
    array, shape (..., n, m)
        All NaN for a matrix that is not finite.
    """
    check_choice("method", method, ("auto", "svd"))
    fuse = None if compile is None else check_flag("compile", compile)
    backend = common_backend(a=a)
    with backend.active():
        a = read_matrices(a, backend)
        dtype, batch, (m, n) = working_type(a, backend), tuple(a.shape[:-2]), a.shape[-2:]
        xp, rtol = backend.xp, read_rtol(rtol, a, dtype)
        if 0 in a.shape:
            return backend.zeros((*batch, n, m), dtype)
        # The pseudo-inverse commutes with the transpose, so a wide matrix is stood up.
        tall = to_rows(xp.matrix_transpose(a) if m < n else a, batch, 2)
        solution = solve_stack((tall, None), dtype=dtype, rtol=rtol, method=method, fuse=fuse)
        rows = nan_where_failed(solution.status, solution.coef)
        return from_rows(rows if m < n else xp.matrix_transpose(rows), batch)


def read_matrices(value: Any, backend: Backend) -> Array:
    # Before reading too, which may copy.
    check_terms("a", min(getattr(value, "shape", ())[-2:]) if getattr(value, "ndim", 0) > 1 else 0)
    a = read_numbers(value, "a", backend)
    if a.ndim < 2:
        raise ValueError(f"a must have shape (..., m, n), but its shape is {tuple(a.shape)}")
    check_terms("a", min(a.shape[-2:]))
    return a


def read_rtol(rtol: Any, a: Array, dtype: DType) -> float:
    if rtol is None:
        return float(max(a.shape[-2:]) * backend_of(a).finfo(dtype).eps)
    rtol = check_real("rtol", rtol)
    if not 0 <= rtol < math.inf:
        raise ValueError(f"rtol must be finite and not negative, but it is {rtol}")
    return min(rtol, 1.0)


def all_finite(a: Array) -> Array:
    """Whether each matrix of a stack `(batch, m, n)` is finite."""
    xp = backend_of(a).xp
    return xp.all(xp.isfinite(a), axis=(1, 2))


@compiled
def solve_stack(
    systems: Systems,
    *,
    dtype: DType,
    rtol: float,
    method: str,
    refined: bool = False,
    fuse: bool | None = False,
) -> Solution:
    """The solutions of systems that are not empty. The factor is kept only for derivatives."""
    backend, (a, b) = backend_of(systems[0]), systems
    pose = functools.partial(_pose, dtype=dtype, rtol=rtol)
    differentiating, constants = backend.differentiating(systems), backend.detach(systems)
    (matrices, m, n), k = a.shape, 0 if b is None else b.shape[2]
    shared = None
    if matrices == 1 < batch_size(systems) and not fuse:
        shared = QRProjection.of(pose((constants[0], None)), method)

    def solve_tile(tile: Systems) -> Solution:
        problem = pose(tile)
        if shared is None:
            solution = solve(problem, method)
        else:
            solution = shared.solve_or(
                lambda rest: assign_status(rest, solve_by_qr(rest, method, shared.factorisation)),
                problem,
                problem.b,
                None,
            )
        if refined:
            solution = refine(problem, Doubled.of(problem.matrix.columns), solution)
        solution = _trimmed(solution, differentiating)
        # The result has x in columns, and is stored fastest if the tile has too.
        return _transposed(solution._replace(coef=backend.contiguous(solution.coef)))

    def by_kernel(tile: Systems) -> Solution:
        assert kernel is not None
        return kernel(tile, _arguments(tile, dtype, rtol), solve_tile, footprint, _transposed)

    copies = 2 if method == "auto" and m >= n else 4
    elements = (m + n) * copies * (k + (shared is None) * min(m, n)) + refined * 16 * m * n * k
    footprint = backend.finfo(dtype).itemsize * (elements + 8)
    kernel = None
    if fuse or (fuse is None and backend.compiler and shared is None):
        is_complex = backend.finfo(dtype).is_complex
        obstacle = obstacle_of((m, max(n, k)), is_complex=is_complex, method=method, refine=refined)
        kernel = Launcher.of(
            functools.partial(_traced, differentiating),
            _arguments(
                backend.take_rows(constants, slice(0, min(2, batch_size(systems)))), dtype, rtol
            ),
            dtype,
            ("lstsq", differentiating),
            seconds=CALL_SECONDS + ENTRY_SECONDS * batch_size(systems) * m * (n + (k or n)),
            obstacle=obstacle,
            wanted=fuse,
        )
    of_tile = by_kernel if kernel and kernel.ready(backend) else solve_tile
    solution = backend.map_tiles(of_tile, constants, footprint)
    if not differentiating:
        return solution
    return _attach_derivatives(Inputs(systems, solution), pose, method, 4 * footprint)


def _trimmed(solution: Solution, differentiating: bool) -> Solution:
    """With x in columns, and without what is not needed afterwards."""
    unwanted = "data_norm", "total_norm", "low", *([] if differentiating else ["factor"])
    return _transposed(solution._replace(**dict.fromkeys(unwanted)))


def _transposed(solution: Solution) -> Solution:
    return solution._replace(coef=backend_of(solution.coef).xp.matrix_transpose(solution.coef))


def _arguments(systems: Systems, dtype: DType, rtol: float) -> Arguments:
    """For a kernel, whose points are the equations."""
    backend = backend_of(systems[0])
    columns = tree_map(backend.xp.matrix_transpose, systems)
    return columns, backend.full((1, 1), rtol, backend.finfo(dtype).real)


def _traced(differentiating: bool, columns: Systems, rtol: Array) -> Solution:
    systems = tree_map(backend_of(rtol).xp.matrix_transpose, columns)
    problem = _pose(systems, dtype=rtol.dtype, rtol=0.0)
    problem = problem._replace(rtol=rtol[:, 0], min_points=problem.shape[1])
    return _trimmed(solve(problem, "auto"), differentiating)


def _attach_derivatives(batch: Inputs, pose: Any, method: str, footprint: int) -> Solution:
    (_, m, n), is_pinv = batch.data[0].shape, batch.data[1] is None

    def posed(here: Inputs, moved: Inputs) -> tuple[LeastSquares, LeastSquares, Rank]:
        rank = here.solution.rank
        deficient = here.good & (rank < n)
        min_norm = deficient & ((rank == m) | (method in ("auto", "svd")))
        return pose(here.data, here.good), pose(moved.data, here.good), Rank(deficient, min_norm)

    def factor_step(values: Any, here: Inputs, moved: Inputs) -> Any:
        return (values[0].newton_step(*posed(here, moved)),)

    def solution_step(values: Any, here: Inputs, moved: Inputs) -> Any:
        if is_pinv:
            factor = moved.solution.factor.dense()
            return (implicit.pseudo_inverse(factor, pose(moved.data, here.good)),)
        return (here.solution.factor.solution_step(values[0], *posed(here, moved)),)

    def sums(_: Any, here: Inputs, moved: Inputs) -> Any:
        return implicit.sums_of_squares(moved.solution.coef, pose(moved.data, here.good))

    batch = implicit.attach(factor_step, ["factor"], batch, footprint)
    batch = implicit.attach(solution_step, ["coef"], batch, footprint)
    if not is_pinv:
        batch = implicit.attach(sums, ["rss", "residual_norm"], batch, footprint)
    return batch.solution


def _pose(
    systems: Systems, good: Array | None = None, *, dtype: DType, rtol: float
) -> LeastSquares:
    """For derivatives, only the `good` systems keep their numbers."""
    backend, (a, b) = backend_of(systems[0]), systems
    xp, (_, m, n) = backend.xp, a.shape
    if good is not None:
        a = backend.keep(xp.isfinite(a), a)
        b = None if b is None else backend.keep(good[:, None, None], b)
    if b is not None:
        b = xp.matrix_transpose(xp.broadcast_to(b, (batch_size((a, b)), *b.shape[1:])))
    matrix = DenseOperator(columns=xp.matrix_transpose(backend.cast(a, dtype)))
    problem = LeastSquares.given(matrix, (m, n), dtype, rtol, backend)
    return problem._replace(b=b, invalid=None if good is None else ~good)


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
    return Solution.blank(None, rank, None, status)._replace(coef=x, rss=sum_of_squares(b, -2))


@compiled
def _result(solution: Solution, *, batch: tuple[int, ...], vector: bool) -> LstsqResult:
    backend = backend_of(solution.coef)
    xp, zeros = backend.xp, backend.zeros(solution.coef.shape[:1], backend.xp.int32)
    x, rss = (
        backend.contiguous(nan_where_failed(solution.status, a))
        for a in (xp.matrix_transpose(solution.coef), solution.rss)
    )
    if vector:
        x, rss = x[..., 0], rss[..., 0]
    rows = x, rss, solution.rank + zeros, solution.status + zeros
    return LstsqResult(*(from_rows(a, batch) for a in rows))
