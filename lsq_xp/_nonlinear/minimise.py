"""The fit of one tile, and the two passes in which array code maps it over a batch.

`descend` minimises the loss. It cuts no tiles and needs no values, so the compiler traces the same
function that array code runs. `with_clipping` repeats either form of it without the outliers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import batch_first
from .._backend import Array, backend_of, batch_size
from .._linalg.status import Status, has_failed
from .._losses.clipping import Round, clip, dropped_points
from .._losses.quantisation import Points
from .levenberg_marquardt import levenberg_marquardt
from .objective import covariance_weights, used_points
from .outcome import Outcome, outcome_at
from .problem import NonlinearProblem, NonlinearTile, within_bounds

# One signal in so many may be left to a second pass, so that a tile need not wait for its slowest.
_STRAGGLERS = 32


def descend(
    problem: NonlinearProblem,
    leave: int = 0,
    limit: Array = None,
    x: tuple[Array, ...] | None = None,
) -> Outcome:
    """The fits of a tile, but for the slowest `leave`. A kernel passes its own `limit` and x."""
    tile, plan = NonlinearTile.of(problem, x), problem.plan
    backend, limit = backend_of(tile.y), plan.max_iter if limit is None else limit
    first, *later = (plan._replace(loss=loss) for loss in plan.loss.stages)
    end = levenberg_marquardt(tile._replace(plan=first), limit, leave)
    # A loss with many minima starts from the optimum of the stage before it.
    for stage in later:
        start = problem.with_fixed(batch_first(end.best.point.theta))
        tile = tile._replace(start=backend.where_rows(has_failed(end.status), tile.start, start))
        found = levenberg_marquardt(tile._replace(plan=stage), limit, leave, previous=end)
        end = found._replace(done=found.done & end.done, steps=found.steps + end.steps)
    return outcome_at(tile, end, problem.rounding)


class Attempt(NamedTuple):
    """One fit of a tile, by array code or by a kernel."""

    result: Any  # an `Outcome` or a `Solution`
    coef: Array  # (signals, parameters)
    unfinished: Array  # it ran out of steps


def with_clipping(
    fit: Callable[[NonlinearProblem], Attempt], problem: NonlinearProblem
) -> tuple[Any, Array]:
    """The last result of each signal, with any `outliers`, and whether it is unfinished."""
    if problem.plan.clip is None:
        result, _, unfinished = fit(problem)
        return result, unfinished
    backend, signals = backend_of(problem.start), problem.samples.y.shape[0]
    xp = backend.xp

    def one_round(rest: NonlinearProblem, carry: tuple[Array, Array, Array]) -> Round:
        start, is_warm_start, steps = carry
        resumed = rest._replace(start=start)
        result, coef, unfinished = fit(resumed)
        ok, steps = result.status == int(Status.OK), steps + result.iterations
        # Outliers may have spoilt the last answer, so a failure from there is retried from p0.
        again = is_warm_start & ~ok & ~unfinished
        usable = ~(has_failed(result.status) | unfinished | again)
        dropped = _dropped(resumed, backend.where_rows(usable, coef, start))
        carry = backend.where_rows(ok, coef, rest.start), ok, steps
        answer = result._replace(iterations=steps), unfinished
        return Round(answer, dropped & usable[:, None], carry, again)

    start = xp.broadcast_to(problem.start, (signals, problem.start.shape[1]))
    carry = start, backend.zeros((signals,), xp.bool), backend.zeros((signals,), xp.int32)
    (result, unfinished), outliers = clip(one_round, problem, carry)
    return result._replace(outliers=outliers), unfinished


def _dropped(problem: NonlinearProblem, coef: Array) -> Array:
    tile, plan = NonlinearTile.of(problem), problem.plan
    assert plan.clip is not None
    fitted = tile.evaluate(tile.free_part(within_bounds(coef, problem.lower, problem.upper)))
    sqrt_weight = tile.sqrt_weight
    if (fisher := covariance_weights(tile, fitted)) is not None:
        # A count's weight is 1 / its mean, which makes these Pearson's residuals.
        sqrt_weight = sqrt_weight * fisher**0.5 / tile.unit[:, None] ** 0.5
    residual = sqrt_weight * (tile.y - fitted)
    points = Points(tile.y, sqrt_weight, used_points(tile))
    return dropped_points(residual, points, tile.scale, plan.clip, len(plan.free))


def minimise(problem: NonlinearProblem, report: Callable[[int], object] | None = None) -> Outcome:
    """The outcomes of a whole batch, as constants."""
    backend, size = backend_of(problem.start), footprint(problem)

    def first_pass(rows: NonlinearProblem) -> Outcome:
        outcome = _fit_tile(rows, _STRAGGLERS)
        if report is not None and backend.is_concrete(outcome.status):
            report(outcome.status.shape[0])
        return outcome

    with backend.no_grad():
        problem = backend.detach(problem)
        outcome = backend.map_tiles(first_pass, problem, size)
        if batch_size(problem) < _STRAGGLERS:
            return outcome
        # Unfinished signals repeat their first steps, which costs less than keeping every state.
        postponed, plan = outcome.unfinished, problem.plan
        if plan.clip is None and plan.loss.is_convex:  # else `iterations` sums several searches
            postponed = postponed & (outcome.iterations < plan.max_iter)
        return backend.apply_where(postponed, _fit_tile, problem, outcome, size)


def _fit_tile(problem: NonlinearProblem, stragglers: int | None = None) -> Outcome:
    """Descend and clip. One signal in every `stragglers` may be left unfinished."""

    def fit(rows: NonlinearProblem) -> Attempt:
        outcome = descend(rows, batch_size(rows) // stragglers if stragglers else 0)
        return Attempt(outcome, rows.with_fixed(outcome.theta), outcome.unfinished)

    return with_clipping(fit, problem)[0]


def footprint(problem: NonlinearProblem) -> int:
    n, backend = problem.start.shape[1], backend_of(problem.start)
    itemsize = backend.finfo(problem.samples.dtype).itemsize
    return itemsize * ((7 + 2 * n) * problem.samples.y.shape[1] + 8 * n * n)
