"""Levenberg-Marquardt over a tile, with each signal's own damping and stopping.

A step solves (G + λD)·δ = g, where G and g are the normal equations of the linearised model and
D follows the diagonal of G. Parameters are counted in units of their size at the start.
Linear terms are not damped, and are solved for again after each step: that is variable projection.
Nocedal and Wright, Numerical Optimization, section 10.3.
"""

import functools
from typing import NamedTuple

from .._arrays import batch_first, batch_last, identity, sum_of_squares, vecmat
from .._backend import Array, Progress, backend_of
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.triangular import diagonal_of, matvec, rmatvec
from .jacobian import Columns, step_sizes, weighted_columns
from .losses import cost_of, weigh
from .problem import NonlinearTile

_FIRST_DAMPING = 1e-3
_MOST_RELIEF = 0.1  # the least that a good step multiplies λ by
_MEMORY = 0.25  # how slowly D may shrink: a term that fades at once would let its parameter run off
_PROBE = 0.1  # the share of a step at which its curvature is sampled
_MOST_ACCELERATION = 0.75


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
    tile: NonlinearTile,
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
    constants = tile, batch_first(sizes), tile.y_norm2()
    return backend.iterate(functools.partial(_step, careful=careful), constants, start, limit)


class _Local(NamedTuple):
    """The linear model of the cost about θ, in `units` and batch last."""

    theta: Array
    units: Array
    sqrt_weight: Array
    limit: Array | None  # Huber's
    columns: Columns
    gram: Array
    gradient: Array
    cost: Array
    level: Array  # the size of y and the residual together
    noise: Array  # a gain under this is lost in the rounding of the model, times the residual


class _Proposal(NamedTuple):
    move: Array
    straight: Array  # the move before it was bent
    acceleration: Array | None
    promised: Array  # gᵀδ
    penalty: Array  # λD
    inverse: Array  # S, with S·Sᵀ the inverse of G + λD


def _step(
    constants: tuple[NonlinearTile, Array, Array], progress: Progress, *, careful: bool
) -> Progress:
    tile, backend = constants[0], backend_of(progress.done)
    xp, (fitted, damping, growth, diagonal) = backend.xp, progress.work
    local = _linearise(*constants, progress.answer, fitted, careful)
    diagonal = xp.maximum(_MEMORY * batch_last(diagonal), diagonal_of(local.gram))
    step = _propose(tile, local, fitted, damping * diagonal, careful)
    trial, moved = tile.project(tile.confine(local.theta + step.move * local.units))
    cost = cost_of(tile, moved, local.limit)

    gain, small = local.cost - cost, _is_small(local, step, tile.settings.tol)
    accepted = (gain > 0) | ((step.promised <= local.noise) & (gain >= -local.noise))
    if step.acceleration is not None:
        lengths = [backend.dot(v * v, diagonal, -2) for v in (step.acceleration, step.straight)]
        accepted = accepted & (small | (4 * lengths[0] <= _MOST_ACCELERATION**2 * lengths[1]))
    # A small step means the end only if it was not the damping that made it small.
    held_back = backend.dot(sum_of_squares(step.inverse, -2), step.penalty, -2) > 0.5
    final = ~held_back | ~accepted | (damping <= backend.finfo(gain.dtype).eps)
    done = (small & final) | ~xp.isfinite(step.promised)

    expected = step.promised + backend.dot(step.straight * step.straight, step.penalty, -2)
    damping, growth = _adjust(damping, growth, gain / expected, accepted, small)
    if backend.may_any(~(accepted)):
        trial, cost = xp.where(accepted, trial, local.theta), xp.where(accepted, cost, local.cost)
        moved = backend.where_rows(accepted, moved, fitted)
    reach = local.units * (local.level / xp.sqrt(diagonal_of(local.gram)))
    rows = trial, cost, local.gram, local.gradient, xp.where(reach > 0, reach, local.units)
    work = _Work(moved, damping, growth, batch_first(diagonal))
    return Progress(Point._make(map(batch_first, rows)), work, done)


def _linearise(
    tile: NonlinearTile, units: Array, y_norm2: Array, point: Point, fitted: Array, careful: bool
) -> _Local:
    backend, n = backend_of(units), units.shape[1]
    xp, eps = backend.xp, backend.finfo(units.dtype).eps
    units, theta, reach = (
        backend.contiguous(batch_last(a)) for a in (units, point.theta, point.reach)
    )
    sqrt_weight, limit = weigh(tile, fitted)
    steps = step_sizes(xp.maximum(xp.abs(theta), units), reach, careful)
    columns = weighted_columns(tile, theta, fitted, sqrt_weight, units, steps, careful)
    sums = columns.sums()
    gram, gradient, rss = sums[:n, :n, :], sums[:n, n, :], sums[n, n, :]
    cost = point.cost if limit is None else cost_of(tile, fitted, limit)
    level = xp.sqrt(rss + (y_norm2 if limit is None else sum_of_squares(sqrt_weight * tile.y, -1)))
    noise = 4 * eps * level * (xp.sqrt(rss) + 4 * eps * level)
    return _Local(theta, units, sqrt_weight, limit, columns, gram, gradient, cost, level, noise)


def _propose(
    tile: NonlinearTile, local: _Local, fitted: Array, penalty: Array, careful: bool
) -> _Proposal:
    backend, n = backend_of(penalty), penalty.shape[0]
    if tile.curve.linear:
        penalty = backend.keep(backend.arange(n)[:, None] >= tile.curve.linear, penalty)
    damped = local.gram + identity(n, penalty.dtype, backend)[..., None] * penalty
    free = None if tile.lower is None else ~active(tile, local.theta, local.gradient)
    inverse = factor_free(damped, free)
    z = rmatvec(inverse, local.gradient)
    move = straight = matvec(inverse, z)
    acceleration = (
        _geodesic_acceleration(tile, local, fitted, straight, inverse) if careful else None
    )
    if acceleration is not None:
        move = straight + backend.keep(backend.xp.isfinite(acceleration), acceleration) / 2
    return _Proposal(move, straight, acceleration, sum_of_squares(z, -2), penalty, inverse)


def _is_small(local: _Local, step: _Proposal, tol: float) -> Array:
    """Whether the step hardly changes the cost, or every parameter, or the model."""
    backend, theta = backend_of(local.cost), local.theta / local.units
    xp, eps = backend.xp, backend.finfo(theta.dtype).eps
    # Reweighting for Huber's loss takes steps that are only a part of the way that is left.
    left = step.promised if local.limit is None else 16 * step.promised
    in_cost = left <= tol * local.cost + local.noise
    in_theta = xp.all(xp.abs(step.move) <= tol * xp.abs(theta), axis=0)
    rounding = eps**2 * backend.dot(theta * theta, diagonal_of(local.gram), -2)
    return in_cost | in_theta | (step.promised <= rounding)


def _adjust(
    damping: Array, growth: Array, success: Array, accepted: Array, small: Array
) -> tuple[Array, Array]:
    """Nielsen's rule for λ, from the share of its expected gain that a step achieved."""
    backend = backend_of(damping)
    relief, least = 1 - (2 * success - 1) ** 3, backend.finfo(damping.dtype).eps ** 2
    relief = backend.xp.where(
        ~(relief > _MOST_RELIEF), _MOST_RELIEF, backend.xp.where(relief > 2, 2, relief)
    )
    # After a step too small to matter, what is left to learn is whether λ was the cause.
    damping = damping * backend.xp.where(accepted, backend.xp.where(small, 1e-3, relief), growth)
    return backend.xp.where(damping < least, least, damping), backend.xp.where(
        accepted, 2, 2 * growth
    )


def active(tile: NonlinearTile, theta: Array, gradient: Array) -> Array:
    """The parameters that press against a bound."""
    if tile.lower is None:
        return backend_of(theta).zeros(theta.shape, backend_of(theta).xp.bool)
    lower, upper = tile.free_part(tile.lower), tile.free_part(tile.upper)
    return ((theta <= lower) & (gradient <= 0)) | ((theta >= upper) & (gradient >= 0))


def factor_free(gram: Array, free: Array | None, margin: float = 1.0) -> Array:
    """S, with S·Sᵀ the inverse over the `free` parameters, less any lost in rounding."""
    backend, n = backend_of(gram), gram.shape[0]
    if free is not None and backend.may_any(~free):
        gram = backend.keep(free[:, None, :] & free, gram)
    return semidefinite_inverse_cholesky(gram, margin * n)


def _geodesic_acceleration(
    tile: NonlinearTile, local: _Local, fitted: Array, move: Array, inverse: Array
) -> Array:
    """Transtrum's geodesic acceleration, which offsets the model's curvature along `move`."""
    backend, jacobian = backend_of(move), local.columns.jacobian()
    probe = tile.confine(local.theta + _PROBE * move * local.units)
    linear = vecmat(batch_first((probe - local.theta) / local.units), jacobian)
    change = local.sqrt_weight * (backend.detach(tile.evaluate(probe)) - fitted)
    curvature = (change - linear) * (2 / _PROBE**2)
    projected = vecmat(curvature, backend.xp.matrix_transpose(jacobian))
    return -matvec(inverse, rmatvec(inverse, batch_last(projected)))
