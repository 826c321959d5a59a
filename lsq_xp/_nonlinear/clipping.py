"""Sigma clipping around a nonlinear fit: drop the outliers, and fit again from the last answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Progress, backend_of
from .._linalg.status import Status, has_failed
from .._linear.robust.clipping import dropped_points
from .losses import covariance_weights, used_points
from .problem import NonlinearProblem, NonlinearTile, within_bounds


class Attempt(NamedTuple):
    """One fit of a tile, by array code or by a kernel."""

    result: Any  # an `Outcome` or an `Estimate`
    coef: Array  # (signals, parameters)
    unfinished: Array  # it ran out of steps


class _Round(NamedTuple):
    result: Any
    unfinished: Array
    outliers: Array
    iterations: Array  # of all the rounds so far


def fit_with_clipping(
    fit: Callable[[NonlinearProblem], Attempt], problem: NonlinearProblem, blank: Any
) -> tuple[Any, Array]:
    """The last result of each signal, with its `outliers`, and whether it is unfinished.

    `blank` has the shapes of a result. With it the first round is one like the others, and a
    compiler sees the fit only once.
    """
    backend, (signals, points) = backend_of(problem.start), problem.samples.y.shape
    xp, no = backend.xp, backend.zeros((signals,), backend.xp.bool)

    def next_round(problem: NonlinearProblem, progress: Progress) -> Progress:
        last, (start, resumed) = progress.answer, progress.work
        # Where finished signals stay in the tile, they have no points and so take no steps.
        samples = problem.samples.without(last.outliers | progress.done[:, None])
        result, coef, unfinished = fit(rest := problem._replace(samples=samples, start=start))
        # Outliers may have led the last answer astray, so a failure from there is not final.
        again = resumed & (result.status != int(Status.OK)) & ~unfinished
        usable = ~(has_failed(result.status) | unfinished | again)
        dropped = _dropped(rest, backend.where_rows(usable, coef, start)) & usable[:, None]
        resumed = result.status == int(Status.OK)
        steps = last.iterations + result.iterations
        return Progress(
            _Round(result, unfinished, last.outliers | dropped, steps),
            (backend.where_rows(resumed, coef, problem.start), resumed),
            ~(again | xp.any(dropped, axis=-1)),
        )

    first = _Round(
        blank, no, backend.zeros((signals, points), xp.bool), xp.zeros_like(no, dtype=xp.int32)
    )
    start = xp.broadcast_to(problem.start, (signals, problem.start.shape[1]))
    # Of any two rounds, one drops a point or is the last.
    last, _, _ = backend.iterate(
        next_round, problem, Progress(first, (start, no), no), 2 * points + 2
    )
    return last.result._replace(outliers=last.outliers, iterations=last.iterations), last.unfinished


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
