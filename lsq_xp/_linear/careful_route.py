"""The route that takes any signal: scale its weighted design, and factorise that on its own."""

import functools

from .._arrays import batch_first, batch_last, join, largest, nonzero, norm
from .._backend import Array, backend_of, compiled
from .._linalg.factorise import factorise, solve
from .._linalg.ladder import settle_pending
from .._linalg.qr import modified_gram_schmidt
from .._samples import Points
from .problem import Problem, Solution, settle


@compiled
def solve_carefully(problem: Problem, solution: Solution, *, method: str) -> Solution:
    solve_tile = functools.partial(_solve_tile, method=method)
    return settle_pending(solve_tile, problem, problem.footprint(6 * problem.terms + 8), solution)


def scale_columns(columns: Array, root: Array, floors: Array) -> tuple[Array, Array, Array]:
    """Weighted `columns` `(signals, terms, points)` over their sizes, which are also returned.

    A column's size is its length. A bounded term is never scaled up beyond a constant of one,
    so that a column of rounding errors stays small. Last comes whether a signal is finite.
    """
    backend = backend_of(columns)
    xp = backend.xp
    sizes = xp.maximum(norm(columns), floors * norm(root)[:, None])
    finite = xp.all(xp.isfinite(sizes), axis=-1)
    sizes = nonzero(backend.keep(finite[:, None], sizes))
    return backend.keep(finite[:, None, None], columns) / sizes[..., None], sizes, finite


def _solve_tile(problem: Problem, method: str) -> Solution:
    backend = backend_of(problem.cutoff)
    xp = backend.xp
    long = problem.block_length() < problem.samples.y.shape[1]
    # y is scaled before it is weighted, since the product could leave the dtype's range.
    peaks = (largest(points.y()) for points in problem.blocks())
    peak = nonzero(functools.reduce(xp.maximum, peaks))

    def weigh(points: Points) -> tuple[Array, ...]:
        root, design = points.root(), problem.design_at(points)
        a, b = design.columns * root[:, None, :], (points.y() / peak * root)[:, None, :]
        if long:
            a, b = _compress(a, b)
        counts = points.tally()[:, None]
        return a, b, norm(root)[:, None], counts, design.spoils(points)[:, None]

    blocks = zip(*map(weigh, problem.blocks()), strict=True)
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
    return settle(found, problem.fewest, spoiled=spoiled)


def _compress(a: Array, b: Array) -> tuple[Array, Array]:
    """Replace a block of [A b] by its triangular factor, which poses the same problem."""
    backend = backend_of(a)
    both = backend.xp.concat([a, b], axis=1)
    scale = nonzero(largest(both))
    _, r, _ = modified_gram_schmidt(batch_last(both / scale))
    # The scale also carries a NaN or an infinity over.
    short = backend.xp.permute_dims(r, (2, 1, 0)) * scale
    return short[:, :-1, :], short[:, -1:, :]
