"""Finds the peaks of each signal's spectrum, on a grid as fine as its own span needs."""

from .._arrays import nonzero
from .._backend import Array, Progress, Step, backend_of
from .._linalg.status import Status, status_from
from .lomb_scargle import Series, power
from .periodogram import MAX_FREQUENCIES

_PER_PEAK = 12  # frequencies in the width of a peak
SIDE = 32
_KEPT = 32  # peaks whose height is computed exactly: a long gap gives many of nearly equal height
_HIGHEST = 3  # peaks that become starts, besides the lowest frequency that nearly ties for best
_NEAR = 2e-3  # peaks tie within this relative difference, the error of the interpolated height


def scan(
    series: Series, unit: Array, band: Array, phase: bool, offset: bool
) -> tuple[Array, Array]:
    """Starting frequencies for the nonlinear fit, and any status that the scan implies."""
    backend, inner = backend_of(unit), SIDE**2 - 2
    xp, signals, real = backend.xp, series.t.shape[0], series.weight.dtype
    unit = xp.broadcast_to(unit, (signals, 1))
    intervals = xp.ceil((band[1] - band[0]) * (2 * _PER_PEAK) * unit) + _PER_PEAK
    too_long = ~(intervals < MAX_FREQUENCIES)
    intervals = xp.where(too_long | ~series.varies[:, None], inner - 1, intervals)

    def next_block(constants: tuple[Series, Array], progress: Progress) -> Progress:
        series, last = constants
        (heights, frequencies, first_tied), block = progress.answer, progress.work
        step, k = (band[1] - band[0]) / last, block * inner + backend.arange(inner, last.dtype)
        # An inaccurate power is good enough for a start, which the nonlinear fit then refines.
        found, _ = power(
            series, band[0] + (k[:, :1] - 1) * step, step, SIDE, 1, constant=offset, cosines=phase
        )
        left, middle, right = found[:, :inner], found[:, 1 : inner + 1], found[:, 2:]
        peak = ((middle >= left) | (k == 0)) & ((middle >= right) | (k == last)) & (k <= last)
        # The vertex of the parabola through each peak and its neighbours.
        shift = backend.keep(
            (k > 0) & (k < last), (right - left) / nonzero(2 * (2 * middle - left - right))
        )
        height = xp.where(~peak, -1, middle + shift * (right - left) / 4)
        frequency = band[0] + (k + backend.cast(backend.keep(peak, shift), k.dtype)) * step

        top = xp.max(height, axis=1, keepdims=True)
        earliest = xp.argmax(
            backend.cast(height >= top * (1 - _NEAR), xp.int8), axis=1, keepdims=True
        )
        first_tied = backend.where_rows(
            (top > heights[:, :1] * (1 + _NEAR))[:, 0],
            xp.take_along_axis(frequency, earliest, axis=1),
            first_tied,
        )
        height = xp.concat([heights, height], axis=1)
        frequency = xp.concat([frequencies, frequency], axis=1)
        best = _highest(height, _KEPT)
        heights, frequencies = (xp.take_along_axis(a, best, axis=1) for a in (height, frequency))
        return Progress((heights, frequencies, first_tied), block + 1, (k[:, -1:] >= last)[:, 0])

    lowest = band[0] + xp.zeros_like(unit)
    no_peaks = (
        backend.full((signals, _KEPT), -1, real),
        xp.concat([lowest] * _KEPT, axis=1),
        lowest,
    )
    start = Progress(no_peaks, xp.zeros_like(unit), backend.zeros((signals,), xp.bool))
    (heights, frequencies, first_tied), _, _ = backend.iterate(
        next_block, (series, intervals), start, MAX_FREQUENCIES // inner + 1
    )

    def measure(exact: Array, at: Step) -> Array:
        frequency = frequencies[:, at.j, None]
        found, _ = power(series, frequency, 0 * frequency, 1, 1, constant=offset, cosines=phase)
        return backend.assign(exact, (slice(None), at.j), found[:, 0])

    heights = xp.where(heights < 0, -1, backend.fori_loop(_KEPT, measure, xp.zeros_like(heights)))
    frequencies = xp.take_along_axis(frequencies, _highest(heights, _HIGHEST), axis=1)
    status = status_from(
        (~series.varies, Status.RANK_DEFICIENT), (too_long[:, 0], Status.NOT_CONVERGED)
    )
    return xp.concat([first_tied, frequencies], axis=1), status


def _highest(heights: Array, count: int) -> Array:
    return backend_of(heights).xp.argsort(-heights, axis=1, stable=True)[:, :count]
