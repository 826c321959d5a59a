"""Types, new arrays and arithmetic, written against the array API alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any
DType: TypeAlias = Any


class Limits(NamedTuple):
    """The limits of a floating-point type, as Python numbers."""

    bits: int
    eps: float
    tiny: float
    huge: float


_SINGLE = Limits(32, 2.0**-23, 2.0**-126, (2 - 2.0**-23) * 2.0**127)
_DOUBLE = Limits(64, 2.0**-52, 2.0**-1022, (2 - 2.0**-52) * 2.0**1023)


class Operations:
    """An array library on one device. Subclasses give their library's fastest spelling."""

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device

    def active(self) -> AbstractContextManager[Any]:
        """Surround a public call. A bad signal gets a status, not a floating-point warning."""
        return np.errstate(all="ignore")

    # Types

    def default_float(self) -> DType:
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device)["real floating"]

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def is_complex(self, dtype: DType) -> bool:
        return bool(dtype == self.xp.complex128 or dtype == self.xp.complex64)

    def is_named(self, given: Any, dtype: DType) -> bool:
        """Whether a user's `given` is this library's `dtype`, in any spelling that it accepts."""
        try:
            return bool(np.dtype(given) == np.dtype(dtype))
        except TypeError:
            return type(given) is type(dtype) and bool(given == dtype)

    def real_type(self, dtype: DType) -> DType:
        xp = self.xp
        return xp.float64 if dtype == xp.float64 or dtype == xp.complex128 else xp.float32

    def complex_type(self, dtype: DType) -> DType:
        xp = self.xp
        return xp.complex128 if self.real_type(dtype) == xp.float64 else xp.complex64

    def limits(self, dtype: DType) -> "Limits":
        return _DOUBLE if self.real_type(dtype) == self.xp.float64 else _SINGLE

    def itemsize(self, dtype: DType) -> int:
        return self.limits(dtype).bits // (4 if self.is_complex(dtype) else 8)

    # Making arrays

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Move host data to this library and device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def constant(self, table: Array) -> Array:
        """A table from the host, which may be kept between calls."""
        return self.asarray(table)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def arange(self, count: int, dtype: DType = None) -> Array:
        return self.xp.arange(count, dtype=dtype, device=self.device)

    def cast(self, a: Array, dtype: DType) -> Array:
        return a if a.dtype == dtype else self.xp.astype(a, dtype)

    def copy(self, a: Array) -> Array:
        """An array that no write to `a` can reach, and the reverse."""
        return self.xp.astype(a, a.dtype, copy=True)

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        """Broadcast all but the last `core` axes of `a` to `batch`, and merge them into one."""
        tail = tuple(a.shape[a.ndim - core :])
        return self.xp.reshape(self.xp.broadcast_to(a, batch + tail), (math.prod(batch), *tail))

    def workspace(self, a: Array) -> Array:
        """A writable copy of a stack `(n, m, batch)`, laid out for sweeps."""
        return self.assign(self.zeros(a.shape, a.dtype), ..., a)

    def contiguous(self, a: Array) -> Array:
        """`a` with its last axis innermost in memory, where the library shows the difference."""
        return a

    def packed(self, a: Array) -> Array:
        """A `contiguous` `copy`."""
        return self.contiguous(self.copy(a))

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] = value`, in place where the library allows it."""
        a[index] = value
        return a

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] -= value`, in place where the library allows it."""
        a[index] -= value
        return a

    def scale(self, a: Array, factor: Array) -> Array:
        """`a * factor`, for an `a` that is not needed again."""
        return a * factor

    def stack_of(
        self, operation: Callable[..., Array], pairs: Sequence[tuple[Array, Array]]
    ) -> Array:
        """Stack an `operation` of `xp` on each pair. The first of all has the shape of a result."""
        return self.xp.stack([operation(a, b) for a, b in pairs])

    def pairs_to_complex(self, a: Array) -> Array:
        """Each two neighbours along the last axis as a real and an imaginary part."""
        dtype = self.complex_type(a.dtype)
        return self.cast(a[..., 0::2], dtype) + 1j * self.cast(a[..., 1::2], dtype)

    def complex_to_pairs(self, a: Array) -> Array:
        """Undo `pairs_to_complex`."""
        parts = self.xp.stack([self.xp.real(a), self.xp.imag(a)], axis=-1)
        return self.xp.reshape(parts, (*a.shape[:-1], 2 * a.shape[-1]))

    # Arithmetic

    def conj(self, a: Array) -> Array:
        return self.xp.conj(a) if self.is_complex(a.dtype) else a

    def real(self, a: Array) -> Array:
        return self.xp.real(a) if self.is_complex(a.dtype) else a

    def rounded(self, a: Array) -> Array:
        """`a` as computed: a compiler may not merge the arithmetic before and after."""
        return a

    def keep(self, mask: Array, a: Array) -> Array:
        """`a` where `mask` holds, and zero elsewhere, even in place of NaN."""
        return self.xp.where(mask, a, self.zeros((), a.dtype))

    def fill(self, mask: Array, value: complex, a: Array) -> Array:
        """`value` where `mask` holds, and `a` elsewhere."""
        return self.xp.where(mask, self.full((), value, a.dtype), a)

    def diagonal(self, a: Array) -> Array:
        """The diagonals `(n, batch)` of a stack `(n, n, batch)`."""
        n, _, batch = a.shape
        return self.xp.reshape(a, (n * n, batch))[:: n + 1, :]

    def count(self, mask: Array, axis: int = -1) -> Array:
        xp = self.xp
        return xp.sum(xp.astype(mask, xp.int32), axis=axis, dtype=xp.int32)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        """Σ a·b along a negative `axis`, with broadcasting and no conjugate."""
        return self.xp.sum(a * b, axis=axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        """`a @ b` at full precision. `like` is an array whose memory order would suit it."""
        return self.xp.matmul(a, b)

    def inner(self, rows: Array, values: Array) -> Array:
        """The products `(k, batch)` of a few `rows` `(k, m)` with many `values` `(batch, m)`."""
        transposed = self.xp.matrix_transpose
        return transposed(self.matmul(values, self.contiguous(transposed(rows))))

    def own_inner(self, rows: Array, values: Sequence[Array]) -> Array:
        """The products `(k, sides, batch)` of `rows` `(batch, k, m)` with each of `(batch, m)`."""
        xp = self.xp
        sides = xp.permute_dims(xp.stack(values), (1, 2, 0))
        return xp.permute_dims(self.matmul(rows, sides), (1, 2, 0))

    def gram(self, a: Array) -> Array:
        """AᴴA for a stack `(batch, m, n)`."""
        return self.matmul(self.conj(self.xp.matrix_transpose(a)), a)

    def row_products(self, rows: Array, matrices: Array) -> Array:
        """Each row of `(batch, p)` times its own matrix of `(batch, p, q)`."""
        return self.matmul(rows[:, None, :], matrices)[:, 0, :]

    def stacked_product(self, a: Array, b: Array) -> Array:
        """Matrix products with the batch last: `(p, q, batch or 1)` by `(q, k, batch)`."""
        xp = self.xp
        (p, q, matrices), (_, k, batch) = a.shape, b.shape
        if matrices == 1:
            flat = xp.reshape(b, (q, k * batch))
            return xp.reshape(self.matmul(a[:, :, 0], flat), (p, k, batch))
        if k == 1:
            return self.dot(a, b[:, 0, :], -2)[:, None, :]
        product = self.matmul(xp.permute_dims(a, (2, 0, 1)), xp.permute_dims(b, (2, 0, 1)))
        return xp.permute_dims(product, (1, 2, 0))

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """The library's own SVD of a stack `(batch, n, n)`."""
        return _unless_single(lambda a: self.xp.linalg.svd(a, full_matrices=False), a)

    def qr(self, a: Array) -> tuple[Array, Array]:
        """The library's own thin QR factorisation of a stack `(batch, m, n)`."""
        return _unless_single(self.xp.linalg.qr, a)

    def triangle(self, a: Array) -> Array:
        """The R of `qr` alone."""
        return self.qr(a)[1]


def _unless_single(factorise: Callable[[Array], Any], stack: Array) -> Any:
    """A stack of one is passed as a plain matrix, for which libraries have better routines."""
    if stack.shape[0] != 1:
        return tuple(factorise(stack))
    return tuple(factor[None, ...] for factor in factorise(stack[0, ...]))
