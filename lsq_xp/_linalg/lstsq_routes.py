"""The routes of `lstsq`: normal equations where they are safe, and factors for the rest."""

import functools
from typing import NamedTuple

from .._arrays import (
    adjoint,
    batch_first,
    batch_last,
    largest,
    nonzero,
    sum_of_squares,
)
from .._backend import Array, DType, backend_of, batch_size, compiled
from .factorise import Factors, factorise, solve
from .ladder import climb, settle_pending
from .normal import out_of_scale, solve_normal
from .stacks import (
    all_finite,
    factor_stack,
    footprint,
    scaled_columns,
)
from .status import PENDING, Status, status_from, underflowed


class Solution(NamedTuple):
    x: Array
    rss: Array
    rank: Array
    status: Array
    inverse: Array | None  # S for a over its largest entry; kept for refinement and derivatives


class Plan(NamedTuple):
    dtype: DType
    cutoff: float
    keep_inverse: bool


def solve_systems(systems: tuple[Array, Array], method: str, plan: Plan) -> Solution:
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
def _by_normal_equations(systems: tuple[Array, Array], *, plan: Plan) -> Solution:
    """Solve the well-conditioned systems, and leave the others pending."""
    backend = backend_of(systems)
    xp, n = backend.xp, systems[0].shape[2]

    def solve_tile(tile: tuple[Array, Array]) -> Solution:
        a, b = (backend.cast(side, plan.dtype) for side in tile)
        normal = factor_stack(a, plan.cutoff)
        energy = batch_last(sum_of_squares(b, -2))
        x, rss = solve_normal(normal, _project(a, b), energy, _misfit, (a, b))
        unsure = out_of_scale(rss, energy, lambda: batch_last(xp.any(b != 0, axis=1)))
        status = status_from((xp.any(unsure, axis=0) | ~normal.trusted, PENDING))
        inverse = batch_first(normal.inverse) * largest(a, (1, 2)) if plan.keep_inverse else None
        rank = backend.full(status.shape, n, status.dtype)
        x, rss = (backend.contiguous(v) for v in (xp.permute_dims(x, (2, 1, 0)), batch_first(rss)))
        return Solution(x, rss, rank, status, inverse)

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
    previous: Solution | None,
    *,
    method: str,
    plan: Plan,
    by_columns: bool = False,
) -> Solution:
    a, b = systems
    backend = backend_of(systems)
    wide = a.shape[1] < a.shape[2] and not by_columns
    shared = _factorise(a, method, plan, wide) if a.shape[0] == 1 else None

    def solve_tile(tile: tuple[Array, Array]) -> Solution:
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


def _factorise(a: Array, method: str, plan: Plan, wide: bool) -> tuple[Factors, Array, Array]:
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
    plan: Plan,
    wide: bool,
) -> Solution:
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
    scaled, x, residual = x, x * (unit / scale), residual * unit
    lost = ~xp.isfinite(x) | (underflowed(x, scaled, 0) & (scale > 16))
    status = status_from(
        (xp.any(lost, axis=(0, 1)), Status.OUT_OF_RANGE),
        (factors.rank < min(m, n), Status.RANK_DEFICIENT),
        (~finite, Status.NONFINITE),
    )
    return Solution(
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


def _solve_empty(systems: tuple[Array, Array], plan: Plan) -> Solution:
    """No systems, no equations or no unknowns."""
    backend, count = backend_of(systems), batch_size(systems)
    a, b = backend.all_rows(systems)
    b = backend.xp.broadcast_to(backend.cast(b, plan.dtype), (count, *b.shape[1:]))
    return Solution(
        x=backend.zeros((count, a.shape[2], b.shape[2]), plan.dtype),
        rss=sum_of_squares(b, -2),
        rank=backend.zeros((count,), backend.xp.int32),
        status=status_from((~all_finite(b), Status.NONFINITE)),
        inverse=backend.zeros((count, a.shape[2], 0), plan.dtype) if plan.keep_inverse else None,
    )
