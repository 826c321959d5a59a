"""Common models for `curve_fit`, as plain functions for every array library.

`amplitude` is the height over `offset`, and is negative for a dip. Parameters broadcast against x.

Each model has `guess(x, y)`, which returns a start for each of its parameters. y is one signal
`(m,)` or many `(..., m)`, with NaN in its gaps, and x broadcasts against it, in any order. A centre
has the precision of x, and the others that of y. Within `curve_fit` the guess also heeds the
weights, the bounds and the given values, and resists outliers if the loss or `clip` does.

A fit reports each width as positive, unless its bounds or a fixed value say otherwise.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from ._backend import HOST, Array, backend_of, host, read
from ._models import shapes
from ._models.curves import guess_logistic, guess_peak, guess_pseudo_voigt
from ._models.guess import Guess
from ._models.spots import guess_spot
from ._models.symmetries import HalfTurn, Levels, QuarterTurn, Symmetry, Width

__all__ = [
    "elliptical_gaussian_2d",
    "gaussian",
    "gaussian_2d",
    "logistic",
    "lorentzian",
    "pseudo_voigt",
]

_F = TypeVar("_F", bound=Callable[..., Any])


def _guessed_by(
    method: Callable[..., Any], predictors: int, *symmetries: Symmetry, **options: Any
) -> Callable[[_F], _F]:
    def attach(model: _F) -> _F:
        model.guess = Guess(model, method, predictors, symmetries, **options)  # type: ignore[attr-defined]
        return model

    return attach


@_guessed_by(guess_peak, 1, Width(2), shape=shapes.gaussian, fwhm_per_width=shapes.FWHM_PER_SIGMA)
def gaussian(x: Any, amplitude: Any, center: Any, sigma: Any, offset: Any) -> Array:
    """offset + amplitude·exp(-(x - center)² / (2·sigma²))."""
    x, amplitude, center, sigma, offset = _operands([x], amplitude, center, sigma, offset)
    t = (x - center) / sigma
    return offset + amplitude * backend_of(t).xp.exp(-0.5 * (t * t))


@_guessed_by(guess_peak, 1, Width(2), shape=shapes.lorentzian)
def lorentzian(x: Any, amplitude: Any, center: Any, fwhm: Any, offset: Any) -> Array:
    """offset + amplitude / (1 + 4·(x - center)² / fwhm²)."""
    x, amplitude, center, fwhm, offset = _operands([x], amplitude, center, fwhm, offset)
    return offset + amplitude * shapes.lorentzian((x - center) / fwhm)


@_guessed_by(guess_pseudo_voigt, 1, Width(2))
def pseudo_voigt(
    x: Any, amplitude: Any, center: Any, fwhm: Any, fraction: Any, offset: Any
) -> Array:
    """A Lorentzian and a Gaussian of one `fwhm`. `fraction` is the former's share of the height."""
    x, amplitude, center, fwhm, fraction, offset = _operands(
        [x], amplitude, center, fwhm, fraction, offset
    )
    return offset + amplitude * shapes.pseudo_voigt((x - center) / fwhm, fraction)


@_guessed_by(guess_logistic, 1, Levels(0, 1, 3))
def logistic(x: Any, bottom: Any, top: Any, center: Any, slope: Any) -> Array:
    """bottom + (top - bottom) / (1 + exp(-slope·(x - center))).

    Its guess has `bottom` ≤ `top`, and a negative `slope` for a falling curve. So has a fit,
    unless its start, bounds or fixed values have them the other way.
    """
    x, bottom, top, center, slope = _operands([x], bottom, top, center, slope)
    return bottom + (top - bottom) * shapes.sigmoid(slope * (x - center))


@_guessed_by(guess_spot, 2, Width(3), elliptical=False)
def gaussian_2d(
    x: Any, amplitude: Any, center_x: Any, center_y: Any, sigma: Any, offset: Any
) -> Array:
    """A round Gaussian spot. x is a tuple (x₀, x₁), in which the centre is (center_x, center_y)."""
    x0, x1, amplitude, center_x, center_y, sigma, offset = _operands(
        _pair(x), amplitude, center_x, center_y, sigma, offset
    )
    u, v = (x0 - center_x) / sigma, (x1 - center_y) / sigma
    return offset + amplitude * backend_of(u).xp.exp(-0.5 * (u * u + v * v))


@_guessed_by(guess_spot, 2, HalfTurn(5), QuarterTurn(3, 4, 5), Width(3), Width(4), elliptical=True)
def elliptical_gaussian_2d(
    x: Any,
    amplitude: Any,
    center_x: Any,
    center_y: Any,
    sigma_x: Any,
    sigma_y: Any,
    angle: Any,
    offset: Any,
) -> Array:
    """As `gaussian_2d`, with two widths. `angle` turns the `sigma_x` axis from x₀ toward x₁.

    It is in radians, and its guess lies within ±π/4. A fit reports it within π/2 of zero, or of a
    start beyond ±π/4.
    """
    x0, x1, amplitude, center_x, center_y, sigma_x, sigma_y, angle, offset = _operands(
        _pair(x), amplitude, center_x, center_y, sigma_x, sigma_y, angle, offset
    )
    dx, dy = x0 - center_x, x1 - center_y
    xp = backend_of(dx).xp
    functions = math if isinstance(angle, float) else xp
    cos, sin = functions.cos(angle), functions.sin(angle)
    u, v = (cos * dx + sin * dy) / sigma_x, (cos * dy - sin * dx) / sigma_y
    return offset + amplitude * xp.exp(-0.5 * (u * u + v * v))


def _pair(x: Any) -> list[Any]:
    # An array with two rows may as well be the x of two signals.
    if not isinstance(x, tuple | list) or len(x) != 2:
        raise TypeError(f"x must be a tuple of two arrays for this model, not {x!r:.60}")
    return list(x)


def _operands(x: list[Any], *parameters: Any) -> list[Any]:
    """Host data as arrays of the call's library. A scalar parameter, as a float, widens nothing."""
    given = [*x, *parameters]
    backend = next((b for b in map(backend_of, given) if b is not HOST), HOST)
    for k, value in enumerate(given):
        if backend_of(value) is HOST:
            reading = read(value, "x" if k < len(x) else "a parameter")
            if k >= len(x) and reading.unit is not None:
                raise TypeError(f"parameters must be plain numbers, as in coef, not {value!r:.60}")
            array = reading.filled()
            given[k] = float(array) if k >= len(x) and not array.ndim else host.move(array, backend)
    return given
