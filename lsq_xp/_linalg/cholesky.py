"""Cholesky's factorisation G = RᴴR of a stack of Gram matrices, batch last."""

from .._backend import Array, Step, backend_of
from .triangular import extend_inverse


def cholesky(gram: Array, noise: Array | None) -> tuple[Array, Array]:
    """R and its inverse S, so that G⁻¹ = S·Sᴴ, skipping the columns lost in `noise`.

    `gram` is `(n, n, batch)` and `noise` is `(n, batch)`. Only the part of R above the diagonal
    is meaningful.
    """
    backend = backend_of(gram)

    def next_row(state: tuple[Array, Array], at: Step) -> tuple[Array, Array]:
        r, inverse = state
        above = r[at.before, at.j, :]
        known = backend.dot(backend.conj(above)[:, None, :], r[at.before, at.onward, :], -3)
        row = gram[at.j, at.onward, :] - known
        pivot = backend.xp.sqrt(backend.real(row[at.first, :]))
        inverse, reciprocal = extend_inverse(inverse, at, above, pivot, noise)
        return backend.assign(r, (at.j, at.onward, ...), row * reciprocal), inverse

    blank = backend.zeros(gram.shape, gram.dtype), backend.zeros(gram.shape, gram.dtype)
    return backend.sweep(gram.shape[0], next_row, blank)
