"""The p-values of a Dataset."""

import math
from typing import Any

from .._backend import Array, backend_of
from .._result import checks, storage
from .._result.distributions import P_FOOTPRINT, two_sided_p
from . import attributes
from .elementwise import elementwise
from .prediction import coefficient_sizes

# Fits to constants of 5 to 5,000 points, in both precisions, erred by up to 2·(2 + √dof) roundings
# of the size of the curve. This allows twice that.
_ROUNDINGS = 4


def pvalues(dataset: Any) -> Any:
    version = attributes.check_version(dataset.attrs, "pvalues")
    found = _from_tests(dataset) if version > 3 else _from_errors(dataset, version)
    if version <= 3 and checks.KEY in dataset:
        # Later results that were joined to this one do not go by its attributes.
        found = found.where(dataset[checks.KEY].isnull(), _from_tests(dataset))
    batch = dataset[storage.MULTIPLIER].dims if storage.MULTIPLIER in dataset else ()
    return found.transpose(*batch, ..., missing_dims="ignore").rename("pvalues")


def _from_tests(dataset: Any) -> Any:
    names = "coef", "stderr", checks.T_VALUES, checks.KEY, checks.KEY_SQUARED, checks.TEST_DOF
    coef, stderr, *others, dof = _variables(dataset, *names)
    return elementwise(_p_values, stderr, elementwise(checks.t_values, coef, stderr, *others), dof)


def _from_errors(dataset: Any, version: int) -> Any:
    """Formats 1 to 3 hold no tests, only `coef`, `stderr` and `dof`."""
    attrs = dataset.attrs
    # Before format 3 nothing says so, but most fits scaled their errors by the rss.
    scaled = (
        attributes.get(attrs, attributes.SCALED) if version > 2 else attrs.get(attributes.SCALED, 1)
    )
    coef, stderr = _variables(dataset, "coef", "stderr")
    multiplier = dataset.get(storage.MULTIPLIER, 1)
    if not scaled:
        # No such error is zero because the fit is exact.
        return elementwise(_p_values, stderr, elementwise(_t_values, coef, stderr, 1, multiplier))
    t = elementwise(_t_values, coef, stderr, dataset.get("rss", 1), multiplier)
    t, dof = _without_rounding(t, dataset), dataset["dof"]
    return elementwise(_p_values, stderr, t, dof.where(dof > 0, 0))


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
    return elementwise(_blank_within, t, coef, stderr, dof, *bounds)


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
    p = backend.map_tiles(lambda tile: _two_sided_p(*tile), rows, P_FOOTPRINT)
    return backend.cast(xp.reshape(p, arrays[0].shape), stderr.dtype)


def _two_sided_p(t: Array, dof: Array = None) -> Array:
    backend = backend_of(t)
    if dof is None or not backend.may_any(~(normal := dof == checks.INFINITE)):
        return two_sided_p(t)
    p = two_sided_p(t, dof)
    return backend.xp.where(normal, two_sided_p(t), p) if backend.may_any(normal) else p


def _variables(dataset: Any, *names: str) -> list[Any]:
    if missing := [name for name in names if name not in dataset]:
        raise ValueError(f"pvalues needs the variable {missing[0]!r}, which has been dropped")
    return [dataset[name] for name in names]
