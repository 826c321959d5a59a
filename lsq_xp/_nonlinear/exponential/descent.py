"""Fits an exponential by least squares, from the best of a grid of rates."""

from ..._arrays import nonzero, norm, sum_of_squares
from ..._backend import Array, Step, backend_of, compiled
from ..._linalg.iterate import choose
from ..._linear.solution import Solution
from ..._samples import Coordinate, Samples
from ..built_in import frame_of
from ..curve import Curve
from ..minimise import footprint
from ..summary import solve_job
from ..task import Job, Settings, Task, separable_job
from .model import curve_of

# The rates, per half of the range of x, among which the descent's start is chosen.
_RATES = [sign * rate for rate in (0.1, 0.6, 1.5, 3.5, 8.0, 20.0, 50.0, 150.0) for sign in (-1, 1)]


@compiled
def solve_by_descent(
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
    curve = curve_of(amplitude, offset)._replace(origin=origin, unit=unit)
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
    return curve, *solve_job(job, absolute_sigma)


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
