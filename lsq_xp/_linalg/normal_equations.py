"""The normal equations, their refinement, and CholeskyQR2.

Each signal learns its own condition number κ from its Cholesky factor, and so whether it needs
refinement, or another solver altogether. Small matrices and vectors have the batch last.
"""

import math

from .._arrays import batch_first, batch_last, multiply, sum_of_squares
from .._backend import Array, backend_of
from .centring import total_by_subtraction
from .cholesky import inverse_cholesky
from .matrices import Matrix
from .problem import LeastSquares, Solution
from .status import REJECTED, status_from
from .subnormals import may_be_nonzero
from .sums import error_growth, plain_sum, real_dot
from .triangular import diagonal_of, matvec, rmatvec

# κ² per term under which the normal equations lose less than a digit, and need no refinement.
WELL_CONDITIONED = 8
# Refinement mends the solution but not its covariance, which past this κ² falls behind QR's.
_MAX_COND2 = 1e4
# The κ²·eps up to which A·S is near enough to orthonormal for a second Cholesky factorisation.
_CHOLESKY_QR2_LIMIT = 0.05
# The rss may be found by subtraction if it keeps ten digits, or loses no more than one.
_RSS_ERROR, _RSS_LOSS = 1e-10, 10.0
# Up to this many points a second pass costs less than the factorisation, and is not worth digits.
_FEW_POINTS = 64


def solve_normal_equations(problem: LeastSquares) -> tuple[Solution, Array]:
    """Solve AᴴWA·x = AᴴWb. The error is κ²·eps; one step of refinement restores QR's accuracy.

    Björck, Numerical Methods for Least Squares Problems, sections 2.2 and 2.9. Also returns which
    of the rejected signals CholeskyQR2 applies to.
    """
    backend, (m, n) = problem.backend, problem.shape
    xp, eps = backend.xp, backend.finfo(problem.dtype).eps
    growth = error_growth(m, n, problem.dtype, backend)
    gram, g, b_norm2, total_weight, b_sum = problem.sum_over_blocks(_normal_equations)
    inverse = inverse_cholesky(gram)
    cond2 = _condition_squared(problem, gram, inverse, total_weight)
    factor, rank = xp.permute_dims(inverse, (2, 1, 0)), backend.full((1,), n, xp.int32)
    well_conditioned = cond2 * growth <= WELL_CONDITIONED * n
    if problem.b is None:
        return _pseudo_inverse(problem, factor, rank, well_conditioned), xp.zeros_like(cond2 > 0)

    z = rmatvec(inverse, batch_last(g))
    x = xp.permute_dims(matvec(inverse, z), (2, 0, 1))
    rss = b_norm2 - batch_first(sum_of_squares(z, -2))

    in_range = is_in_range(b_norm2, problem)
    max_cond2 = min(WELL_CONDITIONED * n + _MAX_COND2, (WELL_CONDITIONED * n + eps**-0.5) / growth)
    accepted = in_range & (cond2 < max_cond2)
    inexact = accepted & (~well_conditioned | has_cancelled(rss, b_norm2, problem))
    x, rss = backend.apply_where(
        inexact,
        _refine_once,
        (problem, factor, x, accepted & ~well_conditioned),
        (x, rss),
        problem.footprint(4),
        cheap=True,
    )

    # Too few points are no reason to try another solver, but an infinite y outranks them.
    rejected = ~accepted & ~(in_range & (problem.weights.count < problem.min_points))
    status = status_from((rejected, REJECTED))
    count, total = problem.weights.count, None
    if b_sum is not None:
        weight = backend.cast(count, rss.dtype) if total_weight is None else total_weight
        total = total_by_subtraction(b_norm2, b_sum, weight[:, None])
    solution = Solution(x, factor, rss, xp.sqrt(rss), rank, status, count, total)
    return solution, rejected & in_range & (cond2 * (growth * eps) < _CHOLESKY_QR2_LIMIT)


def solve_cholesky_qr2(problem: LeastSquares, first: Solution) -> Solution:
    """Factorise the Gram matrix of √W·A·S too, and refine: QR's accuracy for κ up to 0.2 / √eps.

    Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, Roundoff error analysis of the CholeskyQR2
    algorithm, ETNA 44 (2015). Q is never kept: the refinement needs only S.
    """
    backend, n = problem.backend, problem.shape[1]
    xp = backend.xp

    def gram_of_q(block: LeastSquares) -> Array:
        q, sqrt_weight = multiply(first.factor, block.matrix.columns), block.weights.sqrt()
        return Matrix(columns=q if sqrt_weight is None else q * sqrt_weight[:, None, :]).gram(None)

    second = inverse_cholesky(backend.contiguous(problem.sum_over_blocks(gram_of_q)))
    factor = multiply(xp.permute_dims(second, (2, 1, 0)), first.factor)
    x, rss = _refine_once((problem, factor, first.x, first.status == REJECTED))
    # The first factor did its part if the second is close to the identity.
    cond2 = xp.sum(_variances(second), axis=0)
    status = status_from((~(cond2 <= WELL_CONDITIONED * n), REJECTED))
    return first._replace(x=x, factor=factor, rss=rss, residual_norm=xp.sqrt(rss), status=status)


def has_cancelled(rss: Array, b_norm2: Array, problem: LeastSquares) -> Array:
    """Whether any rss of a signal, found as ‖b‖² less the part explained, lost too many digits."""
    backend, count = problem.backend, problem.weights.count[:, None]
    growth = error_growth(*problem.shape, problem.dtype, backend)
    most = max(_RSS_LOSS, _RSS_ERROR / backend.finfo(problem.dtype).eps)
    allowed = backend.xp.where(count > _FEW_POINTS, most / growth * rss, _RSS_LOSS / growth * rss)
    return backend.xp.any(allowed < b_norm2, axis=-1)


def is_in_range(b_norm2: Array, problem: LeastSquares) -> Array:
    """Whether ‖b‖² is finite, and the squares of residuals at rounding level do not underflow."""
    backend = problem.backend
    xp, info, valid = backend.xp, backend.finfo(problem.dtype), problem.weights.valid
    tiny = (b_norm2 < info.tiny / info.eps**3) & (problem.weights.count > 0)[:, None]

    def unless_zero() -> Array:
        nonzero = may_be_nonzero(problem.b, backend)
        return tiny & xp.any(nonzero if valid is None else nonzero & valid[:, None, :], axis=-1)

    underflow_risk = backend.if_any(
        tiny, unless_zero, lambda: tiny, tiny.shape[0] * problem.footprint(4)
    )
    return xp.all(xp.isfinite(b_norm2) & ~underflow_risk, axis=-1)


def _normal_equations(block: LeastSquares) -> tuple[Array, ...]:
    """AᴴWA, AᴴWb, ‖b‖², the total weight unless that is the count, and Σ w·b if it is wanted."""
    backend, w = block.backend, block.weights.diagonal()
    if block.b is None:
        return backend.contiguous(block.matrix.gram(w)), None, None, None, None
    wb = b = block.rhs()
    total_weight = None
    if not block.weights.is_binary:
        wb, total_weight = w[:, None, :] * b, backend.xp.sum(w, axis=-1)
    gram, g = block.matrix.normal_equations(w, wb)
    b_sum = plain_sum(wb) if block.centred else None
    return backend.contiguous(gram), g, real_dot(wb, b), total_weight, b_sum


def _condition_squared(
    problem: LeastSquares, gram: Array, inverse: Array, total_weight: Array | None
) -> Array:
    """The trace of the inverse of the scaled Gram matrix, which estimates κ².

    It is infinite if the sums may have underflowed, or the rank may be deficient.
    """
    backend, n = problem.backend, problem.shape[1]
    xp, info = backend.xp, backend.finfo(problem.dtype)
    lengths, variances = diagonal_of(gram), _variances(inverse)
    if total_weight is None:
        total_weight = backend.cast(problem.weights.count, lengths.dtype)
    # Products of terms may have underflowed before a large weight brought them back in range.
    least = info.tiny / info.eps**2
    sound = (lengths > least) & (lengths > least * total_weight) & (total_weight > least)
    # Nor may the inverse, whose entries are products of two of its factor's.
    sound = sound & (lengths < 1 / least)
    if problem.bounded is not None:
        lengths = xp.maximum(lengths, problem.column_floors()[:, None] * total_weight)
    cond2 = xp.sum(xp.where(sound, lengths * variances, math.inf), axis=0)
    # The traces of G and G⁻¹ bound σ_max² and 1 / σ_min² from above.
    bound = n * cond2
    if problem.bounded is None:
        bound = xp.sum(lengths, axis=0) * xp.sum(variances, axis=0)
    return xp.where(bound * problem.rtol**2 < 1, cond2, math.inf)


def _variances(inverse: Array) -> Array:
    """The diagonal of G⁻¹; infinite for a column that the factorisation dropped."""
    xp = backend_of(inverse).xp
    return xp.where(diagonal_of(inverse) > 0, sum_of_squares(inverse, -2), math.inf)


def _refine_once(arguments: tuple[LeastSquares, Array, Array, Array]) -> tuple[Array, Array]:
    """The rss from the residuals, and x + S·Sᴴ·AᴴW(b - A·x) for the signals that need it."""
    problem, factor, x, needed = arguments
    backend = problem.backend
    xp, refining = backend.xp, backend.may_any(needed)
    inverse = xp.permute_dims(factor, (2, 1, 0))

    def measure(block: LeastSquares) -> tuple[Array, Array | None]:
        negated, weighted = block.misfit(x)
        return real_dot(weighted, negated), block.matrix.adjoint(weighted) if refining else None

    rss, gradient = problem.sum_over_blocks(measure)
    if gradient is None:
        return x, rss
    z = backend.keep(needed, rmatvec(inverse, batch_last(gradient)))
    rss = rss - batch_first(sum_of_squares(z, -2))
    return x - xp.permute_dims(matvec(inverse, z), (2, 0, 1)), xp.where(rss < 0, 0, rss)


def _pseudo_inverse(problem: LeastSquares, factor: Array, rank: Array, accepted: Array) -> Solution:
    """A⁺ = S·Sᴴ·Aᴴ. It cannot be refined, so only a well-conditioned A is accepted."""
    backend = problem.backend
    xp = backend.xp
    covariance = multiply(xp.matrix_transpose(factor), backend.conj(factor))
    x = xp.matrix_transpose(multiply(covariance, backend.conj(problem.matrix.columns)))
    status = status_from((~accepted, REJECTED))
    return Solution(x, factor, None, None, rank, status, problem.weights.count)
