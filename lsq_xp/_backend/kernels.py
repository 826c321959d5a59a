"""The operations that the array API lacks, or that a library can do much faster its own way."""

from collections.abc import Callable, Sequence
from typing import Any

from .library import Array, Library


class Kernels(Library):
    """Each is written here against the array API alone. Subclasses keep the contract."""

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] = value`, in place where the library allows it."""
        a[index] = value
        return a

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] -= value`, in place where the library allows it."""
        a[index] -= value
        return a

    def contiguous(self, a: Array) -> Array:
        """`a` with its last axis innermost in memory, where the library shows the difference."""
        return a

    def workspace(self, a: Array) -> Array:
        """A writable copy of a stack `(n, m, batch)`, laid out for loops over its columns."""
        return self.assign(self.zeros(a.shape, a.dtype), ..., a)

    def rounded(self, a: Array) -> Array:
        """`a` as computed: a compiler may not merge the arithmetic before and after."""
        return a

    def stack_of(
        self, operation: Callable[..., Array], pairs: Sequence[tuple[Array, Array]]
    ) -> Array:
        """Stack `operation(a, b)` for each pair. The first `a` has the shape of every result."""
        return self.xp.stack([operation(a, b) for a, b in pairs])

    def shifted(self, a: Array, by: int) -> Array:
        """`a` moved one place along its last axis, forward if `by` is 1, with a zero let in."""
        zero = self.xp.zeros_like(a[..., :1])
        return self.xp.concat([zero, a[..., :-1]] if by == 1 else [a[..., 1:], zero], axis=-1)

    def pairs_to_complex(self, a: Array) -> Array:
        """Each two neighbours along the last axis as a real and an imaginary part."""
        dtype = self.finfo(a.dtype).complex
        return self.cast(a[..., 0::2], dtype) + 1j * self.cast(a[..., 1::2], dtype)

    def complex_to_pairs(self, a: Array) -> Array:
        """Undo `pairs_to_complex`."""
        parts = self.xp.stack([self.xp.real(a), self.xp.imag(a)], axis=-1)
        return self.xp.reshape(parts, (*a.shape[:-1], 2 * a.shape[-1]))

    def conj(self, a: Array) -> Array:
        """The conjugate; a real `a` itself."""
        return self.xp.conj(a) if self.finfo(a.dtype).is_complex else a

    def keep(self, mask: Array, a: Array) -> Array:
        """`a` where `mask` holds, and zero elsewhere, even in place of NaN."""
        return self.xp.where(mask, a, self.zeros((), a.dtype))

    def remainder(self, a: Array, divisor: Array) -> Array:
        """`a` less a whole multiple of `divisor`, of either sign. The multiple is never rounded."""
        return self.xp.remainder(a, divisor)

    def bit_patterns(self, a: Array) -> Array | None:
        """A real `a` as signed integers, if arithmetic reads its subnormals as zero; else None."""
        return None

    def count(self, mask: Array, axis: int = -1) -> Array:
        return self.xp.astype(self.xp.count_nonzero(mask, axis=axis), self.xp.int32)

    def order_statistics(self, values: Array, among: Array, ranks: Array) -> Array:
        """The values at `ranks` `(signals, k)` in each sorted row, counting only those `among`."""
        xp = self.xp
        ordered = xp.sort(xp.where(~among, float("inf"), values), axis=-1, stable=False)
        return xp.take_along_axis(ordered, self.cast(ranks, self.arange(0).dtype), axis=-1)

    def neighbouring_order_statistics(self, values: Array, among: Array, ranks: Array) -> Array:
        """The same for two `ranks` that are equal or consecutive, as those of a median are."""
        return self.order_statistics(values, among, ranks)

    def one_of(self, usable: Array) -> Callable[[Array], Array]:
        """A function that gives one `usable` value of each row. In array code it is the first."""
        xp = self.xp
        first = xp.argmax(self.cast(usable, xp.int8), axis=-1, keepdims=True)
        return lambda a: xp.take_along_axis(xp.broadcast_to(a, usable.shape), first, axis=-1)

    def segment_sums(self, values: Array, segments: Array, count: int) -> Array:
        """The sum of the real `values` `(m, batch)` in each of `count` segments, `(count, batch)`.

        `segments` `(m, batch or 1)` need not be sorted. The standard has no scatter, so this sorts
        them and takes a segmented scan (Hillis and Steele, Commun. ACM 29, 1986).
        """
        xp, (m, batch) = self.xp, values.shape
        keys = xp.reshape(segments * batch + self.arange(batch, segments.dtype), (-1,))
        order = xp.argsort(keys)
        keys, sums = xp.take(keys, order), xp.take(xp.reshape(values, (-1,)), order)
        for step in (2**k for k in range((m - 1).bit_length() if batch else 0)):
            earlier = self.keep(keys[step:] == keys[:-step], sums[:-step])
            sums = xp.concat([sums[:step], sums[step:] + earlier])
        wanted = self.arange(count * batch, keys.dtype)
        last = xp.searchsorted(keys, wanted, side="right") - 1
        last = xp.where(last < 0, 0, last)
        found = self.keep(xp.take(keys, last) == wanted, xp.take(sums, last))
        return xp.reshape(found, (count, batch))

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        """Σ a·b along a negative `axis`, with broadcasting and no conjugate."""
        return self.xp.sum(a * b, axis=axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        """`a @ b` at full precision. `like` is an array whose memory order would suit it."""
        return self.xp.matmul(a, b)

    def inner(self, a: Array, b: Array) -> Array:
        """Σ a·b over the points, for each row of `a` `(…, batch, k, m)` with each of `b`.

        `b` is `(…, batch or 1, n, m)`, and the result `(…, batch, k, n)`. Nothing is conjugated.
        """
        xp, (*outer, batch, k, m) = self.xp, a.shape
        if b.shape[-3] != 1:
            return self.matmul(a, xp.matrix_transpose(b))
        rows = xp.reshape(a, (*outer, batch * k, m))
        product = self.matmul(rows, self.contiguous(xp.matrix_transpose(b[..., 0, :, :])))
        return xp.reshape(product, (*outer, batch, k, b.shape[-2]))

    def qr(self, a: Array) -> tuple[Array, Array]:
        """The library's thin Householder QR factorisation of a stack `(batch, m, n)`."""
        return _unstacked(self.xp.linalg.qr, a)

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """The library's thin SVD of a finite, tall stack, after a QR as LAPACK would take it."""
        if a.shape[1] == a.shape[2]:
            return _unstacked(self.xp.linalg.svd, a, full_matrices=False)
        q, r = self.qr(a)
        u, sigma, vh = self.svd(r)
        return self.matmul(q, u), sigma, vh


def _unstacked(factorise: Callable[..., Any], stack: Array, **options: Any) -> Any:
    """A stack of one is passed as a plain matrix, for which libraries have better routines."""
    if stack.shape[0] != 1:
        return tuple(factorise(stack, **options))
    return tuple([factor[None, ...] for factor in factorise(stack[0, ...], **options)])
