"""What is read from an argument, and its conversion to another unit."""

import math
from typing import Self

import numpy as np

from ..dispatch import backend_of
from ..foreign import is_foreign
from ..host import move
from ..library import Array
from ..tree import Node, tree_map
from .times import on_time_scale
from .units import Unit


class Reading(Node):
    """The numbers of an argument, with dates and durations in days."""

    numbers: Array
    #: The rounding error of `numbers`, for times that are finer than float64 can count.
    rest: Array | None = None
    #: True at the masked elements.
    mask: Array | None = None
    unit: Unit | None = None
    _static = ("unit",)

    def __init__(
        self, numbers: Array, rest: Array = None, mask: Array = None, unit: Unit | None = None
    ) -> None:
        self.__dict__.update(numbers=numbers, rest=rest, mask=mask, unit=unit)

    @property
    def is_time(self) -> bool:
        return self.unit is not None and self.unit.is_time

    @property
    def is_date(self) -> bool:
        return self.unit is not None and self.unit.calendar is not None

    def filled(self) -> Array:
        """The numbers, with NaN for those that are masked."""
        if self.mask is None:
            return self.numbers
        backend = backend_of(self.numbers)
        return backend.xp.where(move(self.mask, backend), math.nan, 1.0 * self.numbers)

    def masking(self, mask: Array | None) -> Self:
        """These numbers, with more of them masked."""
        if mask is None or not (is_foreign(mask) or np.any(mask)):
            return self
        if np.shape(mask) != self.numbers.shape:
            mask = np.broadcast_to(mask, self.numbers.shape)
        return self._replace(mask=mask if self.mask is None else self.mask | mask)

    def to(self, unit: Unit | None, name: str, owner: str, *, difference: bool = False) -> Self:
        """These numbers in the `unit` of `owner`. Unless both have a unit, they stay as given."""
        own = self.unit
        if own is None or unit is None or own == unit:
            return self
        calendars = {own.calendar, unit.calendar} - {None}
        if own.dimension != unit.dimension or not (
            difference or (own.reference == unit.reference and len(calendars) < 2)
        ):
            raise ValueError(
                f"{name} is in {own.name}, which cannot be converted to {unit.name}, the unit of "
                f"{owner}"
            )
        if own.time_scale and unit.time_scale:
            days, rest = on_time_scale(self.numbers, self.rest, own, unit, name)
            return self._replace(numbers=days, rest=rest, unit=unit)
        sign = -1 if difference and own.scale * unit.scale < 0 else 1
        numbers, rest = tree_map(
            lambda a: _scaled(a, sign * own.scale, unit.scale), (self.numbers, self.rest)
        )
        if not difference and own.offset != unit.offset:
            numbers = numbers + (own.offset - unit.offset) / unit.scale
        numbers = numbers if is_foreign(numbers) else np.asarray(numbers)
        return self._replace(numbers=numbers, rest=rest, unit=unit)


def _scaled(numbers: Array, numerator: float, denominator: float) -> Array:
    """By a whole factor or divisor where there is one, so that 12 hours is exactly half a day."""
    if not is_foreign(numbers):
        numbers = numbers.astype(np.result_type(numbers, float))
    ratio = max(numerator / denominator, denominator / numerator, key=abs)
    if math.isclose(ratio, round(ratio), rel_tol=8 * math.ulp(1.0)):
        ratio = float(round(ratio))
    return numbers * ratio if abs(numerator) >= abs(denominator) else numbers / ratio
