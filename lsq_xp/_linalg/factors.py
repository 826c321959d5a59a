"""The factor of a dense problem, and what its condition number says of the normal equations."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, Self

from .._arrays import batch_last, multiply, norm, sum_of_squares
from .._backend import Array, DType, backend_of
from . import implicit
from .least_squares import Accuracy, Factor, LeastSquares, Rank
from .sums import error_growth
from .triangular import diagonal_of, matvec, rmatvec

# κ² per term under which the normal equations lose less than a digit, and need no refinement.
WELL_CONDITIONED = 8
# Refinement mends the solution but not its covariance, which past this κ² falls behind QR's.
_MAX_COND2 = 1e4
# The κ²·eps up to which A·S is near enough to orthonormal for a second Cholesky factorisation.
_CHOLESKY_QR2_LIMIT = 0.05


class DenseFactor(Factor):
    rows: Array  # Sᵀ, (signals or 1, rank or more, n)

    @classmethod
    def of(cls, inverse: Array) -> Self:
        """From S with the batch last, as a factorisation gives it."""
        return cls(rows=backend_of(inverse).xp.permute_dims(inverse, (2, 1, 0)))

    def batch_last(self) -> Array:
        return backend_of(self.rows).xp.permute_dims(self.rows, (2, 1, 0))

    def solve(self, g: Array) -> Array:
        inverse = self.batch_last()
        x = matvec(inverse, rmatvec(inverse, batch_last(g)))
        return backend_of(x).xp.permute_dims(x, (2, 0, 1))

    def accuracy(self, problem: LeastSquares, grams: Sequence[Array], weight: Array) -> Accuracy:
        backend, (m, n) = problem.backend, problem.shape
        eps, growth = backend.finfo(problem.dtype).eps, error_growth(m, n, problem.dtype, backend)
        lengths = functools.reduce(operator.add, map(diagonal_of, grams))
        cond2 = _condition_squared(problem, lengths, variances_of(self.batch_last()), weight)
        most = min(WELL_CONDITIONED * n + _MAX_COND2, (WELL_CONDITIONED * n + eps**-0.5) / growth)
        return Accuracy(
            accepted=cond2 < most,
            needs_refinement=~(cond2 * growth <= WELL_CONDITIONED * n),
            growth=growth,
            suits_cholesky_qr2=cond2 * (growth * eps) < _CHOLESKY_QR2_LIMIT,
        )

    def hat_trace(self, problem: LeastSquares, rank: Array) -> Array:
        """With K = (AᴴWA + αLᴴL)⁻¹, it is tr(K·AᴴWA) = n - α·tr(L·K·Lᴴ)."""
        backend, penalty = problem.backend, problem.penalty
        assert penalty is not None
        taken = backend.xp.sum(sum_of_squares(penalty.matrix.apply(self.rows), -1), axis=-1)
        return backend.cast(rank, taken.dtype) - penalty.weight[:, 0] * taken

    def scaled(self, multiplier: Array) -> Self:
        return self._replace(rows=self.rows * multiplier[..., None])

    def narrowed(self, dtype: DType) -> Self:
        return self._replace(rows=backend_of(self.rows).cast(self.rows, dtype))

    def dense(self) -> Array:
        return self.rows

    def deviations(self, c: Array | None = None) -> Array:
        transpose = backend_of(self.rows).xp.matrix_transpose
        return norm(
            transpose(self.rows if c is None else multiply(self.rows, transpose(c)[None, ...]))
        )

    def curve_deviations(self, basis: Any, coef: Array, x: Any) -> Array:
        backend = backend_of(coef)
        xp, columns = backend.xp, basis.jacobian(coef, x)
        dtype = xp.result_type(columns.dtype, coef.dtype)
        rows, columns = backend.cast(self.rows, dtype), backend.cast(columns, dtype)
        return norm(xp.matrix_transpose(multiply(rows, xp.permute_dims(columns, (1, 0, 2)))))

    def footprint(self, *, rows: int = 0, points: int = 0) -> int:
        n = self.rows.shape[2]
        return 64 * n * (n + rows) + 32 * points * (n + 1)

    def newton_step(self, here: LeastSquares, moved: LeastSquares, rank: Rank) -> Self:
        return self._replace(rows=implicit.factor_step(self.rows, here, moved, rank.min_norm))

    def solution_step(self, x: Array, here: LeastSquares, moved: LeastSquares, rank: Rank) -> Array:
        return implicit.solution_step(x, self.rows, here, moved, rank.min_norm)


def variances_of(inverse: Array) -> Array:
    """The diagonal of G⁻¹; infinite for a column that the factorisation dropped."""
    xp = backend_of(inverse).xp
    return xp.where(diagonal_of(inverse) > 0, sum_of_squares(inverse, -2), math.inf)


def _condition_squared(
    problem: LeastSquares, lengths: Array, variances: Array, weight: Array
) -> Array:
    """The trace of the inverse of the scaled Gram matrix, which estimates κ².

    It is infinite if the sums may have underflowed, or the rank may be deficient.
    """
    backend, n = problem.backend, problem.shape[1]
    xp, info = backend.xp, backend.finfo(problem.dtype)
    # Products of terms may have underflowed before a large weight brought them back in range.
    least = info.tiny / info.eps**2
    sound = (lengths > least) & (lengths > least * weight) & (weight > least)
    # Nor may the inverse, whose entries are products of two of its factor's.
    sound = sound & (lengths < 1 / least)
    if problem.order_one is not None:
        lengths = xp.maximum(lengths, problem.column_floors()[:, None] * weight)
    cond2 = xp.sum(xp.where(sound, lengths * variances, math.inf), axis=0)

    # The traces of G and G⁻¹ bound σ_max² and 1 / σ_min² from above.
    bound = n * cond2
    if problem.order_one is None:
        bound = xp.sum(lengths, axis=0) * xp.sum(variances, axis=0)
    return xp.where(bound * problem.rtol**2 < 1, cond2, math.inf)
