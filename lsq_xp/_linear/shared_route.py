"""The route for signals that share their x and weights and have no gaps of their own.

The design is factorised once, and each signal is projected on the columns of Q.
"""

import functools
from typing import NamedTuple

from .._arrays import batch_first, batch_last, largest, sum_of_squares
from .._backend import Array, backend_of, batch_size, compiled, spans_of
from .._linalg.factorise import back_substitute, factorise, scale_columns
from .._linalg.normal import is_harmless, out_of_scale, rss_by_difference
from .._linalg.status import PENDING, Status, status_from
from .._samples import Samples, screen
from .design import Design
from .passes import add_up, in_parts
from .problem import Problem
from .solution import Solution

_PROBES = 16


def is_shared(problem: Problem) -> bool:
    samples = problem.samples
    common = problem.design, problem.cutoff, samples.sigma, samples.weights, samples.spoiled
    return problem.design is not None and batch_size(common) == 1


@compiled
def is_worthwhile(problem: Problem) -> Array:
    """Whether enough signals are free of gaps of their own.

    On the host, one among a few probes will do. An accelerator would have to wait again to sort
    the signals, so there it takes all.
    """
    backend, samples = backend_of(problem.cutoff), problem.samples
    xp, signals = backend.xp, samples.y.shape[0]
    usable = screen(samples.shared_part()).used
    if backend.on_host:
        samples = backend.take_rows(samples, slice(None, None, max(1, signals // _PROBES)))

    def has_own_gaps(tile: Samples) -> Array:
        return xp.any(usable & ~screen(tile).used, axis=-1)

    gappy = backend.map_tiles(has_own_gaps, samples, problem.footprint(1, 0))
    return ~xp.all(gappy) if backend.on_host else ~xp.any(gappy)


@compiled
def solve_shared(problem: Problem, *, method: str) -> Solution:
    backend = backend_of(problem.cutoff)
    xp, points = backend.xp, screen(problem.samples.shared_part())
    design, root, count = problem.design_at(points), points.root(), points.tally()
    weighted = design.columns * root[:, None, :]
    columns, sizes, finite = scale_columns(weighted, root, problem.floors())
    factors = factorise(batch_last(columns), problem.cutoff, method)
    unusable = design.spoils(points) | ~finite | (count < problem.terms)
    # The coefficient of so large a term may underflow, which the careful route looks for.
    unusable = unusable | ~xp.all(xp.isfinite(sizes * sizes), axis=-1)
    status = status_from((factors.rank < problem.terms, Status.RANK_DEFICIENT))

    q = Design(columns=batch_first(factors.q), broken=None, table=None, chebyshev=False)
    common = _Common(None if points.complete else points.used, root if points.weighted else None, q)
    correct = not backend.surely_all(is_harmless(factors.inverse))
    own_masks = batch_size((problem.samples.where, problem.samples.masked)) > 1

    def solve_tile(tile: Problem) -> tuple[Array, Array, Array]:
        z, rss, unsure = in_parts(functools.partial(_project, common, own_masks), tile, vectors=1)
        coef = back_substitute(factors, z[..., None], correct=correct)[..., 0] / batch_last(sizes)
        unsure = unsure | unusable | ~xp.isfinite(xp.sum(coef, axis=0))
        return batch_first(coef), rss, backend.fill(unsure, PENDING, status)

    footprint = problem.footprint(1 if backend.splits_tiles else 4, 0)
    coef, rss, status = backend.map_tiles(solve_tile, problem._replace(design=None), footprint)
    factor = xp.matrix_transpose(batch_first(factors.inverse)) / sizes[:, None, :]
    return Solution(coef, factor, rss, xp.sqrt(rss), factors.rank, count, status)


class _Common(NamedTuple):
    """What the signals share, with the points last."""

    used: Array | None
    root: Array | None
    q: Design


def _project(common: _Common, own_masks: bool, part: Problem) -> tuple[Array, Array, Array]:
    """z = Qᴴ·y, the rss, and whether a signal has to take another route."""
    backend, samples, drift = backend_of(part.cutoff), part.samples, part.drift()
    xp, plain = backend.xp, backend.cast(samples.y, samples.dtype)
    plain = plain if common.used is None else backend.keep(common.used, plain)
    y = plain if common.root is None else plain * common.root
    spans = spans_of(y.shape[1], part.stride)
    runs = [(y[:, s], common.q.block(s)) for s in spans] if len(spans) > 1 else [(y, common.q)]

    # A NaN or an infinity in y shows in the rss, so clean data needs no scan.
    energy, z = add_up((sum_of_squares(run, -1), q.project(run)) for run, q in runs)
    rss, cancelled = rss_by_difference(energy, sum_of_squares(z, -2), drift)

    def from_residuals() -> tuple[Array, Array]:
        direct, slope = add_up(_misfit(q, run, z, refine=drift > 1) for run, q in runs)
        return z if slope is None else z - slope, xp.where(cancelled, direct, rss)

    if drift > 1:
        z, rss = from_residuals()
    else:
        z, rss = backend.if_any(cancelled, from_residuals, lambda: (z, rss))
    unsure = out_of_scale(rss, energy, lambda: largest(plain)[:, 0] > 0)
    if own_masks:
        gaps = ~screen(samples).used
        unsure = unsure | xp.any(gaps if common.used is None else gaps & common.used, axis=-1)
    return z, rss, unsure


def _misfit(q: Design, y: Array, z: Array, *, refine: bool) -> tuple[Array, Array | None]:
    excess = backend_of(y).deduct(q.apply(z, like=y), ..., y)
    return sum_of_squares(excess, -1), q.project(excess) if refine else None
