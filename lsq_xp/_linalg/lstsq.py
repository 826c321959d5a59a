"""Least-squares solutions of stacks of linear systems."""

from typing import Any, NamedTuple

from .._arrays import (
    from_rows,
    largest,
    nonzero,
    read_numbers,
    to_rows,
    working_type,
)
from .._backend import Array, backend_of, common_backend, compiled, tree_map
from .._checks import broadcast_shapes, check_choice, check_flag
from .._doubled import Doubled
from .._piecewise import piecewise
from .derivatives import System, factor_step, solution_step
from .factorise import METHODS
from .lstsq_routes import Plan, Solution, solve_systems
from .refine import refine_solutions
from .stacks import (
    footprint,
    read_cutoff,
    read_matrices,
    unit_columns,
)
from .status import has_failed, nan_where_failed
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


@piecewise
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
        plan = Plan(dtype, read_cutoff(rtol, a, dtype), refine or backend.differentiating((a, b)))
        systems = to_rows(a, batch, 2), to_rows(b, batch, 2)

        solution = solve_systems(backend.detach(systems), method, plan)
        if refine and 0 not in (*systems[0].shape, *systems[1].shape):
            solution = _refined(backend.detach(systems), solution)
        if backend.differentiating(systems):
            solution = _with_derivatives(systems, solution, min_norm=method in ("auto", "svd"))
        result = _report(solution, batch=batch, vector=vector)
        warn_of(result.status, "systems", out_of_range="x overflows or underflows; rescale a or b")
        return result


@compiled
def _refined(systems: tuple[Array, Array], solution: Solution) -> Solution:
    backend = backend_of(systems)
    xp, dtype = backend.xp, solution.x.dtype

    def refine_tile(tile: tuple[tuple[Array, Array], Solution]) -> tuple[Array, Array]:
        (a, b), found = tree_map(lambda side: backend.cast(side, dtype), tile[0]), tile[1]
        factor = found.inverse / nonzero(largest(a, (1, 2)))
        a, b, factor, x = map(xp.matrix_transpose, (a, b, factor, found.x))
        x, misfit = refine_solutions(Doubled.of(a), None, b, factor, x)
        return xp.matrix_transpose(x.high), xp.where(xp.isfinite(misfit), misfit**2, found.rss)

    size = 4 * footprint(systems[0], dtype) * systems[1].shape[2]
    x, rss = backend.map_tiles(refine_tile, (systems, solution), size)
    return solution._replace(x=x, rss=rss)


@compiled
def _with_derivatives(
    systems: tuple[Array, Array], solution: Solution, *, min_norm: bool
) -> Solution:
    backend = backend_of(systems)
    xp, dtype = backend.xp, solution.x.dtype
    a, b = (backend.cast(side, dtype) for side in systems)
    m, n = a.shape[1:]
    good = ~has_failed(solution.status)[:, None, None]
    turning = (solution.rank < n) if min_norm else (solution.rank == m) & (m < n)
    columns, scale = unit_columns(a)
    system = System(columns, None, None, None, good & turning[:, None, None])
    st = backend.keep(good, xp.matrix_transpose(solution.inverse))
    st = backend.implicit(st, factor_step, system)

    system = system._replace(target=xp.matrix_transpose(backend.keep(good, b)))
    x = backend.keep(good, xp.matrix_transpose(solution.x)) * scale
    x, rss = backend.implicit((x, backend.keep(good[:, 0, :], solution.rss)), _step, (st, system))
    return solution._replace(x=xp.matrix_transpose(x / scale), rss=rss)


def _step(solution: Any, here: Any, moved: Any) -> tuple[Array, Array]:
    return solution_step(solution[0], here[0], here[1], moved[1])


@compiled
def _report(solution: Solution, *, batch: tuple[int, ...], vector: bool) -> LstsqResult:
    backend = backend_of(solution)
    x, rss = (backend.contiguous(nan_where_failed(solution.status, a)) for a in solution[:2])
    if vector:
        x, rss = x[..., 0], rss[..., 0]
    return LstsqResult(*(from_rows(a, batch) for a in (x, rss, solution.rank, solution.status)))
