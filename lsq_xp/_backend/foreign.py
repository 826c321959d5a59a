"""Tells the arrays of other libraries from what NumPy reads."""

import functools
from typing import Any

import array_api_compat as compat
import numpy as np

_ON_HOST = (np.ndarray, np.generic, float, int, list, tuple)
_WRAPPERS = ("astropy", "pint", "xarray", "pandas")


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
