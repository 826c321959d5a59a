"""Fits an exponential by least squares, from the best of a grid of rates."""

from ..._arrays import nonzero, norm, sum_of_squares
from ..._backend import Array, Step, backend_of, compiled
from ..._data import Coordinate, Samples
from ..._result import Estimate
from ..built_in import origin_and_scale
from ..curve import Curve
from ..minimise import footprint
from ..problem import NonlinearProblem, NonlinearTile, Settings, separable_problem
from ..summary import solve_problem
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
) -> tuple[Curve, Estimate]:
    backend, still = backend_of(samples.y), backend_of(samples.y).detach(samples)
    origin, unit = origin_and_scale(still, 0.5 if amplitude else zero)
    curve = curve_of(amplitude, offset)._replace(origin=origin, unit=unit)
    problem = separable_problem(
        curve,
        samples,
        settings,
        backend.zeros((1, len(settings.free) - curve.linear), samples.dtype),
    )

    def choose_start(tile: NonlinearProblem) -> Array:
        return _best_rate(NonlinearTile.of(tile), amplitude, offset)

    rate = backend.map_tiles(choose_start, backend.detach(problem), footprint(problem))
    if amplitude:
        # Count from the end where the curve is largest, so that its amplitude stays in range.
        end = backend.xp.where(rate > 0, unit, -unit)
        curve = curve._replace(origin=origin._replace(high=origin.values + end))
    start = backend.xp.concat([rate, 0 * rate], axis=1) if offset and not amplitude else rate
    problem = separable_problem(curve, samples, settings, start)
    return curve, solve_problem(problem, absolute_sigma)


def _best_rate(tile: NonlinearTile, amplitude: bool, offset: bool) -> Array:
    backend, real = backend_of(tile.y), tile.y.dtype
    xp, rates = backend.xp, backend.asarray(_RATES, real)
    sqrt_weight = xp.broadcast_to(tile.sqrt_weight, tile.y.shape)
    level = sqrt_weight / nonzero(norm(sqrt_weight))[:, None]

    def weighted(values: Array) -> Array:
        values = sqrt_weight * values
        return values - level * backend.dot(level, values, -1)[:, None] if offset else values

    y, z = weighted(tile.y), tile.at_points(backend.cast(tile.x[0], real))

    def tried(rate: Array) -> tuple[Array, Array]:
        term = weighted(xp.exp(rate * z - xp.abs(rate) * float(amplitude)))
        if amplitude:
            term = term / nonzero(norm(term))[:, None]
            term = term * backend.dot(term, y, -1)[:, None]
        rss = sum_of_squares(y - term, -1)
        return xp.where(rss != rss, float("inf"), rss), rate + xp.zeros_like(y[:, :1])

    def keep_better(best: tuple[Array, Array], at: Step) -> tuple[Array, Array]:
        found = tried(rates[at.j])
        return backend.where_rows(found[0] < best[0], found, best)

    first = rates[0]
    if not amplitude:
        # Far from the origin, no grid of rates is fine enough; the line through ln y is.
        along = backend.keep(tile.y > 0, z)
        logs = xp.log(xp.where(~(tile.y > 0), 1, tile.y))
        first = (backend.dot(along, logs, -1) / nonzero(sum_of_squares(along, -1)))[:, None]
    return backend.fori_loop(len(_RATES), keep_better, tried(first))[1]
