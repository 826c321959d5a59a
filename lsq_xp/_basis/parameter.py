"""The options of a basis that lie on the x axis: an origin, a period, the ends of a domain."""

from typing import Any

from .._backend import Array, Node, host
from .._samples.coordinate import Reading, read_real


class Parameter(Node):
    """One number or time, which JAX treats as a constant, or an array with one per signal."""

    scalar: Any
    array: Array | None
    #: What `array` misses of a coordinate that was measured more finely than its dtype.
    rest: Array | None
    _static = ("scalar",)

    @classmethod
    def of(cls, value: Any, name: str, *, positive: bool = False) -> "Parameter":
        numbers, rest, _ = read_real(value, name)
        if not host.is_plain(numbers):
            return cls(scalar=None, array=host.frozen_copy(numbers), rest=rest)
        if not abs(float(numbers)) < float("inf"):
            raise ValueError(f"{name} must be finite, but it is {value!r}")
        if positive and float(numbers) <= 0:
            raise ValueError(f"{name} must be positive, but it is {value!r}")
        return cls(scalar=value[()] if hasattr(value, "shape") else value, array=None, rest=None)

    @property
    def value(self) -> Any:
        return self.scalar if self.array is None else self.array

    @property
    def number(self) -> float | None:
        """The scalar, with a time in days; None for an array."""
        return float(self.read().numbers) if self.array is None else None

    def batch(self, name: str) -> dict[str, tuple[int, ...]]:
        """Its shape by `name`, if it has one that the batch must broadcast against."""
        return {} if self.array is None else {name: tuple(self.array.shape)}

    def read(self) -> Reading:
        return read_real(self.value, "a basis parameter")

    def __repr__(self) -> str:
        shape = getattr(self.array, "shape", ())
        if shape:
            return f"<array of shape {tuple(shape)}>"
        return repr(self.scalar) if self.array is None else str(self.array)
