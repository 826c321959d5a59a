"""Least squares by an orthogonal factorisation: the solver that takes any signal."""

import functools
from typing import NamedTuple

from .._arrays import adjoint, as_divisor, largest, multiply, nonzero, norm
from .._backend import Array
from .factorise import Factors, factorise
from .problem import LeastSquares, Solution, normalise
from .scaling import Scaled, equilibrate, scale_columns
from .status import Status, status_from, underflowed
from .subnormals import lost_to_flushing
from .sums import inner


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

    def covariance_factor(self) -> Array:
        scaled = self.scaled
        factor, scale = self.factors.inverse / scaled.column_scale, scaled.weight_scale
        return factor if isinstance(scale, float) else factor / scale[..., None]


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
        factorisation = Factorisation.of(problem, method, scaled)
    else:
        factorisation = shared or Factorisation.of(problem, method)
        # b is scaled before it is weighted, since the product could leave the dtype's range.
        b, b_scale = normalise(problem.rhs(), backend)
        if factorisation.scaled.sqrt_weight is not None:
            b = b * factorisation.scaled.sqrt_weight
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
    answer = z if problem.bounded is None else x
    finite = scaled.finite & xp.all(xp.isfinite(answer), axis=(1, 2))
    lost = ~xp.isfinite(x)
    valid = problem.weights.valid
    flushed = lost_to_flushing(problem.b, None if valid is None else valid[:, None, :])
    if flushed is not None:
        # Without gradual underflow, an x just under the range is as lost as one far under it.
        lost = lost | flushed[..., None] | underflowed(x, scaled_x)
    elif backend.may_any(scaled.large):
        lost = lost | (scaled.large & underflowed(x, scaled_x))
    if problem.bounded is None:
        flushed = lost_to_flushing(problem.matrix.columns, None, axis=(1, 2))
        lost = lost if flushed is None else lost | flushed[:, None, None]
    status = status_from(
        (xp.any(lost, axis=(1, 2)), Status.OUT_OF_RANGE), (~finite, Status.NONFINITE)
    )
    return Solution(
        x=x,
        factor=factorisation.covariance_factor(),
        rss=residual_norm * residual_norm,
        residual_norm=residual_norm,
        rank=factors.rank,
        status=status,
        count=problem.weights.count,
        total_norm=xp.full_like(residual_norm, -1) if problem.centred else None,
    )


def _pseudo_inverse(problem: LeastSquares, factorisation: Factorisation) -> Solution:
    """A⁺ = S·Qᴴ."""
    (factors, scaled), factor = factorisation, factorisation.covariance_factor()
    x = multiply(adjoint(factors.q), factors.inverse) / scaled.column_scale
    status = status_from((~scaled.finite, Status.NONFINITE))
    return Solution(x, factor, None, None, factors.rank, status, problem.weights.count)


def _compress(problem: LeastSquares) -> tuple[Scaled, Array, Array]:
    """Replace each block of √W·[A b] by its triangular factor, which poses the same problem.

    This is TSQR (Demmel, Grigori, Hoemmen and Langou, SIAM J. Sci. Comput. 34, 2012).
    """
    backend, n = problem.backend, problem.shape[1]
    xp, weights = backend.xp, problem.weights
    peaks = (largest(block.rhs()) for block in problem.blocks())
    b_scale, weight_scale = as_divisor(functools.reduce(xp.maximum, peaks), backend), 1.0
    if not weights.is_binary:
        peaks = (largest(block.weights.sqrt()) for block in problem.blocks())
        weight_scale = nonzero(functools.reduce(xp.maximum, peaks))

    triangles, total_weight = [], 0.0
    for block in problem.blocks():
        b, (m, _) = block.rhs() / b_scale, block.shape
        rows = xp.concat([xp.broadcast_to(block.matrix.columns, (b.shape[0], n, m)), b], axis=1)
        if (sqrt_weight := block.weights.sqrt(weight_scale)) is not None:
            rows, m = (
                rows * sqrt_weight[:, None, :],
                backend.dot(sqrt_weight, sqrt_weight, -1)[:, None],
            )
        triangles.append(backend.qr(xp.matrix_transpose(rows))[1])
        total_weight = total_weight + m
    rows = xp.matrix_transpose(xp.concat(triangles, axis=1))
    scaled = scale_columns(problem, rows[:, :n, :], total_weight**0.5)
    return scaled._replace(weight_scale=weight_scale), rows[:, n:, :], b_scale
