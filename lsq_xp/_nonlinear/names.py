"""Turns starts, bounds and fixed parameters that are given by name into lists in order."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from .._checks import check_integer, length_of
from .._data import by_name

_OPEN_ENDS = -math.inf, math.inf
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def defaults_of(model: Callable[..., Any]) -> dict[str, Any]:
    """The model's named arguments after x, each with its default or None."""
    try:
        _x, *parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = (p for p in parameters if p.kind in _POSITIONAL)
    return {p.name: None if p.default is p.empty else p.default for p in named}


def names_of(model: Callable[..., Any], count: int) -> list[str]:
    names = list(defaults_of(model))[:count]
    return names if len(names) == count else [f"p{k}" for k in range(count)]


def start_in_order(model: Callable[..., Any], p0: Any) -> tuple[Any, tuple[int, ...]]:
    """p0 as an array or a list, and the parameters that are left to the model's `guess`."""
    p0 = _by_label(p0, defaults_of(model))
    if p0 is not None and not isinstance(p0, Mapping):
        if isinstance(p0, list | tuple) and any(entry is None for entry in p0):
            raise TypeError("p0 holds None; give a dict by name to leave a parameter out")
        return p0, ()
    defaults, can_guess = defaults_of(model), callable(getattr(model, "guess", None))
    if not defaults:
        raise TypeError(
            "p0 must be a list or an array, since the model does not name its parameters"
        )
    if p0 is None:
        start = dict.fromkeys(defaults) if can_guess else defaults
    else:
        start = defaults | _known("p0", p0, list(defaults))
    missing = tuple(k for k, value in enumerate(start.values()) if value is None)
    if missing and not can_guess:
        names = ", ".join(list(start)[k] for k in missing)
        raise TypeError(f"p0 needs a start for {names}: the model has no default and no guess")
    return [math.nan if value is None else value for value in start.values()], missing


def bounds_in_order(model: Callable[..., Any], bounds: Any, count: int) -> Any:
    """A pair (lower, upper), from one, from a dict of pairs, or from SciPy's `Bounds`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(side[0] if side.shape == (1,) else side for side in (bounds.lb, bounds.ub))
    if getattr(bounds, "shape", ())[:1] == (2,):
        return bounds[0, ...], bounds[1, ...]
    names = names_of(model, count)
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        sides = (_by_label(side, names) for side in bounds)
        return tuple(
            list((dict.fromkeys(names, open_end) | _known("bounds", side, names)).values())
            if isinstance(side, Mapping)
            else side
            for side, open_end in zip(sides, _OPEN_ENDS, strict=True)
        )
    if not isinstance(bounds, Mapping):
        return bounds
    pairs = dict.fromkeys(names, (None, None)) | _known("bounds", bounds, names)
    for name, pair in pairs.items():
        if (
            length_of(pair) if isinstance(pair, list | tuple) else getattr(pair, "shape", ())
        ) not in (2, (2,)):
            raise ValueError(f"bounds of {name} must be a pair (lower, upper), not {pair!r:.60}")
    return tuple(
        [open_end if pair[side] is None else pair[side] for pair in pairs.values()]
        for side, open_end in enumerate(_OPEN_ENDS)
    )


def fixed_indices(model: Callable[..., Any], fixed: Any, count: int) -> set[int]:
    names = names_of(model, count)

    def index_of(entry: Any) -> int:
        if isinstance(entry, str):
            _known("fixed", {entry: None}, names)
            return names.index(entry)
        return check_integer("each index in fixed", entry, -count, count - 1) % count

    try:
        if isinstance(fixed, Mapping):
            raise TypeError
        return set(map(index_of, [fixed] if isinstance(fixed, str) else fixed))
    except TypeError:
        raise TypeError(
            f"fixed must list names or indices (their values go in p0), not {fixed!r:.60}"
        ) from None


def _by_label(value: Any, names: Collection[str]) -> Any:
    """A Series or DataFrame as a dict, if its labels are among the names. Others go by position."""
    if (named := by_name(value)) is None:
        return value
    return dict(named) if set(named.labels) <= set(names) else named.values


def _known(argument: str, given: Mapping[Any, Any], names: list[str]) -> dict[str, Any]:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the parameters are {', '.join(names)}"
        )
    return dict(given)
