"""The fast route for signals with their own gaps, weights or x: the normal equations.

A signal keeps this answer only if it is as good as QR's; the others are left pending.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from .._arrays import batch_first
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.normal import factor_gram, out_of_scale, solve_normal
from .._linalg.status import PENDING
from .design import Design
from .problem import Problem, Solution, settle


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
    normal = factor_gram(gram, problem.floors()[:, None] * total)
    coef, rss, explained = solve_normal(
        normal, rhs, lambda *request: _total(lambda block: block.misfit(*request), blocks())
    )

    def any_y(test: Callable[[Array], Array]) -> Array:
        return functools.reduce(operator.or_, (xp.any(test(b.y), axis=-1) for b in blocks()))

    unsure = out_of_scale(rss, explained, lambda: any_y(lambda y: y != 0)) | ~normal.trusted
    unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=0)) | (total < limits.tiny / limits.eps**2)
    spoiled = spoiled > 0
    if backend.maybe_any(count < n):
        # Too few points leave no rss in which an infinite y could show.
        spoiled = spoiled | any_y(lambda y: ~xp.isfinite(y))
    factor = backend.own_rows(xp.permute_dims(normal.inverse, (2, 1, 0)), count.shape[0])
    rank = backend.full(count.shape, n, count.dtype)
    found = Solution(batch_first(coef), factor, rss, xp.sqrt(rss), rank, count, None)
    return settle(found, unsure=unsure, spoiled=spoiled)


def _total(function: Callable[[_Weighted], Any], blocks: Iterable[_Weighted]) -> Any:
    return functools.reduce(functools.partial(tree_map, operator.add), map(function, blocks))
