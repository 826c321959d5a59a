"""Band matrices as operators: the design B of a spline in three forms, and differences.

Their Gram matrices are a `Band`. All but the table work on columns `(length, signals)`, and so are
fastest on rows that have the batch last in memory.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

from .._arrays import batch_first, batch_last, gather, identity, sum_of_squares
from .._backend import Array, DType, backend_of
from . import banded
from .banded import Band, difference_row, local_variances, padded, total
from .banded_factor import BandedFactor, add_bands, as_column, as_rows
from .banded_qr import solve_by_banded_qr
from .least_squares import LeastSquares, Operator, Solution
from .operators import DenseOperator
from .sums import inner


class BandedOperator(Operator):
    """Any B, as the terms that are not zero at each point."""

    first: Array  # the index of the first, (signals or 1, m): that of the point's knot interval
    values: tuple[Array, ...]  # of that term and the next ones, each (signals or 1, m)
    terms: int
    #: The diagonals of the factor, which a penalty may make more than the `values`.
    width: int
    #: The real type of the result, which may be coarser than the arithmetic.
    dtype: DType

    _static = ("terms", "width", "dtype")

    @classmethod
    def of(cls, matrix: "BandedOperator") -> Self:
        """That matrix in this form."""
        return cls(**vars(matrix))

    def apply(self, x: Array, like: Array = None) -> Array:
        coef = as_column(x)
        products = (a * self.at_points(coef[k:, ...]) for k, a in enumerate(self.columns()))
        return as_rows(total(products))

    def adjoint(self, v: Array) -> Array:
        column = as_column(v)
        return as_rows(self.by_term([value * column for value in self.columns()]))

    def gram(self, w: Array | None) -> Band:
        weighted = values = self.columns()
        if w is not None:
            weighted = [as_column(w[:, None, :]) * value for value in values]
        return tuple(
            self.by_term([a * b for a, b in zip(weighted, values[k:], strict=False)])
            for k in range(len(values))
        )

    def diagonal(self, w: Array | None) -> Array:
        """The terms add up to one, so they share the total weight."""
        return backend_of(self).xp.sum(self._weights(w), axis=-1, keepdims=True) / self.terms

    def general(self) -> "BandedOperator":
        return BandedOperator(
            **{name: getattr(self, name) for name in ("first", "values", *self._static)}
        )

    def dense(self) -> DenseOperator:
        backend = backend_of(self)
        terms = backend.arange(self.terms, self.first.dtype)[:, None]
        parts = (
            backend.keep(terms == self.first[:, None, :] + k, value[:, None, :])
            for k, value in enumerate(self.values)
        )
        return DenseOperator(columns=total(parts))

    def cholesky(self, grams: Sequence[Band]) -> BandedFactor:
        return BandedFactor.of(banded.cholesky(add_bands(grams, self.width)), self.dtype)

    def solve_by_qr(self, problem: LeastSquares, method: str) -> Solution:
        return solve_by_banded_qr(problem._replace(matrix=self.general()))

    def lacks_points(self, problem: LeastSquares) -> Array:
        """A penalty leaves the data only its null space to determine, unless its weight is zero."""
        count, lacking = problem.weights.count, super().lacks_points(problem)
        if problem.penalty is None or problem.bounds is not None:  # which may determine the rest
            return lacking
        return lacking | ((problem.penalty.weight[:, 0] == 0) & (count < self.terms))

    def hat_trace(self, roots: list[Band], sqrt_weight: Array) -> Array:
        """The sum of the leverages, from the `inverse_roots` of a factor."""
        xp = backend_of(sqrt_weight).xp
        values = xp.stack([sqrt_weight * value for value in self.values])
        return xp.sum(local_variances(roots, self.first, values), axis=-1)

    def columns(self) -> list[Array]:
        """The `values`, each `(m, signals or 1)`."""
        return list(map(batch_last, self.values))

    def at_points(self, by_interval: Array) -> Array:
        if self.first.shape[0] == 1:
            return backend_of(self).xp.take(by_interval, self.first[0, :], axis=0)
        return batch_last(gather(batch_first(by_interval), self.first))

    def by_term(self, shares: list[Array]) -> Array:
        """The sum for each term, of what every point gives to its first term, its second, …"""
        return total(padded(self.by_interval(a), k, self.terms) for k, a in enumerate(shares))

    def by_interval(self, a: Array) -> Array:
        """The sum over each knot interval. Long sums go in several parts, which round less."""
        backend, (m, signals), first = backend_of(a), a.shape, batch_last(self.first)
        xp, intervals = backend.xp, self.terms - len(self.values) + 1
        if backend.finfo(a.dtype).is_complex:
            real, imag = (self.by_interval(part) for part in (xp.real(a), xp.imag(a)))
            return backend.cast(real, a.dtype) + 1j * backend.cast(imag, a.dtype)
        parts = min(math.isqrt(m), m // (16 * intervals))
        if parts <= 1:
            return backend.segment_sums(a, first, intervals)
        part = backend.arange(m, first.dtype)[:, None] % parts
        sums = backend.segment_sums(a, first + part * intervals, parts * intervals)
        return xp.sum(xp.reshape(sums, (parts, intervals, signals)), axis=0)

    def _weights(self, w: Array | None) -> Array:
        like = self.values[0]
        return backend_of(like).full((1, like.shape[1]), 1, like.dtype) if w is None else w


class TableOperator(BandedOperator):
    """A small B that all signals share, as dense tables too."""

    table: Array  # Bᵀ, (1, n, m)
    products: Array  # of each term with itself, then of each with the next, …; (1, k·n, m)

    @classmethod
    def of(cls, matrix: BandedOperator) -> Self:
        table, n = matrix.dense().columns, matrix.terms
        columns = table[0, ...]
        products = [
            padded(columns[: n - k, ...] * columns[k:, ...], 0, n)
            for k in range(len(matrix.values))
        ]
        products = backend_of(table).xp.concat(products)[None, ...]
        return cls(**vars(matrix), table=table, products=products)

    def apply(self, x: Array, like: Array = None) -> Array:
        return DenseOperator(columns=backend_of(x).cast(self.table, x.dtype)).apply(x, like)

    def adjoint(self, v: Array) -> Array:
        return inner(v, backend_of(v).cast(self.table, v.dtype))

    def gram(self, w: Array | None) -> Band:
        sums, n = as_column(inner(self._weights(w)[:, None, :], self.products)), self.terms
        return tuple(sums[start : start + n, ...] for start in range(0, sums.shape[0], n))


class IdentityOperator(BandedOperator):
    """B = I: lines between knots at the points themselves, as in Whittaker's smoother."""

    def apply(self, x: Array, like: Array = None) -> Array:
        return x

    def excess(self, x: Array, b: Array) -> Array:
        return x - b

    def adjoint(self, v: Array) -> Array:
        return v

    def gram(self, w: Array | None) -> Band:
        return (as_column(self._weights(w)[:, None, :]),)

    # For QR, each point is an interval with one term. That is all sweeps, so a kernel can run it.

    @property
    def has_kernel_qr(self) -> bool:
        return True

    def solve_by_qr(self, problem: LeastSquares, method: str) -> Solution:
        return solve_by_banded_qr(problem)

    def hat_trace(self, roots: list[Band], sqrt_weight: Array) -> Array:
        return sum_of_squares(sqrt_weight * batch_first(roots[0][0]), -1)

    def columns(self) -> list[Array]:
        return [batch_last(self._weights(None))]

    def at_points(self, by_interval: Array) -> Array:
        return by_interval

    def by_interval(self, a: Array) -> Array:
        return a


class Differences(Operator):
    """D = Δ^order of that many `terms`, which are more than the order. Δ⁰ is the identity.

    It is square: its last `order` rows are zero.
    """

    one: Array  # (1, 1), which gives the type and the device
    order: int
    terms: int
    _static = ("order", "terms")

    def apply(self, x: Array, like: Array = None) -> Array:
        # Neighbours subtract almost exactly, which a sum with binomial weights would not.
        backend = backend_of(x)
        for _ in range(self.order):
            x = backend.shifted(x, -1) - x
        return backend.keep(self._has_row(0), x)

    def adjoint(self, v: Array) -> Array:
        """For a v that is zero in the last rows too."""
        for _ in range(self.order):
            v = backend_of(v).shifted(v, 1) - v
        return v

    def gram(self, w: Array | None) -> Band:
        assert w is None
        backend, row = backend_of(self), difference_row(self.order)
        ones = [backend.keep(self._has_row(i)[:, None], self.one) for i in range(self.order + 1)]
        return tuple(
            total(row[i] * c * ones[i] for i, c in enumerate(row[k:]))
            for k in range(self.order + 1)
        )

    def _has_row(self, back: int) -> Array:
        """For each j, whether D has a row j - `back` that is not zero."""
        backend = backend_of(self)
        j = backend.arange(self.terms) - back
        return (j >= 0) & (j < backend.length(self.terms) - self.order)

    def diagonal(self, w: Array | None) -> Array:
        return self.one * math.comb(2 * self.order, self.order)

    def dense(self) -> Any:
        unit = identity(self.terms, self.one.dtype, backend_of(self))
        return DenseOperator(columns=self.apply(unit[None, ...]))
