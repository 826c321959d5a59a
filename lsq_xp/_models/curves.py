"""Guesses for peaks and steps along one predictor.

Running sums give the least-squares fit of a box at every place and scale in a few passes. That
finds a narrow peak, and also a wide one that is lower than the noise.
"""

from collections.abc import Callable

from .._arrays import nonzero
from .._backend import HOST, Array, backend_of
from . import shapes
from .signals import Position, Signals, Trial, best_of, dot, levels, standardise, total, try_shape

Shape = Callable[[Array], Array]

# The box that best matches a Gaussian is 2.8 σ wide.
_BOX_PER_FWHM = 2.8 / shapes.FWHM_PER_SIGMA
# The width, as a share of the range of x, where the data show none.
_DEFAULT_WIDTH = 0.25
# In widths of the peak: the step of a forward difference, which is then good to about 1% even in
# float32, and how far a peak stays nearly linear in its parameters.
_DIFFERENCE, _LONGEST_STEP = 0.01, 0.5
# Trial widths of a step. For 1,000 points each is 8 times the last, and a fit mends the √8 left.
_STEP_WIDTHS = 4


def guess_gaussian(y: Array, x: Array) -> tuple[Array, ...]:
    amplitude, center, fwhm, offset = guess_peak(y, x, shape=shapes.gaussian)
    return amplitude, center, fwhm / shapes.FWHM_PER_SIGMA, offset


def guess_pseudo_voigt(y: Array, x: Array) -> tuple[Array, ...]:
    amplitude, center, fwhm, offset = guess_peak(y, x, shape=shapes.pseudo_voigt)
    return amplitude, center, fwhm, backend_of(y).xp.full_like(fwhm, 0.5), offset


def guess_peak(y: Array, x: Array, *, shape: Shape) -> tuple[Array, ...]:
    """The amplitude, centre, full width at half maximum and offset."""
    backend, (signals, position) = backend_of(y), _in_order(y, x)
    xp, u = backend.xp, position.u
    starts, stops = (backend.asarray(a) for a in _boxes(y.shape[-1]))
    sums, counts = (
        xp.take(a, stops, axis=-1) - xp.take(a, starts, axis=-1) for a in _running_sums(signals)
    )
    contrast = _contrast(sums, counts, signals)

    def from_box(extreme: Callable[..., Array]) -> Trial:
        box = extreme(contrast, axis=-1, keepdims=True)
        start, stop = (_look_up(a, box) for a in (starts, stops))
        # Out to the neighbours, so that even a box of one point makes a peak that covers several.
        left, right = _point(u, start - 1), _point(u, stop)
        middle, fwhm = (left + right) / 2, _or_default(right - left) / _BOX_PER_FWHM
        # The ends of the data may cut off half of a peak, on one side or on both.
        wide = xp.where((left == 0) | (right == 1), 2 * fwhm, fwhm)
        first, values = _try_peak(signals, u, shape, middle, wide)
        second, _ = _try_peak(signals, u, shape, *_gauss_newton(signals, u, shape, first, values))
        return best_of([first, second])

    # A box at one end is also a dip at the other, and only the true shape tells them apart.
    best = best_of(map(from_box, (xp.argmax, xp.argmin)))
    (center, fwhm), (offset, summit) = best.parameters, levels(signals, best)
    return summit - offset, position.at(center), fwhm * backend.cast(position.span, y.dtype), offset


def _try_peak(
    signals: Signals, u: Array, shape: Shape, center: Array, fwhm: Array
) -> tuple[Trial, Array]:
    values = shape((u - center) / fwhm)
    return try_shape(signals, values, center, fwhm), values


def _gauss_newton(
    signals: Signals, u: Array, shape: Shape, trial: Trial, values: Array
) -> tuple[Array, Array]:
    """The centre and width after one step, with the height and base projected out."""
    backend, (center, fwhm) = backend_of(u), trial.parameters
    xp, t = backend.xp, (u - center) / fwhm
    slope = (values - shape(t + _DIFFERENCE)) / _DIFFERENCE

    def centred(a: Array) -> Array:
        a = backend.keep(signals.valid, a)
        return backend.keep(signals.valid, a - total(a) / signals.count)

    peak = centred(values)
    norm = nonzero(dot(peak, peak))
    # The derivatives by center / fwhm and by ln fwhm.
    a, b = (c - peak * (dot(c, peak) / norm) for c in map(centred, (slope, slope * t)))
    aa, ab, bb, az, bz = dot(a, a), dot(a, b), dot(b, b), dot(a, signals.z), dot(b, signals.z)
    divisor = nonzero(trial.height * (aa * bb - ab * ab))
    shift, growth = (
        xp.clip(step / divisor, -_LONGEST_STEP, _LONGEST_STEP)
        for step in (bb * az - ab * bz, aa * bz - ab * az)
    )
    return center + fwhm * shift, fwhm * xp.exp(growth)


def guess_logistic(y: Array, x: Array) -> tuple[Array, ...]:
    """The bottom is never above the top, so a falling curve has a negative slope."""
    backend, (signals, position) = backend_of(y), _in_order(y, x)
    xp, u = backend.xp, position.u
    contrast = _contrast(*_running_sums(signals), signals)
    split = xp.argmax(xp.abs(contrast), axis=-1, keepdims=True)
    left, right = _point(u, split - 1), _point(u, split)
    center = (left + right) / 2
    # A step that falls between two points has no derivative by its centre or slope to follow.
    sharpest = xp.maximum(right - left, 1 / signals.count) / 2
    shares = (k / (_STEP_WIDTHS - 1) for k in range(_STEP_WIDTHS))
    widths = (_DEFAULT_WIDTH * (sharpest / _DEFAULT_WIDTH) ** share for share in shares)
    best = best_of(try_shape(signals, shapes.sigmoid((u - center) / w), w) for w in widths)
    before, after = levels(signals, best)
    slope = 1 / (best.parameters[0] * backend.cast(position.span, y.dtype))
    slope = xp.where(after < before, -slope, slope)
    return xp.minimum(before, after), xp.maximum(before, after), position.at(center), slope


def _in_order(y: Array, x: Array) -> tuple[Signals, Position]:
    xp = backend_of(y).xp
    order = xp.argsort(x, axis=-1)
    y = xp.take_along_axis(y, xp.broadcast_to(order, y.shape), axis=-1)
    signals, (position,) = standardise(y, xp.take_along_axis(x, order, axis=-1))
    return signals, position


def _boxes(points: int) -> tuple[Array, Array]:
    """The starts and stops of boxes of 1, 2, 4, … points, each overlapping the next by 3/4."""
    xp, starts, stops = HOST.xp, [], []
    for length in (2**k for k in range(points.bit_length())):
        start = xp.arange(-(length // 2), points - length // 2, max(1, length // 4))
        starts.append(xp.maximum(start, 0))
        stops.append(xp.minimum(start + length, points))
    return xp.concat(starts), xp.concat(stops)


def _running_sums(signals: Signals) -> tuple[Array, Array]:
    """The sum of z and the number of valid points before each index, the end included."""
    backend = backend_of(signals)
    sums, counts = (
        backend.xp.cumulative_sum(a, axis=-1, include_initial=True)
        for a in (signals.z, backend.cast(signals.valid, signals.z.dtype))
    )
    return sums, counts


def _contrast(sums: Array, counts: Array, signals: Signals) -> Array:
    """The signed root of what a box explains, up to a factor that the boxes of a signal share."""
    return sums / backend_of(sums).xp.sqrt(nonzero(counts * (signals.count - counts)))


def _look_up(table: Array, index: Array) -> Array:
    xp = backend_of(table).xp
    return xp.reshape(xp.take(table, xp.reshape(index, (-1,)), axis=0), index.shape)


def _point(u: Array, index: Array) -> Array:
    """u at an index, which may be one past either end."""
    xp, last = backend_of(u).xp, u.shape[-1] - 1
    index = xp.where(index < 0, 0, xp.where(index > last, last, index))
    return xp.take_along_axis(u, index, axis=-1)


def _or_default(width: Array) -> Array:
    backend = backend_of(width)
    return backend.xp.where(width > backend.finfo(width.dtype).eps, width, _DEFAULT_WIDTH)
