"""Sigma clipping around any fit: drop the points far from the curve, and fit again."""

import math
import statistics
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Progress, backend_of, in_a_task
from .._checks import check_real
from .._linalg.least_squares import Solution
from .._linalg.status import has_failed
from .._warnings import warn
from .quantisation import Points
from .scale import constant_scale, rounding_level

#: How many scales a residual may lie below and above the curve.
Limits = tuple[float, float]
# Chance alone takes half the points from about one short signal in sixty at clip=2, and from one in
# ten at clip=1.5.
_ONE_IN = 20
# Errors that are too small by less than this still give 95% intervals that cover 90%.
_NEGLIGIBLE_WIDENING = 1.15


class Round(NamedTuple):
    """One fit of a tile."""

    result: Any
    dropped: Array  # (signals, points)
    carry: Any = None  # what the next round starts from
    again: Array | None = None  # the signals that want another round, though they drop nothing


def read_clip(clip: Any) -> Limits | None:
    if clip is None:
        return None
    pair = tuple(clip) if isinstance(clip, list | tuple) else (clip, clip)
    if len(pair) != 2:
        raise ValueError(f"clip must be a number or a pair (below, above), not {clip!r:.60}")
    below, above = (math.inf if side is None else check_real("clip", side) for side in pair)
    if not (below > 0 and above > 0):
        raise ValueError(f"clip must be positive, but it is {clip!r}")
    return below, above


def clip(fit: Callable[[Any, Any], Round], problem: Any, carry: Any = None) -> tuple[Any, Array]:
    """Repeat `fit(problem, carry)` until no point is dropped: the last results, and the outliers.

    The `problem` is a record with `samples`. The loop is bounded only if no signal asks
    `again` in two consecutive rounds.
    """
    y = problem.samples.y
    backend = backend_of(y)

    def next_round(problem: Any, progress: Progress) -> Progress:
        outliers, carry = progress.work
        # Where finished signals stay in the tile, they have no points and so cost little.
        samples = problem.samples.without(outliers | progress.done[:, None])
        result, dropped, carry, again = fit(problem._replace(samples=samples), carry)
        outliers, going = outliers | dropped, backend.xp.any(dropped, axis=-1)
        going = going if again is None else going | again
        return Progress((result, outliers), (outliers, carry), ~going)

    none = backend.zeros(y.shape, backend.xp.bool)
    start = Progress(None, (none, carry), backend.zeros(y.shape[:1], backend.xp.bool))
    # Of any two rounds, one drops a point or is the last.
    return backend.iterate(next_round, problem, start, 2 * backend.length(y.shape[1]) + 2)[0]


def dropped_points(
    residual: Array, points: Points, scale: Array | None, limits: Limits, min_points: int
) -> Array:
    """The valid points that a round drops, by their weighted `residual`.

    Without a `scale` `(signals or 1, 1)`, it comes from the median |residual| of those points.
    """
    backend, (y, sqrt_weight, in_use) = backend_of(residual), points
    xp, count = backend.xp, backend.count(in_use)
    scale = constant_scale(residual, points, count) if scale is None else scale
    rounding = rounding_level(backend.keep(in_use, y if sqrt_weight is None else sqrt_weight * y))
    below, above = (xp.maximum(limit * scale, rounding) for limit in limits)
    dropped = in_use & ((residual < -below) | (residual > above))
    return dropped & (count - backend.count(dropped) >= min_points)[:, None]


def after_clipping(solution: Solution, limits: Limits) -> Solution:
    """With errors that allow for narrow limits. It warns if clipping has run away."""
    _warn_of_runaway(solution)
    if (multiplier := error_multiplier(solution, limits)) is None:
        return solution
    return solution._replace(factor=solution.factor.scaled(multiplier[:, None]))


def error_multiplier(solution: Solution, limits: Limits | None) -> Array | None:
    """What clipping multiplies each signal's errors by; None if it leaves them all alone."""
    if limits is None or (widening := _widening(limits)) < _NEGLIGIBLE_WIDENING:
        return None
    xp = backend_of(solution.status).xp
    cut, one = xp.any(solution.outliers, axis=-1), xp.ones_like(solution.rss)
    return xp.where(cut & ~has_failed(solution.status), widening * one, one)


def _widening(limits: Limits) -> float:
    """How much more a clipped fit scatters than a fit to the remaining points would, if fixed.

    The limits follow the curve, so they keep the points that agree with its error. Clipping is the
    M-estimator whose ψ is r within the limits and zero beyond (Hampel, Ronchetti, Rousseeuw and
    Stahel, Robust Statistics, section 2.6). On normal noise, each jump of ψ at a limit c takes
    c·φ(c) from the mean of ψ', which is otherwise the share of the points that is kept.
    """
    normal = statistics.NormalDist()
    kept = sum(normal.cdf(c) - 0.5 for c in limits)
    jumps = sum(c * normal.pdf(c) for c in limits if c < math.inf)
    return kept / max(kept - jumps, sys.float_info.epsilon)


def _warn_of_runaway(solution: Solution) -> None:
    """Warn if an eager call has often dropped most of the points, which cannot all be outliers."""
    backend = backend_of(solution.status)
    if in_a_task() or not backend.is_concrete(solution.status):
        return
    dropped, good = backend.count(solution.outliers), ~has_failed(solution.status)
    lost = backend.count(good & (dropped > backend.cast(solution.count, dropped.dtype)))
    if backend.any(lost * _ONE_IN > backend.count(good)):
        warn(
            f"clip dropped over half of the points of {int(lost):,} of {good.shape[0]:,} signals, "
            "so their curves may be biased and their errors too small. An estimated scale shrinks "
            "with every round if a limit is narrow: widen clip, or pass the noise's size as scale. "
            "If huge outliers took good points with them, add loss='huber'. See `outliers`."
        )
