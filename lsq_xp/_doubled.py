"""Arithmetic in twice the working precision, from ordinary array operations.

Every product below is exact, so a compiler that fuses it with an addition changes nothing.
Dekker, A floating-point technique for extending the available precision, Numer. Math. 18 (1971).
"""

from typing import Any

from ._backend import Array, DType, Node, backend_of, tree_map


class Doubled(Node):
    """The numbers `high + low`, where `high` is their sum rounded."""

    high: Array
    low: Array

    @classmethod
    def of(cls, high: Array, low: Array | None = None) -> "Doubled":
        # A compiler would otherwise regroup sums of constants, and lose the rounding errors.
        backend = backend_of(high)
        low = backend.xp.zeros_like(high) if low is None else low
        return cls(high=backend.rounded(high), low=backend.rounded(low))

    def __getitem__(self, index: Any) -> "Doubled":
        return Doubled(high=self.high[index], low=self.low[index])

    def __neg__(self) -> "Doubled":
        return Doubled(high=-self.high, low=-self.low)

    def __add__(self, other: "Doubled") -> "Doubled":
        total = _two_sum(self.high, other.high)
        return _two_sum(total.high, total.low + (self.low + other.low))

    def __sub__(self, other: "Doubled") -> "Doubled":
        return self + -other

    def __mul__(self, other: "Doubled") -> "Doubled":
        backend = backend_of(self.high)
        if backend.finfo(self.high.dtype).is_complex:
            real, imag = (tree_map(part, self) for part in (backend.xp.real, backend.xp.imag))
            return real * other + imag * tree_map(lambda a: 1j * a, other)
        (a1, a2), (b1, b2) = _halves(self.high), _halves(other.high)
        product = _two_sum(a1 * b1, a1 * b2 + a2 * b1)
        rest = a2 * b2 + (self.high * other.low + self.low * other.high)
        return _two_sum(product.high, product.low + rest)

    def __truediv__(self, divisor: Array) -> "Doubled":
        quotient = Doubled.of(self.high / divisor)
        remainder = self - Doubled.of(divisor) * quotient
        return _two_sum(quotient.high, remainder.high / divisor)

    def sum(self, axis: int) -> "Doubled":
        """Rump's sum: adding and removing a large number leaves parts that add up exactly."""
        backend = backend_of(self.high)
        xp, rest, sums = backend.xp, self.high, []
        room = 4 * rest.shape[axis] * (1 + 1j if backend.finfo(rest.dtype).is_complex else 1)
        for _ in range(2):
            peak = backend.detach(xp.max(xp.abs(rest), axis=axis, keepdims=True))
            large = backend.rounded(backend.cast(peak, rest.dtype) * room)
            coarse = (large + rest) - large
            sums.append(xp.sum(coarse, axis=axis))
            rest = rest - coarse
        total = _two_sum(*sums)
        return _two_sum(total.high, total.low + xp.sum(rest + self.low, axis=axis))

    def narrowed(self, dtype: DType) -> "Doubled":
        """The same numbers in a `dtype` that is no more precise."""
        backend = backend_of(self.high)
        high = backend.rounded(backend.cast(self.high, dtype))
        if backend.finfo(dtype).real == backend.finfo(self.high.dtype).real:
            return Doubled(high=high, low=backend.cast(self.low, dtype))
        wide = backend.xp.result_type(self.high.dtype, dtype)
        lost = backend.cast(self.high, wide) - backend.cast(high, wide)
        return Doubled(high=high, low=backend.cast(lost, dtype))


def _two_sum(a: Array, b: Array) -> Doubled:
    """Knuth's sum, with its rounding error."""
    total = a + b
    b_share = total - a
    return Doubled(high=total, low=(a - (total - b_share)) + (b - b_share))


def _halves(a: Array) -> tuple[Array, Array]:
    """Veltkamp's split into parts short enough to multiply exactly."""
    shifted = a * (2.0**27 if backend_of(a).finfo(a.dtype).bits == 64 else 2.0**12) + a
    upper = shifted - (shifted - a)
    return upper, a - upper
