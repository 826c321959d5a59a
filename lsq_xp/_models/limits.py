"""What a fit knows of its parameters beforehand, and the search for a peak that agrees with it.

The strongest peak stands unless it contradicts the limits. If it does, the signal has a feature
that the model will not describe, and least squares would favour a wide shape that takes in some of
it. So the second search measures from the median, and takes the narrowest width at which the match
has a maximum.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._arrays import nonzero
from .._backend import Array, backend_of
from .signals import Position, Signals, Trial, dot, order_statistic, try_shape

# Trial widths are this factor apart, so widths that differ by less agree.
WIDTH_RATIO = 2
# A maximum of the match under this share of the greatest is taken for noise.
_LEAST_MATCH = 0.25
# A start may be careless, so it picks only a peak that is at least half as high as the strongest.
_LEAST_EXPLAINED = 0.5**2
# Points whose errors are over ten times those of the best say little of the baseline.
_LEAST_SQRT_WEIGHT = 0.1


class Limits(NamedTuple):
    """Of one parameter, each `(signals or 1, 1)`. A fixed value is both of its bounds."""

    lower: Array
    upper: Array
    given: Array  # the user's start, or NaN

    def clip(self, value: Array) -> Array:
        xp = backend_of(value).xp
        return xp.minimum(xp.maximum(value, self.lower), self.upper)

    def excess(self, value: Array) -> Array:
        """How far `value` lies outside the bounds."""
        return abs(value - self.clip(value))

    def at_given(self) -> "Limits":
        """The limits that a start is held to: the given value, where there is one."""
        xp, (lower, upper, given) = backend_of(self.given).xp, self
        return Limits(*(xp.where(given == given, given, a) for a in (lower, upper)), given)

    def of_magnitude(self) -> "Limits":
        xp, (lower, upper, given) = backend_of(self.given).xp, self
        return Limits(self.excess(xp.zeros_like(lower)), xp.maximum(-lower, upper), abs(given))

    def in_units(self, unit: Array, origin: Array | float = 0.0) -> "Limits":
        backend = backend_of(unit)
        scaled = ((backend.cast(a, unit.dtype) - origin) / nonzero(unit) for a in self)
        return Limits(*(backend.cast(a, self.given.dtype) for a in scaled))


class PeakLimits(NamedTuple):
    """In the units of z and u. A fit finds the peak that it starts on, so a given centre binds."""

    height: Limits
    center: tuple[Limits, ...]
    fwhm: Limits
    base: Limits

    @classmethod
    def of(
        cls,
        signals: Signals,
        positions: Sequence[Position],
        known: Sequence[Limits],
        width_unit: Array,
    ) -> "PeakLimits":
        """`known` is of the amplitude, each coordinate of the centre, the width and the offset."""
        amplitude, *center, width, offset = known
        pairs = zip(center, positions, strict=True)
        return cls(
            amplitude.in_units(signals.span),
            tuple(c.at_given().in_units(p.span, p.origin) for c, p in pairs),
            width.of_magnitude().in_units(width_unit),
            offset.in_units(signals.span, signals.mean),
        )

    def at_given(self) -> "PeakLimits":
        return self._replace(height=self.height.at_given(), fwhm=self.fwhm.at_given())

    def allows_sign(self, height: Array) -> Array:
        return ((height > 0) & (self.height.upper > 0)) | ((height < 0) & (self.height.lower < 0))

    def allows_width(self, fwhm: Array) -> Array:
        return (fwhm * WIDTH_RATIO >= self.fwhm.lower) & (fwhm <= self.fwhm.upper * WIDTH_RATIO)

    def allows(self, trial: Trial, center: Sequence[Array], fwhm: Array) -> Array:
        """Whether a peak, once moved within the limits, would still match the same feature."""
        near = (c.excess(a) <= fwhm / 2 for c, a in zip(self.center, center, strict=True))
        level = self.base.excess(trial.base) <= abs(trial.height) / 2
        agrees = level & self.allows_sign(trial.height) & self.allows_width(fwhm)
        return functools.reduce(operator.and_, near, agrees)


def within_limits(
    best: Trial,
    center: Sequence[Array],
    fwhm: Array,
    limits: PeakLimits,
    search: Callable[..., Trial],
    *data: Array,
) -> Trial:
    """`best`, which has that `center` and `fwhm`, or else `search(limits, *data)`."""
    backend, wanted = backend_of(fwhm), limits.at_given()

    def again(rows: tuple[Trial, Array, PeakLimits, tuple[Array, ...]]) -> Trial:
        first, is_allowed, wanted, data = rows
        second = search(wanted, *data)
        stands = is_allowed & ~(second.explained > _LEAST_EXPLAINED * first.explained)
        return backend.where_rows(stands[:, 0], first, second)

    rows = best, limits.allows(best, center, fwhm), wanted, data
    return backend.apply_where(
        ~wanted.allows(best, center, fwhm)[:, 0], again, rows, best, cheap=True
    )


def over_baseline(signals: Signals, limits: PeakLimits) -> tuple[Array, Array]:
    """The median of z, within the limits of the base, and z less that."""
    backend, among = backend_of(signals), signals.valid
    if signals.sqrt_weight is not None:
        among = signals.sqrt_weight > _LEAST_SQRT_WEIGHT
    base = limits.base.clip(order_statistic(signals.z, among, backend.count(among) // 2))
    return base, backend.keep(signals.valid, signals.z - base)


def peak_at(
    signals: Signals,
    limits: PeakLimits,
    base: Array,
    shape_of: Callable[[Array], Array],
    widths: Sequence[Array],
) -> Trial:
    """The peak `shape_of(fwhm)` over `base`, for one of the rising `widths`, its parameter."""
    backend = backend_of(base)
    xp, above = backend.xp, signals.weighted(signals.z - base)
    widths = [limits.fwhm.clip(fwhm + xp.zeros_like(base)) for fwhm in widths]
    products, squares = [], []
    for shape in map(shape_of, widths):
        products.append(dot(shape, above))
        squares.append(nonzero(dot(shape, signals.weighted(shape))))
    product, square, width = (xp.concat(a, axis=-1) for a in (products, squares, widths))
    match = backend.keep(limits.allows_sign(product), abs(product) / xp.sqrt(square))
    falls = match > xp.concat([match[:, 1:], xp.full_like(base, -math.inf)], axis=-1)
    stands_out = match >= _LEAST_MATCH * xp.max(match, axis=-1, keepdims=True)
    first = xp.argmax(backend.cast(falls & stands_out, xp.int8), axis=-1, keepdims=True)
    height, fwhm = (xp.take_along_axis(a, first, axis=-1) for a in (product / square, width))
    return try_shape(signals, shape_of(fwhm), fwhm)._replace(base=base, height=height)


def rising_widths(narrowest: Array, across: float) -> list[Array]:
    """Trial widths up to the size of data that are so many points `across`."""
    return [narrowest * WIDTH_RATIO**k for k in range(max(1, int(math.log(across, WIDTH_RATIO))))]
