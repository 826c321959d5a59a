"""NumPy's namespace, less the Python wrappers that take longer than the work on a small array."""

import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from .operations import Array


def _reduction(ufunc: Any) -> Callable[..., Array]:
    def reduce(a: Array, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Array:
        return ufunc.reduce(a, axis, dtype, None, keepdims)

    return reduce


def _broadcast_to(a: Array, shape: Sequence[int]) -> Array:
    return a if getattr(a, "shape", None) == shape else np.broadcast_to(a, shape)


def _stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    return np.stack(arrays, axis) if axis else np.array(arrays)


xp: Any = ModuleType("numpy")
vars(xp).update(
    vars(np),
    all=_reduction(np.logical_and),
    any=_reduction(np.logical_or),
    max=_reduction(np.maximum),
    min=_reduction(np.minimum),
    sum=_reduction(np.add),
    broadcast_to=_broadcast_to,
    isdtype=functools.cache(np.isdtype),
    matrix_transpose=operator.attrgetter("mT"),
    permute_dims=lambda a, axes: a.transpose(axes),
    reshape=lambda a, shape: a.reshape(shape),
    stack=_stack,
)
