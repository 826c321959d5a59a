"""Lets a batched function take distributed arrays: Dask's chunks and JAX's shards.

Each chunk or shard gets the plain call, with the samples last. An argument's name says how
it is laid out, since that is the same throughout the library.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from ._arrays import samples_last
from ._backend import (
    Array,
    Node,
    Operand,
    backend_of,
    distributed_backend,
    host,
    is_foreign,
    may_be_distributed,
    tree_map,
)
from ._checks import broadcast_shapes, check_axis

F = TypeVar("F", bound=Callable[..., Any])

_ALONG_SAMPLES = ("y", "x", "sigma", "weights", "where")
_CORE_AXES = {"a": 2, "b": 2, "coef": 1, "p0": 1, "scale": 0, "origin": 0}


class _Slot:
    """Marks where a chunk of an array goes among the arguments."""

    def __init__(self, index: int) -> None:
        self.index = index


@dataclass(frozen=True)
class _Call:
    """The plain call, waiting for its chunks."""

    function: Callable[..., Any]
    arguments: dict[str, Any]

    def __call__(self, *chunks: Array) -> Any:
        def fill(value: Any) -> Any:
            if isinstance(value, list):
                return [fill(item) for item in value]
            return chunks[value.index] if isinstance(value, _Slot) else value

        plain = self.function.__wrapped__  # type: ignore[attr-defined]
        return plain(**{name: tree_map(fill, value) for name, value in self.arguments.items()})


def distributed(function: F) -> F:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        backend = distributed_backend((*args, *kwargs.values())) if may_be_distributed() else None
        if backend is None:
            return function(*args, **kwargs)
        arguments = dict(signature.bind(*args, **kwargs).arguments)
        axis = _sample_axis(arguments)
        parts: dict[str, Operand] = {}
        slots = {
            name: _with_slots(name, arguments[name], axis, parts) for name in _in_order(arguments)
        }
        shapes = {name: tuple(p.array.shape[: p.array.ndim - p.core]) for name, p in parts.items()}
        slots |= {"axis": -1} if "axis" in slots else {}
        result = backend.map_distributed(
            _Call(call, slots), list(parts.values()), broadcast_shapes(**shapes)
        )
        return _with_axis(result, arguments, axis)

    return cast(F, call)


def _in_order(arguments: dict[str, Any]) -> list[str]:
    """The argument whose chunks the others should follow comes first."""
    return sorted(arguments, key=lambda name: name not in ("self", "y", "a"))


def _sample_axis(arguments: dict[str, Any]) -> int:
    if "axis" not in arguments:
        return getattr(arguments.get("self"), "_axis", -1)
    name = "y" if "y" in arguments else "x"
    return check_axis(arguments["axis"], _read(arguments[name], name).ndim, name)


def _read(value: Any, name: str) -> Array:
    return (
        value if hasattr(value, "mask") and hasattr(value, "filled") else host.read(value, name)[0]
    )


def _with_slots(name: str, value: Any, axis: int, parts: dict[str, Operand]) -> Any:
    """`value` with a slot for each array that differs between chunks, which joins `parts`."""

    def part(array: Array, core: int, probe: Any = None) -> Any:
        if array.ndim <= core and not is_foreign(array):
            return array
        label = name if name not in parts else f"{name} (array {len(parts)})"
        parts[label] = Operand(array, min(core, array.ndim), probe)
        return _Slot(len(parts) - 1)

    def along_samples(item: Any) -> Any:
        array = _read(item, name)
        return (
            part(samples_last(array, axis) if array.ndim else array, 1)
            if array.ndim or is_foreign(array)
            else item
        )

    def parameters(item: Any) -> Any:
        if not isinstance(item, list | tuple):
            return item if host.is_plain(item) else part(_read(item, name), 1)
        plain = (isinstance(entry, list | tuple) or host.is_plain(entry) for entry in item)
        return [
            entry if keep else part(_read(entry, name), 0)
            for entry, keep in zip(item, plain, strict=True)
        ]

    if value is None:
        return None
    if isinstance(value, Node):
        return value._with_operands(part)  # type: ignore[attr-defined]
    if name == "x" and isinstance(value, tuple) and not all(map(host.is_plain, value)):
        return tuple(map(along_samples, value))
    if name in _ALONG_SAMPLES:
        return along_samples(value)
    if name == "p0":
        return parameters(value)
    if name == "bounds" and isinstance(value, list | tuple):
        return tuple(map(parameters, value))
    if name in _CORE_AXES and not host.is_plain(value):
        return part(_read(value, name), _CORE_AXES[name])
    return value


def _with_axis(result: Any, arguments: dict[str, Any], axis: int) -> Any:
    """Put the sample axis back where the caller had it."""
    if isinstance(result, Node):
        return result._replace(_axis=axis) if hasattr(result, "_axis") else result
    x = arguments.get("x")
    first = x[0] if isinstance(x, tuple) and not all(map(host.is_plain, x)) else x
    if axis == -1 or x is None or not _read(first, "x").ndim:
        return result
    return backend_of(result).xp.moveaxis(result, -1, axis)
