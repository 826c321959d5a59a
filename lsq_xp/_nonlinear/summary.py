"""Solves a problem, and finds the rss, cost and covariance where each signal ended."""

import functools
from typing import Any

from .._arrays import batch_first, batch_last, nonzero, per_signal
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.status import has_failed
from .._linalg.triangular import rank_of
from .._linear.robust.huber import huber_sigma
from .._result import Estimate
from .curve import Curve
from .derivatives import moving_solution, safe_tile
from .evaluation import as_static, prepared, signal_by_signal
from .losses import Sums
from .minimise import Outcome, footprint, minimise
from .problem import NonlinearProblem, NonlinearTile


def solve(
    problem: NonlinearProblem, absolute_sigma: bool, report: Any = None
) -> tuple[Curve, Estimate]:
    """The curve of a user's model, as it can be evaluated later, and the solution."""
    problem = prepared(problem)
    solution = _compile_and_solve(problem, absolute_sigma, report)
    found = backend_of(solution).where_rows(
        has_failed(solution.status), problem.start, solution.coef
    )
    if (slower := signal_by_signal(problem, found)) is not None:
        problem, solution = slower, _compile_and_solve(slower, absolute_sigma, None)
    return problem.curve._replace(program=None), solution


def _compile_and_solve(problem: NonlinearProblem, absolute_sigma: bool, report: Any) -> Estimate:
    if (curve := as_static(problem.curve, problem)) is not None:
        return compiled(solve_problem)(problem._replace(curve=curve), absolute_sigma=absolute_sigma)
    # What the model closes over may have changed, so nothing compiled for it before can serve.
    run = functools.partial(solve_problem, absolute_sigma=absolute_sigma, report=report)
    return backend_of(problem.start).compile(run)(problem)


def solve_problem(problem: NonlinearProblem, absolute_sigma: bool, report: Any = None) -> Estimate:
    backend, n = backend_of(problem.start), problem.start.shape[1]

    def solve_rows(rows: NonlinearProblem) -> Estimate:
        return summarise(rows, minimise(rows, report), absolute_sigma)

    outcome_and_solution = 2 * (n + 2) ** 2 * backend.finfo(problem.start.dtype).itemsize
    return backend.map_passes(solve_rows, problem, outcome_and_solution)


def summarise(problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool) -> Estimate:
    backend, n = backend_of(problem.start), problem.start.shape[1]
    if backend.traces_closures():
        outcome = backend.map_differentiable(
            _with_derivatives, (problem, outcome), footprint(problem)
        )
    rows = problem._replace(samples=None, curve=None), outcome
    return backend.map_differentiable(
        lambda tile: estimate_of(tile[0], tile[1], absolute_sigma), rows, 32 * n * n
    )


def _with_derivatives(both: tuple[NonlinearProblem, Outcome]) -> Outcome:
    (problem, outcome), backend = both, backend_of(both[1])
    theta, inverse = batch_last(outcome.theta), batch_last(outcome.inverse)
    # Only the model's values show whether it closes over something that is being differentiated.
    if not backend.differentiating((problem, NonlinearTile.of(problem).evaluate(theta))):
        return outcome
    tile = safe_tile(problem, outcome)
    theta, inverse = backend.custom_jvp((theta, inverse), moving_solution(tile, outcome))
    sums = Sums.of(tile, tile.evaluate(theta))
    return outcome._replace(
        theta=batch_first(theta), inverse=batch_first(inverse), sums=sums, unit=tile.unit
    )


def estimate_of(problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool) -> Estimate:
    backend, free, loss = backend_of(problem.start), problem.settings.free, problem.settings.loss
    xp, good, unit = backend.xp, ~has_failed(outcome.status), outcome.unit
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    rank, (length, cost, clipped) = backend.keep(good, rank_of(inverse)), outcome.sums
    residual_norm, dof = length * unit, backend.cast(outcome.count - rank, length.dtype)
    rss = residual_norm * residual_norm
    if clipped is not None:
        cost, sigma_hat = cost * unit * unit, huber_sigma(*clipped, outcome.count, rank)
    elif loss == "poisson":
        cost, sigma_hat = cost * unit, 1 / xp.sqrt(unit)
    elif absolute_sigma:
        cost, sigma_hat = rss, 1 / unit
    else:
        cost, sigma_hat = rss, xp.where(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    coef, factor = batch_first(theta), xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    factor = backend.keep(xp.isfinite(factor), factor)
    if len(free) < (n := problem.start.shape[1]):
        # Fixed parameters have no error: they get columns of zeros.
        source = backend.asarray([free.index(k) if k in free else 0 for k in range(n)])
        is_free = backend.asarray([k in free for k in range(n)])
        coef = xp.where(is_free, xp.take(coef, source, axis=1), problem.start)
        factor = backend.keep(is_free, xp.take(factor, source, axis=2))
    return Estimate(
        coef=if_good(coef),
        factor=if_good(factor),
        rss=if_good(rss),
        residual_norm=if_good(residual_norm),
        rank=rank,
        count=outcome.count,
        status=outcome.status,
        cost=if_good(cost),
        sigma_hat=xp.where(~good | (rank < len(free)), -1, sigma_hat),
        iterations=outcome.iterations,
    )
