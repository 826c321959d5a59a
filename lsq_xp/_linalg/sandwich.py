"""The sandwich covariance, which holds when the variance of a residual differs between points.

With K = (AᵀWA)⁻¹ = S·Sᵀ and Q = √W·A·S, it is

    K·Aᵀ·√W·diag(e²)·√W·A·K = S·M·Sᵀ,    where M = Qᵀ·diag(e²)·Q.

For M = RᵀR, its factor is S·Rᵀ. HC3 takes e = r / (1 - h), the weighted residual that a point would
have if it were left out, where its leverage h is the squared length of its row of Q (MacKinnon and
White, J. Econometrics 29, 1985).
"""

from .._arrays import batch_first, multiply, sum_of_squares
from .._backend import Array, backend_of
from .cholesky import semidefinite_inverse_cholesky
from .factors import DenseFactor
from .least_squares import Factor, LeastSquares
from .sums import gram_of


def hc3(problem: LeastSquares, factor: Factor, residual: Array) -> tuple[DenseFactor, Array]:
    """The factor of the sandwich, and the signals that have one: a leverage of 1 leaves none.

    `factor` is that of the `problem`, and `residual` is times √weight, in any unit.
    """
    backend, (sqrt_weight, heaviest) = problem.backend, problem.normalised_weights()
    q = problem.matrix.apply(factor.scaled(heaviest).dense())
    q = backend.keep(problem.valid_points()[:, None, :], q) * sqrt_weight[:, None, :]
    rest = 1 - sum_of_squares(q, -2)
    # The normal equations may leave a factor with only half of its digits.
    known = rest > backend.finfo(rest.dtype).eps ** 0.5
    left_out = residual / backend.xp.where(known, rest, 1)
    return _around(factor, gram_of(q, left_out * left_out)), backend.xp.all(known, axis=-1)


def _around(factor: Factor, middle: Array) -> DenseFactor:
    """The factor of S·M·Sᵀ, for M `(k, k, signals)`. With T = R⁻¹, R is Tᵀ·M."""
    backend = backend_of(middle)
    inverse = semidefinite_inverse_cholesky(backend.contiguous(middle), 4 * middle.shape[0])
    xp, upper = backend.xp, batch_first(middle)
    whole = xp.triu(upper) + xp.matrix_transpose(xp.triu(upper, k=1))
    return DenseFactor(rows=multiply(multiply(DenseFactor.of(inverse).rows, whole), factor.dense()))
