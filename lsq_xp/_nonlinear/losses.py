"""Each loss as a cost, with its slope and a curvature by the model's value at each point.

Values are in the tile's unit. The slope and the curvature are those of half the cost.
"""

import math
from typing import NamedTuple

from .._arrays import nonzero, norm, sum_of_squares
from .._backend import Array, backend_of
from .._linear.robust.huber import HUBER_K, median_scale
from .problem import NonlinearTile

# Newton's step only doubles a mean that is far under its count. This share of the count is a step.
_POISSON_LEAP = 1 / 64
# How far under zero the penalty lets a mean fall, as a share of the least count: at first, and
# then less by this factor whenever a step gains less than that. A stiff wall is slow to follow.
_FIRST_SLACK, _STIFFENING = 1e-2, 1e-2


class Loss(NamedTuple):
    cost: Array
    descent: Array  # minus the slope
    curvature: Array | None  # None is one
    #: A curvature that does not depend on the model, by which parameters are scaled.
    metric: Array | None = None
    violation: Array | None = None  # the sum of the squares that Poisson's penalty is on


def loss_at(tile: NonlinearTile, fitted: Array, limit: Array | None) -> Loss:
    """`limit` `(signals, 1)` is where Huber's loss turns linear, or the slack of Poisson's."""
    backend = backend_of(fitted)
    xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
    if tile.settings.loss == "poisson":
        return _poisson(tile, fitted, residual, final_slack(tile) if limit is None else limit)
    if limit is None:
        return Loss(sum_of_squares(residual, -1), residual, None)
    # The curvature is that of reweighted least squares, whose parabola lies above the loss.
    size = xp.abs(residual)
    share = xp.where(size <= limit, 1, limit / xp.where(size <= limit, 1, size))
    return Loss(backend.dot(share * size, (2 - share) * size, -1), share * residual, share)


def _poisson(tile: NonlinearTile, fitted: Array, residual: Array, slack: Array) -> Loss:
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
    return Loss(cost, descent, curvature, metric, sum_of_squares(below, -1))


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
    """Whether a count has a mean too small for Poisson's deviance to follow."""
    lost = (tile.y > 0) & (tile.sqrt_weight * fitted < _least_mean(fitted))
    return backend_of(fitted).xp.any(lost, axis=-1)


class Sums(NamedTuple):
    """What a fit reports of its residuals, in the tile's unit."""

    residual_norm: Array
    cost: Array  # without Poisson's penalty
    #: For Huber's loss, the norm of the clipped residuals and the number that are not clipped.
    clipped: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, tile: NonlinearTile, fitted: Array) -> "Sums":
        backend, limit = backend_of(fitted), huber_limit(tile, fitted)
        xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
        if tile.settings.loss == "poisson":
            fitted = backend.keep(fitted > 0, fitted)
        sums = cls(norm(residual), loss_at(tile, fitted, limit).cost)
        if limit is None:
            return sums
        inside = xp.abs(residual) <= limit
        clipped = norm(xp.where(inside, residual, limit)), backend.count(inside & _used(tile))
        return sums._replace(clipped=clipped)


def covariance_weights(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Fisher's weights for Poisson's loss. The others have the covariance of least squares."""
    if tile.settings.loss != "poisson":
        return None
    backend, mean = backend_of(fitted), tile.sqrt_weight * fitted
    # A mean of zero would pin the parameters down further than the sums can tell.
    least = backend.finfo(mean.dtype).eps ** 0.5 * tile.least
    return 1 / backend.xp.where(mean < least, least, mean)


def huber_limit(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Where the loss turns linear, `(signals, 1)`; None for the other losses."""
    if tile.settings.loss != "huber":
        return None
    backend = backend_of(fitted)
    if tile.scale is not None:
        return HUBER_K * tile.scale * backend.xp.ones_like(fitted[:, :1])
    scale, _ = median_scale(tile.sqrt_weight * (tile.y - fitted), _used(tile), tile.count)
    eps = backend.finfo(fitted.dtype).eps
    return HUBER_K * nonzero(backend.xp.where(scale < eps * eps, eps * eps, scale))


def _used(tile: NonlinearTile) -> Array:
    return tile.y == tile.y if tile.valid is None else tile.valid
