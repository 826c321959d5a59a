"""The public `fit_exponential`."""

import functools
from typing import Any

from .._arrays import nonzero, norm, sum_of_squares
from .._backend import Array, Step, backend_of, common_backend, compiled
from .._checks import check_choice, check_flag
from .._linalg.iterate import choose
from .._linalg.status import has_failed
from .._linear.solution import Solution
from .._piecewise import piecewise
from .._result import Fit
from .._samples import Coordinate, Samples
from .arguments import read_settings
from .built_in import frame_of, read_built_in, slopes_matrix
from .curve import Curve
from .result import as_fit
from .solve import footprint, minimise
from .summary import summarise
from .task import Job, Settings, Task, separable_job

# The rates, per half of the range of x, among which the descent's start is chosen.
_RATES = [sign * rate for rate in (0.1, 0.6, 1.5, 3.5, 8.0, 20.0, 50.0, 150.0) for sign in (-1, 1)]


@piecewise
def fit_exponential(
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    amplitude: bool = True,
    offset: bool = False,
    origin: Any = 0,
    method: str = "nonlinear",
) -> Fit:
    """Fit a·exp(c·(x - origin)) + d to every signal of y. It needs no start.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. y is real.
    amplitude, offset : bool
        Whether to fit a and d, or hold them at 1 and 0.
    origin : number, date or array with one value per signal
    method : {"nonlinear", "log"}
        `"log"` fits a straight line through ln y with the weights as given, which is a different
        problem. It takes no offset, y ≤ 0 is `NONFINITE`, `cost` is in ln y and `rss` in y.

    Returns
    -------
    Fit
        `coef` is (a, c, d), less those switched off.
    """
    amplitude, offset = check_flag("amplitude", amplitude), check_flag("offset", offset)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    if check_choice("method", method, ("nonlinear", "log")) == "log" and offset:
        raise ValueError("method='log' cannot fit an offset; use method='nonlinear'")
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, origin=origin)
    with backend.active():
        samples, layout, zero = read_built_in(
            "fit_exponential", backend, x, y, origin, axis=axis, nan_policy=nan_policy, **given
        )
        settings = read_settings(samples, 1 + amplitude + offset, max_iter=200)
        options: dict[str, Any] = {
            "amplitude": amplitude,
            "settings": settings,
            "absolute_sigma": absolute_sigma,
        }
        found = (
            _through_logarithms(samples, zero, **options)
            if method == "log"
            else _solve(samples, zero, offset=offset, **options)
        )
        return as_fit(*found, layout, functools.partial(_convert, zero=zero, amplitude=amplitude))


def _growth(z: Array, rate: Array, offset: Array | float = 0.0) -> Array:
    return backend_of(z).xp.exp(rate * z) + offset


def _term(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate)]


def _term_and_constant(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate), 1.0]


def _slopes(z: Array, size: Array, *others: Array) -> list[Any]:
    growth = _growth(z, others[-1])
    return [growth, *[1.0] * (len(others) - 1), size * z * growth]


def _line(z: Array, first: Array, second: Array | None = None) -> Array:
    return first * z if second is None else first + second * z


def _curve(amplitude: bool, offset: bool) -> Curve:
    """The solver's parameters are (A, d, C) or, without an amplitude, (C, d)."""
    if not amplitude:
        return Curve.of(_growth)
    return Curve.of(_term_and_constant if offset else _term, jac=_slopes, linear=1 + offset)


@compiled
def _solve(
    samples: Samples,
    zero: Coordinate,
    *,
    amplitude: bool,
    offset: bool,
    settings: Settings,
    absolute_sigma: bool,
) -> tuple[Curve, Solution, Array]:
    backend, still = backend_of(samples.y), backend_of(samples.y).detach(samples)
    origin, unit = frame_of(still, 0.5 if amplitude else zero)
    curve = _curve(amplitude, offset)._replace(origin=origin, unit=unit)
    job = separable_job(
        curve,
        samples,
        settings,
        backend.zeros((1, len(settings.free) - curve.linear), samples.dtype),
    )

    def choose_start(tile: Job) -> Array:
        return _best_rate(Task.of(tile), amplitude, offset)

    rate = backend.map_tiles(choose_start, backend.detach(job), footprint(job))
    if amplitude:
        # Count from the end where the curve is largest, so that its amplitude stays in range.
        end = backend.xp.where(rate > 0, unit, -unit)
        curve = curve._replace(origin=origin._replace(high=origin.values + end))
    start = backend.xp.concat([rate, 0 * rate], axis=1) if offset and not amplitude else rate
    job = separable_job(curve, samples, settings, start)
    return curve, *summarise(job, minimise(job), absolute_sigma)


def _best_rate(task: Task, amplitude: bool, offset: bool) -> Array:
    backend, real = backend_of(task.y), task.y.dtype
    xp, rates = backend.xp, backend.asarray(_RATES, real)
    root = task.at_points(xp.broadcast_to(task.root, task.y.shape))
    level = root / nonzero(norm(root))[:, None]

    def weighted(values: Array) -> Array:
        values = root * values
        return values - level * backend.dot(level, values, -1)[:, None] if offset else values

    y, z = weighted(task.y), task.at_points(backend.cast(task.x[0].values, real))

    def tried(rate: Array) -> tuple[Array, Array]:
        term = weighted(xp.exp(rate * z - xp.abs(rate) * float(amplitude)))
        if amplitude:
            term = term / nonzero(norm(term))[:, None]
            term = term * backend.dot(term, y, -1)[:, None]
        rss = sum_of_squares(y - term, -1)
        return backend.fill(rss != rss, float("inf"), rss), rate + xp.zeros_like(y[:, :1])

    def challenge(best: tuple[Array, Array], at: Step) -> tuple[Array, Array]:
        found = tried(rates[at.j])
        return choose(found[0] < best[0], found, best)

    first = rates[0]
    if not amplitude:
        # Far from the origin, no grid of rates is fine enough; the line through ln y is.
        along = backend.keep(task.y > 0, z)
        logs = xp.log(backend.fill(~(task.y > 0), 1, task.y))
        first = (backend.dot(along, logs, -1) / nonzero(sum_of_squares(along, -1)))[:, None]
    return backend.sweep(len(_RATES), challenge, tried(first))[1]


@compiled
def _through_logarithms(
    samples: Samples, zero: Coordinate, *, amplitude: bool, settings: Settings, absolute_sigma: bool
) -> tuple[Curve, Solution, Array]:
    backend = backend_of(samples.y)
    xp, y = backend.xp, backend.cast(backend.all_rows(samples.y), samples.dtype)
    # Gaps stay gaps; any other y without a logarithm becomes infinite, which spoils its signal.
    positive = (y > 0) & xp.isfinite(y)
    logs = xp.where(
        positive,
        xp.log(backend.fill(~positive, 1, y)),
        backend.fill(y == y, float("inf"), backend.detach(y)),
    )
    origin, unit = frame_of(backend.detach(samples), 0.5 if amplitude else zero)
    line = Curve.of(_line)._replace(origin=origin, unit=unit)
    job = separable_job(
        line, samples._replace(y=logs), settings, backend.full((1, 1 + amplitude), 1, y.dtype)
    )
    solution, steps = summarise(job, minimise(job), absolute_sigma)
    curve, coef = _curve(amplitude, False)._replace(origin=origin, unit=unit), solution.coef
    if amplitude:
        slopes = xp.concat([xp.exp(coef[:, :1]), xp.ones_like(coef[:, 1:])], axis=1)
        coef, steps = xp.concat([slopes[:, :1], coef[:, 1:]], axis=1), steps * slopes
        solution = solution._replace(coef=coef, factor=solution.factor * slopes[:, None, :])

    def misfit_of(tile: tuple[Job, Array]) -> Array:
        task = Task.of(tile[0])
        fitted = task.evaluate(xp.matrix_transpose(tile[1]))
        return norm(task.root * (task.y - fitted)) * task.unit

    in_y = job._replace(curve=curve, samples=samples.only(~has_failed(solution.status)))
    misfit = backend.map_smoothly(misfit_of, (in_y, coef), footprint(job))
    return curve, solution._replace(rss=misfit * misfit, misfit=misfit), steps


def _convert(
    curve: Curve, working: Array, *, zero: Coordinate, amplitude: bool
) -> tuple[Array, Array]:
    backend, n = backend_of(working), working.shape[1]
    assert curve.origin is not None
    assert curve.unit is not None
    xp, per_x = backend.xp, 1 / curve.unit[:, 0]
    values = [backend.cast(working[:, k], per_x.dtype) for k in range(n)]
    if not amplitude:
        coef = xp.stack([values[0] * per_x, *values[1:]], axis=1)
        return coef, slopes_matrix({(0, 0): per_x, (1, 1): 1.0}, n, values[0])
    size, *offset, rate = values
    shift = curve.origin.minus(zero)[:, 0] * per_x
    half = xp.exp(-rate * shift / 2)
    slopes = {(0, 0): half * half, (n - 1, 0): -shift * size * half * half, (n - 1, 1): per_x}
    coef = xp.stack([size * half * half, rate * per_x, *offset], axis=1)
    return coef, slopes_matrix(slopes | ({(1, 2): 1.0} if offset else {}), n, rate)
