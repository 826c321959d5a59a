"""Cholesky's factorisation G = RᴴR of a stack of Gram matrices, batch last.

Elimination turns [G | I] into [R | R⁻ᴴ], row by row (Golub and Van Loan, Matrix Computations,
section 4.2). Column j of R is needed for the last time just as column j of R⁻ᴴ begins, so the two
triangles share one square.
"""

from .._arrays import sum_of_squares
from .._backend import Array, Step, backend_of
from .triangular import diagonal_of, upper_part


def inverse_cholesky(gram: Array, noise: Array | None = None) -> Array:
    """S = R⁻¹, so that G⁻¹ = S·Sᴴ, to a relative κ(G)·eps. It reads the upper triangle of G.

    `gram` is `(n, n, batch)`. A column whose pivot is not positive, or is lost in `noise`
    `(n, batch)` by the test that `triangular` describes, is zero in S.
    """
    backend = backend_of(gram)
    xp, upper, column = backend.xp, upper_part(gram), backend.arange(gram.shape[0])[:, None]

    def next_row(work: Array, at: Step) -> Array:
        above = backend.conj(work[at.before, at.j, :])
        row = upper[at.j, ...] - backend.dot(above[:, None, :], work[at.before, ...], -3)
        pivot, least = xp.real(row[at.j, :]), 0
        if noise is not None:
            earlier = backend.keep(column < at.j, row)
            least = sum_of_squares(earlier * noise, -2) + noise[at.j, :] ** 2
        reciprocal = 1 / xp.sqrt(xp.where(pivot > least, pivot, xp.inf))
        work = backend.assign(work, (at.before, at.j, ...), 0)
        return backend.assign(work, (at.j, ...), backend.assign(row, (at.j, ...), 1) * reciprocal)

    work = backend.fori_loop(gram.shape[0], next_row, backend.zeros(gram.shape, gram.dtype))
    return backend.conj(xp.permute_dims(work, (1, 0, 2)))


def semidefinite_inverse_cholesky(gram: Array, roundings: float) -> Array:
    """As `inverse_cholesky`, less the columns that are dependent to within so many `roundings`."""
    backend = backend_of(gram)
    squares = roundings * backend.finfo(gram.dtype).eps * backend.detach(diagonal_of(gram))
    return inverse_cholesky(gram, backend.xp.sqrt(squares))
