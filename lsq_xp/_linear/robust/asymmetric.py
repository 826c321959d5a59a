"""Asymmetric least squares: a squared residual weighs 2q above the curve and 2(1 - q) below.

Newey and Powell, Econometrica 55 (1987). The cost is convex and piecewise quadratic, so a weighted
solve is a Newton step. Whole steps may cycle; with a line search the method ends (Madsen and
Nielsen, BIT 30, 1990).
"""

import functools
from typing import NamedTuple

from ..._arrays import as_divisor, largest
from ..._backend import Array, Step, backend_of, tree_map
from ..._data import Observations
from ..regression import Regression

# They place a step to a millionth of its length.
_BISECTIONS = 20


class Residuals(NamedTuple):
    """Of a fit, in a form that is linear in its coefficients."""

    data: Array
    penalty: Array | None  # √α·L·coef

    @classmethod
    def of(cls, fits: Regression, points: Observations, coef: Array) -> "Residuals":
        penalty = None if fits.alpha is None else fits.alpha**0.5 * fits.penalised(coef)
        data = fits.residuals(points, coef)
        return cls(data, tree_map(lambda a: backend_of(a).cast(a, data.dtype), penalty))

    def towards(self, other: "Residuals", share: Array) -> "Residuals":
        return tree_map(lambda a, b: a + share * (b - a), self, other)


def weights_of(residual: Array, zero: Array, quantile: float) -> Array:
    """A residual up to `zero` `(signals, 1)` is only rounding, and counts as below the curve."""
    above = backend_of(residual).cast(residual > zero, residual.dtype)
    return 2 * (above * quantile + (1 - above) * (1 - quantile))


def descend(start: Residuals, newton: Residuals, zero: Array, quantile: float) -> Residuals:
    """The `newton` point if it costs less than `start`, or else the best point between them."""
    backend = backend_of(zero)
    unit = as_divisor(largest(start.data), backend)
    scaled = tree_map(lambda a: a / unit, (start, newton, zero))
    before, after = (_slope(point, point, scaled[2], quantile) for point in scaled[:2])
    search = functools.partial(_line_search, quantile=quantile)
    footprint = 64 * start.data.shape[1]
    share = backend.apply_where(
        after >= before, search, scaled, backend.xp.ones_like(unit), footprint, cheap=True
    )
    return backend.where_rows(after >= before, start.towards(newton, share), newton)


def _line_search(line: tuple[Residuals, Residuals, Array], quantile: float) -> Array:
    """The share of the step that just passes the least cost, and so reaches other weights."""
    (start, end, zero), backend = line, backend_of(line)
    xp, step = backend.xp, tree_map(lambda a, b: b - a, start, end)

    def bisect(bracket: tuple[Array, Array], _: Step) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        rising = _slope(start.towards(end, middle), step, zero, quantile)[:, None] > 0
        return xp.where(rising, bracket[0], middle), xp.where(rising, middle, bracket[1])

    nothing = xp.zeros_like(start.data[:, :1])
    return backend.fori_loop(_BISECTIONS, bisect, (nothing, nothing + 1))[1]


def _slope(point: Residuals, direction: Residuals, zero: Array, quantile: float) -> Array:
    """Half the derivative of the cost. Along the point itself, that is the cost."""
    backend = backend_of(zero)
    slope = backend.dot(weights_of(point.data, zero, quantile) * point.data, direction.data, -1)
    if point.penalty is None:
        return slope
    return slope + backend.dot(point.penalty, direction.penalty, -1)
