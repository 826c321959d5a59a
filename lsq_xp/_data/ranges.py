"""The least and greatest x of each signal."""

import math

from .._arrays import nonzero
from .._backend import Array, backend_of, compiled
from .coordinate import Coordinate
from .observations import Observations, Samples

#: Two columns `(signals or 1, 1)`; (-1, 1) for a signal with no x to measure.
Range = tuple[Coordinate, Coordinate]


@compiled
def finite_range(x: Coordinate) -> Range:
    return backend_of(x.high).map_differentiable(_range, x, 16 * x.high.shape[1])


@compiled
def valid_range(samples: Samples) -> Range:
    """The range of x in use: one for all the signals if they share x."""
    samples = samples.shared() if samples.x[0].high.shape[0] == 1 else samples
    return own_ranges(samples)


def own_ranges(samples: Samples) -> Range:
    """The range of the x that each signal of a batch uses."""
    return backend_of(samples.y).map_differentiable(
        lambda tile: own_range(Observations.of(tile)), samples, 32 * samples.y.shape[1]
    )


def own_range(points: Observations) -> Range:
    return _range(points.samples.x[0], points.weights.valid)


def scale_about(ends: Range, origin: Coordinate) -> Array:
    """The furthest that a range lies from `origin`, or 1 if it lies on it; as a constant."""
    backend, (lower, upper) = backend_of(origin.high), ends
    furthest = backend.xp.maximum(abs(lower.minus(origin)), abs(upper.minus(origin)))
    return nonzero(backend.detach(furthest))


def _range(x: Coordinate, valid: Array | None = None) -> Range:
    backend = backend_of(x.high)
    xp, values = backend.xp, x.values
    skipped = ~xp.isfinite(values) if valid is None else ~(valid & xp.isfinite(values))
    any_skipped = backend.may_any(skipped)

    def end(pick: Array, sign: int) -> Coordinate:
        worst = -sign * math.inf
        candidates = xp.where(skipped, worst, values) if any_skipped else values
        high, low = pick(candidates, axis=-1, keepdims=True), None
        if x.low is not None:
            tied = xp.where(candidates != high, worst, x.low)
            low = backend.keep(high != worst, pick(tied, axis=-1, keepdims=True))
        high = xp.where(high == worst, sign, high) if any_skipped else high
        return Coordinate(high=high, low=low, dtype=x.dtype)

    return end(xp.min, -1), end(xp.max, 1)
