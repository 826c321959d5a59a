"""Banded QR, for what the normal equations reject: extreme α, long gaps, deficient rank.

Gram-Schmidt reduces the points of every knot interval at once to a small triangle. One sweep of
rotations then merges those with the rows of the penalty.

A ridge at the level of rounding changes no more than rounding does, but keeps every pivot from
zero. The trace of its part of the hat matrix counts the directions that nothing else determines,
and in those the solution is near the one of least norm.
"""

import math

from ..._arrays import as_divisor, batch_first, largest, nonzero, sum_of_squares
from ..._backend import Array, backend_of
from ..._linalg.banded import inverse_roots, padded
from ..._linalg.banded_qr import Rows, solve_by_rotations
from ..._linalg.status import Status, status_from
from .design import LocalDesign
from .problem import BandedProblem, Smoothed, SplineFits, difference_row

# The rounding error of a spline's value and of the rotations that follow, in units of eps.
_ROUNDINGS = 16
#: With this share of a direction left to the ridge, rounding would leave under two digits of it.
MOST_RIDGE_SHARE = 1e-3


def solve_by_qr(fits: SplineFits) -> Smoothed:
    problem = BandedProblem.of(fits._replace(design=None))
    backend, design, sqrt_alpha = backend_of(problem.y), problem.design, problem.sqrt_alpha
    assert isinstance(design, LocalDesign)
    xp, n, order = backend.xp, design.terms, fits.order
    peak = largest(problem.y, 0)[0, :]
    unit = as_divisor(peak, backend)
    y, level = problem.y / unit, xp.zeros_like(problem.y[0, :])
    if sqrt_alpha is not None and order:
        # Differences ignore a constant, but their rounding errors would grow with it.
        mean = xp.sum(problem.weight * y, axis=0) / nonzero(xp.sum(problem.weight, axis=0))
        level = backend.keep(sqrt_alpha > 0, mean)
    problem = problem._replace(y=y - level)

    groups, unexplained = _triangles(problem, design)
    if sqrt_alpha is not None:
        present = padded(backend.full((n - order, 1), 1, unit.dtype), 0, n)
        entries = tuple(c * present * sqrt_alpha for c in difference_row(order))
        groups.append(Rows(0, entries, xp.zeros_like(present)))
    ridge = _ridge(problem, design)
    coef, factor, merged = solve_by_rotations(groups, ridge, fits.width)

    roots = inverse_roots(factor, len(design.values))
    share = sum_of_squares(ridge * roots[0][0], -2)
    deficient = ~(share < MOST_RIDGE_SHARE)
    lost = xp.where(share > 1, xp.round(share), backend.cast(deficient, share.dtype))
    rss, roughness = problem.sums_of_squares(coef)
    penalty_norm, edf = roughness, n - lost
    if sqrt_alpha is not None:
        edf = xp.where(sqrt_alpha > 0, problem.hat_trace(roots), edf)
        # Under a huge α the rounding of c alone is rough, but the rotations know the whole cost.
        cost = unexplained + merged
        most = xp.sqrt(xp.abs(cost - rss) + math.sqrt(backend.finfo(cost.dtype).eps) * cost)
        penalty_norm = sqrt_alpha * xp.sqrt(roughness)
        penalty_norm = xp.where(penalty_norm > most, xp.sqrt(xp.abs(cost - rss)), penalty_norm)
    coef = (coef + level) * unit
    finite = xp.isfinite(peak) & xp.isfinite(rss) & xp.all(xp.isfinite(coef), axis=0)
    return Smoothed(
        coef=batch_first(coef),
        factor=problem.unscaled(factor),
        residual_norm=xp.sqrt(rss) * unit * problem.scale,
        penalty_norm=penalty_norm * unit * problem.scale,
        total_norm=xp.full_like(rss, -1) if problem.is_binary else None,
        edf=edf,
        rank=n - backend.cast(lost, xp.int32),
        status=status_from(
            (deficient, Status.RANK_DEFICIENT), (problem.invalid | ~finite, Status.NONFINITE)
        ),
    )


def rank_tolerance(problem: BandedProblem) -> Array:
    """The share of its points' weight under which a term is only rounding, `(signals or 1,)`.

    That is the rounding of the result, unless a penalty above it keeps the coefficients bounded.
    """
    backend, real = backend_of(problem.y), problem.scale.dtype
    coarse = backend.full((1,), backend.finfo(problem.fits.samples.dtype).eps, real)
    if problem.sqrt_alpha is None:
        return _ROUNDINGS * coarse
    fine = backend.finfo(real).eps
    return _ROUNDINGS * backend.xp.where(problem.sqrt_alpha > coarse, fine, coarse)


def _triangles(problem: BandedProblem, design: LocalDesign) -> tuple[list[Rows], Array]:
    """Each interval's R and Qᵀy, and the sum of squares of what is left of y.

    Modified Gram-Schmidt on [B y] is backward stable (Björck and Paige, SIAM J. Matrix Anal.
    Appl. 13, 1992).
    """
    backend = backend_of(problem.y)
    xp, noise = backend.xp, _ROUNDINGS * backend.finfo(problem.y.dtype).eps
    columns = [problem.sqrt_weight * a for a in (*design.values, problem.y)]
    lengths = [design.by_interval(a * a) for a in columns[:-1]]
    groups = []
    for k, original in enumerate(lengths):
        column, *later = columns
        square = design.by_interval(column * column) if k else original
        independent = square > noise * noise * original
        square = xp.where(independent, square, 1)
        shares = [backend.keep(independent, design.by_interval(column * a) / square) for a in later]
        columns = [a - design.at_points(s) * column for a, s in zip(later, shares, strict=True)]
        length = backend.keep(independent, xp.sqrt(square))
        *entries, b = (
            padded(a, 0, design.terms) for a in (length, *(length * share for share in shares))
        )
        groups.append(Rows(k, tuple(entries), b))
    return groups, sum_of_squares(columns[0], -2)


def _ridge(problem: BandedProblem, design: LocalDesign) -> Array:
    """The size of the rounding errors in each column, `(n, signals or 1)`."""
    backend, n = backend_of(problem.y), design.terms
    xp, info = backend.xp, backend.finfo(problem.y.dtype)
    nearby = design.by_term([backend.keep(value != 0, problem.weight) for value in design.values])
    # Under the second term, the squares in Gram-Schmidt may have underflowed.
    ridge = rank_tolerance(problem) * xp.sqrt(nearby) + math.sqrt(info.tiny / info.eps)
    if problem.sqrt_alpha is None:
        return ridge
    # Past the α that smooths over all n terms, the penalty is a constraint and errs no further.
    span = min((n / 2) ** problem.fits.order, 1 / info.eps**2)
    stiffest = span * xp.sqrt(xp.sum(problem.weight, axis=0) / n)
    rounding = info.eps * 2.0**problem.fits.order  # the 1-norm of a row of D
    return ridge + rounding * xp.minimum(problem.sqrt_alpha, stiffest)
