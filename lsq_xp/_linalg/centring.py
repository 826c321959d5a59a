"""The total sum of squares, Σ w·|y - ȳ|² about the weighted mean ȳ, against which R² is taken."""

from .._arrays import largest, nonzero, squared, sum_of_squares
from .._backend import Array, backend_of

# A mean is off by a few roundings, and so data that vary by less than that count as constant.
_ROUNDINGS = 2
# The total may be found by subtraction if it keeps ten digits, or loses no more than two.
_ERROR, _LOSS = 1e-10, 100.0


def total_squares(y: Array, sqrt_weight: Array | None) -> Array:
    """For each row of y, which has zeros at its gaps. The squares of √weight·y must be in range.

    This is the corrected two-pass algorithm, which an offset does not harm (Chan, Golub and
    LeVeque, Algorithms for computing the sample variance, Amer. Statist. 37, 1983).
    """
    backend = backend_of(y)
    xp, info = backend.xp, backend.finfo(y.dtype)
    if sqrt_weight is None:
        ones, length = backend.full((1, y.shape[1]), 1, info.real), y.shape[1]
        mean = backend.dot(ones, y, -1) / length
        deviations = y - mean[:, None]
    else:
        top = nonzero(backend.detach(largest(sqrt_weight)))
        ones = xp.broadcast_to(sqrt_weight / top, y.shape)
        length = nonzero(sum_of_squares(ones, -1))
        mean = backend.dot(ones, sqrt_weight * y, -1) / length
        deviations = sqrt_weight * (y - mean[:, None] / top)
    total = sum_of_squares(deviations, -1) - squared(backend.dot(ones, deviations, -1)) / length
    return backend.keep(total > (_ROUNDINGS * info.eps) ** 2 * squared(mean) * length, total)


def total_by_subtraction(squares: Array, weighted_sum: Array, total_weight: Array) -> Array:
    """The root of Σ w·|y|² - |Σ w·y|² / Σ w; -1 where that has lost too many digits."""
    backend = backend_of(squares)
    xp, most = backend.xp, max(_LOSS, _ERROR / backend.finfo(squares.dtype).eps)
    total = squares - squared(weighted_sum / xp.sqrt(total_weight))
    return xp.where(total >= squares / most, xp.sqrt(total), -1)


def root_of(total: Array) -> Array:
    """With derivative zero at zero."""
    backend = backend_of(total)
    return backend.keep(total > 0, backend.xp.sqrt(nonzero(total)))
