"""Least squares by an orthogonal factorisation of a dense matrix: the solver for any signal.

The problem is first scaled so that its numbers are of order one, whatever their units. Columns of
equal length have nearly the least condition number that any scaling gives (van der Sluis,
Numerische Mathematik 14, 1969).
"""

import functools
from typing import NamedTuple

from .._arrays import adjoint, as_divisor, largest, multiply, norm
from .._backend import Array
from .centring import by_subtraction, by_two_passes
from .factorise import Factors, factorise
from .factors import DenseFactor
from .least_squares import LeastSquares, Solution, measured, normalise
from .status import Status, status_from, underflowed
from .subnormals import lost_to_flushing
from .sums import inner


class Scaled(NamedTuple):
    """√W·A = `weight_scale` · `columns`ᵀ · diag(`column_scale`)."""

    columns: Array  # (signals or 1, n, m); zero where not `finite`
    sqrt_weight: Array | None  # over `weight_scale`, (signals or 1, 1, m)
    weight_scale: Array | float  # (signals or 1, 1)
    column_scale: Array  # (signals or 1, 1, n or 1)
    finite: Array
    #: The columns so large that their unknowns could underflow though b does not.
    large: Array


def equilibrate(problem: LeastSquares) -> Scaled:
    backend, columns = problem.backend, problem.matrix.columns
    xp, (sqrt_weight, weight_scale) = backend.xp, problem.weights.normalised_sqrt()
    length = problem.shape[0] ** 0.5
    if sqrt_weight is not None:
        sqrt_weight = sqrt_weight[:, None, :]
        columns = columns * sqrt_weight
        length = xp.sqrt(backend.dot(sqrt_weight, sqrt_weight, -1))
    return scale_columns(problem, columns, length)._replace(
        sqrt_weight=sqrt_weight, weight_scale=weight_scale
    )


def scale_columns(problem: LeastSquares, columns: Array, length: Array | float) -> Scaled:
    """Scale weighted `columns`, given the `length` that a weighted column of ones has."""
    backend = problem.backend
    xp = backend.xp
    if problem.order_one is None:
        scale, length = largest(columns, (1, 2))[:, 0, :], 1
    else:
        scale = xp.maximum(norm(columns), problem.column_floors() * length)
    finite = xp.all(xp.isfinite(scale), axis=-1)
    if backend.may_any(~finite):
        # No library may be trusted to return from the SVD of a matrix that is not finite.
        scale, columns = (
            backend.keep(finite[:, None], scale),
            backend.keep(finite[:, None, None], columns),
        )
    large, scale = (scale > 16 * length)[:, None, :], as_divisor(scale, backend)
    return Scaled(columns / scale[..., None], None, 1.0, scale[:, None, :], finite, large)


class Factorisation(NamedTuple):
    """The factors of the scaled √W·A."""

    factors: Factors
    scaled: Scaled  # less its columns

    @classmethod
    def of(
        cls, problem: LeastSquares, method: str, scaled: Scaled | None = None
    ) -> "Factorisation":
        scaled, backend = scaled or equilibrate(problem), problem.backend
        columns, (count, n, m) = scaled.columns, scaled.columns.shape
        if problem.min_points and m < n:
            # A fit has a square factor, whatever its points; rows of zeros change nothing else.
            padding = backend.zeros((count, n, n - m), columns.dtype)
            factors = factorise(backend.xp.concat([columns, padding], axis=2), problem.rtol, method)
            factors = factors._replace(q=factors.q[..., :m])
        else:
            if count == 1 < problem.rtol.shape[0]:
                columns = backend.xp.broadcast_to(columns, (problem.rtol.shape[0], n, m))
            factors = factorise(columns, problem.rtol, method)
        return cls(factors, scaled._replace(columns=None))

    def covariance_factor(self) -> DenseFactor:
        scaled = self.scaled
        factor, scale = self.factors.inverse / scaled.column_scale, scaled.weight_scale
        return DenseFactor(rows=factor if isinstance(scale, float) else factor / scale[..., None])


def solve_by_qr(
    problem: LeastSquares, method: str, shared: Factorisation | None = None
) -> Solution:
    """Solve R·x = Qᴴb. It is backward stable for any method but `"normal"`.

    Björck, Numerical Methods for Least Squares Problems, section 2.4.
    """
    backend = problem.backend
    xp = backend.xp
    if problem.b is None:
        return _pseudo_inverse(problem, Factorisation.of(problem, method))
    if problem.block_length < problem.shape[0]:
        scaled, b, b_scale = _compress(problem)
        factorisation, norms = Factorisation.of(problem, method, scaled), by_two_passes(problem)
    else:
        stacked = problem.stacked()
        factorisation = shared or Factorisation.of(stacked, method)
        # b is scaled before it is weighted, since the product could leave the dtype's range.
        b, b_scale = normalise(stacked.rhs(), backend)
        if factorisation.scaled.sqrt_weight is not None:
            b = b * factorisation.scaled.sqrt_weight
        norms = _norms_of(b, b_scale, factorisation.scaled, problem)
    factors, scaled = factorisation

    qh = backend.conj(factors.q)
    z = inner(b, qh)
    residual = b - multiply(z, factors.q)
    if factors.r is not None or method == "normal":
        # A second projection gives b the accuracy that Gram-Schmidt gave the columns of A.
        again = inner(residual, qh)
        z, residual = z + again, residual - multiply(again, factors.q)
    scaled_x = factors.back_substitute(z)

    x = scaled_x * (b_scale / scaled.column_scale)
    residual_norm = norm(residual) * b_scale[..., 0] * scaled.weight_scale
    # A fit evaluates its curve from x, so there an overflow leaves no answer at all.
    answer = z if problem.order_one is None else x
    finite = scaled.finite & xp.all(xp.isfinite(answer), axis=(1, 2))
    lost = ~xp.isfinite(x)
    valid = problem.weights.valid
    flushed = lost_to_flushing(problem.b, None if valid is None else valid[:, None, :])
    if flushed is not None:
        # Without gradual underflow, an x just under the range is as lost as one far under it.
        lost = lost | flushed[..., None] | underflowed(x, scaled_x)
    elif backend.may_any(scaled.large):
        lost = lost | (scaled.large & underflowed(x, scaled_x))
    if problem.order_one is None:
        flushed = lost_to_flushing(problem.matrix.columns, None, axis=(1, 2))
        lost = lost if flushed is None else lost | flushed[:, None, None]
    status = status_from(
        (xp.any(lost, axis=(1, 2)), Status.OUT_OF_RANGE), (~finite, Status.NONFINITE)
    )
    rss, factor = residual_norm * residual_norm, factorisation.covariance_factor()
    count = problem.weights.count
    solution = Solution(
        x, rss, residual_norm, *norms, None, factor, factors.rank, None, count, status
    )
    return measured(problem, solution) if problem.penalty or problem.eliminated else solution


def _norms_of(
    b: Array, b_scale: Array, scaled: Scaled, problem: LeastSquares
) -> tuple[Array, Array]:
    """Those of the data about zero and about their mean, from the scaled and weighted `b`."""
    backend, m, sqrt_weight = problem.backend, problem.shape[0], scaled.sqrt_weight
    xp, b = backend.xp, b[..., :m]
    if sqrt_weight is None:
        weighted_sum, weight = xp.sum(b, axis=-1), m
    else:
        ones = sqrt_weight[..., :m]
        weighted_sum, weight = backend.dot(ones, b, -1), backend.dot(ones, ones, -1)
    squares, unit = (
        xp.real(backend.dot(backend.conj(b), b, -1)),
        b_scale[..., 0] * scaled.weight_scale,
    )
    data_norm, total_norm = by_subtraction(squares, weighted_sum, weight)
    return data_norm * unit, total_norm * unit


def _pseudo_inverse(problem: LeastSquares, factorisation: Factorisation) -> Solution:
    """A⁺ = S·Qᴴ."""
    (factors, scaled), factor = factorisation, factorisation.covariance_factor()
    x = multiply(adjoint(factors.q), factors.inverse) / scaled.column_scale
    status = status_from((~scaled.finite, Status.NONFINITE))
    return Solution.blank(factor, factors.rank, problem.weights.count, status)._replace(coef=x)


def _compress(problem: LeastSquares) -> tuple[Scaled, Array, Array]:
    """Replace each block of √W·[A b] by its triangular factor, which poses the same problem.

    This is TSQR (Demmel, Grigori, Hoemmen and Langou, SIAM J. Sci. Comput. 34, 2012).
    """
    backend, n = problem.backend, problem.shape[1]
    xp, penalty, weight_scale = backend.xp, problem.penalty, problem.heaviest()
    peaks = (largest(block.rhs()) for block in problem._replace(matrix=None).blocks())
    b_scale = as_divisor(functools.reduce(xp.maximum, peaks), backend)

    triangles, total_weight = [], 0.0
    for block in problem.blocks():
        b, (m, _) = block.rhs() / b_scale, block.shape
        rows = xp.concat([xp.broadcast_to(block.matrix.columns, (b.shape[0], n, m)), b], axis=1)
        if (sqrt_weight := block.weights.sqrt(weight_scale)) is not None:
            rows = rows * sqrt_weight[:, None, :]
            m = backend.dot(sqrt_weight, sqrt_weight, -1)[:, None]
        triangles.append(backend.qr(xp.matrix_transpose(rows))[1])
        total_weight = total_weight + m
    if penalty is not None:
        columns = penalty.matrix.dense().columns * (penalty.sqrt_weight / weight_scale)[..., None]
        (signals, k, _), p = b_scale.shape, columns.shape[2]
        parts = xp.broadcast_to(columns, (signals, n, p)), backend.zeros((signals, k, p), b.dtype)
        triangles.append(xp.matrix_transpose(xp.concat(parts, axis=1)))

    rows = xp.matrix_transpose(xp.concat(triangles, axis=1))
    scaled = scale_columns(problem, rows[:, :n, :], total_weight**0.5)
    return scaled._replace(weight_scale=weight_scale), rows[:, n:, :], b_scale
