"""Dense matrices as operators: in general, shared by many signals, and of Chebyshev polynomials."""

import functools
import operator
from collections.abc import Sequence
from typing import Self

from .._arrays import multiply, squared, sum_of_squares, vecmat
from .._backend import HOST, Array, backend_of, constant_table
from .cholesky import inverse_cholesky
from .factors import DenseFactor
from .least_squares import LeastSquares, Operator, Solution
from .qr import solve_by_qr
from .sums import gram_of, inner

# Terms up to which one small product assembles Gram matrices faster than two gathers.
_FEW_TERMS = 24
_LARGEST_TABLE = 2**23  # elements, in the products of all pairs of terms


class DenseOperator(Operator):
    """Its Gram matrix is `(n, n, signals)`, and right on and above the diagonal."""

    columns: Array  # Aᵀ, (signals or 1, n, m)

    def apply(self, x: Array, like: Array = None) -> Array:
        return multiply(x, self.columns, like)

    def adjoint(self, v: Array) -> Array:
        return inner(v, backend_of(v).conj(self.columns))

    def gram(self, w: Array | None) -> Array:
        return gram_of(self.columns, w)

    def diagonal(self, w: Array | None) -> Array:
        if w is None:
            return sum_of_squares(self.columns, -1)
        return vecmat(w, backend_of(w).xp.matrix_transpose(squared(self.columns)))

    def dense(self) -> "DenseOperator":
        return DenseOperator(columns=self.columns)

    def cholesky(self, grams: Sequence[Array]) -> DenseFactor:
        gram = functools.reduce(operator.add, grams)
        return DenseFactor.of(inverse_cholesky(backend_of(gram).contiguous(gram)))

    def prefers_qr(self, problem: LeastSquares) -> bool:
        """A matrix that all signals share is factorised once, so it takes the surest solver."""
        if problem.is_shared():
            return True
        m, n = problem.shape
        return m + sum(rows.matrix.dense().columns.shape[2] for rows in problem.extra_rows()) < n

    def solve_by_qr(self, problem: LeastSquares, method: str) -> Solution:
        return solve_by_qr(problem, method)


class SharedOperator(DenseOperator):
    """One A for many signals with their own weights: all their Gram matrices are one product."""

    products: Array  # conj(aᵢ)·aⱼ for i ≤ j, (1, n(n + 1)/2, m)

    @classmethod
    def of(cls, columns: Array) -> Self:
        backend = backend_of(columns)
        pairs = _upper_pairs(backend, None, columns.shape[1])
        left, right = (backend.xp.take(columns, pairs[k, :], axis=1) for k in range(2))
        return cls(columns=columns, products=backend.conj(left) * right)

    def gram(self, w: Array | None) -> Array:
        if w is None:
            return super().gram(w)
        backend, n = backend_of(w), self.columns.shape[1]
        sums = _weighted_sums(w, self.products)
        entries = backend.xp.take(sums, _packed_index(backend, None, n), axis=0)
        return backend.xp.reshape(entries, (n, n, sums.shape[1]))


class ChebyshevOperator(DenseOperator):
    """The Chebyshev polynomials T₀ … Tₙ₋₁, whose Gram matrix costs O(mn) and not O(mn²).

    Since TᵢTⱼ = (Tᵢ₊ⱼ + T₍ᵢ₋ⱼ₎) / 2, the 2n - 1 moments Σ w·Tₖ give all n² entries (Mason and
    Handscomb, Chebyshev Polynomials, chapter 2).
    """

    #: T₀ … T₂ₙ₋₂, if many signals share them.
    extended: Array | None

    def normal_equations(self, w: Array | None, wb: Array) -> tuple[Array, Array]:
        if self.columns.shape[0] == 1 and w is None:
            return super().normal_equations(w, wb)
        if self.extended is not None:
            return _gram_of_moments(_weighted_sums(w, self.extended)), self.adjoint(wb)
        backend, (signals, _, m) = backend_of(wb), wb.shape
        xp, ends = backend.xp, (self.columns[:, :1, :], self.columns[:, -1:, :])
        if w is not None:
            ends = backend.cast(w, wb.dtype)[:, None, :], w[:, None, :] * ends[1]
        # The first and last rows of the Gram matrix hold all the moments.
        rows = xp.concat([*(xp.broadcast_to(end, (signals, 1, m)) for end in ends), wb], axis=1)
        sums = self.adjoint(rows)
        first, last = (xp.matrix_transpose(sums[:, k, :]) for k in range(2))
        higher = 2 * last - xp.flip(first, axis=0)
        moments = xp.concat([first, higher[1:, :]]) if first.shape[0] > 1 else first
        return _gram_of_moments(moments), sums[:, 2:, :]


def repays_table(signals: int, m: int, n: int) -> bool:
    """Whether so many signals with weights of their own gain by a `SharedOperator`."""
    return 2 * signals > n and n * n * m <= _LARGEST_TABLE


def for_signals(columns: Array, signals: int) -> DenseOperator:
    """The operator that is to serve so many `signals`."""
    count, n, m = columns.shape
    if count == 1 and repays_table(signals, m, n):
        return SharedOperator.of(columns)
    return DenseOperator(columns=columns)


def _weighted_sums(w: Array, table: Array) -> Array:
    """Σ w·row for each row of a shared `table`, `(rows, signals)`."""
    backend = backend_of(w)
    return backend.xp.matrix_transpose(
        inner(backend.cast(w, table.dtype)[:, None, :], table)[:, 0, :]
    )


def _gram_of_moments(moments: Array) -> Array:
    backend, n = backend_of(moments), (moments.shape[0] + 1) // 2
    xp = backend.xp
    if n <= _FEW_TERMS:
        combinations = backend.cast(_moment_combinations(backend, moments.dtype, n), moments.dtype)
        entries = backend.matmul(combinations, moments)
    else:
        index, halves = _moment_index(backend, None, n), 0.5 * moments
        entries = xp.take(halves, index[0, :], axis=0) + xp.take(halves, index[1, :], axis=0)
    return xp.reshape(entries, (n, n, moments.shape[1]))


@constant_table
def _moment_index(n: int) -> Array:
    """i + j and |i - j|, for each entry in turn."""
    i, j = divmod(HOST.arange(n * n, HOST.xp.int32), n)
    return HOST.xp.stack([i + j, abs(i - j)])


@constant_table
def _moment_combinations(n: int) -> Array:
    return HOST.xp.eye(2 * n - 1)[_moment_index(HOST, None, n)].mean(axis=0)


@constant_table
def _upper_pairs(n: int) -> Array:
    return HOST.asarray(HOST.xp.triu_indices(n), HOST.xp.int32)


@constant_table
def _packed_index(n: int) -> Array:
    """Where `_upper_pairs` has each entry on or above the diagonal."""
    i, j = divmod(HOST.arange(n * n, HOST.xp.int32), n)
    return i * n - i * (i + 1) // 2 + j
