"""Sigma clipping around a nonlinear fit: drop the outliers, and fit again from the last answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, backend_of
from .._linalg.status import Status, has_failed
from .._losses.clipping import Round, clip, dropped_points
from .losses import covariance_weights, used_points
from .problem import NonlinearProblem, NonlinearTile, within_bounds


class Attempt(NamedTuple):
    """One fit of a tile, by array code or by a kernel."""

    result: Any  # an `Outcome` or an `Estimate`
    coef: Array  # (signals, parameters)
    unfinished: Array  # it ran out of steps


def fit_with_clipping(
    fit: Callable[[NonlinearProblem], Attempt], problem: NonlinearProblem
) -> tuple[Any, Array]:
    """The last result of each signal, with any `outliers`, and whether it is unfinished."""
    if problem.settings.clip is None:
        result, _, unfinished = fit(problem)
        return result, unfinished
    backend, signals = backend_of(problem.start), problem.samples.y.shape[0]
    xp = backend.xp

    def one_round(rest: NonlinearProblem, carry: tuple[Array, Array, Array]) -> Round:
        start, is_warm_start, steps = carry
        result, coef, unfinished = fit(rest._replace(start=start))
        ok, steps = result.status == int(Status.OK), steps + result.iterations
        # Outliers may have spoilt the last answer, so a failure from there is retried from p0.
        again = is_warm_start & ~ok & ~unfinished
        usable = ~(has_failed(result.status) | unfinished | again)
        dropped = _dropped(rest._replace(start=start), backend.where_rows(usable, coef, start))
        carry = backend.where_rows(ok, coef, rest.start), ok, steps
        answer = result._replace(iterations=steps), unfinished
        return Round(answer, dropped & usable[:, None], carry, again)

    start = xp.broadcast_to(problem.start, (signals, problem.start.shape[1]))
    carry = start, backend.zeros((signals,), xp.bool), backend.zeros((signals,), xp.int32)
    (result, unfinished), outliers = clip(one_round, problem, carry)
    return result._replace(outliers=outliers), unfinished


def as_in_rounds(problem: NonlinearProblem) -> NonlinearProblem:
    """The problem as `fit` gets it: with a mask and a start for each signal."""
    backend, shape = backend_of(problem.start), problem.samples.y.shape
    return problem._replace(
        samples=problem.samples.without(backend.zeros(shape, backend.xp.bool)),
        start=backend.xp.broadcast_to(problem.start, (shape[0], problem.start.shape[1])),
    )


def _dropped(problem: NonlinearProblem, coef: Array) -> Array:
    tile, settings = NonlinearTile.of(problem), problem.settings
    assert settings.clip is not None
    fitted = tile.evaluate(tile.free_part(within_bounds(coef, problem.lower, problem.upper)))
    sqrt_weight = tile.sqrt_weight
    if (fisher := covariance_weights(tile, fitted)) is not None:
        # A count's weight is 1 / its mean, which makes these Pearson's residuals.
        sqrt_weight = sqrt_weight * fisher**0.5 / tile.unit[:, None] ** 0.5
    residual, y = sqrt_weight * (tile.y - fitted), sqrt_weight * tile.y
    return dropped_points(
        residual, y, used_points(tile), tile.scale, settings.clip, len(settings.free)
    )
