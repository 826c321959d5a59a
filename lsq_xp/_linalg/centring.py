"""The total sum of squares, Σ w·|y - ȳ|² about the weighted mean ȳ, against which R² is taken.

Every solver's first pass sums w·y and w·|y|², and the total is their difference. Where an offset
makes that cancel, the corrected two-pass algorithm takes over (Chan, Golub and LeVeque,
Algorithms for computing the sample variance, Amer. Statist. 37, 1983).
"""

import functools
from collections.abc import Callable
from typing import Any

from .._arrays import as_divisor, largest, nonzero, squared, sum_of_squares
from .._backend import Array, backend_of
from .least_squares import LeastSquares

# A mean is off by a few roundings, and so data that vary by less than that count as constant.
_ROUNDINGS = 2
# The total may be found by subtraction if it keeps ten digits, or loses no more than two.
_ERROR, _MOST_CANCELLATION = 1e-10, 100.0


def by_subtraction(squares: Array, weighted_sum: Array, weight: Array) -> tuple[Array, Array]:
    """The norms of y about zero and about its mean, from Σ w·|y|², Σ w·y and Σ w."""
    xp = backend_of(squares).xp
    # Rounding may leave it negative, and then `has_cancelled` holds whatever its sign.
    return xp.sqrt(squares), xp.sqrt(xp.abs(squares - xp.abs(weighted_sum / weight**0.5) ** 2))


def has_cancelled(data_norm: Array, total_norm: Array, eps: float) -> Array:
    most = max(_MOST_CANCELLATION, _ERROR / eps)
    return ~(total_norm >= data_norm / most**0.5)


def by_two_passes(problem: LeastSquares) -> tuple[Array, Array]:
    """The same two norms of b, `(signals, 1)`, whatever its offset and its range."""
    backend, data = problem.backend, problem._replace(matrix=None)
    peaks = (largest(block.rhs()[:, 0, :]) for block in data.blocks())
    unit = as_divisor(backend.detach(functools.reduce(backend.xp.maximum, peaks)), backend)
    heaviest = data.heaviest()

    def over_points(function: Callable[[Array, Array], Any]) -> Any:
        def of_block(block: LeastSquares) -> Any:
            y, sqrt_weight = block.rhs()[:, 0, :], block.weights.sqrt(heaviest)
            if sqrt_weight is None:
                sqrt_weight = backend.full((1, y.shape[1]), 1, unit.dtype)
            return function(y, sqrt_weight)

        return data.sum_over_blocks(of_block)

    total, of_mean = _two_passes(over_points, 1 / unit)
    return tuple(root_of(a)[:, None] * unit * heaviest for a in (total + of_mean, total))


def total_squares(y: Array, sqrt_weight: Array) -> Array:
    """For each row of y, which has zeros at its gaps. The squares of √weight·y must be in range."""
    backend = backend_of(y)
    top = nonzero(backend.detach(largest(sqrt_weight)))
    relative = backend.xp.broadcast_to(sqrt_weight / top, y.shape)
    return _two_passes(lambda function: function(y, relative), top)[0]


def _two_passes(over_points: Callable[..., Any], scale: Array) -> tuple[Array, Array]:
    """The total and the squares of the mean, both for y times `scale`.

    `over_points` sums a function of y and √weight.
    """
    backend = backend_of(scale)

    def first(y: Array, sqrt_weight: Array) -> tuple[Array, Array]:
        return backend.dot(sqrt_weight, sqrt_weight * scale * y, -1), sum_of_squares(
            sqrt_weight, -1
        )

    weighted_sum, weight = over_points(first)
    mean = weighted_sum / nonzero(weight)

    def second(y: Array, sqrt_weight: Array) -> tuple[Array, Array]:
        deviations = sqrt_weight * scale * (y - mean[:, None] / scale)
        return sum_of_squares(deviations, -1), backend.dot(sqrt_weight, deviations, -1)

    squares, drift = over_points(second)
    total, of_mean = squares - squared(drift) / nonzero(weight), squared(mean) * weight
    eps = backend.finfo(total.dtype).eps
    return backend.keep(total > (_ROUNDINGS * eps) ** 2 * of_mean, total), of_mean


def root_of(total: Array) -> Array:
    """With derivative zero at zero."""
    backend = backend_of(total)
    return backend.keep(total > 0, backend.xp.sqrt(nonzero(total)))
