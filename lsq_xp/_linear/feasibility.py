"""Finds out whether any coefficients meet a signal's bounds and constraints."""

import math

from .._arrays import as_divisor, largest, multiply, vecmat
from .._backend import Array, backend_of, compiled
from .._basis import WorkingBasis
from .._basis.working import change_of_basis
from .._linalg.active_set import minimise
from .._linalg.elimination import eliminate
from .._linalg.least_squares import Bounds, Constraints, default_rtol

# A constraint with fewer than three digits left cannot be said to be met.
_MOST_ROUNDING = 1e-3


def is_crossed(lower: Array, upper: Array) -> Array:
    """Whether no number lies within the bounds."""
    return (lower > upper) | (lower == math.inf) | (upper == -math.inf)


@compiled
def nearest_to_feasible(
    given: tuple[Constraints, Bounds | None], *, eps: float, own_eps: float
) -> tuple[Array, Array]:
    """The real x of least ‖C·x - d‖ within the bounds, and whether that is more than rounding.

    A row may miss by the `eps` of the fit, or by the `own_eps` of C and d in any row.
    """
    backend, (_, p, n) = backend_of(given[0].matrix), given[0].matrix.shape
    xp = backend.xp

    def of_tile(tile: tuple[Constraints, Bounds | None]) -> tuple[Array, Array]:
        (matrix, values, _), bounds = tile
        if backend.finfo(matrix.dtype).is_complex:
            real, imag = xp.real(matrix), xp.imag(matrix)
            blocks = [xp.concat(row, axis=2) for row in ([real, -imag], [imag, real])]
            matrix = xp.concat(blocks, axis=1)
            values = xp.concat([xp.real(values), xp.imag(values)], axis=1)
        scale = as_divisor(largest(matrix, 1), backend)
        size = as_divisor(largest(matrix / scale), backend)
        columns, values = xp.matrix_transpose(matrix / scale / size), values / size[..., 0]
        scale = scale[:, 0, :]
        lower, upper = (-math.inf, math.inf) if bounds is None else bounds[:2]
        rtol = backend.full((1, 1), default_rtol(n, backend.finfo(scale.dtype).eps), scale.dtype)
        x = minimise(columns, values, lower * scale, upper * scale, rtol, None)[0].x
        sizes = xp.abs(values) + vecmat(xp.abs(x), xp.abs(columns))
        allowed = default_rtol(n, eps) * sizes + default_rtol(n, own_eps) * largest(sizes)
        return x / scale, xp.any(xp.abs(values - vecmat(x, columns)) > allowed, axis=-1)

    return backend.map_tiles(of_tile, given, 64 * n * (n + p))


@compiled
def independent_rows(matrix: Array, *, eps: float) -> Array:
    """Which rows of C `(1, p, n)` do not follow from the earlier ones, to the rounding `eps`."""
    return eliminate(matrix, rtol=default_rtol(matrix.shape[2], eps)).independent


@compiled
def cancels_in(basis: WorkingBasis, matrix: Array, *, eps: float) -> Array:
    """Whether the change to the working terms leaves a row of C, known to `eps`, too few digits."""
    backend = backend_of(matrix)
    xp, n = backend.xp, matrix.shape[2]

    def of_tile(tile: WorkingBasis) -> Array:
        change = xp.matrix_transpose(change_of_basis(tile, n, matrix.dtype, backend))
        rounding = eps * largest(multiply(xp.abs(matrix), xp.abs(change)))
        return xp.any(rounding > _MOST_ROUNDING * largest(multiply(matrix, change)), axis=(1, 2))

    return backend.map_tiles(of_tile, basis, 64 * n * sum(matrix.shape))
