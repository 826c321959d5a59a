"""A guess that resists outliers.

Running medians of three remove spikes, but also flatten a narrow peak. So a guess is made from the
data and from each of a few ever smoother copies, and the one that matches the most points wins.
That is judged by Cauchy's loss, to which a wild point adds only the logarithm of its size.
"""

import math
from collections.abc import Callable, Sequence

from .._arrays import nonzero
from .._backend import Array, Step, backend_of
from .signals import Signals, extent, order_statistic, standardise, total

Parameters = tuple[Array, ...]

# For one predictor and for two: along which each median runs, and how far apart its points lie.
# Together they remove a run of four points, or a patch of 2 × 2 pixels.
_MEDIANS = {1: ((0, 1), (0, 2), (0, 4)), 2: ((0, 1), (1, 1), (0, 2))}


def resistant_guess(
    guess: Callable[[Array], Parameters],
    residual: Callable[[Parameters], Array],
    y: Array,
    x: Sequence[Array],
    sqrt_weight: Array | None,
) -> Parameters:
    """The best `guess(y)` for smoothed copies of y, by its weighted `residual` from y itself."""
    backend, (signals, positions) = backend_of(y), standardise(y, *x)
    xp, count = backend.xp, backend.count(signals.valid)[:, None]
    paths = _paths(signals, [p.u for p in positions])
    ranks = [xp.argsort(path, axis=-1) for path in paths]

    def neighbours(a: Array, along: int, stride: int) -> list[Array]:
        """Three values about each point, or the three at the end of the path."""
        last, rank = backend.cast(count, ranks[along].dtype) - 1, ranks[along]
        middle = xp.minimum(xp.where(rank < stride, stride, rank), last - stride)
        steps = (xp.clip(middle + k * stride, 0, y.shape[1] - 1) for k in (-1, 0, 1))
        ordered = xp.take_along_axis(a, paths[along], axis=-1)
        return [xp.take_along_axis(ordered, step, axis=-1) for step in steps]

    copies = [y]
    for along, stride in _MEDIANS[len(x)]:
        a, b, c = neighbours(copies[-1], along, stride)
        median = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
        copies.append(xp.where(signals.valid, median, math.nan))
    smoothed = xp.stack(copies[1:])

    # Whole numbers often repeat, so only the steps that are not zero measure the noise.
    a, b, _ = neighbours(y, 0, 1)
    steps = abs(a - b) if sqrt_weight is None else abs(a - b) * sqrt_weight
    among = signals.valid & (steps > 0)
    scale = nonzero(order_statistic(steps, among, backend.count(among) // 2))

    def tried(copy: Array) -> tuple[Array, Parameters]:
        found = guess(copy)
        size = residual(found) / scale
        cost = total(backend.keep(signals.valid, xp.log(xp.hypot(size, xp.ones_like(size)))))
        return cost, found

    def keep_better(best: tuple[Array, Parameters], at: Step) -> tuple[Array, Parameters]:
        copy = smoothed[at.j, ...]
        found = tried(copy)
        # The medians of sparse counts are all zero, which is no start for Poisson's loss.
        wins = (found[0] < best[0]) & (extent(copy, xp.isfinite(copy))[1] > 0)
        return backend.where_rows(wins[:, 0], found, best)

    return backend.fori_loop(smoothed.shape[0], keep_better, tried(y))[1]


def _paths(signals: Signals, u: Sequence[Array]) -> list[Array]:
    """For each predictor, an order of the points in which neighbours along it follow each other.

    An image is cut into √N strips, which are walked to and fro. The gaps come last.
    """
    xp, keys = backend_of(signals).xp, list(u)
    if len(u) == 2:
        for k in range(2):
            strip = xp.floor(u[1 - k] * xp.sqrt(signals.count))
            keys[k] = 2 * strip + xp.where(strip % 2 == 0, u[k], 1 - u[k])
    return [xp.argsort(xp.where(signals.valid, key, math.inf), axis=-1) for key in keys]
