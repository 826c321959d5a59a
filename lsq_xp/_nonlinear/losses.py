"""Each loss as a cost, with its slope and a curvature by the model's value at each point.

Values are in the tile's unit. The slope and the curvature are those of half the cost.
"""

import math
from typing import NamedTuple

from .._arrays import largest, nonzero, norm, sum_of_squares
from .._backend import Array, backend_of
from .._losses.scale import median_scale
from .problem import NonlinearTile

# Newton's step only doubles a mean that is far under its count. This share of the count is a step.
_POISSON_LEAP = 1 / 64
# How far under zero the penalty lets a mean fall, as a share of the least count: at first, and
# then less by this factor whenever a step gains less than that. A stiff wall is slow to follow.
_FIRST_SLACK, _STIFFENING = 1e-2, 1e-2


class Objective(NamedTuple):
    cost: Array
    descent: Array  # minus the slope
    curvature: Array | None  # None is one
    #: A curvature that does not depend on the model, by which parameters are scaled.
    metric: Array | None = None
    violation: Array | None = None  # the sum of the squares that Poisson's penalty is on


def loss_at(
    tile: NonlinearTile, fitted: Array, limit: Array | None, size: Array | None = None
) -> Objective:
    """`limit` `(signals, 1)` is that of a robust loss, or the slack of Poisson's.

    With the `size` of the curve, Huber's cost leaves out what lies beyond its `_ceiling`.
    """
    backend, loss = backend_of(fitted), tile.settings.loss
    xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
    if loss.of_counts:
        return _poisson(tile, fitted, residual, final_slack(tile) if limit is None else limit)
    if limit is None:
        return Objective(sum_of_squares(residual, -1), residual, None)
    # The curvature is that of reweighted least squares, whose parabola lies above the loss.
    weight = loss.weight(residual, limit)
    descent = weight * residual
    if size is not None and may_pass_ceiling(tile, size, limit):
        y, ceiling = tile.sqrt_weight * tile.y, _ceiling(size, limit)
        clamped = xp.where(y > 0, ceiling, -ceiling) - tile.sqrt_weight * fitted
        residual = xp.where(xp.abs(y) > ceiling, clamped, residual)
    costs = loss.cost(residual, limit)
    if not loss.is_convex:
        # A bounded loss would take a model that is not finite for an outlier, and accept the step.
        costs = xp.where(xp.isfinite(residual), costs, math.nan)
    return Objective(xp.sum(costs, axis=-1), descent, weight)


def curve_size(tile: NonlinearTile, fitted: Array) -> Array:
    """A bound `(signals, 1)` on √weight × the curve: the size of y, were it free of outliers."""
    return backend_of(fitted).detach(largest(tile.sqrt_weight * fitted)) + tile.least


def _ceiling(size: Array, limit: Array) -> Array:
    """A y beyond this adds only a constant to Huber's cost, which would drown the rest of it."""
    return 2 * (size + limit)


def may_pass_ceiling(tile: NonlinearTile, size: Array, limit: Array) -> bool:
    """In the tile's unit, no y is over one."""
    return tile.settings.loss.has_linear_tails and backend_of(size).may_any(
        _ceiling(size, limit) < 1
    )


def robust_cost(
    tile: NonlinearTile, fitted: Array, size: Array, limit: Array, base_size: Array
) -> Array:
    """The cost of a curve of that `size`, with the limit and the ceiling of another."""
    xp = backend_of(fitted).xp
    size = xp.maximum(size, base_size)
    cost = loss_at(tile, fitted, limit, size).cost
    if not may_pass_ceiling(tile, base_size, limit):
        return cost
    y = xp.abs(tile.sqrt_weight * tile.y)
    higher, lower = (xp.minimum(y, _ceiling(a, limit)) for a in (size, base_size))
    return cost - 2 * limit[:, 0] * xp.sum(higher - lower, axis=-1)


def _poisson(tile: NonlinearTile, fitted: Array, residual: Array, slack: Array) -> Objective:
    """The deviance, with the curvature y / μ² of Laurence and Chromy, Nature Methods 7 (2010).

    Fisher's 1 / μ would hold a mean near zero still. Where y is zero the deviance is 2μ, and a
    steep quadratic penalty keeps μ from falling under zero by more than a few roundings (Nocedal
    and Wright, Numerical Optimization, section 17.1).
    """
    backend = backend_of(fitted)
    xp = backend.xp
    y, mean = tile.sqrt_weight * tile.y, tile.sqrt_weight * fitted
    counted, stiffness = y > 0, 1 / slack
    positive = xp.where(counted, xp.where(mean < _least_mean(fitted), _least_mean(fitted), mean), 1)
    # ln(y / μ), without the cancellation of either form.
    excess = backend.keep(counted, residual) / positive
    near = xp.abs(excess) < 0.5
    logs = xp.where(
        near, xp.log1p(backend.keep(near, excess)), xp.log(xp.where(counted, y, 1) / positive)
    )
    below = backend.keep(~counted & (mean < 0), mean)
    terms = 2 * (y * logs - residual) + stiffness * below * below
    cost = xp.sum(xp.where(counted & (mean < 0), math.nan, terms), axis=-1)
    descent = xp.where(counted, excess, -1 - stiffness * below)
    curvature = y / positive / xp.maximum(positive, _POISSON_LEAP * y)
    curvature, metric = xp.where(below < 0, stiffness, curvature), 1 / xp.maximum(y, tile.least)
    return Objective(cost, descent, curvature, metric, sum_of_squares(below, -1))


def final_slack(tile: NonlinearTile) -> Array:
    """The Gram matrix keeps a quarter of its digits beside a penalty so stiff."""
    return backend_of(tile.least).finfo(tile.least.dtype).eps ** 0.75 * tile.least


def next_slack(tile: NonlinearTile, slack: Array | None, gain: Array | None) -> Array:
    """The slack after a step that expects that `gain`, or at the start."""
    if slack is None:
        return _FIRST_SLACK * tile.least
    xp = backend_of(slack).xp
    stiffer = xp.maximum(_STIFFENING * slack[:, None], final_slack(tile))
    return xp.where((gain < slack)[:, None], stiffer, slack[:, None])


def _least_mean(like: Array) -> float:
    """The least mean whose reciprocal can be summed over many points without overflow."""
    return float(backend_of(like).finfo(like.dtype).tiny ** 0.75)


def has_underflowed(tile: NonlinearTile, fitted: Array) -> Array:
    """Whether a count has a mean too small for the deviance to follow, or an outlier has left
    the squares of the other residuals no room in the tile's unit.
    """
    if tile.settings.loss.is_robust:
        info = backend_of(fitted).finfo(fitted.dtype)
        return curve_size(tile, fitted)[:, 0] < info.tiny**0.5 / info.eps
    lost = (tile.y > 0) & (tile.sqrt_weight * fitted < _least_mean(fitted))
    return backend_of(fitted).xp.any(lost, axis=-1)


class Sums(NamedTuple):
    """What a fit reports of its residuals, in the tile's unit."""

    residual_norm: Array
    cost: Array  # without Poisson's penalty
    #: For a robust loss, ‖ψ‖, Σψ' and Σψ'², where ψ is its slope.
    psi: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, tile: NonlinearTile, fitted: Array) -> "Sums":
        backend, limit = backend_of(fitted), robust_limit(tile, fitted)
        xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
        if tile.settings.loss.of_counts:
            fitted = backend.keep(fitted > 0, fitted)
        loss = loss_at(tile, fitted, limit)
        if limit is None:
            return cls(norm(residual), loss.cost)
        slopes = tile.settings.loss.curvature(residual, limit)
        slopes = backend.keep(used_points(tile), slopes)
        psi = norm(loss.descent), xp.sum(slopes, axis=-1), sum_of_squares(slopes, -1)
        return cls(norm(residual), loss.cost, psi)


def covariance_weights(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Fisher's weights for Poisson's loss. The others have the covariance of least squares."""
    if not tile.settings.loss.of_counts:
        return None
    backend, mean = backend_of(fitted), tile.sqrt_weight * fitted
    # A mean of zero would pin the parameters down further than the sums can tell.
    least = backend.finfo(mean.dtype).eps ** 0.5 * tile.least
    return 1 / backend.xp.where(mean < least, least, mean)


def robust_limit(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Where Huber's loss turns linear or the bisquare flat, `(signals, 1)`; None for the others."""
    backend, loss = backend_of(fitted), tile.settings.loss
    if loss.tuning is None:
        return None
    if tile.scale is not None:
        return loss.tuning * tile.scale * backend.xp.ones_like(fitted[:, :1])
    scale, _ = median_scale(tile.sqrt_weight * (tile.y - fitted), used_points(tile), tile.count)
    least = loss.least_scale * backend.finfo(fitted.dtype).eps * curve_size(tile, fitted)
    return loss.tuning * nonzero(backend.xp.where(scale < least, least, scale))


def used_points(tile: NonlinearTile) -> Array:
    return tile.y == tile.y if tile.valid is None else tile.valid
