"""Sums over the points, taken in blocks so that their rounding error hardly grows with the length.

A matrix product adds in sequence, and equal terms all round the same way. Blocked summation
(Higham, Accuracy and Stability of Numerical Algorithms, chapter 4) shortens each sequence to √m.
"""

import math
from collections.abc import Callable

from .._arrays import batch_last
from .._backend import Array, Backend, DType, backend_of

# By the bits of the dtype, the most terms whose sum rounds no worse than that of a few.
_SHORT_SUM = {32: 512, 64: 4096}


def inner(a: Array, b: Array) -> Array:
    """Σ a·b over the points, `(signals, k, n)`, for the rows of `(signals, k, m)` and of `b`."""
    backend = backend_of(a)
    return _in_blocks(backend.inner, a, b, backend)


def gram_of(columns: Array, w: Array | None) -> Array:
    """AᴴWA `(n, n, signals)` from Aᵀ, right on and above the diagonal. None is unit weight."""
    conjugate = backend_of(columns).conj(columns)
    return batch_last(inner(conjugate if w is None else w[:, None, :] * conjugate, columns))


def real_dot(a: Array, b: Array) -> Array:
    """Re Σ conj(a)·b over the points, `(signals, k)`."""
    backend = backend_of(a)
    total = _in_blocks(lambda a, b: backend.dot(a, b, -1), backend.conj(a), b, backend)
    return backend.xp.real(total)


def plain_sum(a: Array) -> Array:
    """Σ a over the points, `(signals, k)`. A product with ones is faster than a reduction."""
    return inner(a, backend_of(a).full((1, 1, a.shape[-1]), 1, a.dtype))[..., 0]


def error_growth(points: int, terms: int, dtype: DType, backend: Backend) -> float:
    """How much worse than a short sum those of a design of that shape may round."""
    short = _SHORT_SUM[backend.finfo(dtype).bits]
    if backend.is_kernel:
        return 1.0
    return max(1.0, min(points, _block_length(points, terms, short)) / short)


def _block_length(points: int, rows: int, short: int) -> int:
    """At least `rows`, so that the partial sums take no more memory than their terms."""
    return max(short, math.isqrt(points), rows)


def _in_blocks(kernel: Callable[..., Array], a: Array, b: Array, backend: Backend) -> Array:
    xp, m, short = backend.xp, a.shape[-1], _SHORT_SUM[backend.finfo(a.dtype).bits]
    if backend.is_kernel or m <= short:
        return kernel(a, b)
    blocks = -(-m // _block_length(m, min(a.shape[1], b.shape[1]), short))
    end = m // blocks * blocks

    def split(rows: Array) -> Array:
        stack = xp.reshape(rows[..., :end], (*rows.shape[:2], blocks, m // blocks))
        return xp.permute_dims(stack, (2, 0, 1, 3))

    total = xp.sum(kernel(split(a), split(b)), axis=0)
    return total if end == m else total + kernel(a[..., end:], b[..., end:])
