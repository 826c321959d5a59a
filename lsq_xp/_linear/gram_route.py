"""The fast route for signals with their own gaps, weights or x: the normal equations.

A signal keeps this answer only if it is as good as QR's; the others are left pending.
"""

import functools

from .._arrays import batch_first, batch_last, largest, multiply
from .._backend import Array, backend_of, batch_size, compiled
from .._linalg.ladder import settle_pending
from .._linalg.normal import (
    Normal,
    can_refactor,
    factor_gram,
    is_faint,
    out_of_scale,
    refactor,
    solve_normal,
)
from .._linalg.triangular import diagonal_of
from .._samples import screen
from .design import gram_of
from .passes import in_parts, summed
from .problem import Problem
from .solution import Solution, settle

_EXACT = 2**24  # the most ones that any float counts exactly


@compiled
def solve_by_gram(problem: Problem, solution: Solution | None, *, twice: bool = False) -> Solution:
    """Factorising `twice` costs several times as much, and takes in ill-conditioned signals."""
    vectors = 1 if backend_of(problem.cutoff).splits_tiles else _vectors(problem, twice)
    solve_tile = functools.partial(_solve_tile, twice=twice)
    return settle_pending(solve_tile, problem, problem.footprint(vectors, 3 + 3 * twice), solution)


def _solve_tile(problem: Problem, twice: bool) -> Solution:
    backend, n, vectors = backend_of(problem.cutoff), problem.terms, _vectors(problem)
    xp, limits = backend.xp, backend.limits(problem.samples.dtype)
    sums, total, rhs, energy, count, faults = in_parts(summed(_moments), problem, vectors=vectors)
    gram = gram_of(sums, n, problem.chebyshev)
    normal = factor_gram(gram, problem.drift(), problem.floors()[:, None] * total)
    if twice:
        normal = _refactored(problem, normal)

    def misfit(part: Problem, coef: Array, refine: bool) -> tuple[Array, Array | None]:
        measure = summed(functools.partial(_misfit, refine=refine))
        return in_parts(measure, part, batch_first(coef), vectors=vectors)

    coef, rss = solve_normal(normal, rhs, energy, misfit, problem)
    # Where the squares left their range, only y itself tells zeros and infinities from the rest.
    peak, odd = energy, is_faint(energy) | ~xp.isfinite(energy)
    if backend.maybe_any(odd):
        peak = in_parts(summed(_peak), problem, vectors=vectors, wanted=odd)
    unsure = out_of_scale(rss, energy, lambda: peak > 0) | ~normal.trusted
    unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=0))
    # Products of terms may have underflowed before a large weight brought them back in range.
    least = limits.tiny / limits.eps**2
    unsure = unsure | (total < least) | (xp.min(diagonal_of(gram), axis=0) / total < least)
    spoiled = (faults > 0) | (odd & (count < problem.fewest) & ~xp.isfinite(peak))
    factor = backend.own_rows(xp.permute_dims(normal.inverse, (2, 1, 0)), count.shape[0])
    rank = backend.full(count.shape, n, count.dtype)
    found = Solution(batch_first(coef), factor, rss, xp.sqrt(rss), rank, count, None)
    return settle(found, problem.fewest, unsure=unsure, spoiled=spoiled)


def _moments(problem: Problem) -> tuple[Array, ...]:
    """The sums for AᴴWA, the total weight, AᴴWy, yᴴWy, the points used, and a count of faults."""
    backend, points = backend_of(problem.cutoff), screen(problem.samples)
    design, y = problem.design_at(points, tabulate=True), points.y()
    weight = None if points.complete and not points.weighted else points.weight()
    weighted = weight * y if points.weighted else y
    sums, rhs, total = design.moments(weight, weighted)
    if points.weighted:
        count, total = points.tally(), backend.xp.sum(weight, axis=-1) if total is None else total
    elif total is None or y.shape[1] > _EXACT:
        count = points.tally()
        total = backend.cast(count, problem.cutoff.dtype)
    else:
        count = backend.cast(total, backend.xp.int32)
    energy = backend.real(backend.dot(backend.conj(weighted), y, -1))
    return sums, total, rhs, energy, count, backend.cast(design.spoils(points), count.dtype)


def _misfit(problem: Problem, coef: Array, *, refine: bool) -> tuple[Array, Array | None]:
    """The rss, and AᴴW(Ac - y) if there is refining to do."""
    backend, points = backend_of(coef), screen(problem.samples)
    design, y = problem.design_at(points), backend.cast(problem.samples.y, coef.dtype)
    excess = backend.deduct(design.apply(batch_last(coef), like=y), ..., y)
    weighted = excess = excess if points.complete else backend.keep(points.used, excess)
    if points.weighted:
        weighted = points.weight() * excess
    rss = backend.real(backend.dot(backend.conj(weighted), excess, -1))
    return rss, design.project(weighted) if refine else None


def _peak(problem: Problem) -> Array:
    return largest(screen(problem.samples).y())[:, 0]


def _refactored(problem: Problem, normal: Normal) -> Normal:
    backend, hopeful = backend_of(problem.cutoff), can_refactor(normal, problem.cutoff)
    if not backend.maybe_any(hopeful):
        return normal
    factor, vectors = backend.xp.permute_dims(normal.inverse, (2, 1, 0)), _vectors(problem, True)
    factor = backend.own_rows(factor, batch_size(problem))
    gram = in_parts(summed(_image_gram), problem, factor, vectors=vectors, wanted=hopeful)
    return refactor(normal, backend.contiguous(gram), hopeful)


def _image_gram(problem: Problem, factor: Array) -> Array:
    """The Gram matrices of √W·A·S, for the `factor` Sᵀ."""
    backend, points = backend_of(factor), screen(problem.samples)
    images = multiply(backend.contiguous(factor), problem.design_at(points).columns)
    images = backend.scale(images, points.root()[:, None, :])
    return batch_last(backend.gram(backend.xp.matrix_transpose(images)))


def _vectors(problem: Problem, twice: bool = False) -> int:
    """How many vectors of points one signal needs at once."""
    tabulated = problem.design is not None and problem.design.table is not None
    return 4 + problem.terms * ((not tabulated) + twice)
