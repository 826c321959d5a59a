"""Moves numbers from the host to a backend, and keeps the digits that its types would lose."""

from typing import Any

import numpy as np

from .base import Backend
from .dispatch import backend_of
from .library import Array, DType, is_foreign, unwrapped
from .numpy import NUMPY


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
    """A scalar. JAX keeps it weakly typed, so that it does not promote float32 to float64."""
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
    """`array + rest` as the nearest floats with these `bits`, and their rounding error or None."""
    dtype = np.dtype(f"f{bits // 8}")
    if array.dtype.kind in "iu" and array.size and max(-int(array.min()), int(array.max())) > 2**53:
        coarse = (array >> 11) << 11
        array, rest = coarse.astype(float), (array - coarse).astype(float)
    elif array.dtype.kind != "f":
        if bits == 64:
            return array, rest
        array = array.astype(float)
    if array.itemsize <= dtype.itemsize:
        return array, rest
    high = array.astype(dtype)
    low = np.nan_to_num(array - high + (0 if rest is None else rest), posinf=0, neginf=0)
    return high, low.astype(dtype) if low.any() else None


def is_plain(value: Any) -> bool:
    """Whether `value` is a single number or time on the host."""
    value = unwrapped(value)
    if is_foreign(value) or isinstance(value, list | tuple):
        return False
    return len(value.shape) == 0 if hasattr(value, "shape") else np.ndim(value) == 0


def frozen_copy(array: Array) -> Array:
    """A copy that the caller's writes cannot reach, and read-only if the library has that."""
    if is_foreign(array):
        with backend_of(array).active():
            return backend_of(array).copy(array)
    array = np.asarray(array)
    if 0 not in array.strides:
        copy = np.array(array)
        copy.setflags(write=False)
        return copy
    # An axis that was broadcast stays so, and takes no memory.
    distinct = array[(*(slice(0, 1 if stride == 0 else None) for stride in array.strides), ...)]
    return np.broadcast_to(np.array(distinct), array.shape)
