"""Solves a job, and turns its outcome into a `Fit`."""

import functools
from collections.abc import Callable
from typing import Any

from .._arrays import batch_last, from_rows, identity, nonzero, norm
from .._backend import Array, backend_of, tree_map
from .._basis import Form
from .._linalg.status import Status, has_failed, warn_of
from .._linalg.triangular import rank_of
from .._linear.assemble import assemble
from .._linear.problem import Solution
from .._result import Fit
from .._samples import Layout
from . import losses
from .curve import Curve
from .marquardt import factor_loose, weighted_columns
from .sensitivity import moving_solution, safe_task
from .solve import Outcome, footprint, minimise
from .task import Job, Task


def solve(job: Job, absolute_sigma: bool, report: Any = None) -> tuple[Solution, Array]:
    """The solution, and a step for differences by each parameter."""
    # A user's model is compiled afresh, since what it closes over may have changed.
    run = functools.partial(_solve, absolute_sigma=absolute_sigma, report=report)
    return backend_of(job.start).compile_once(run)(job)


def _solve(job: Job, *, absolute_sigma: bool, report: Any) -> tuple[Solution, Array]:
    return summarise(job, minimise(job, report), absolute_sigma)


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
        still, steps = backend.detach(task), batch_last(outcome.steps)
        slopes = weighted_columns(
            still, theta, backend.detach(fitted), still.root, units, steps, True
        )
        inverse = factor_loose(
            batch_last(backend.gram(xp.matrix_transpose(slopes[:, :-1, :]))), None
        )
    if backend.differentiating((job, fitted)):
        task = safe_task(job, outcome)
        theta, inverse = backend.graft((theta, inverse), moving_solution(task, outcome))
        fitted = task.evaluate(theta)

    rank, length = backend.keep(good, rank_of(inverse)), norm(task.root * (task.y - fitted))
    dof = backend.cast(count - rank, length.dtype)
    if loss == "huber":
        spread = losses.spread(task, fitted, rank)
    elif loss == "poisson" or absolute_sigma:
        spread = 1 / task.unit
    else:
        spread = backend.fill(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))
    cost = (
        length**2
        if loss == "l2"
        else losses.cost_of(task, fitted, losses.weigh(task, fitted).limit)
    )
    # Fixed parameters have no error: they get columns of zeros.
    placing = xp.take(
        identity(job.start.shape[1], theta.dtype, backend), backend.asarray(list(free)), axis=0
    )
    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    misfit = length * task.unit
    answer = (
        xp.concat(task.parameters(theta), axis=1),
        backend.matmul(backend.keep(xp.isfinite(factor), factor), placing),
        misfit * misfit,
        misfit,
        cost * task.unit * task.unit,
    )
    coef, factor, rss, misfit, cost = (
        backend.keep(good[(..., *[None] * (a.ndim - 1))], a) for a in answer
    )
    spread = backend.fill(~good | (rank < len(free)), -1, spread)
    solution = Solution(
        coef,
        factor,
        rss,
        misfit,
        rank,
        count,
        outcome.status,
        None,
        cost,
        spread,
        outcome.iterations,
    )
    return solution, backend.matmul(backend.keep(good[:, None], outcome.steps), placing)


#: Takes the solver's parameters to those reported, and gives its slopes `(signals, n, n)`.
Conversion = Callable[[Curve, Array], tuple[Array, Array]]


def as_fit(
    curve: Curve,
    solution: Solution,
    steps: Array,
    layout: Layout,
    convert: Conversion | None = None,
) -> Fit:
    backend, working = backend_of(steps), solution.coef
    xp, curve = backend.xp, curve._replace(steps=steps)
    if convert is not None:
        coef, slopes = convert(curve, working)
        curve = curve._replace(
            reporting=xp.reshape(slopes, (slopes.shape[0], working.shape[1] ** 2))
        )
        coef = backend.cast(coef, working.dtype)
        lost = ~xp.isfinite(coef[:, 0]) | (
            (xp.abs(coef[:, 0]) < backend.limits(coef.dtype).tiny) & (working[:, 0] != 0)
        )
        status = backend.fill(
            lost & (solution.status == int(Status.OK)), int(Status.OUT_OF_RANGE), solution.status
        )
        solution = solution._replace(coef=coef, status=status)
    result = assemble(Form(), None, solution, layout, False)
    form, working = tree_map(lambda a: from_rows(a, layout.batch, spread=False), (curve, working))
    warn_of(result.status)
    return result._replace(_form=form, _working=working)
