"""One step of Levenberg-Marquardt, as a pure function of its state. The batch is last.

A step solves (G + λD)·δ = g, where D follows the diagonal of G (Moré, The Levenberg-Marquardt
algorithm: implementation and theory, 1978). λ follows Nielsen's rule (Madsen, Nielsen and Tingleff,
Methods for Non-Linear Least Squares Problems, section 3.2). A parameter that presses against its
bound is held there, and the step of the others is projected on the bounds.

In a curved valley a step runs up the side. It then gets one second-order correction, at right
angles to it, before it is judged (Nocedal and Wright, Numerical Optimization, section 15.6).

`stopping` has the tests that end the search.
"""

from typing import NamedTuple

from .._arrays import identity, sum_of_squares
from .._backend import Array, backend_of, tree_map
from .._linalg.triangular import diagonal_of, matvec, rmatvec
from .linearise import Constants, Point, factor_free, free_parameters
from .stopping import Mark, cost_noise, has_drifted, rounding_floor, watch

# These did best on NIST's problems and in the study `convergence` of the benchmarks.
_FIRST_DAMPING = 0.3
_MOST_RELIEF = 0.1  # the least that a good step multiplies λ by
_MEMORY = 0.5  # how fast D may shrink: a column that fades at once lets its parameter run off
_FORGET = 1e-2  # if the cost falls by more than this factor, D may follow it
_GOOD_GAIN = 0.75  # of the gain expected; a step with less is corrected
_LONGEST_CORRECTION = 0.5  # beside its step, of which it is the second order
# A move that changes the model by this many times the residual was not foreseen by its column.
_LEAP = 100.0
# Steps too small for the cost to judge, after which the gradient is taken to be noise as well.
_MOST_UNJUDGED = 10


class Best(NamedTuple):
    point: Point
    optimal: Array  # the test held here, or at the point before, whose cost was no lower
    steady: Array  # the last step left the Jacobian much as it was


class Search(NamedTuple):
    trial: Array
    expected: Array  # the gain that the linear model promises for the step
    corrected: Array
    held_back: Array  # the step is negligible, but perhaps only because it is damped
    damping: Array  # λ
    growth: Array  # what λ is multiplied by if the step fails
    scale: Array  # D
    unjudged: Array
    mark: Mark


def begin(point: Point, constants: Constants, tol: float) -> tuple[Best, Search]:
    xp = backend_of(point.cost).xp
    zero, no = xp.zeros_like(point.cost), point.cost < -xp.inf
    search = Search(
        point.theta,
        zero,
        no,
        no,
        zero + _FIRST_DAMPING,
        zero + 2,
        point.lengths,
        zero,
        Mark.at(point),
    )
    optimal, search = _propose(point, search, constants, tol)
    return Best(point, optimal, no), search


def step(
    best: Best, search: Search, found: Point, cost: Array, constants: Constants, tol: float
) -> tuple[Best, Search, Array]:
    """Judge the trial, which was `found` to have that `cost`, and propose the next, unless done."""
    backend, base = backend_of(cost), best.point
    xp, gain, noise = backend.xp, base.cost - cost, cost_noise(base, constants)
    taken = (found.theta - base.theta) / constants.units
    leapt, faded = _column_changes(base, found, taken, search.scale, constants)
    sound = xp.isfinite(cost + xp.sum(diagonal_of(found.gram) + found.gradient, axis=0))
    sound = sound & ~xp.any(leapt | faded, axis=0)
    unjudged, nudged = search.expected <= noise, best.optimal & _is_flat_at_zero(base, constants)
    # A nudge is kept only if it has given its parameter a slope.
    awoke = xp.any(nudged & (found.lengths > 0), axis=0)
    sound = sound & (awoke | ~xp.any(nudged, axis=0))

    poor = sound & (gain < _GOOD_GAIN * search.expected)
    poor = poor & ~(search.corrected | unjudged | best.optimal)
    corrected, helps = backend.if_any(
        poor,
        lambda: _correction(found, taken, gain, search, constants),
        lambda: (found.theta, poor),
    )
    correct = poor & helps
    accepted = sound & ~correct & ((gain > 0) | (unjudged & (gain >= -noise)))

    # Rounding may show a gain as a loss, but the cost on record never rises.
    found = found._replace(cost=found.cost + backend.keep(gain < 0, gain))
    point = tree_map(lambda new, old: xp.where(accepted, new, old), found, base)
    scale = xp.where(leapt & (gain > 0), found.lengths, search.scale)
    damping, growth = _adjusted(search, gain / search.expected, accepted, unjudged)
    memory = xp.where(abs(cost) < _FORGET * base.cost, abs(cost) / base.cost, _MEMORY)
    mark, ran_away = watch(search.mark, point, constants)
    following = search._replace(
        corrected=correct,
        damping=xp.where(correct, search.damping, damping),
        growth=xp.where(correct, search.growth, growth),
        scale=xp.where(accepted, xp.maximum(memory * scale, found.lengths), scale),
        unjudged=search.unjudged + backend.cast(unjudged & _is_final(base), gain.dtype),
        mark=mark,
    )
    optimal, following = _propose(point, following, constants, tol)
    following = following._replace(trial=xp.where(correct, corrected, following.trial))

    # The step from an optimum is still taken: it adds digits, and shows whether the optimum is one
    # that the parameters only approach without end.
    steady = ~has_drifted(base.lengths, found.lengths, constants)
    converged = best.optimal & (steady | unjudged) & ~(awoke & accepted)
    stalled = (following.unjudged >= _MOST_UNJUDGED) | ~xp.isfinite(following.expected)
    return Best(point, converged | optimal, steady), following, converged | stalled | ran_away


def _propose(
    point: Point, search: Search, constants: Constants, tol: float
) -> tuple[Array, Search]:
    """Whether the point is optimal, and the search with the step from it."""
    backend = backend_of(search.damping)
    penalty = backend.keep(constants.damped, search.damping * search.scale)
    trial, expected, promised, inverse = _damped_step(point, penalty, constants)
    # With τ the trace of (G + λD)⁻¹λD, the undamped step gains at most promised / (1 - τ).
    damped = backend.dot(sum_of_squares(inverse, -2), penalty, -2) > 0.5
    small = promised <= tol * abs(point.cost) + rounding_floor(point, constants)
    held_back = damped & (small | (promised <= cost_noise(point, constants)))
    optimal = small & ~damped & _is_final(point)
    # A parameter that enters as its square has no slope at zero, even on a maximum.
    nudge = backend.finfo(trial.dtype).eps ** 0.5
    if constants.bounds is not None:
        nudge = backend.xp.minimum(backend.xp.full_like(trial, nudge), constants.bounds[1])
    trial = trial + backend.keep(
        optimal & _is_flat_at_zero(point, constants), nudge + 0 * point.lengths
    )
    return optimal, search._replace(trial=trial, expected=expected, held_back=held_back)


def _is_final(point: Point) -> Array | bool:
    return True if point.is_final is None else point.is_final


def _is_flat_at_zero(point: Point, constants: Constants) -> Array:
    return (point.theta == 0) & (point.lengths == 0) & constants.damped


def _damped_step(point: Point, penalty: Array, constants: Constants) -> tuple[Array, ...]:
    """The end of the step, its gain by the linear model, gᵀδ, and the factor S of its matrix."""
    backend, n = backend_of(penalty), penalty.shape[0]
    xp, matrix = backend.xp, point.gram + identity(n, penalty.dtype, backend)[..., None] * penalty
    inverse = factor_free(matrix, free_parameters(point, constants))
    z = rmatvec(inverse, point.gradient)
    move, promised = matvec(inverse, z), sum_of_squares(z, -2)
    trial = point.theta + move * constants.units
    if constants.bounds is None:
        return trial, promised + backend.dot(move * move, penalty, -2), promised, inverse
    inside = xp.minimum(xp.maximum(trial, constants.bounds[0]), constants.bounds[1])
    move = xp.where(inside == trial, move, (inside - point.theta) / constants.units)
    expected = backend.dot(move, 2 * point.gradient - matvec(point.gram, move), -2)
    # A step that its projection has turned uphill is held to its promise, fails, and is damped.
    return inside, xp.where(expected > 0, expected, promised), promised, inverse


def _correction(
    found: Point, taken: Array, gain: Array, search: Search, constants: Constants
) -> tuple[Array, Array]:
    """The corrected trial, and whether it is near and promises to restore the gain."""
    backend = backend_of(gain)
    xp, scale = backend.xp, backend.keep(constants.damped, search.scale)
    length = backend.dot(taken * taken, scale, -2)
    along = scale * taken / xp.sqrt(length)
    across = found._replace(gram=found.gram + along[:, None, :] * along)
    # Between λ and 1, so that it moves only in the directions that are steeper than the valley.
    trial, expected, _, _ = _damped_step(across, xp.sqrt(search.damping) * scale, constants)
    move = (trial - found.theta) / constants.units
    near = backend.dot(move * move, scale, -2) <= _LONGEST_CORRECTION**2 * length
    return trial, near & (gain + expected > _GOOD_GAIN * search.expected)


def _column_changes(
    base: Point, found: Point, taken: Array, scale: Array, constants: Constants
) -> tuple[Array, Array]:
    """The parameters that leapt because they had no effect, and those that have lost theirs."""
    backend = backend_of(taken)
    xp, eps = backend.xp, backend.finfo(taken.dtype).eps
    leapt = taken * taken * (found.lengths - _LEAP**2 * scale) > _LEAP**2 * abs(base.cost)
    # A start that is far too large has to shrink with its columns.
    faded = (found.lengths < eps * base.lengths) & (found.cost > eps**0.5 * base.cost)
    if constants.bounds is not None:
        # A bound may take an effect away, as an amplitude of zero does.
        bounded = (found.theta <= constants.bounds[0]) | (found.theta >= constants.bounds[1])
        faded = faded & ~xp.any(bounded & (taken != 0), axis=0)
    return leapt & constants.damped, faded & constants.damped


def _adjusted(
    search: Search, ratio: Array, accepted: Array, unjudged: Array
) -> tuple[Array, Array]:
    """Nielsen's rule for λ, from the share of its expected gain that a step achieved."""
    backend = backend_of(ratio)
    xp, centred, floor = backend.xp, 2 * ratio - 1, backend.finfo(ratio.dtype).eps ** 2
    relief = 1 - centred * centred * centred
    # Nielsen's own limit, for a step that has needed a correction.
    least = xp.where(search.corrected, 1 / 3, xp.full_like(ratio, _MOST_RELIEF))
    relief = xp.where(relief > least, xp.where(relief > 2, 2, relief), least)
    # After a step too small to matter, what is left to learn is whether λ was the cause.
    relief = xp.where(search.held_back, _MOST_RELIEF**3, xp.where(unjudged, 1, relief))
    damping = search.damping * xp.where(accepted, relief, search.growth)
    return xp.where(damping < floor, floor, damping), xp.where(accepted, 2, 2 * search.growth)
