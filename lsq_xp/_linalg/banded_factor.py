"""The factor of a banded problem: its condition, its variances and its derivatives.

With G = BᵀWB + α·DᵀD = RᵀR, the factor is S = R⁻¹, which is never formed.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

from .._arrays import batch_first, batch_last, identity, largest, nonzero, norm
from .._backend import Array, DType, backend_of, tree_map
from . import banded
from .banded import Band, inverse_roots, local_variances, total
from .centring import root_of
from .least_squares import Accuracy, Factor, LeastSquares, Rank
from .sums import error_growth, real_dot

# The error is about κ²·eps. Refinement is owed when that leaves less than this share of the
# result's digits: 11 in double precision.
_DIGITS_UNREFINED = 0.72
# It does not mend edf or the covariance, so with less than this share, QR takes over.
_DIGITS_ACCEPTED = 0.55
#: The rounding error of a spline's value and of the rotations that follow, in units of eps.
ROUNDINGS = 16
#: With this share of a direction left to the ridge of `banded_qr`, rounding would leave under two
#: digits of it.
MOST_RIDGE_SHARE = 1e-3


class BandedFactor(Factor):
    """It may be finer than the fit's `dtype`: rounding a large penalty would hide the data."""

    diagonals: tuple[Array, ...]  # those of a `Band`, each (signals or 1, 1, n)
    dtype: DType

    _static = ("dtype",)

    @classmethod
    def of(cls, factor: Band, dtype: DType) -> Self:
        return cls(diagonals=tuple(batch_first(a)[:, None, :] for a in factor), dtype=dtype)

    def band(self) -> Band:
        return tuple(map(as_column, self.diagonals))

    def solve(self, g: Array) -> Array:
        return as_rows(banded.solve(self.band(), as_column(g)))

    def accuracy(self, problem: LeastSquares, grams: Sequence[Band], weight: Array) -> Accuracy:
        """The band of G⁻¹ gives κ², and edf (Hutchinson and de Hoog, Numer. Math. 47, 1985)."""
        backend, data, n = problem.backend, grams[0], problem.shape[1]
        xp, info, edf = backend.xp, backend.finfo(problem.dtype), None
        inverse = banded.inverse_band(self.band(), len(data))
        cond2 = xp.max(total(gram[0] for gram in grams) * inverse[0], axis=0)
        if problem.penalty is not None:
            pairs = zip(data, inverse, strict=True)
            traces = [real_dot(as_rows(a), as_rows(b))[:, 0] for a, b in pairs]
            edf = 2 * total(traces) - traces[0]
            if order := problem.penalty.matrix.order:  # type: ignore[attr-defined]
                # Where the penalty ties L terms together, in a gap or by its weight, the variance
                # inflation grows as L^(2·order - 1), and the errors of all L add up.
                length = cond2 ** (1 / (2 * order - 1))
                cond2 = cond2 * xp.where(length > n, n, length)

        # A term that is tiny at all its points inflates no variance, but may be only rounding.
        alpha = problem.penalty and problem.penalty.weight[:, 0]
        tolerance = rank_tolerance(problem, None if alpha is None else xp.sqrt(alpha / weight))
        ridge = len(self.diagonals) * weight * tolerance**2
        determined = ridge * xp.max(inverse[0], axis=0) < MOST_RIDGE_SHARE
        least, error = info.tiny / info.eps**2, info.eps * cond2
        in_range = (weight > least) & (weight < 1 / least)
        return Accuracy(
            accepted=in_range & determined & (error < info.eps**_DIGITS_ACCEPTED),
            needs_refinement=error > backend.finfo(self.dtype).eps ** _DIGITS_UNREFINED,
            growth=cond2[:, None] * error_growth(problem.shape[0], 1, problem.dtype, backend),
            edf=edf,
        )

    def hat_trace(self, problem: LeastSquares, rank: Array) -> Array:
        matrix, (sqrt_weight, heaviest) = problem.matrix, problem.normalised_weights()
        roots = inverse_roots(self.scaled(heaviest).band(), len(matrix.columns()))
        return matrix.hat_trace(roots, sqrt_weight)

    def scaled(self, multiplier: Array) -> Self:
        inverse, *multipliers = self.diagonals
        return self._replace(diagonals=(inverse * multiplier[..., None], *multipliers))

    def narrowed(self, dtype: DType) -> Self:
        return self._replace(dtype=backend_of(self).finfo(dtype).real)

    def dense(self) -> Array:
        backend, n = backend_of(self), self.diagonals[0].shape[2]
        return backend.xp.matrix_transpose(self._transposed_times(identity(n, self.dtype, backend)))

    def deviations(self, c: Array | None = None) -> Array:
        if c is not None:
            return norm(self._transposed_times(c))
        return backend_of(self).cast(batch_first(inverse_roots(self.band(), 1)[0][0]), self.dtype)

    def curve_deviations(self, basis: Any, coef: Array, x: Any) -> Array:
        backend, (first, values) = backend_of(self), basis.local(x, self.dtype)
        # The variances may be out of range where their roots are not.
        scale = nonzero(backend.detach(largest(self.diagonals[0])))[:, 0, :]
        roots = inverse_roots(self.scaled(1 / scale).band(), values.shape[0])
        variances = local_variances(roots, first, backend.cast(values, scale.dtype))
        return backend.cast(root_of(variances) * scale, self.dtype)

    def footprint(self, *, rows: int = 0, points: int = 0) -> int:
        n, width = self.diagonals[0].shape[2], len(self.diagonals)
        return 8 * (n * (8 * rows + width * (width + 2)) + 4 * (width + 2) * points)

    def _transposed_times(self, rows: Array) -> Array:
        """R⁻ᵀ·row, `(signals or 1, k, n)`, for `rows` `(k, n)`."""
        backend, factor = backend_of(self), self.band()
        xp, info = backend.xp, backend.finfo(self.dtype)
        columns = backend.contiguous(xp.matrix_transpose(rows))[..., None]
        columns = backend.cast(columns, xp.result_type(rows.dtype, factor[0].dtype))
        solved = banded.forward_substitute(factor, columns) * factor[0][:, None, :]
        dtype = info.complex if backend.finfo(rows.dtype).is_complex else info.real
        return backend.cast(xp.permute_dims(solved, (2, 1, 0)), dtype)

    # Derivatives. They take the heaviest weight as one, and so stay in range.

    def newton_step(self, here: LeastSquares, moved: LeastSquares, rank: Rank) -> Self:
        """By the derivative of Cholesky's recurrence."""
        backend, (problem, heaviest) = moved.backend, _normalised(moved)
        xp, band = backend.xp, self._at_full_rank(heaviest, rank)
        data, penalty = problem.matrix.gram(problem.weights.diagonal()), problem.penalty
        if penalty is None:
            step = banded.cholesky_derivative(band, add_bands([data], len(band)))
            return self.of(step, self.dtype).scaled(1 / heaviest)

        # The rounding of a large penalty would hide the data. There G is taken as α times the rest.
        assert here.penalty is not None
        assert moved.penalty is not None
        is_large = backend.detach(penalty.weight) > 1
        ratio = xp.where(is_large, moved.penalty.weight, 1) / xp.where(
            is_large, here.penalty.weight, 1
        )
        small = penalty._replace(weight=backend.keep(~is_large, penalty.weight))
        gram = add_bands([tuple(a / ratio[:, 0] for a in data), small.gram()], len(band))
        inverse, *multipliers = banded.cholesky_derivative(band, gram)
        step = inverse + band[0] / xp.sqrt(ratio[:, 0]), *multipliers
        return self.of(step, self.dtype).scaled(1 / heaviest)

    def solution_step(self, x: Array, here: LeastSquares, moved: LeastSquares, rank: Rank) -> Array:
        backend, (problem, heaviest) = moved.backend, _normalised(moved)
        band = self._at_full_rank(heaviest, rank)

        def with_ridge() -> Band:
            # A ridge of √eps stands in for the pseudo-inverse, and keeps half of the digits.
            fixed = _normalised(here)[0]
            grams = (
                fixed.matrix.gram(fixed.weights.diagonal()),
                *(r.gram() for r in fixed.extra_rows()),
            )
            diagonal, *rest = add_bands(grams, len(band))
            peak = nonzero(backend.detach(backend.xp.max(diagonal, axis=0)))
            ridge = math.sqrt(backend.finfo(peak.dtype).eps) * peak
            damped = banded.cholesky((diagonal + ridge, *rest))
            return tree_map(lambda a, b: backend.xp.where(rank.deficient, a, b), damped, band)

        factor = self.of(backend.if_any(rank.deficient, with_ridge, lambda: band), self.dtype)
        return -factor.solve(problem.squares(x, gradient=True)[1])

    def _at_full_rank(self, heaviest: Array, rank: Rank) -> Band:
        keep = backend_of(heaviest).keep
        return tuple(keep(~rank.deficient, a) for a in self.scaled(heaviest).band())


def as_column(rows: Array) -> Array:
    """`(signals, 1, n)` as `(n, signals)`, with the batch last in memory too."""
    return backend_of(rows).contiguous(batch_last(rows[:, 0, :]))


def as_rows(column: Array) -> Array:
    return batch_first(column)[:, None, :]


def add_bands(bands: Sequence[Band], width: int) -> Band:
    """Their sum, with that many diagonals."""
    first = bands[0][0]
    sums = [total(a for a in parts if a is not None) for parts in itertools.zip_longest(*bands)]
    zeros = backend_of(first).zeros((first.shape[0], 1), first.dtype)
    return *sums, *[zeros] * (width - len(sums))


def rank_tolerance(problem: LeastSquares, sqrt_alpha: Array | None) -> Array:
    """The share of its points' weight under which a term is only rounding, `(signals or 1,)`.

    That is the rounding of the result, unless a penalty above it keeps the coefficients bounded.
    `sqrt_alpha` is beside the √weight of the points.
    """
    backend, real = problem.backend, problem.weights.dtype
    coarse = backend.full((1,), backend.finfo(problem.matrix.dtype).eps, real)
    if sqrt_alpha is None:
        return ROUNDINGS * coarse
    return ROUNDINGS * backend.xp.where(sqrt_alpha > coarse, backend.finfo(real).eps, coarse)


def _normalised(problem: LeastSquares) -> tuple[LeastSquares, Array]:
    """The same problem with its heaviest weight as one, and what its √weights were divided by."""
    (sqrt_weight, heaviest), penalty = problem.normalised_weights(), problem.penalty
    weights = problem.weights._replace(sigma=None, weights=sqrt_weight * sqrt_weight)
    if penalty is not None:
        penalty = penalty._replace(weight=penalty.weight / heaviest / heaviest)
    return problem._replace(weights=weights, penalty=penalty), heaviest
