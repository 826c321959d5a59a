"""The factorisation A = QR by modified Gram-Schmidt, for a stack with the batch last.

Björck, Numerical Methods for Least Squares Problems, section 2.4.
"""

from .._arrays import sum_of_squares
from .._backend import Array, Step, backend_of
from .triangular import extend_inverse, upper_part

_Triple = tuple[Array, Array, Array]

# A remainder this many roundings of its own column holds no direction.
_ROUNDINGS = 4


def modified_gram_schmidt(columns: Array, noise: Array | None = None) -> _Triple:
    """The columns of Q, then R and its inverse, from the `columns` `(n, m, batch)` of A.

    Each column is orthogonalised a second time before it is normalised, which keeps Q orthonormal
    to working precision however ill-conditioned A is. A column that vanishes, or is lost in
    `noise` `(n, batch)`, leaves zeros in Q, in its row of R and in its column of the inverse.
    Entries should be of order one at most, since their squares are summed.
    """
    backend = backend_of(columns)
    xp, dtype = backend.xp, columns.dtype
    n, _, batch = columns.shape
    columns = backend.workspace(columns)
    rounding = (_ROUNDINGS * backend.finfo(dtype).eps) ** 2 * sum_of_squares(columns, -2)

    def next_column(state: tuple[Array, ...], at: Step) -> tuple[Array, ...]:
        rest, q, r, inverse = state
        column = rest[at.j, ...]
        again = backend.dot(backend.conj(q[at.before, ...]), column, -2)
        column = column - backend.dot(q[at.before, ...], again[:, None, :], -3)
        above = r[at.before, at.j, :] + again

        # What shrinks on the second pass too was only the rounding error of the first.
        length = sum_of_squares(column, -2)
        vanished = length <= rounding[at.j, :] + sum_of_squares(again, -2)
        pivot = xp.where(vanished, 0, xp.sqrt(length))
        inverse, reciprocal = extend_inverse(inverse, at, above, pivot, noise)
        unit = column * reciprocal

        projections = backend.dot(backend.conj(unit), rest[at.after, ...], -2)
        rest = backend.subtract_at(rest, (at.after, ...), projections[:, None, :] * unit)
        r = backend.assign(r, (at.before, at.j, ...), above)
        r = backend.assign(r, (at.j, at.after, ...), projections)
        r = backend.assign(
            r, (at.j, at.j, ...), backend.cast(backend.keep(reciprocal > 0, pivot), dtype)
        )
        return rest, backend.assign(q, (at.j, ...), unit), r, inverse

    square = (n, n, batch)
    start = (
        columns,
        xp.zeros_like(columns),
        backend.zeros(square, dtype),
        backend.zeros(square, dtype),
    )
    _, q, r, inverse = backend.fori_loop(n, next_column, start)
    return q, upper_part(r), inverse
