"""NumPy's fastest spelling of each primitive."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .base import Backend
from .control import Recurrence
from .operations import Array, DType

_UNPACKED = 10**6  # multiplications, up to which OpenBLAS does not repack its operands
_UNPACKED_INNER = 1200  # results, likewise, when both operands run along the sum
_SMALL_GRAM = 32  # columns
_SUBSCRIPTS = {-1: "...i,...i->...", -2: "...ij,...ij->...j", -3: "...ijk,...ijk->...jk"}
_SMALL_PRODUCT = 400  # multiplications, below which a call to BLAS per matrix does not pay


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


class NumpyOperations(Backend):
    def default_float(self) -> DType:
        return np.float64

    def has_float64(self) -> bool:
        return True

    def is_complex(self, dtype: DType) -> bool:
        return np.dtype(dtype).kind == "c"

    def real_type(self, dtype: DType) -> DType:
        return np.float64 if np.dtype(dtype).char in "dD" else np.float32

    def conj(self, a: Array) -> Array:
        return a.conj() if a.dtype.kind == "c" else a

    def real(self, a: Array) -> Array:
        return a.real

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        filled = np.empty(shape, dtype)
        filled.fill(value)
        return filled

    def workspace(self, a: Array) -> Array:
        # Loops run along the innermost axis, so it should be the longer one.
        if a.shape[2] >= a.shape[1]:
            return np.array(a, order="C")
        return np.array(a.transpose(0, 2, 1), order="C").transpose(0, 2, 1)

    def contiguous(self, a: Array) -> Array:
        return np.ascontiguousarray(a)

    def packed(self, a: Array) -> Array:
        return np.array(a, order="C")

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        view = a[index]
        view -= value
        return a

    def scale(self, a: Array, factor: Array) -> Array:
        a *= factor
        return a

    def stack_of(
        self, operation: Callable[..., Array], pairs: Sequence[tuple[Array, Array]]
    ) -> Array:
        stack = np.empty((len(pairs), *pairs[0][0].shape), np.result_type(*pairs[0]))
        for (a, b), result in zip(pairs, stack, strict=True):
            operation(a, b, out=result)
        return stack

    def pairs_to_complex(self, a: Array) -> Array:
        return np.ascontiguousarray(a).view(self.complex_type(a.dtype))

    def complex_to_pairs(self, a: Array) -> Array:
        return np.ascontiguousarray(a).view(self.real_type(a.dtype))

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

    def inner(self, rows: Array, values: Array) -> Array:
        (k, m), count = rows.shape, values.shape[0]
        strip = min(_UNPACKED // max(rows.size, 1), _UNPACKED_INNER // max(k, 1), 64) // 8 * 8
        if not 0 < strip <= count // 2 or m < 32 or values.strides[1] != values.itemsize:
            return rows @ values.T
        rows, whole = np.ascontiguousarray(rows), count // strip * strip
        product = np.empty((k, count), np.result_type(rows, values))
        strips = product[:, :whole].reshape(k, -1, strip).transpose(1, 0, 2)
        np.matmul(rows, values[:whole].reshape(-1, strip, m).mT, out=strips)
        np.matmul(rows, values[whole:].T, out=product[:, whole:])
        return product

    def own_inner(self, rows: Array, values: Sequence[Array]) -> Array:
        # A product with one vector packs nothing, and needs no stack of the vectors.
        return np.array([(rows @ side[..., None])[..., 0].T for side in values]).transpose(1, 0, 2)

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

    def triangle(self, a: Array) -> Array:
        return np.linalg.qr(a, mode="r")

    def any(self, mask: Array) -> bool:
        return bool(self.xp.any(mask))

    def recur(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        terms = np.empty((2 + len(sequences[0]), *second.shape), second.dtype)
        terms[0], terms[1] = first, second
        for k, items in enumerate(zip(*sequences, strict=True)):
            previous, current, following = terms[k : k + 3]
            factor, rest = step(previous, current, *items)
            np.multiply(factor, current, out=following)
            following -= rest
        return terms
