"""What a `Fit` computes on request, from its arrays as rows: curves, bands and errors."""

import functools
from collections.abc import Callable
from typing import Any

from .._arrays import adjoint, multiply, norm, per_signal
from .._backend import Array, backend_of, batch_size, compiled
from .._basis import WorkingBasis
from .._basis.working import change_basis
from .._data import Predictors, fill_gaps


def over_tiles(
    rows: tuple[Array, ...], basis: WorkingBasis, x: Predictors, *, function: Any, **options: Any
) -> Array:
    terms, points = rows[0].shape[1], max(p.high.shape[1] for p in x)
    vectors = 4 if function is curve_at and batch_size((basis, x)) == 1 else 4 + 4 * terms
    apply = functools.partial(function, **options)
    return backend_of(rows).map_differentiable(
        lambda t: apply(*t), (*rows, basis, x), 8 * points * vectors
    )


def curve_at(
    coef: Array, failed: Array, basis: WorkingBasis, x: Predictors, *, order: int
) -> Array:
    x, missing = _without_gaps(x)
    return _blank(failed[:, None], missing, basis.curve(coef, x, order))


def band_at(
    coef: Array, factor: Array, sigma_hat: Array, known: Array, basis: WorkingBasis, x: Predictors
) -> Array:
    backend = backend_of(coef)
    xp = backend.xp
    x, missing = _without_gaps(x)
    columns = basis.jacobian(coef, x)
    dtype = xp.result_type(columns.dtype, coef.dtype)
    factor, columns = backend.cast(factor, dtype), backend.cast(columns, dtype)
    deviations = multiply(factor, xp.permute_dims(columns, (1, 0, 2)))
    return _blank(
        ~known[:, None], missing, norm(xp.matrix_transpose(deviations)) * sigma_hat[:, None]
    )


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


@compiled
def reported_errors(
    rows: tuple[Array, ...], basis: WorkingBasis, *, function: Callable[[Array], Array]
) -> Array:
    backend = backend_of(rows)

    def errors_of(tile: Any) -> Array:
        factor, sigma_hat, known, tile_basis = tile
        values = function(change_basis(tile_basis, factor * sigma_hat[:, None, None])[0])
        unknown = per_signal(~known, values)
        return backend.contiguous(backend.xp.where(unknown, float("nan"), values))

    return backend.map_differentiable(errors_of, (*rows, basis), 64 * rows[0].shape[2] ** 2)


def covariance(factor: Array) -> Array:
    backend = backend_of(factor)
    return backend.conj(backend.matmul(adjoint(factor), factor))


def standard_errors(factor: Array) -> Array:
    return norm(backend_of(factor).xp.matrix_transpose(factor))
