"""QR of a banded least-squares problem, by Givens rotations.

Lawson and Hanson, Solving Least Squares Problems, chapter 27. A rotation errs in proportion to
each row's own size, so rows of very different weight keep their digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._arrays import squared
from .._backend import Array, backend_of
from .banded import Band, back_substitute, total, zero_row


class Rows(NamedTuple):
    """One row for each column j, whose `entries` start at column j + `offset`."""

    offset: int
    entries: Band
    b: Array


def solve_by_rotations(
    groups: Sequence[Rows], ridge: Array, width: int
) -> tuple[Array, Band, Array]:
    """x, the factor, and the residual sum of squares, with the rows of diag(`ridge`) added.

    The `ridge` `(n, signals or 1)` is positive, and so then is every pivot. No row may reach past
    column j + `width` - 1.
    """
    backend, n = backend_of(ridge), ridge.shape[0]
    xp = backend.xp
    entries = [a for group in groups for a in group.entries]
    zero = zero_row(ridge, *entries)
    zero_b = zero + zero_row(*(group.b for group in groups))
    ridge = xp.concat([ridge + zero, backend.full((width - 1, *zero.shape), 1, ridge.dtype)])

    def merge(state: Any, pivot: Array, *items: Array) -> Any:
        # Each row of the triangle runs from its diagonal on, and ends with its part of Qᵀb.
        earlier, blank, blank_b = state
        triangle = [[*row[:-1], blank, row[-1]] for row in earlier] + [[pivot, blank_b]]
        supply, residuals = iter(items), []
        for group in groups:
            row = [next(supply) for _ in group.entries]
            row += [blank] * (width - group.offset - len(row)) + [next(supply)]
            for k in range(group.offset, width):
                upper = triangle[k]
                length = xp.hypot(upper[0], row[0])
                cos, sin = upper[0] / length, row[0] / length
                pairs = list(zip(upper[1:], row[1:], strict=True))
                triangle[k] = [length, *[cos * a + sin * b for a, b in pairs]]
                row = [cos * b - sin * a for a, b in pairs]
            residuals += row
        return (tuple(map(tuple, triangle[1:])), blank, blank_b), (*triangle[0], *residuals)

    start = tuple((ridge[i, ...], *[zero] * (width - 2 - i), zero_b) for i in range(width - 1))
    rows = ridge[width - 1 : n + width - 1, ...], *(a for g in groups for a in (*g.entries, g.b))
    pivots, *results = backend.sweep(merge, (start, zero, zero_b), rows)
    upper, z, residuals = results[: width - 1], results[width - 1], results[width:]
    factor = 1 / pivots, *(-entry / pivots for entry in upper)
    rss = xp.sum(total(map(squared, residuals)), axis=0)
    return back_substitute(factor, z / pivots), factor, rss
