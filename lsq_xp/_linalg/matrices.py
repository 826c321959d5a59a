"""The matrix A of a least-squares problem, in the forms that make its products cheapest.

Vectors are rows, `(signals, k, length)`, so that a shared A serves a tile in one matrix product.
"""

from typing import Self

from .._arrays import batch_last, multiply
from .._backend import HOST, Array, Node, backend_of, constant_table, tree_map
from .sums import inner

# Terms up to which one small product assembles Gram matrices faster than two gathers.
_FEW_TERMS = 24


class Matrix(Node):
    """A dense A for each signal, or one for all."""

    columns: Array  # Aᵀ, (signals or 1, n, m)

    def block(self, points: slice) -> Self:
        return tree_map(lambda a: a[..., points], self)

    def apply(self, x: Array, like: Array) -> Array:
        """A·x, in the memory order of `like`."""
        return multiply(x, self.columns, like)

    def adjoint(self, v: Array) -> Array:
        """Aᴴ·v."""
        return inner(v, backend_of(v).conj(self.columns))

    def gram(self, w: Array | None) -> Array:
        """AᴴWA, `(n, n, signals)`, right on and above the diagonal. None is unit weight."""
        conjugate = backend_of(self.columns).conj(self.columns)
        return batch_last(
            inner(conjugate if w is None else w[:, None, :] * conjugate, self.columns)
        )

    def normal_equations(self, w: Array | None, wb: Array) -> tuple[Array, Array]:
        """AᴴWA and AᴴWb, given the product `wb`."""
        return self.gram(w), self.adjoint(wb)


class SharedMatrix(Matrix):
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


class ChebyshevMatrix(Matrix):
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
