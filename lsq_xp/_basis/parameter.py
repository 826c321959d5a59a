"""The options of a basis that lie on the x axis: an origin, a period, the ends of a domain."""

from collections.abc import Callable
from typing import Any

from .._backend import Array, Node, host
from .._data.coordinate import Reading, read_real


class Parameter(Node):
    """One number or time, which JAX treats as a constant, or an array with one per signal."""

    scalar: Any
    array: Array | None
    #: What `array` misses of a coordinate that was measured more finely than its dtype.
    rest: Array | None
    _static = ("scalar",)
    # Not a field, so JAX never sees it: `array` with its names and labels, if it came with any.
    labelled = None

    @classmethod
    def of(cls, value: Any, name: str, *, positive: bool = False) -> "Parameter":
        numbers, rest, _ = read_real(value, name)
        if not host.is_plain(numbers):
            parameter = cls(scalar=None, array=host.frozen_copy(numbers), rest=rest)
            return parameter._replace(labelled=value.copy() if hasattr(value, "dims") else None)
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


def align_parameters(tree: Any, align: Callable[[Any], Any]) -> Any:
    """A basis, with `align(labelled)` for each of its parameters that came with labels."""
    if isinstance(tree, Parameter):
        return tree if tree.labelled is None else Parameter.of(align(tree.labelled), "basis")
    if isinstance(tree, Node):
        children, static = tree._flatten()
        return tree._unflatten(static, align_parameters(children, align))
    if isinstance(tree, tuple):
        return tuple(align_parameters(branch, align) for branch in tree)
    return tree
