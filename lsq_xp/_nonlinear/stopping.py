"""When to stop: at an optimum, in the rounding of the cost, or on the way to infinity.

A point is optimal if the undamped Gauss-Newton step from it would gain no more than `tol` of the
cost. That test, gᵀG⁻¹g ≤ tol·cost, is the same in any units and about any origin (Bates and Watts,
A relative offset orthogonality convergence criterion, Technometrics 23, 1981).
"""

from typing import NamedTuple

from .._arrays import sum_of_squares
from .._backend import Array, backend_of, tree_map
from .._linalg.triangular import diagonal_of, rmatvec
from .linearise import Constants, Point, factor_free, free_parameters

_WINDOW = 20  # steps; most signals converge within one
# Of the variance of one point. A smaller gain is a move of under a third of a standard error.
_IDLE_GAIN = 0.1
# In the squared length of a column. If so small a move does this, the errors mean nothing.
_DRIFT = 2.0
# Of that variance, again: a hundredth of a standard error.
_NEGLIGIBLE = 1e-4


class Mark(NamedTuple):
    """Where a signal stood at the end of its last window of steps."""

    cost: Array
    gain: Array  # in that window
    idle: Array
    lengths: Array  # when it fell idle
    steps: Array  # since

    @classmethod
    def at(cls, start: Point) -> "Mark":
        xp = backend_of(start.cost).xp
        zero = xp.zeros_like(start.cost)
        return cls(start.cost, zero + xp.inf, zero > 0, start.lengths, zero)


def watch(mark: Mark, point: Point, constants: Constants) -> tuple[Mark, Array]:
    """Whether a signal runs away: its model keeps changing, for ever less gain."""
    backend, due = backend_of(point.cost), mark.steps >= _WINDOW
    kept = mark._replace(steps=mark.steps + 1)
    return backend.if_any(due, lambda: _review(kept, due, point, constants), lambda: (kept, due))


def _review(mark: Mark, due: Array, point: Point, constants: Constants) -> tuple[Mark, Array]:
    xp = backend_of(due).xp
    gain = mark.cost - point.cost
    idle = (gain * constants.count < _IDLE_GAIN * point.cost) & (gain < mark.gain)
    # Slow progress is no sign while the model could still explain most of the residual.
    left = gauss_newton_gain(point, constants)
    idle = idle & (left < point.cost / 2)
    still = idle & mark.idle
    new = Mark(
        point.cost, gain, idle, xp.where(still, mark.lengths, point.lengths), xp.zeros_like(gain)
    )
    ran_away = due & still & has_drifted(mark.lengths, point.lengths, constants)
    return tree_map(lambda a, b: xp.where(due, a, b), new, mark), ran_away


def gauss_newton_gain(point: Point, constants: Constants) -> Array:
    """gᵀG⁻¹g, over the parameters that no bound holds."""
    inverse = factor_free(point.gram, free_parameters(point, constants))
    return sum_of_squares(rmatvec(inverse, point.gradient), -2)


def negligible_gain(point: Point, constants: Constants) -> Array:
    """What may be left where rounding or a kink ends the search."""
    return _NEGLIGIBLE * point.cost / constants.count + 4 * rounding_floor(point, constants)


def has_drifted(before: Array, after: Array, constants: Constants) -> Array:
    kept = (after <= _DRIFT * before) & (before <= _DRIFT * after)
    return backend_of(kept).xp.any(~kept & constants.damped, axis=0)


def cost_noise(point: Point, constants: Constants) -> Array:
    """The rounding error of the cost: that of the model times the residual, and of their sum."""
    backend = backend_of(point.cost)
    eps, cost = 4 * backend.finfo(point.cost.dtype).eps, abs(point.cost)
    y_norm2 = _y_norm2(point, constants)
    products = backend.xp.sqrt(cost * y_norm2 / constants.count)
    return eps * (2 * products + cost + eps * y_norm2)


def rounding_floor(point: Point, constants: Constants) -> Array:
    """The gain that the rounding of y and of the parameters leaves, even at the optimum."""
    backend = backend_of(point.cost)
    eps = backend.finfo(point.cost.dtype).eps
    half_ulps = eps / 2 * point.theta / constants.units
    return eps**2 * _y_norm2(point, constants) + backend.dot(
        half_ulps * half_ulps, diagonal_of(point.gram), -2
    )


def _y_norm2(point: Point, constants: Constants) -> Array:
    """The rounding of an outlier does not reach a robust loss."""
    if point.size is None:
        return constants.y_norm2
    xp = backend_of(point.size).xp
    return xp.minimum(constants.y_norm2, constants.count * point.size * point.size)
