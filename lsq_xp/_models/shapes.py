"""Shapes of unit height. A peak is a function of t = (x - center) / fwhm."""

import math

from .._backend import Array, backend_of

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def gaussian(t: Array) -> Array:
    return backend_of(t).xp.exp(-4 * math.log(2) * (t * t))


def lorentzian(t: Array) -> Array:
    return 1 / (1 + 4 * (t * t))


def pseudo_voigt(t: Array, fraction: Array = 0.5) -> Array:
    return fraction * lorentzian(t) + (1 - fraction) * gaussian(t)


def sigmoid(t: Array) -> Array:
    """1 / (1 + exp(-t)), with no overflow, and with all the digits of the lower tail."""
    xp, upper = backend_of(t).xp, t >= 0
    # Not -|t|, whose derivative at 0 some libraries take to be 0.
    small = xp.exp(xp.where(upper, -t, t))
    return xp.where(upper, 1.0, small) / (1 + small)
