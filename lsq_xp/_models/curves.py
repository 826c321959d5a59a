"""Guesses for peaks and steps along one predictor.

Running sums give the least-squares fit of a box at every place and scale in a few passes. That
finds a narrow peak, and also a wide one that is lower than the noise.
"""

import functools
from collections.abc import Callable, Sequence

from .._arrays import nonzero
from .._backend import HOST, Array, backend_of
from . import shapes
from .limits import Family, Limits, PeakLimits, over_baseline, peak_at, rising_widths, within_limits
from .signals import Position, Signals, Trial, best_of, dot, levels, standardise, total, try_shape

Shape = Callable[[Array], Array]
Known = Sequence[Limits] | None

# The box that best matches a Gaussian is 2.8 σ wide.
_BOX_PER_FWHM = 2.8 / shapes.FWHM_PER_SIGMA
# The width, as a share of the range of x, where the data show none.
_DEFAULT_WIDTH = 0.25
# In widths of the peak: the step of a forward difference, which is then good to about 1% even in
# float32, and how far a peak stays nearly linear in its parameters.
_DIFFERENCE, _LONGEST_STEP = 0.01, 0.5
# Trial widths of a step. For 1,000 points each is 8 times the last, and a fit mends the √8 left.
_STEP_WIDTHS = 4


def guess_pseudo_voigt(
    y: Array, x: Array, sqrt_weight: Array | None, known: Known
) -> tuple[Array, ...]:
    known = known and [*known[:3], known[4]]
    amplitude, center, fwhm, offset = guess_peak(
        y, x, sqrt_weight, known, shape=shapes.pseudo_voigt
    )
    return amplitude, center, fwhm, backend_of(y).xp.full_like(fwhm, 0.5), offset


def guess_peak(
    y: Array,
    x: Array,
    sqrt_weight: Array | None,
    known: Known,
    *,
    shape: Shape,
    fwhm_per_width: float = 1.0,
) -> tuple[Array, ...]:
    """The amplitude, centre, width and offset."""
    backend, (signals, position) = backend_of(y), _in_order(y, x, sqrt_weight)
    xp, u = backend.xp, position.u
    starts, stops = (backend.asarray(a) for a in _boxes(y.shape[-1]))
    contrast = _contrast(*_box_sums(signals, signals.weighted_z, starts, stops), signals)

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
    width_unit = backend.cast(position.span, y.dtype) / fwhm_per_width
    if known:
        family = Family(
            shape=lambda u, center, fwhm: shape((u - center) / fwhm),
            extent=lambda center, fwhm: ([center], fwhm),
            widened=lambda factor, center, fwhm: (center, factor * fwhm),
            search=functools.partial(_peak_within, shape=shape, starts=starts, stops=stops),
        )
        limits = PeakLimits.of(signals, [position], known, width_unit)
        best = within_limits(best, limits, family, signals, u)
    (center, fwhm), (offset, summit) = best.parameters, levels(signals, best)
    return summit - offset, position.at(center), fwhm * width_unit, offset


def _peak_within(
    limits: PeakLimits, signals: Signals, u: Array, *, shape: Shape, starts: Array, stops: Array
) -> Trial:
    """The peak at the best box that lies wholly within the limits of the centre."""
    xp, (base, above) = backend_of(u).xp, over_baseline(signals, limits)
    sums, weights = _box_sums(signals, signals.weighted(above), starts, stops)
    left, right = (xp.take(u, index, axis=-1) for index in (starts, stops - 1))
    (place,), spacing = limits.center, 1 / signals.count
    allowed = (left >= place.lower) & (right <= place.upper) & limits.allows_sign(sums)
    allowed = allowed & limits.allows_width((right - left + spacing) / _BOX_PER_FWHM)
    contrast = xp.where(allowed, abs(sums) / xp.sqrt(weights + _rounding(signals)), -1.0)
    # If no box is allowed, the limits are so close that any centre within them serves.
    box = xp.argmax(contrast, axis=-1, keepdims=True)
    center = place.clip(xp.take_along_axis((left + right) / 2, box, axis=-1))
    widths = rising_widths(2 * spacing, u.shape[-1])
    found = peak_at(signals, limits, base, lambda fwhm: shape((u - center) / fwhm), widths)
    return found._replace(parameters=(center, *found.parameters))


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
        return signals.whitened(a - total(signals.weighted(a)) / signals.total_weight)

    z = signals.z if signals.sqrt_weight is None else signals.whitened(signals.z)
    peak = centred(values)
    norm = nonzero(dot(peak, peak))
    # The derivatives by center / fwhm and by ln fwhm.
    a, b = (c - peak * (dot(c, peak) / norm) for c in map(centred, (slope, slope * t)))
    aa, ab, bb, az, bz = dot(a, a), dot(a, b), dot(b, b), dot(a, z), dot(b, z)
    divisor = nonzero(trial.height * (aa * bb - ab * ab))
    shift, growth = (
        xp.clip(step / divisor, -_LONGEST_STEP, _LONGEST_STEP)
        for step in (bb * az - ab * bz, aa * bz - ab * az)
    )
    return center + fwhm * shift, fwhm * xp.exp(growth)


def guess_logistic(
    y: Array, x: Array, sqrt_weight: Array | None, known: Known
) -> tuple[Array, ...]:
    """The bottom is never above the top, so a falling curve has a negative slope."""
    backend, (signals, position) = backend_of(y), _in_order(y, x, sqrt_weight)
    xp, u, span = backend.xp, position.u, backend.cast(position.span, y.dtype)
    contrast = _contrast(*_running_sums(signals, signals.weighted_z), signals)
    if known:
        place = known[2].at_given().in_units(position.span, position.origin)
        before, after = xp.concat([u[:, :1], u], axis=-1), xp.concat([u, u[:, -1:]], axis=-1)
        allowed = (after >= place.lower) & (before <= place.upper)
        contrast = backend.keep(allowed & _allows_step(known, contrast < 0), contrast)
    split = xp.argmax(xp.abs(contrast), axis=-1, keepdims=True)
    left, right = _point(u, split - 1), _point(u, split)
    center = (left + right) / 2
    # A step that falls between two points has no derivative by its centre or slope to follow.
    sharpest = xp.maximum(right - left, 1 / signals.count) / 2
    shares = (k / (_STEP_WIDTHS - 1) for k in range(_STEP_WIDTHS))
    widths = [_DEFAULT_WIDTH * (sharpest / _DEFAULT_WIDTH) ** share for share in shares]
    if known:
        center, steepness = place.clip(center), known[3].of_magnitude().in_units(1 / span)
        widths = [1 / steepness.clip(1 / w) for w in widths]
    best = best_of(try_shape(signals, shapes.sigmoid((u - center) / w), w) for w in widths)
    before, after = levels(signals, best)
    slope = 1 / (best.parameters[0] * span)
    slope = xp.where(after < before, -slope, slope)
    return xp.minimum(before, after), xp.maximum(before, after), position.at(center), slope


def _allows_step(known: Sequence[Limits], rises: Array) -> Array:
    """Whether the bounds let a logistic curve rise, or else fall."""
    bottom, top, _, slope = known
    upright, inverted = top.upper > bottom.lower, bottom.upper > top.lower
    positive, negative = slope.upper > 0, slope.lower < 0
    may_rise = (upright & positive) | (inverted & negative)
    may_fall = (upright & negative) | (inverted & positive)
    return (rises & may_rise) | (~rises & may_fall)


def _in_order(y: Array, x: Array, sqrt_weight: Array | None) -> tuple[Signals, Position]:
    xp = backend_of(y).xp
    order = xp.argsort(x, axis=-1)
    x, order = xp.take_along_axis(x, order, axis=-1), xp.broadcast_to(order, y.shape)
    if sqrt_weight is not None:
        sqrt_weight = xp.take_along_axis(xp.broadcast_to(sqrt_weight, y.shape), order, axis=-1)
    y = xp.take_along_axis(y, order, axis=-1)
    signals, (position,) = standardise(y, x, sqrt_weight=sqrt_weight)
    return signals, position


def _boxes(points: int) -> tuple[Array, Array]:
    """The starts and stops of boxes of 1, 2, 4, … points, each overlapping the next by 3/4."""
    xp, starts, stops = HOST.xp, [], []
    for length in (2**k for k in range(points.bit_length())):
        start = xp.arange(-(length // 2), points - length // 2, max(1, length // 4))
        starts.append(xp.maximum(start, 0))
        stops.append(xp.minimum(start + length, points))
    return xp.concat(starts), xp.concat(stops)


def _running_sums(signals: Signals, weighted: Array) -> tuple[Array, Array]:
    """The sums of `weighted` values and of the weights before each index, the end included."""
    backend, root = backend_of(weighted), signals.sqrt_weight
    weight = backend.cast(signals.valid, weighted.dtype) if root is None else root * root
    sums, weights = (
        backend.xp.cumulative_sum(a, axis=-1, include_initial=True) for a in (weighted, weight)
    )
    return sums, weights


def _box_sums(
    signals: Signals, weighted: Array, starts: Array, stops: Array
) -> tuple[Array, Array]:
    take = functools.partial(backend_of(weighted).xp.take, axis=-1)
    sums, weights = (take(a, stops) - take(a, starts) for a in _running_sums(signals, weighted))
    return sums, weights


def _contrast(sums: Array, weights: Array, signals: Signals) -> Array:
    """The signed root of what a box explains, up to a factor that the boxes of a signal share."""
    xp, product = backend_of(sums).xp, weights * (signals.total_weight - weights)
    if signals.sqrt_weight is not None:
        product = abs(product) + _rounding(signals) * signals.total_weight
    return sums / xp.sqrt(nonzero(product))


def _rounding(signals: Signals) -> Array:
    """The weight of a box that the rounding of the running sums may hide, as a random walk."""
    backend = backend_of(signals)
    return (
        backend.finfo(signals.z.dtype).eps * backend.xp.sqrt(signals.count) * signals.total_weight
    )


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
