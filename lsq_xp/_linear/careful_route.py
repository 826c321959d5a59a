"""The route that takes any signal: scale its weighted design, and factorise that on its own."""

import functools

from .._arrays import batch_first, batch_last, join, largest, nonzero, norm
from .._backend import Array, backend_of, compiled
from .._linalg.factorise import factorise, scale_columns, solve
from .._linalg.ladder import settle_pending
from .._linalg.status import mark_out_of_range, underflowed
from .._samples import screen
from .problem import Problem
from .solution import Solution, settle

_MOST_SWEPT = 4000  # points × terms²


@compiled
def solve_carefully(problem: Problem, solution: Solution, *, method: str) -> Solution:
    solve_tile = functools.partial(_solve_tile, method=method)
    return settle_pending(solve_tile, problem, problem.footprint(6 * problem.terms + 8), solution)


def _solve_tile(problem: Problem, method: str) -> Solution:
    backend = backend_of(problem.cutoff)
    xp = backend.xp
    length, m = problem.block_length(), problem.samples.y.shape[1]
    compress = length < m or (method == "auto" and _is_large(problem))
    # y is scaled before it is weighted, since the product could leave the dtype's range.
    peaks = (largest(screen(block.samples).y()) for block in problem.blocks(length))
    peak = nonzero(functools.reduce(xp.maximum, peaks))

    def weigh(block: Problem) -> tuple[Array, ...]:
        points = screen(block.samples)
        root, design = points.root(), block.design_at(points)
        a, b = design.columns * root[:, None, :], (points.y() / peak * root)[:, None, :]
        if compress:
            a, b = _compress(a, b)
        counts = points.tally()[:, None]
        return a, b, norm(root)[:, None], counts, design.spoils(points)[:, None]

    blocks = zip(*map(weigh, problem.blocks(length)), strict=True)
    a, b, root, counts, spoiled = (join(list(pieces), axis=-1) for pieces in blocks)
    columns, sizes, finite = scale_columns(a, root, problem.floors())
    factors = factorise(batch_last(columns), problem.cutoff, method)

    unit = nonzero(largest(b))
    scaled, residual = solve(factors, xp.permute_dims(b / unit, (2, 1, 0)))
    coef = batch_first(scaled[:, 0, :]) * (unit[:, 0, :] / sizes) * peak
    misfit = norm(batch_first(residual[:, 0, :])) * unit[:, 0, 0] * peak[:, 0]
    factor = xp.permute_dims(factors.inverse, (2, 1, 0)) / sizes[:, None, :]
    count = xp.sum(counts, axis=-1, dtype=counts.dtype)
    overflowed = ~xp.all(xp.isfinite(coef), axis=-1)
    spoiled = xp.any(spoiled, axis=-1) | ~finite | ~xp.isfinite(unit[:, 0, 0]) | overflowed
    found = Solution(coef, factor, misfit * misfit, misfit, factors.rank, count, None)
    found = settle(found, problem.fewest, spoiled=spoiled)
    large = (problem.floors() == 0) & (sizes > 2 * norm(root)[:, None])
    lost = large & underflowed(coef, batch_first(scaled[:, 0, :]), -1)
    return found._replace(status=mark_out_of_range(found.status, xp.any(lost, axis=-1)))


def _is_large(problem: Problem) -> bool:
    """Whether the library's QR, one matrix at a time, is faster than sweeps over the tile."""
    backend, n, m = backend_of(problem.cutoff), problem.terms, problem.samples.y.shape[1]
    return backend.on_host and not backend.compiles and m > 2 * n and m * n * n > _MOST_SWEPT


def _compress(a: Array, b: Array) -> tuple[Array, Array]:
    """Replace [A b] by its triangular factor, which poses the same problem. NaN carries over."""
    backend = backend_of(a)
    xp = backend.xp
    short = xp.matrix_transpose(backend.triangle(xp.matrix_transpose(xp.concat([a, b], axis=1))))
    return short[:, :-1, :], short[:, -1:, :]
