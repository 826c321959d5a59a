"""Bounded least squares by an active-set method on QR, for any matrix, tall or wide.

x stays within its bounds. It moves towards the solution for the free unknowns until one meets a
bound and is held; on arriving, it frees the unknown that pulls hardest (Lawson and Hanson, Solving
Least Squares Problems, chapter 23; Stark and Parker, Computational Statistics 10, 1995).

With equalities, x starts on them and stays there: some of the free unknowns are eliminated, and
follow the others (Gill, Murray and Wright, Practical Optimization, section 5.6).

The optimum is the only one unless x can move within its bounds and leave A·x as it is. Only the
free unknowns, and those whose multipliers are zero, can take part in such a move. To look for one
is a problem of this same kind.
"""

import math
from typing import NamedTuple

from .._arrays import adjoint, as_divisor, batch_first, batch_last, largest, nonzero, norm, vecmat
from .._backend import Array, Progress, backend_of, batch_size
from .elimination import Elimination, eliminate, without_rounding
from .free_set import FreeSet
from .least_squares import Constraints, default_rtol
from .mgs import modified_gram_schmidt
from .triangular import matvec, rank_of

# A step this many times as long as what it leaves has cancelled a digit, and is taken again.
_CANCELLED = 10


class Optimum(NamedTuple):
    x: Array
    rank: Array  # of the free columns
    unique: Array  # whether no other x is as good
    converged: Array


class _Answer(NamedTuple):
    x: Array
    rank: Array
    independent: Array  # whether the free columns are
    #: The unknowns that no multiplier keeps at a bound.
    loose: Array
    #: The length of the move that a unit of each unknown makes; zero for those that only follow.
    lengths: Array


class _Problem(NamedTuple):
    columns: Array  # (signals or 1, n, rows)
    b: Array
    lower: Array
    upper: Array
    rtol: Array
    equalities: tuple[Array, Array] | None  # C and d, less the unknowns that cannot move


class _State(NamedTuple):
    free: Array
    entering: Array  # the unknown that has just been freed
    barred: Array  # those that gained nothing by it, until x moves again
    stuck: Array  # whether the last one to be freed could not move at all, (signals, 1)


def solve_by_active_set(
    columns: Array,
    b: Array,
    lower: Array,
    upper: Array,
    rtol: Array,
    equalities: Constraints | None = None,
) -> Optimum:
    """Minimise ‖b - A·x‖ within bounds, and on any `equalities`.

    The `columns` `(signals or 1, n, rows)` of A are finite, and of order one at most. Each may be
    off by `rtol` `(signals or 1, 1)`, and is not freed if it lies that near the span of the others.
    """
    backend = backend_of(b)
    xp, (found, done) = backend.xp, minimise(columns, b, lower, upper, rtol, equalities)
    x, rank, unique = found[:3]
    # Where no rounding is allowed for, the caller knows that the columns are independent.
    doubtful = (
        unique & (rtol[:, 0] > 0) & xp.any(found.loose & ((x <= lower) | (x >= upper)), axis=-1)
    )
    tile = columns, lower, upper, rtol, equalities, found
    unique = backend.apply_where(doubtful, _is_unique, tile, backend.copy(unique), cheap=True)
    return Optimum(x, rank, unique, done)


def _is_unique(tile: tuple[Array, Array, Array, Array, Constraints | None, _Answer]) -> Array:
    """Whether there is no move d with A·d = 0 that leaves the bounds by a total of one."""
    columns, lower, upper, rtol, equalities, (x, _, _, loose, lengths) = tile
    backend, (signals, n), rows = backend_of(x), x.shape, columns.shape[2]
    xp, zeros = backend.xp, backend_of(x).zeros(x.shape, x.dtype)
    inwards = backend.keep(loose, xp.where(x <= lower, lengths, backend.keep(x >= upper, -lengths)))
    columns = xp.concat([xp.broadcast_to(columns, (signals, n, rows)), inwards[..., None]], axis=2)
    b = backend.cast(backend.arange(rows + 1) == rows, x.dtype)[None, :]
    lower, upper = (
        xp.where(loose & (x > lower), -math.inf, zeros),
        xp.where(loose & (x < upper), math.inf, zeros),
    )
    equalities = equalities and Constraints(equalities.matrix, 0 * equalities.values, zeros)
    found, done = minimise(columns, b, lower, upper, rtol, equalities)
    noise = _rtol_of(found.x != 0, rtol)[:, 0] * norm(vecmat(xp.abs(found.x), xp.abs(columns)))
    return done & (norm(b - vecmat(found.x, columns)) > noise)


def minimise(
    columns: Array,
    b: Array,
    lower: Array,
    upper: Array,
    rtol: Array,
    equalities: Constraints | None,
) -> tuple[_Answer, Array]:
    """Any one optimum, and whether it was reached."""
    backend, n = backend_of(b), columns.shape[1]
    xp, signals = backend.xp, batch_size((columns, b, lower, upper, equalities))
    zeros = backend.zeros((signals, n), b.dtype)
    x = zeros if equalities is None else zeros + equalities.feasible
    x = xp.minimum(xp.maximum(x, lower), upper)
    unit = as_divisor(xp.maximum(largest(b), largest(x)), backend)
    problem = _Problem(columns, b / unit, lower / unit, upper / unit, rtol, None)
    if equalities is not None:
        matrix, movable = equalities.matrix, lower < upper
        rest = equalities.values - vecmat(backend.keep(~movable, x), xp.matrix_transpose(matrix))
        matrix = backend.keep(movable[:, None, :], matrix)
        problem = problem._replace(equalities=(matrix, rest / unit))

    free, never = (lower < x) & (x < upper), zeros > 0
    answer = _Answer(x / unit, backend.count(never), never[:, 0], zeros > 0, zeros + 1)
    # An unknown seldom changes sides more than a few times, and each change is a step.
    answer, done, _ = backend.iterate(
        _step,
        problem,
        Progress(answer, _State(free, never, never, never[:, :1]), never[:, 0]),
        20 * n + 50,
    )
    x = answer.x
    x = xp.where(x <= problem.lower, lower, xp.where(x >= problem.upper, upper, x * unit))
    return answer._replace(x=x), done


def _step(problem: _Problem, progress: Progress) -> Progress:
    columns, b, lower, upper, rtol, equalities = problem
    x, (free, entering, barred, stuck) = progress.answer[0], progress.work
    backend = backend_of(x)
    xp, eps = backend.xp, backend.finfo(x.dtype).eps
    rounding = 4 * eps * norm(xp.abs(b) + vecmat(xp.abs(x), xp.abs(columns)))[:, None]
    residual, chosen, lengths = b - vecmat(x, columns), free, progress.answer.lengths
    if equalities is not None:
        basis = eliminate(equalities[0], free & ~entering)
        columns, lengths = _reduced(basis, columns)
        # Where too few are free to meet the equalities, one on its bound is freed to follow.
        free, chosen = free | basis.basic, free & ~basis.basic
    move, gains, residual, rank = _solve_free(
        FreeSet.of(chosen, last=entering), columns, residual, rtol
    )
    if equalities is not None:
        move, rank = basis.complete(move / lengths), rank + backend.count(basis.basic)
        lengths = backend.keep(~basis.basic, lengths)

    # In exact arithmetic an entering unknown moves inwards, and lowers the residual.
    inwards = ((x <= lower) & (move > 0)) | ((x >= upper) & (move < 0))
    refused = entering & ~(inwards & (xp.abs(gains) > rounding))
    stays = _any(refused)
    move = backend.keep(~stays, move)
    room = xp.where(move == 0, math.inf, (xp.where(move < 0, lower, upper) - x) / nonzero(move))
    length = xp.min(room, axis=-1, keepdims=True)
    blocked = (room <= length) & (length <= 1)
    step = xp.where(length < 1, length, 1) * move
    x = x + step
    if equalities is not None:
        x = basis.complete(without_rounding(x, xp.abs(step)), equalities[1])
        for bound in (lower, upper):
            x = xp.where(without_rounding(x - bound, xp.abs(x)) == 0, bound, x)
        # At a corner steps may have no length. Taking the first of any choice cannot cycle
        # (Bland, Mathematics of Operations Research 2, 1977).
        blocked = _first(blocked)
        stuck = xp.where(_any(entering), length == 0, stuck)
    x = xp.where(blocked, xp.where(move < 0, lower, upper), xp.minimum(xp.maximum(x, lower), upper))
    cancelled = largest(step) > _CANCELLED * (largest(x) + largest(b)) + eps
    arrived = ~stays & ~_any(blocked) & ~cancelled
    barred = refused | (barred & ~(_any(entering) & ~stays))

    descent = vecmat(residual, adjoint(columns))
    pull = xp.where(x <= lower, descent, -descent)
    wanted = arrived & ~free & ~barred & (lower < upper) & (pull > 0)
    wanted = wanted & (norm(residual)[:, None] > rounding)
    hardest = xp.max(backend.keep(wanted, pull), axis=-1, keepdims=True)
    entering = _first(wanted & (stuck | (pull >= hardest)))
    loose = (lower < upper) & (free | barred | (pull >= -rounding))
    answer = _Answer(x, rank, rank == backend.count(free), loose, lengths)
    state = _State((free & ~refused & ~blocked) | entering, entering, barred, stuck)
    return Progress(answer, state, (arrived & ~_any(entering))[:, 0])


def _reduced(basis: Elimination, columns: Array) -> tuple[Array, Array]:
    """The columns of moves that keep the equalities, and what brought those moves to order one."""
    xp = backend_of(columns).xp
    lengths = largest(basis.echelon, 1)[:, 0, :]
    lengths = xp.where(lengths < 1, 1, lengths)
    return basis.reduce(columns) / lengths[..., None], lengths


def _solve_free(
    chosen: FreeSet, columns: Array, residual: Array, rtol: Array
) -> tuple[Array, Array, Array, Array]:
    """The move of the free unknowns, what each takes of `residual`, the rest, and the rank."""
    backend = backend_of(residual)
    free = chosen.columns(columns)
    lengths = backend.xp.sqrt(backend.dot(free, free, -1))
    rtol = backend.cast(_rtol_of(chosen.free, rtol), residual.dtype)
    # A column under the scale of one may be nothing but noise.
    noise = rtol * backend.xp.where(lengths < 1, 1, lengths)
    q, _, inverse = modified_gram_schmidt(batch_last(free), batch_last(noise))
    z, rest = 0, backend.contiguous(batch_last(residual))
    for _ in range(2):  # twice, as for the columns
        part = backend.dot(q, rest, -2)
        z, rest = z + part, rest - backend.dot(q, part[:, None, :], -3)
    move, gains = (chosen.scatter(batch_first(a)) for a in (matvec(inverse, z), z))
    return move, gains, batch_first(rest), rank_of(inverse)


def _rtol_of(free: Array, rtol: Array) -> Array:
    """Only the `free` columns add their rounding, however many others there are."""
    backend, n = backend_of(free), free.shape[1]
    held = backend.cast(n - backend.count(free), rtol.dtype)[:, None]
    share = default_rtol(n, backend.finfo(rtol.dtype).eps) / (n + 2)
    return backend.keep(rtol > 0, rtol - share * held)


def _first(mask: Array) -> Array:
    backend = backend_of(mask)
    index = backend.xp.argmax(backend.cast(mask, backend.xp.int8), axis=-1, keepdims=True)
    return mask & (backend.arange(mask.shape[1], index.dtype) == index)


def _any(mask: Array) -> Array:
    return backend_of(mask).xp.any(mask, axis=-1, keepdims=True)
