"""Derivatives of a nonlinear fit, from its optimality condition F(θ) = JᵀW(y - f) = 0.

Let K be minus the inverse of ∂F/∂θ at the solution, held constant. As the problem moves, each
step θ += K·F(θ) makes θ right to one more order, so two give exact first and second derivatives.
Unlike a custom rule, plain steps also see the values that a model closes over.
"""

from .._arrays import batch_first, batch_last
from .._backend import Array, backend_of, tree_map
from .._linalg.cholesky import cholesky
from .._linalg.normal import colour, whiten
from .._linalg.status import has_failed
from .._samples import stand_in
from .jacobian import exact_slopes
from .losses import weigh
from .marquardt import factor_loose
from .minimise import Outcome
from .task import Job, Task

_ORDERS = 2


def safe_task(job: Job, outcome: Outcome) -> Task:
    """The task with no point at which the model, or its slopes, could put NaN in a gradient."""
    backend, good = backend_of(job.start), ~has_failed(outcome.status)
    xp = backend.xp
    task = Task.of(job._replace(samples=job.samples.only(good)))
    x = task.x
    if task.used is not None:
        still, theta = backend.detach(task)._replace(used=None), batch_last(outcome.theta)
        usable = xp.isfinite(still.evaluate(theta))
        for slope in exact_slopes(still, theta) or []:
            usable = usable & xp.isfinite(slope)
        x = stand_in(x, backend.detach(usable | task.used))
    return task._replace(x=tree_map(lambda a: xp.where(good[:, None], a, backend.detach(a)), x))


def moving_solution(task: Task, outcome: Outcome) -> tuple[Array, Array]:
    """θ and S, equal to the outcome's but for rounding, as functions of the task."""
    backend, n = backend_of(task.y), outcome.theta.shape[1]
    xp, still = backend.xp, backend.detach(task)
    theta, units, held = tree_map(batch_last, (outcome.theta, outcome.units, outcome.pinned))

    def columns(task: Task, theta: Array, loss: bool = True) -> tuple[Array, Array]:
        fitted, slopes = task.evaluate(theta), exact_slopes(task, theta)
        assert slopes is not None
        root = weigh(task, fitted).root if loss else task.root
        scaled = [slope * (root * units[k, :, None]) for k, slope in enumerate(slopes)]
        return xp.stack(scaled, axis=1), root * (task.y - fitted)

    def gram_of(slopes: Array) -> Array:
        return batch_last(backend.gram(xp.matrix_transpose(slopes)))

    # Everything is in the coordinates in which the Gram matrix is I, so the Hessian is near I.
    frame = backend.detach(factor_loose(gram_of(columns(still, theta)[0]), ~held))

    def imbalance(task: Task, theta: Array) -> Array:
        slopes, residual = columns(task, theta)
        return whiten(frame, batch_last(backend.dot(slopes, residual[:, None, :], -1)))

    def along(*moves: Array) -> Array:
        return batch_first(imbalance(still, theta + units * colour(frame, xp.stack(moves)[..., 0])))

    zeros = [backend.zeros((theta.shape[1], 1), theta.dtype) for _ in range(n)]
    hessian = backend.detach(xp.permute_dims(xp.stack(backend.linearise(along, zeros)), (2, 0, 1)))
    hessian = backend.keep(xp.isfinite(hessian), hessian)
    square = backend.stacked_product(xp.permute_dims(hessian, (1, 0, 2)), hessian)
    inverse, rest = cholesky(square)[0], backend.detach(imbalance(still, theta))

    if task.lower is not None:
        lower, upper = task.free_part(task.lower), task.free_part(task.upper)
        theta = xp.where(held, xp.where(theta <= lower, lower, upper), theta)
    for _ in range(_ORDERS):
        move = colour(inverse, whiten(inverse, whiten(hessian, imbalance(task, theta) - rest)))
        theta = theta - units * colour(frame, move)
    return theta, factor_loose(
        gram_of(columns(task, theta, task.settings.loss != "huber")[0]), None
    )
