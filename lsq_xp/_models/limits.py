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

from .._arrays import nonzero, norm
from .._backend import Array, backend_of
from .._losses.scale import NORMAL_MAD
from .signals import Position, Signals, Trial, dot, order_statistic, try_shape

# Trial widths are this factor apart, so widths that differ by less agree.
WIDTH_RATIO = 2
# A maximum of the match under this share of the greatest is taken for noise.
_LEAST_MATCH = 0.25
# A start may be careless, so it picks another peak only if noise gives one less than once in
# 10⁴ trials. A sign or a width says less than a centre, and needs half the strongest's match too.
_LEAST_DEVIATIONS, _LEAST_SHARE = 4, 0.5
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
        lower, upper = (xp.where(given == given, given, a) for a in (lower, upper))
        return Limits(lower, upper, given)

    def of_magnitude(self) -> "Limits":
        xp, (lower, upper, given) = backend_of(self.given).xp, self
        return Limits(self.excess(xp.zeros_like(lower)), xp.maximum(-lower, upper), abs(given))

    def in_units(self, unit: Array, origin: Array | float = 0.0) -> "Limits":
        backend = backend_of(unit)
        scaled = ((backend.cast(a, unit.dtype) - origin) / nonzero(unit) for a in self)
        return Limits(*(backend.cast(a, self.given.dtype) for a in scaled))


class PeakLimits(NamedTuple):
    """In the units of z and u."""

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
            tuple(c.in_units(p.span, p.origin) for c, p in pairs),
            width.of_magnitude().in_units(width_unit),
            offset.in_units(signals.span, signals.mean),
        )

    def at_given(self) -> "PeakLimits":
        center = tuple(c.at_given() for c in self.center)
        return PeakLimits(self.height.at_given(), center, self.fwhm.at_given(), self.base)

    def reach(self, center: Sequence[Array], fwhm: Array) -> Array:
        """How many times wider a peak must be to cover `center`, once moved to the given one."""
        xp = backend_of(fwhm).xp
        moves = (c.at_given().excess(a) for c, a in zip(self.center, center, strict=True))
        return functools.reduce(xp.maximum, (2 * move / fwhm for move in moves), xp.ones_like(fwhm))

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


class Family(NamedTuple):
    """Peaks in one dimension or two. `data` are the arrays that follow `signals` in a search."""

    shape: Callable[..., Array]  # of (*data, *parameters)
    extent: Callable[..., tuple[Sequence[Array], Array]]  # the centre and fwhm of (*parameters)
    widened: Callable[..., tuple[Array, ...]]  # the parameters, from (factor, *parameters)
    search: Callable[..., Trial]  # of (limits, signals, *data)


def within_limits(
    best: Trial, limits: PeakLimits, family: Family, signals: Signals, *data: Array
) -> Trial:
    """`best`, or another peak that agrees with the limits."""
    backend = backend_of(signals)

    def again(rows: tuple[Trial, PeakLimits, Signals, tuple[Array, ...]]) -> Trial:
        first, limits, signals, data = rows
        second = family.search(limits.at_given(), signals, *data)
        # Only what the first leaves over counts, for the wings of a dip look like peaks.
        rest = signals.z - first.height * family.shape(*data, *first.parameters)
        rest, shape = rest - _median(signals, rest), family.shape(*data, *second.parameters)
        match = backend.xp.sign(second.height) * dot(shape, signals.weighted(rest))
        match = match / nonzero(norm(signals.whitened(shape)))[:, None]
        noise = _median(signals, abs(signals.whitened(rest))) / NORMAL_MAD
        extent = family.extent(*first.parameters)
        reach = limits.reach(*extent)
        share = backend.keep(reach == 1, _LEAST_SHARE * backend.xp.sqrt(first.explained))
        least = backend.xp.maximum(_LEAST_DEVIATIONS * noise, share)
        stands = limits.allows(first, *extent) & ~(match > least)
        first = first._replace(parameters=family.widened(reach, *first.parameters))
        return backend.where_rows(stands[:, 0], first, second)

    agrees = limits.at_given().allows(best, *family.extent(*best.parameters))
    return backend.apply_where(
        ~agrees[:, 0], again, (best, limits, signals, data), best, cheap=True
    )


def _median(signals: Signals, a: Array) -> Array:
    among = signals.valid
    if signals.sqrt_weight is not None:
        among = signals.sqrt_weight > _LEAST_SQRT_WEIGHT
    return order_statistic(a, among, backend_of(a).count(among) // 2)


def over_baseline(signals: Signals, limits: PeakLimits) -> tuple[Array, Array]:
    """The median of z, within the limits of the base, and z less that."""
    base = limits.base.clip(_median(signals, signals.z))
    return base, backend_of(base).keep(signals.valid, signals.z - base)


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
