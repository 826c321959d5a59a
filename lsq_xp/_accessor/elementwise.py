"""Applies array code to labelled arrays."""

import functools
from collections.abc import Callable
from typing import Any

import xarray as xr

from .._backend import Array, backend_of


def elementwise(function: Callable[..., Array], first: Any, *others: Any, dtype: Any = None) -> Any:
    """`function` of the arrays, chunk by chunk. Its type is by default that of the `first`."""
    return xr.apply_ufunc(
        functools.partial(_apply, function),
        first,
        *others,
        dask="parallelized",
        output_dtypes=[dtype or first.dtype],
        keep_attrs=False,
    )


def _apply(function: Callable[..., Array], *arrays: Any) -> Array:
    with backend_of(arrays[0]).active():
        return function(*arrays)
