"""NumPy: cache-sized tiles on several threads, and its fastest spelling of each primitive."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .base import MEGABYTE, Array, Backend, DType, T
from .threads import run_in_threads
from .tree import tree_map

_ALL_TILES_BYTES = 96 * MEGABYTE
_SUBSCRIPTS = {-1: "...i,...i->...", -2: "...ij,...ij->...j", -3: "...ijk,...ijk->...jk"}
_SMALL_PRODUCT = 400  # multiplications, below which a call to BLAS per matrix does not pay


class _Rows:
    """Batch axes that only a copy could merge, merged a tile at a time."""

    def __init__(self, array: Array, batch: tuple[int, ...]) -> None:
        self.array, self.batch = array, batch
        self.shape = (math.prod(batch), *array.shape[len(batch) :])
        self.dtype, self.ndim = array.dtype, len(self.shape)

    def __getitem__(self, index: slice | Array) -> Array:
        if isinstance(index, slice):
            index = np.arange(*index.indices(self.shape[0]))
        return self.array[np.unravel_index(index, self.batch)]


@functools.cache
def _keep_freed_memory() -> None:
    """Spare each temporary of a tile its page faults.

    glibc returns freed memory to the system until it has seen a block this large come and go.
    """
    np.empty(30 * MEGABYTE, np.uint8)


class NumpyBackend(Backend):
    def default_float(self) -> DType:
        return np.float64

    def has_float64(self) -> bool:
        return True

    def is_complex(self, dtype: DType) -> bool:
        return np.dtype(dtype).kind == "c"

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        tail = a.shape[a.ndim - core :]
        if a.shape != batch + tail:
            a = np.broadcast_to(a, batch + tail)
        axes = [(n, stride) for n, stride in zip(batch, a.strides, strict=False) if n != 1]
        merges = all(axes[i - 1][1] == axes[i][0] * axes[i][1] for i in range(1, len(axes)))
        if merges or a.nbytes <= MEGABYTE:
            return a.reshape(math.prod(batch), *tail)
        return _Rows(a, batch)

    def workspace(self, a: Array) -> Array:
        # Loops run along the innermost axis, so it should be the longer one.
        if a.shape[2] >= a.shape[1]:
            return np.array(a, order="C")
        return np.array(a.transpose(0, 2, 1), order="C").transpose(0, 2, 1)

    def contiguous(self, a: Array) -> Array:
        return np.ascontiguousarray(a)

    def keep(self, mask: Array, a: Array) -> Array:
        if a.dtype.kind != "f" or a.size < 4096:
            return np.where(mask, a, a.dtype.type(0))
        # Scattered gaps defeat the branch predictor in `where`; multiplying the bits has no branch.
        return (a.view(f"i{a.itemsize}") * mask).view(a.dtype)

    def fill(self, mask: Array, value: complex, a: Array) -> Array:
        return np.where(mask, a.dtype.type(value), a)

    def count(self, mask: Array, axis: int = -1) -> Array:
        narrow = np.uint16 if mask.shape[axis] < 2**16 else np.int32
        return np.add.reduce(mask.view(np.uint8), axis, dtype=narrow).astype(np.int32)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if a.shape[axis] >= 32 and a.strides[axis] == b.strides[axis] == a.itemsize:
            return np.vecdot(self.conj(a), b, axis=axis)
        return np.einsum(_SUBSCRIPTS[axis], a, b)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        if like is not None and abs(like.strides[-2]) < abs(like.strides[-1]):
            return (b.mT @ a.mT).mT
        return a @ b

    def stacked_product(self, a: Array, b: Array) -> Array:
        if a.shape[2] > 1 and b.shape[1] > 1 and a.shape[0] * b[..., 0].size < _SMALL_PRODUCT:
            return np.einsum("pqb,qkb->pkb", a, b)
        return super().stacked_product(a, b)

    def any(self, mask: Array) -> bool:
        return bool(mask.any())

    def tile_bytes(self) -> int:
        return 8 * MEGABYTE

    def take_rows(self, batch: T, index: slice | Array) -> T:
        return tree_map(lambda a: a if a.shape[0] == 1 else a[index], batch)

    def put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)

    def positions(self, mask: Array) -> Array:
        return np.flatnonzero(mask)

    def run(self, task: Callable[[Any], None], spans: Sequence[slice], footprint: int) -> None:
        _keep_freed_memory()
        if len(spans) > 1:
            run_in_threads(task, spans, max(2, _ALL_TILES_BYTES // max(footprint, 1)))
        else:
            super().run(task, spans, footprint)


NUMPY: Backend = NumpyBackend(np, "cpu")
