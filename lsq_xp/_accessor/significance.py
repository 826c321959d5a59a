"""The p-values of a Dataset."""

import functools
import math
from collections.abc import Callable
from typing import Any

import xarray as xr

from .._backend import Array, backend_of
from .._result import storage
from .._result.distributions import P_FOOTPRINT, two_sided_p
from . import attributes
from .prediction import coefficient_sizes

# Fits to constants of 5 to 5,000 points, in both precisions, erred by up to 2·(2 + √dof) roundings
# of the size of the curve. This allows twice that.
_ROUNDINGS = 4


def pvalues(dataset: Any) -> Any:
    version = attributes.check_version(dataset.attrs, "pvalues")
    return _from_errors(dataset, version).rename("pvalues")


def _from_errors(dataset: Any, version: int) -> Any:
    """From `coef`, `stderr` and `dof`."""
    attrs = dataset.attrs
    # Before format 3 nothing says so, but most fits scaled their errors by the rss.
    scaled = (
        attributes.get(attrs, attributes.SCALED) if version > 2 else attrs.get(attributes.SCALED, 1)
    )
    coef, stderr = _variables(dataset, "coef", "stderr")
    # Without a scale, no error is zero because the fit is exact.
    dof, rss = (*_variables(dataset, "dof"), dataset.get("rss", 1)) if scaled else (None, 1)
    t = _elementwise(_t_values, coef, stderr, rss, dataset.get(storage.MULTIPLIER, 1))
    if scaled:
        t = _without_rounding(t, dataset)
    return _elementwise(_p_values, stderr, t, *([dof] if scaled else []))


def _t_values(coef: Array, stderr: Array, rss: Any, multiplier: Any) -> Array:
    # A zero standard error gives p = 0 in an exact fit. Otherwise the coefficient was held at a
    # bound or constraint, and has no p-value.
    held = (stderr == 0) & (rss != 0)
    # `multiplier` is not 1 after arithmetic on the Dataset, which invalidates stderr and dof.
    return coef / backend_of(coef).xp.where(held | (multiplier != 1), math.nan, stderr)


def _without_rounding(t: Any, dataset: Any) -> Any:
    """NaN where a coefficient and the residuals are both only the rounding of the curve."""
    coef, stderr, dof = _variables(dataset, "coef", "stderr", "dof")
    bounds = [] if (sizes := coefficient_sizes(dataset)) is None else [sizes]
    if "term" in coef.dims:
        # No |t| exceeds ‖y‖ / σ, and a coefficient's rounding is about eps·stderr·‖y‖ / σ.
        bounds.append(stderr * abs(t).where(stderr > 0).fillna(0).max("term"))
        if sizes is None:
            # An rss of zero leaves only the other coefficients to compare with.
            bounds.append(abs(coef).fillna(0).max("term").where(stderr == 0))
    return _elementwise(_blank_within, t, coef, stderr, dof, *bounds)


def _blank_within(t: Array, coef: Array, stderr: Array, dof: Array, *bounds: Array) -> Array:
    backend = backend_of(t)
    xp, eps = backend.xp, backend.finfo(coef.dtype).eps
    root = xp.sqrt(backend.cast(dof, stderr.dtype))
    size = xp.maximum(xp.abs(coef), stderr * root)
    for bound in bounds:
        t = xp.where(size <= _ROUNDINGS * (2 + root) * eps * bound, math.nan, t)
    return t


def _p_values(stderr: Array, t: Array, dof: Array = None) -> Array:
    backend = backend_of(t)
    xp = backend.xp
    arrays = (t,) if dof is None else xp.broadcast_arrays(t, dof)
    rows = tuple(xp.reshape(a, (math.prod(a.shape), 1)) for a in arrays)
    p = backend.map_tiles(lambda tile: two_sided_p(*tile), rows, P_FOOTPRINT)
    return backend.cast(xp.reshape(p, arrays[0].shape), stderr.dtype)


def _variables(dataset: Any, *names: str) -> list[Any]:
    if missing := [name for name in names if name not in dataset]:
        raise ValueError(f"pvalues needs the variable {missing[0]!r}, which has been dropped")
    return [dataset[name] for name in names]


def _elementwise(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    """`function` of the arrays, chunk by chunk. The result has the type of the `first`."""
    return xr.apply_ufunc(
        functools.partial(_actively, function),
        first,
        *others,
        dask="parallelized",
        output_dtypes=[first.dtype],
        keep_attrs=False,
    )


def _actively(function: Callable[..., Array], *arrays: Any) -> Array:
    with backend_of(arrays[0]).active():
        return function(*arrays)
