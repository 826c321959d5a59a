"""The fast route for signals with their own gaps, weights or x: the normal equations.

A signal keeps this answer only if it is as good as QR's; the others are left pending.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from .._arrays import batch_first, batch_last, largest
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.ladder import settle_pending
from .._linalg.normal import factor_gram, is_faint, out_of_scale, solve_normal
from .._samples import Points
from .design import Design
from .problem import Problem, Solution, settle


@compiled
def solve_by_gram(problem: Problem, solution: Solution | None) -> Solution:
    vectors = 1 if backend_of(problem.cutoff).splits_tiles else _vectors(problem)
    return settle_pending(_solve_tile, problem, problem.footprint(vectors, 3), solution)


def _solve_tile(problem: Problem) -> Solution:
    backend, n = backend_of(problem.cutoff), problem.terms
    xp, limits = backend.xp, backend.limits(problem.samples.dtype)
    sums, rhs, energy, total, count, spoiled = _sum_over_points(_moments, problem)
    gram = sums if problem.design is None else problem.design.gram(sums)
    normal = factor_gram(gram, problem.floors()[:, None] * total)

    def misfit(coef: Array, wanted: Array, refine: bool) -> tuple[Array, Array | None]:
        measure = functools.partial(_misfit, refine=refine)
        return _sum_over_points(measure, problem, batch_first(coef), wanted=wanted)

    coef, rss = solve_normal(normal, rhs, energy, misfit)
    # Where the squares left their range, only y itself tells zeros and infinities from the rest.
    peak, odd = energy, is_faint(energy) | ~xp.isfinite(energy)
    if backend.maybe_any(odd):
        peak = _sum_over_points(lambda points, _: largest(points.y())[:, 0], problem, wanted=odd)
    unsure = out_of_scale(rss, energy, lambda: peak > 0) | ~normal.trusted
    unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=0)) | (total < limits.tiny / limits.eps**2)
    spoiled = (spoiled > 0) | (odd & (count < n) & ~xp.isfinite(peak))
    factor = backend.own_rows(xp.permute_dims(normal.inverse, (2, 1, 0)), count.shape[0])
    rank = backend.full(count.shape, n, count.dtype)
    found = Solution(batch_first(coef), factor, rss, xp.sqrt(rss), rank, count, None)
    return settle(found, unsure=unsure, spoiled=spoiled)


def _moments(points: Points, design: Design) -> tuple[Array, ...]:
    """The sums for AᴴWA, then AᴴWy, yᴴWy, the total weight, the points used, and any fault."""
    backend, y = backend_of(points.used), points.y()
    weight = None if points.complete and not points.weighted else points.weight()
    count = points.count()
    weighted, total = y, backend.cast(count, backend.real_type(y.dtype))
    if points.weighted:
        weighted, total = weight * y, backend.xp.sum(weight, axis=-1)
    energy = backend.real(backend.dot(backend.conj(weighted), y, -1))
    spoiled = backend.cast(design.spoils(points), count.dtype)
    return design.weighted_sums(weight), design.project(weighted), energy, total, count, spoiled


def _misfit(
    points: Points, design: Design, coef: Array, *, refine: bool
) -> tuple[Array, Array | None]:
    """The rss, and AᴴW(Ac - y) if there is refining to do."""
    backend, y = backend_of(coef), points.y()
    weighted = excess = backend.deduct(design.apply(batch_last(coef), like=y), ..., y)
    if points.weighted or not points.complete:
        weighted = points.weight() * excess
    rss = backend.real(backend.dot(backend.conj(weighted), excess, -1))
    return rss, design.project(weighted) if refine else None


def _sum_over_points(
    function: Callable[..., Any], problem: Problem, *rows: Array, wanted: Array | None = None
) -> Any:
    """Add up `function(points, design, *rows)`, batch last, over the blocks of each signal."""

    def total(part: tuple[Any, ...]) -> Any:
        terms = (function(*block, *part[1:]) for block in part[0].blocks())
        return functools.reduce(functools.partial(tree_map, operator.add), terms)

    footprint = problem.footprint(_vectors(problem), 0)
    return backend_of(problem.cutoff).map_parts(total, (problem, *rows), footprint, wanted)


def _vectors(problem: Problem) -> int:
    """How many vectors of points one signal needs at once."""
    own_design = problem.design is None or problem.design.table is None
    return 4 + problem.terms * own_design
