"""The public `periodogram`."""

import math
from typing import Any

from .._arrays import from_rows, largest, read_without_times, replace_where
from .._backend import Array, Node, Step, Unit, backend_of, common_backend, compiled
from .._checks import check_flag, check_integer, check_real
from .._data import (
    Observations,
    Samples,
    check_one_predictor,
    check_real_y,
    own_range,
    read_samples,
)
from .._distributed import distributed
from .._linalg.status import Status, is_ok, status_from, summary_of, warn_of
from .._result.plots import plot_periodogram
from .lomb_scargle import Series, footprint, power

MAX_FREQUENCIES = 10**9
_MOST_HARMONICS = 50
_LONGEST_SIDE = 300
_IN_DOUBT = -1.0  # below every power, so that it is never the best


class Periodogram(Node):
    """The periodograms of a batch of signals. Immutable, picklable, and a JAX pytree.

    Attributes
    ----------
    frequency : array, shape (count,)
        In cycles per unit of x, which for dates is a day.
    power : array, shape (*batch, count)
        1 - rss / (the rss of a constant); NaN for a constant or failed signal, and at a
        frequency where rounding leaves it in doubt.
    best_frequency : array, shape batch
        The frequency of the highest power that is not NaN.
    status : integer array, shape batch
        Each signal's `Status`. One with a constant x or y is `RANK_DEFICIENT`, and one with a
        power in doubt `NOT_CONVERGED`.
    """

    frequency: Array
    power: Array
    best_frequency: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether each signal's status is `OK`."""
        return is_ok(self.status)

    def plot(self, signals: Any = None, *, axes: Any = None) -> Any:
        """Draw the power of a few `signals`, chosen as in `Fit.plot`. Returns the axes."""
        return plot_periodogram(self, signals, axes)

    def __repr__(self) -> str:
        count = getattr(self.frequency, "shape", (None,))[-1]
        return f"Periodogram(frequencies={count}{summary_of(self.status)})"


@distributed
def periodogram(
    x: Any,
    y: Any,
    fmin: Any,
    fmax: Any,
    count: int,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    harmonics: int = 1,
) -> Periodogram:
    """Fit a constant and `harmonics` harmonics to every signal, at each of many frequencies.

    With one harmonic this is the Lomb-Scargle periodogram with a floating mean, computed exactly.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, nan_policy
        As in `fit`. Pad ragged series with NaN. y is real.
    fmin, fmax, count
        `count` evenly spaced frequencies, with both ends among them, in cycles per unit of x.
    absolute_sigma
        Has no effect, since the power is a ratio.
    harmonics : int
    """
    count = check_integer("count", count, 1, MAX_FREQUENCIES)
    harmonics = check_integer("harmonics", harmonics, 1, _MOST_HARMONICS)
    check_flag("absolute_sigma", absolute_sigma)
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given)
    with backend.active():
        samples, layout = read_samples(backend, x, y, axis=axis, nan_policy=nan_policy, **given)
        check_real_y(samples)
        check_one_predictor(layout, "periodogram")
        fmin, fmax = _read_band(fmin, fmax, count, layout.units[0])
        frequency, *rows = _scan(samples, fmin=fmin, fmax=fmax, count=count, harmonics=harmonics)
        found, best, status = (from_rows(a, layout.batch) for a in rows)
        # Warn only of powers in doubt. A constant or failed signal is plainly all NaN.
        warn_of(
            backend.keep(status == int(Status.NOT_CONVERGED), status),
            unconverged="the power is NaN where rounding hides it; use fewer harmonics, "
            "or float64 for x",
        )
        return Periodogram(frequency=frequency, power=found, best_frequency=best, status=status)


def _read_band(fmin: Any, fmax: Any, count: int, x_unit: Unit | None) -> tuple[float, float]:
    """The ends of the grid, in cycles per unit of x."""
    unit, ends = x_unit and x_unit**-1, []
    for name, value in ("fmin", fmin), ("fmax", fmax):
        if (reading := read_without_times(value, name)).unit is not None:
            reading = reading._replace(unit=reading.unit.in_cycles() if x_unit else reading.unit)
            unit = unit or reading.unit
            value = reading.to(unit, name, "1 / x", difference=True).filled()
        ends.append(check_real(name, value))
    fmin, fmax = ends
    if not 0 <= fmin <= fmax < math.inf or (fmin == fmax) != (count == 1):
        raise ValueError(
            f"fmin and fmax must be finite with 0 ≤ fmin < fmax, or equal if count is 1; "
            f"they are {fmin} and {fmax}, and count is {count}"
        )
    return fmin, fmax


@compiled
def _scan(
    samples: Samples, *, fmin: float, fmax: float, count: int, harmonics: int
) -> tuple[Array, ...]:
    backend, wide = backend_of(samples.y), samples.x[0].dtype
    xp, spacing = backend.xp, (fmax - fmin) / max(count - 1, 1)
    frequency = xp.linspace(fmin, fmax, count, dtype=wide, device=backend.device)
    blocks = -(-count // (_LONGEST_SIDE**2 // harmonics))
    side = math.isqrt(-(-count // blocks) - 1) + 1
    blocks, step = -(-count // side**2), backend.full((1, 1), spacing, wide)
    firsts = fmin + backend.arange(blocks, wide) * (side * side * spacing)
    firsts = xp.reshape(firsts, (blocks, 1, 1))

    def scan_tile(tile: Samples) -> tuple[Array, Array, Array]:
        status = input_status(backend.detach(tile), 2 * harmonics + 1)
        points = Observations.of(tile.only(status == int(Status.OK)))
        lower, upper = backend.detach(own_range(points))
        series = Series.of(points, None)
        varies = series.varies & (upper.minus(lower) > 0)[:, 0]
        status = xp.where(~varies & (status == int(Status.OK)), int(Status.RANK_DEFICIENT), status)

        def next_block(found: Array, at: Step) -> Array:
            block, in_doubt = power(series, firsts[at.j, ...], step, side, harmonics)
            block = replace_where(in_doubt, _IN_DOUBT, replace_where(block > 1, 1, block))
            return backend.assign(found, (slice(None), at.j, ...), block)

        signals = status.shape[0]
        found = backend.fori_loop(
            blocks, next_block, backend.zeros((signals, blocks, side * side), samples.dtype)
        )
        found = xp.reshape(found, (signals, blocks * side * side))[:, :count]
        best, failed = xp.take(frequency, xp.argmax(found, axis=1)), status != int(Status.OK)
        in_doubt = ~failed & (xp.min(found, axis=1) == _IN_DOUBT)
        if backend.may_any(failed | in_doubt):
            missing = failed[:, None] | (found == _IN_DOUBT)
            found = xp.where(missing, math.nan, found)
            best = xp.where(xp.all(missing, axis=1), math.nan, best)
            status = xp.where(in_doubt, int(Status.NOT_CONVERGED), status)
        return found, best, status

    size = footprint(samples.y.shape[1], side, harmonics) + 8 * count
    return frequency, *backend.map_differentiable(scan_tile, samples, size)


def input_status(samples: Samples, fewest: int) -> Array:
    """`OK`, or why a signal cannot be fitted with that many terms."""
    points = Observations.of(samples)
    finite = backend_of(samples.y).xp.isfinite(largest(points.y())[:, 0])
    return status_from(
        (points.weights.count < fewest, Status.TOO_FEW_POINTS),
        (points.invalid | ~finite, Status.NONFINITE),
    )
