"""Reads what lives on the host: numbers, lists, masked arrays, dates and pandas objects."""

import sys
from typing import Any

import numpy as np

from .base import Backend
from .dispatch import backend_of
from .foreign import is_foreign
from .library import Array, DType
from .numpy import NUMPY
from .objects import from_objects

_TICKS_PER_DAY = {"D": 1, "h": 24, "m": 1440} | {
    unit: 86400 * 1000**power for power, unit in enumerate(["s", "ms", "us", "ns", "ps"])
}


def read(value: Any, name: str) -> tuple[Array, Array | None]:
    """`value` as an array of numbers or times, and the mask of its masked elements, if any."""
    if is_foreign(value) or (type(value) is np.ndarray and value.dtype.kind in "biufcmM"):
        return value, None
    if type(value).__module__.startswith("xarray") and getattr(value, "chunks", None):
        raise TypeError(f"{name} is a lazy DataArray; pass its .data, or use the .lsq accessor")
    mask = None
    if isinstance(value, list | tuple) and any(map(is_foreign, value)):
        backend = backend_of(next(filter(is_foreign, value)))
        return backend.xp.stack([move(read(item, name)[0], backend) for item in value]), None
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value):
        value = np.ma.stack(value)
    if isinstance(value, np.ma.MaskedArray):
        mask = None if value.mask is np.ma.nomask else value.mask
        value = value.data
    pandas = sys.modules.get("pandas")
    if pandas is not None and type(value).__module__.startswith("pandas"):
        from .pandas import read_pandas

        value = read_pandas(value, name)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be one rectangular array (pad ragged signals with NaN), but this "
            f"{type(value).__name__} is not: {error}"
        ) from None
    if array.dtype.kind == "O":
        array = from_objects(array, name)
    if array.dtype.kind not in "biufcmM":
        raise TypeError(f"{name} must hold numbers, but it holds {_describe(array)}")
    return array, mask


def _describe(array: Array) -> str:
    return "text" if array.dtype.kind in "UST" else f"dtype {array.dtype}"


def time_kind(array: Array) -> str | None:
    """Whether `array` holds a "date" or a "duration"; None for numbers."""
    return None if is_foreign(array) else {"M": "date", "m": "duration"}.get(array.dtype.kind)


def in_days(times: Array, name: str) -> tuple[Array, Array | None]:
    """Dates as days since 1970, or durations as days: the nearest floats, and what they miss.

    The second part is given only where it matters, for times finer than a millisecond.
    """
    unit, _ = np.datetime_data(times.dtype)
    if unit in ("Y", "M"):
        if times.dtype.kind == "m":
            raise ValueError(f"{name} is in months or years, whose length varies; give it in days")
        unit = "D"
    unit = {"W": "D", "generic": "D", "fs": "ps", "as": "ps"}.get(unit, unit)
    ticks = times.astype(f"{times.dtype.kind}8[{unit}]").astype(np.int64)
    per_day = _TICKS_PER_DAY[unit]
    whole = np.where(ticks < 0, -(-ticks // per_day), ticks // per_day)
    fraction = (ticks - whole * per_day) / per_day
    days = np.where(np.isnat(times), np.nan, whole + fraction)
    if unit not in ("us", "ns", "ps"):
        return days, None
    return days, np.nan_to_num((whole - days) + fraction)


def with_nan(array: Array, mask: Array | None) -> Array:
    """`array` with its masked elements missing."""
    if mask is None:
        return array
    return np.where(mask, np.array("NaT", array.dtype) if time_kind(array) else np.nan, array)


def move(array: Array, backend: Backend) -> Array:
    """`array` in the backend's library, in the nearest type that its device holds."""
    if backend is NUMPY or is_foreign(array):
        return array
    dtype = array.dtype.newbyteorder("=")
    wide = backend.has_float64()
    if dtype.kind == "f":
        dtype = np.dtype("f8" if wide and dtype.itemsize >= 8 else "f4")
    elif dtype.kind == "c":
        dtype = np.dtype("c16" if wide and dtype.itemsize >= 16 else "c8")
    elif dtype.kind in "iu":
        dtype = np.dtype(f"f{backend.finfo(backend.default_float()).itemsize}")
    return backend.asarray(array.astype(dtype, copy=False))


def move_number(value: float, backend: Backend) -> Array:
    """A bare number, which under JAX's rules then widens no single-precision array."""
    if backend.device is None:
        return backend.asarray(float(value))
    return move(np.asarray(float(value)), backend)


def is_dtype(given: Any, dtype: DType) -> bool:
    """Whether a user's `given` is a library's `dtype`, in any spelling that the library accepts."""
    try:
        return bool(np.dtype(given) == np.dtype(dtype))
    except TypeError:
        return type(given) is type(dtype) and bool(given == dtype)


def split(array: Array, rest: Array | None, bits: int) -> tuple[Array, Array | None]:
    """`array + rest` as the nearest floats of that many `bits`, and what they miss, if anything."""
    dtype = np.dtype(f"f{bits // 8}")
    if array.dtype.kind in "iu" and array.size and max(-int(array.min()), int(array.max())) > 2**53:
        coarse = (array >> 11) << 11
        array, rest = coarse.astype(float), (array - coarse).astype(float)
    elif array.dtype.kind != "f":
        if bits == 64:
            return array, None
        array = array.astype(float)
    if array.itemsize <= dtype.itemsize:
        return array, rest
    high = array.astype(dtype)
    low = np.nan_to_num(array - high + (0 if rest is None else rest), posinf=0, neginf=0)
    return high, low.astype(dtype) if low.any() else None


def is_plain(value: Any) -> bool:
    """Whether `value` is a single number or time on the host."""
    return not is_foreign(value) and np.ndim(value) == 0


def frozen_copy(array: Array) -> Array:
    """A copy that the caller's writes cannot reach, and read-only if the library has that."""
    if is_foreign(array):
        with backend_of(array).active():
            return backend_of(array).copy(array)
    array = np.array(array)
    array.flags.writeable = False
    return array
