"""Least-squares solutions of stacks of linear systems."""

import functools
from typing import Any, NamedTuple

from .._arrays import (
    adjoint,
    batch_first,
    batch_last,
    from_rows,
    largest,
    nonzero,
    read_numbers,
    sum_of_squares,
    to_rows,
    working_type,
)
from .._backend import Array, DType, backend_of, batch_size, common_backend, compiled, tree_map
from .._checks import broadcast_shapes, check_choice, check_flag
from .._doubled import Doubled
from .._piecewise import piecewise
from .derivatives import System, factor_step, solution_step
from .factorise import METHODS, Factors, factorise, solve
from .ladder import climb, settle_pending
from .normal import out_of_scale, solve_normal
from .refine import refine_solutions
from .stacks import (
    all_finite,
    factor_stack,
    footprint,
    read_cutoff,
    read_matrices,
    scaled_columns,
    unit_columns,
)
from .status import PENDING, Status, has_failed, nan_where_failed, status_from, warn_of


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


class _Solution(NamedTuple):
    x: Array
    rss: Array
    rank: Array
    status: Array
    inverse: Array | None  # S for a over its largest entry; kept for refinement and derivatives


class _Plan(NamedTuple):
    dtype: DType
    cutoff: float
    keep_inverse: bool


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
        and an eager call warns of it.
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
        plan = _Plan(dtype, read_cutoff(rtol, a, dtype), refine or backend.differentiating((a, b)))
        systems = to_rows(a, batch, 2), to_rows(b, batch, 2)

        solution = _solve(backend.detach(systems), method, plan)
        if refine and 0 not in (*systems[0].shape, *systems[1].shape):
            solution = _refined(backend.detach(systems), solution)
        if backend.differentiating(systems):
            solution = _with_derivatives(systems, solution, min_norm=method in ("auto", "svd"))
        result = _report(solution, batch=batch, vector=vector)
        warn_of(result.status, "systems")
        return result


def _solve(systems: tuple[Array, Array], method: str, plan: _Plan) -> _Solution:
    matrices, m, n = systems[0].shape
    if 0 in (matrices, m, n) or 0 in systems[1].shape[:1]:
        return _solve_empty(systems, plan)
    factorised = functools.partial(_by_factors, systems, method=method, plan=plan)
    if method == "auto" and matrices > 1 and m >= n:
        return climb([factorised], _by_normal_equations(systems, plan=plan))
    if method in ("normal", "qr") and m < n:
        return climb([functools.partial(factorised, by_columns=True)], factorised(None))
    return factorised(None)


@compiled
def _by_normal_equations(systems: tuple[Array, Array], *, plan: _Plan) -> _Solution:
    """Solve the well-conditioned systems, and leave the others pending."""
    backend = backend_of(systems)
    xp, n = backend.xp, systems[0].shape[2]

    def solve_tile(tile: tuple[Array, Array]) -> _Solution:
        a, b = (backend.cast(side, plan.dtype) for side in tile)
        normal = factor_stack(a, plan.cutoff)
        energy = batch_last(sum_of_squares(b, -2))
        x, rss = solve_normal(normal, _project(a, b), energy, _misfit, (a, b))
        unsure = out_of_scale(rss, energy, lambda: batch_last(xp.any(b != 0, axis=1)))
        status = status_from((xp.any(unsure, axis=0) | ~normal.trusted, PENDING))
        inverse = batch_first(normal.inverse) * largest(a, (1, 2)) if plan.keep_inverse else None
        rank = backend.full(status.shape, n, status.dtype)
        x, rss = (backend.contiguous(v) for v in (xp.permute_dims(x, (2, 1, 0)), batch_first(rss)))
        return _Solution(x, rss, rank, status, inverse)

    size = footprint(systems[0], plan.dtype, systems[1].shape[2]) // 2
    return backend.map_tiles(solve_tile, systems, size)


def _project(a: Array, values: Array) -> Array:
    """Aᴴ·v, `(k, n, batch)`."""
    backend = backend_of(a)
    return backend.xp.permute_dims(backend.matmul(adjoint(a), values), (2, 1, 0))


def _misfit(systems: tuple[Array, Array], x: Array, refine: bool) -> tuple[Array, Array | None]:
    (a, b), backend = systems, backend_of(x)
    excess = backend.matmul(a, backend.contiguous(backend.xp.permute_dims(x, (2, 1, 0)))) - b
    return batch_last(sum_of_squares(excess, -2)), _project(a, excess) if refine else None


@compiled
def _by_factors(
    systems: tuple[Array, Array],
    previous: _Solution | None,
    *,
    method: str,
    plan: _Plan,
    by_columns: bool = False,
) -> _Solution:
    a, b = systems
    backend = backend_of(systems)
    wide = a.shape[1] < a.shape[2] and not by_columns
    shared = _factorise(a, method, plan, wide) if a.shape[0] == 1 else None

    def solve_tile(tile: tuple[Array, Array]) -> _Solution:
        solution = _apply(*(shared or _factorise(tile[0], method, plan, wide)), tile, plan, wide)
        if wide and method in ("normal", "qr"):
            # Dropping dependent equations is no least-squares solution.
            dropped = solution.status == int(Status.RANK_DEFICIENT)
            return solution._replace(status=backend.fill(dropped, PENDING, solution.status))
        return solution

    size = footprint(a, plan.dtype, b.shape[2])
    if shared:
        size = 4 * backend.itemsize(plan.dtype) * sum(a.shape[1:]) * b.shape[2]
    if previous is not None and previous.inverse is not None and by_columns:
        previous = previous._replace(inverse=_pad_to_square(previous.inverse))
    return settle_pending(solve_tile, systems, size, previous)


def _factorise(a: Array, method: str, plan: _Plan, wide: bool) -> tuple[Factors, Array, Array]:
    """Factorise a, or its adjoint if it is `wide`."""
    backend = backend_of(a)
    columns, scale, finite = scaled_columns(a, plan.dtype)
    if wide:
        columns = backend.conj(backend.xp.permute_dims(columns, (1, 0, 2)))
    return factorise(columns, backend.full((1,), plan.cutoff, scale.dtype), method), scale, finite


def _apply(
    factors: Factors,
    scale: Array,
    finite: Array,
    tile: tuple[Array, Array],
    plan: _Plan,
    wide: bool,
) -> _Solution:
    backend = backend_of(scale)
    xp, product = backend.xp, backend.stacked_product
    m, n = tile[0].shape[1:]
    b = batch_last(backend.cast(tile[1], plan.dtype))
    b = backend.workspace(xp.broadcast_to(b, (*b.shape[:2], batch_size(tile))))
    unit = nonzero(largest(b, 0))
    finite, b = finite & xp.all(xp.isfinite(unit), axis=(0, 1)), b / unit
    if wide:
        # Aᴴ = Q·R gives A = Rᴴ·Qᴴ and A⁺ = Q·Sᴴ, which also serves as the factor of (AᴴA)⁺.
        q = xp.permute_dims(factors.q, (1, 0, 2))
        rh, sh = (backend.conj(xp.permute_dims(f, (1, 0, 2))) for f in factors[1:3])
        z = product(sh, b)
        z = z + product(sh, b - product(rh, z))
        x, residual = product(q, z), b - product(rh, z)
        inverse = product(q, sh) if plan.keep_inverse else None
    else:
        x, residual = solve(factors, b)
        inverse = factors.inverse if plan.keep_inverse else None
    x, residual = x * (unit / scale), residual * unit
    status = status_from(
        (~xp.all(xp.isfinite(x), axis=(0, 1)), Status.OUT_OF_RANGE),
        (factors.rank < min(m, n), Status.RANK_DEFICIENT),
        (~finite, Status.NONFINITE),
    )
    return _Solution(
        x=backend.contiguous(batch_first(x)),
        rss=batch_first(sum_of_squares(residual, -3)),
        rank=backend.keep(finite, factors.rank),
        status=status,
        inverse=None if inverse is None else batch_first(inverse),
    )


def _pad_to_square(inverse: Array) -> Array:
    backend = backend_of(inverse)
    count, n, m = inverse.shape
    return backend.xp.concat([inverse, backend.zeros((count, n, n - m), inverse.dtype)], axis=2)


def _solve_empty(systems: tuple[Array, Array], plan: _Plan) -> _Solution:
    """No systems, no equations or no unknowns."""
    backend, count = backend_of(systems), batch_size(systems)
    a, b = backend.take_rows(systems, slice(None))
    b = backend.xp.broadcast_to(backend.cast(b, plan.dtype), (count, *b.shape[1:]))
    return _Solution(
        x=backend.zeros((count, a.shape[2], b.shape[2]), plan.dtype),
        rss=sum_of_squares(b, -2),
        rank=backend.zeros((count,), backend.xp.int32),
        status=status_from((~all_finite(b), Status.NONFINITE)),
        inverse=backend.zeros((count, a.shape[2], 0), plan.dtype) if plan.keep_inverse else None,
    )


@compiled
def _refined(systems: tuple[Array, Array], solution: _Solution) -> _Solution:
    backend = backend_of(systems)
    xp, dtype = backend.xp, solution.x.dtype

    def refine_tile(tile: tuple[tuple[Array, Array], _Solution]) -> tuple[Array, Array]:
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
    systems: tuple[Array, Array], solution: _Solution, *, min_norm: bool
) -> _Solution:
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
def _report(solution: _Solution, *, batch: tuple[int, ...], vector: bool) -> LstsqResult:
    backend = backend_of(solution)
    x, rss = (backend.contiguous(nan_where_failed(solution.status, a)) for a in solution[:2])
    if vector:
        x, rss = x[..., 0], rss[..., 0]
    return LstsqResult(*(from_rows(a, batch) for a in (x, rss, solution.rank, solution.status)))
