"""NumPy's fastest spelling of each kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .base import Backend
from .blas import has_small_gemm
from .library import Array, DType
from .loops import Recurrence, Sweep
from .numpy_sweep import sweep

_UNPACKED = 10**6  # multiplications, up to which OpenBLAS does not repack its operands
_UNPACKED_INNER = 1200  # results, likewise, when both operands run along the sum
_SMALL_GRAM = 32  # columns
_TINY_GRAM = 6  # columns, up to which einsum on short rows beats a gemm for each matrix
# Both are keyed by `has_small_gemm`: the most points in such a short row, and the number of rows
# up to which a gemv for each beats one gemm.
_SHORT_ROWS, _FEW_ROWS = {False: 64, True: 31}, {False: 3, True: 1}
_SUBSCRIPTS = {-1: "...i,...i->...", -2: "...ij,...ij->...j", -3: "...ijk,...ijk->...jk"}
_SMALL_PRODUCT = 400  # multiplications, below which a call to BLAS per matrix does not pay


class NumpyKernels(Backend):
    def default_float(self) -> DType:
        return np.float64

    def has_float64(self) -> bool:
        return True

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        filled = np.empty(shape, dtype)
        filled.fill(value)
        return filled

    def copy(self, a: Array) -> Array:
        return np.array(a, order="C")

    def contiguous(self, a: Array) -> Array:
        return np.ascontiguousarray(a)

    def workspace(self, a: Array) -> Array:
        # Loops run along the innermost axis, so it should be the longer one.
        if a.shape[2] >= a.shape[1]:
            return np.array(a, order="C")
        return np.array(a.transpose(0, 2, 1), order="C").transpose(0, 2, 1)

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        view = a[index]
        view -= value
        return a

    def stack_of(
        self, operation: Callable[..., Array], pairs: Sequence[tuple[Array, Array]]
    ) -> Array:
        stack = np.empty((len(pairs), *pairs[0][0].shape), np.result_type(*pairs[-1]))
        for (a, b), result in zip(pairs, stack, strict=True):
            operation(a, b, out=result)
        return stack

    def shifted(self, a: Array, by: int) -> Array:
        # In the memory order of `a`, which `concat` may not keep.
        moved, (source, target) = np.empty_like(a), (slice(None, -1), slice(1, None))[::by]
        moved[..., target], moved[..., min(by, 0)] = a[..., source], 0
        return moved

    def pairs_to_complex(self, a: Array) -> Array:
        return np.ascontiguousarray(a).view(self.finfo(a.dtype).complex)

    def complex_to_pairs(self, a: Array) -> Array:
        return np.ascontiguousarray(a).view(self.finfo(a.dtype).real)

    def keep(self, mask: Array, a: Array) -> Array:
        if a.dtype.kind != "f" or a.size < 4096 or mask.ndim < 2:
            return self.xp.where(mask, a, a.dtype.type(0))
        # Scattered gaps defeat the branch predictor in `where`; multiplying the bits has no branch.
        return (a.view(f"i{a.itemsize}") * mask).view(a.dtype)

    def count(self, mask: Array, axis: int = -1) -> Array:
        narrow = np.uint16 if mask.shape[axis] < 2**16 else np.int32
        return np.add.reduce(mask.view(np.uint8), axis, dtype=narrow).astype(np.int32)

    def segment_sums(self, values: Array, segments: Array, count: int) -> Array:
        batch = values.shape[1]
        keys = segments if batch == 1 else segments * batch + np.arange(batch)
        sums = np.bincount(keys.ravel(), values.ravel(), count * batch)
        return sums.reshape(count, batch).astype(values.dtype, copy=False)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if a.shape[axis] >= 32 and a.strides[axis] == b.strides[axis] == a.itemsize:
            return self.xp.vecdot(a.conj() if a.dtype.kind == "c" else a, b, axis=axis)
        return np.einsum(_SUBSCRIPTS[axis], a, b)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        if like is not None and abs(like.strides[-2]) < abs(like.strides[-1]):
            return (b.mT @ a.mT).mT
        if a.ndim == b.ndim == 2 and 0 < 32 * b.size <= _UNPACKED < a.shape[0] * b.size:
            return _product_in_strips(a, b)
        if a.ndim == b.ndim == 3 and len(a) == len(b) > 1:
            return _stacked_product(a, b)
        return a @ b

    def inner(self, a: Array, b: Array) -> Array:
        if a.ndim > 3:
            return super().inner(a, b)
        (batch, k, m), n = a.shape, b.shape[1]
        if batch == 1:
            return a @ b.mT
        if len(b) == 1:
            return _inner_in_strips(b[0], a.reshape(batch * k, m)).T.reshape(batch, k, n)
        small_gemm = has_small_gemm()
        if a is not b and k <= _FEW_ROWS[small_gemm] and a.strides[2] == b.strides[2] == a.itemsize:
            return (b[:, None] @ a[..., None])[..., 0]
        if a is not b or not 1 < n <= _SMALL_GRAM:
            return self.matmul(a, b.mT)
        if n <= _TINY_GRAM and m <= _SHORT_ROWS[small_gemm] and a.strides[2] == a.itemsize:
            return _gram_by_rows(a.transpose(1, 0, 2))
        # NumPy hands a matrix times its own transpose to syrk, which is slow on small ones.
        gram = np.empty((batch, n, n), a.dtype)
        np.matmul(a[:, :-1], a.mT, out=gram[:, :-1])
        gram[:, -1, :-1], gram[:, -1, -1] = gram[:, :-1, -1], self.dot(a[:, -1], a[:, -1], -1)
        return gram

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(a, full_matrices=False)

    def may_any(self, mask: Array, saving: int = 0) -> bool:
        return bool(mask if mask.size == 1 else self.xp.any(mask))

    def recurrence(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        terms = np.empty((2 + len(sequences[0]), *second.shape), second.dtype)
        terms[0], terms[1] = first, second
        for k, items in enumerate(zip(*sequences, strict=True)):
            previous, current, following = terms[k : k + 3]
            factor, rest = step(previous, current, *items)
            np.multiply(factor, current, out=following)
            following -= rest
        return terms

    def sweep(
        self, step: Sweep, carry: Any, rows: Sequence[Array], *, reverse: bool = False
    ) -> tuple[Array, ...]:
        return sweep(step, carry, rows, reverse)


def _gram_by_rows(columns: Array) -> Array:
    """From `(n, batch, m)`. The result has the batch innermost, as the factorisations want it."""
    n, batch, _ = columns.shape
    gram = np.empty((n, n, batch), columns.dtype)
    for j in range(n):
        gram[j:, j] = np.einsum("kbm,bm->kb", columns[j:], columns[j], out=gram[j, j:])
    return gram.transpose(2, 0, 1)


def _stacked_product(a: Array, b: Array) -> Array:
    """BLAS cannot read a stack whose batch is innermost in memory."""
    if a.itemsize not in (a.strides[0], b.strides[0]):
        return a @ b
    small = 1 in (a.shape[1], b.shape[2]) or a[0].size * b.shape[2] < _SMALL_PRODUCT
    if small and a.strides[0] == b.strides[0]:
        return np.einsum("bpq,bqk->bpk", a, b)
    a, b = (np.ascontiguousarray(c) if c.strides[0] == c.itemsize else c for c in (a, b))
    return a @ b


def _product_in_strips(a: Array, b: Array) -> Array:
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


def _inner_in_strips(few: Array, many: Array) -> Array:
    """`few @ many.T`, likewise. The result has the batch last, as the factorisations want it."""
    (k, m), count = few.shape, many.shape[0]
    strip = min(_UNPACKED // max(few.size, 1), _UNPACKED_INNER // max(k, 1), 64) // 8 * 8
    if not 0 < strip <= count // 2 or m < 32 or many.strides[1] != many.itemsize:
        return few @ many.T
    few, whole = np.ascontiguousarray(few), count // strip * strip
    product = np.empty((k, count), np.result_type(few, many))
    strips = product[:, :whole].reshape(k, -1, strip).transpose(1, 0, 2)
    np.matmul(few, many[:whole].reshape(-1, strip, m).mT, out=strips)
    np.matmul(few, many[whole:].T, out=product[:, whole:])
    return product
