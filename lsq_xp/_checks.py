"""Checks of the plain arguments of a call."""

import operator
from collections.abc import Sequence
from typing import Any

MAX_TERMS = 10_000


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        wanted = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {wanted}, not {value!r:.60}")
    return value


def check_integer(name: str, value: Any, least: int | None = None, most: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r:.60}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def check_flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) > 0 or value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def check_real(name: str, value: Any) -> float:
    """A real Python number from a scalar; its range is the caller's to check."""
    try:
        if isinstance(value, str | bytes | bool) or getattr(value, "ndim", 0) > 0:
            raise TypeError
        return float(value)
    except TypeError:
        raise TypeError(f"{name} must be a real number, not {value!r:.60}") from None


def check_axis(axis: Any, ndim: int, owner: str) -> int:
    """`axis`, counted from the end."""
    number = check_integer("axis", axis)
    if not -ndim <= number < ndim:
        raise ValueError(
            f"axis {number} is out of range for {owner}, which has {ndim} axes; "
            f"give one from {-ndim} to {ndim - 1}"
        )
    return number % ndim - ndim


def check_terms(name: str, terms: int) -> None:
    if terms > MAX_TERMS:
        raise ValueError(f"{name} asks for {terms:,} terms, and the limit is {MAX_TERMS:,}")


def length_of(value: Any) -> int:
    """The entries on the last axis of a sequence or array, found without reading them."""
    if isinstance(value, range):
        return (value[-1] - value[0]) // value.step + 1 if value else 0
    if isinstance(value, list | tuple):
        return len(value)
    return int((1, *getattr(value, "shape", ()))[-1])


def check_degree(name: str, value: Any) -> int:
    degree = check_integer(name, value, least=0)
    check_terms(name, degree + 1)
    return degree


def broadcast_shapes(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that all broadcast to, or an error that names the one that does not."""
    result: tuple[int, ...] = ()
    owners: list[str] = []
    for name, shape in shapes.items():
        if not shape:
            continue
        rank = max(len(result), len(shape))
        pairs = list(zip(pad_shape(result, rank), pad_shape(shape, rank), strict=True))
        if any(a != b and 1 not in (a, b) for a, b in pairs):
            raise ValueError(
                f"{name} has batch shape {tuple(shape)}, which does not broadcast against "
                f"the batch shape {result} of {' and '.join(owners)}"
            )
        result = tuple(b if a == 1 else a for a, b in pairs)
        owners.append(name)
    return result


def pad_shape(shape: Sequence[int], rank: int) -> tuple[int, ...]:
    return (1,) * (rank - len(shape)) + tuple(shape)
