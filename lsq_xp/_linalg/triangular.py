"""The inverse S of an upper triangular factor R, grown a column at a time as R appears.

Stacks have the batch last, so that each step is a few long vector operations.

Column j of S is v / R[j, j], where A·v is what remains of column j of A once the earlier columns
are projected out. That gives a rank test which does not need pivoting: if each column of A may be
off by `noise`, then the remainder may be off by ‖noise ∘ v‖, and a smaller one means nothing.
A dependent column gets a zero column in S, and so a zero coefficient.
"""

from .._arrays import sum_of_squares
from .._backend import Array, Step, backend_of


def extend_inverse(
    inverse: Array, at: Step, above: Array, pivot: Array, noise: Array | None
) -> tuple[Array, Array]:
    """Add column j to S, given the part of R `above` the diagonal and the `pivot` on it.

    Returns S and 1 / pivot, which is 0 for a dependent column.
    """
    backend = backend_of(inverse)
    earlier = backend.dot(inverse[at.before, at.before, :], above, -2)
    independent = pivot > 0
    if noise is not None:
        least = sum_of_squares(earlier * noise[at.before, :], -2) + noise[at.j, :] ** 2
        independent = pivot * pivot > least
    reciprocal = backend.xp.where(~independent, 0, 1 / pivot)
    inverse = backend.assign(inverse, (at.before, at.j, ...), earlier * -reciprocal)
    diagonal = backend.cast(reciprocal, inverse.dtype)
    return backend.assign(inverse, (at.j, at.j, ...), diagonal), reciprocal


def matvec(inverse: Array, z: Array) -> Array:
    """S·z for z `(..., n, batch)`."""
    return backend_of(z).dot(inverse, z[..., None, :, :], -2)


def rmatvec(inverse: Array, v: Array) -> Array:
    """Sᴴ·v for v `(..., n, batch)`."""
    backend = backend_of(v)
    return backend.dot(backend.conj(inverse), backend.contiguous(v)[..., None, :], -3)


def diagonal_of(a: Array) -> Array:
    """The real diagonal `(n, batch)` of a stack `(n, n, batch)`."""
    xp = backend_of(a).xp
    return xp.real(xp.matrix_transpose(xp.linalg.diagonal(xp.permute_dims(a, (2, 0, 1)))))


def rank_of(inverse: Array) -> Array:
    return backend_of(inverse).count(diagonal_of(inverse) > 0, axis=0)


def upper_part(a: Array) -> Array:
    """Zero a stack below the diagonal."""
    backend = backend_of(a)
    rows, columns = backend.arange(a.shape[0]), backend.arange(a.shape[1])
    return backend.keep((rows[:, None] <= columns)[..., None], a)
