"""The standard errors and covariance of a `Fit` that is not lazy."""

import math
from collections.abc import Callable
from typing import Any

from .._arrays import adjoint, from_rows, nonzero, norm, per_signal, to_rows
from .._backend import Array, backend_of, compiled, leaves, tree_map
from .._basis import WorkingBasis
from .._basis.working import change_basis
from .combinations import working_rows
from .estimable import is_estimable, is_set_by_constraints


def covariance_of(fit: Any) -> Array:
    cov, estimable = _errors(fit, covariance, fit._sigma_hat), is_estimable(fit)
    if estimable is None or not backend_of(cov).may_any(~estimable):
        return cov
    return backend_of(cov).xp.where(estimable[..., None] & estimable[..., None, :], cov, math.nan)


def standard_errors_of(fit: Any, sigma_hat: Array | None = None) -> Array:
    """By default for the fit's own σ̂."""
    errors = _errors(fit, standard_errors, fit._sigma_hat if sigma_hat is None else sigma_hat)
    backend, estimable = backend_of(errors), is_estimable(fit)
    if estimable is not None:
        errors = backend.xp.where(estimable, errors, math.nan)
    if fit._constraints is None:
        return errors
    return backend.keep(~is_set_by_constraints(fit) | (errors != errors), errors)


def is_held(fit: Any) -> Array:
    """The coefficients that would have no error, whatever the noise."""
    return standard_errors_of(fit, nonzero(fit._sigma_hat)) == 0


def has_scale(fit: Any) -> Array:
    """Whether what `is_estimable` has an error."""
    return fit._has_errors if fit._has_scale is None else fit._has_scale


def _errors(fit: Any, function: Callable[[Array], Array], sigma_hat: Array) -> Array:
    batch = tuple(fit.status.shape)
    factor = tree_map(lambda a: to_rows(a, batch, 2), fit._factor)
    rows = factor, to_rows(sigma_hat, batch, 0), to_rows(has_scale(fit), batch, 0)
    return from_rows(_reported_errors(rows, working_rows(fit), function=function), batch)


@compiled
def _reported_errors(
    rows: tuple[Any, ...], basis: WorkingBasis, *, function: Callable[[Array], Array]
) -> Array:
    backend, factor = backend_of(rows), rows[0]
    # Then a shared factor is read once, and a band is never made dense.
    as_they_are = function is standard_errors and not basis.changes_basis

    def errors_of(tile: Any) -> Array:
        factor, sigma_hat, known, tile_basis = tile
        if as_they_are:
            values = factor.deviations() * sigma_hat[:, None]
        else:
            values = function(
                change_basis(tile_basis, factor.dense() * sigma_hat[:, None, None])[0]
            )
        unknown = per_signal(~known, values)
        return backend.contiguous(backend.xp.where(unknown, float("nan"), values))

    footprint = factor.footprint(rows=0 if as_they_are else leaves(factor)[0].shape[2])
    return backend.map_differentiable(errors_of, (*rows, basis), footprint)


def covariance(factor: Array) -> Array:
    backend = backend_of(factor)
    return backend.conj(backend.matmul(adjoint(factor), factor))


def standard_errors(factor: Array) -> Array:
    return norm(backend_of(factor).xp.matrix_transpose(factor))
