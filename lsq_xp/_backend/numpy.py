"""NumPy: tiles on several threads."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .base import Backend
from .blas import cores
from .executor import MEGABYTE, Joined, slices_of
from .library import Array
from .loops import T
from .numpy_kernels import NumpyKernels
from .numpy_namespace import xp
from .threads import run_in_threads
from .tree import batch_size, tree_map

# Each step of a tile holds the GIL for a moment, so tiles are as large as this budget allows.
_ALL_TILES_BYTES = 88 * MEGABYTE
_MOST_THREADS = 8
_BETWEEN_PASSES_BYTES = 24 * MEGABYTE
_THREAD_BYTES = 4 * MEGABYTE  # the least work that pays for starting a thread


class _Rows:
    """Batch axes that only a copy could merge, merged a tile at a time."""

    def __init__(self, array: Array, batch: tuple[int, ...], rows: range) -> None:
        self.array, self.batch, self.rows = array, batch, rows
        self.shape = (len(rows), *array.shape[len(batch) :])
        self.dtype, self.ndim = array.dtype, len(self.shape)

    def __getitem__(self, index: slice | Array) -> Array:
        if isinstance(index, slice):
            index = np.arange(*index.indices(self.shape[0]))
        return self.array[np.unravel_index(index + self.rows.start, self.batch)]


def _without_copy(a: Array, rows: slice) -> Array:
    if type(a) is _Rows and len(a.rows[rows]) > 1:
        return _Rows(a.array, a.batch, a.rows[rows])
    return a if a.shape[0] == 1 else a[rows]


@functools.cache
def _keep_freed_memory() -> None:
    """Make the allocator reuse memory, so that a tile's temporaries cause no page faults.

    glibc returns freed memory to the system until it has seen a block this large come and go.
    """
    np.empty(30 * MEGABYTE, np.uint8)


class NumpyBackend(NumpyKernels):
    compiler = "cpu"

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        tail = a.shape[a.ndim - core :]
        if a.shape != batch + tail:
            a = np.broadcast_to(a, batch + tail)
        if a.nbytes > MEGABYTE:
            axes = [(n, stride) for n, stride in zip(batch, a.strides, strict=False) if n != 1]
            if any(axes[i - 1][1] != axes[i][0] * axes[i][1] for i in range(1, len(axes))):
                return _Rows(a, batch, range(math.prod(batch)))
        return a.reshape(math.prod(batch), *tail)

    def take_rows(self, batch: T, index: slice | Array | None = None) -> T:
        if index is not None:
            return tree_map(lambda a: a if a.shape[0] == 1 else a[index], batch)
        return tree_map(lambda a: a[:] if type(a) is _Rows else a, batch)

    def map_passes(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        count = batch_size(batch)
        rounds = -(-count * footprint // _BETWEEN_PASSES_BYTES)
        if min(rounds, count) <= 1:
            return function(batch)
        joined = Joined(self, count)
        for rows in slices_of(count, -(-count // rounds)):
            joined.store(
                rows, function(tree_map(functools.partial(_without_copy, rows=rows), batch))
            )
        return joined.result()

    def _tile_bytes(self) -> int:
        return _ALL_TILES_BYTES // min(max(cores(), 2), _MOST_THREADS)

    def _tile_size(self, count: int, footprint: int) -> int:
        if count * footprint < 2 * _THREAD_BYTES:
            return max(count, 1)
        size = super()._tile_size(count, footprint)
        # A multiple of the threads, so that none is idle while the last tile runs.
        threads = min(cores(), _MOST_THREADS, count * footprint // _THREAD_BYTES)
        return -(-count // (-(-count // (size * threads)) * threads))

    def _run(self, task: Callable[[Any], None], tiles: Sequence[slice], tile_bytes: int) -> None:
        _keep_freed_memory()
        run_in_threads(task, tiles, max(2, _ALL_TILES_BYTES // max(tile_bytes, 1)))

    def _positions(self, mask: Array, count: int) -> Array:
        return np.flatnonzero(mask)

    def _empty_rows(self, like: Array, count: int) -> Array:
        # In the tile's own order, so that storing it is a plain copy.
        shape = (count, *like.shape[1:])
        return np.empty_like(like, shape=shape, order="C" if like.shape[0] == 1 else "K")

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)


NUMPY: Backend = NumpyBackend(xp, "cpu")
