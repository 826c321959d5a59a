"""What all guesses share: data in standard form, and the choice among trial shapes.

Every model is a shape, scaled and shifted. So a guess proposes a few shapes, fits the two linear
parameters of each, and keeps the one that explains the most.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .._arrays import largest, nonzero
from .._backend import Array, backend_of, tree_map

# The least level of a guessed curve, as a share of the mean of counts. A Poisson fit cannot start
# from zero, and this is too little to move any other fit.
_LEAST_LEVEL = 0.01
# Weights are capped at that of the eighth heaviest point. Fewer points than a model has parameters
# cannot show its shape, and their weights would leave the others' to rounding.
_HEAVIEST = 8


class Signals(NamedTuple):
    """y = mean + span·z. A value for each signal keeps a last axis of length one."""

    z: Array  # zero in the gaps
    valid: Array
    count: Array  # of the valid points, but at least 1
    mean: Array
    span: Array
    are_counts: Array  # no value is negative
    sqrt_weight: Array | None  # at most 1, and zero in the gaps; None if all points weigh the same
    weighted_z: Array
    total_weight: Array

    def weighted(self, a: Array) -> Array:
        """`a` times the weight, and zero in the gaps."""
        if self.sqrt_weight is None:
            return backend_of(a).keep(self.valid, a)
        return self.sqrt_weight * (self.sqrt_weight * a)

    def whitened(self, a: Array) -> Array:
        """`a` times √weight, and zero in the gaps."""
        if self.sqrt_weight is None:
            return backend_of(a).keep(self.valid, a)
        return self.sqrt_weight * a


class Position(NamedTuple):
    """x = origin + span·u, with the valid points in 0 ≤ u ≤ 1. Only u has the precision of y."""

    u: Array
    origin: Array
    span: Array

    def at(self, u: Array) -> Array:
        return self.origin + self.span * backend_of(u).cast(u, self.span.dtype)


class Trial(NamedTuple):
    """z ≈ base + height·shape, which takes `explained` off the sum of squares."""

    explained: Array
    base: Array
    height: Array
    parameters: tuple[Array, ...]  # of the shape


def total(a: Array) -> Array:
    return backend_of(a).xp.sum(a, axis=-1, keepdims=True)


def dot(a: Array, b: Array) -> Array:
    return backend_of(a).dot(a, b, -1)[..., None]


def order_statistic(a: Array, among: Array, rank: Array) -> Array:
    """The value of that `rank` `(signals,)` in each row, counting only those `among`; else 0."""
    backend = backend_of(a)
    found = backend.order_statistics(a, among, rank[:, None])
    return backend.keep(backend.xp.isfinite(found), found)


def capped(sqrt_weight: Array) -> Array:
    """Rows of √weight, which are zero in the gaps, as `Signals` holds them."""
    backend, used = backend_of(sqrt_weight), sqrt_weight > 0
    xp, count = backend.xp, backend.count(used)
    rank = xp.maximum(count - _HEAVIEST, count // 2)
    cap = order_statistic(sqrt_weight, used, rank)
    return backend.keep(used, xp.minimum(sqrt_weight, cap) / nonzero(cap))


def standardise(
    y: Array, *x: Array, sqrt_weight: Array | None = None
) -> tuple[Signals, list[Position]]:
    backend = backend_of(y)
    xp = backend.xp
    valid = functools.reduce(xp.logical_and, map(xp.isfinite, (y, *x)))
    count = total_weight = backend.cast(nonzero(backend.count(valid)), y.dtype)[..., None]
    # Taking off one of the values first is exact, however high the pedestal.
    least, span = extent(y, valid)
    if sqrt_weight is None:
        origin, z = least, backend.keep(valid, (y - least) / nonzero(span))
        mean = total(z) / count
        weighted_z = z = backend.keep(valid, z - mean)
    else:
        # A wild point of little weight must set neither the origin nor the span.
        sqrt_weight, y = backend.keep(valid, sqrt_weight), backend.keep(valid, y)
        origin = xp.take_along_axis(y, xp.argmax(sqrt_weight, axis=-1, keepdims=True), axis=-1)
        span, weight = largest(sqrt_weight * (y - origin)), sqrt_weight * sqrt_weight
        z, total_weight = backend.keep(valid, (y - origin) / nonzero(span)), nonzero(total(weight))
        mean = dot(weight, z) / total_weight
        z = backend.keep(valid, z - mean)
        weighted_z = weight * z

    def position(x: Array) -> Position:
        origin, length = extent(x, valid)
        u = backend.cast((x - origin) / nonzero(length), y.dtype)
        return Position(xp.where(u < 1, backend.keep(u > 0, u), 1.0), origin, nonzero(length))

    weights = sqrt_weight, weighted_z, total_weight
    signals = Signals(z, valid, count, origin + span * mean, span, least >= 0, *weights)
    return signals, list(map(position, x))


def extent(a: Array, valid: Array) -> tuple[Array, Array]:
    """The least valid value, and how far the greatest lies above it. With none, zeros."""
    backend = backend_of(a)
    xp = backend.xp
    least = xp.min(xp.where(valid, a, math.inf), axis=-1, keepdims=True)
    most = xp.max(xp.where(valid, a, -math.inf), axis=-1, keepdims=True)
    return backend.keep(least <= most, least), backend.keep(least <= most, most - least)


def try_shape(signals: Signals, shape: Array, *parameters: Array) -> Trial:
    """The weighted linear regression of z on `shape`."""
    backend, weighted = backend_of(shape), signals.weighted(shape)
    mean, squares = total(weighted) / signals.total_weight, dot(weighted, shape)
    variation, product = squares - signals.total_weight * mean * mean, dot(weighted, signals.z)
    # A shape that varies by under √eps of its own height is lost in the rounding of that sum,
    # or has only its far tail on the data.
    varies = variation > math.sqrt(backend.finfo(shape.dtype).eps) * (1 + squares)
    height = backend.keep(varies, product / backend.xp.where(varies, variation, 1.0))
    return Trial(height * product, -height * mean, height, parameters)


def best_of(trials: Iterable[Trial]) -> Trial:
    def better(first: Trial, second: Trial) -> Trial:
        wins, xp = second.explained > first.explained, backend_of(first.base).xp
        return tree_map(lambda a, b: xp.where(wins, b, a), first, second)

    return functools.reduce(better, trials)


def levels(signals: Signals, trial: Trial) -> tuple[Array, Array]:
    """The curve in units of y, where its shape is 0 and where it is 1. Counts keep both over 0."""
    xp, least = backend_of(signals.z).xp, _LEAST_LEVEL * signals.mean
    base = signals.mean + signals.span * trial.base
    summit = base + signals.span * trial.height
    base, summit = (xp.where(signals.are_counts & (a < least), least, a) for a in (base, summit))
    return base, summit
