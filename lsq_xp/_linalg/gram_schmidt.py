"""The thin QR factorisation of a stack of matrices, as users see it."""

from typing import Any

from .._arrays import (
    adjoint,
    batch_first,
    batch_last,
    from_rows,
    largest,
    nonzero,
    sum_of_squares,
    to_rows,
    upper_half,
    working_type,
)
from .._backend import Array, DType, Step, backend_of, common_backend, compiled
from .._distributed import distributed
from .lstsq import all_finite, read_matrices
from .mgs import modified_gram_schmidt
from .triangular import diagonal_of


@distributed
def gram_schmidt(a: Any) -> tuple[Array, Array]:
    """Factorise every matrix of a stack as q·r, by modified Gram-Schmidt.

    Parameters
    ----------
    a : array, shape (..., m, n)
        Tall, wide or rank-deficient; real or complex.

    Returns
    -------
    q : array, shape (..., m, min(m, n))
        Orthonormal columns, to working precision. Where a column of a depends on the earlier
        ones, q has a unit vector orthogonal to all its others.
    r : array, shape (..., min(m, n), n)
        Upper triangular, with a real diagonal ≥ 0. Both are all NaN where a is not finite.
    """
    backend = common_backend(a=a)
    with backend.active():
        a = read_matrices(a, backend)
        dtype, batch, (m, n) = working_type(a, backend), tuple(a.shape[:-2]), a.shape[-2:]
        if 0 in a.shape:
            thin = min(m, n)
            return backend.zeros((*batch, m, thin), dtype), backend.zeros((*batch, thin, n), dtype)
        q, r = _factorise_stack(to_rows(a, batch, 2), dtype=dtype)
        return from_rows(q, batch), from_rows(r, batch)


@compiled
def _factorise_stack(a: Array, *, dtype: DType) -> tuple[Array, Array]:
    backend = backend_of(a)
    m, n = a.shape[1:]
    footprint = 4 * (m + n) * min(m, n) * backend.finfo(dtype).itemsize
    return backend.map_tiles(lambda t: _factorise(backend.cast(t, dtype)), a, footprint)


def _factorise(a: Array) -> tuple[Array, Array]:
    backend = backend_of(a)
    xp, thin = backend.xp, min(a.shape[1:])
    finite = all_finite(a)[:, None, None]
    a = backend.keep(finite, a)
    scale = nonzero(backend.detach(largest(a, 1)))[..., :thin]
    square = a[..., :thin] / scale

    q, r, inverse = modified_gram_schmidt(batch_last(xp.matrix_transpose(backend.detach(square))))
    missing = diagonal_of(r) == 0
    if backend.may_any(missing & finite[:, 0, 0]):
        q = _complete(q, missing)
    factors = xp.matrix_transpose(batch_first(q)), batch_first(r), batch_first(inverse)
    if backend.differentiating(a):
        factors = backend.implicit(factors, _step, (square, batch_first(missing)))

    q, r = factors[0], factors[1] * scale
    if thin < a.shape[2]:
        r = xp.concat([r, backend.matmul(adjoint(q), a[..., thin:])], axis=2)
    q, r = (backend.contiguous(xp.where(~finite, float("nan"), f)) for f in (q, r))
    return q, r


def _complete(q: Array, missing: Array) -> Array:
    """Replace the zero columns of Q, `(n, m, batch)`, with unit vectors orthogonal to the rest."""
    backend = backend_of(q)
    xp = backend.xp

    def fill_column(q: Array, at: Step) -> Array:
        # The axis that Q covers least has the most left once Q is projected out.
        least = xp.argmin(sum_of_squares(q, -3), axis=0)
        column = backend.cast(backend.arange(q.shape[1], least.dtype)[:, None] == least, q.dtype)
        for _ in range(2):
            projections = backend.dot(backend.conj(q), column, -2)
            column = column - backend.dot(q, projections[:, None, :], -3)
        column = column / xp.sqrt(sum_of_squares(column, -2))
        return backend.assign(q, (at.j, ...), xp.where(missing[at.j, :], column, q[at.j, ...]))

    return backend.fori_loop(q.shape[0], fill_column, q)


def _step(factors: tuple[Array, ...], _here: Any, moved: tuple[Array, Array]) -> tuple[Array, ...]:
    """A Newton step on A = QR and QᴴQ = I, up to constants.

    With S = R⁻¹, let U be the upper triangle, with half the diagonal, of C + Cᴴ for C = Qᴴ·A'·S.
    Then Q moves by A'·S - Q·U and S by -S·U. A column that fills a gap in the rank turns just
    enough to stay orthogonal to the others, and R follows from R = Qᴴ·A.
    """
    (q, r, inverse), (a, missing) = factors, moved
    backend = backend_of(q)
    xp, product = backend.xp, backend.matmul
    kept = ~missing[:, None, :]
    image = product(a, inverse)
    overlap = backend.keep(xp.matrix_transpose(kept), product(adjoint(q), image))
    overlap = overlap + adjoint(overlap)
    upper = upper_half(overlap)
    dq = image - product(q, upper)
    dq = dq - backend.keep(~kept, product(q, product(adjoint(dq), q)))
    dr = xp.triu(product(adjoint(dq), product(q, r)) + product(adjoint(q), a))
    return dq, dr, -product(inverse, upper)
