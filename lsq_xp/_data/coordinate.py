"""Positions on the x axis, held precisely enough to be centred before they are rounded."""

from typing import Any, NamedTuple

from .._arrays import working_type
from .._backend import Array, Backend, DType, Node, backend_of, host, is_foreign, tree_map
from .._doubled import Doubled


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


class Reading(NamedTuple):
    """Real numbers as they were given, with times in days."""

    numbers: Array
    rest: Array | None = None
    mask: Array | None = None


def read_real(value: Any, name: str) -> Reading:
    array, mask = host.read(value, name)
    array = host.with_nan(array, mask)
    if host.time_kind(array):
        return Reading(*host.in_days(array, name), mask)
    if backend_of(array).xp.isdtype(array.dtype, "complex floating"):
        raise TypeError(f"{name} must be real, but its dtype is {array.dtype}")
    return Reading(array, None, mask)


def coordinate_type(readings: list[Reading], backend: Backend, least: DType) -> DType:
    """The precision of x: its own, or `least` if that is more, within what the device holds."""
    xp = backend.xp
    for reading in readings:
        source = backend_of(reading.numbers)
        if source.finfo(working_type(reading.numbers, source)).bits == 64:
            return xp.float64 if backend.has_float64() else xp.float32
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
        return Coordinate(high=numbers, low=None, dtype=dtype)
    high = backend.cast(numbers, dtype)
    low = backend.cast(numbers - backend.cast(high, numbers.dtype), dtype)
    return Coordinate(high=high, low=backend.keep(xp.isfinite(low), low), dtype=dtype)


def fill_gaps(x: Predictors, usable: Array) -> Predictors:
    """x, with each row's first usable point in place of the others. With none, ones."""
    backend = backend_of(usable)
    xp = backend.xp
    first = xp.argmax(backend.cast(usable, xp.int8), axis=-1, keepdims=True)

    def replace(a: Array) -> Array:
        a = backend.cast(a, x[0].dtype)
        spare = xp.take_along_axis(xp.broadcast_to(a, usable.shape), first, axis=-1)
        spare = xp.where(~xp.isfinite(spare), 1, backend.detach(spare))
        return xp.where(usable, a, spare)

    return tree_map(replace, x)
