"""Guesses for a Gaussian spot, from points in any order.

A round start is refined by adaptive moments: those of the data under a Gaussian window, which
keeps out the noise of far pixels. A window that matches the spot halves its covariance.
"""

import functools
import math
from collections.abc import Iterator, Sequence

from .._arrays import nonzero
from .._backend import Array, backend_of
from . import shapes
from .limits import Family, Limits, PeakLimits, over_baseline, peak_at, rising_widths, within_limits
from .signals import Signals, Trial, best_of, dot, levels, standardise, total, try_shape

# A circle has no derivative by its angle. This is about as round as noise lets a spot appear.
_ROUNDEST = 0.95
# An image that is longer than this for its width is taken to have two different units.
_MOST_ASPECT = 10


def guess_spot(
    y: Array,
    x0: Array,
    x1: Array,
    sqrt_weight: Array | None,
    known: Sequence[Limits] | None,
    *,
    elliptical: bool,
) -> tuple[Array, ...]:
    signals, (across, down) = standardise(y, x0, x1, sqrt_weight=sqrt_weight)
    backend = backend_of(y)
    xp, longest = backend.xp, backend.xp.maximum(across.span, down.span)
    extents = [backend.cast(p.span / longest, y.dtype) for p in (across, down)]
    # The image is `sides` in size in the coordinates (u, v), in which a start is round.
    least = 1 / _MOST_ASPECT if elliptical else backend.finfo(y.dtype).eps
    sides = [xp.where(extent < least, least, extent) for extent in extents]
    u, v, pixel = across.u * sides[0], down.u * sides[1], sides[0] * sides[1] / signals.count

    best = best_of(
        trial for z in (signals.z, -signals.z) for trial in _starts(signals, z, u, v, pixel)
    )
    once = _refined(signals, best, u, v, pixel, elliptical)
    twice = _refined(signals, once, u, v, pixel, elliptical)
    # For an ellipse, even a worse match is a better start than a circle, since it has an angle.
    best = best_of([once, twice] if elliptical else [best, once, twice])
    unit = backend.cast(longest, y.dtype)
    if known:
        width = _either(known[3], known[4]) if elliptical else known[3]
        positions = [
            p._replace(span=p.span / backend.cast(side, p.span.dtype))
            for p, side in zip((across, down), sides, strict=True)
        ]
        own = [*known[:3], width, known[-1]]
        limits = PeakLimits.of(signals, positions, own, unit / shapes.FWHM_PER_SIGMA)
        family = Family(
            shape=lambda u, v, _pixel, *parameters: _spot(u, v, *parameters),
            extent=_extent,
            widened=lambda factor, cu, cv, *moments: (cu, cv, *(factor**2 * a for a in moments)),
            search=functools.partial(_spot_within, elliptical=elliptical),
        )
        best = within_limits(best, limits, family, signals, u, v, pixel)

    (cu, cv, uu, uv, vv), (offset, summit) = best.parameters, levels(signals, best)
    head = summit - offset, across.at(cu / sides[0]), down.at(cv / sides[1])
    if not elliptical:
        return *head, unit * xp.sqrt(uu), offset
    a, b = extents[0] / sides[0], extents[1] / sides[1]
    xx, xy, yy = a * a * uu, a * b * uv, b * b * vv
    major = xp.sqrt((xx + yy) / 2 + xp.hypot((xx - yy) / 2, xy))
    minor = a * b * xp.sqrt(uu * vv - uv * uv) / major
    minor = xp.minimum(minor, _ROUNDEST * major)
    # Of the equal ways to write an ellipse, the one whose sigma_x lies within 45° of x₀.
    wide = xx >= yy
    angle = xp.atan2(xp.where(wide, 2 * xy, -2 * xy), xp.abs(xx - yy)) / 2
    sigma_x, sigma_y = xp.where(wide, major, minor), xp.where(wide, minor, major)
    return *head, unit * sigma_x, unit * sigma_y, angle, offset


def _extent(cu: Array, cv: Array, uu: Array, uv: Array, vv: Array) -> tuple[list[Array], Array]:
    """The centre, and the fwhm of a round spot of the same area."""
    return [cu, cv], shapes.FWHM_PER_SIGMA * (uu * vv - uv * uv) ** 0.25


def _either(first: Limits, second: Limits) -> Limits:
    """The limits of a round spot's width, from those of two axes."""
    xp, (a, b) = backend_of(first).xp, (first.of_magnitude(), second.of_magnitude())
    given = xp.sqrt(a.given) * xp.sqrt(b.given)
    return Limits(xp.minimum(a.lower, b.lower), xp.maximum(a.upper, b.upper), given)


def _spot_within(
    limits: PeakLimits, signals: Signals, u: Array, v: Array, pixel: Array, *, elliptical: bool
) -> Trial:
    """The spot at the most extreme of the points nearest to the limits of the centre."""
    backend, (base, above) = backend_of(u), over_baseline(signals, limits)
    xp, (across, down), spacing = backend.xp, limits.center, backend.xp.sqrt(pixel)
    distance = xp.where(signals.valid, xp.hypot(across.excess(u), down.excess(v)), math.inf)
    near = distance < xp.min(distance, axis=-1, keepdims=True) + spacing / 2
    size = backend.keep(limits.allows_sign(above), abs(signals.whitened(above)))
    extreme = xp.argmax(xp.where(near, size, -1.0), axis=-1, keepdims=True)
    cu, cv = (c.clip(xp.take_along_axis(a, extreme, axis=-1)) for c, a in ((across, u), (down, v)))
    radius, widths = xp.hypot(u - cu, v - cv), rising_widths(1.5 * spacing, u.shape[-1] ** 0.5)
    found = peak_at(signals, limits, base, lambda fwhm: shapes.gaussian(radius / fwhm), widths)
    variance = (found.parameters[0] / shapes.FWHM_PER_SIGMA) ** 2
    found = found._replace(parameters=(cu, cv, variance, xp.zeros_like(variance), variance))
    if not elliptical:
        return found
    moments = _refined(signals, found, u, v, pixel, elliptical).parameters[2:]
    return found._replace(parameters=(cu, cv, *moments))


def _starts(signals: Signals, z: Array, u: Array, v: Array, pixel: Array) -> Iterator[Trial]:
    """Round spots, at the highest point of z and at the centroid of all that are over its mean."""
    backend = backend_of(z)
    xp, whitened = backend.xp, z if signals.sqrt_weight is None else signals.whitened(z)
    highest = xp.argmax(whitened, axis=-1, keepdims=True)
    peak, cu, cv = (xp.take_along_axis(a, highest, axis=-1) for a in (z, u, v))
    # A Gaussian is above half of its height on an area of 2π·ln 2·σ². One pixel more keeps it > 0.
    area = (1 + backend.cast(backend.count(z > peak / 2), z.dtype)[..., None]) * pixel
    variance = area / (2 * math.pi * math.log(2))
    round_spot = variance, xp.zeros_like(variance), variance
    yield _try_spot(signals, u, v, cu, cv, *round_spot)
    weight = backend.keep(z > 0, whitened * whitened)
    cu, cv = (dot(weight, a) / nonzero(total(weight)) for a in (u, v))
    yield _try_spot(signals, u, v, cu, cv, *round_spot)


def _refined(
    signals: Signals, trial: Trial, u: Array, v: Array, pixel: Array, elliptical: bool
) -> Trial:
    backend = backend_of(u)
    above, window = signals.z - trial.base, _spot(u, v, *trial.parameters)
    if signals.sqrt_weight is not None:
        # Weighted moments would be those of the weights, so the trial stands in for weak points.
        above = signals.whitened(above) + (1 - signals.sqrt_weight) * trial.height * window
    above = backend.xp.sign(trial.height) * above
    weight = backend.keep(signals.valid & (above > 0), above * window)
    weight = weight / nonzero(total(weight))
    cu, cv = dot(weight, u), dot(weight, v)
    du, dv = u - cu, v - cv
    # A square pixel has a variance of 1/12 of its area, which keeps the ellipse from collapsing.
    uu, vv = (2 * dot(weight * d, d) + pixel / 12 for d in (du, dv))
    if elliptical:
        # Rounding must not make the determinant of a line of points negative.
        uv = 2 * dot(weight * du, dv) * (1 - math.sqrt(backend.finfo(u.dtype).eps))
        return _try_spot(signals, u, v, cu, cv, uu, uv, vv)
    variance = (uu + vv) / 2
    return _try_spot(signals, u, v, cu, cv, variance, backend.xp.zeros_like(variance), variance)


def _try_spot(signals: Signals, u: Array, v: Array, *parameters: Array) -> Trial:
    return try_shape(signals, _spot(u, v, *parameters), *parameters)


def _spot(u: Array, v: Array, cu: Array, cv: Array, uu: Array, uv: Array, vv: Array) -> Array:
    """The Gaussian of unit height with centre (cu, cv) and covariance [[uu, uv], [uv, vv]]."""
    du, shear = u - cu, uv / uu
    dv = v - cv - shear * du
    return backend_of(u).xp.exp(du * du * (-0.5 / uu) - dv * dv * (0.5 / (vv - shear * uv)))
