"""Each loss as weights on the residuals, whose normal equations have its gradient."""

from typing import NamedTuple

from .._arrays import nonzero, norm, sum_of_squares
from .._backend import Array, backend_of
from .._linear.robust.huber import TURN, median_scale, spread_of
from .task import Task


class Weighing(NamedTuple):
    """A loss near one set of fitted values."""

    root: Array  # the square root of its weights
    limit: Array | None  # where Huber's turns linear


def weigh(task: Task, fitted: Array) -> Weighing:
    backend, loss = backend_of(fitted), task.settings.loss
    xp = backend.xp
    if loss == "poisson":
        root = backend.keep(fitted > 0, backend.fill(fitted <= 0, 1, fitted) ** -0.5)
        return Weighing(task.root * root, None)
    if loss == "l2":
        return Weighing(task.root, None)
    size, limit = xp.abs(task.root * (task.y - fitted)), _limit(task, fitted)
    return Weighing(task.root * xp.sqrt(limit / xp.maximum(size, limit)), limit)


def cost_of(task: Task, fitted: Array, limit: Array | None) -> Array:
    """The objective, in the task's unit squared; NaN where the model is not allowed."""
    backend, loss = backend_of(fitted), task.settings.loss
    xp, difference = backend.xp, task.y - fitted
    if loss == "poisson":
        counted = task.y > 0
        ratio = backend.keep(counted, difference) / backend.fill(~counted, 1, fitted)
        # A count that is lost beside the model adds nothing, whatever its logarithm.
        least, share = backend.limits(ratio.dtype).eps - 1, task.root**2
        logs = xp.log1p(backend.fill(ratio < least, least, ratio))
        deviance = 2 * xp.sum(share * task.y * logs - share * difference, axis=-1)
        return backend.fill(xp.any(fitted < 0, axis=-1), float("nan"), deviance)
    residual = task.root * difference
    if loss == "l2":
        return sum_of_squares(residual, -1)
    size = xp.abs(residual)
    clipped = xp.where(size <= limit, size, limit)
    return backend.dot(clipped, 2 * size - clipped, -1)


def spread(task: Task, fitted: Array, rank: Array) -> Array:
    """The multiplier of the covariance factor for Huber's loss, or -1 if there is none."""
    backend = backend_of(fitted)
    xp, residual, limit = backend.xp, task.root * (task.y - fitted), _limit(task, fitted)
    inside = xp.abs(residual) <= limit
    length = norm(xp.where(inside, residual, limit))
    return spread_of(length, backend.count(inside & _used(task)), task.count, rank)


def _limit(task: Task, fitted: Array) -> Array:
    if task.scale is not None:
        return TURN * task.scale
    backend = backend_of(fitted)
    scale, _ = median_scale(task.root * (task.y - fitted), _used(task), task.count)
    eps = backend.limits(fitted.dtype).eps
    return TURN * nonzero(backend.fill(scale < eps * eps, eps * eps, scale))


def _used(task: Task) -> Array:
    return task.y == task.y if task.used is None else task.used
