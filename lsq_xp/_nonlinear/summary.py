"""Solves a job, and finds the rss, cost and covariance where each signal ended."""

import functools
from typing import Any

from .._arrays import batch_last, identity, nonzero, norm, per_signal
from .._backend import Array, backend_of, tree_map
from .._linalg.status import has_failed
from .._linalg.triangular import rank_of
from .._linear.solution import Solution
from . import losses
from .jacobian import weighted_columns
from .marquardt import factor_loose
from .minimise import Outcome, footprint, minimise
from .sensitivity import moving_solution, safe_task
from .task import Job, Task


def solve(job: Job, absolute_sigma: bool, report: Any = None) -> tuple[Solution, Array]:
    """The solution, and a step for differences by each parameter."""
    # A user's model is compiled afresh, since what it closes over may have changed.
    run = functools.partial(solve_job, absolute_sigma=absolute_sigma, report=report)
    return backend_of(job.start).compile_once(run)(job)


def solve_job(job: Job, absolute_sigma: bool, report: Any = None) -> tuple[Solution, Array]:
    backend, n = backend_of(job.start), job.start.shape[1]

    def solve_slab(slab: Job) -> tuple[Solution, Array]:
        return summarise(slab, minimise(slab, report), absolute_sigma)

    kept = 2 * (n + 2) ** 2 * backend.itemsize(job.start.dtype)  # the outcome and the solution
    return backend.map_slabs(solve_slab, job, kept)


def summarise(job: Job, outcome: Outcome, absolute_sigma: bool) -> tuple[Solution, Array]:
    backend = backend_of(job.start)

    def summarise_tile(tile: tuple[Job, Outcome]) -> tuple[Solution, Array]:
        return _summarise(*tile, absolute_sigma)

    return backend.map_smoothly(summarise_tile, (job, outcome), footprint(job))


def _summarise(job: Job, outcome: Outcome, absolute_sigma: bool) -> tuple[Solution, Array]:
    backend, free, loss = backend_of(job.start), job.settings.free, job.settings.loss
    xp, good, task = backend.xp, ~has_failed(outcome.status), Task.of(job)
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    fitted, count = task.evaluate(theta), task.count
    if loss == "huber":
        inverse = _least_squares_factor(*backend.detach((task, fitted)), outcome)
    if backend.differentiating((job, fitted)):
        task = safe_task(job, outcome)
        theta, inverse = backend.graft((theta, inverse), moving_solution(task, outcome))
        fitted = task.evaluate(theta)

    rank, length = backend.keep(good, rank_of(inverse)), norm(task.root * (task.y - fitted))
    cost, dof = length**2, backend.cast(count - rank, length.dtype)
    if loss != "l2":
        cost = losses.cost_of(task, fitted, losses.weigh(task, fitted).limit)
    if loss == "huber":
        spread = losses.spread(task, fitted, rank)
    elif loss == "poisson" or absolute_sigma:
        spread = 1 / task.unit
    else:
        spread = backend.fill(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    # Fixed parameters have no error: they get columns of zeros.
    every = identity(job.start.shape[1], theta.dtype, backend)
    placing = xp.take(every, backend.asarray(list(free)), axis=0)
    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    misfit = length * task.unit
    solution = Solution(
        coef=if_good(xp.concat(task.parameters(theta), axis=1)),
        factor=if_good(backend.matmul(backend.keep(xp.isfinite(factor), factor), placing)),
        rss=if_good(misfit * misfit),
        misfit=if_good(misfit),
        rank=rank,
        count=count,
        status=outcome.status,
        cost=if_good(cost * task.unit * task.unit),
        spread=backend.fill(~good | (rank < len(free)), -1, spread),
        iterations=outcome.iterations,
    )
    return solution, backend.matmul(if_good(outcome.steps), placing)


def _least_squares_factor(task: Task, fitted: Array, outcome: Outcome) -> Array:
    """S without the loss's own weights, on which Huber's covariance is built."""
    theta, units, steps = tree_map(batch_last, (outcome.theta, outcome.units, outcome.steps))
    sums = weighted_columns(task, theta, fitted, task.root, units, steps, True).sums()
    return factor_loose(sums[:-1, :-1, :], None)
