"""NumPy: tiles on several threads."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .base import MEGABYTE, Backend, batch_size, spans_of
from .blas import cores
from .control import T
from .numpy_namespace import xp
from .numpy_operations import NumpyOperations
from .operations import Array
from .threads import run_in_threads
from .tree import leaves, tree_map

# Each step of a tile holds the GIL for a moment, so tiles are as large as this budget allows.
_ALL_TILES_BYTES = 88 * MEGABYTE
_MOST_THREADS = 8
_PART_BYTES = 10 * MEGABYTE
_SLAB_BYTES = 24 * MEGABYTE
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


def _without_copy(a: Array, span: slice) -> Array:
    if type(a) is _Rows and len(a.rows[span]) > 1:
        return _Rows(a.array, a.batch, a.rows[span])
    return a if a.shape[0] == 1 else a[span]


@functools.cache
def _keep_freed_memory() -> None:
    """Spare each temporary of a tile its page faults.

    glibc returns freed memory to the system until it has seen a block this large come and go.
    """
    np.empty(30 * MEGABYTE, np.uint8)


class NumpyBackend(NumpyOperations):
    splits_tiles = True

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        tail = a.shape[a.ndim - core :]
        if a.shape != batch + tail:
            a = np.broadcast_to(a, batch + tail)
        axes = [(n, stride) for n, stride in zip(batch, a.strides, strict=False) if n != 1]
        merges = all(axes[i - 1][1] == axes[i][0] * axes[i][1] for i in range(1, len(axes)))
        if merges or a.nbytes <= MEGABYTE:
            return a.reshape(math.prod(batch), *tail)
        return _Rows(a, batch, range(math.prod(batch)))

    def tile_bytes(self) -> int:
        return _ALL_TILES_BYTES // min(max(cores(), 2), _MOST_THREADS)

    def part_bytes(self) -> float:
        return _PART_BYTES

    def tile_size(self, count: int, footprint: int) -> int:
        if count * footprint < 2 * _THREAD_BYTES:
            return max(count, 1)
        size = super().tile_size(count, footprint)
        # A multiple of the threads, so that none is idle while the last tile runs.
        threads = min(cores(), _MOST_THREADS, count * footprint // _THREAD_BYTES)
        return -(-count // (-(-count // (size * threads)) * threads))

    def map_slabs(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        count = batch_size(batch)
        slabs = -(-count * footprint // _SLAB_BYTES)
        if min(slabs, count) <= 1:
            return function(batch)
        joined = None
        for span in spans_of(count, -(-count // slabs)):
            slab = function(tree_map(functools.partial(_without_copy, span=span), batch))
            joined = joined or tree_map(lambda a: self.empty_rows(a, count), slab)
            for whole, part in zip(leaves(joined), leaves(slab), strict=True):
                whole[span] = part
            del slab
        return cast(T, joined)

    def map_parts(
        self, function: Callable[[Any], T], tile: Any, footprint: int, wanted: Array | None = None
    ) -> T:
        count = batch_size(tile)
        chosen = None
        if wanted is not None and 0 < 2 * np.count_nonzero(wanted) < count:
            chosen = np.flatnonzero(wanted)
        size = max(1, _PART_BYTES // footprint)
        if chosen is None and count <= size:
            return function(tile)
        joined = None
        for span in spans_of(count if chosen is None else chosen.size, size):
            index = span if chosen is None else chosen[span]
            part = function(self.take_rows(tile, index))
            if joined is None:
                allocate = np.empty if chosen is None else np.zeros
                joined = tree_map(
                    lambda a, new=allocate: new((*a.shape[:-1], count), a.dtype), part
                )
            for whole, values in zip(leaves(joined), leaves(part), strict=True):
                whole[..., index] = values
        return cast(T, joined)

    def take_rows(self, batch: T, index: slice | Array) -> T:
        return tree_map(lambda a: a if a.shape[0] == 1 else a[index], batch)

    def all_rows(self, batch: T) -> T:
        return tree_map(lambda a: a[:] if type(a) is _Rows else a, batch)

    def empty_rows(self, like: Array, count: int) -> Array:
        shape = (count, *like.shape[1:])
        return np.empty_like(like, shape=shape, order="C" if like.shape[0] == 1 else "K")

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


NUMPY: Backend = NumpyBackend(xp, "cpu")
