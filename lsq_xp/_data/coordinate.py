"""Positions on the x axis, held precisely enough to be centred before they are rounded."""

import dataclasses
import functools
import math
import operator
from typing import Any

from .._arrays import widest_float, working_type
from .._backend import (
    HOST,
    Array,
    Backend,
    DType,
    Node,
    Reading,
    Unit,
    backend_of,
    host,
    is_foreign,
    read,
    tree_map,
)
from .._doubled import Doubled
from .._warnings import warn

_YEARS = 1500, 2500  # of the records and projections that people fit


class Coordinate(Node):
    """The numbers `high + low`. `low` keeps what `dtype` cannot, such as the seconds of a date."""

    high: Array
    low: Array | None
    dtype: DType
    _static = ("dtype",)

    @property
    def values(self) -> Array:
        """The nearest floats. The cast waits until here, where it costs one tile's memory."""
        high = self.high
        return high if high.dtype == self.dtype else backend_of(high).cast(high, self.dtype)

    def exactly(self) -> Doubled:
        return Doubled.of(self.values, self.low)

    def minus(self, other: "Coordinate") -> Array:
        difference = self.values - other.values
        if self.low is not None:
            difference = backend_of(difference).rounded(difference) + self.low
        if other.low is not None:
            difference = backend_of(difference).rounded(difference) - other.low
        return difference


#: The x of a fit: one coordinate, or one for each of several predictors.
Predictors = tuple[Coordinate, ...]


def read_real(value: Any, name: str) -> Reading:
    """Real numbers or times, with NaN for those that are masked."""
    reading = read(value, name)
    if backend_of(reading.numbers).finfo(reading.numbers.dtype).is_complex:
        raise TypeError(f"{name} must be real, but its dtype is {reading.numbers.dtype}")
    return reading if reading.mask is None else reading._replace(numbers=reading.filled())


def on_axis(reading: Reading, unit: Unit | None, name: str, owner: str = "x") -> Reading:
    """Positions in the `unit` of `owner`, with a warning if only one of the two holds dates."""
    if unit is reading.unit:
        return reading
    converted = reading.to(unit, name, owner)
    if reading.is_date and (unit is None or unit.calendar is None):
        dates, numbers = name, owner
    elif unit and unit.calendar and not reading.is_date and not _are_days(reading, unit):
        dates, numbers = owner, name
    else:
        return converted
    warn(
        f"{dates} holds dates but {numbers} does not, so the dates count as days since 1970-01-01. "
        "Give dates for both, or numbers for both."
    )
    return converted


def _are_days(reading: Reading, dates: Unit) -> bool:
    """Whether numbers may well be days since 1970: they lie near the `dates`, and are not years."""
    if is_foreign(reading.numbers) or reading.numbers.size == 0:
        return reading.unit is None  # such an array cannot hold dates, and is not read here
    least, most = _extremes(reading.numbers)
    first, last = dates.span or (least, most)
    # Julian dates, seconds since 1970 and days since the start all lie further off than this.
    margin = max(last - first, abs(first + last) / 4)
    near = not (most < first - margin or least > last + margin)
    return reading.unit is None and near and not _YEARS[0] <= least <= most <= _YEARS[1]


def with_span(reading: Reading) -> Unit | None:
    """The unit of an x that is being fitted, with the range of its dates."""
    if reading.unit is None or not reading.is_date or is_foreign(reading.numbers):
        return reading.unit
    return dataclasses.replace(reading.unit, span=_extremes(reading.numbers))


def _extremes(numbers: Array) -> tuple[float, float]:
    values = HOST.cast(numbers, HOST.xp.float64)
    least, most = (
        f.reduce(values, axis=None, initial=math.nan) for f in (HOST.xp.fmin, HOST.xp.fmax)
    )
    return float(least), float(most)


def coordinate_type(readings: list[Reading], backend: Backend, least: DType) -> DType:
    """The precision of x: its own, or `least` if that is more, within what the device holds."""
    for reading in readings:
        source = backend_of(reading.numbers)
        if source.finfo(working_type(reading.numbers, source)).bits == 64:
            return widest_float(backend)
    return backend.finfo(least).real


def place(reading: Reading, backend: Backend, dtype: DType) -> Coordinate:
    """Move a reading to the backend, keeping the digits that `dtype` would round away."""
    numbers, xp = reading.numbers, backend.xp
    if not is_foreign(numbers):
        high, low = host.split(numbers, reading.rest, backend.finfo(dtype).bits)
        low = None if low is None else backend.cast(host.move(low, backend), dtype)
        return Coordinate(high=host.move(high, backend), low=low, dtype=dtype)
    if xp.isdtype(numbers.dtype, "integral"):
        exact = xp.iinfo(numbers.dtype).bits < backend.finfo(dtype).bits
    else:
        exact = numbers.dtype != xp.float64 or dtype == xp.float64
    if exact:
        low = (
            None if reading.rest is None else backend.cast(host.move(reading.rest, backend), dtype)
        )
        return Coordinate(high=numbers, low=low, dtype=dtype)
    high = backend.cast(numbers, dtype)
    low = backend.cast(numbers - backend.cast(high, numbers.dtype), dtype)
    return Coordinate(high=high, low=backend.keep(xp.isfinite(low), low), dtype=dtype)


def fill_gaps(x: Predictors, usable: Array) -> Predictors:
    """x, with each row's first usable point in place of the others. With none, ones."""
    backend = backend_of(usable)
    xp, pick = backend.xp, backend.one_of(usable)

    def replace(a: Array) -> Array:
        a = backend.cast(a, x[0].dtype)
        spare = pick(a)
        spare = xp.where(~xp.isfinite(spare), 1, backend.detach(spare))
        return xp.where(usable, a, spare)

    return tree_map(replace, x)


def with_finite_x(x: Predictors) -> Predictors:
    """x as a user's callable sees it: a signal's first finite point stands in for any other."""
    backend = backend_of(x)
    finite = functools.reduce(operator.and_, (backend.xp.isfinite(p.high) for p in x))
    return fill_gaps(x, finite) if backend.may_any(~finite) else x
