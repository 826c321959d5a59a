"""One step of Levenberg-Marquardt, as a pure function of its state. The batch is last.

A step solves (G + λD)·δ = g, where D follows the diagonal of G (Moré, The Levenberg-Marquardt
algorithm: implementation and theory, 1978). λ follows Nielsen's rule (Madsen, Nielsen and Tingleff,
Methods for Non-Linear Least Squares Problems, section 3.2). A parameter that presses against its
bound is held there, and the step of the others is projected on the bounds.

In a curved valley a step runs up the side. It then gets one second-order correction before it is
judged (Nocedal and Wright, Numerical Optimization, section 15.6): the same damped problem, solved
with the normal equations that the trial has just given.

A point is optimal if the undamped step from it would gain no more than `tol` of the cost. That
test, gᵀG⁻¹g ≤ tol·cost, is the same in any units and about any origin.
"""

from typing import NamedTuple

from .._arrays import identity, sum_of_squares
from .._backend import Array, backend_of, tree_map
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.triangular import diagonal_of, matvec, rmatvec
from .linearise import Point

FIRST_DAMPING = 1e-2
MOST_RELIEF = 0.1  # the least that a good step multiplies λ by
MEMORY = 0.25  # how fast D may shrink: a column that fades at once lets its parameter run off
GOOD_GAIN = 0.75  # of the gain expected; a step with less is corrected
LONGEST_CORRECTION = 1.0  # beside its step
# Steps too small for the cost to judge, after which the gradient is taken to be noise as well.
MOST_UNJUDGED = 10
# A signal runs away if in so many steps it gains under this share of the variance of one point,
# while a column of its Jacobian changes by this factor in its squared length.
IDLE_STEPS, IDLE_GAIN, DRIFT = 40, 0.1, 2.0


class Constants(NamedTuple):
    units: Array
    bounds: tuple[Array, Array] | None
    y_norm2: Array
    count: Array  # of the points, as floats
    damped: Array  # (n, 1): False for the linear parameters, which are projected out


class Best(NamedTuple):
    point: Point
    optimal: Array  # the test held here, or at the point before, whose cost was no lower
    steady: Array  # the last step left the Jacobian much as it was


class Search(NamedTuple):
    trial: Array
    expected: Array  # the gain that the linear model promises for the step
    corrected: Array
    damping: Array  # λ
    growth: Array  # what λ is multiplied by if the step fails
    scale: Array  # D
    held_back: Array  # it was the damping that made the step as short as it is
    unjudged: Array
    #: The cost and the lengths when it last made progress, and the steps since.
    mark: tuple[Array, Array, Array]


def begin(point: Point, constants: Constants, tol: float) -> tuple[Best, Search]:
    xp = backend_of(point.cost).xp
    zero, no = xp.zeros_like(point.cost), point.cost < -xp.inf
    mark = point.cost, point.lengths, zero
    search = Search(
        point.theta, zero, no, zero + FIRST_DAMPING, zero + 2, point.lengths, no, zero, mark
    )
    return _propose(Best(point, no, no), search, constants, tol)


def step(
    best: Best, search: Search, found: Point, cost: Array, constants: Constants, tol: float
) -> tuple[Best, Search, Array]:
    """Judge the trial, which was `found` to have that `cost`, and propose the next, unless done."""
    backend, base = backend_of(cost), best.point
    xp, gain, noise = backend.xp, base.cost - cost, cost_noise(base, constants)
    sound = xp.isfinite(cost + xp.sum(diagonal_of(found.gram) + found.gradient, axis=0))
    taken = (found.theta - base.theta) / constants.units
    unjudged = search.expected <= noise
    misled, scale = _jacobian_misled(base, found, taken, search.scale, constants)
    accepted = sound & ~misled & ((gain > 0) | (unjudged & (gain >= -noise)))

    correct = sound & ~misled & ~(search.corrected | unjudged | best.optimal)
    correct = correct & (gain < GOOD_GAIN * search.expected)
    corrected = found.theta
    if backend.may_any(correct):
        corrected, helps = _correct(base, found, taken, gain, search, constants)
        correct = correct & helps
    accepted = accepted & ~correct

    steady = ~_has_drifted(base.lengths, found.lengths, constants)
    # Rounding may show a gain as a loss, but the cost that is reported never rises.
    found = found._replace(cost=found.cost - backend.keep(gain < 0, -gain))
    point = tree_map(lambda new, old: xp.where(accepted, new, old), found, base)
    scale = xp.where(misled & (gain > 0), scale, search.scale)
    scale = xp.where(accepted, xp.maximum(MEMORY * scale, found.lengths), scale)
    damping, growth = _adjust(search, gain / search.expected, accepted, unjudged)
    mark, ran_away = _watch(search.mark, point, search.expected, constants)
    updated = search._replace(
        damping=xp.where(correct, search.damping, damping),
        growth=xp.where(correct, search.growth, growth),
        scale=scale,
        unjudged=search.unjudged + backend.cast(unjudged, gain.dtype),
        mark=mark,
    )
    converged = best.optimal & (steady | unjudged)
    following, updated = _propose(Best(point, best.optimal, steady), updated, constants, tol)
    updated = updated._replace(
        trial=xp.where(correct, corrected, updated.trial),
        expected=xp.where(correct, search.expected, updated.expected),
        corrected=correct,
    )
    stalled = (updated.unjudged >= MOST_UNJUDGED) | ~xp.isfinite(updated.expected)
    following = following._replace(optimal=converged | (following.optimal & ~correct))
    return following, updated, converged | stalled | ran_away


def _propose(best: Best, search: Search, constants: Constants, tol: float) -> tuple[Best, Search]:
    point, backend = best.point, backend_of(search.damping)
    penalty = backend.keep(constants.damped, search.damping * search.scale)
    trial, expected, promised, inverse = _solve(point, point.gradient, penalty, constants)
    # With τ the trace of (G + λD)⁻¹λD, the undamped step gains at most promised / (1 - τ).
    held_back = backend.dot(sum_of_squares(inverse, -2), penalty, -2) > 0.5
    small = promised <= tol * point.cost + rounding_floor(point, constants)
    return best._replace(optimal=small & ~held_back), search._replace(
        trial=trial,
        expected=expected,
        held_back=held_back & (small | (promised <= cost_noise(point, constants))),
    )


def _solve(
    point: Point, gradient: Array, penalty: Array, constants: Constants
) -> tuple[Array, Array, Array, Array]:
    """The end of the step, its gain by the linear model, gᵀδ, and the factor S of its matrix."""
    backend, n = backend_of(penalty), penalty.shape[0]
    xp = backend.xp
    damped = point.gram + identity(n, penalty.dtype, backend)[..., None] * penalty
    inverse = factor_free(damped, free_parameters(point.theta, gradient, constants.bounds))
    z = rmatvec(inverse, gradient)
    move = matvec(inverse, z)
    trial = point.theta + move * constants.units
    if constants.bounds is not None:
        inside = xp.minimum(xp.maximum(trial, constants.bounds[0]), constants.bounds[1])
        move = xp.where(inside == trial, move, (inside - point.theta) / constants.units)
        trial = inside
    expected = backend.dot(move, 2 * point.gradient - matvec(point.gram, move), -2)
    promised = sum_of_squares(z, -2)
    # A step that its projection has spoilt is judged by what it promised, and so is damped.
    return trial, xp.where(expected > 0, expected, promised), promised, inverse


def _correct(
    base: Point, found: Point, taken: Array, gain: Array, search: Search, constants: Constants
) -> tuple[Array, Array]:
    """The corrected trial, and whether it is near and promises to restore the gain."""
    backend = backend_of(gain)
    penalty = backend.keep(constants.damped, search.damping * search.scale)
    trial, expected, _, _ = _solve(found, found.gradient - penalty * taken, penalty, constants)
    moves = (trial - found.theta) / constants.units, taken
    correction, whole = (
        backend.dot(v * v, backend.keep(constants.damped, search.scale), -2) for v in moves
    )
    return trial, (correction <= LONGEST_CORRECTION**2 * whole) & (
        expected > 2 * abs(gain) - gain
    ) & (gain + expected > 0.25 * search.expected)


def _jacobian_misled(
    base: Point, found: Point, taken: Array, scale: Array, constants: Constants
) -> tuple[Array, Array]:
    """Whether a parameter moved far beyond the reach of its column, and the D that it then needs.

    One that had no effect at the base may have leapt, and one may have lost its effect for good.
    """
    backend = backend_of(taken)
    xp, eps = backend.xp, backend.finfo(taken.dtype).eps
    leapt = taken * taken * (found.lengths - 1e4 * scale) > 1e4 * base.cost
    faded = found.lengths < eps * base.lengths
    if constants.bounds is not None:
        # On a bound, such as an amplitude of zero, it is no fault.
        bounded = (found.theta <= constants.bounds[0]) | (found.theta >= constants.bounds[1])
        faded = faded & ~xp.any(bounded & (taken != 0), axis=0)
    misled = xp.any((leapt | faded) & constants.damped, axis=0)
    return misled, xp.where(leapt, found.lengths, scale)


def _adjust(search: Search, ratio: Array, accepted: Array, unjudged: Array) -> tuple[Array, Array]:
    """Nielsen's rule for λ, from the share of its expected gain that a step achieved."""
    backend = backend_of(ratio)
    xp, centred = backend.xp, 2 * ratio - 1
    relief = 1 - centred * centred * centred
    least = xp.where(search.corrected, 1 / 3, xp.full_like(ratio, MOST_RELIEF))
    relief = xp.where(relief > least, xp.where(relief > 2, 2, relief), least)
    # After a step too small to matter, what is left to learn is whether λ was the cause.
    relief = xp.where(search.held_back, 1e-3, xp.where(unjudged, 1, relief))
    damping, floor = (
        search.damping * xp.where(accepted, relief, search.growth),
        backend.finfo(ratio.dtype).eps ** 2,
    )
    return xp.where(damping < floor, floor, damping), xp.where(accepted, 2, 2 * search.growth)


def _watch(
    mark: tuple[Array, Array, Array], point: Point, expected: Array, constants: Constants
) -> tuple[tuple[Array, Array, Array], Array]:
    """Whether the model keeps changing its shape though the data can hardly tell the difference."""
    xp, (cost, lengths, steps) = backend_of(expected).xp, mark
    progress = (cost - point.cost) * constants.count > IDLE_GAIN * point.cost
    idle = (steps >= IDLE_STEPS) & _has_drifted(lengths, point.lengths, constants)
    new = point.cost, point.lengths, 0
    return tuple(
        xp.where(progress, a, b) for a, b in zip(new, (cost, lengths, steps + 1), strict=True)
    ), idle & ~progress


def _has_drifted(before: Array, after: Array, constants: Constants) -> Array:
    kept = (after <= DRIFT * before) & (before <= DRIFT * after)
    return backend_of(kept).xp.any(~kept & constants.damped, axis=0)


def cost_noise(point: Point, constants: Constants) -> Array:
    """The rounding error of the cost: that of the model times the residual, and of their sum."""
    backend = backend_of(point.cost)
    eps, cost = 4 * backend.finfo(point.cost.dtype).eps, abs(point.cost)
    return eps * (
        2 * backend.xp.sqrt(cost * constants.y_norm2 / constants.count)
        + cost
        + eps * constants.y_norm2
    )


def rounding_floor(point: Point, constants: Constants) -> Array:
    """The gain that the rounding of y and of the parameters leaves, even at the optimum."""
    backend = backend_of(point.cost)
    ulps = backend.finfo(point.cost.dtype).eps * point.theta / constants.units
    return (
        backend.finfo(point.cost.dtype).eps ** 2 * constants.y_norm2
        + backend.dot(ulps * ulps, diagonal_of(point.gram), -2) / 4
    )


def free_parameters(
    theta: Array, gradient: Array, bounds: tuple[Array, Array] | None
) -> Array | None:
    """Those that do not press against a bound; None if there are no bounds."""
    if bounds is None:
        return None
    return ~(((theta <= bounds[0]) & (gradient <= 0)) | ((theta >= bounds[1]) & (gradient >= 0)))


def factor_free(gram: Array, free: Array | None, margin: float = 1.0) -> Array:
    """S, with S·Sᵀ the inverse over the `free` parameters, less any lost in rounding."""
    backend, n = backend_of(gram), gram.shape[0]
    if free is not None and backend.may_any(~free):
        gram = backend.keep(free[:, None, :] & free, gram)
    return semidefinite_inverse_cholesky(gram, margin * n)
