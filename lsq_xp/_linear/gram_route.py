"""The fast route for signals with their own gaps, weights or x: the normal equations.

Their error is κ²·eps, and one step of refinement squares that. A signal keeps this answer only
if it is as good as QR's; the others are left pending.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from .._arrays import batch_first, sum_of_squares
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.cholesky import cholesky
from .._linalg.status import PENDING
from .._linalg.triangular import diagonal_of, rank_of
from .design import Design
from .problem import Problem, Solution, out_of_scale, settle

# κ² per term under which the normal equations lose less than a digit, and need no refinement.
_HARMLESS = 8
# Refinement mends the coefficients but not their covariance, which past this κ² falls behind QR's.
_WORST = 1e4


@compiled
def solve_by_gram(problem: Problem, solution: Solution) -> Solution:
    own_design = problem.design is None or problem.design.table is None
    footprint = problem.footprint(4 + 2 * problem.terms * own_design)
    backend = backend_of(problem.cutoff)
    return backend.redo(_solve_tile, problem, footprint, solution.status == PENDING, solution)


class _Weighted:
    """A block of points, with y and the weights zeroed at the gaps."""

    def __init__(self, points: Any, design: Design) -> None:
        self.points, self.design, self.y = points, design, points.y()
        self.weight = None if points.complete and not points.weighted else points.weight()

    def moments(self) -> tuple[Array, ...]:
        """AᴴWA, AᴴWy, the total weight, the points used, and whether the signal is spoiled."""
        backend, points = backend_of(self.y), self.points
        count = backend.count(points.used)
        total = backend.cast(count, backend.real_type(self.y.dtype))
        if points.weighted:
            total = backend.xp.sum(self.weight, axis=-1)
        rhs = self.design.project(self.weight * self.y if points.weighted else self.y)
        spoiled = backend.cast(self.design.spoils(points), count.dtype)
        return self.design.gram(self.weight), rhs, total, count, spoiled

    def misfit(self, coef: Array, refine: bool) -> tuple[Array, Array | None]:
        """The rss, and AᴴW(Ac - y) if there is refining to do."""
        backend = backend_of(coef)
        excess = self.design.apply(coef, like=self.y)
        if self.points.weighted:
            excess = backend.deduct(excess, ..., self.y)
            weighted = self.weight * excess
        else:
            excess = excess if self.weight is None else excess * self.weight
            weighted = excess = backend.deduct(excess, ..., self.y)
        rss = backend.real(backend.dot(backend.conj(weighted), excess, -1))
        return rss, self.design.project(weighted) if refine else None


def _solve_tile(problem: Problem) -> Solution:
    backend, n = backend_of(problem.cutoff), problem.terms
    xp, limits = backend.xp, backend.limits(problem.samples.dtype)
    blocks = problem.blocks(_Weighted)
    gram, rhs, total, count, spoiled = _total(_Weighted.moments, blocks())
    _, inverse = cholesky(gram, None)

    def whiten(v: Array) -> Array:
        return backend.dot(backend.conj(inverse), v[:, None, :], -3)

    # The trace of the inverse of the scaled Gram matrix bounds κ² from above.
    lengths = diagonal_of(gram)
    sizes = xp.maximum(lengths, problem.floors()[:, None] * total)
    kappa2 = xp.sum(sum_of_squares(inverse, -2) * sizes, axis=0)
    trusted = (rank_of(inverse) == n) & (kappa2 < _HARMLESS * n + min(_WORST, limits.eps**-0.5))
    trusted = trusted & (xp.minimum(xp.min(lengths, axis=0), total) > limits.tiny / limits.eps**2)

    z = whiten(backend.contiguous(rhs))
    coef = backend.dot(inverse, z, -2)
    rough = trusted & (kappa2 > _HARMLESS * n)
    refine = backend.maybe_any(rough)
    rss, slope = _total(lambda block: block.misfit(coef, refine), blocks())
    if refine:
        step = backend.keep(rough, whiten(backend.contiguous(slope)))
        coef, rss = coef - backend.dot(inverse, step, -2), rss - sum_of_squares(step, -2)
        rss = backend.fill(rss < 0, 0, rss)

    unsure = ~trusted | out_of_scale(rss, sum_of_squares(z, -2), (b.y for b in blocks()))
    unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=0))
    spoiled = spoiled > 0
    if backend.maybe_any(count < n):
        # Too few points leave no rss in which an infinite y could show.
        infinite = [xp.any(~xp.isfinite(block.y), axis=-1) for block in blocks()]
        spoiled = functools.reduce(operator.or_, infinite, spoiled)
    factor = backend.own_rows(xp.permute_dims(inverse, (2, 1, 0)), count.shape[0])
    rank = backend.full(count.shape, n, count.dtype)
    found = Solution(batch_first(coef), factor, rss, xp.sqrt(rss), rank, count, None)
    return settle(found, unsure=unsure, spoiled=spoiled)


def _total(function: Callable[[_Weighted], Any], blocks: Iterable[_Weighted]) -> Any:
    return functools.reduce(functools.partial(tree_map, operator.add), map(function, blocks))
