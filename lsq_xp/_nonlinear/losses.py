"""Each loss as weights on the residuals, whose normal equations have its gradient."""

from typing import NamedTuple

from .._arrays import nonzero, norm, sum_of_squares
from .._backend import Array, backend_of
from .._linear.robust.huber import HUBER_K, huber_sigma, median_scale
from .problem import NonlinearTile


class Weighing(NamedTuple):
    """A loss near one set of fitted values."""

    sqrt_weight: Array
    limit: Array | None  # where Huber's turns linear


def weigh(tile: NonlinearTile, fitted: Array) -> Weighing:
    backend, loss = backend_of(fitted), tile.settings.loss
    xp = backend.xp
    if loss == "poisson":
        sqrt_weight = backend.keep(fitted > 0, xp.where(fitted <= 0, 1, fitted) ** -0.5)
        return Weighing(tile.sqrt_weight * sqrt_weight, None)
    if loss == "l2":
        return Weighing(tile.sqrt_weight, None)
    size, limit = xp.abs(tile.sqrt_weight * (tile.y - fitted)), _limit(tile, fitted)
    return Weighing(tile.sqrt_weight * xp.sqrt(limit / xp.maximum(size, limit)), limit)


def cost_of(tile: NonlinearTile, fitted: Array, limit: Array | None) -> Array:
    """The objective, in the tile's unit squared; NaN where the model is not allowed."""
    backend, loss = backend_of(fitted), tile.settings.loss
    xp, difference = backend.xp, tile.y - fitted
    if loss == "poisson":
        counted = tile.y > 0
        ratio = backend.keep(counted, difference) / xp.where(~counted, 1, fitted)
        # A count that is lost beside the model adds nothing, whatever its logarithm.
        least, share = backend.finfo(ratio.dtype).eps - 1, tile.sqrt_weight**2
        logs = xp.log1p(xp.where(ratio < least, least, ratio))
        deviance = 2 * xp.sum(share * tile.y * logs - share * difference, axis=-1)
        return xp.where(xp.any(fitted < 0, axis=-1), float("nan"), deviance)
    residual = tile.sqrt_weight * difference
    if loss == "l2":
        return sum_of_squares(residual, -1)
    size = xp.abs(residual)
    clipped = xp.where(size <= limit, size, limit)
    return backend.dot(clipped, 2 * size - clipped, -1)


def sigma_hat(tile: NonlinearTile, fitted: Array, rank: Array) -> Array:
    """The multiplier of the covariance factor for Huber's loss, or -1 if there is none."""
    backend = backend_of(fitted)
    xp, residual, limit = backend.xp, tile.sqrt_weight * (tile.y - fitted), _limit(tile, fitted)
    inside = xp.abs(residual) <= limit
    length = norm(xp.where(inside, residual, limit))
    return huber_sigma(length, backend.count(inside & _used(tile)), tile.count, rank)


def _limit(tile: NonlinearTile, fitted: Array) -> Array:
    if tile.scale is not None:
        return HUBER_K * tile.scale
    backend = backend_of(fitted)
    scale, _ = median_scale(tile.sqrt_weight * (tile.y - fitted), _used(tile), tile.count)
    eps = backend.finfo(fitted.dtype).eps
    return HUBER_K * nonzero(backend.xp.where(scale < eps * eps, eps * eps, scale))


def _used(tile: NonlinearTile) -> Array:
    return tile.y == tile.y if tile.valid is None else tile.valid
