"""Solves a problem, and finds the rss, cost and covariance where each signal ended."""

import functools
from typing import Any

from .._arrays import batch_last, identity, nonzero, norm, per_signal
from .._backend import Array, backend_of, tree_map
from .._linalg.status import has_failed
from .._linalg.triangular import rank_of
from .._result import Estimate
from . import losses
from .derivatives import moving_solution, safe_tile
from .jacobian import weighted_columns
from .levenberg_marquardt import factor_free
from .minimise import Outcome, footprint, minimise
from .problem import NonlinearProblem, NonlinearTile


def solve(
    problem: NonlinearProblem, absolute_sigma: bool, report: Any = None
) -> tuple[Estimate, Array]:
    """The solution, and a step for differences by each parameter."""
    # A user's model is compiled afresh, since what it closes over may have changed.
    run = functools.partial(solve_problem, absolute_sigma=absolute_sigma, report=report)
    return backend_of(problem.start).compile(run)(problem)


def solve_problem(
    problem: NonlinearProblem, absolute_sigma: bool, report: Any = None
) -> tuple[Estimate, Array]:
    backend, n = backend_of(problem.start), problem.start.shape[1]

    def solve_rows(rows: NonlinearProblem) -> tuple[Estimate, Array]:
        return summarise(rows, minimise(rows, report), absolute_sigma)

    kept = (
        2 * (n + 2) ** 2 * backend.finfo(problem.start.dtype).itemsize
    )  # the outcome and the solution
    return backend.map_passes(solve_rows, problem, kept)


def summarise(
    problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool
) -> tuple[Estimate, Array]:
    backend = backend_of(problem.start)

    def summarise_tile(tile: tuple[NonlinearProblem, Outcome]) -> tuple[Estimate, Array]:
        return _summarise(*tile, absolute_sigma)

    return backend.map_differentiable(summarise_tile, (problem, outcome), footprint(problem))


def _summarise(
    problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool
) -> tuple[Estimate, Array]:
    backend, free, loss = backend_of(problem.start), problem.settings.free, problem.settings.loss
    xp, good, tile = backend.xp, ~has_failed(outcome.status), NonlinearTile.of(problem)
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    fitted, count = tile.evaluate(theta), tile.count
    if loss == "huber":
        inverse = _least_squares_factor(*backend.detach((tile, fitted)), outcome)
    if backend.differentiating((problem, fitted)):
        tile = safe_tile(problem, outcome)
        theta, inverse = backend.custom_jvp((theta, inverse), moving_solution(tile, outcome))
        fitted = tile.evaluate(theta)

    rank, length = backend.keep(good, rank_of(inverse)), norm(tile.sqrt_weight * (tile.y - fitted))
    cost, dof = length**2, backend.cast(count - rank, length.dtype)
    if loss != "l2":
        cost = losses.cost_of(tile, fitted, losses.weigh(tile, fitted).limit)
    if loss == "huber":
        sigma_hat = losses.sigma_hat(tile, fitted, rank)
    elif loss == "poisson" or absolute_sigma:
        sigma_hat = 1 / tile.unit
    else:
        sigma_hat = xp.where(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    # Fixed parameters have no error: they get columns of zeros.
    every = identity(problem.start.shape[1], theta.dtype, backend)
    placing = xp.take(every, backend.asarray(list(free)), axis=0)
    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    residual_norm = length * tile.unit
    solution = Estimate(
        coef=if_good(xp.concat(tile.parameters(theta), axis=1)),
        factor=if_good(backend.matmul(backend.keep(xp.isfinite(factor), factor), placing)),
        rss=if_good(residual_norm * residual_norm),
        residual_norm=if_good(residual_norm),
        rank=rank,
        count=count,
        status=outcome.status,
        cost=if_good(cost * tile.unit * tile.unit),
        sigma_hat=xp.where(~good | (rank < len(free)), -1, sigma_hat),
        iterations=outcome.iterations,
    )
    return solution, backend.matmul(if_good(outcome.steps), placing)


def _least_squares_factor(tile: NonlinearTile, fitted: Array, outcome: Outcome) -> Array:
    """S without the loss's own weights, on which Huber's covariance is built."""
    theta, units, steps = tree_map(batch_last, (outcome.theta, outcome.units, outcome.steps))
    sums = weighted_columns(tile, theta, fitted, tile.sqrt_weight, units, steps, True).sums()
    return factor_free(sums[:-1, :-1, :], None)
