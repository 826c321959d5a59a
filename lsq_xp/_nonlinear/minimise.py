"""Runs Levenberg-Marquardt over a batch, and gives each signal its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import batch_first, batch_last, nonzero, sum_of_squares
from .._backend import Array, Backend, DType, Progress, backend_of, batch_size, tree_map
from .._linalg.status import Status, has_failed, status_from
from .._linalg.triangular import rank_of
from . import levenberg_marquardt as lm
from .clipping import Attempt, fit_with_clipping
from .linearise import (
    Constants,
    Point,
    factor_free,
    free_parameters,
    gram_of,
    linearise,
    starting_point,
)
from .losses import Sums, covariance_weights, has_underflowed
from .problem import NonlinearProblem, NonlinearTile
from .stopping import gauss_newton_gain, negligible_gain

# A tile leaves its slowest signals to a second pass, where they hold up no other: one in so many.
_STRAGGLERS = 32
_VISIBLE = 1e-3  # of the variation of y: a pixel of its plot


class Outcome(NamedTuple):
    """Batch first, and over the free parameters alone."""

    theta: Array
    units: Array
    inverse: Array  # S in `units`; the covariance is a multiple of S·Sᵀ
    active: Array
    sums: Sums
    total: Array  # the sum of squares of y about its mean
    unit: Array  # the tile's
    count: Array
    status: Array
    iterations: Array
    unfinished: Array
    outliers: Array | None = None  # the points that clipping dropped


def blank_outcome(signals: int, n: int, real: DType, backend: Backend) -> Outcome:
    """Zeros in the shapes of an outcome."""

    def zeros(*shape: int, dtype: DType = real) -> Array:
        return backend.zeros((signals, *shape), dtype)

    flag, integers = backend.xp.bool, (zeros(dtype=backend.xp.int32) for _ in range(3))
    sums = Sums(zeros(), zeros())
    head = zeros(n), zeros(n), zeros(n, n), zeros(n, dtype=flag), sums, zeros(), zeros()
    return Outcome._make([*head, *integers, zeros(dtype=flag), None])


def footprint(problem: NonlinearProblem) -> int:
    n, backend = problem.start.shape[1], backend_of(problem.start)
    itemsize = backend.finfo(problem.samples.dtype).itemsize
    return itemsize * ((7 + 2 * n) * problem.samples.y.shape[1] + 8 * n * n)


def minimise(problem: NonlinearProblem, report: Callable[[int], object] | None = None) -> Outcome:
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
        # They start again, and take the same steps: that costs less than to keep every state.
        postponed, settings = outcome.unfinished, problem.settings
        if settings.clip is None and settings.loss.is_convex:  # the others count several descents
            postponed = postponed & (outcome.iterations < settings.max_iter)
        return backend.apply_where(postponed, _fit_tile, problem, outcome, size)


def _fit_tile(problem: NonlinearProblem, stragglers: int | None = None) -> Outcome:
    """It may leave one signal in so many unfinished."""

    def fit(rows: NonlinearProblem) -> Attempt:
        outcome = descend(rows, batch_size(rows) // stragglers if stragglers else 0)
        return Attempt(outcome, rows.with_fixed(outcome.theta), outcome.unfinished)

    return fit_with_clipping(fit, problem)[0]


def descend(
    problem: NonlinearProblem,
    leave: int = 0,
    limit: Array = None,
    x: tuple[Array, ...] | None = None,
) -> Outcome:
    """The fits of a tile, but for the slowest `leave`. A kernel passes its own `limit` and x."""
    tile, settings = NonlinearTile.of(problem, x), problem.settings
    backend, limit = backend_of(tile.y), settings.max_iter if limit is None else limit
    first, *later = (settings._replace(loss=loss) for loss in settings.loss.stages)
    end = _search(tile._replace(settings=first), limit, leave)
    for stage in later:
        start = problem.with_fixed(batch_first(end.best.point.theta))
        tile = tile._replace(start=backend.where_rows(has_failed(end.status), tile.start, start))
        before, end = end, _search(tile._replace(settings=stage), limit, leave, skip=~end.done)
        end = end._replace(done=end.done & before.done, steps=end.steps + before.steps)
    outcome = _judge(tile, end.best, end.units, end.status, end.done, problem.rounding)
    return outcome._replace(iterations=end.steps, unfinished=~end.done)


class _End(NamedTuple):
    """Where a search ended. The batch is last."""

    best: lm.Best
    units: Array
    status: Array  # what was wrong from the start
    done: Array
    steps: Array


def _search(tile: NonlinearTile, limit: Any, leave: int, skip: Array | bool = False) -> _End:
    backend, (point, units) = backend_of(tile.y), starting_point(tile)
    status = status_from(
        (~backend.xp.isfinite(point.cost), Status.NONFINITE),
        (tile.count < len(tile.settings.free), Status.TOO_FEW_POINTS),
        (tile.invalid, Status.NONFINITE),
    )
    best, search = _as_rows(lm.begin(point, Constants.of(tile, units), _tolerance(tile)))
    start = Progress(best, search, has_failed(status) | skip)
    best, done, steps = backend.iterate(_step, (tile, batch_first(units)), start, limit, leave)
    return _End(_batch_last(best), units, status, done, steps)


def _step(given: tuple[NonlinearTile, Array], progress: Progress) -> Progress:
    tile, (units, best, search) = given[0], _batch_last((given[1], progress.answer, progress.work))
    # A finished signal may have any trial, but the model is called only at sound ones.
    trial = backend_of(units).xp.where(progress.done, best.point.theta, search.trial)
    found, cost = linearise(tile, trial, units, best.point, search.expected)
    return Progress(
        *_as_rows(lm.step(best, search, found, cost, Constants.of(tile, units), _tolerance(tile)))
    )


def _tolerance(tile: NonlinearTile) -> float:
    # Reweighting takes steps that are only a part of the way that is left.
    return tile.settings.tol / (16 if tile.settings.loss.is_robust else 1)


def _as_rows(tree: Any) -> Any:
    return tree_map(lambda a: a if a.ndim == 1 else batch_first(a), tree)


def _batch_last(tree: Any) -> Any:
    contiguous = backend_of(tree).contiguous
    return tree_map(lambda a: a if a.ndim == 1 else contiguous(batch_last(a)), tree)


def _judge(
    tile: NonlinearTile,
    best: lm.Best,
    units: Array,
    status: Array,
    done: Array,
    rounding: Array | None,
) -> Outcome:
    """`OK` needs an optimum, at which the data determine every parameter."""
    backend, point, constants = backend_of(units), best.point, Constants.of(tile, units)
    xp, n, gram, tol = backend.xp, units.shape[0], point.gram, tile.settings.tol
    optimal, steady = best.optimal & done, best.steady
    if backend.may_any(~optimal):
        allowed = xp.maximum(tol * point.cost, negligible_gain(point, constants))
        near = done & (gauss_newton_gain(point, constants) <= allowed)
        optimal = optimal | (near if point.is_final is None else near & point.is_final)
    # The rank needs a margin over the rounding of the sums; single precision has little to spare.
    margin = 16 if backend.finfo(gram.dtype).bits == 64 else 2
    sums = Sums(xp.sqrt(point.cost), point.cost)
    if not tile.settings.loss.is_quadratic:
        fitted, columns, _ = tile.with_jacobian(point.theta, point.steps)
        sums = Sums.of(tile, fitted)
        gram = gram_of(tile, columns, units, covariance_weights(tile, fitted))
        optimal = optimal & ~has_underflowed(tile, fitted)
        if not tile.settings.loss.is_convex:
            # The points that keep a weight must determine the parameters by themselves.
            steady = steady & (rank_of(factor_free(point.gram, None, margin)) == n)
        if tile.settings.loss.of_counts:
            # With no counts at all, the penalty alone has shaped the curve.
            steady = steady & ((tile.y_norm2 > 0) | (point.violation == 0))
    inverse = factor_free(gram, None, margin)
    verdict = status_from(
        ((rank_of(inverse) < n) | ~steady, Status.RANK_DEFICIENT),
        (~optimal, Status.NOT_CONVERGED),
    )
    total = tile.total_squares()
    lost = _is_visible(_rounding_effect(tile, point, units, rounding), tile, point.cost, total)
    lost = lost if tile.flushed is None else lost | tile.flushed
    # A parameter that is too coarse is also the cause of any other fault that it shows.
    status = xp.maximum(status, xp.where(lost & done, int(Status.OUT_OF_RANGE), verdict))
    free = free_parameters(point, constants)
    active = xp.zeros_like(point.theta > 0) if free is None else ~free
    inverse = backend.keep(xp.isfinite(inverse), inverse)
    rows = _as_rows((point.theta, units, inverse, active))
    return Outcome._make([*rows, sums, total, tile.unit, tile.count, status, None, None, None])


def _rounding_effect(tile: NonlinearTile, point: Point, units: Array, fixed: Array | None) -> Array:
    """The most that rounding a parameter changes the curve, as a sum of squares.

    `fixed` is what the start misses of the fixed parameters.
    """
    backend = backend_of(units)
    xp, eps = backend.xp, backend.finfo(units.dtype).eps
    half_ulps = eps / 2 * point.theta / units
    effect = xp.max(half_ulps * half_ulps * point.lengths, axis=0)
    if fixed is None:
        return effect
    # The next float towards the given value shows the effect, in proportion.
    ulps = eps * xp.abs(tile.start)
    moved = tile._replace(
        start=tile.start + xp.where(fixed < 0, -ulps, backend.keep(fixed > 0, ulps))
    )
    change = tile.sqrt_weight * (moved.evaluate(point.theta) - tile.evaluate(point.theta))
    share = xp.max(xp.abs(fixed) / nonzero(ulps), axis=1)
    return xp.maximum(effect, sum_of_squares(change, -1) * share * share)


def _is_visible(change: Array, tile: NonlinearTile, cost: Array, total: Array) -> Array:
    """Whether a sum of squares stands out from the noise, from rounding, and in a plot of y."""
    backend = backend_of(cost)
    eps, count = backend.finfo(cost.dtype).eps, backend.cast(tile.count, cost.dtype)
    large = (change * count > cost / 4) & (change > (64 * eps) ** 2 * tile.y_norm2)
    return large & (tile.y_norm2 > 0) & (change > _VISIBLE**2 * total)
