"""Levenberg-Marquardt over a tile, with each signal's own damping and stopping.

A step solves (G + λD)·δ = g, where G and g are the normal equations of the linearised model and
D follows the diagonal of G. Parameters are counted in units of their size at the start.
Linear terms are not damped, and are solved for again after each step: that is variable projection.
"""

import functools
from typing import NamedTuple

from .._arrays import batch_first, batch_last, identity, sum_of_squares
from .._backend import Array, backend_of, tree_map
from .._linalg.cholesky import cholesky
from .._linalg.iterate import Progress, choose, converge
from .._linalg.normal import colour, whiten
from .._linalg.triangular import diagonal_of
from .jacobian import slopes_at, step_sizes
from .losses import cost_of, weigh
from .task import Task

_FIRST_DAMPING = 1e-3
_MOST_RELIEF = 0.1  # the least that a good step multiplies λ by
_MEMORY = 0.25  # how slowly D may shrink: a term that fades at once would let its parameter run off
_PROBE = 0.1  # the share of a step at which its curvature is sampled
_MOST_BEND = 0.75


class Point(NamedTuple):
    """Where a signal stands, batch first. G and g are from just before its last step."""

    theta: Array
    cost: Array
    gram: Array
    gradient: Array
    reach: Array  # the move of each parameter that would change the model by its own size


class _Work(NamedTuple):
    fitted: Array
    damping: Array  # λ
    growth: Array  # what λ is multiplied by if the next step fails
    diagonal: Array  # D


def descend(
    task: Task,
    theta: Array,
    fitted: Array,
    cost: Array,
    sizes: Array,
    skip: Array,
    limit: int,
    *,
    careful: bool,
) -> tuple[Point, Array, Array]:
    """Where each signal stopped, whether it did, and its steps. Those to `skip` take none.

    A `careful` descent follows the curvature of its path, and takes central differences.
    """
    backend, (n, signals) = backend_of(theta), theta.shape
    zeros, one = backend.zeros((signals, n), theta.dtype), backend.full((signals,), 1, theta.dtype)
    gram = backend.zeros((signals, n, n), theta.dtype)
    point = Point(batch_first(theta), cost, gram, zeros, batch_first(sizes))
    start = Progress(point, _Work(fitted, _FIRST_DAMPING * one, 2 * one, zeros), skip)
    constants = task, batch_first(sizes), task.energy()
    return converge(functools.partial(_step, careful=careful), constants, start, limit)


def _step(constants: tuple[Task, Array, Array], progress: Progress, *, careful: bool) -> Progress:
    (task, units, energy), backend, point = constants, backend_of(progress.done), progress.answer
    xp, eps, n = backend.xp, backend.limits(units.dtype).eps, units.shape[1]
    fitted, damping, growth, _ = progress.work
    units, theta, reach, diagonal = (
        backend.contiguous(batch_last(a))
        for a in (units, point.theta, point.reach, progress.work.diagonal)
    )
    root, limit = weigh(task, fitted)
    steps = step_sizes(xp.maximum(xp.abs(theta), units), reach, careful)
    columns = weighted_columns(task, theta, fitted, root, units, steps, careful)
    sums = backend.contiguous(batch_last(backend.gram(xp.matrix_transpose(columns))))
    gram, gradient = sums[:n, :n, :], sums[:n, n, :]
    cost = sums[n, n, :] if task.settings.loss == "l2" else cost_of(task, fitted, limit)
    level = xp.sqrt(
        (energy if limit is None else sum_of_squares(root * task.y, -1)) + sums[n, n, :]
    )

    loose = ~pinned(task, theta, gradient)
    diagonal = xp.maximum(_MEMORY * diagonal, diagonal_of(gram))
    penalty = backend.keep(backend.arange(n)[:, None] >= task.curve.linear, damping * diagonal)
    inverse = factor_loose(gram + identity(n, gram.dtype, backend)[..., None] * penalty, loose)
    whitened = whiten(inverse, gradient)
    move, promised = colour(inverse, whitened), sum_of_squares(whitened, -2)
    straight, bend = move, 0
    if careful:
        bend = _bend(task, theta, move, units, fitted, root, columns[:, :n, :], inverse)
        move = move + backend.keep(xp.isfinite(bend), bend) / 2
    trial, moved = task.project(task.confine(theta + move * units))
    new_cost = cost_of(task, moved, limit)
    gain = cost - new_cost

    # A gain cannot be told from zero below the rounding of the model, times the residual.
    noise = 4 * eps * level * (xp.sqrt(sums[n, n, :]) + 4 * eps * level)
    # Reweighting for Huber's loss takes steps that are only a part of the way that is left.
    small = promised * (1 if limit is None else 16) <= task.settings.tol * cost + noise
    small = small | xp.all(xp.abs(move * units) <= task.settings.tol * xp.abs(theta), axis=0)
    small = small | (promised <= eps**2 * backend.dot((theta / units) ** 2, diagonal_of(gram), -2))
    accepted = (gain > 0) | ((promised <= noise) & (gain >= -noise))
    if careful:
        lengths = [backend.dot(v * v, diagonal, -2) for v in (bend, straight)]
        accepted = accepted & (small | (4 * lengths[0] <= _MOST_BEND**2 * lengths[1]))
    # A small step means the end only if it was not the damping that made it small.
    held_back = backend.dot(sum_of_squares(inverse, -2), penalty, -2) > 0.5
    done = (small & (~held_back | ~accepted | (damping <= eps))) | ~xp.isfinite(promised)

    success = gain / (promised + backend.dot(straight * straight, penalty, -2))
    damping, growth = _adjust(damping, growth, success, accepted, small)
    if backend.maybe_any(~accepted):
        trial, moved = xp.where(accepted, trial, theta), choose(accepted, moved, fitted)
        new_cost = xp.where(accepted, new_cost, cost)
    reach = units * (level / xp.sqrt(diagonal_of(gram)))
    reach = xp.where(reach > 0, reach, units)
    trial, gram, gradient, reach, diagonal = tree_map(
        batch_first, (trial, gram, gradient, reach, diagonal)
    )
    work = _Work(moved, damping, growth, diagonal)
    return Progress(Point(trial, new_cost, gram, gradient, reach), work, done)


def _adjust(
    damping: Array, growth: Array, success: Array, accepted: Array, small: Array
) -> tuple[Array, Array]:
    """Nielsen's rule for λ, from the share of its expected gain that a step achieved."""
    backend = backend_of(damping)
    relief, least = 1 - (2 * success - 1) ** 3, backend.limits(damping.dtype).eps ** 2
    relief = backend.fill(
        ~(relief > _MOST_RELIEF), _MOST_RELIEF, backend.fill(relief > 2, 2, relief)
    )
    # After a step too small to matter, what is left to learn is whether λ was the cause.
    damping = damping * backend.xp.where(accepted, backend.fill(small, 1e-3, relief), growth)
    return backend.fill(damping < least, least, damping), backend.fill(accepted, 2, 2 * growth)


def weighted_columns(
    task: Task, theta: Array, fitted: Array, root: Array, units: Array, steps: Array, central: bool
) -> Array:
    """The weighted slopes in `units`, and then the residual: `(signals, free + 1, points)`."""
    backend, slopes = backend_of(theta), slopes_at(task, theta, fitted, steps, central)
    pairs = enumerate(zip(*slopes, strict=True))
    factors = [(change, root * (units[k, :, None] / step)) for k, (change, step) in pairs]
    columns = backend.stack_products([*factors, (task.y - fitted, root)])
    return backend.xp.permute_dims(columns, (1, 0, 2))


def pinned(task: Task, theta: Array, gradient: Array) -> Array:
    """The parameters that press against a bound."""
    if task.lower is None:
        return backend_of(theta).zeros(theta.shape, backend_of(theta).xp.bool)
    lower, upper = task.free_part(task.lower), task.free_part(task.upper)
    return ((theta <= lower) & (gradient <= 0)) | ((theta >= upper) & (gradient >= 0))


def factor_loose(gram: Array, loose: Array | None, margin: float = 1.0) -> Array:
    """S, with S·Sᵀ the inverse over the `loose` parameters, less any lost in rounding."""
    backend, n = backend_of(gram), gram.shape[0]
    if loose is not None and backend.maybe_any(~loose):
        gram = backend.keep(loose[:, None, :] & loose, gram)
    share = (margin * n * backend.limits(gram.dtype).eps) ** 0.5
    return cholesky(gram, share * backend.xp.sqrt(backend.detach(diagonal_of(gram))))[0]


def _bend(
    task: Task,
    theta: Array,
    move: Array,
    units: Array,
    fitted: Array,
    root: Array,
    slopes: Array,
    inverse: Array,
) -> Array:
    """Transtrum's geodesic acceleration, which offsets the model's curvature along `move`."""
    backend = backend_of(theta)
    probe = task.confine(theta + _PROBE * move * units)
    linear = backend.row_products(batch_first((probe - theta) / units), slopes)
    curvature = (root * (backend.detach(task.evaluate(probe)) - fitted) - linear) * (2 / _PROBE**2)
    projected = backend.row_products(curvature, backend.xp.matrix_transpose(slopes))
    return -colour(inverse, whiten(inverse, batch_last(projected)))
