"""The step of data that are rounded or counted, where it makes the residuals tie.

If the noise is under a step and the curve stays level with the steps, most residuals are nearly
equal. Their order statistics then measure the ties, and not the noise. A curve that crosses many
steps spreads the residuals by itself, and exact data with a few outliers have no noise to measure.
"""

import math
from typing import NamedTuple

from .._arrays import nonzero
from .._backend import Array, backend_of
from .._linalg.least_squares import LeastSquares
from .order import least_nonzero, order_statistics

# The rounding of y, and of a few steps from it. Data are often stored in single precision, whatever
# that of the fit.
_ROUNDING = 32 * 2.0**-23
_MOST_ROUNDING = 1 / 16  # of a step; then one continuous value in eight passes for a rounded one
# Equal outliers look like a step. More than a few of them are noise if they are over a ninth of the
# points, since they then lie within three standard deviations.
_FEW, _LEAST_SHARE = 3, 1 / 9


class Points(NamedTuple):
    """The points behind some weighted residuals, each `(signals, points)` or broadcast to that."""

    y: Array  # as given, and finite where it is valid
    sqrt_weight: Array | None  # that the residuals were multiplied by; None is one
    valid: Array

    @classmethod
    def of(cls, problem: LeastSquares) -> "Points":
        """Those behind its `weighted_residuals`."""
        sqrt_weight = None if problem.weights.is_binary else problem.normalised_weights()[0]
        return cls(problem.rhs()[:, 0, :], sqrt_weight, problem.valid_points())


def tying_step(residual: Array, points: Points, typical: Array, spread: Array) -> Array:
    """The step of y times √weight, `(signals, 1)`, or zero if it does not tie the residuals.

    It is a constant in derivatives. `typical` marks some points near the curve. A step under the
    `spread` `(signals, 1)` that was found without it is of no use, and may be given as zero.
    """
    backend = backend_of(residual)
    xp, (residual, points, spread) = backend.xp, backend.detach((residual, points, spread))
    y, sqrt_weight, valid = points
    level = xp.max(xp.where(typical, y, -math.inf), axis=-1, keepdims=True)
    level = xp.where(xp.isfinite(level), level, 0.5)  # for a signal without points

    def none() -> Array:
        return xp.zeros_like(level)

    def if_coarse() -> Array:
        gap = least_nonzero(backend.keep(valid, xp.abs(y - level)))[:, None]
        most = xp.where(repeats, gap, backend.cast(is_whole, gap.dtype))  # that the step can be
        if sqrt_weight is not None:
            most = most * xp.max(sqrt_weight, axis=-1, keepdims=True)
        coarse = (most > spread)[:, 0]
        return backend.apply_where(coarse, _step, (residual, points), none(), cheap=True)

    # Continuous data stop at the first of these two tests, and very noisy counts at the second.
    repeats, is_whole = backend.count(valid & (y == level))[:, None] > 1, level // 1 == level
    return backend.if_any(repeats | is_whole, if_coarse, none)


def _step(tile: tuple[Array, Points]) -> Array:
    residual, (y, sqrt_weight, valid) = tile
    backend = backend_of(residual)
    xp, count = backend.xp, backend.cast(backend.count(valid), residual.dtype)
    middle = order_statistics(y, valid, count // 2)[0][:, None]
    step, is_decimal, on_step = _resolution(backend.keep(valid, y), valid, middle)
    in_steps = residual / nonzero(step if sqrt_weight is None else step * sqrt_weight)
    in_steps = backend.keep(valid & xp.isfinite(in_steps), in_steps)

    (centre,) = order_statistics(in_steps, valid, count // 2)
    one_step_off = valid & on_step & (xp.abs(xp.abs(in_steps - centre[:, None]) - 1) < 1 / 2)
    off = backend.cast(backend.count(one_step_off), count.dtype)
    # One unit in the last decimal place is never an outlier.
    is_noise = (is_decimal & (off > 0)) | ((off > _FEW) & (off > _LEAST_SHARE * count))

    # The mean resultant length (Mardia and Jupp, Directional Statistics, chapter 2) is the share of
    # the residuals that tie, but for whole steps. From a half on, they hold the median.
    angle = 2 * math.pi * (in_steps - in_steps // 1)
    cos, sin = (xp.sum(backend.keep(valid, f(angle)), axis=-1) for f in (xp.cos, xp.sin))
    # Equal values count whatever the curve, so that a short signal's scale does not go to and fro.
    equal = backend.cast(backend.count(valid & (y == middle)), count.dtype)
    tied = xp.maximum(xp.sqrt(cos * cos + sin * sin), equal) / nonzero(count)
    step = step[:, 0] * xp.where(tied > 1 / 2, 1, 2 * tied)
    if sqrt_weight is not None:
        step = step * order_statistics(sqrt_weight * xp.ones_like(y), one_step_off, off // 2)[0]
    return backend.keep(is_noise, step)[:, None]


def _resolution(y: Array, valid: Array, middle: Array) -> tuple[Array, Array, Array]:
    """The step of y `(signals, 1)` or zero, whether it is 1, 0.1, 0.01…, and the points on it."""
    backend = backend_of(y)
    xp, distance = backend.xp, backend.keep(valid, abs(y - middle))
    step = least_nonzero(distance)[:, None]
    tolerance = _ROUNDING * (xp.abs(middle) / step + 1)
    tolerance = xp.where(tolerance > _MOST_ROUNDING, _MOST_ROUNDING, tolerance)
    on_step = _from_whole(distance / step) <= tolerance
    between = backend.count(~on_step)[:, None]
    # Outliers may lie anywhere, but most of the other values must be whole steps away.
    step = backend.keep(2 * between < backend.count(distance > 0)[:, None], step)
    # On a steep curve, the nearest whole number may be several steps away.
    is_one = (between > 0) & xp.all(y // 1 == y, axis=-1, keepdims=True)
    step = xp.where(is_one, 1, step)
    places = -xp.log(nonzero(step)) / math.log(10)
    is_decimal = (step > 0) & (places > -1 / 2) & (_from_whole(places) <= tolerance)
    return step, is_decimal[:, 0], on_step | is_one


def _from_whole(a: Array) -> Array:
    return abs(a - (a + 0.5) // 1)
