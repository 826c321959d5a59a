"""Orthogonal factorisations of a stack of scaled matrices, all in one form."""

from typing import NamedTuple

from .._arrays import adjoint, batch_first, batch_last, multiply, sum_of_squares
from .._backend import Array, backend_of
from .cholesky import inverse_cholesky
from .least_squares import default_rtol
from .mgs import modified_gram_schmidt
from .sums import gram_of
from .triangular import diagonal_of, rank_of

METHODS = ("auto", "normal", "qr", "svd")

# Past these sizes a library call for each matrix is faster than Gram-Schmidt across the stack:
# the columns of any matrix, and points × columns² of a tall one.
_MOST_COLUMNS, _MOST_WORK = 48, 4000


class Factors(NamedTuple):
    """A = Q·R and A⁺ = S·Qᴴ, each transposed. The columns of Q are orthonormal or zero."""

    q: Array  # (batch, p, m)
    inverse: Array  # S, (batch, p, n)
    rank: Array
    #: `(batch, n, p)`, where S is the inverse of a triangle, and so needs a correction.
    r: Array | None = None

    def back_substitute(self, z: Array) -> Array:
        """Solve R·x = z. One correction makes multiplying by R⁻¹ as stable as substitution."""
        x = multiply(z, self.inverse)
        return x if self.r is None else x + multiply(z - multiply(x, self.r), self.inverse)


def factorise(columns: Array, rtol: Array, method: str) -> Factors:
    """Factorise matrices given as finite `columns` `(batch, n, m)` of order one at most.

    Singular values under `rtol` `(batch or 1,)` times the largest, or times one if that is more,
    count as zero. `"auto"` and `"svd"` then give the solution of minimum norm, and the others
    leave dependent unknowns at zero.
    """
    batch, n, m = columns.shape
    triangular = {"normal": _by_cholesky, "qr": _by_gram_schmidt}.get(method)
    if m >= n and triangular is not None:
        return triangular(columns, rtol)
    if m >= n:
        large = n > _MOST_COLUMNS or (m > 2 * n and m * n * n > _MOST_WORK)
        return (
            _by_svd(columns, rtol)
            if batch == 1 or large
            else _by_qr_then_svd(columns, rtol, method)
        )
    if triangular is None:
        return _by_adjoint(columns, rtol, method)

    def without_dependent_columns(arguments: tuple[Array, Array]) -> Factors:
        columns, rtol = arguments
        independent = diagonal_of(batch_last(triangular(columns, rtol).inverse)) > 0
        return _by_adjoint(backend.keep(batch_first(independent)[..., None], columns), rtol, "svd")

    # With independent rows, every method gives the solution of minimum norm.
    backend, factors = backend_of(columns), _by_adjoint(columns, rtol, "auto")
    return backend.apply_where(
        factors.rank < m, without_dependent_columns, (columns, rtol), factors
    )


def _by_svd(columns: Array, rtol: Array) -> Factors:
    """The truncated SVD A = U·Σ·Vᴴ, with Q = U and S = V·Σ⁻¹. It is backward stable.

    Golub and Van Loan, Matrix Computations, section 5.5.
    """
    backend = backend_of(columns)
    xp = backend.xp
    u, sigma, vh = backend.svd(xp.matrix_transpose(columns))
    kept = sigma > rtol[:, None] * xp.where(sigma[:, :1] < 1, 1, sigma[:, :1])
    q = backend.keep(kept[..., None], xp.matrix_transpose(u))
    inverse = backend.conj(vh) / xp.where(kept, sigma, xp.inf)[..., None]
    return Factors(q, inverse, backend.count(kept))


def _by_gram_schmidt(columns: Array, rtol: Array) -> Factors:
    stack = batch_last(columns)
    q, r, inverse = modified_gram_schmidt(stack, _noise(sum_of_squares(stack, -2), rtol))
    return Factors(batch_first(q), _rows(inverse), rank_of(inverse), _rows(r))


def _by_qr_then_svd(columns: Array, rtol: Array, method: str) -> Factors:
    """A = Q·R, and where the rank is in doubt R = U·Σ·Vᴴ, so that the SVD of A is (QU)·Σ·Vᴴ.

    Chan, An improved algorithm for computing the SVD, ACM TOMS 8 (1982).
    """
    backend, n = backend_of(columns), columns.shape[1]
    xp = backend.xp
    q, r, inverse = modified_gram_schmidt(batch_last(columns))
    factors = Factors(batch_first(q), _rows(inverse), rank_of(inverse), _rows(r))

    def decompose(arguments: tuple[Factors, Array]) -> Factors:
        qr, rtol = arguments
        small = _by_svd(qr.r, rtol)
        # A column that vanished is a row of zeros in R, whatever rounding makes of its σ.
        kept = (backend.arange(n, xp.int32) < qr.rank[:, None])[..., None]
        ut = backend.keep(kept, small.q)
        inverse, rank = backend.keep(kept, small.inverse), xp.minimum(small.rank, qr.rank)
        return Factors(multiply(ut, qr.q), inverse, rank, multiply(qr.r, adjoint(ut)))

    if method == "svd":
        return decompose((factors, rtol))
    # Frobenius norms bound σ_max and 1 / σ_min from above.
    largest, reciprocal = (xp.sum(sum_of_squares(a, -3), axis=0) for a in (r, inverse))
    sure = (factors.rank == n) & (xp.where(largest < 1, 1, largest) * reciprocal * rtol**2 < 1)
    return backend.apply_where(~sure, decompose, (factors, rtol), factors)


def _by_cholesky(columns: Array, rtol: Array) -> Factors:
    """CholeskyQR, whose Q = A·S is orthonormal only to κ²·eps."""
    backend, n = backend_of(columns), columns.shape[1]
    xp, gram = backend.xp, backend.contiguous(gram_of(columns, None))
    # Forming AᴴA loses the half of the digits that would tell a smaller pivot from zero.
    squares = diagonal_of(gram)
    lost = xp.sqrt(default_rtol(n, backend.finfo(gram.dtype).eps) * squares)
    inverse = inverse_cholesky(gram, xp.maximum(lost, _noise(squares, rtol)))
    return Factors(multiply(_rows(inverse), columns), _rows(inverse), rank_of(inverse))


def _by_adjoint(columns: Array, rtol: Array, method: str) -> Factors:
    """For a wide A: with Aᴴ = Q·R, the solution of least norm is Q times that for A·Q."""
    tall = factorise(adjoint(columns), rtol, method)
    square = factorise(multiply(tall.q, columns), rtol, method)
    r = multiply(columns, adjoint(square.q))
    return Factors(square.q, multiply(square.inverse, tall.q), square.rank, r)


def _noise(squares: Array, rtol: Array) -> Array:
    """How far each column may be off, when the longest stands in for σ_max."""
    xp = backend_of(squares).xp
    longest = xp.max(squares, axis=0)
    return xp.broadcast_to(rtol * xp.sqrt(xp.where(longest < 1, 1, longest)), squares.shape)


def _rows(stack: Array) -> Array:
    """Each matrix of a batch-last stack transposed, with the batch first."""
    return backend_of(stack).xp.permute_dims(stack, (2, 1, 0))
