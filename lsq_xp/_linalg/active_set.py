"""Bounded least squares by an active-set method on QR, for any matrix, tall or wide.

x stays within its bounds. It moves towards the solution for the free unknowns until one meets a
bound and is held; on arriving, it frees the unknown that pulls hardest (Lawson and Hanson, Solving
Least Squares Problems, chapter 23; Stark and Parker, Computational Statistics 10, 1995).

Equalities are heavily weighted rows, whose right-hand side is corrected until they hold. That is
the method of multipliers (Nocedal and Wright, Numerical Optimization, section 17.3).
"""

import math
from typing import NamedTuple

from .._arrays import adjoint, as_divisor, batch_first, batch_last, largest, nonzero, norm, vecmat
from .._backend import Array, Progress, backend_of, batch_size
from .free_set import FreeSet
from .mgs import modified_gram_schmidt
from .problem import default_rtol
from .triangular import matvec, rank_of

# A correction of the multipliers must cut the violation this much, or the weight grows this much.
_PROGRESS = 8


class Bounded(NamedTuple):
    x: Array
    rank: Array  # of the free columns
    independent: Array  # whether that is their number
    converged: Array


class _Problem(NamedTuple):
    columns: Array  # (signals or 1, n, rows)
    b: Array
    lower: Array
    upper: Array
    is_equality: Array  # (1, rows)
    rtol: Array


class _State(NamedTuple):
    free: Array
    entering: Array  # the unknown that has just been freed
    barred: Array  # those that gained nothing by it, until x moves again
    shift: Array  # of b, which stands for the multipliers
    weight: Array  # of the equalities, (signals, 1)
    violation: Array  # at the last correction, (signals, 1)


def solve_by_active_set(
    columns: Array, b: Array, lower: Array, upper: Array, rtol: Array, equalities: int = 0
) -> Bounded:
    """Minimise ‖b - A·x‖ within bounds, where the last rows are `equalities` that must hold.

    The `columns` `(signals or 1, n, rows)` of A are finite, and of order one at most. Each may be
    off by `rtol` `(signals or 1, 1)`, and is not freed if it lies that near the span of the others.
    """
    backend, (_, n, rows) = backend_of(b), columns.shape
    xp, signals = backend.xp, batch_size((columns, b, lower, upper))
    zeros = backend.zeros((signals, n), b.dtype)
    x = xp.minimum(xp.maximum(zeros, lower), upper)
    unit = as_divisor(xp.maximum(largest(b), largest(x)), backend)
    is_equality = backend.arange(rows)[None, :] >= rows - equalities
    problem = _Problem(columns, b / unit, lower / unit, upper / unit, is_equality, rtol)

    free, never = (lower < x) & (x < upper), zeros > 0
    # The weight costs a quarter of the digits, and each correction then gains half of them.
    weight = xp.full_like(unit, backend.finfo(b.dtype).eps ** -0.25)
    state = _State(free, never, never, xp.zeros_like(problem.b), weight, weight * math.inf)
    answer = x / unit, backend.count(never), never[:, 0]
    # An unknown seldom changes sides more than a few times, and each change is a step.
    (x, rank, independent), done, _ = backend.iterate(
        _step, problem, Progress(answer, state, never[:, 0]), 20 * n + 50
    )
    x = xp.where(x <= problem.lower, lower, xp.where(x >= problem.upper, upper, x * unit))
    return Bounded(x, rank, independent, done)


def _step(problem: _Problem, progress: Progress) -> Progress:
    columns, b, lower, upper, is_equality, rtol = problem
    x, state = progress.answer[0], progress.work
    backend = backend_of(x)
    xp, eps = backend.xp, backend.finfo(x.dtype).eps
    weight = xp.where(is_equality, state.weight, 1)
    rounding = 4 * eps * norm(weight * (xp.abs(b) + vecmat(xp.abs(x), xp.abs(columns))))[:, None]
    residual = weight * (b + state.shift - vecmat(x, columns))
    chosen = FreeSet.of(state.free, last=state.entering)
    move, gains, residual, rank = _solve_free(chosen, columns, weight, residual, rtol)

    # In exact arithmetic an entering unknown moves inwards, and lowers the residual.
    inwards = ((x <= lower) & (move > 0)) | ((x >= upper) & (move < 0))
    refused = state.entering & ~(inwards & (xp.abs(gains) > rounding))
    stays = _any(refused)
    move = backend.keep(~stays, move)
    room = xp.where(move == 0, math.inf, (xp.where(move < 0, lower, upper) - x) / nonzero(move))
    length = xp.min(room, axis=-1, keepdims=True)
    blocked = (room <= length) & (length <= 1)
    x = x + xp.where(length < 1, length, 1) * move
    x = xp.where(blocked, xp.where(move < 0, lower, upper), xp.minimum(xp.maximum(x, lower), upper))
    arrived = ~stays & ~_any(blocked)
    barred = refused | (state.barred & ~(_any(state.entering) & ~stays))

    descent = vecmat(weight * residual, adjoint(columns))
    pull = xp.where(x <= lower, descent, -descent)
    wanted = arrived & ~state.free & ~barred & (lower < upper) & (pull > 0)
    wanted = wanted & (norm(residual)[:, None] > rounding)
    hardest = xp.argmax(backend.keep(wanted, pull), axis=-1, keepdims=True)
    entering = wanted & (backend.arange(x.shape[1], hardest.dtype) == hardest)

    answer = x, rank, rank == backend.count(state.free)
    free = (state.free & ~refused & ~blocked) | entering
    state = state._replace(free=free, entering=entering, barred=barred)
    state, done = _correct_multipliers(problem, x, state, arrived & ~_any(entering))
    return Progress(answer, state, done[:, 0])


def _solve_free(
    chosen: FreeSet, columns: Array, weight: Array, residual: Array, rtol: Array
) -> tuple[Array, Array, Array, Array]:
    """The move of the free unknowns, what each takes of `residual`, the rest, and the rank."""
    backend = backend_of(residual)
    free = chosen.columns(columns) * weight[:, None, :]
    lengths = backend.xp.sqrt(backend.dot(free, free, -1))
    # A column under the scale of one may be nothing but noise.
    noise = rtol * backend.xp.where(lengths < 1, 1, lengths)
    q, _, inverse = modified_gram_schmidt(batch_last(free), batch_last(noise))
    z, rest = 0, backend.contiguous(batch_last(residual))
    for _ in range(2):  # twice, as for the columns
        part = backend.dot(q, rest, -2)
        z, rest = z + part, rest - backend.dot(q, part[:, None, :], -3)
    move, gains = (chosen.scatter(batch_first(a)) for a in (matvec(inverse, z), z))
    return move, gains, batch_first(rest), rank_of(inverse)


def _correct_multipliers(
    problem: _Problem, x: Array, state: _State, optimal: Array
) -> tuple[_State, Array]:
    """The state once each `optimal` signal has aimed anew, and which of them need not."""
    columns, b, _, _, is_equality, _ = problem
    backend = backend_of(x)
    if not backend.may_any(is_equality):
        return state, optimal
    xp, eps = backend.xp, backend.finfo(x.dtype).eps
    misses = backend.keep(is_equality, b - vecmat(x, columns))
    sizes, violation = xp.abs(b) + vecmat(xp.abs(x), xp.abs(columns)), largest(misses)
    stalled = _PROGRESS * violation > state.violation
    # Beside the equalities' own terms; or, where those all but vanish, beside the whole problem.
    heaviest = state.weight * eps >= 1
    size = largest(backend.keep(is_equality | heaviest, sizes))
    negligible = violation <= default_rtol(x.shape[1], eps) * size
    done = optimal & (~_any(xp.abs(misses) > 4 * eps * sizes) | (stalled & negligible))

    again = optimal & ~done
    growth = xp.where(again & stalled & ~heaviest, _PROGRESS, xp.ones_like(violation))
    state = state._replace(
        barred=state.barred & ~again,
        shift=(state.shift + backend.keep(again, misses)) / (growth * growth),
        weight=state.weight * growth,
        violation=xp.where(again, violation, state.violation),
    )
    return state, done


def _any(mask: Array) -> Array:
    return backend_of(mask).xp.any(mask, axis=-1, keepdims=True)
