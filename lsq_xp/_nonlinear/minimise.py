"""Runs the descent over a batch, and judges where each signal ended."""

from collections.abc import Callable
from typing import NamedTuple

from .._arrays import batch_first, batch_last, sum_of_squares
from .._backend import Array, Backend, DType, backend_of, tree_map
from .._linalg.status import Status, has_failed, is_doubtful, status_from
from .._linalg.triangular import diagonal_of, matvec, rank_of, rmatvec
from .jacobian import step_sizes, typical_sizes
from .levenberg_marquardt import Point, active, descend, factor_free
from .losses import cost_of, weigh
from .problem import NonlinearProblem, NonlinearTile

_QUICK_STEPS = 30
_CLEARLY_LOWER = 0.999  # of a cost; between two that are closer, the careful descent is kept


class Outcome(NamedTuple):
    """Batch first, and over the free parameters alone."""

    theta: Array
    units: Array
    steps: Array  # for central differences
    inverse: Array  # S in `units`, with S·Sᵀ the inverse of the last Gram matrix
    active: Array
    cost: Array  # in the tile's unit
    status: Array
    iterations: Array
    needs_central: Array  # forward differences were too coarse for it


def blank_outcome(signals: int, n: int, real: DType, backend: Backend) -> Outcome:
    xp = backend.xp
    rows = [((n,), real)] * 3 + [((n, n), real), ((n,), xp.bool), ((), real)]
    rows += [((), xp.int32), ((), xp.int32), ((), xp.bool)]
    return Outcome._make(backend.zeros((signals, *shape), dtype) for shape, dtype in rows)


def footprint(problem: NonlinearProblem) -> int:
    n, backend = problem.start.shape[1], backend_of(problem.start)
    return backend.finfo(problem.start.dtype).itemsize * (
        (7 + 2 * n) * problem.samples.y.shape[1] + 8 * n * n
    )


def minimise(problem: NonlinearProblem, report: Callable[[int], object] | None = None) -> Outcome:
    """A quick descent, and a careful one for the signals that it leaves in any doubt."""
    backend, limit = backend_of(problem.start), problem.settings.max_iter

    def quickly(rows: NonlinearProblem) -> Outcome:
        tile = NonlinearTile.of(rows)
        outcome = _attempt(
            tile, tile.free_part(tile.start), min(limit, _QUICK_STEPS), careful=False
        )
        if report is not None and backend.is_concrete(outcome.status):
            report(outcome.status.shape[0])
        return outcome

    def carefully(tile: tuple[NonlinearProblem, Outcome]) -> Outcome:
        return _retry(NonlinearTile.of(tile[0]), tile[1], limit - _QUICK_STEPS)

    with backend.no_grad():
        problem = backend.detach(problem)
        outcome = backend.map_tiles(quickly, problem, footprint(problem))
        again = is_doubtful(outcome.status) | outcome.needs_central
        if limit <= _QUICK_STEPS or not backend.any(again):
            return outcome
        # Gathered from the whole batch, a few slow signals hold up no tile.
        return backend.apply_where(
            again, carefully, (problem, outcome), outcome, footprint(problem)
        )


def _retry(tile: NonlinearTile, first: Outcome, limit: int) -> Outcome:
    """Go on from an optimum that needs central differences, or start again. The better stays."""
    near = first.status == int(Status.OK)
    theta = backend_of(near).xp.where(near, batch_last(first.theta), tile.free_part(tile.start))
    second = _attempt(tile, theta, limit, careful=True)
    better = (second.status == int(Status.OK)) | ~(
        near | (first.cost < _CLEARLY_LOWER * second.cost)
    )
    return (
        backend_of(better)
        .where_rows(better, second, first)
        ._replace(iterations=first.iterations + second.iterations)
    )


def _attempt(tile: NonlinearTile, start: Array, limit: int, *, careful: bool) -> Outcome:
    backend, n = backend_of(tile.y), len(tile.settings.free)
    xp = backend.xp
    theta, fitted = tile.project(start)
    units = typical_sizes(tile, theta, fitted, careful)
    cost = cost_of(tile, fitted, weigh(tile, fitted).limit)
    status = status_from(
        (~xp.isfinite(cost), Status.NONFINITE),
        (tile.count < n, Status.TOO_FEW_POINTS),
        (tile.invalid, Status.NONFINITE),
    )
    point, stopped, iterations = descend(
        tile, theta, fitted, cost, units, has_failed(status), limit, careful=careful
    )
    return _judge(tile, point, units, status, stopped, iterations, careful)


def _judge(
    tile: NonlinearTile,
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
    backend, n, tol = backend_of(units), units.shape[0], tile.settings.tol
    xp, eps = backend.xp, backend.finfo(units.dtype).eps
    theta, gram, gradient, reach = (
        backend.contiguous(batch_last(a))
        for a in (point.theta, point.gram, point.gradient, point.reach)
    )
    sound = xp.all(xp.isfinite(diagonal_of(gram)), axis=0) & ~has_failed(status)
    gram, gradient = backend.keep(sound, gram), backend.keep(sound, gradient)
    held = active(tile, theta, gradient)
    # The rank needs a margin over the rounding of the sums; single precision has little to spare.
    inverse = within = factor_free(gram, None, 16 if backend.finfo(gram.dtype).bits == 64 else 3)
    if tile.lower is not None:
        within = factor_free(gram, ~held)
    z, size = rmatvec(within, gradient), xp.maximum(xp.abs(theta), units)
    # Rounding hides a small gain; but a runaway whose whole cost is rounding must not pass.
    noise = xp.minimum(8 * eps * xp.sqrt(point.cost * tile.y_norm2()), point.cost / 100)
    noise = 0 if tile.settings.loss == "huber" else noise
    # Looser than the rule for stopping, since it only has to tell an optimum from a stall.
    flat = sum_of_squares(z, -2) <= max(4 * tol, eps**0.4) * point.cost + noise
    still = xp.all(xp.abs(matvec(within, z)) * units <= max(4 * tol, eps**0.5) * size, axis=0)
    verdict = status_from(
        (rank_of(inverse) < n, Status.RANK_DEFICIENT),
        (~(stopped & sound & (flat | still)), Status.NOT_CONVERGED),
    )
    # A forward difference is off by √eps, and the optimum by that times the condition number.
    cond2 = backend.dot(sum_of_squares(inverse, -2), diagonal_of(gram), -2)
    differenced = tile.curve.jac is None and not careful and not backend.has_autodiff
    needs_central = (cond2 * eps > tol) & sound & differenced
    steps = step_sizes(size, reach, central=True)
    rows = tree_map(
        batch_first, (backend.keep(xp.isfinite(theta), theta), units, steps, inverse, held)
    )
    return Outcome._make([*rows, point.cost, xp.maximum(status, verdict), taken, needs_central])
