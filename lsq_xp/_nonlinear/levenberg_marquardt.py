"""Levenberg-Marquardt, for a tile of signals that each have their own damping. The batch is last.

A step solves (G + λD)·δ = g, where D follows the diagonal of G (Moré, The Levenberg-Marquardt
algorithm: implementation and theory, 1978). Its gain is the reduction of the cost, and λ follows
the ratio of the actual to the predicted gain by Nielsen's rule (Madsen, Nielsen and Tingleff,
Methods for Non-Linear Least Squares Problems, section 3.2). A parameter whose bound is active is
held there, and the step of the others is projected on the bounds.

One λ serves all parameters, so a λ that only one of them needs would freeze the others. D is
therefore raised for a parameter alone if its move loses its column, or if it overshoots under heavy
damping, as it does where a large residual adds curvature that G lacks.

A straight step leaves the floor of a curved valley, and gains less than predicted. It then gets one
second-order correction, at right angles to it, before it is accepted or rejected (Nocedal and
Wright, Numerical Optimization, section 15.6).

A point is optimal if the undamped Gauss-Newton step from it would gain no more than `tol` of the
cost. That test, gᵀG⁻¹g ≤ tol·cost, is the same in any units and about any origin (Bates and Watts,
A relative offset orthogonality convergence criterion, Technometrics 23, 1981).
Where gains are lost in the rounding of the cost, the slopes at the two ends of a step judge it
(Hager and Zhang, SIAM J. Optim. 16, 2005). A search ends after a few such steps, or if it diverges.
"""

from typing import Any, NamedTuple

from .._arrays import batch_first, batch_last, identity, sum_of_squares
from .._backend import Array, Progress, backend_of, tree_map
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.status import Status, has_failed, status_from
from .._linalg.triangular import diagonal_of, matvec, rmatvec
from .objective import Iterate, linearise, starting_point
from .problem import NonlinearTile

# These did best on NIST's problems and in the study `convergence` of the benchmarks.
_FIRST_DAMPING = 0.3
_LEAST_FACTOR = 0.1  # the least that a good step multiplies λ by
_HEAVY_DAMPING = 0.1  # a larger λ visibly shortens the step of a well-determined parameter
_MEMORY = 0.5  # how fast D may shrink: a parameter whose column vanishes must stay damped
_FORGET = 1e-2  # if the cost falls by more than this factor, D may follow it
_GOOD_GAIN = 0.75  # of the predicted gain; a step with less is corrected
_LONGEST_CORRECTION = 0.5  # relative to its step; a longer one is not of second order
# A step is refused if a column grows by this factor, and the move of its parameter changes the
# model by this many residual norms. The column was then too small to damp that move.
_LONGEST_MOVE = 100.0
# After so many steps that gain less than the rounding of the cost, the gradient is noise as well.
_MOST_STEPS_BELOW_NOISE = 10

_WINDOW = 20  # steps; most signals converge within one
# Of the variance of one point. A smaller gain is a move of under a third of a standard error.
_STAGNANT_GAIN = 0.1
# If the squared length of a column changes by this factor over a move that gains so little, the
# standard errors mean nothing.
_DRIFT = 2.0
# Of the variance of one point: the gain of a move by a hundredth of a standard error.
_NEGLIGIBLE = 1e-4


class Constants(NamedTuple):
    """What stays the same from one iterate to the next."""

    units: Array
    bounds: tuple[Array, Array] | None
    y_norm2: Array
    count: Array  # of the points, as floats
    damped: Array  # (n, 1): False for the linear parameters, which are projected out

    @classmethod
    def of(cls, tile: NonlinearTile, units: Array) -> "Constants":
        backend = backend_of(units)
        damped = backend.arange(units.shape[0])[:, None] >= tile.model.linear
        return cls(
            units, tile.bounds(), tile.y_norm2, backend.cast(tile.count, units.dtype), damped
        )


class Best(NamedTuple):
    """The iterate of least cost so far."""

    point: Iterate
    optimal: Array  # the test held here, or at the point before, whose cost was no lower
    stable: Array  # the last step left the Jacobian much as it was


class _Checkpoint(NamedTuple):
    """Where a signal stood at the end of its last window of steps."""

    cost: Array
    gain: Array  # in that window
    stagnant: Array
    lengths: Array  # when it began to stagnate
    steps: Array  # since the end of that window

    @classmethod
    def at(cls, start: Iterate) -> "_Checkpoint":
        xp = backend_of(start.cost).xp
        zero = xp.zeros_like(start.cost)
        return cls(start.cost, zero + xp.inf, zero > 0, start.lengths, zero)


class _Search(NamedTuple):
    trial: Array
    predicted: Array  # the gain that the quadratic model predicts for the step
    corrected: Array
    overdamped: Array  # the step is negligible, but perhaps only because it is damped
    damping: Array  # λ
    growth: Array  # what λ is multiplied by if the step fails
    scale: Array  # D
    steps_below_noise: Array  # whose predicted gain was under the rounding error of the cost
    checkpoint: _Checkpoint


class Minimum(NamedTuple):
    """Where a search ended. The batch is last."""

    best: Best
    units: Array
    status: Array  # what was wrong from the start
    done: Array
    steps: Array


def levenberg_marquardt(
    tile: NonlinearTile, limit: Any, leave: int, previous: Minimum | None = None
) -> Minimum:
    """Up to `limit` steps for each signal. It may stop once only `leave` signals are left.

    After a `previous` search, it skips the signals that were left and keeps the units, so that a
    column that has vanished is not scaled up again.
    """
    units, skip = (None, False) if previous is None else (previous.units, ~previous.done)
    backend, (point, units) = backend_of(tile.y), starting_point(tile, units)
    status = status_from(
        (~backend.xp.isfinite(point.cost), Status.NONFINITE),
        (tile.count < len(tile.plan.free), Status.TOO_FEW_POINTS),
        (tile.invalid, Status.NONFINITE),
    )
    best, search = to_batch_first(_begin(point, Constants.of(tile, units), _tolerance(tile)))
    start = Progress(best, search, has_failed(status) | skip)
    best, done, steps = backend.iterate(_step, (tile, batch_first(units)), start, limit, leave)
    return Minimum(_to_batch_last(best), units, status, done, steps)


def _step(given: tuple[NonlinearTile, Array], progress: Progress) -> Progress:
    tile = given[0]
    units, best, search = _to_batch_last((given[1], progress.answer, progress.work))
    # A finished signal may have any trial, but the model is called only at admissible ones.
    trial = backend_of(units).xp.where(progress.done, best.point.theta, search.trial)
    found, cost = linearise(tile, trial, units, best.point, search.predicted)
    updated = _update(best, search, found, cost, Constants.of(tile, units), _tolerance(tile))
    return Progress(*to_batch_first(updated))


def _tolerance(tile: NonlinearTile) -> float:
    # Reweighting converges linearly, so the gain of one step understates what is left to gain.
    return tile.plan.tol / (16 if tile.plan.loss.is_robust else 1)


def to_batch_first(tree: Any) -> Any:
    return tree_map(lambda a: a if a.ndim == 1 else batch_first(a), tree)


def _to_batch_last(tree: Any) -> Any:
    contiguous = backend_of(tree).contiguous
    return tree_map(lambda a: a if a.ndim == 1 else contiguous(batch_last(a)), tree)


# One step


def _begin(point: Iterate, constants: Constants, tol: float) -> tuple[Best, _Search]:
    xp = backend_of(point.cost).xp
    zero, no = xp.zeros_like(point.cost), point.cost < -xp.inf
    search = _Search(
        trial=point.theta,
        predicted=zero,
        corrected=no,
        overdamped=no,
        damping=zero + _FIRST_DAMPING,
        growth=zero + 2,
        scale=point.lengths,
        steps_below_noise=zero,
        checkpoint=_Checkpoint.at(point),
    )
    optimal, search = _propose(point, search, constants, tol)
    return Best(point, optimal, no), search


def _update(
    best: Best, search: _Search, found: Iterate, cost: Array, constants: Constants, tol: float
) -> tuple[Best, _Search, Array]:
    """Accept or reject the trial `found`, propose the next, and say which signals are done."""
    backend, base = backend_of(cost), best.point
    xp, gain, noise = backend.xp, base.cost - cost, _cost_noise(base, constants)
    taken = (found.theta - base.theta) / constants.units
    too_long, vanished = _inadmissible_moves(base, found, taken, search.scale, constants)
    admissible = xp.isfinite(cost + xp.sum(diagonal_of(found.gram) + found.gradient, axis=0))
    admissible = admissible & ~xp.any(too_long | vanished, axis=0)
    below_noise = search.predicted <= noise
    perturbed = best.optimal & _is_flat_at_zero(base, constants)
    # A perturbation is kept only if it has given its parameter a slope.
    gained_slope = xp.any(perturbed & (found.lengths > 0), axis=0)
    admissible = admissible & (gained_slope | ~xp.any(perturbed, axis=0))

    poor = admissible & (gain < _GOOD_GAIN * search.predicted)
    poor = poor & ~(search.corrected | below_noise | best.optimal)
    corrected, helps = backend.if_any(
        poor,
        lambda: _correction(found, taken, gain, search, constants),
        lambda: (found.theta, poor),
    )
    correct = poor & helps
    # The slopes along the step, at its ends. By the trapezoidal rule their sum is the gain, with
    # far less rounding. They do not compare while Poisson's penalty still changes.
    before, after = (backend.dot(end.gradient, taken, -2) for end in (base, found))
    uphill = (before + after < 0) & _is_final(base)
    lower = xp.where(below_noise, (gain >= -noise) & ~uphill, gain > 0)
    accepted = admissible & ~correct & lower
    # A step that has used up half of its slope was not small for its damping alone.
    overdamped = search.overdamped & ~((2 * after < before) & _is_final(base))

    # Rounding may show a gain as a loss, but the cost on record never rises.
    found = found._replace(cost=found.cost + backend.keep(gain < 0, gain))
    point = tree_map(lambda new, old: xp.where(accepted, new, old), found, base)
    ratio = gain / search.predicted
    damping, growth = _next_damping(search, ratio, accepted, below_noise, overdamped)
    scale = xp.where(too_long & (gain > 0), found.lengths, search.scale)
    memory = xp.where(abs(cost) < _FORGET * base.cost, abs(cost) / base.cost, _MEMORY)
    scale = xp.where(accepted, xp.maximum(memory * scale, found.lengths), scale)
    # If a step fails only because columns vanish, their parameters take the rise in damping.
    at_fault = vanished & (gain > 0)
    scale = xp.where(at_fault, search.growth * scale, scale)
    overshot = (base.gradient * found.gradient < 0) & (
        admissible & (search.damping > _HEAVY_DAMPING)
    )
    scale = xp.where(overshot, xp.maximum(scale, 2 * search.scale), scale)
    checkpoint, diverged = _check_divergence(search.checkpoint, point, constants)
    counted = backend.cast(below_noise & _is_final(base), gain.dtype)
    following = search._replace(
        corrected=correct,
        damping=xp.where(correct | xp.any(at_fault, axis=0), search.damping, damping),
        growth=xp.where(correct, search.growth, growth),
        scale=scale,
        steps_below_noise=search.steps_below_noise + counted,
        checkpoint=checkpoint,
    )
    optimal, following = _propose(point, following, constants, tol)
    following = following._replace(trial=xp.where(correct, corrected, following.trial))

    # The step from an optimum is still taken: it adds digits, and shows whether the optimum is one
    # that the parameters only approach without end.
    stable = ~_has_drifted(base.lengths, found.lengths, constants)
    # A slope that grows along it, by more than rounding, shows a saddle or a maximum.
    concave = admissible & (after > before) & (after > 4 * _rounding_floor(base, constants))
    converged = best.optimal & (stable | below_noise) & ~(gained_slope & accepted) & ~concave
    stalled = following.steps_below_noise >= _MOST_STEPS_BELOW_NOISE
    stalled = stalled | ~xp.isfinite(following.predicted)
    return Best(point, converged | optimal, stable), following, converged | stalled | diverged


def _propose(
    point: Iterate, search: _Search, constants: Constants, tol: float
) -> tuple[Array, _Search]:
    """Whether the point is optimal, and the search with the step from it."""
    backend = backend_of(search.damping)
    penalty = backend.keep(constants.damped, search.damping * search.scale)
    if point.violation is not None:
        # Poisson's penalty may leave a pivot under the rounding of G. Its parameter is then damped
        # by that much, for the factorisation would drop it, and it would look optimal anywhere.
        rounding = 2 * penalty.shape[0] * backend.finfo(penalty.dtype).eps * diagonal_of(point.gram)
        penalty = backend.xp.maximum(penalty, backend.keep(point.violation > 0, rounding))
    trial, predicted, g_dot_step, inverse = _damped_step(point, penalty, constants)
    # With τ the trace of (G + λD)⁻¹λD, the undamped step gains at most gᵀδ / (1 - τ).
    damped = backend.dot(sum_of_squares(inverse, -2), penalty, -2) > 0.5
    small = g_dot_step <= tol * abs(point.cost) + _rounding_floor(point, constants)
    overdamped = damped & (small | (g_dot_step <= _cost_noise(point, constants)))
    optimal = small & ~damped & _is_final(point)
    # A parameter that enters as its square has no slope at zero, even on a maximum, so it is
    # perturbed before the point is accepted as optimal.
    size = backend.finfo(trial.dtype).eps ** 0.5
    if constants.bounds is not None:
        size = backend.xp.minimum(backend.xp.full_like(trial, size), constants.bounds[1])
    perturbed = optimal & _is_flat_at_zero(point, constants)
    trial = trial + backend.keep(perturbed, size + 0 * point.lengths)
    return optimal, search._replace(trial=trial, predicted=predicted, overdamped=overdamped)


def _is_final(point: Iterate) -> Array | bool:
    return True if point.is_final is None else point.is_final


def _is_flat_at_zero(point: Iterate, constants: Constants) -> Array:
    return (point.theta == 0) & (point.lengths == 0) & constants.damped


def _damped_step(point: Iterate, penalty: Array, constants: Constants) -> tuple[Array, ...]:
    """The end of the step, its predicted gain, gᵀδ, and the factor S of its matrix."""
    backend, n = backend_of(penalty), penalty.shape[0]
    xp, matrix = backend.xp, point.gram + identity(n, penalty.dtype, backend)[..., None] * penalty
    inverse = factor_free(matrix, free_parameters(point, constants))
    z = rmatvec(inverse, point.gradient)
    move, g_dot_step = matvec(inverse, z), sum_of_squares(z, -2)
    trial = point.theta + move * constants.units
    if constants.bounds is None:
        return trial, g_dot_step + backend.dot(move * move, penalty, -2), g_dot_step, inverse
    inside = xp.minimum(xp.maximum(trial, constants.bounds[0]), constants.bounds[1])
    move = xp.where(inside == trial, move, (inside - point.theta) / constants.units)
    predicted = backend.dot(move, 2 * point.gradient - matvec(point.gram, move), -2)
    # Projection may turn a step uphill. With gᵀδ as its predicted gain, it fails and λ grows.
    return inside, xp.where(predicted > 0, predicted, g_dot_step), g_dot_step, inverse


def _correction(
    found: Iterate, taken: Array, gain: Array, search: _Search, constants: Constants
) -> tuple[Array, Array]:
    """The corrected trial, and whether it is near and is predicted to restore the gain."""
    backend = backend_of(gain)
    xp, scale = backend.xp, backend.keep(constants.damped, search.scale)
    length = backend.dot(taken * taken, scale, -2)
    along = scale * taken / xp.sqrt(length)
    across = found._replace(gram=found.gram + along[:, None, :] * along)
    # Between λ and 1, so that it moves only in the directions that are steeper than the valley.
    trial, predicted, _, _ = _damped_step(across, xp.sqrt(search.damping) * scale, constants)
    move = (trial - found.theta) / constants.units
    near = backend.dot(move * move, scale, -2) <= _LONGEST_CORRECTION**2 * length
    return trial, near & (gain + predicted > _GOOD_GAIN * search.predicted)


def _inadmissible_moves(
    base: Iterate, found: Iterate, taken: Array, scale: Array, constants: Constants
) -> tuple[Array, Array]:
    """The parameters that moved too far for want of damping, and those whose column vanished."""
    backend = backend_of(taken)
    xp, eps = backend.xp, backend.finfo(taken.dtype).eps
    too_long = taken * taken * (found.lengths - _LONGEST_MOVE**2 * scale) > _LONGEST_MOVE**2 * abs(
        base.cost
    )
    # Columns may vanish if the cost falls with them, as it does from a start far too large.
    vanished = (found.lengths < eps * base.lengths) & (found.cost > eps**0.5 * base.cost)
    # A parameter that has not moved is not at fault: a difference of mere rounding comes and goes.
    vanished = vanished & (taken != 0)
    if constants.bounds is not None:
        # They may also vanish at a bound: with an amplitude of zero, a width has no effect.
        at_bound = (found.theta <= constants.bounds[0]) | (found.theta >= constants.bounds[1])
        vanished = vanished & ~xp.any(at_bound & (taken != 0), axis=0)
    return too_long & constants.damped, vanished & constants.damped


def _next_damping(
    search: _Search, ratio: Array, accepted: Array, below_noise: Array, overdamped: Array
) -> tuple[Array, Array]:
    """Nielsen's rule for λ, from the share of its predicted gain that a step achieved."""
    backend = backend_of(ratio)
    xp, centred, floor = backend.xp, 2 * ratio - 1, backend.finfo(ratio.dtype).eps ** 2
    factor = 1 - centred * centred * centred
    # Nielsen's own limit, for a step that has needed a correction.
    least = xp.where(search.corrected, 1 / 3, xp.full_like(ratio, _LEAST_FACTOR))
    factor = xp.where(factor > least, xp.where(factor > 2, 2, factor), least)
    # After a negligible step λ falls sharply, to show whether damping alone made it so small.
    factor = xp.where(overdamped, _LEAST_FACTOR**3, xp.where(below_noise, 1, factor))
    damping = search.damping * xp.where(accepted, factor, search.growth)
    return xp.where(damping < floor, floor, damping), xp.where(accepted, 2, 2 * search.growth)


def free_parameters(point: Iterate, constants: Constants) -> Array | None:
    """Those outside the active set of bounds; None if there are no bounds."""
    if constants.bounds is None:
        return None
    (lower, upper), theta, gradient = constants.bounds, point.theta, point.gradient
    return ~(((theta <= lower) & (gradient <= 0)) | ((theta >= upper) & (gradient >= 0)))


def factor_free(gram: Array, free: Array | None, margin: float = 1.0) -> Array:
    """S, with S·Sᵀ the inverse over the `free` parameters, less any that are dependent."""
    backend, n = backend_of(gram), gram.shape[0]
    if free is not None and backend.may_any(~free):
        gram = backend.keep(free[:, None, :] & free, gram)
    # A fit factorises in six places, and a compiler should see the n³ operations only once.
    factorise = backend.compile(semidefinite_inverse_cholesky, ())
    return factorise(gram, backend.full((), margin * n, gram.dtype))


# When to stop


def _check_divergence(
    checkpoint: _Checkpoint, point: Iterate, constants: Constants
) -> tuple[_Checkpoint, Array]:
    """Whether a signal diverges: its model keeps changing, for ever less gain."""
    backend, due = backend_of(point.cost), checkpoint.steps >= _WINDOW
    kept = checkpoint._replace(steps=checkpoint.steps + 1)
    return backend.if_any(
        due, lambda: _end_window(kept, due, point, constants), lambda: (kept, due)
    )


def _end_window(
    checkpoint: _Checkpoint, due: Array, point: Iterate, constants: Constants
) -> tuple[_Checkpoint, Array]:
    xp = backend_of(due).xp
    gain = checkpoint.cost - point.cost
    stagnant = (gain * constants.count < _STAGNANT_GAIN * point.cost) & (gain < checkpoint.gain)
    # Slow progress is not divergence while the model could still explain most of the residual.
    left = gauss_newton_gain(point, constants)
    stagnant = stagnant & (left < point.cost / 2)
    twice = stagnant & checkpoint.stagnant
    new = _Checkpoint(
        point.cost,
        gain,
        stagnant,
        xp.where(twice, checkpoint.lengths, point.lengths),
        xp.zeros_like(gain),
    )
    diverged = due & twice & _has_drifted(checkpoint.lengths, point.lengths, constants)
    return tree_map(lambda a, b: xp.where(due, a, b), new, checkpoint), diverged


def gauss_newton_gain(point: Iterate, constants: Constants) -> Array:
    """gᵀG⁻¹g, over the parameters that no bound holds."""
    inverse = factor_free(point.gram, free_parameters(point, constants))
    return sum_of_squares(rmatvec(inverse, point.gradient), -2)


def negligible_gain(point: Iterate, constants: Constants) -> Array:
    """The gain that may remain where rounding or a kink ends the search."""
    return _NEGLIGIBLE * point.cost / constants.count + 4 * _rounding_floor(point, constants)


def _has_drifted(before: Array, after: Array, constants: Constants) -> Array:
    kept = (after <= _DRIFT * before) & (before <= _DRIFT * after)
    return backend_of(kept).xp.any(~kept & constants.damped, axis=0)


def _cost_noise(point: Iterate, constants: Constants) -> Array:
    """The rounding error of the cost: that of the model times the residual, and of their sum."""
    backend = backend_of(point.cost)
    eps, cost = 4 * backend.finfo(point.cost.dtype).eps, abs(point.cost)
    y_norm2 = _y_norm2(point, constants)
    products = backend.xp.sqrt(cost * y_norm2 / constants.count)
    return eps * (2 * products + cost + eps * y_norm2)


def _rounding_floor(point: Iterate, constants: Constants) -> Array:
    """The gain that the rounding of y and of the parameters leaves, even at the optimum."""
    backend = backend_of(point.cost)
    eps = backend.finfo(point.cost.dtype).eps
    half_ulps = eps / 2 * point.theta / constants.units
    return eps**2 * _y_norm2(point, constants) + backend.dot(
        half_ulps * half_ulps, diagonal_of(point.gram), -2
    )


def _y_norm2(point: Iterate, constants: Constants) -> Array:
    """‖y‖², without outliers for a robust loss, which their rounding does not affect."""
    if point.size is None:
        return constants.y_norm2
    xp = backend_of(point.size).xp
    return xp.minimum(constants.y_norm2, constants.count * point.size * point.size)
