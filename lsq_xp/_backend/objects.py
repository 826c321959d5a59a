"""Reads arrays of Python objects."""

import datetime as dt
from typing import Any, SupportsFloat

import numpy as np

from .library import Array

_DATES = (dt.date, np.datetime64)
_DURATIONS = (dt.timedelta, np.timedelta64)


def from_objects(array: Array, name: str) -> Array:
    """Python objects as numbers or times. None is missing."""
    items = [item for item in array.flat if item is not None]
    if array.ndim == 0 and not items:
        raise TypeError(f"{name} must hold numbers, but it is None")
    if items and all(isinstance(item, _DATES) for item in items):
        return np.array([_naive(item) for item in array.flat], "M8[us]").reshape(array.shape)
    if items and all(isinstance(item, _DURATIONS) for item in items):
        return array.astype("m8[us]")
    for item in items:
        if isinstance(item, str | bytes) or not isinstance(item, SupportsFloat | complex):
            raise TypeError(f"{name} must hold numbers, but it holds {item!r:.60}")
    return array.astype(complex if any(isinstance(i, complex) for i in items) else float)


def _naive(moment: Any) -> Any:
    """A moment in UTC, without its zone."""
    if moment != moment:
        return None
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(dt.UTC).replace(tzinfo=None)
