"""Tests, intervals and measures of a fit. Each takes a `Fit` that is not lazy.

A failed signal's NaN is put in last, so that it stays out of the derivatives of the others.
"""

import functools
import math
from typing import Any, NamedTuple

from .._arrays import from_rows, read_numbers, to_rows
from .._backend import Array, backend_of, common_backend, tree_map
from .._linalg.rounding import curve_rounding
from .._linalg.status import Status, has_failed
from .combinations import combine, widest_like, working_rows
from .distributions import P_FOOTPRINT, normal_quantile, student_quantile, two_sided_p
from .errors import has_scale, standard_errors_of
from .estimable import is_constrained, is_estimable


class Contrast(NamedTuple):
    """What `Fit.contrast` returns. Each has the batch's shape, then an axis for any rows of c."""

    #: c·coef.
    value: Array
    #: Its standard error.
    stderr: Array
    #: Their ratio.
    tvalue: Array
    #: The two-sided p-value of the hypothesis that c·coef is zero.
    pvalue: Array


def t_values(fit: Any) -> Array:
    backend, stderr, level = backend_of(fit.status), fit.stderr, _rounding_level(fit)
    rounding = backend.if_any(
        level > 0,
        lambda: standard_errors_of(backend.detach(fit._replace(basis=None)), level),
        lambda: backend.xp.zeros_like(stderr),
    )
    return _ratio(fit.coef, stderr, rounding)


def p_values(fit: Any) -> Array:
    return _p_of(fit, t_values(fit))


def intervals(fit: Any, level: float) -> Array:
    """The two parts of a complex coefficient share its variance, and have twice the `dof`."""
    backend, stderr = backend_of(fit.status), fit.stderr
    xp, parts = backend.xp, 1 + backend.finfo(fit.coef.dtype).is_complex
    half = backend.keep(stderr == stderr, stderr)
    if fit._scaled:
        dof = parts * backend.cast(xp.where(fit.dof > 0, fit.dof, 1), stderr.dtype)
        quantile = functools.partial(student_quantile, level=level)
        rows = backend.map_differentiable(quantile, xp.reshape(dof, (-1, 1)), P_FOOTPRINT)
        half = half * xp.reshape(rows, (*dof.shape, 1))
    else:
        half = half * normal_quantile(level)
    half = xp.where(stderr == stderr, half, math.nan)
    if parts == 2:
        half = backend.cast(half, fit.coef.dtype) * ((1 + 1j) * math.sqrt(0.5))
    return xp.stack([fit.coef - half, fit.coef + half], axis=-1)


def contrasts(fit: Any, c: Any) -> Contrast:
    backend, n = common_backend(**{"the fit": fit.status, "c": c}), fit.coef.shape[-1]
    if backend.xp is not backend_of(fit.status).xp:
        raise TypeError(f"c is a {backend.xp.__name__} array, but the fit was made with NumPy")
    c, xp = read_numbers(c, "c", backend), backend.xp
    if c.ndim not in (1, 2) or c.shape[-1] != n:
        raise ValueError(f"c must have shape ({n},) or (k, {n}), but its shape is {tuple(c.shape)}")
    if backend.finfo(c.dtype).is_complex > backend.finfo(fit.coef.dtype).is_complex:
        raise TypeError("c must be real, as the coefficients are, but it is complex")
    found = _contrasts(fit, xp.reshape(backend.cast(c, widest_like(c)), (-1, n)))
    return found if c.ndim == 2 else tree_map(lambda a: a[..., 0], found)


def _contrasts(fit: Any, c: Array) -> Contrast:
    backend, batch = backend_of(fit.status), tuple(fit.status.shape)
    xp, is_linear = backend.xp, fit._names is None or fit._takes_rows
    scales = xp.stack(xp.broadcast_arrays(fit._sigma_hat, _rounding_level(fit)), axis=-1)
    rows = fit.coef, fit._working_coef if is_linear else None, scales
    coef, working, scales = tree_map(lambda a: to_rows(a, batch), rows)
    factor = tree_map(lambda a: to_rows(a, batch, 2), fit._factor)
    found = combine(coef, working, factor, scales, working_rows(fit), c)
    value, errors = (from_rows(a, batch) for a in found)

    determined = (fit.status != int(Status.RANK_DEFICIENT))[..., None]
    if (estimable := is_estimable(fit, c)) is not None:
        is_full = fit.rank == c.shape[1] if is_linear else ~xp.any(fit._undetermined, axis=-1)
        determined = xp.where(is_full[..., None], determined, estimable)
    determined = determined & ~has_failed(fit.status)[..., None] & (value == value)
    value = xp.where(determined, value, math.nan)
    stderr = _blank(has_scale(fit)[..., None] & determined, errors[..., 0])
    t = _ratio(value, stderr, errors[..., 1])
    if fit._constraints is not None:
        t = _blank(~is_constrained(fit, backend.cast(c, fit.coef.dtype)), t)
    return Contrast(value, stderr, t, _p_of(fit, t))


def r_squared(fit: Any) -> Array:
    backend, total = backend_of(fit.status), fit._total_norm
    xp, good = backend.xp, ~has_failed(fit.status)
    residual = backend.keep(good, fit._residual_norm)
    if total is None:
        return residual * math.nan
    good = good & (total > 0)
    return _blank(good, 1 - (residual / xp.where(good, total, 1)) ** 2)


def information_criterion(fit: Any, bayesian: bool) -> Array:
    backend, good = backend_of(fit.status), ~has_failed(fit.status)
    xp, real = backend.xp, fit.rss.dtype
    count = fit.dof + fit.edf
    count = xp.where(good, xp.round(backend.cast(backend.detach(count), real)), 1)
    if fit._absolute_sigma or fit._poisson:
        deviance = fit.cost if fit._penalty is None else fit.cost - fit._penalty
    else:
        inexact = good & (fit._residual_norm > 0)
        if fit._scaled:
            # Otherwise rounding would choose between two models that both fit exactly.
            level = curve_rounding(fit._data_norm, fit._total_norm)
            inexact = inexact & ~(fit._has_errors & (fit._sigma_hat * xp.sqrt(count) <= level))
        deviance = count * (2 * xp.log(xp.where(inexact, fit._residual_norm, 1)) - xp.log(count))
        deviance = xp.where(inexact, deviance, -math.inf)
    return _blank(good, deviance + (xp.log(count) if bayesian else 2) * backend.cast(fit.edf, real))


def noise_of(fit: Any) -> tuple[Array, Array]:
    """The standard deviation of a point of unit weight, and where it is known."""
    backend, real = backend_of(fit.status), fit.rss.dtype
    xp, known = backend.xp, fit._has_errors & ~has_failed(fit.status)
    if fit._absolute_sigma:
        return xp.ones_like(fit.rss), known
    known = known & (fit.dof > 0)
    if fit._scale is not None:
        return backend.keep(known, fit._scale), known
    dof = backend.cast(xp.where(known, fit.dof, 1), real)
    return backend.keep(known, fit._residual_norm) / xp.sqrt(dof), known


def _rounding_level(fit: Any) -> Array:
    """The `curve_rounding` of the signals whose errors are only rounding, and zero for the others.

    They are if the residuals are, or if they are less than one rounding of the curve. Many points
    average noise away, but not the rounding of the solver.
    """
    backend, level = backend_of(fit.status), curve_rounding(fit._data_norm, fit._total_norm)
    sigma_hat, count = backend.detach((fit._sigma_hat, fit.dof + fit.edf))
    residuals = sigma_hat * backend.xp.sqrt(backend.cast(count, level.dtype))
    least = backend.finfo(level.dtype).eps * fit._data_norm
    return backend.keep(has_scale(fit) & ((residuals <= level) | (sigma_hat <= least)), level)


def _ratio(value: Array, stderr: Array, rounding: Array) -> Array:
    """A value within its `rounding` has no test. Nor has a held one, whose rounding is zero too."""
    backend = backend_of(value)
    xp = backend.xp
    resolved = (xp.abs(value) > rounding) | (rounding == 0)
    usable = resolved & (stderr > 0) & (value == value)
    exact = resolved & (stderr == 0) & (rounding > 0)
    limit = xp.where(exact, backend.detach(value) * math.inf, math.nan)
    return xp.where(usable, backend.keep(usable, value) / xp.where(usable, stderr, 1), limit)


def _p_of(fit: Any, t: Array) -> Array:
    backend = backend_of(t)
    xp, k = backend.xp, t.shape[-1]
    dof = xp.reshape(fit.dof, (-1, 1)) if fit._scaled else None
    rows = xp.reshape(t, (math.prod(t.shape[:-1]), k)), dof
    p = backend.map_differentiable(lambda tile: two_sided_p(*tile), rows, P_FOOTPRINT * k)
    return xp.reshape(p, t.shape)


def _blank(known: Array, values: Array) -> Array:
    return backend_of(values).xp.where(known, values, math.nan)
