"""What a `Fit` computes on request, from its arrays as rows: curves and bands."""

import functools
from typing import Any

from .._arrays import norm
from .._backend import Array, backend_of, batch_size
from .._basis import WorkingBasis
from .._basis.spline import SplineBasis
from .._data import Predictors, fill_gaps
from .._linalg.least_squares import Factor


def over_tiles(
    rows: tuple[Any, ...], basis: WorkingBasis, x: Predictors, *, function: Any, **options: Any
) -> Array:
    points, terms = max(p.high.shape[1] for p in x), rows[0].shape[1]
    if function is not curve_at:
        footprint = rows[1].footprint(points=points)
    elif batch_size((basis, x)) == 1:
        footprint = 32 * points
    else:
        footprint = (
            32 * points * (1 + (basis.degree + 1 if isinstance(basis, SplineBasis) else terms))
        )
    apply = functools.partial(function, **options)
    return backend_of(rows).map_differentiable(lambda t: apply(*t), (*rows, basis, x), footprint)


def curve_at(
    coef: Array, failed: Array, basis: WorkingBasis, x: Predictors, *, order: int
) -> Array:
    x, missing = _without_gaps(x)
    return _blank(failed[:, None], missing, basis.curve(coef, x, order))


def band_at(
    coef: Array,
    factor: Factor,
    sigma_hat: Array,
    known: Array,
    noise: Array | None,
    basis: WorkingBasis,
    x: Predictors,
    *,
    counts: bool,
) -> Array:
    """The error of the curve, or with the `noise` of a new point, or with that of `counts`."""
    xp, (x, missing) = backend_of(coef).xp, _without_gaps(x)
    band = factor.curve_deviations(basis, coef, x) * sigma_hat[:, None]
    if counts:
        mean = basis.curve(coef, x, 0)
        noise = xp.where(mean <= 0, 0, xp.sqrt(xp.where(mean <= 0, 1, mean)))
    elif noise is not None:
        noise = noise[:, None]
    if noise is not None:
        band = norm(xp.stack(xp.broadcast_arrays(band, noise), axis=-1))
    return _blank(~known[:, None], missing, band)


def _without_gaps(x: Predictors) -> tuple[Predictors, Array]:
    """x with a fill value for NaN, which would otherwise reach the gradient, and where it was."""
    backend = backend_of(x)
    missing = functools.reduce(lambda a, b: a | b, (p.high != p.high for p in x))
    return (fill_gaps(x, ~missing) if backend.may_any(missing) else x), missing


def _blank(signals: Array, points: Array, values: Array) -> Array:
    backend = backend_of(values)
    for mask in (signals, points):
        if backend.may_any(mask) or mask.shape[0] > values.shape[0]:
            values = backend.xp.where(mask, float("nan"), values)
    return values
