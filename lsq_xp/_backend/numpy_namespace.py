"""NumPy's namespace, less the Python wrappers that take longer than the work on a small array."""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from .library import Array

_MANY_ROWS = 64  # with fewer, the extra calls around `argmax` cost more than it saves


def _extreme(pick: np.ufunc, search: Callable[..., Array]) -> Callable[..., Array]:
    """`min` or `max`. For each row, `argmax` has several times less overhead than a reduction."""

    def extreme(a: Array, axis: Any = None, keepdims: bool = False) -> Array:
        length = a.shape[-1] if axis == -1 else 0
        if not 0 < _MANY_ROWS * length <= a.size or not a.flags.c_contiguous:
            return pick.reduce(a, axis, keepdims=keepdims)
        index = search(a, -1, keepdims=keepdims)
        index += np.arange(0, a.size, length).reshape(index.shape)
        return a.take(index)

    return extreme


def _broadcast_to(a: Array, shape: Sequence[int]) -> Array:
    return a if getattr(a, "shape", None) == shape else np.broadcast_to(a, shape)


def _stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    return np.stack(arrays, axis) if axis else np.array(arrays)


def _cumulative_sum(
    a: Array, axis: int = 0, dtype: Any = None, include_initial: bool = False
) -> Array:
    """NumPy has its own only from 2.1."""
    sums = np.cumsum(a, axis, dtype)
    return np.insert(sums, 0, 0, axis) if include_initial else sums


def _unstack(a: Array, axis: int = 0) -> tuple[Array, ...]:
    """Likewise."""
    return tuple(np.moveaxis(a, axis, 0))


xp: Any = ModuleType("numpy")
vars(xp).update(
    vars(np),
    all=functools.partial(np.logical_and.reduce, axis=None),
    any=functools.partial(np.logical_or.reduce, axis=None),
    max=_extreme(np.maximum, np.ndarray.argmax),
    min=_extreme(np.minimum, np.ndarray.argmin),
    sum=functools.partial(np.add.reduce, axis=None),
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    broadcast_to=_broadcast_to,
    cumulative_sum=getattr(np, "cumulative_sum", _cumulative_sum),
    isdtype=functools.cache(np.isdtype),
    matrix_transpose=operator.attrgetter("mT"),
    permute_dims=np.ndarray.transpose,
    real=operator.attrgetter("real"),
    reshape=lambda a, shape: a.reshape(shape),
    stack=_stack,
    unstack=getattr(np, "unstack", _unstack),
    where=inspect.unwrap(np.where),
)
