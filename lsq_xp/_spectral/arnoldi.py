"""The power at the frequencies where sines and cosines are all but dependent.

That is so wherever the phases θ bunch: at periods far beyond the span, and near aliases of the
sampling. With z = exp(iθ), a constant and H harmonics span z⁻ᴴ times the polynomials of degree 2H
in z - 1. Arnoldi's process gives an orthonormal basis of those without ever forming the harmonics,
and z - 1 keeps its digits however short the arc on which the phases lie.

Brubeck, Nakatsukasa and Trefethen, Vandermonde with Arnoldi, SIAM Review 63 (2021).
"""

import math
from typing import NamedTuple

from .._arrays import norm, squared, sum_of_squares
from .._backend import Array, Step, backend_of
from .._data import Coordinate
from .._doubled import Doubled

# A column counts as dependent if orthogonalisation leaves less than this many rounding errors.
_ROUNDINGS = 4


class Points(NamedTuple):
    """A row for each signal. `sqrt_weight` and `b`, which is √weight × y, have unit length."""

    x: Coordinate
    sqrt_weight: Array
    b: Array


def power_and_error(
    points: Points,
    origin: Coordinate,
    frequency: Array,
    harmonics: int,
    constant: bool,
    cosines: bool,
) -> tuple[Array, Array]:
    """The share explained at each row's `frequency` `(rows, 1)`, and an estimate of its error.

    The work is in the precision of x. Without `constant` or `cosines` there is one harmonic, and
    the estimate may be far too high at an alias.
    """
    backend, real = backend_of(frequency), points.x.dtype
    xp, limits = backend.xp, backend.finfo(real)
    angle, uncertainty = _phases(points, origin, frequency)
    first, multiplier, terms = _krylov_space(angle, harmonics, constant, cosines)
    rounding = limits.eps * xp.abs(backend.detach(angle))
    distinct = _count_distinct(backend.detach(angle), _ROUNDINGS * (rounding + uncertainty))

    def next_term(state: tuple[Array, ...], at: Step) -> tuple[Array, ...]:
        q, factor, last, residual, leverage, explained, error = state
        column = factor * last
        for _ in range(2):
            earlier = q[at.before, ...]
            overlaps = backend.dot(earlier, backend.conj(column), -1)
            column = column - backend.dot(earlier, backend.conj(overlaps)[..., None], -3)

        # Orthogonalisation leaves √(1 - leverage) of the error in the phase of each point.
        sensitivity = xp.abs(backend.detach(last)) * xp.sqrt(xp.abs(1 - leverage) + limits.eps)
        length, noise = norm(column), norm(rounding * sensitivity)
        floor = _ROUNDINGS * noise + norm(uncertainty * sensitivity) + limits.tiny
        # As for a Vandermonde matrix, the rank is the number of distinct phases. Later columns hold
        # only the error in the phases, which degree j magnifies j times (Bernstein's inequality).
        exists = distinct > at.j
        kept = length > xp.where(exists, floor, (at.j + 1) * floor)
        length = xp.where(kept, length, 1)
        unit = backend.keep(kept[:, None], column / backend.cast(length[:, None], column.dtype))

        # Rounding rotates the new vector by an angle of noise / length, which changes its share
        # of the residual. A vector that exists but was dropped might have explained all of it.
        deflection = xp.where(kept, noise / length, backend.cast(exists, real))
        error = error + deflection * sum_of_squares(residual, -1)
        share = backend.dot(backend.conj(unit), residual, -1)
        return (
            backend.assign(q, (at.j, ...), unit),
            multiplier,
            unit,
            residual - share[:, None] * unit,
            leverage + squared(backend.detach(unit)),
            explained + squared(share),
            error,
        )

    zero = backend.zeros(angle.shape[:1], real)
    start = (
        backend.zeros((terms, *angle.shape), first.dtype),
        first,
        xp.broadcast_to(backend.cast(points.sqrt_weight, first.dtype), angle.shape),
        xp.broadcast_to(backend.cast(points.b, first.dtype), angle.shape),
        xp.zeros_like(angle),
        zero,
        zero,
    )
    *_, explained, error = backend.fori_loop(terms, next_term, start)
    return explained, backend.detach(error)


def _phases(points: Points, origin: Coordinate, frequency: Array) -> tuple[Array, Array]:
    """θ within ±π, and how far the rounding of x and of the frequency may have moved it."""
    backend, x = backend_of(frequency), points.x
    xp, eps, used = backend.xp, backend.finfo(x.dtype).eps, points.sqrt_weight > 0
    turns = frequency * backend.keep(used, x.minus(origin))
    # Near an alias the whole turns cancel, so the product is formed in doubled precision.
    exact = Doubled.of(frequency) * (x.exactly() - origin.exactly())
    fraction = (exact.high - xp.round(exact.high)) + exact.low
    fraction = xp.where(used & xp.isfinite(fraction), fraction, turns - xp.round(turns))

    size = xp.abs(backend.detach(turns))
    from_x = xp.abs(backend.detach(frequency * x.values)) * (1 if x.low is None else eps)
    # Points within a quarter turn of the origin are no aliases of each other, however x is rounded.
    wraps = xp.max(size, axis=-1, keepdims=True) > 0.25
    uncertainty = backend.keep(wraps, 2 * math.pi * eps * (2 * size + from_x))
    # x may well be exact, so phases that differ by a few √ε count as distinct, as they do in the
    # normal equations.
    most = _ROUNDINGS * eps**0.5
    return 2 * math.pi * fraction, xp.where(uncertainty > most, most, uncertainty)


def _count_distinct(angle: Array, tolerance: Array) -> Array:
    """The gaps between neighbours round the circle that are wider than their `tolerance`."""
    backend = backend_of(angle)
    xp = backend.xp
    order = xp.argsort(angle, axis=-1, stable=False)
    angle, tolerance = (xp.take_along_axis(a, order, axis=-1) for a in (angle, tolerance))
    gaps = xp.concat([angle[:, 1:], angle[:, :1] + 2 * math.pi], axis=-1) - angle
    return backend.count(gaps > tolerance + xp.roll(tolerance, -1, axis=-1))


def _krylov_space(
    angle: Array, harmonics: int, constant: bool, cosines: bool
) -> tuple[Array, Array, int]:
    """v, u and n such that the model's terms span v, u·v, … uⁿ⁻¹·v."""
    backend = backend_of(angle)
    xp = backend.xp
    if not cosines:
        sine = xp.sin(angle)
        return (xp.ones_like(sine), sine, 2) if constant else (sine, sine, 1)
    phase = 1j * backend.cast(angle, backend.finfo(angle.dtype).complex)
    # exp(iθ) - 1 = 2i·sin(θ/2)·exp(iθ/2) does not cancel. Without a constant, z² replaces z.
    half = 0.5 if constant else 1.0
    multiplier = 2j * backend.cast(xp.sin(half * angle), phase.dtype) * xp.exp(half * phase)
    return xp.exp(-harmonics * phase), multiplier, 2 * harmonics + constant


def footprint(points: int, harmonics: int) -> int:
    """Bytes for one frequency of one signal: the basis, a product with it, and some vectors."""
    return 16 * points * (2 * (2 * harmonics + 1) + 16)
