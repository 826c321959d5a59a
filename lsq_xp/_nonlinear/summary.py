"""Solves a problem, and finds the rss, cost and covariance where each signal ended."""

import functools
from typing import Any

from .._arrays import batch_last, identity, nonzero, norm, per_signal
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.status import has_failed
from .._linalg.triangular import rank_of
from .._result import Estimate
from . import losses
from .curve import Curve
from .derivatives import moving_solution, safe_tile
from .evaluation import as_static, prepared, signal_by_signal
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
    return backend_of(problem.start).map_differentiable(
        lambda tile: _summarise(*tile, absolute_sigma), (problem, outcome), footprint(problem)
    )


def _summarise(problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool) -> Estimate:
    backend, free, loss = backend_of(problem.start), problem.settings.free, problem.settings.loss
    xp, good, tile = backend.xp, ~has_failed(outcome.status), NonlinearTile.of(problem)
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    fitted, count = tile.evaluate(theta), tile.count
    if backend.differentiating((problem, fitted)):
        tile = safe_tile(problem, outcome)
        theta, inverse = backend.custom_jvp((theta, inverse), moving_solution(tile, outcome))
        fitted = tile.evaluate(theta)

    rank, length = backend.keep(good, rank_of(inverse)), norm(tile.sqrt_weight * (tile.y - fitted))
    residual_norm, dof = length * tile.unit, backend.cast(count - rank, length.dtype)
    rss = cost = residual_norm * residual_norm
    if loss != "l2":
        cost = losses.reported_cost(tile, fitted)
    if loss == "huber":
        sigma_hat = losses.huber_sigma_hat(tile, fitted, rank)
    elif loss == "poisson":
        sigma_hat = 1 / xp.sqrt(tile.unit)
    elif absolute_sigma:
        sigma_hat = 1 / tile.unit
    else:
        sigma_hat = xp.where(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    factor = backend.keep(xp.isfinite(factor), factor)
    if len(free) < problem.start.shape[1]:
        # Fixed parameters have no error: they get columns of zeros.
        every = identity(problem.start.shape[1], theta.dtype, backend)
        factor = backend.matmul(factor, xp.take(every, backend.asarray(list(free)), axis=0))
    return Estimate(
        coef=if_good(xp.concat(tile.parameters(theta), axis=1)),
        factor=if_good(factor),
        rss=if_good(rss),
        residual_norm=if_good(residual_norm),
        rank=rank,
        count=count,
        status=outcome.status,
        cost=if_good(cost),
        sigma_hat=xp.where(~good | (rank < len(free)), -1, sigma_hat),
        iterations=outcome.iterations,
    )
