"""NumPy: cache-sized tiles on several threads, and its fastest spelling of each primitive."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .base import MEGABYTE, Backend, batch_size, spans_of
from .control import Recurrence, T
from .operations import Array, DType, Limits
from .threads import cores, run_in_threads
from .tree import leaves, tree_map

_ALL_TILES_BYTES = 96 * MEGABYTE
_PART_BYTES = 5 * MEGABYTE
_UNPACKED = 10**6  # multiplications, up to which OpenBLAS does not repack its operands
_SMALL_GRAM = 32  # columns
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


def _in_strips(a: Array, b: Array) -> Array:
    """`a @ b` as a stack of products that are small enough for BLAS to take without copying."""
    if not a.flags.c_contiguous:
        return a @ b
    rows = _UNPACKED // b.size // 8 * 8
    whole = a.shape[0] // rows * rows
    product = np.empty((a.shape[0], b.shape[1]), np.result_type(a, b))
    strips = product[:whole].reshape(-1, rows, b.shape[1])
    np.matmul(a[:whole].reshape(-1, rows, a.shape[1]), b, out=strips)
    np.matmul(a[whole:], b, out=product[whole:])
    return product


@functools.cache
def _limits(dtype: DType) -> Limits:
    return Backend.limits(NUMPY, dtype)


class NumpyBackend(Backend):
    splits_tiles = True

    def default_float(self) -> DType:
        return np.float64

    def has_float64(self) -> bool:
        return True

    def is_complex(self, dtype: DType) -> bool:
        return np.dtype(dtype).kind == "c"

    def limits(self, dtype: DType) -> Limits:
        return _limits(dtype)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        filled = np.empty(shape, dtype)
        filled.fill(value)
        return filled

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

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        view = a[index]
        view -= value
        return a

    def scale(self, a: Array, factor: Array) -> Array:
        a *= factor
        return a

    def stack_products(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        stack = np.empty((len(pairs), *pairs[0][0].shape), np.result_type(*pairs[0]))
        for (a, b), product in zip(pairs, stack, strict=True):
            np.multiply(a, b, out=product)
        return stack

    def pairs_to_complex(self, a: Array) -> Array:
        return np.ascontiguousarray(a).view(self.complex_type(a.dtype))

    def keep(self, mask: Array, a: Array) -> Array:
        if a.dtype.kind != "f" or a.size < 4096 or mask.ndim < 2:
            return np.where(mask, a, a.dtype.type(0))
        # Scattered gaps defeat the branch predictor in `where`; multiplying the bits has no branch.
        return (a.view(f"i{a.itemsize}") * mask).view(a.dtype)

    def diagonal(self, a: Array) -> Array:
        return a.diagonal().T

    def fill(self, mask: Array, value: complex, a: Array) -> Array:
        return np.where(mask, a.dtype.type(value), a)

    def count(self, mask: Array, axis: int = -1) -> Array:
        narrow = np.uint16 if mask.shape[axis] < 2**16 else np.int32
        return np.add.reduce(mask.view(np.uint8), axis, dtype=narrow).astype(np.int32)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if a.shape[axis] >= 32 and a.strides[axis] == b.strides[axis] == a.itemsize:
            return self.xp.vecdot(self.conj(a), b, axis=axis)
        return np.einsum(_SUBSCRIPTS[axis], a, b)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        if like is not None and abs(like.strides[-2]) < abs(like.strides[-1]):
            return (b.mT @ a.mT).mT
        if a.ndim == b.ndim == 2 and 0 < 32 * b.size <= _UNPACKED < a.shape[0] * b.size:
            return _in_strips(a, b)
        return a @ b

    def gram(self, a: Array) -> Array:
        # NumPy hands a matrix times its own transpose to syrk, which is slow on small ones.
        count, _, n = a.shape
        if count == 1 or n > _SMALL_GRAM:
            return super().gram(a)
        gram, conjugate = np.empty((count, n, n), a.dtype), self.conj(a)
        np.matmul(conjugate.mT[:, :-1], a, out=gram[:, :-1])
        gram[:, -1, :-1] = self.conj(gram[:, :-1, -1])
        gram[:, -1, -1] = self.dot(conjugate[..., -1], a[..., -1], -1)
        return gram

    def stacked_product(self, a: Array, b: Array) -> Array:
        if a.shape[2] > 1 and b.shape[1] > 1 and a.shape[0] * b[..., 0].size < _SMALL_PRODUCT:
            return np.einsum("pqb,qkb->pkb", a, b)
        return super().stacked_product(a, b)

    def any(self, mask: Array) -> bool:
        return bool(np.count_nonzero(mask) if mask.size < 4096 else mask.any())

    def tile_bytes(self) -> int:
        return 24 * MEGABYTE

    def tile_size(self, count: int, footprint: int) -> int:
        size = super().tile_size(count, footprint)
        if count * footprint < 2 * _PART_BYTES:
            return size
        # A multiple of the threads, so that none is idle while the last tile runs.
        threads = min(cores(), count * footprint // _PART_BYTES)
        return -(-count // (-(-count // (size * threads)) * threads))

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

    def recur(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        terms = np.empty((2 + len(sequences[0]), *second.shape), second.dtype)
        terms[0], terms[1] = first, second
        for k, items in enumerate(zip(*sequences, strict=True)):
            previous, current, following = terms[k : k + 3]
            factor, rest = step(previous, current, *items)
            np.multiply(factor, current, out=following)
            following -= rest
        return terms

    def take_rows(self, batch: T, index: slice | Array) -> T:
        return tree_map(lambda a: a if a.shape[0] == 1 else a[index], batch)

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


NUMPY: Backend = NumpyBackend(np, "cpu")
