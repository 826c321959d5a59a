"""Lets a batched function take distributed arrays: Dask's chunks and JAX's shards.

Each chunk or shard gets the plain call, with the samples last. An argument's name says how
it is laid out, since that is the same throughout the library. Labels are compared here for every
call, since no chunk has them.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from ._backend import (
    Array,
    Node,
    Operand,
    Reading,
    distributed_backend,
    host,
    is_foreign,
    may_be_distributed,
    read,
    tree_map,
)
from ._checks import broadcast_shapes, check_axis
from ._data import (
    ALONG_SAMPLES,
    Axis,
    ByName,
    by_name,
    check_axes,
    has_labels,
    is_several,
    move_back,
    move_last,
    trailing,
    warn_of_columns,
    warn_of_covariance,
    warn_of_other_orders,
)

F = TypeVar("F", bound=Callable[..., Any])

_CORE_AXES = {"a": 2, "b": 2, "coef": 1, "p0": 1, "scale": 0, "origin": 0, "design": 2}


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
            if type(value) is dict:
                return {name: tree_map(fill, item) for name, item in value.items()}
            return chunks[value.index] if isinstance(value, _Slot) else value

        plain = self.function.__wrapped__  # type: ignore[attr-defined]
        return plain(**{name: tree_map(fill, value) for name, value in self.arguments.items()})


def distributed(function: F) -> F:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        values = (*args, *kwargs.values())
        if has_labels(values):
            given = signature.bind(*args, **kwargs).arguments
            warn_of_other_orders(given, _sample_axis(given))
        backend = distributed_backend(values) if may_be_distributed() else None
        if backend is None:
            return function(*args, **kwargs)
        arguments = dict(signature.bind(*args, **kwargs).arguments)
        axis, several = _sample_axis(arguments), _has_several(arguments)
        parts: dict[str, Operand] = {}
        # After `regress`, x is rows of a design, laid out as that was.
        rows = {"x": "design"} if getattr(arguments.get("self"), "_takes_rows", False) else {}
        if rows and "x" in arguments:
            fit = arguments["self"]
            terms = (fit if fit._chunks is None else fit._chunks.probe)._working_basis
            arguments["x"] = terms.in_order(arguments["x"])
        slots = {
            name: _with_slots(rows.get(name, name), arguments[name], axis, several, parts)
            for name in _in_order(arguments)
        }
        shapes = {name: tuple(p.array.shape[: p.array.ndim - p.core]) for name, p in parts.items()}
        if backend.lazy and "y" in parts and isinstance(axis, int):
            along = (name for name in ALONG_SAMPLES if name in parts and parts[name].core)
            warn_of_columns({name: tuple(parts[name].array.shape) for name in along})
        if backend.lazy and "y" in arguments and isinstance(axis, int):
            y = tuple((parts["y"].array if "y" in parts else read(slots["y"], "y").numbers).shape)
            for name in parts.keys() & {"sigma", "weights"}:
                warn_of_covariance(name, parts[name].array, y)
        slots |= {"axis": trailing(axis)} if "axis" in slots else {}
        batch = broadcast_shapes(**shapes)
        result = backend.map_distributed(_Call(call, slots), list(parts.values()), batch)
        if rows and "x" in arguments and result.ndim > len(batch):
            return move_back(result, axis if isinstance(axis, int) else -1)
        return _with_axis(result, None if rows else arguments.get("x"), axis, several)

    return cast(F, call)


def _in_order(arguments: dict[str, Any]) -> list[str]:
    """The argument whose chunks the others should follow comes first."""
    return sorted(arguments, key=lambda name: name not in ("self", "y", "a"))


def _sample_axis(arguments: dict[str, Any]) -> Axis:
    if "axis" not in arguments:
        return getattr(arguments.get("self"), "_axis", -1)
    if "y" in arguments:
        y = arguments["y"]
        return check_axes(arguments["axis"], getattr(y, "ndim", 0) or read(y, "y").numbers.ndim)
    return check_axis(arguments["axis"], read(arguments["x"], "x").numbers.ndim, "x")


def _has_several(arguments: dict[str, Any]) -> bool:
    """Whether x is a tuple of predictors. For a fit of several, so is a tuple of numbers."""
    x, fitted = arguments.get("x"), getattr(arguments.get("self"), "_several", False)
    return isinstance(x, tuple) and (fitted or is_several(x))


def _with_slots(name: str, value: Any, axis: Axis, several: bool, parts: dict[str, Operand]) -> Any:
    """`value` with a slot for each array that differs between chunks, which joins `parts`."""

    def part(array: Array, core: int, probe: Any = None) -> Any:
        if not is_foreign(array):
            # A lazy call must not see what the caller writes to its arguments afterwards.
            array = host.frozen_copy(array)
            if array.ndim <= core:
                return array
        label = name if name not in parts else f"{name} (array {len(parts)})"
        parts[label] = Operand(array, min(core, array.ndim), probe)
        return _Slot(len(parts) - 1)

    def of_arrays(item: Any, core: int, axis: Axis = -1) -> Any:
        if item is None or isinstance(item, int | float):
            return item
        if hasattr(item, "vary"):  # lmfit's Parameter, which is more than its number
            return copy.deepcopy(item)
        reading = read(item, name)
        slots = tree_map(lambda a: part(move_last(a, axis, name) if a.ndim else a, core), reading)
        return slots.numbers if reading.unit is None and reading.mask is None else slots

    def by_term(item: Any, core: int) -> Any:
        if (named := by_name(item)) is None:
            return of_arrays(item, core)
        return named._replace(values=of_arrays(named.values, core))

    def parameters(item: Any) -> Any:
        if hasattr(item, "valuesdict"):  # lmfit's Parameters
            return copy.deepcopy(item)
        if isinstance(item, Mapping):
            return {key: of_arrays(entry, 0) for key, entry in item.items()}
        if not isinstance(item, list | tuple):
            return by_term(item, 1)
        return [entry if isinstance(entry, list | tuple) else of_arrays(entry, 0) for entry in item]

    def limits(pair: Any) -> Any:
        if not isinstance(pair, list | tuple):
            return copy.deepcopy(pair)
        return tuple(of_arrays(side, 0) for side in pair)

    if value is None:
        return None
    if isinstance(value, Node) and not isinstance(value, Reading | ByName):
        return value._with_operands(part)  # type: ignore[attr-defined]
    sample_axes = 1 if isinstance(axis, int) else len(axis)
    if name == "design" and not is_foreign(value) and getattr(value, "ndim", 0) == 2:
        return copy.deepcopy(value)  # whole, since its columns may have names
    if name == "constraints" and isinstance(value, list | tuple) and len(value) == 2:
        return by_term(value[0], 2), of_arrays(value[1], 1)
    if name == "x" and several:
        return tuple(of_arrays(item, sample_axes, axis) for item in value)
    if name in ALONG_SAMPLES:
        return of_arrays(value, sample_axes, axis)
    if name == "bounds" and isinstance(value, Mapping):
        return {key: limits(pair) for key, pair in value.items()}
    if name == "p0":
        return parameters(value)
    if name == "bounds" and getattr(value, "shape", ())[:1] == (2,) and not hasattr(value, "iloc"):
        value = value[0, ...], value[1, ...]
    if name == "bounds" and isinstance(value, list | tuple):
        return tuple(map(parameters, value))
    if name in _CORE_AXES:
        return of_arrays(value, _CORE_AXES[name])
    if name == "fixed" and isinstance(value, Iterator | Set):
        return list(value)  # every chunk has to read it
    # A lazy backend copies a callable, with all that it reads.
    return value if callable(value) else copy.deepcopy(value)


def _with_axis(result: Any, x: Any, axis: Axis, several: bool) -> Any:
    """Put the samples back where the caller had them."""
    if isinstance(result, Node):
        return result._with_axis(axis) if hasattr(result, "_with_axis") else result
    if axis == trailing(axis) or x is None:
        return result
    has_samples = any(read(item, "x").numbers.ndim for item in (x if several else [x]))
    return move_back(result, axis) if has_samples else result
