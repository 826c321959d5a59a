"""One form for every factorisation of a stack of tall matrices, and the solve that it allows."""

from typing import NamedTuple

from .._arrays import adjoint, batch_first, batch_last, nonzero, norm, sum_of_squares
from .._backend import Array, Backend, DType, backend_of, tree_map
from .cholesky import cholesky
from .qr import modified_gram_schmidt
from .triangular import diagonal_of, rank_of

METHODS = ("auto", "normal", "qr", "svd")

# With more columns than this, a call to the library for each matrix costs less than our sweeps.
_MOST_SWEPT = 48


class Factors(NamedTuple):
    """A = Q·R and A⁺ = S·Qᴴ, batch last. The columns of Q are orthonormal or zero."""

    q: Array  # (n, m, batch): column by column
    r: Array  # (n, n, batch)
    inverse: Array  # S, (n, n, batch); (AᴴA)⁺ = S·Sᴴ
    rank: Array  # (batch,)


def rounding_of(terms: int, like: DType, backend: Backend) -> float:
    """How far rounding may move a singular value, when the columns have unit length."""
    return 4 * (terms + 2) * backend.limits(like).eps


def scale_columns(columns: Array, root: Array, floors: Array) -> tuple[Array, Array, Array]:
    """Weighted `columns` `(signals, terms, points)` over their sizes, which are also returned.

    A column's size is its length. A bounded term is never scaled up beyond a constant of one,
    so that a column of rounding errors stays small. Last comes whether a signal is finite.
    """
    backend = backend_of(columns)
    xp = backend.xp
    sizes = xp.maximum(norm(columns), floors * norm(root)[:, None])
    finite = xp.all(xp.isfinite(sizes), axis=-1)
    sizes = nonzero(backend.keep(finite[:, None], sizes))
    return backend.keep(finite[:, None, None], columns) / sizes[..., None], sizes, finite


def factorise(columns: Array, cutoff: Array, method: str) -> Factors:
    """Factorise matrices given as `columns` `(n, m, batch)`, with entries of order one at most.

    Singular values under `cutoff` `(batch or 1,)` times the largest, or times one if that is
    more, count as zero.
    """
    backend, (n, m, batch) = backend_of(columns), columns.shape
    # Sweeps pay on many small matrices, unless they must first be compiled.
    if method in ("auto", "svd") and m >= n and (batch == 1 or n > _MOST_SWEPT or backend.compiles):
        q, r = backend.qr(backend.xp.permute_dims(columns, (2, 1, 0)))
        return _with_svd(backend.xp.permute_dims(q, (2, 1, 0)), batch_last(r), cutoff)
    return _FACTORISATIONS[method](columns, cutoff)


def _by_normal_equations(columns: Array, cutoff: Array) -> Factors:
    backend = backend_of(columns)
    xp, n = backend.xp, columns.shape[0]
    gram = backend.stacked_product(backend.conj(columns), _transposed(columns))
    # Forming AᴴA loses the half of the digits that would tell a smaller pivot from zero.
    squares = diagonal_of(gram)
    lost = xp.sqrt(rounding_of(n, columns.dtype, backend) * squares)
    inverse, r = cholesky(gram, xp.maximum(lost, _noise(squares, cutoff)), with_factor=True)
    q = backend.stacked_product(_transposed(inverse), columns)
    return Factors(q, r, inverse, rank_of(inverse))


def _by_qr(columns: Array, cutoff: Array) -> Factors:
    q, r, inverse = modified_gram_schmidt(columns, _noise(sum_of_squares(columns, -2), cutoff))
    return Factors(q, r, inverse, rank_of(inverse))


def _by_qr_or_svd(columns: Array, cutoff: Array) -> Factors:
    """QR, and the SVD for only those matrices whose rank it leaves in doubt."""
    backend = backend_of(columns)
    q, r, inverse = modified_gram_schmidt(columns)
    factors = Factors(q, r, inverse, rank_of(inverse))
    # Frobenius norms bound σ_max and 1 / σ_min from above.
    largest, reciprocal = (backend.xp.sum(sum_of_squares(a, -3), axis=0) for a in (r, inverse))
    sure = (factors.rank == r.shape[0]) & (_at_least_one(largest) * reciprocal * cutoff**2 < 1)
    if not backend.any(~sure):
        return factors

    def decompose(rows: tuple[Array, ...]) -> Factors:
        return tree_map(batch_first, _with_svd(*tree_map(batch_last, rows)))

    rows = tree_map(batch_first, factors)
    return tree_map(batch_last, backend.redo(decompose, (rows.q, rows.r, cutoff), 0, ~sure, rows))


def _by_svd(columns: Array, cutoff: Array) -> Factors:
    return _with_svd(*modified_gram_schmidt(columns)[:2], cutoff)


def _with_svd(q: Array, r: Array, cutoff: Array) -> Factors:
    """With A = Q·R and R = U·Σ·Vᴴ, the SVD of A is (QU)·Σ·Vᴴ. Only the small R is decomposed."""
    backend = backend_of(r)
    xp = backend.xp
    # No library may be trusted to return from the SVD of a matrix that is not finite.
    r = batch_first(backend.keep(xp.isfinite(r), r))
    u, sigma, vh = backend.svd(r)
    kept = sigma > (cutoff * _at_least_one(sigma[:, 0]))[:, None]
    # A column that vanished is a row of zeros in R, whatever rounding makes of its σ.
    rows = backend.count(xp.any(r != 0, axis=-1))
    kept = kept & (backend.arange(r.shape[1], xp.int32) < rows[:, None])
    u = batch_last(backend.keep(kept[:, None, :], u))
    return Factors(
        q=backend.stacked_product(_transposed(u), q),
        r=batch_last(backend.keep(kept, sigma)[..., None] * vh),
        inverse=batch_last(adjoint(vh) * backend.keep(kept, 1 / sigma)[:, None, :]),
        rank=backend.count(kept),
    )


_FACTORISATIONS = {
    "auto": _by_qr_or_svd,
    "normal": _by_normal_equations,
    "qr": _by_qr,
    "svd": _by_svd,
}


def _noise(squares: Array, cutoff: Array) -> Array:
    """How far each column may be off, when the longest stands in for σ_max."""
    xp = backend_of(squares).xp
    return xp.broadcast_to(cutoff * xp.sqrt(_at_least_one(xp.max(squares, axis=0))), squares.shape)


def _at_least_one(a: Array) -> Array:
    return backend_of(a).fill(a < 1, 1, a)


def _transposed(a: Array) -> Array:
    return backend_of(a).xp.permute_dims(a, (1, 0, 2))


def solve(factors: Factors, b: Array) -> tuple[Array, Array]:
    """The least-squares solutions `(n, k, batch)` for `b` `(m, k, batch)`, and the residuals."""
    backend = backend_of(b)
    q, qh = _transposed(factors.q), backend.conj(factors.q)
    z = backend.stacked_product(qh, b)
    residual = b - backend.stacked_product(q, z)
    # A second projection gives b the accuracy that Gram-Schmidt gave the columns of A.
    again = backend.stacked_product(qh, residual)
    return back_substitute(factors, z + again), residual - backend.stacked_product(q, again)


def back_substitute(factors: Factors, z: Array, *, correct: bool = True) -> Array:
    """Solve R·x = z. One correction makes multiplying by R⁻¹ as stable as substitution."""
    product = backend_of(z).stacked_product
    x = product(factors.inverse, z)
    return x + product(factors.inverse, z - product(factors.r, x)) if correct else x
