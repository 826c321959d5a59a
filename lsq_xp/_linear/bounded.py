"""Takes the least-squares solutions of a tile on to those within bounds.

Pivoting on the Gram matrix is the faster, so it goes first where that matrix is well-conditioned.
The active-set method on QR takes the rest, and all that have constraints too.
"""

from typing import NamedTuple

from .._arrays import batch_first, batch_last, largest, sum_of_squares
from .._backend import Array, backend_of
from .._data import Observations
from .._linalg.active_set import Equalities, solve_by_active_set
from .._linalg.normal_equations import WELL_CONDITIONED
from .._linalg.pivoting import Gram, solve_by_pivoting
from .._linalg.problem import LeastSquares
from .._linalg.scaling import equilibrate
from .._linalg.status import Status, has_failed, status_from
from .._linalg.sums import inner
from .._linalg.triangular import diagonal_of
from .._result import Estimate
from .augmented import Held, augment, pivot_scale
from .regression import Bounds, Regression


class _Answer(NamedTuple):
    coef: Array
    rank: Array
    status: Array


def within_bounds(
    fits: Regression, points: Observations, problem: LeastSquares, unbounded: Estimate
) -> Estimate:
    """`problem` is the one that the `unbounded` estimate solves."""
    backend, n = problem.backend, problem.shape[1]
    xp, (lower, upper), start = backend.xp, _bounds(fits), backend.detach(unbounded)
    zeros = backend.zeros(start.coef.shape[:1], xp.int32)
    answer = _Answer(start.coef, start.rank + zeros, start.status + zeros)
    if fits.constraints is None:
        coef, solved = _by_pivoting(problem, start, Bounds(lower, upper))
        answer = answer._replace(coef=coef)
    else:
        inside = xp.all((lower <= start.coef) & (start.coef <= upper), axis=-1)
        solved = inside & (start.status == int(Status.OK))
        problem = augment(fits._replace(constraints=None), points).problem
    coef, rank, status = backend.apply_where(
        ~solved & ~has_failed(start.status),
        _by_active_set,
        (fits._replace(samples=fits.samples.shared()), problem, answer.rank),
        answer,
        problem.footprint(8, 3) + 48 * n * n,
    )
    edf = unbounded.edf
    if edf is not None and fits.alpha is None:
        edf = edf + (rank - start.rank)
    return unbounded._replace(coef=coef, rank=rank, status=status, edf=edf)


def held_at_bounds(fits: Regression, coef: Array) -> Held:
    """The coefficients that lie on a bound, with the derivatives of that bound."""
    backend = backend_of(coef)
    (lower, upper), coef = _bounds(fits), backend.detach(coef)
    at_lower, at_upper = coef <= backend.detach(lower), coef >= backend.detach(upper)
    return Held(
        at_lower | at_upper, backend.xp.where(at_lower, lower, backend.keep(at_upper, upper))
    )


def _bounds(fits: Regression) -> Bounds:
    assert fits.bounds is not None
    return fits.bounds


def _by_pivoting(problem: LeastSquares, start: Estimate, bounds: Bounds) -> tuple[Array, Array]:
    """The solutions, and the signals for which they are as accurate as QR's."""
    backend, n = problem.backend, problem.shape[1]
    xp, info, weights = backend.xp, backend.finfo(problem.dtype), problem.weights.diagonal()
    upper_part = problem.matrix.gram(weights)
    lengths = batch_first(diagonal_of(upper_part))
    scale, index = xp.sqrt(lengths), backend.arange(n)
    gram = batch_first(upper_part)
    gram = xp.where(index[:, None] <= index, gram, xp.matrix_transpose(gram))
    gram = Gram.of(
        backend.contiguous(gram / scale[:, None, :] / scale[..., None]), start.coef.shape[0]
    )

    # Refinement gains κ²·eps, so it leaves eps only if that is under √eps.
    cond2 = xp.sum(lengths * sum_of_squares(start.factor, -2), axis=-1)
    in_range = xp.all(lengths > info.tiny / info.eps**2, axis=-1)
    applies = (start.status == int(Status.OK)) & in_range & (cond2 < info.eps**-0.5)
    lower, upper = (side * scale for side in bounds)
    x, solved = solve_by_pivoting(gram, start.coef * scale, lower, upper, ~applies)
    free = (lower < x) & (x < upper)
    coef = xp.where(free, x / scale, xp.where(x <= lower, *bounds))

    solved = solved & xp.all(xp.isfinite(x), axis=-1)
    inexact = solved & (cond2 > WELL_CONDITIONED * n)
    tile = problem, gram, scale, free, coef
    coef = backend.apply_where(inexact, _refine_once, tile, coef, problem.footprint(4), cheap=True)
    return xp.minimum(xp.maximum(coef, bounds.lower), bounds.upper), solved


def _refine_once(tile: tuple[LeastSquares, Gram, Array, Array, Array]) -> Array:
    problem, gram, scale, free, coef = tile
    _, weighted = problem.misfit(coef[:, None, :])
    gradient = problem.matrix.adjoint(weighted)[:, 0, :] / scale
    return coef - batch_first(gram.solve(batch_last(gradient), batch_last(free))) / scale


def _by_active_set(tile: tuple[Regression, LeastSquares, Array]) -> _Answer:
    fits, problem, full_rank = tile
    backend, (m, n) = problem.backend, problem.shape
    xp, scaled = backend.xp, equilibrate(problem)
    columns, scale, b = scaled.columns, scaled.column_scale[:, 0, :], problem.rhs()
    b = backend.keep(xp.isfinite(b), b if scaled.sqrt_weight is None else b * scaled.sqrt_weight)
    if m > n:
        q, r = backend.qr(xp.matrix_transpose(columns))
        columns, b = xp.matrix_transpose(r), inner(b, xp.matrix_transpose(q))
    b, equalities = b[:, 0, :], None
    if fits.constraints is not None:
        # In their precision, so that rounding breaks no tie between the rows of C.
        matrix, values, feasible = fits.constraints
        own, columns, b = (backend.cast(a, matrix.dtype) for a in (scale, columns, b))
        scale = pivot_scale(backend.keep(largest(columns)[..., 0] > 0, own))
        columns = columns * xp.where(own < scale, own / scale, 1)[..., None]
        matrix = fits.in_working_terms(matrix, matrix.dtype) / scale[:, None, :]
        equalities = Equalities(matrix, values, feasible * scale)

    bounds = _bounds(fits)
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
