"""Guesses for a Gaussian spot, from points in any order.

A round start is refined by adaptive moments: those of the data under a Gaussian window, which
keeps out the noise of far pixels. A window that matches the spot halves its covariance.
"""

import math
from collections.abc import Iterator

from .._arrays import nonzero
from .._backend import Array, backend_of
from .signals import Signals, Trial, best_of, dot, levels, standardise, total, try_shape

# A circle has no derivative by its angle. This is about as round as noise lets a spot appear.
_ROUNDEST = 0.95
# An image that is longer than this for its width is taken to have two different units.
_MOST_ASPECT = 10


def guess_spot(y: Array, x0: Array, x1: Array, *, elliptical: bool) -> tuple[Array, ...]:
    backend, (signals, (across, down)) = backend_of(y), standardise(y, x0, x1)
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

    (cu, cv, uu, uv, vv), (offset, summit) = best.parameters, levels(signals, best)
    head = summit - offset, across.at(cu / sides[0]), down.at(cv / sides[1])
    unit = backend.cast(longest, y.dtype)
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


def _starts(signals: Signals, z: Array, u: Array, v: Array, pixel: Array) -> Iterator[Trial]:
    """Round spots, at the highest point of z and at the centroid of all that are over its mean."""
    backend = backend_of(z)
    xp, highest = backend.xp, backend.xp.argmax(z, axis=-1, keepdims=True)
    peak, cu, cv = (xp.take_along_axis(a, highest, axis=-1) for a in (z, u, v))
    # A Gaussian is above half of its height on an area of 2π·ln 2·σ². One pixel more keeps it > 0.
    area = (1 + backend.cast(backend.count(z > peak / 2), z.dtype)[..., None]) * pixel
    variance = area / (2 * math.pi * math.log(2))
    round_spot = variance, xp.zeros_like(variance), variance
    yield _try_spot(signals, u, v, cu, cv, *round_spot)
    weight = backend.keep(z > 0, z * z)
    cu, cv = (dot(weight, a) / nonzero(total(weight)) for a in (u, v))
    yield _try_spot(signals, u, v, cu, cv, *round_spot)


def _refined(
    signals: Signals, trial: Trial, u: Array, v: Array, pixel: Array, elliptical: bool
) -> Trial:
    backend = backend_of(u)
    above = backend.xp.sign(trial.height) * (signals.z - trial.base)
    weight = backend.keep(signals.valid & (above > 0), above * _spot(u, v, *trial.parameters))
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
