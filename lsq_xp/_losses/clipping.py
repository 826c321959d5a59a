"""Sigma clipping around any fit: drop the points far from the curve, and fit again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Progress, backend_of
from .._checks import check_real
from .scale import NORMAL_MAD, order_statistics, rounding_level

#: How many scales a residual may lie below and above the curve.
Limits = tuple[float, float]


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
    # Of any two rounds, one drops a point or is the last.
    limit = 2 * y.shape[1] + 2
    return backend.iterate(next_round, problem, Progress(None, (none, carry), none[:, 0]), limit)[0]


def dropped_points(
    residual: Array, y: Array, in_use: Array, scale: Array | None, limits: Limits, min_points: int
) -> Array:
    """The points `in_use` that a round drops. `residual` and `y` are both times √weight.

    Without a `scale` `(signals or 1, 1)`, it comes from the median |residual| of those points.
    """
    backend = backend_of(residual)
    xp, count = backend.xp, backend.count(in_use)
    size = xp.abs(residual)
    if scale is None:
        low, high = order_statistics(size, in_use, (count - 1) // 2, count // 2)
        scale = (low + high)[:, None] / (2 * NORMAL_MAD)
    beyond = (residual < -limits[0] * scale) | (residual > limits[1] * scale)
    dropped = in_use & beyond & (size > rounding_level(backend.keep(in_use, y)))
    return dropped & (count - backend.count(dropped) >= min_points)[:, None]
