"""Runs the descent over a batch, and judges where each signal ended."""

from collections.abc import Callable
from typing import NamedTuple

from .._arrays import batch_first, batch_last, sum_of_squares
from .._backend import Array, Backend, DType, backend_of, tree_map
from .._linalg.iterate import choose
from .._linalg.normal import colour, whiten
from .._linalg.status import Status, has_failed, is_doubtful, status_from
from .._linalg.triangular import diagonal_of, rank_of
from .jacobian import step_sizes, typical_sizes
from .losses import cost_of, weigh
from .marquardt import Point, descend, factor_loose, pinned
from .task import Job, Task

_QUICK_STEPS = 30
_CLEARLY_LOWER = 0.999  # of a cost; between two that are closer, the careful descent is kept


class Outcome(NamedTuple):
    """Batch first, and over the free parameters alone."""

    theta: Array
    units: Array
    steps: Array  # for central differences
    inverse: Array  # S in `units`, with S·Sᵀ the inverse of the last Gram matrix
    pinned: Array
    cost: Array  # in the task's unit
    status: Array
    iterations: Array
    rough: Array  # forward differences were too coarse for it


def blank_outcome(signals: int, n: int, real: DType, backend: Backend) -> Outcome:
    xp = backend.xp
    rows = [((n,), real)] * 3 + [((n, n), real), ((n,), xp.bool), ((), real)]
    rows += [((), xp.int32), ((), xp.int32), ((), xp.bool)]
    return Outcome._make(backend.zeros((signals, *shape), dtype) for shape, dtype in rows)


def footprint(job: Job) -> int:
    n, backend = job.start.shape[1], backend_of(job.start)
    return backend.itemsize(job.start.dtype) * ((7 + 2 * n) * job.samples.y.shape[1] + 8 * n * n)


def minimise(job: Job, report: Callable[[int], object] | None = None) -> Outcome:
    """A quick descent, and a careful one for the signals that it leaves in any doubt."""
    backend, limit = backend_of(job.start), job.settings.max_iter

    def quickly(tile: Job) -> Outcome:
        task = Task.of(tile)
        outcome = _attempt(
            task, task.free_part(task.start), min(limit, _QUICK_STEPS), careful=False
        )
        if report is not None and not backend.compiles:
            report(outcome.status.shape[0])
        return outcome

    def carefully(tile: tuple[Job, Outcome]) -> Outcome:
        return _retry(Task.of(tile[0]), tile[1], limit - _QUICK_STEPS)

    with backend.constants_only():
        job = backend.detach(job)
        outcome = backend.map_tiles(quickly, job, footprint(job))
        again = is_doubtful(outcome.status) | outcome.rough
        if limit <= _QUICK_STEPS or not backend.any(again):
            return outcome
        # Gathered from the whole batch, a few slow signals hold up no tile. A compiled tile
        # cannot shrink as they finish, so it starts small.
        return backend.redo(
            carefully,
            (job, outcome),
            footprint(job) * (16 if backend.compiles else 1),
            again,
            outcome,
        )


def _retry(task: Task, first: Outcome, limit: int) -> Outcome:
    """Go on from a rough optimum; otherwise start again, and keep the better of the two."""
    near = first.status == int(Status.OK)
    theta = backend_of(near).xp.where(near, batch_last(first.theta), task.free_part(task.start))
    second = _attempt(task, theta, limit, careful=True)
    better = (second.status == int(Status.OK)) | ~(
        near | (first.cost < _CLEARLY_LOWER * second.cost)
    )
    return choose(better, second, first)._replace(iterations=first.iterations + second.iterations)


def _attempt(task: Task, start: Array, limit: int, *, careful: bool) -> Outcome:
    backend, n = backend_of(task.y), len(task.settings.free)
    xp = backend.xp
    theta, fitted = task.project(start)
    units = typical_sizes(task, theta, fitted, careful)
    cost = cost_of(task, fitted, weigh(task, fitted).limit)
    status = status_from(
        (~xp.isfinite(cost), Status.NONFINITE),
        (task.count < n, Status.TOO_FEW_POINTS),
        (task.spoiled, Status.NONFINITE),
    )
    point, stopped, iterations = descend(
        task, theta, fitted, cost, units, has_failed(status), limit, careful=careful
    )
    return _judge(task, point, units, status, stopped, iterations, careful)


def _judge(
    task: Task,
    point: Point,
    units: Array,
    status: Array,
    stopped: Array,
    taken: Array,
    careful: bool,
) -> Outcome:
    """A signal has converged only if an undamped step from where it stopped would be negligible.

    One that stalled, or ran off along a valley, still has a long step ahead of it.
    """
    backend, n, tol = backend_of(units), units.shape[0], task.settings.tol
    xp, eps = backend.xp, backend.limits(units.dtype).eps
    theta, gram, gradient, reach = (
        backend.contiguous(batch_last(a))
        for a in (point.theta, point.gram, point.gradient, point.reach)
    )
    sound = xp.all(xp.isfinite(diagonal_of(gram)), axis=0) & ~has_failed(status)
    gram, gradient = backend.keep(sound, gram), backend.keep(sound, gradient)
    held = pinned(task, theta, gradient)
    # The rank needs a margin over the rounding of the sums; single precision has little to spare.
    inverse = within = factor_loose(gram, None, 16 if backend.limits(gram.dtype).bits == 64 else 3)
    if task.lower is not None:
        within = factor_loose(gram, ~held)
    whitened, size = whiten(within, gradient), xp.maximum(xp.abs(theta), units)
    # Rounding hides a small gain; but a runaway whose whole cost is rounding must not pass.
    noise = xp.minimum(8 * eps * xp.sqrt(point.cost * task.energy()), point.cost / 100)
    noise = 0 if task.settings.loss == "huber" else noise
    # Looser than the rule for stopping, since it only has to tell an optimum from a stall.
    flat = sum_of_squares(whitened, -2) <= max(4 * tol, eps**0.4) * point.cost + noise
    still = xp.all(
        xp.abs(colour(within, whitened)) * units <= max(4 * tol, eps**0.5) * size, axis=0
    )
    verdict = status_from(
        (rank_of(inverse) < n, Status.RANK_DEFICIENT),
        (~(stopped & sound & (flat | still)), Status.NOT_CONVERGED),
    )
    # A forward difference is off by √eps, and the optimum by that times the condition number.
    kappa2 = backend.dot(sum_of_squares(inverse, -2), diagonal_of(gram), -2)
    differenced = task.curve.jac is None and not careful and not backend.has_autodiff
    rough = (kappa2 * eps > tol) & sound & differenced
    steps = step_sizes(size, reach, central=True)
    rows = tree_map(
        batch_first, (backend.keep(xp.isfinite(theta), theta), units, steps, inverse, held)
    )
    return Outcome._make([*rows, point.cost, xp.maximum(status, verdict), taken, rough])
