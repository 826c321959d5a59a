"""Cholesky's factorisation G = RᴴR of a stack of Gram matrices, batch last.

Elimination turns [G | I] into [R | R⁻ᴴ], row by row. Column j of R is needed for the last time
just as column j of R⁻ᴴ begins, so the two triangles share one square.
"""

from .._arrays import sum_of_squares
from .._backend import Array, Step, backend_of
from .triangular import upper_part


def cholesky(
    gram: Array, noise: Array | None = None, *, with_factor: bool = False
) -> tuple[Array, Array | None]:
    """S = R⁻¹, so that G⁻¹ = S·Sᴴ, and on request R. Only the upper triangle of G is read.

    `gram` is `(n, n, batch)`. A column lost in `noise` `(n, batch)` is skipped, by the test that
    `triangular` describes.
    """
    backend = backend_of(gram)
    xp, column = backend.xp, backend.arange(gram.shape[0])[:, None]
    if backend.compiles:
        gram = upper_part(gram)

    def next_row(state: tuple[Array, Array | None], at: Step) -> tuple[Array, Array | None]:
        work, r = state
        above = backend.conj(work[at.before, at.j, :])
        known = backend.dot(above[:, None, :], work[at.before, ...], -3)
        negated = backend.deduct(known, (at.onward, ...), gram[at.j, at.onward, :])
        square = -backend.real(negated[at.j, :])
        doubt = 0
        if noise is not None:
            earlier = backend.keep(column < at.j, negated)
            doubt = sum_of_squares(earlier * noise, -2) + noise[at.j, :] ** 2
        reciprocal = backend.keep(
            square > doubt, 1 / xp.sqrt(backend.fill(square <= doubt, 1, square))
        )
        row = negated * -reciprocal
        if r is not None:
            r = backend.assign(r, (at.j, ...), row)
        row = backend.assign(row, (at.j, ...), backend.cast(reciprocal, row.dtype))
        work = backend.assign(work, (at.before, at.j, ...), 0)
        return backend.assign(work, (at.j, ...), row), r

    blank = backend.zeros(gram.shape, gram.dtype)
    start = blank, xp.zeros_like(blank) if with_factor else None
    work, r = backend.sweep(gram.shape[0], next_row, start)
    return backend.conj(xp.permute_dims(work, (1, 0, 2))), None if r is None else upper_part(r)
