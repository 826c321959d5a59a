"""Reads an argument with a value for each parameter, such as a start: by position or by name."""

from collections.abc import Sequence
from typing import Any

from .._arrays import read_numbers
from .._backend import Array, Backend, DType, Node, backend_of
from .._checks import broadcast_shapes, check_terms, length_of


def read_parameters(
    value: Any, name: str, backend: Backend, dtype: DType, count: int | None = None
) -> Array:
    """An array `(..., n)` from one, from a list of n entries, or from a scalar for all."""
    check_terms(name, length_of(value))
    xp = backend.xp

    def real(entry: Any) -> Array:
        array = read_numbers(entry, name, backend)
        if xp.isdtype(array.dtype, "complex floating"):
            raise TypeError(f"{name} must be real, but its dtype is {array.dtype}")
        return backend.cast(array, dtype)

    if not isinstance(value, list | tuple):
        array = real(value)
        if array.ndim == 0:
            array = xp.broadcast_to(array, (count or 1,))
    elif any(isinstance(entry, list | tuple) for entry in value):
        raise TypeError(
            f"{name} is a nested list, which is ambiguous; give an array of shape (..., n), or a "
            "list of n scalars or batch-shaped arrays"
        )
    elif not value:
        raise ValueError(f"{name} must hold at least one parameter, but it is empty")
    else:
        entries = [real(entry) for entry in value]
        shape = broadcast_shapes(**{f"{name}[{k}]": tuple(e.shape) for k, e in enumerate(entries)})
        array = xp.stack([xp.broadcast_to(entry, shape) for entry in entries], axis=-1)
    if array.shape[-1] != (count or array.shape[-1] or 1):
        wanted = f"the {count} of p0" if count else "at least one"
        raise ValueError(f"{name} holds {array.shape[-1]} parameters, but it must hold {wanted}")
    return array


class ByName(Node):
    """Values with a label for each entry of their last axis. It reads like a DataFrame."""

    values: Any
    labels: tuple[str, ...]
    _static = ("labels",)

    def keys(self) -> tuple[str, ...]:
        return self.labels

    def __getitem__(self, label: str) -> Any:
        values = self.values.to_numpy() if hasattr(self.values, "iloc") else self.values
        return values[..., self.labels.index(label)]


def by_name(value: Any) -> ByName | None:
    """A pandas Series or DataFrame that is labelled with text; None for anything else."""
    if isinstance(value, ByName):
        return value
    keys = list(value.keys()) if hasattr(value, "iloc") else []
    if not any(isinstance(key, str) for key in keys):
        return None
    return ByName(values=value, labels=tuple(map(str, keys)))


def check_labels(argument: str, labels: Sequence[Any], names: Sequence[str]) -> None:
    for label in labels:
        if label not in names:
            known = ", ".join(names)
            raise ValueError(f"{argument} names {label!r:.60}, but the terms are {known:.200}")
        if labels.count(label) > 1:
            raise ValueError(f"{argument} names {label!r:.60} more than once")


def in_order(values: Array, labels: Sequence[str], names: Sequence[str], fill: float) -> Array:
    """`values` `(..., labels)` as `(..., names)`, with `fill` for the names that they lack."""
    backend = backend_of(values)
    given = backend.asarray([name in labels for name in names])
    source = backend.asarray([labels.index(name) if name in labels else 0 for name in names])
    return backend.xp.where(given, backend.xp.take(values, source, axis=values.ndim - 1), fill)
