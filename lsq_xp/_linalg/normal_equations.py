"""The normal equations, their refinement, and CholeskyQR2.

Each signal learns its own condition number κ from its Cholesky factor, and so whether it needs
refinement, or another solver altogether. Björck, Numerical Methods for Least Squares Problems,
sections 2.2 and 2.9.
"""

from typing import Any

from .._arrays import multiply
from .._backend import Array, footprint_of
from .centring import by_subtraction
from .cholesky import inverse_cholesky
from .factors import WELL_CONDITIONED, DenseFactor, variances_of
from .least_squares import Factor, LeastSquares, Solution
from .status import REJECTED, status_from
from .subnormals import may_be_nonzero
from .sums import gram_of, plain_sum, real_dot

# The rss may be found by subtraction if it keeps ten digits, or loses no more than one.
_RSS_ERROR, _RSS_LOSS = 1e-10, 10.0
# Up to this many points a second pass costs less than the factorisation, and is not worth digits.
_FEW_POINTS = 64


def solve_normal_equations(problem: LeastSquares) -> tuple[Solution, Array | None]:
    """Solve AᴴWA·x = AᴴWb. The error is κ²·eps; one step of refinement restores QR's accuracy.

    Also returns which of the rejected signals CholeskyQR2 applies to, if it applies to any.
    """
    backend, count = problem.backend, problem.weights.count
    xp, extra = backend.xp, problem.extra_rows()
    gram, weight, g, b_norm2, b_sum = problem.sum_over_blocks(_first_pass)
    weight = backend.cast(count, problem.weights.dtype) if weight is None else weight
    grams = [gram, *(rows.gram() for rows in extra)]
    factor = problem.matrix.cholesky(grams)
    accuracy = factor.accuracy(problem, grams, weight)
    del gram, grams
    rank = backend.full((1,), problem.shape[1], xp.int32)
    if problem.b is None:
        # A⁺ cannot be refined, so only a well-conditioned A is accepted.
        status = status_from((accuracy.needs_refinement, REJECTED))
        x = _pseudo_inverse(problem, factor)
        return Solution.blank(factor, rank, count, status)._replace(coef=x), None

    for rows in (rows for rows in extra if rows.target is not None):
        g = g + rows.weight[..., None] * rows.matrix.adjoint(rows.target)
    x, in_range = factor.solve(g), is_in_range(b_norm2, problem)
    accepted = in_range & accuracy.accepted
    refining = accepted & accuracy.needs_refinement
    if extra:
        # Subtraction would give only the sum of the rss and the penalty.
        x = backend.apply_where(refining, refined, (problem, factor, x), x, cheap=True)
        rss = problem.squares(x)[0]
    else:
        rss = b_norm2 - real_dot(g, x)
        inexact = refining | (accepted & has_cancelled(rss, b_norm2, accuracy.growth, problem))
        tile = problem, factor, x, refining
        x, rss = backend.apply_where(inexact, _second_pass, tile, (x, rss), cheap=True)

    # Too few points are no reason to try another solver, but an infinite y outranks them.
    rejected = ~accepted & ~(in_range & problem.matrix.lacks_points(problem))
    edf, near = accuracy.edf, accuracy.suits_cholesky_qr2
    if problem.penalty is not None and edf is None:
        edf = factor.hat_trace(problem, rank)
    norms = xp.sqrt(rss), *by_subtraction(b_norm2, b_sum, weight[:, None])
    status, penalty = status_from((rejected, REJECTED)), problem.penalty_at(x)
    solution = Solution(x, rss, *norms, penalty, factor, rank, edf, count, status)
    return solution, None if near is None else rejected & in_range & near


def solve_cholesky_qr2(tile: tuple[LeastSquares, Solution]) -> Solution:
    """Factorise the Gram matrix of √W·A·S too, and refine: QR's accuracy for κ up to 0.2 / √eps.

    Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, Roundoff error analysis of the CholeskyQR2
    algorithm, ETNA 44 (2015). Q is never kept: the refinement needs only S.
    """
    problem, first = tile
    backend, n, columns_of_s = problem.backend, problem.shape[1], first.factor.dense()
    xp = backend.xp

    def gram_of_q(matrix: Any, sqrt_weight: Array | None) -> Array:
        q = matrix.apply(columns_of_s)
        return gram_of(q if sqrt_weight is None else q * sqrt_weight[:, None, :], None)

    gram = problem.sum_over_blocks(lambda block: gram_of_q(block.matrix, block.weights.sqrt()))
    for rows in problem.extra_rows():
        gram = gram + gram_of_q(rows.matrix, rows.sqrt_weight)
    second = inverse_cholesky(backend.contiguous(gram))
    factor = DenseFactor(rows=multiply(xp.permute_dims(second, (2, 1, 0)), columns_of_s))
    if problem.extra_rows():
        x = refined((problem, factor, first.coef))
        rss = problem.squares(x)[0]
    else:
        x, rss = _second_pass((problem, factor, first.coef, first.status == REJECTED))

    # The first factor did its part if the second is close to the identity.
    cond2 = xp.sum(variances_of(second), axis=0)
    return first._replace(
        coef=x,
        rss=rss,
        residual_norm=xp.sqrt(rss),
        penalty=problem.penalty_at(x),
        factor=factor,
        edf=None if problem.penalty is None else factor.hat_trace(problem, first.rank),
        status=status_from((~(cond2 <= WELL_CONDITIONED * n), REJECTED)),
    )


def refined(tile: tuple[LeastSquares, Factor, Array]) -> Array:
    """x after one step of iterative refinement, x + S·Sᴴ·AᴴW(b - A·x)."""
    problem, factor, x = tile
    return x - factor.solve(problem.squares(x, gradient=True)[1])


def _second_pass(tile: tuple[LeastSquares, Factor, Array, Array]) -> tuple[Array, Array]:
    """The rss from the residuals, and in the same pass that step for the signals that need it."""
    problem, factor, x, refining = tile
    backend = problem.backend
    rss, gradient = problem.squares(x, gradient=backend.may_any(refining))
    if gradient is None:
        return x, rss
    step = backend.keep(refining[:, None, None], factor.solve(gradient))
    rss = rss - real_dot(gradient, step)
    return x - step, backend.xp.where(rss < 0, 0, rss)


def has_cancelled(
    rss: Array, b_norm2: Array, growth: Array | float, problem: LeastSquares
) -> Array:
    """Whether any rss of a signal, found as ‖b‖² less the part explained, lost too many digits."""
    backend, count = problem.backend, problem.weights.count[:, None]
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
        tiny, unless_zero, lambda: tiny, problem.b.shape[0] * footprint_of(problem.b)
    )
    return xp.all(xp.isfinite(b_norm2) & ~underflow_risk, axis=-1)


def _first_pass(block: LeastSquares) -> tuple[Any, ...]:
    """AᴴWA, Σ w unless that is the count, AᴴWb, Σ w·|b|² and Σ w·b."""
    backend, w = block.backend, block.weights.diagonal()
    if block.b is None:
        return block.matrix.gram(w), None, None, None, None
    wb = b = block.rhs()
    weight = None
    if not block.weights.is_binary:
        wb, weight = w[:, None, :] * b, backend.xp.sum(w, axis=-1)
    gram, g = block.matrix.normal_equations(w, wb)
    return gram, weight, g, real_dot(wb, b), plain_sum(wb)


def _pseudo_inverse(problem: LeastSquares, factor: Factor) -> Array:
    """A⁺ = S·Sᴴ·Aᴴ."""
    backend, rows = problem.backend, factor.dense()
    transpose = backend.xp.matrix_transpose
    covariance = multiply(transpose(rows), backend.conj(rows))
    return transpose(multiply(covariance, backend.conj(problem.matrix.columns)))
