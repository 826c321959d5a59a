"""Solves C·x = d for some unknowns, the basic ones, in terms of the others.

This is direct elimination by Gauss-Jordan, with each row's largest entry as its pivot (Björck,
Numerical Methods for Least Squares Problems, section 5.1.2). Unlike an orthogonal projector, it
keeps the small entries of a row beside a huge one, so the units of the unknowns do not matter.
"""

from typing import NamedTuple

from .._arrays import as_divisor, identity, largest, multiply, nonzero, vecmat
from .._backend import Array, Step, backend_of, batch_size


class Elimination(NamedTuple):
    """Each has a row for each constraint, which is zero if it depends on the earlier ones."""

    echelon: Array  # E·C, (signals or 1, p, n), with a one at each pivot and zeros above and below
    operations: Array  # E, (signals or 1, p, p)
    pivots: Array  # as `echelon`, but with those ones alone

    @property
    def basic(self) -> Array:
        return backend_of(self.pivots).xp.any(self.pivots != 0, axis=1)

    @property
    def independent(self) -> Array:
        return backend_of(self.pivots).xp.any(self.pivots != 0, axis=2)

    def reduce(self, columns: Array) -> Array:
        """Of a matrix's `columns`, those that act when the basic unknowns follow; zero for them."""
        transposed = backend_of(columns).xp.matrix_transpose(self.echelon)
        return columns - multiply(transposed, multiply(self.pivots, columns))

    def complete(self, x: Array, values: Array | None = None) -> Array:
        """x with its basic unknowns set so that C·x equals `values`, or zero."""
        backend = backend_of(x)
        xp, others = backend.xp, backend.keep(~self.basic, x)
        terms = others, xp.matrix_transpose(self.echelon)
        basic, size = -vecmat(*terms), vecmat(*map(xp.abs, terms))
        if values is not None:
            terms = values, xp.matrix_transpose(self.operations)
            basic, size = basic + vecmat(*terms), size + vecmat(*map(xp.abs, terms))
        basic = without_rounding(basic, size)
        return others + vecmat(basic, self.pivots)


def without_rounding(total: Array, size: Array, rtol: float = 0.0) -> Array:
    """A sum, or zero where its terms have cancelled. `size` is the sum of their magnitudes.

    It keeps the zeros of a sparse C exact, so that none is taken for a pivot. The terms carry the
    errors of the earlier steps, for which a quarter of the digits is allowed, or `rtol`.
    """
    backend = backend_of(total)
    value, size = backend.detach((total, size))
    rtol = max(rtol, backend.finfo(total.dtype).eps ** 0.75)
    return total - backend.keep(backend.xp.abs(value) <= rtol * size, value)


def eliminate(matrix: Array, preferred: Array | None = None, rtol: float = 0.0) -> Elimination:
    """For C `(signals or 1, p, n)`, whose entries may each be off by `rtol` of themselves.

    The pivots are among the `preferred` unknowns `(signals, n)` wherever that is possible.
    """
    backend, (count, p, n) = backend_of(matrix), matrix.shape
    xp, signals = backend.xp, batch_size((matrix, preferred))
    size = as_divisor(largest(backend.detach(matrix)), backend)
    unit = xp.broadcast_to(identity(p, matrix.dtype, backend), (count, p, p))
    given = xp.concat([matrix / size, unit], axis=2)

    def cleared(rows: Array, by: Array, pivots: Array) -> Array:
        """The `rows` of [E·C, E], less the multiples of `by` that zero them at its `pivots`."""
        multipliers = multiply(rows[..., :n], xp.matrix_transpose(pivots))
        sizes = xp.abs(rows) + multiply(xp.abs(multipliers), xp.abs(by))
        return without_rounding(rows - multiply(multipliers, by), sizes, rtol)

    def next_row(state: tuple[Array, Array], at: Step) -> tuple[Array, Array]:
        rows, pivots = state
        row = cleared(given[:, at.j, :][:, None, :], rows, pivots)
        sizes = xp.abs(backend.detach(row[..., :n]))
        if preferred is not None:
            first = backend.keep(preferred[:, None, :], sizes)
            sizes = xp.where(largest(first) > 0, first, sizes)
        index = xp.argmax(sizes, axis=-1, keepdims=True)
        is_pivot = (backend.arange(n, index.dtype) == index) & (sizes > 0)
        pivot = backend.cast(is_pivot, row.dtype)
        divisor = xp.sum(row[..., :n] * pivot, axis=-1, keepdims=True)
        row = backend.keep(divisor != 0, row / nonzero(divisor))
        row = xp.concat([xp.where(is_pivot, pivot, row[..., :n]), row[..., n:]], axis=2)

        here = (backend.arange(p) == at.j)[:, None]
        return xp.where(here, row, cleared(rows, row, pivot)), xp.where(here, pivot, pivots)

    start = tuple(backend.zeros((signals, p, k), matrix.dtype) for k in (n + p, n))
    rows, pivots = backend.fori_loop(p, next_row, start)
    return Elimination(rows[..., :n], rows[..., n:] / xp.matrix_transpose(size), pivots)
