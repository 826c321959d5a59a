"""What a `Fit` computes on request, from its arrays as rows: curves, bands and errors."""

import functools
from collections.abc import Callable
from typing import Any

from ._arrays import adjoint, multiply, norm, per_signal
from ._backend import Array, backend_of, batch_size, compiled
from ._basis import Form
from ._basis.form import report
from ._samples import Predictors, stand_in


def over_tiles(
    rows: tuple[Array, ...], form: Form, x: Predictors, *, function: Any, **options: Any
) -> Array:
    terms, points = rows[0].shape[1], max(p.high.shape[1] for p in x)
    vectors = 4 if function is curve_at and batch_size((form, x)) == 1 else 4 + 4 * terms
    apply = functools.partial(function, **options)
    return backend_of(rows).map_smoothly(
        lambda t: apply(*t), (*rows, form, x), 8 * points * vectors
    )


def curve_at(coef: Array, failed: Array, form: Form, x: Predictors, *, order: int) -> Array:
    x, missing = _without_gaps(x)
    return _blank(failed[:, None], missing, form.curve(coef, x, order))


def band_at(
    coef: Array, factor: Array, spread: Array, known: Array, form: Form, x: Predictors
) -> Array:
    backend = backend_of(coef)
    xp = backend.xp
    x, missing = _without_gaps(x)
    columns = backend.cast(form.slopes(coef, x), coef.dtype)
    deviations = multiply(factor, xp.permute_dims(columns, (1, 0, 2)))
    return _blank(~known[:, None], missing, norm(xp.matrix_transpose(deviations)) * spread[:, None])


def _without_gaps(x: Predictors) -> tuple[Predictors, Array]:
    """x with a stand-in for NaN, which would otherwise reach the gradient, and where it stood."""
    backend = backend_of(x)
    missing = functools.reduce(lambda a, b: a | b, (p.high != p.high for p in x))
    return (stand_in(x, ~missing) if backend.maybe_any(missing) else x), missing


def _blank(signals: Array, points: Array, values: Array) -> Array:
    backend = backend_of(values)
    for mask in (signals, points):
        if backend.maybe_any(mask) or mask.shape[0] > values.shape[0]:
            values = backend.fill(mask, float("nan"), values)
    return values


@compiled
def reported_errors(
    rows: tuple[Array, ...], form: Form, *, function: Callable[[Array], Array]
) -> Array:
    backend = backend_of(rows)

    def errors_of(tile: Any) -> Array:
        factor, spread, known, tile_form = tile
        values = function(report(tile_form, factor * spread[:, None, None])[0])
        unknown = per_signal(~known, values)
        return backend.contiguous(backend.fill(unknown, float("nan"), values))

    return backend.map_smoothly(errors_of, (*rows, form), 64 * rows[0].shape[2] ** 2)


def covariance(factor: Array) -> Array:
    backend = backend_of(factor)
    return backend.conj(backend.matmul(adjoint(factor), factor))


def standard_errors(factor: Array) -> Array:
    return norm(backend_of(factor).xp.matrix_transpose(factor))
