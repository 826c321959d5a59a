"""Takes the least-squares solutions of a tile on to those within bounds.

One that is within them already stays as it is. For the others, pivoting on the Gram matrix is the
faster, so it goes first where that matrix is well-conditioned. The active-set method on QR takes
the rest, and all that have constraints too. Both need a dense matrix, so a banded problem becomes
one, but only for the signals whose bounds bind.

The bounds may be on combinations c = x·T of the unknowns, as the powers of a polynomial are of its
Chebyshev series. The problem for c may be far worse conditioned than that for x. So the active-set
method keeps x, and has c as slack variables (Nocedal and Wright, Numerical Optimization).
"""

import functools
import math
from typing import NamedTuple

from .._arrays import (
    as_divisor,
    batch_first,
    batch_last,
    identity,
    largest,
    multiply,
    sum_of_squares,
    vecmat,
)
from .._backend import Array, backend_of, batch_size
from .active_set import Optimum, solve_by_active_set
from .chain import with_status
from .constraints import Held, pivot_scale, solve_on_constraints
from .factors import WELL_CONDITIONED
from .least_squares import Bounds, Constraints, LeastSquares, Solution, default_rtol
from .operators import DenseOperator
from .pivoting import UnitGram, solve_by_pivoting
from .qr import equilibrate
from .status import Status, has_failed, status_from
from .sums import inner
from .triangular import diagonal_of


class _Answer(NamedTuple):
    coef: Array
    rank: Array
    status: Array


def within_bounds(problem: LeastSquares, start: Solution, method: str = "auto") -> Solution:
    """From the solution that ignores the bounds. The factor and edf heed only those that hold."""
    if (bounds := problem.bounds) is None:
        return start
    backend = problem.backend
    xp, zeros = backend.xp, backend.zeros(start.coef.shape[:1], backend.xp.int32)
    start = start._replace(rank=start.rank + zeros, status=start.status + zeros)
    if start.edf is None:
        start = start._replace(edf=backend.copy(start.rank))
    if bounds.held is not None:
        holds = xp.any(bounds.held, axis=-1) & ~has_failed(start.status)
        holding = functools.partial(_holding, method=method)
        found = backend.apply_where(
            holds, holding, problem, start._replace(domain=None, alpha=None)
        )
        start = found._replace(domain=start.domain, alpha=start.alpha)

    # Of many solutions, one that touches a bound may be the only one within them.
    coef, deficient = (
        _changed(start.coef, bounds.change),
        start.status == int(Status.RANK_DEFICIENT),
    )
    binds = (coef < bounds.lower) | (coef > bounds.upper)
    if backend.may_any(deficient):
        binds = binds | (deficient[:, None] & held_at(bounds, start.coef).mask)
    binds = binds if bounds.held is None else binds & ~bounds.held
    binds = xp.any(binds, axis=-1) & ~has_failed(start.status)
    before = _Answer(start.coef, backend.copy(start.rank), start.status), _sums_of(start)
    is_dense = isinstance(problem.matrix, DenseOperator)
    on_bounds = _on_bounds if is_dense else _on_bounds_of_band
    answer, sums = backend.apply_where(binds, on_bounds, (problem, start), before, cheap=is_dense)

    edf = start.edf if problem.penalty is not None else start.edf + (answer.rank - start.rank)
    solution = start._replace(coef=answer.coef, rank=answer.rank, edf=edf, **sums._asdict())
    return with_status(solution, answer.status)


def is_within(bounds: Bounds, x: Array) -> Array:
    coef = _changed(x, bounds.change)
    return backend_of(x).xp.all((bounds.lower <= coef) & (coef <= bounds.upper), axis=-1)


def sides_reached(bounds: Bounds, x: Array) -> tuple[Array, Array]:
    """The coefficients that are at their lower and at their upper bound, to the rounding of x."""
    backend, (lower, upper, held, change, _) = backend_of(x), bounds
    xp, coef, rounding = backend.xp, _changed(x, change), 0.0
    if change is not None:
        rtol = default_rtol(x.shape[1], backend.finfo(x.dtype).eps)
        rounding = _changed(rtol * xp.abs(x), xp.abs(change))
    at_lower = (coef - lower <= rounding) & xp.isfinite(lower)
    at_upper = (upper - coef <= rounding) & xp.isfinite(upper)
    nearer = coef - lower <= upper - coef
    at_lower = at_lower & (nearer | ~at_upper)
    at_lower = at_lower if held is None else at_lower | (held & xp.isfinite(lower))
    return at_lower, at_upper & ~at_lower


def held_at(bounds: Bounds, x: Array) -> Held:
    """The coefficients that lie on a bound, with the derivatives of that bound."""
    backend = backend_of(x)
    at_lower, at_upper = sides_reached(*backend.detach((bounds, x)))
    values = backend.xp.where(at_lower, bounds.lower, backend.keep(at_upper, bounds.upper))
    return Held(at_lower | at_upper, values, bounds.change)


def _holding(problem: LeastSquares, method: str) -> Solution:
    """Equal bounds are constraints, for the errors and the rank too."""
    return solve_on_constraints(problem, method, Held.by_equal(problem.bounds)).squeezed()


def _changed(rows: Array, change: Array | None) -> Array:
    """`rows`·`change`, worked out in the precision of `change`."""
    if change is None:
        return rows
    backend = backend_of(rows)
    return backend.cast(vecmat(backend.cast(rows, change.dtype), change), rows.dtype)


def _inverse(change: Array) -> Array:
    """By Newton's iteration, which squares its error, and so ends on a triangular matrix."""
    backend, n = backend_of(change), change.shape[1]
    unit = identity(n, change.dtype, backend)
    inverse = unit / backend.xp.linalg.diagonal(change)[:, None, :]
    for _ in range((n - 1).bit_length()):
        inverse = inverse + multiply(inverse, unit - multiply(change, inverse))
    return inverse


class _Sums(NamedTuple):
    rss: Array
    residual_norm: Array
    penalty: Array | None


def _sums_of(solution: Solution) -> _Sums:
    return _Sums(solution.rss, solution.residual_norm, solution.penalty)


def _on_bounds_of_band(tile: tuple[LeastSquares, Solution]) -> tuple[_Answer, _Sums]:
    """In smaller tiles, with room for a dense A, its weighted copy and four square matrices."""
    backend, (m, n) = tile[0].backend, tile[0].shape
    footprint = backend.finfo(tile[0].dtype).itemsize * n * (2 * m + 4 * n)
    return backend.map_tiles(lambda part: _on_bounds((part[0].dense(), part[1])), tile, footprint)


def _on_bounds(tile: tuple[LeastSquares, Solution]) -> tuple[_Answer, _Sums]:
    problem, start = tile
    assert problem.bounds is not None
    backend, rest = problem.backend, ~has_failed(start.status)
    answer = _Answer(*map(backend.copy, (start.coef, start.rank, start.status)))
    if problem.constraints is None:
        coef, solved = _by_pivoting(problem, start)
        answer, rest = answer._replace(coef=coef), rest & ~solved
    else:
        rest = rest & ~(is_within(problem.bounds, start.coef) & (start.status == int(Status.OK)))
    answer = backend.apply_where(rest, _by_active_set, (problem, start.rank), answer)
    x = answer.coef[:, None, :]
    length, penalty = problem.residual_norm(x)[:, 0], problem.penalty_at(x)
    return answer, _Sums(length * length, length, None if penalty is None else penalty[:, 0])


def _by_pivoting(problem: LeastSquares, start: Solution) -> tuple[Array, Array]:
    """The solutions, and the signals for which they are as accurate as QR's."""
    backend, n, bounds = problem.backend, problem.shape[1], problem.bounds
    assert bounds is not None
    xp, info, weights = backend.xp, backend.finfo(problem.dtype), problem.weights.diagonal()
    upper_part = sum((rows.gram() for rows in problem.extra_rows()), problem.matrix.gram(weights))
    lengths = sizes = batch_first(diagonal_of(upper_part))
    gram, index = batch_first(upper_part), backend.arange(n)
    gram = xp.where(index[:, None] <= index, gram, xp.matrix_transpose(gram))
    factor, change, inverse = start.factor.dense(), bounds.change, None
    if change is not None:
        # An unknown whose coefficient has no bounds stays as it is, which is better conditioned.
        bounded = xp.any(xp.isfinite(bounds.lower) | xp.isfinite(bounds.upper), axis=0)
        change = xp.where(bounded, change, identity(n, change.dtype, backend))
        inverse = _inverse(change)
        back = backend.cast(inverse, problem.dtype)
        transposed = xp.matrix_transpose(back)
        gram = multiply(xp.matrix_transpose(multiply(gram, transposed)), transposed)
        factor = multiply(factor, backend.cast(change, problem.dtype))
        # Each new column has the rounding of those that it combines, however they cancel.
        lengths, sizes = xp.linalg.diagonal(gram), vecmat(xp.sqrt(lengths), xp.abs(transposed)) ** 2
    scale = xp.sqrt(lengths)
    gram = UnitGram.of(
        backend.contiguous(gram / scale[:, None, :] / scale[..., None]), start.coef.shape[0]
    )

    # Refinement gains κ²·eps, so it leaves eps only if that is under √eps.
    cond2 = xp.sum(sizes * sum_of_squares(factor, -2), axis=-1)
    in_range = xp.all(lengths > info.tiny / info.eps**2, axis=-1)
    applies = (start.status == int(Status.OK)) & in_range & (cond2 < info.eps**-0.5)
    lower, upper = bounds.lower * scale, bounds.upper * scale
    unbounded = _changed(start.coef, change) * scale
    x, solved = solve_by_pivoting(gram, unbounded, lower, upper, ~applies)
    free = (lower < x) & (x < upper)
    coef = xp.where(free, x / scale, xp.where(x <= lower, bounds.lower, bounds.upper))

    solved = solved & xp.all(xp.isfinite(x), axis=-1)
    inexact = solved & (cond2 > WELL_CONDITIONED * n)
    tile = problem, gram, scale, free, coef, inverse
    coef = backend.apply_where(inexact, _refine_once, tile, coef, cheap=True)
    coef = xp.minimum(xp.maximum(coef, bounds.lower), bounds.upper)
    if inverse is None:
        return coef, solved
    # One correction lets x give those coefficients back, to its own rounding.
    x = _changed(coef, inverse)
    return x + _changed(coef - _changed(x, change), inverse), solved


def _refine_once(tile: tuple[LeastSquares, UnitGram, Array, Array, Array, Array | None]) -> Array:
    problem, gram, scale, free, coef, inverse = tile
    gradient = problem.squares(_changed(coef, inverse)[:, None, :], gradient=True)[1][:, 0, :]
    if inverse is not None:
        gradient = _changed(gradient, problem.backend.xp.matrix_transpose(inverse))
    return coef - batch_first(gram.solve(batch_last(gradient / scale), batch_last(free))) / scale


def _by_active_set(tile: tuple[LeastSquares, Array]) -> _Answer:
    given, full_rank = tile
    problem, bounds, equalities = given.stacked(), given.bounds, given.constraints
    assert bounds is not None
    backend, (m, n) = problem.backend, problem.shape
    xp, scaled = backend.xp, equilibrate(problem)
    columns, scale, b = scaled.columns, scaled.column_scale[:, 0, :], problem.rhs()
    b = backend.keep(xp.isfinite(b), b if scaled.sqrt_weight is None else b * scaled.sqrt_weight)
    if m > n:
        q, r = backend.qr(xp.matrix_transpose(columns))
        columns, b = xp.matrix_transpose(r), inner(b, xp.matrix_transpose(q))
    b, wide = b[:, 0, :], bounds.change if equalities is None else equalities.matrix
    if wide is not None:
        # In the precision of the equations, so that rounding breaks no tie between them.
        own, columns, b = (backend.cast(a, wide.dtype) for a in (scale, columns, b))
        scale = pivot_scale(backend.keep(largest(columns)[..., 0] > 0, own))
        columns = columns * xp.where(own < scale, own / scale, 1)[..., None]
    if equalities is not None:
        equalities = equalities._replace(matrix=equalities.matrix / scale[:, None, :])

    # Independent terms leave one optimum, and then no subset of them may count as dependent.
    determined = full_rank == n
    rtol = backend.keep(~determined, problem.rtol)[:, None]
    if bounds.change is None:
        lower, upper = bounds.lower * scale, bounds.upper * scale
        equalities = equalities and equalities._replace(feasible=equalities.feasible * scale)
        x, rank, unique, converged = solve_by_active_set(columns, b, lower, upper, rtol, equalities)
        coef = backend.cast(x / scale, problem.dtype)
        coef = xp.where(x <= lower, bounds.lower, xp.where(x >= upper, bounds.upper, coef))
    else:
        x, rank, unique, converged = _with_slacks(columns, b, scale, bounds, rtol, equalities)
        coef = backend.cast(x / scale, problem.dtype)
    rank = rank if bounds.held is None else rank + backend.count(bounds.held)
    # With every term free, the bounds have settled nothing that was open without them.
    status = status_from(
        (~determined & (~unique | (rank == n)), Status.RANK_DEFICIENT),
        (~converged, Status.NOT_CONVERGED),
        (~xp.all(xp.isfinite(coef), axis=-1), Status.NONFINITE),
    )
    return _Answer(coef, xp.where(determined | (rank == n), full_rank, rank), status)


def _with_slacks(
    columns: Array, b: Array, scale: Array, bounds: Bounds, rtol: Array, others: Constraints | None
) -> Optimum:
    """For the unknowns x·`scale`. Each mixed c is a slack, with no column and with x·T - c = 0."""
    assert bounds.mixed is not None
    backend, n, (_, p) = backend_of(b), columns.shape[1], bounds.mixed.shape
    xp, mixed = backend.xp, bounds.mixed[0, :]

    def beside(*parts: Array, axis: int = -1) -> Array:
        count = batch_size(parts)
        return xp.concat([xp.broadcast_to(a, (count, *a.shape[1:])) for a in parts], axis=axis)

    rows = xp.take(xp.matrix_transpose(bounds.change), mixed, axis=1) / scale[:, None, :]
    # A slack has by far the largest entry of its row, so that it is the pivot unless it is held.
    unit = as_divisor(largest(rows), backend) / backend.finfo(b.dtype).eps ** 0.5
    is_mixed = xp.any(mixed[:, None] == backend.arange(n, mixed.dtype), axis=0)

    def with_slacks(coef: Array, where_mixed: Array | float) -> Array:
        own = coef / xp.linalg.diagonal(bounds.change) * scale
        return beside(
            xp.where(is_mixed, where_mixed, own), xp.take(coef, mixed, axis=1) / unit[..., 0]
        )

    lower, upper = (backend.cast(side, b.dtype) for side in bounds[:2])
    start = backend.zeros((1, n), b.dtype) if others is None else others.feasible
    start = xp.minimum(xp.maximum(start, lower), upper)
    equalities = Constraints(
        beside(rows / unit, -identity(p, b.dtype, backend)[None, ...]),
        backend.zeros((1, p), b.dtype),
        with_slacks(start, vecmat(start, _inverse(bounds.change)) * scale),
    ).joined(others and others._replace(matrix=beside(others.matrix, 0 * others.matrix[..., :p])))
    columns = beside(columns, xp.zeros_like(columns[:, :p, :]), axis=1)
    # The solver takes `rtol` to count the rounding of every unknown, the slacks too.
    eps = backend.finfo(rtol.dtype).eps
    rtol = backend.keep(rtol > 0, rtol + (default_rtol(n + p, eps) - default_rtol(n, eps)))
    sides = with_slacks(lower, -math.inf), with_slacks(upper, math.inf)
    found = solve_by_active_set(columns, b, *sides, rtol, equalities)
    return found._replace(x=found.x[:, :n], rank=found.rank - p)
