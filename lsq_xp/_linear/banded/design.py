"""The design matrix B of a spline, in the three forms that multiply fastest.

Values at the points are `(m, signals or 1)`, and those of the terms `(n, signals or 1)`.
"""

import math
from typing import Self, TypeAlias

from ..._arrays import batch_first, batch_last, gather
from ..._backend import Array, DType, Node, backend_of, batch_size, compiled
from ..._basis import SplineBasis
from ..._data import Predictors, Samples, fill_gaps
from ..._linalg.banded import Band, padded, total
from ..._linalg.sums import inner

# A product with a table costs each point a multiplication for each term, but at ten to twenty
# times the speed of a scatter. It takes some signals to repay making it.
_TABLE_TERMS, _TABLE_SIGNALS = 128, 16
_LARGEST_TABLE = 2**21  # elements


class LocalDesign(Node):
    """Any B, as the terms that are not zero at each point."""

    first: Array  # the index of the first, which is that of the point's knot interval
    values: Band
    terms: int
    _static = ("terms",)

    @classmethod
    def of(
        cls, basis: SplineBasis, x: Predictors, valid: Array | None, real: DType
    ) -> tuple[Self, Array]:
        """Also returns the points at which a term is not finite, and was zeroed."""
        backend = backend_of(x)
        xp = backend.xp
        if valid is not None:
            # A gap gets the x of a valid point, so that terms and their derivatives are finite.
            shared = batch_size((x, basis)) == 1
            x = fill_gaps(x, xp.any(valid, axis=0, keepdims=True) if shared else valid)
        first, values = basis.local(x, real)
        defined = xp.all(xp.isfinite(values), axis=0)
        if backend.may_any(~defined):
            values = backend.keep(defined, values)
        terms = (values[k, ...] for k in range(basis.degree + 1))
        first, *rows = (backend.contiguous(batch_last(a)) for a in (first, *terms))
        return cls(first=first, values=tuple(rows), terms=basis.terms), ~defined

    def gram(self, weight: Array) -> Band:
        """BᵀWB."""
        weighted = [weight * value for value in self.values]
        return tuple(
            self.by_term([a * b for a, b in zip(weighted, self.values[k:], strict=False)])
            for k in range(len(weighted))
        )

    def adjoint(self, u: Array) -> Array:
        """Bᵀu."""
        return self.by_term([value * u for value in self.values])

    def apply(self, coef: Array) -> Array:
        """B·coef."""
        return total(value * self.at_points(coef[k:, ...]) for k, value in enumerate(self.values))

    def at_points(self, by_interval: Array) -> Array:
        if self.first.shape[1] == 1:
            return backend_of(self.first).xp.take(by_interval, self.first[:, 0], axis=0)
        return batch_last(gather(batch_first(by_interval), batch_first(self.first)))

    def by_term(self, shares: list[Array]) -> Array:
        """The sum for each term, of what every point gives to its first term, its second, …"""
        return total(padded(self.by_interval(a), k, self.terms) for k, a in enumerate(shares))

    def by_interval(self, a: Array) -> Array:
        """The sum over each knot interval. Long sums go in several parts, which round less."""
        backend, (m, signals) = backend_of(a), a.shape
        xp, intervals = backend.xp, self.terms - len(self.values) + 1
        if backend.finfo(a.dtype).is_complex:
            real, imag = (self.by_interval(part) for part in (xp.real(a), xp.imag(a)))
            return backend.cast(real, a.dtype) + 1j * backend.cast(imag, a.dtype)
        parts = min(math.isqrt(m), m // (16 * intervals))
        if parts <= 1:
            return backend.segment_sums(a, self.first, intervals)
        part = backend.arange(m, self.first.dtype)[:, None] % parts
        sums = backend.segment_sums(a, self.first + part * intervals, parts * intervals)
        return xp.sum(xp.reshape(sums, (parts, intervals, signals)), axis=0)


class TableDesign(Node):
    """A small B that all signals share, as dense tables."""

    columns: Array  # Bᵀ, (1, n, m)
    products: Array  # of each term with itself, then of each with the next, …; (1, width·n, m)

    def gram(self, weight: Array) -> Band:
        sums, n = self._sums(self.products, weight), self.columns.shape[1]
        return tuple(sums[start : start + n, ...] for start in range(0, sums.shape[0], n))

    def adjoint(self, u: Array) -> Array:
        return self._sums(self.columns, u)

    def apply(self, coef: Array) -> Array:
        backend = backend_of(coef)
        columns = backend.cast(self.columns[0, ...], coef.dtype)
        return batch_last(backend.matmul(batch_first(coef), columns))

    @staticmethod
    def _sums(table: Array, u: Array) -> Array:
        backend = backend_of(u)
        sums = inner(batch_first(u)[:, None, :], backend.cast(table, u.dtype))
        return backend.contiguous(batch_last(sums[:, 0, :]))


class IdentityDesign(Node):
    """B = I: lines between knots at the points themselves, as in Whittaker's smoother."""

    def gram(self, weight: Array) -> Band:
        return (weight,)

    def adjoint(self, u: Array) -> Array:
        return u

    def apply(self, coef: Array) -> Array:
        return coef


Design: TypeAlias = LocalDesign | TableDesign | IdentityDesign


def shared_design(samples: Samples, basis: SplineBasis, real: DType) -> Design | None:
    """A faster form than the local one, if the signals share a B that has one."""
    (signals, m), n, x = samples.y.shape, basis.terms, samples.x
    if batch_size((x, basis)) != 1:
        return None
    backend = backend_of(samples.y)
    if basis.degree == 1 and m == n and not backend.any(_off_the_knots(x, basis)):
        return IdentityDesign()
    small = n <= _TABLE_TERMS and (basis.degree + 2) * n * m <= _LARGEST_TABLE
    return _table(x, basis, real=real) if small and signals >= _TABLE_SIGNALS else None


@compiled
def _off_the_knots(x: Predictors, basis: SplineBasis) -> Array:
    first, values = basis.local(x, x[0].dtype)
    point, falling, rising = backend_of(x).arange(basis.terms), values[0, ...], values[1, ...]
    return ~(((first == point) & (rising == 0)) | ((first + 1 == point) & (falling == 0)))


@compiled
def _table(x: Predictors, basis: SplineBasis, *, real: DType) -> TableDesign:
    """A missing x is a gap in every signal. Any other that overflows is left to show."""
    backend, n = backend_of(x), basis.terms
    columns = backend.keep(backend.xp.isfinite(x[0].high), basis.columns(x, real)[:, 0, :])
    products = [
        padded(columns[: n - k, ...] * columns[k:, ...], 0, n) for k in range(basis.degree + 1)
    ]
    return TableDesign(columns=columns[None, ...], products=backend.xp.concat(products)[None, ...])
