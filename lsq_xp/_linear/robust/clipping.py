"""Sigma clipping: which points one round drops."""

import math
from typing import Any

from ..._arrays import largest
from ..._backend import Array, backend_of
from ..._checks import check_real
from .huber import NORMAL_MAD
from .orthonormal import order_statistics

#: How many scales a residual may lie below and above the curve.
Limits = tuple[float, float]
# The fit and the sum of its terms each leave a few roundings of the largest y in a residual.
_ROUNDINGS = 32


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


def dropped_points(
    residual: Array, y: Array, in_use: Array, scale: Array | None, limits: Limits, min_points: int
) -> Array:
    """The points `in_use` that this round drops. `residual` and `y` are both times √weight.

    Without a `scale` `(signals or 1, 1)`, it comes from the median |residual| of those points.
    """
    backend = backend_of(residual)
    xp, count = backend.xp, backend.count(in_use)
    size = xp.abs(residual)
    if scale is None:
        low, high = order_statistics(size, in_use, (count - 1) // 2, count // 2)
        scale = (low + high)[:, None] / (2 * NORMAL_MAD)
    beyond = (residual < -limits[0] * scale) | (residual > limits[1] * scale)
    dropped = in_use & beyond & (size > rounding_level(y, in_use))
    return dropped & (count - backend.count(dropped) >= min_points)[:, None]


def rounding_level(y: Array, in_use: Array) -> Array:
    """The size `(signals, 1)` under which a residual of √weight × y may be only rounding."""
    backend = backend_of(y)
    return _ROUNDINGS * backend.finfo(y.dtype).eps * largest(backend.keep(in_use, y))
