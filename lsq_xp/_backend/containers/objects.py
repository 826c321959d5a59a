"""Reads arrays of Python objects: numbers, dates of any calendar, and missing values."""

import datetime as dt
import sys
from typing import Any, SupportsFloat

import numpy as np

from ..library import Array
from .reading import Reading
from .times import in_days
from .units import DAY, dates_in

# These count the same days as NumPy's dates, though they name those before 1582 differently.
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")


def from_numpy(array: Array, name: str) -> Reading:
    """A plain array of numbers, times or objects."""
    kind = array.dtype.kind
    if kind in "biufc":
        return Reading(array)
    if kind in "mM":
        return Reading(*in_days(array, name), unit=DAY if kind == "m" else dates_in("standard"))
    if kind != "O":
        held = "text" if kind in "UST" else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers, but it holds {held}")
    if array.ndim == 0 and array[()] is None:
        raise TypeError(f"{name} must hold numbers, but it is None")
    items = [None if is_missing(item) else item for item in array.flat]
    first = next((item for item in items if item is not None), None)
    kind = _kind_of(first)
    for item in items:
        if item is not None and (_kind_of(item) is None or _kind_of(item) != kind):
            beside = "" if item is first else f" beside {first!r:.60}"
            raise TypeError(f"{name} must hold numbers, but it holds {item!r:.60}{beside}")
    if first is not None and all(isinstance(item, bool | np.bool | None) for item in items):
        flags = np.array([[item is None, bool(item)] for item in items]).T.reshape(2, *array.shape)
        return Reading(flags[1]).masking(flags[0])
    if kind in (None, "number"):
        return Reading(_numbers(items, name).reshape(array.shape))
    # In `np.array`, NumPy 2.0 turns a NaT into zero when it converts its unit.
    times = np.stack([_since_1970(item) for item in items]).reshape(array.shape)
    return Reading(*in_days(times, name), unit=DAY if kind == "duration" else dates_in(kind))


def is_missing(item: Any) -> bool:
    if isinstance(item, float | np.floating):
        return bool(item != item)
    pandas = sys.modules.get("pandas")
    return item is None or (pandas is not None and (item is pandas.NA or item is pandas.NaT))


def _kind_of(item: Any) -> str | None:
    """A number, a duration, or the calendar of a date."""
    if isinstance(item, dt.timedelta | np.timedelta64):
        return "duration"
    if isinstance(item, dt.date | np.datetime64) or hasattr(item, "start_time"):
        return "standard"
    if type(item).__module__.startswith("cftime"):
        return "standard" if item.calendar in _GREGORIAN else item.calendar or None
    is_number = isinstance(item, SupportsFloat | complex) and not isinstance(item, str | bytes)
    return "number" if is_number else None


def _numbers(items: list[Any], name: str) -> Array:
    """Integers stay so unless one is missing, since they may be past 2⁵³."""
    types = set(map(type, items))
    if types and all(issubclass(t, int | np.integer) for t in types):
        array = np.array(items)
        if array.dtype.kind != "O":
            return array
    dtype = complex if any(issubclass(t, complex | np.complexfloating) for t in types) else float
    try:
        return np.array([np.nan if item is None else item for item in items], dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} holds a number that is not a float: {error}") from None


def _since_1970(item: Any) -> np.timedelta64:
    """The time from 1970-01-01 in UTC to a date; a duration itself."""
    item = getattr(item, "start_time", item)
    if hasattr(item, "calendar"):
        midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
        item = item - item.replace(year=1970, month=1, day=1, **midnight)
    if hasattr(item, "to_numpy"):
        item = item.to_numpy()
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(item, dt.date | np.datetime64):
        return np.datetime64(item) - np.datetime64("1970-01-01")
    return np.timedelta64("NaT", "s") if item is None else np.timedelta64(item)
