"""How far rounding may move a fitted curve, as a norm over the weighted points.

A change of norm δ in √W·y moves c·coef by at most δ·‖Sᵀc‖, where the standard error is σ̂·‖Sᵀc‖.
So δ stands to the rounding of any estimate as σ̂ does to its standard error.
"""

from .._arrays import norm
from .._backend import Array, DType, backend_of
from .least_squares import Rows, Solution
from .status import mark_out_of_range

# In roundings of ‖√W·y‖. The solvers leave a few in the curve of exact data, and up to 80 where a
# long sum has equal terms, which all round the same way. A margin over that would hide real terms
# in single precision, which so gets it only for a constant y.
_TIGHT, _GENEROUS = 32, 128
# A penalty leaves one rounding of its terms, or up to 40 where a spline in double precision goes
# unrefined. In single precision they so count for less than y does.
_PENALTY_SHARE = {32: 1 / 16, 64: 1.0}


def curve_rounding(data_norm: Array, total_norm: Array) -> Array:
    """δ, from the norms of √W·y about zero and about its mean."""
    backend = backend_of(data_norm)
    info = backend.finfo(data_norm.dtype)
    data_norm = backend.detach(backend.keep(backend.xp.isfinite(data_norm), data_norm))
    generous = _GENEROUS * info.eps * data_norm
    if info.bits == 64:
        return generous
    return backend.xp.where(total_norm == 0, generous, _TIGHT * info.eps * data_norm)


def inlier_norm(data_norm: Array, size: Array, count: Array) -> Array:
    """‖√W·y‖ without the outliers, from the `size` of the largest point that a robust fit heeds."""
    backend = backend_of(size)
    return backend.xp.minimum(data_norm, size * backend.xp.sqrt(backend.cast(count, size.dtype)))


def with_penalty(data_norm: Array, rows: Rows, coef: Array, dtype: DType) -> Array:
    """The norm whose rounding in `dtype` covers that of a penalty, whose terms may cancel."""
    backend, (rows, coef) = backend_of(coef), backend_of(coef).detach((rows, coef))
    xp, info = backend.xp, backend.finfo(dtype)
    share = _PENALTY_SHARE[info.bits] * backend.finfo(coef.dtype).eps / info.eps
    terms = norm(xp.sqrt(rows.matrix.diagonal(None)) * xp.abs(coef)) * rows.sqrt_weight[:, 0]
    return xp.maximum(data_norm, backend.cast(share * terms, data_norm.dtype))


def mark_lost_errors(solution: Solution) -> Solution:
    """`OUT_OF_RANGE` where the weights take σ̂ out of range, though y and `coef` are within it.

    One that underflows is no loss where it would be only the rounding of ‖√W·y‖, or y is zero.
    """
    backend = backend_of(solution.coef)
    xp, info = backend.xp, backend.finfo(solution.coef.dtype)
    sigma_hat = solution.residual_norm if solution.sigma_hat is None else solution.sigma_hat
    small = (xp.abs(sigma_hat) < info.tiny) & (solution.data_norm < info.tiny / info.eps)
    lost = ~xp.isfinite(sigma_hat) | (small & xp.any(solution.coef != 0, axis=-1))
    return solution._replace(status=mark_out_of_range(solution.status, lost))
