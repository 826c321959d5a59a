"""The options of a basis that lie on the x axis: an origin, a period, the ends of a domain."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .._backend import HOST, Array, Node, Reading, Unit, host
from .._data import on_axis, read_real


@dataclass(frozen=True)
class _Scalar:
    """A number or time that compares by its value, whatever it was `given` as."""

    number: float
    rest: float | None
    given: Any = field(compare=False)


class Parameter(Node):
    """One number or time, which JAX treats as a constant, or an array with one per signal."""

    scalar: _Scalar | None
    array: Array | None
    #: What `array` misses of a coordinate that was measured more finely than its dtype.
    rest: Array | None
    name: str
    unit: Unit | None
    _static = ("scalar", "name", "unit")
    # Not a field, so JAX never sees it: `array` with its names and labels, if it came with any.
    labelled = None

    @classmethod
    def of(cls, value: Any, name: str, *, positive: bool = False) -> "Parameter":
        reading = read_real(value, name)
        numbers, rest = reading.numbers, reading.rest
        about: dict[str, Any] = {"name": name, "unit": reading.unit}
        if positive and reading.is_date:
            raise TypeError(f"{name} must be a number or a duration, not the date {value!r:.60}")
        if not host.is_plain(numbers):
            parameter = cls(scalar=None, array=host.frozen_copy(numbers), rest=rest, **about)
            return parameter._replace(labelled=value.copy() if hasattr(value, "dims") else None)
        if not abs(float(numbers)) < float("inf"):
            raise ValueError(f"{name} must be finite, but it is {value!r}")
        if positive and float(numbers) <= 0:
            raise ValueError(f"{name} must be positive, but it is {value!r}")
        given = value[()] if type(value) is HOST.xp.ndarray else copy.copy(value)
        scalar = _Scalar(numbers.item(), None if rest is None else float(rest), given)
        return cls(scalar=scalar, array=None, rest=None, **about)

    @property
    def value(self) -> Any:
        return self.array if self.scalar is None else self.scalar.given

    @property
    def number(self) -> float | None:
        """The scalar in its own unit, with a time in days; None for an array."""
        return None if self.scalar is None else float(self.scalar.number)

    def batch(self) -> dict[str, tuple[int, ...]]:
        """Its shape by name, if it has one that the batch must broadcast against."""
        return {} if self.array is None else {self.name: tuple(self.array.shape)}

    def read(self, unit: Unit | None, *, difference: bool = False, owner: str = "x") -> Reading:
        """The numbers in the `unit` of `owner`."""
        if (scalar := self.scalar) is None:
            reading = Reading(self.array, self.rest, unit=self.unit)
        else:
            rest = None if scalar.rest is None else HOST.xp.asarray(scalar.rest)
            reading = Reading(HOST.xp.asarray(scalar.number), rest, unit=self.unit)
        # The default origin of zero suits dates too.
        if unit is self.unit or (self.unit is None and self.number == 0):
            return reading
        if difference:
            return reading.to(unit, self.name, owner, difference=True)
        return on_axis(reading, unit, self.name, owner)

    def beside(self, other: "Parameter", *, difference: bool = False) -> "Parameter":
        """This parameter in the unit of the `other` end of its range."""
        if self.unit is None or other.unit is None or self.unit == other.unit:
            return self
        reading = self.read(other.unit, difference=difference, owner="its other end")
        converted = Parameter.of(reading, self.name)
        if converted.scalar is None:
            return converted
        return converted._replace(scalar=replace(converted.scalar, given=self.value))

    def __repr__(self) -> str:
        shape = getattr(self.array, "shape", ())
        if shape:
            return f"<array of shape {tuple(shape)}>"
        return repr(self.value) if self.array is None else str(self.array)


def align_parameters(tree: Any, align: Callable[[Any], Any]) -> Any:
    """A basis, with `align(labelled)` for each of its parameters that came with labels."""
    if isinstance(tree, Parameter):
        return tree if tree.labelled is None else Parameter.of(align(tree.labelled), tree.name)
    if isinstance(tree, Node):
        children, static = tree._flatten()
        return tree._unflatten(static, align_parameters(children, align))
    if isinstance(tree, tuple):
        return tuple(align_parameters(branch, align) for branch in tree)
    return tree
