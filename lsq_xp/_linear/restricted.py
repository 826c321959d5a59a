"""Solves the fits that have a penalty, constraints or bounds, through the chain of solvers."""

from typing import NamedTuple

from .._arrays import multiply, norm, per_signal, sum_of_squares
from .._backend import Array, backend_of, batch_size, compiled, tree_map
from .._data import Observations
from .._linalg.derivatives import with_derivatives
from .._linalg.problem import LeastSquares, Solution
from .._linalg.projection import Projection
from .._linalg.solve import solve
from .._linalg.status import has_failed
from .._result import Estimate
from .augmented import Held, Subspace, augment
from .bounded import held_at_bounds, within_bounds
from .regression import Regression


class _Shared(NamedTuple):
    """What serves all the signals that have no gaps of their own."""

    projection: Projection
    errors: tuple[Array, Array | None]  # see `_errors`


@compiled
def solve_restricted(fits: Regression) -> Estimate:
    """The covariance factor and `edf` respect the penalty and the constraints, but no bounds."""
    backend = backend_of(fits.design.rtol)
    shared = _shared(backend.detach(fits))
    return backend.map_differentiable(
        lambda tile: _solve_tile(tile, shared), fits, fits.footprint(4)
    )


def _shared(fits: Regression) -> _Shared | None:
    samples, design = fits.plain
    common = samples.x, design, samples.sigma, samples.weights, samples.invalid, fits.alpha
    if samples.y.shape[0] == 1 or batch_size(common) != 1:
        return None
    constraints = fits.constraints and fits.constraints._replace(
        values=fits.constraints.values[:1, :]
    )
    one = fits._replace(samples=samples.shared(), constraints=constraints)
    problem, subspace = augment(one, design.observe(one.samples))
    projection = Projection.of(problem, fits.method, exact_rss=False)
    return _Shared(projection, _errors(one, subspace, projection.factor, projection.rank))


def _solve_tile(fits: Regression, shared: _Shared | None) -> Estimate:
    backend = backend_of(fits.design.rtol)
    xp, constant, moving = backend.xp, backend.detach(fits), backend.differentiating(fits)
    points = constant.design.observe(constant.samples)
    estimate, problem = _ignoring_bounds(fits, points, shared)
    if fits.bounds is not None:
        estimate = within_bounds(constant, points, problem, estimate)
        if moving:
            held = held_at_bounds(fits, estimate.coef)
            restricted, _ = _ignoring_bounds(fits, points, None, held)
            estimate = estimate._replace(coef=backend.custom_jvp(estimate.coef, restricted.coef))

    good = ~has_failed(estimate.status)
    if moving or backend.may_any(~good):
        points = Observations.of(fits.samples.only(good))
        estimate = estimate._replace(
            **{
                name: tree_map(lambda a: backend.keep(per_signal(good, a), a), value)
                for name, value in estimate._asdict().items()
                if name in ("coef", "rank", "edf")
            }
        )
    residual_norm = norm(fits.residuals(points, estimate.coef))
    estimate = estimate._replace(rss=residual_norm * residual_norm, residual_norm=residual_norm)
    if fits.alpha is None:
        return estimate
    penalty = xp.sum(
        fits.alpha * sum_of_squares(fits.penalised(estimate.coef), -1)[:, None], axis=1
    )
    return estimate._replace(cost=estimate.rss + penalty, penalty=penalty)


def _ignoring_bounds(
    fits: Regression, points: Observations, shared: _Shared | None, held: Held | None = None
) -> tuple[Estimate, LeastSquares]:
    """The estimate but for its rss, and the problem that was solved. `points` are constants."""
    backend, signals = backend_of(points.valid), points.valid.shape[0]
    problem, subspace = augment(backend.detach(fits), points, backend.detach(held), signals=signals)
    solution = _solve(problem, fits.method, shared and shared.projection)
    if backend.differentiating(fits):
        min_norm = backend.asarray(True) if fits.method in ("auto", "svd") else None
        solution = with_derivatives(problem_of, (fits, held), solution, min_norm, fits.footprint(8))
        good = ~has_failed(solution.status)
        subspace = subspace and augment(fits, Observations.of(fits.samples.only(good)), held)[1]

    estimate = Estimate.of(solution)
    if shared and solution.factor is shared.projection.factor:
        factor, edf = shared.errors
    else:
        factor, edf = _errors(fits, subspace, solution.factor, solution.rank)
    coef = estimate.coef if subspace is None else subspace.coefficients(estimate.coef)
    return estimate._replace(coef=coef, factor=factor, edf=edf, count=points.weights.count), problem


def problem_of(tile: tuple[Regression, Held | None], good: Array) -> LeastSquares:
    """The problem whose derivatives are wanted, in which only the `good` signals have points."""
    fits, held = tile
    if fits.alpha is not None:
        # The derivative by α passes through √α, which has none at zero.
        fits = fits._replace(
            alpha=fits.alpha + backend_of(good).finfo(fits.alpha.dtype).tiny ** 0.5
        )
    return augment(fits, Observations.of(fits.samples.only(good)), held).problem


def _solve(problem: LeastSquares, method: str, projection: Projection | None) -> Solution:
    if projection is None:
        return solve(problem, method)
    complete = problem.weights.count == projection.problem.weights.count
    complete = complete if problem.invalid is None else complete & ~problem.invalid
    return projection.solve_or(
        lambda rest: (solve(rest, method), None), problem, problem.b, eligible=complete
    )[0]


def _errors(
    fits: Regression, subspace: Subspace | None, factor: Array, rank: Array
) -> tuple[Array, Array | None]:
    """The covariance factor of the working coefficients, and the trace of the hat matrix.

    With K = (AᴴWA + αLᴴL)⁻¹, that trace is tr(K·AᴴWA) = n - α·tr(L·K·Lᴴ).
    """
    backend, edf = backend_of(factor), None
    if subspace is not None:
        factor = multiply(factor, subspace.basis)
        edf = rank - subspace.constraints
    if fits.alpha is not None:
        rows = backend.xp.matrix_transpose(fits.in_working_terms(fits.penalty))
        taken = backend.xp.sum(sum_of_squares(multiply(factor, rows), -1), axis=-1)
        edf = backend.cast(rank if edf is None else edf, taken.dtype) - fits.alpha[:, 0] * taken
    return factor, edf
