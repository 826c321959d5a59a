"""The banded normal equations (BᵀWB + α·DᵀD)·c = BᵀW·y, for the signals that they suit."""

import math

from ..._arrays import batch_first, batch_last, largest
from ..._backend import Array, backend_of
from ..._linalg.banded import BandedFactor, cholesky, inverse_band, solve, total
from ..._linalg.centring import total_by_subtraction
from ..._linalg.status import REJECTED, Status, status_from
from .problem import BandedProblem, Smoothed, SplineFits, column_dot
from .qr import MOST_RIDGE_SHARE, rank_tolerance

# The error is about κ²·eps. Refinement is owed when that leaves less than this share of the
# result's digits: 11 in double precision.
_DIGITS_UNREFINED = 0.72
# It does not mend edf or the covariance, so with less than this share, QR takes over.
_DIGITS_ACCEPTED = 0.55


def solve_normal_equations(problem: BandedProblem) -> Smoothed:
    """The band of G⁻¹ gives edf (Hutchinson and de Hoog, Numer. Math. 47, 1985), and the error."""
    backend, design, fits = backend_of(problem.y), problem.design, problem.fits
    xp, eps = backend.xp, backend.finfo(problem.y.dtype).eps
    data = design.gram(problem.weight)
    gram = problem.with_penalty(data, problem.alpha())
    factor = cholesky(gram)
    inverse = inverse_band(factor, len(data))
    traces = [column_dot(a, b) for a, b in zip(data, inverse, strict=True)]
    edf = 2 * total(traces) - traces[0]
    error = eps * _condition_squared(xp.max(gram[0] * inverse[0], axis=0), fits)
    # A term that is tiny at all its points inflates no variance, but may be only rounding.
    ridge = fits.width * backend.cast(problem.count, edf.dtype) * rank_tolerance(problem) ** 2
    determined = ridge * xp.max(inverse[0], axis=0) < MOST_RIDGE_SHARE
    accepted = determined & (error < eps**_DIGITS_ACCEPTED)
    del data, gram, inverse

    weighted = problem.y if problem.is_binary else problem.weight * problem.y
    moments, unscaled = design.adjoint(weighted), problem.unscaled(factor)
    coef = batch_first(solve(factor, moments))
    inexact = accepted & (error > backend.finfo(fits.samples.dtype).eps ** _DIGITS_UNREFINED)
    coef = backend.apply_where(
        xp.broadcast_to(inexact, coef.shape[:1]),
        _refine_once,
        (fits, unscaled, coef),
        coef,
        fits.footprint(4, 4),
        cheap=True,
    )

    rss, roughness = problem.sums_of_squares(batch_last(coef))
    penalty_norm = xp.sqrt(roughness) * (0 if problem.sqrt_alpha is None else problem.sqrt_alpha)
    in_range, infinite = _check_range(problem, rss, roughness)
    return Smoothed(
        coef=coef,
        factor=unscaled,
        residual_norm=xp.sqrt(rss) * problem.scale,
        penalty_norm=penalty_norm * problem.scale,
        total_norm=_total_norm(problem, moments),
        edf=edf,
        rank=backend.full((1,), fits.basis.terms, xp.int32),
        status=status_from((~(accepted & in_range), REJECTED), (infinite, Status.NONFINITE)),
    )


def _condition_squared(inflation: Array, fits: SplineFits) -> Array:
    """An estimate of κ², from the largest variance inflation G[j, j]·G⁻¹[j, j].

    Where the penalty ties L terms together, in a gap or by its weight, the inflation grows as
    L^(2·order - 1), and the errors of all L add up.
    """
    if fits.order == 0:
        return inflation
    n, length = fits.basis.terms, inflation ** (1 / (2 * fits.order - 1))
    return inflation * backend_of(inflation).xp.where(length > n, n, length)


def _total_norm(problem: BandedProblem, moments: Array) -> Array | None:
    """The terms add up to one, so their `moments` Bᵀy add up to Σ y.

    Weights may be those of a robust loss, which R² must not see, so with any there is no total.
    """
    if not problem.is_binary:
        return None
    backend, squares = backend_of(moments), column_dot(problem.y, problem.y)
    xp, count = backend.xp, backend.cast(problem.count, squares.dtype)
    norm = total_by_subtraction(squares, xp.sum(moments, axis=0), count)
    return xp.where(xp.isfinite(norm), norm, -1)


def _check_range(problem: BandedProblem, rss: Array, roughness: Array) -> tuple[Array, Array]:
    """Whether the sums of squares neither overflowed nor underflowed, and whether y is infinite."""
    backend = backend_of(rss)
    xp, info = backend.xp, backend.finfo(rss.dtype)
    finite, least = xp.isfinite(rss + roughness), info.tiny / info.eps**3
    in_range = finite & (rss > least)

    def look_at_y() -> tuple[Array, Array]:
        peak = largest(problem.y, 0)[0, :]
        is_exact = finite & ((peak == 0) | (peak > math.sqrt(least)))
        return in_range | is_exact, ~xp.isfinite(peak)

    return backend.if_any(~in_range, look_at_y, lambda: (in_range, ~in_range))


def _refine_once(tile: tuple[SplineFits, BandedFactor, Array]) -> Array:
    """Björck, Numerical Methods for Least Squares Problems, section 2.9."""
    fits, factor, coef = tile
    problem, (inverse, *multipliers) = BandedProblem.of(fits), factor.band()
    coef = backend_of(coef).contiguous(batch_last(coef))
    step = solve((inverse * problem.scale, *multipliers), problem.gradient(coef))
    return batch_first(coef + step)
