"""An array library on one device: its types, and how it makes arrays.

Also tells which library a value is from. An array is "foreign" if that is not NumPy.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
DType: TypeAlias = Any
_ON_HOST = (np.ndarray, np.generic, float, int, list, tuple)
_WRAPPERS = ("astropy", "pint", "xarray", "pandas")


class FloatInfo(NamedTuple):
    """The precision in which a dtype is computed: single or double, real or complex."""

    real: DType
    complex: DType
    is_complex: bool
    is_floating: bool
    bits: int  # of the real type
    itemsize: int
    eps: float
    tiny: float
    huge: float


@functools.cache
def _finfo(xp: Any, dtype: DType) -> FloatInfo:
    is_complex = bool(xp.isdtype(dtype, "complex floating"))
    is_floating = is_complex or bool(xp.isdtype(dtype, "real floating"))
    double = is_floating and xp.finfo(dtype).bits > 32
    types = (xp.float64, xp.complex128) if double else (xp.float32, xp.complex64)
    info = np.finfo(np.float64 if double else np.float32)
    itemsize = info.bits // (4 if is_complex else 8)
    eps, tiny, huge = float(info.eps), float(info.tiny), float(info.max)
    return FloatInfo(*types, is_complex, is_floating, info.bits, itemsize, eps, tiny, huge)


class Library:
    #: Whether a new array may outlive the call. Inside a transform it belongs to that transform.
    makes_plain_arrays = True

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device
        self.finfo: Callable[[DType], FloatInfo] = functools.partial(_finfo, xp)

    def active(self) -> AbstractContextManager[Any]:
        """Surround a public call. A bad signal gets a status, not a floating-point warning."""
        return np.errstate(all="ignore")

    def default_float(self) -> DType:
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device)["real floating"]

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Move host data to this library and device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def to_host(self, a: Array) -> Array:
        """For plots and reports alone."""
        try:
            return np.asarray(a)
        except (RuntimeError, TypeError):  # a library that copies from a device only when told to
            return np.from_dlpack(a)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def arange(self, count: int, dtype: DType = None) -> Array:
        return self.xp.arange(count, dtype=dtype, device=self.device)

    def length(self, entry: int) -> Any:
        """An `entry` of a shape, fit for arithmetic. A kernel knows its points only as it runs."""
        return entry

    def cast(self, a: Array, dtype: DType) -> Array:
        return a if a.dtype == dtype else self.xp.astype(a, dtype)

    def copy(self, a: Array) -> Array:
        """An array that shares no writable memory with `a`."""
        return self.xp.astype(a, a.dtype, copy=True)


def is_foreign(value: object) -> bool:
    """Whether `value` is an array of a library other than NumPy."""
    return not isinstance(value, _ON_HOST) and compat.is_array_api_obj(value)


def library_of(value: object) -> str:
    """The library that adds labels, a mask or a unit to `value`, or to its base class; else ""."""
    return _library_of_class(type(value))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _library_of_class(cls: type) -> str:
    packages = (str(base.__module__).partition(".")[0] for base in cls.__mro__)
    return next((package for package in packages if package in _WRAPPERS), "")


def unwrapped(value: Any) -> Any:
    """The array inside a pint quantity or a DataArray in memory, which may be of any library."""
    library = library_of(value)
    if library == "pint":
        return unwrapped(getattr(value, "magnitude", None))
    # Not `data`, which would load a variable from its file.
    inner = (
        getattr(getattr(value, "variable", None), "_data", None) if library == "xarray" else None
    )
    is_array = is_foreign(inner) or library_of(inner) == "pint"
    return unwrapped(inner) if is_array and not value.chunks else value
