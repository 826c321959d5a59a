"""Tests, intervals and measures of a fit. Each takes a `Fit` that is not lazy.

A failed signal's NaN is put in last, so that it stays out of the derivatives of the others.
"""

import functools
import math
from typing import Any, NamedTuple

from .._arrays import from_rows, identity, largest, nonzero, per_signal, read_numbers, to_rows
from .._backend import Array, backend_of, common_backend, tree_map
from .._linalg.least_squares import default_rtol
from .._linalg.lstsq import solve_stack
from .._linalg.status import Status, has_failed
from .distributions import P_FOOTPRINT, normal_quantile, student_quantile, two_sided_p
from .evaluation import contrast_errors, estimable, standard_errors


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


def standard_errors_of(fit: Any) -> Array:
    errors = fit._errors(standard_errors)
    if fit._constraints is None:
        return errors
    return backend_of(errors).keep(~_set_by_constraints(fit) | (errors != errors), errors)


def t_values(fit: Any) -> Array:
    t = _ratio(fit, fit.coef, fit.stderr)
    return t if fit._constraints is None else _blank(~_set_by_constraints(fit), t)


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
    found = _contrasts(fit, xp.reshape(backend.cast(c, fit.coef.dtype), (-1, n)))
    return found if c.ndim == 2 else tree_map(lambda a: a[..., 0], found)


def _contrasts(fit: Any, c: Array) -> Contrast:
    backend, batch = backend_of(fit.status), tuple(fit.status.shape)
    xp, failed = backend.xp, has_failed(fit.status)
    basis = tree_map(lambda a: to_rows(a, batch), fit._working_basis.without_callables())
    # A coefficient that overflowed spoils only the contrasts that use it.
    finite = xp.isfinite(fit.coef)
    value = backend.matmul(backend.keep(finite, fit.coef), xp.matrix_transpose(c))
    real = fit.rss.dtype
    invalid = backend.matmul(backend.cast(~finite, real), xp.matrix_transpose(xp.abs(c))) > 0
    factor = tree_map(lambda a: to_rows(a, batch, 2), fit._factor)
    stderr = contrast_errors((factor, to_rows(fit._sigma_hat, batch, 0)), basis, c)
    stderr, known = from_rows(stderr, batch), fit._has_errors[..., None]
    determined = (fit.status != int(Status.RANK_DEFICIENT))[..., None]
    if fit._gram is not None:
        gram = tree_map(lambda a: to_rows(a, batch, 2), fit._gram)
        deficient = (fit.rank < c.shape[1])[..., None]
        allowed = from_rows(estimable((gram, factor), basis, c), batch)
        determined = xp.where(deficient, allowed, determined)
        known = known | (deficient & fit._has_scale[..., None])
    determined = determined & ~failed[..., None] & ~invalid
    value, stderr = xp.where(determined, value, math.nan), _blank(known & determined, stderr)
    t = _ratio(fit, value, stderr)
    if fit._constraints is not None:
        t = _blank(~_is_constrained(fit, c), t)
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
    dof = backend.cast(xp.where(known, fit.dof, 1), real)
    return backend.keep(known, fit._residual_norm) / xp.sqrt(dof), known


def _set_by_constraints(fit: Any) -> Array:
    matrix = fit._constraints
    return _is_constrained(fit, identity(matrix.shape[-1], matrix.dtype, backend_of(matrix)))


def _is_constrained(fit: Any, c: Array) -> Array:
    """Which rows of c combine those of the constraints. Their standard error is only rounding."""
    backend, given = backend_of(c), fit._constraints
    xp, (p, n) = backend.xp, given.shape[-2:]
    if 0 in (*given.shape, *c.shape):
        return backend.zeros(c.shape[:1], xp.bool)
    matrix = backend.detach(xp.reshape(given, (-1, p, n))[:1, ...])
    dtype = xp.result_type(matrix.dtype, c.dtype)
    matrix = backend.cast(matrix / nonzero(largest(matrix)), dtype)
    scale = nonzero(largest(matrix, 1))
    rows = backend.cast(backend.detach(c), dtype) / scale
    systems = tuple(map(xp.matrix_transpose, (matrix / scale, rows / nonzero(largest(rows)))))
    rtol = default_rtol(n, backend.finfo(dtype).eps)
    rss = solve_stack(systems, dtype=dtype, rtol=rtol, method="svd").rss
    return rss[0, :] <= (4 * default_rtol(n, backend.finfo(c.dtype).eps)) ** 2


def _ratio(fit: Any, value: Array, stderr: Array) -> Array:
    """A value without error is infinitely significant in an exact fit. In any other it was held."""
    backend = backend_of(value)
    xp, usable = backend.xp, (stderr > 0) & (value == value)
    exact = per_signal(fit._sigma_hat == 0, value) & (stderr == 0)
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
