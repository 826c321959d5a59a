"""Banded QR, for what the normal equations reject: extreme α, long gaps, deficient rank.

Gram-Schmidt reduces the points of every knot interval at once to a small triangle. One sweep of
Givens rotations then merges those with the rows of the penalty (Lawson and Hanson, Solving Least
Squares Problems, chapter 27). A rotation errs in proportion to each row's own size, so rows of very
different weight keep their digits.

A ridge at the level of rounding changes no more than rounding does, but keeps every pivot from
zero. The trace of its part of the hat matrix counts the directions that nothing else determines,
and in those the solution is near the one of least norm.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._arrays import as_divisor, batch_first, batch_last, largest, nonzero, squared, sum_of_squares
from .._backend import Array, backend_of
from .banded import (
    Band,
    back_substitute,
    difference_row,
    inverse_roots,
    padded,
    total,
    zero_row,
)
from .banded_factor import (
    MOST_RIDGE_SHARE,
    ROUNDINGS,
    BandedFactor,
    as_column,
    as_rows,
    rank_tolerance,
)
from .centring import by_subtraction
from .least_squares import LeastSquares, Solution
from .status import Status, status_from
from .sums import real_dot


class _Diagonal(NamedTuple):
    """One row for each column j, whose `entries` start at column j + `offset`."""

    offset: int
    entries: Band
    b: Array


def solve_by_banded_qr(problem: LeastSquares) -> Solution:
    """It works on columns `(length, signals)`, with y and the weights scaled to at most one."""
    backend, matrix, penalty, n = problem.backend, problem.matrix, problem.penalty, problem.shape[1]
    xp, (by_signal, heaviest) = backend.xp, problem.normalised_weights()
    sqrt_weight, y = as_column(by_signal[:, None, :]), as_column(problem.rhs())
    weight, peak = sqrt_weight * sqrt_weight, largest(y, 0)[0, :]
    unit = as_divisor(peak, backend)
    y, total_weight = y / unit, xp.sum(weight, axis=0)
    weighted_sum = xp.sum(weight * y, axis=0)
    norms = by_subtraction(_squares(sqrt_weight * y), weighted_sum, total_weight)

    sqrt_alpha, order, level = None, 0, xp.zeros_like(weighted_sum)
    if penalty is not None:
        sqrt_alpha, order = (penalty.sqrt_weight / heaviest)[:, 0], penalty.matrix.order  # type: ignore[attr-defined]
        if order:
            # Differences ignore a constant, but their rounding errors would grow with it.
            level = backend.keep(sqrt_alpha > 0, weighted_sum / nonzero(total_weight))
    y = y - level

    groups, unexplained = _triangles(matrix, y, sqrt_weight)
    if sqrt_alpha is not None:
        present = backend.cast(backend.arange(n)[:, None] < backend.length(n) - order, unit.dtype)
        entries = tuple(c * present * sqrt_alpha for c in difference_row(order))
        groups.append(_Diagonal(0, entries, xp.zeros_like(present)))
    ridge = _ridge(problem, weight, sqrt_alpha, order)
    coef, factor, merged = _rotate(groups, ridge, matrix.width)

    roots = inverse_roots(factor, len(matrix.columns()))
    share = sum_of_squares(ridge * roots[0][0], -2)
    deficient = ~(share < MOST_RIDGE_SHARE)
    lost = xp.where(share > 1, xp.round(share), backend.cast(deficient, share.dtype))
    rss = _squares(sqrt_weight * (y - as_column(matrix.apply(as_rows(coef)))))
    penalty_norm = edf = None
    if penalty is not None and sqrt_alpha is not None:
        edf = xp.where(sqrt_alpha > 0, matrix.hat_trace(roots, by_signal), n - lost)
        # Under a huge α the rounding of c alone is rough, but the rotations know the whole cost.
        cost = unexplained + merged
        most = xp.sqrt(xp.abs(cost - rss) + math.sqrt(backend.finfo(cost.dtype).eps) * cost)
        direct = sqrt_alpha * xp.sqrt(_squares(as_column(penalty.excess(as_rows(coef)))))
        penalty_norm = xp.where(direct > most, xp.sqrt(xp.abs(cost - rss)), direct)

    coef = (coef + level) * unit
    finite = xp.isfinite(peak) & xp.isfinite(rss) & xp.all(xp.isfinite(coef), axis=0)
    length, data_norm, total_norm, penalty_norm = (
        None if a is None else (a * unit)[:, None] * heaviest
        for a in (xp.sqrt(rss), *norms, penalty_norm)
    )
    return Solution(
        coef=as_rows(coef),
        rss=squared(length),
        residual_norm=length,
        data_norm=data_norm,
        total_norm=total_norm,
        penalty=None if penalty_norm is None else squared(penalty_norm),
        factor=BandedFactor.of(factor, matrix.dtype).scaled(1 / heaviest),
        rank=n - backend.cast(lost, xp.int32),
        edf=edf,
        count=problem.weights.count,
        status=status_from((deficient, Status.RANK_DEFICIENT), (~finite, Status.NONFINITE)),
    )


def _squares(column: Array) -> Array:
    return real_dot(as_rows(column), as_rows(column))[:, 0]


def _triangles(matrix: Any, y: Array, sqrt_weight: Array) -> tuple[list[_Diagonal], Array]:
    """Each interval's R and Qᵀy, and the sum of squares of what is left of y.

    Modified Gram-Schmidt on [B y] is backward stable (Björck and Paige, SIAM J. Matrix Anal.
    Appl. 13, 1992).
    """
    backend = backend_of(y)
    xp, noise = backend.xp, ROUNDINGS * backend.finfo(y.dtype).eps
    columns = [sqrt_weight * a for a in (*matrix.columns(), y)]
    lengths = [matrix.by_interval(a * a) for a in columns[:-1]]
    groups = []
    for k, original in enumerate(lengths):
        column, *later = columns
        square = matrix.by_interval(column * column) if k else original
        independent = square > noise * noise * original
        square = xp.where(independent, square, 1)
        shares = [backend.keep(independent, matrix.by_interval(column * a) / square) for a in later]
        columns = [a - matrix.at_points(s) * column for a, s in zip(later, shares, strict=True)]
        length = backend.keep(independent, xp.sqrt(square))
        *entries, b = (
            padded(a, 0, matrix.terms) for a in (length, *(length * share for share in shares))
        )
        groups.append(_Diagonal(k, tuple(entries), b))
    return groups, sum_of_squares(columns[0], -2)


def _ridge(problem: LeastSquares, weight: Array, sqrt_alpha: Array | None, order: int) -> Array:
    """The size of the rounding errors in each column, `(n, signals or 1)`."""
    backend, matrix, n = problem.backend, problem.matrix, problem.shape[1]
    xp, info = backend.xp, backend.finfo(problem.dtype)
    nearby = matrix.by_term([backend.keep(value != 0, weight) for value in matrix.columns()])
    # Under the second term, the squares in Gram-Schmidt may have underflowed.
    ridge = rank_tolerance(problem, sqrt_alpha) * xp.sqrt(nearby) + math.sqrt(info.tiny / info.eps)
    if sqrt_alpha is None:
        return ridge
    # Past the α that smooths over all n terms, the penalty is a constraint and errs no further.
    span = backend.full((1,), n, weight.dtype) / 2
    span = xp.minimum(span**order, backend.full((1,), 1 / info.eps**2, weight.dtype))
    most = span * xp.sqrt(xp.sum(weight, axis=0) / n)
    rounding = info.eps * 2.0**order  # the 1-norm of a row of D
    return ridge + rounding * xp.minimum(sqrt_alpha, most)


def _rotate(groups: Sequence[_Diagonal], ridge: Array, width: int) -> tuple[Array, Band, Array]:
    """x, the factor, and the residual sum of squares, with the rows of diag(`ridge`) added.

    The `ridge` `(n, signals or 1)` is positive, and so then is every pivot. No row may reach past
    column j + `width` - 1.
    """
    backend, n = backend_of(ridge), ridge.shape[0]
    xp = backend.xp
    entries = [a for group in groups for a in group.entries]
    zero = zero_row(ridge, *entries)
    zero_b = zero + zero_row(*(group.b for group in groups))
    # Each row of the ridge joins the triangle as its column does. Past the last there are ones.
    ahead, index = batch_first(ridge + zero), backend.arange(n)
    first = [xp.sum(backend.keep(index == i, ahead), axis=-1) for i in range(width - 1)]
    for _ in first:
        ahead = backend.shifted(ahead, -1)
    ahead = batch_last(xp.where(ahead == 0, 1, ahead))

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

    start = tuple((a, *[zero] * (width - 2 - i), zero_b) for i, a in enumerate(first))
    rows = ahead, *(a for g in groups for a in (*g.entries, g.b))
    pivots, *results = backend.sweep(merge, (start, zero, zero_b), rows)
    upper, z, residuals = results[: width - 1], results[width - 1], results[width:]
    factor = 1 / pivots, *(-entry / pivots for entry in upper)
    rss = xp.sum(total(map(squared, residuals)), axis=0)
    return back_substitute(factor, z / pivots), factor, rss
