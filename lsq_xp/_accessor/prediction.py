"""Evaluates a Dataset at labelled points."""

import functools
import json
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import xarray as xr

from .._backend import HOST, Array, Reading, Unit, backend_of, read, tree_map
from .._data import Units, on_axis, read_real
from .._result import checks, prediction, storage
from .._result.names import unique
from . import attributes
from .design import predict_rows
from .elementwise import elementwise


def predict(dataset: Any, coordinate: Any) -> Any:
    version = attributes.check_version(dataset.attrs, "predict")
    is_regression = attributes.DESIGN in dataset.attrs
    dataset = _without_other_forms(dataset, version)
    curves = (predict_rows if is_regression else _predict_curves)(dataset, coordinate)
    curves.attrs = attributes.of_curves(dataset.attrs)
    return curves.rename(None)


def _without_other_forms(dataset: Any, version: int) -> Any:
    """NaN coefficients for signals that were fitted otherwise than the attributes say."""
    if checks.KEY not in dataset or checks.KEYED_FORM not in dataset:
        return dataset
    arrays = [dataset[checks.KEYED_FORM], dataset[checks.KEY]]
    if version > 3 and "rss" in dataset:
        arrays.append(dataset["rss"])
    is_other = functools.partial(_is_other, checksum=attributes.checksum(dataset.attrs))
    other = elementwise(is_other, *arrays, dtype=bool)
    blanked = {}
    for name in {"coef", storage.WORKING} & set(dataset):
        variable = dataset[name]
        averaged = [d for d in other.dims if d not in variable.dims]
        blanked[name] = elementwise(_blank, variable, other.any(averaged) if averaged else other)
    return dataset.assign({name: found.variable for name, found in blanked.items()})


def _is_other(keyed: Array, key: Array, rss: Array = None, *, checksum: int) -> Array:
    other, xp = checks.contradicts(keyed, key, checksum), backend_of(keyed).xp
    # A signal that has no check, and did not fail, came from an earlier format or another call.
    return other if rss is None else other | (xp.isnan(keyed) & ~xp.isnan(rss))


def _blank(values: Array, where: Array) -> Array:
    return backend_of(values).xp.where(where, math.nan, values)


def coefficient_sizes(dataset: Any) -> Any:
    """`prediction.coefficient_sizes` over `term`; None if the basis is not stored."""
    if attributes.FORM not in dataset.attrs or "term" not in dataset.coords:
        return None
    description = _description(dataset)[0]
    terms = _terms(description)
    if _missing(dataset, description) or not set(dataset["term"].values.flat) <= set(terms):
        return None
    variables, knots = _variables(dataset, description)
    # The sizes do not depend on the breakpoints, so any one set of joined results serves.
    knots = {
        n: k.isel({d: 0 for d in k.dims if d != storage.core_dimension(n)})
        for n, k in knots.items()
    }
    function = functools.partial(prediction.coefficient_sizes, description)
    sizes = _apply(function, variables, knots, {"term": len(terms)})
    return sizes.assign_coords(term=terms).sel(term=dataset["term"])


def _predict_curves(dataset: Any, coordinate: Any) -> Any:
    description, units = _description(dataset)
    located = _locate_all(dataset.attrs, coordinate, units)
    sizes = {d: n for labels, _ in located for d, n in labels.sizes.items()}
    x = [_on_grid(reading, labels.dims, sizes) for labels, reading in located]
    variables, knots = _variables(dataset, description)
    if differing := [name for name, variable in knots.items() if variable.ndim > 1]:
        raise ValueError(
            f"predict needs one set of breakpoints, but {differing[0]!r} has the dimensions "
            f"{dataset[differing[0]].dims}; select one result at a time"
        )
    terms, kept = _terms(description), []
    if "coef" in dataset and "term" in dataset["coef"].coords:
        coef = dataset["coef"]
        coef = coef if "term" in coef.dims else coef.expand_dims("term")
        labels = coef.get_index("term")
        kept = [term in labels for term in terms]
        variables["coef"] = coef if list(labels) == terms else coef.reindex(term=terms)
    if set(sizes) & (_batch(variables) | {"term"}):
        raise ValueError(f"coordinate must have a new dimension, not {tuple(sizes)}")
    function = functools.partial(prediction.predict, description, x=x, kept=kept)
    curves = _apply(function, variables, knots, sizes)
    for labels, _ in located:
        curves = curves.assign_coords(labels.coords)
    return curves


def _batch(variables: Mapping[str, Any]) -> set[Hashable]:
    core = {"term", "working_term", *map(storage.core_dimension, variables)}
    return {d for v in variables.values() for d in v.dims} - core


def _apply(
    function: Callable[..., Array],
    variables: Mapping[str, Any],
    knots: Mapping[str, Any],
    sizes: Mapping[Hashable, int],
) -> Any:
    """`function` of the arrays and the breakpoints, whose last axis spans dimensions of `sizes`."""
    batch = _batch(variables)
    cores = [[d for d in v.dims if d not in batch] for v in (*variables.values(), *knots.values())]

    def evaluate(*arrays: Array) -> Array:
        rows = {
            n: a if c else a[..., None] for n, a, c in zip(variables, arrays, cores, strict=False)
        }
        # Dask gives every argument the axes of the batch.
        shared = {
            n: a[(0,) * (a.ndim - 1)] for n, a in zip(knots, arrays[len(rows) :], strict=True)
        }
        found = function(rows, shared)
        return backend_of(found).xp.reshape(found, (*found.shape[:-1], *sizes.values()))

    return xr.apply_ufunc(
        evaluate,
        *variables.values(),
        *knots.values(),
        input_core_dims=cores,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[variables[storage.WORKING].dtype],
        dask_gufunc_kwargs={"output_sizes": sizes, "allow_rechunk": True},
        keep_attrs=False,
    )


def _description(dataset: Any) -> tuple[storage.Description, Units]:
    """The stored basis, and the unit of each predictor."""
    attrs = dataset.attrs
    if attributes.FORM not in attrs:
        raise TypeError(
            f"predict needs a fit of built-in bases, with its attribute {attributes.FORM}: "
            "callables are not stored"
        )
    description = json.loads(attrs[attributes.FORM])
    if attributes.X_UNITS in attrs:
        return description, tuple(
            map(storage.unit_from_text, json.loads(attrs[attributes.X_UNITS]))
        )
    if attrs[attributes.VERSION] > 1:
        return description, (storage.unit_from_text(attributes.get(attrs, attributes.X_UNIT)),)
    is_date = attributes.get(attrs, attributes.X_IS_DATE)
    dates = read(HOST.xp.datetime64("1970"), "x").unit if is_date else None
    basis = attrs.get(attributes.BASIS, "")
    return storage.from_format_1(description, basis, dataset.sizes), (dates,)


def _variables(
    dataset: Any, description: storage.Description
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays of the batch that define the working basis and its curves, and the breakpoints."""
    if missing := _missing(dataset, description):
        raise ValueError(f"predict needs the variable {missing[0]!r}, which has been dropped")
    names = storage.WORKING, *storage.variables_of(description), storage.MULTIPLIER, storage.SQUARES
    names += checks.KEY, checks.KEYED_SQUARES
    knots = {name: dataset[name].variable for name in storage.knots_of(description)}
    return {name: dataset[name] for name in names if name in dataset}, knots


def _missing(dataset: Any, description: storage.Description) -> list[str]:
    names = storage.WORKING, *storage.variables_of(description), *storage.knots_of(description)
    return [name for name in names if name not in dataset]


def _terms(description: storage.Description) -> list[str]:
    return list(unique(storage.basis_like(description)._labels()))


def _locate_all(
    attrs: Mapping[Any, Any], coordinate: Any, units: Units
) -> list[tuple[Any, Reading]]:
    """Plain values get the dimension that was fitted; one each, if each predictor had its own."""
    dim, dims = attributes.get(attrs, attributes.DIM), json.loads(attrs.get(attributes.DIMS, "[]"))
    if attributes.X_UNITS not in attrs:
        return [_locate(coordinate, units[0], dim, dim)]
    on_grid = len(dims) == len(units)
    if (
        on_grid
        and isinstance(coordinate, Mapping | xr.Coordinates)
        and all(d in coordinate for d in dims)
    ):
        coordinate = [coordinate[d] for d in dims]
    if not isinstance(coordinate, list | tuple) or len(coordinate) != len(units):
        by_name = f", or a mapping with the keys {dims}" if on_grid else ""
        raise TypeError(
            f"coordinate must be a tuple of {len(units)} predictors, as x was in the fit{by_name}"
        )
    located = [
        _locate(one, unit, dims[k] if on_grid else dim, dims[k] if on_grid else f"x{k}")
        for k, (one, unit) in enumerate(zip(coordinate, units, strict=True))
    ]
    try:
        xr.align(*(labels for labels, _ in located), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            "the predictors in coordinate must have the same points along a dimension they share"
        ) from error
    return located


def _locate(coordinate: Any, unit: Unit | None, dim: str, name: str) -> tuple[Any, Reading]:
    """A predictor with its labels, and its values in the unit of the fit."""
    labelled = isinstance(coordinate, xr.DataArray)
    values = coordinate.compute().data if labelled else coordinate
    if unit is not None and unit.calendar is not None and _is_text(values):
        values = _parse_dates(HOST.xp.asarray(values), unit.calendar)
    x = read_real(values, "coordinate")
    if x.numbers.ndim > 1 and not labelled:
        raise ValueError(
            f"coordinate must be a scalar, 1-D or a DataArray, not of shape {x.numbers.shape}"
        )
    if x.is_date and (unit is None or unit.calendar is None):
        raise TypeError("coordinate holds dates, but the fit was made against numbers")
    if not labelled:
        dims = [dim] * x.numbers.ndim
        coordinate = xr.Dataset(coords={name: (dims, _labels(values, x))})[name]
    return coordinate, on_axis(x, unit, "coordinate", "the x of the fit")


def _on_grid(x: Reading, dims: tuple[Hashable, ...], sizes: Mapping[Hashable, int]) -> Reading:
    """A predictor over `dims`, at every point of the grid of all the predictors, in a row."""

    def flatten(a: Array) -> Array:
        xp = backend_of(a).xp
        a = xp.permute_dims(a, tuple(dims.index(d) for d in sizes if d in dims))
        a = xp.reshape(a, tuple(n if d in dims else 1 for d, n in sizes.items()))
        return xp.reshape(xp.broadcast_to(a, tuple(sizes.values())), (math.prod(sizes.values()),))

    return tree_map(flatten, x)


def _is_text(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(isinstance(item, str) for item in values)
    return isinstance(values, str) or getattr(getattr(values, "dtype", None), "kind", "") == "U"


def _parse_dates(text: Array, calendar: str) -> Array:
    try:
        if calendar == "standard":
            return text.astype("datetime64")
        dates = [
            xr.date_range(str(t), periods=1, calendar=calendar, use_cftime=True)[0]
            for t in text.flat
        ]
    except ValueError as error:
        raise ValueError(f"coordinate holds text that is not a date: {error}") from None
    return HOST.asarray(dates, object).reshape(text.shape)


def _labels(values: Any, x: Reading) -> Any:
    """The values as an index can hold them: times as they came, and quantities as numbers."""
    if x.is_time and not hasattr(values, "jd1"):
        return values
    return values.datetime64 if x.is_date else backend_of(x.numbers).to_host(x.numbers)
