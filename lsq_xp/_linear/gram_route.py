"""The fast route for signals with their own gaps, weights or x: the normal equations.

A signal keeps this answer only if it is as good as QR's; the others are left pending.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from .._arrays import batch_first, batch_last, largest, sum_of_squares
from .._backend import Array, backend_of, compiled, tree_map
from .._basis.recurrence import RecurrenceForm
from .._linalg.ladder import settle_pending
from .._linalg.normal import factor_gram, is_faint, out_of_scale, solve_normal
from .._linalg.triangular import diagonal_of
from .._samples import Points
from .chebyshev_sums import FEW_TERMS, gram_of_sums, own_sums
from .problem import Problem, Solution, settle


@compiled
def solve_by_gram(problem: Problem, solution: Solution | None) -> Solution:
    vectors = 1 if backend_of(problem.cutoff).splits_tiles else _vectors(problem)
    return settle_pending(_solve_tile, problem, problem.footprint(vectors, 3), solution)


def _solve_tile(problem: Problem) -> Solution:
    backend, n = backend_of(problem.cutoff), problem.terms
    xp, limits = backend.xp, backend.limits(problem.samples.dtype)
    gram, rhs, energy, total, count, spoiled = _normal_equations(problem)
    normal = factor_gram(gram, problem.samples.y.shape[1], problem.floors()[:, None] * total)

    def misfit(part: Problem, coef: Array, refine: bool) -> tuple[Array, Array | None]:
        measure = functools.partial(_misfit, refine=refine)
        return _sum_over_points(measure, part, batch_first(coef))

    coef, rss = solve_normal(normal, rhs, energy, misfit, problem)
    # Where the squares left their range, only y itself tells zeros and infinities from the rest.
    peak, odd = energy, is_faint(energy) | ~xp.isfinite(energy)
    if backend.maybe_any(odd):
        peak = _sum_over_points(lambda _, points: largest(points.y())[:, 0], problem, wanted=odd)
    unsure = out_of_scale(rss, energy, lambda: peak > 0) | ~normal.trusted
    unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=0))
    # Products of terms may have underflowed before a large weight brought them back in range.
    least = limits.tiny / limits.eps**2
    unsure = unsure | (total < least) | (xp.min(diagonal_of(gram), axis=0) / total < least)
    spoiled = (spoiled > 0) | (odd & (count < problem.fewest) & ~xp.isfinite(peak))
    factor = backend.own_rows(xp.permute_dims(normal.inverse, (2, 1, 0)), count.shape[0])
    rank = backend.full(count.shape, n, count.dtype)
    found = Solution(batch_first(coef), factor, rss, xp.sqrt(rss), rank, count, None)
    return settle(found, problem.fewest, unsure=unsure, spoiled=spoiled)


def _normal_equations(problem: Problem) -> tuple[Array, ...]:
    """AᴴWA, AᴴWy, yᴴWy, the total weight, the points used, and a count of faults."""
    if _is_own_chebyshev(problem):
        sums, *rest = _sum_over_points(_chebyshev_moments, problem, vectors=6)
        return gram_of_sums(sums), *rest
    sums, *rest = _sum_over_points(_moments, problem)
    return sums if problem.design is None else problem.design.gram(sums), *rest


def _is_own_chebyshev(problem: Problem) -> bool:
    form = problem.form
    return form is not None and form.doubled() is not None and problem.terms <= FEW_TERMS


def _chebyshev_moments(problem: Problem, points: Points) -> tuple[Array, ...]:
    backend, y, root = backend_of(points.used), points.y(), None
    assert isinstance(problem.form, RecurrenceForm)
    z = problem.form.interval.map(points.samples.x[0], problem.cutoff.dtype)
    z = backend.xp.broadcast_to(z, y.shape) if points.complete else backend.keep(points.used, z)
    if points.weighted or not points.complete:
        root = points.root()
        y = root * y if points.weighted else y
    sums, rhs = own_sums(z, root, y, problem.terms)
    count, total = points.tally(), 2 * backend.real(sums[0, :])
    spoiled = backend.cast(points.spoiled, count.dtype)
    return sums, rhs, sum_of_squares(y, -1), total, count, spoiled


def _moments(problem: Problem, points: Points) -> tuple[Array, ...]:
    backend, design, y = backend_of(points.used), problem.design_at(points), points.y()
    weight = None if points.complete and not points.weighted else points.weight()
    count = points.tally()
    weighted, total = y, backend.cast(count, backend.real_type(y.dtype))
    if points.weighted:
        weighted, total = weight * y, backend.xp.sum(weight, axis=-1)
    energy = backend.real(backend.dot(backend.conj(weighted), y, -1))
    spoiled = backend.cast(design.spoils(points), count.dtype)
    return design.weighted_sums(weight), design.project(weighted), energy, total, count, spoiled


def _misfit(
    problem: Problem, points: Points, coef: Array, *, refine: bool
) -> tuple[Array, Array | None]:
    """The rss, and AᴴW(Ac - y) if there is refining to do."""
    backend, design, y = backend_of(coef), problem.design_at(points), points.y()
    weighted = excess = backend.deduct(design.apply(batch_last(coef), like=y), ..., y)
    if points.weighted or not points.complete:
        weighted = points.weight() * excess
    rss = backend.real(backend.dot(backend.conj(weighted), excess, -1))
    return rss, design.project(weighted) if refine else None


def _sum_over_points(
    function: Callable[..., Any],
    problem: Problem,
    *rows: Array,
    wanted: Array | None = None,
    vectors: int | None = None,
) -> Any:
    """Add up `function(problem, points, *rows)`, batch last, over the blocks of each signal."""

    def total(part: tuple[Any, ...]) -> Any:
        terms = (function(part[0], points, *part[1:]) for points in part[0].blocks())
        return functools.reduce(functools.partial(tree_map, operator.add), terms)

    footprint = problem.footprint(vectors or _vectors(problem), 0)
    return backend_of(problem.cutoff).map_parts(total, (problem, *rows), footprint, wanted)


def _vectors(problem: Problem) -> int:
    """How many vectors of points one signal needs at once."""
    own_design = problem.design is None or problem.design.table is None
    return 4 + problem.terms * own_design
