"""Takes the least-squares solutions of a tile on to those within bounds.

Pivoting on the Gram matrix is the faster, so it goes first where that matrix is well-conditioned.
The active-set method on QR takes the rest, and all that have constraints too.
"""

from typing import NamedTuple

from .._arrays import batch_first, batch_last, largest, sum_of_squares
from .._backend import Array, backend_of
from .active_set import solve_by_active_set
from .chain import with_status
from .constraints import Held, pivot_scale
from .factors import WELL_CONDITIONED
from .least_squares import Bounds, Constraints, LeastSquares, Solution
from .pivoting import UnitGram, solve_by_pivoting
from .qr import equilibrate
from .status import Status, has_failed, status_from
from .sums import inner
from .triangular import diagonal_of


class _Answer(NamedTuple):
    coef: Array
    rank: Array
    status: Array


def within_bounds(problem: LeastSquares, start: Solution) -> Solution:
    """From the solution that ignores the bounds, as the factor and edf go on doing."""
    if (bounds := problem.bounds) is None:
        return start
    backend = problem.backend
    zeros = backend.zeros(start.coef.shape[:1], backend.xp.int32)
    answer = _Answer(start.coef, start.rank + zeros, start.status + zeros)
    if problem.constraints is None:
        coef, solved = _by_pivoting(problem, start, bounds)
        answer = answer._replace(coef=coef)
    else:
        solved = is_within(bounds, start.coef) & (start.status == int(Status.OK))
    rest = ~solved & ~has_failed(start.status)
    coef, rank, status = backend.apply_where(rest, _by_active_set, (problem, answer.rank), answer)

    edf, x = start.edf, coef[:, None, :]
    if edf is not None and problem.penalty is None:
        edf = edf + (rank - start.rank)
    length, penalty = problem.residual_norm(x)[:, 0], problem.penalty_at(x)
    solution = start._replace(
        coef=coef,
        rss=length * length,
        residual_norm=length,
        penalty=None if penalty is None else penalty[:, 0],
        rank=rank,
        edf=edf,
    )
    return with_status(solution, status)


def is_within(bounds: Bounds, coef: Array) -> Array:
    return backend_of(coef).xp.all((bounds.lower <= coef) & (coef <= bounds.upper), axis=-1)


def held_at(bounds: Bounds, coef: Array) -> Held:
    """The coefficients that lie on a bound, with the derivatives of that bound."""
    backend, (lower, upper) = backend_of(coef), bounds
    at_lower, at_upper = coef <= lower, coef >= upper
    return Held(
        at_lower | at_upper, backend.xp.where(at_lower, lower, backend.keep(at_upper, upper))
    )


def _by_pivoting(problem: LeastSquares, start: Solution, bounds: Bounds) -> tuple[Array, Array]:
    """The solutions, and the signals for which they are as accurate as QR's."""
    backend, n = problem.backend, problem.shape[1]
    xp, info, weights = backend.xp, backend.finfo(problem.dtype), problem.weights.diagonal()
    upper_part = sum((rows.gram() for rows in problem.extra_rows()), problem.matrix.gram(weights))
    lengths = batch_first(diagonal_of(upper_part))
    scale, index = xp.sqrt(lengths), backend.arange(n)
    gram = batch_first(upper_part)
    gram = xp.where(index[:, None] <= index, gram, xp.matrix_transpose(gram))
    gram = UnitGram.of(
        backend.contiguous(gram / scale[:, None, :] / scale[..., None]), start.coef.shape[0]
    )

    # Refinement gains κ²·eps, so it leaves eps only if that is under √eps.
    cond2 = xp.sum(lengths * sum_of_squares(start.factor.dense(), -2), axis=-1)
    in_range = xp.all(lengths > info.tiny / info.eps**2, axis=-1)
    applies = (start.status == int(Status.OK)) & in_range & (cond2 < info.eps**-0.5)
    lower, upper = (side * scale for side in bounds)
    x, solved = solve_by_pivoting(gram, start.coef * scale, lower, upper, ~applies)
    free = (lower < x) & (x < upper)
    coef = xp.where(free, x / scale, xp.where(x <= lower, *bounds))

    solved = solved & xp.all(xp.isfinite(x), axis=-1)
    inexact = solved & (cond2 > WELL_CONDITIONED * n)
    tile = problem, gram, scale, free, coef
    coef = backend.apply_where(inexact, _refine_once, tile, coef, cheap=True)
    return xp.minimum(xp.maximum(coef, bounds.lower), bounds.upper), solved


def _refine_once(tile: tuple[LeastSquares, UnitGram, Array, Array, Array]) -> Array:
    problem, gram, scale, free, coef = tile
    gradient = problem.squares(coef[:, None, :], gradient=True)[1][:, 0, :] / scale
    return coef - batch_first(gram.solve(batch_last(gradient), batch_last(free))) / scale


def _by_active_set(tile: tuple[LeastSquares, Array]) -> _Answer:
    given, full_rank = tile
    problem, bounds = given.stacked(), given.bounds
    assert bounds is not None
    backend, (m, n) = problem.backend, problem.shape
    xp, scaled = backend.xp, equilibrate(problem)
    columns, scale, b = scaled.columns, scaled.column_scale[:, 0, :], problem.rhs()
    b = backend.keep(xp.isfinite(b), b if scaled.sqrt_weight is None else b * scaled.sqrt_weight)
    if m > n:
        q, r = backend.qr(xp.matrix_transpose(columns))
        columns, b = xp.matrix_transpose(r), inner(b, xp.matrix_transpose(q))
    b, equalities = b[:, 0, :], None
    if given.constraints is not None:
        # In their precision, so that rounding breaks no tie between the rows of C.
        matrix, values, feasible = given.constraints
        own, columns, b = (backend.cast(a, matrix.dtype) for a in (scale, columns, b))
        scale = pivot_scale(backend.keep(largest(columns)[..., 0] > 0, own))
        columns = columns * xp.where(own < scale, own / scale, 1)[..., None]
        matrix = matrix / scale[:, None, :]
        equalities = Constraints(matrix, values, feasible * scale)

    lower, upper = (side * scale for side in bounds)
    # Independent terms leave one optimum, and then no subset of them may count as dependent.
    determined = full_rank == n
    rtol = backend.keep(~determined, problem.rtol)[:, None]
    x, rank, independent, converged = solve_by_active_set(
        columns, b, lower, upper, rtol, equalities
    )
    coef = backend.cast(x / scale, problem.dtype)
    coef = xp.where(x <= lower, bounds.lower, xp.where(x >= upper, bounds.upper, coef))
    status = status_from(
        (~determined & ~independent, Status.RANK_DEFICIENT),
        (~converged, Status.NOT_CONVERGED),
        (~xp.all(xp.isfinite(coef), axis=-1), Status.NONFINITE),
    )
    return _Answer(coef, xp.where(determined, full_rank, rank), status)
