"""Turns the result of a plain call into a Dataset, and joins those of several variables."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from .._backend import HOST, Array, backend_of, is_foreign, leaves, read
from .._linalg.status import Status
from .._result import Fit, checks, storage
from .._spectral.periodogram import Periodogram
from . import attributes
from .arguments import Dims, Labelled

_OF_EVERY_FIT = ("term", "coef", "stderr", "rss", "dof", "status")


def check_names(data: Labelled, names: Iterable[str] = _OF_EVERY_FIT) -> None:
    taken = {*data.array.dims, *data.array.coords} - set(data.dims)
    _refuse(name for name in names if name in taken)


def _refuse(names: Iterable[Hashable]) -> None:
    for name in names:
        raise ValueError(f"the result needs the name {name!r}; rename it in the array")


def fit_as_dataset(data: Labelled, result: Fit, names: Sequence[str] | None = None) -> Any:
    batch, terms = data.batch, (*data.batch, "term")
    variables = {
        "coef": (terms, result.coef),
        "stderr": (terms, result.stderr),
        "rss": (batch, result.rss),
        "dof": (batch, result.dof),
        "status": _status(data, result.status),
    }
    sample = result if result._chunks is None else result._chunks.probe
    if result.alpha is not None:
        variables["alpha"] = batch, result.alpha
    if sample._edf is not None:
        variables["edf"] = batch, result.edf
    if result.degree is not None:
        variables |= {"degree": (batch, result.degree), "variances": (terms, result.variances)}
    if (outliers := result.outliers) is not None:
        marks = xr.Variable((*batch, *data.samples), outliers)
        variables["outliers"] = marks.transpose(*data.array.dims)
        _refuse(d for d in data.dims if d in (*_OF_EVERY_FIT, *variables))
    t, *others = checks.checks_of(result)
    variables[checks.T_VALUES] = terms, t
    for name, array in zip((checks.TEST_DOF, checks.KEY, checks.KEY_SQUARED), others, strict=True):
        variables[name] = batch, array
    check_names(data, variables)

    dims = list(map(str, data.dims))
    attrs = {
        attributes.VERSION: storage.FORMAT,
        attributes.DIM: "_".join(dims),
        attributes.DIMS: json.dumps(dims),
        attributes.X_UNIT: storage.unit_as_text(result._units[0]),
        attributes.Y_UNIT: storage.unit_as_text(read(data.array.data, "y").unit),
        attributes.SCALED: int(result._scaled),
    }
    if result._several:
        attrs[attributes.X_UNITS] = json.dumps(list(map(storage.unit_as_text, result._units)))
    labels = xr.Variable("term", HOST.asarray(list(names or result.names), object))
    coords = _coordinates(data, batch if outliers is None else data.array.dims) | {"term": labels}
    return xr.Dataset(variables, coords, attributes.of_the_data(data.array.attrs) | attrs)


def with_stored_form(dataset: Any, result: Fit, basis: Any, x: Any) -> Any:
    """The Dataset of a linear fit, with what `predict` needs if its basis is built in."""
    dataset.attrs[attributes.BASIS] = repr(basis)
    known = not any(is_foreign(a) and backend_of(a).lazy for a in leaves((x, basis)))
    if (described := storage.describe(result, known=known)) is None:
        return dataset
    (description, knots), batch = described, dataset["status"].dims
    names = [storage.MULTIPLIER, storage.SQUARES, *storage.variables_of(description)]
    working, *arrays = storage.arrays_of(result)
    # A dimension of its own, so that selecting or sorting terms cannot change the curve.
    variables = {storage.WORKING: ((*batch, "working_term"), working)}
    for name, array in zip(names, arrays, strict=True):
        core = storage.core_dimension(name)
        variables[name] = ((*batch, core), array) if core else (batch, array[..., 0])
    dates = result._units[0] is not None and result._units[0].calendar is not None
    dataset.attrs |= {attributes.FORM: json.dumps(description), attributes.X_IS_DATE: int(dates)}
    variables[checks.KEYED_SQUARES] = _keyed(dataset, variables[storage.SQUARES][1])
    variables[checks.KEYED_FORM] = _keyed(dataset, attributes.checksum(dataset.attrs))
    # As coordinates, which arithmetic on the results leaves alone, or drops if they differ.
    breakpoints = {n: (storage.core_dimension(n), a) for n, a in knots.items()}
    return dataset.assign(variables).assign_coords(breakpoints)


def with_design(dataset: Any, description: str) -> Any:
    """The Dataset of `regress`, with what `predict` needs."""
    dataset.attrs[attributes.DESIGN] = description
    return dataset.assign({checks.KEYED_FORM: _keyed(dataset, attributes.checksum(dataset.attrs))})


def _keyed(dataset: Any, value: Array | int) -> tuple[Dims, Array]:
    key = dataset.variables[checks.KEY]
    return key.dims, key.data * value


def periodogram_as_dataset(data: Labelled, result: Periodogram) -> Any:
    variables = {
        "power": ((*data.batch, "frequency"), result.power),
        "best_frequency": (data.batch, result.best_frequency),
        "status": _status(data, result.status),
    }
    backend = backend_of(result.frequency)
    if backend.lazy:
        # The frequencies are lazy if x is, and building an index would compute them.
        grid = xr.Coordinates({"frequency": ("frequency", result.frequency)}, indexes={})
    else:
        grid = xr.Coordinates({"frequency": backend.to_host(result.frequency)})
    attrs = attributes.of_the_data(data.array.attrs)
    return xr.Dataset(variables, _coordinates(data, data.batch), attrs).assign_coords(grid)


def _status(data: Labelled, status: Array) -> Any:
    flags = {
        "flag_values": [int(code) for code in Status],
        "flag_meanings": " ".join(code.name for code in Status),
    }
    return data.batch, status, flags


def _coordinates(data: Labelled, dims: Iterable[Hashable]) -> dict[Hashable, Any]:
    return {name: c for name, c in data.array.coords.items() if set(c.dims) <= set(dims)}


def join(results: Mapping[str, Any], source: Any) -> Any:
    """The fits of the variables of `source`. Each one's attributes go with its `coef`."""
    variables: dict[Hashable, Any] = {}
    coords: dict[Hashable, Any] = {}
    for prefix, result in results.items():
        for name, variable in result.variables.items():
            if name in result.coords and name not in _names_in(result.attrs):
                coords[name] = variable
                continue
            if (key := f"{prefix}_{name}") in variables or key in source.coords:
                raise ValueError(
                    f"the result needs the name {key!r} twice; rename the variable {prefix!r}"
                )
            (coords if name in result.coords else variables)[key] = variable
        variables[f"{prefix}_coef"].attrs = attributes.onto_coef(result.attrs)
    attrs = {attributes.VERSION: storage.FORMAT, attributes.VARIABLES: json.dumps(list(results))}
    return xr.Dataset(variables, coords, attributes.of_the_data(source.attrs) | attrs)


def for_each_variable(dataset: Any, member: str, function: Callable[[Any], Any]) -> Any:
    """`function` of a result; or, if it is that of a Dataset, of the fit of each variable."""
    attributes.check_version(dataset.attrs, member)
    if attributes.VARIABLES not in dataset.attrs:
        return function(dataset)
    found = {}
    # Merged results have the list of the first alone.
    merged = [
        str(name).removesuffix("_coef")
        for name, variable in dataset.variables.items()
        if attributes.VERSION in variable.attrs
    ]
    for prefix in dict.fromkeys((*json.loads(dataset.attrs[attributes.VARIABLES]), *merged)):
        if f"{prefix}_coef" in dataset:
            attrs = attributes.from_coef(dataset[f"{prefix}_coef"].attrs)
            own = {f"{prefix}_{name}": name for name in _names_in(attrs)}
            own = {key: name for key, name in own.items() if key in dataset.variables}
            others = [name for name in dataset.data_vars if name not in own]
            one = dataset.drop_vars(others).rename_vars(own)
            one.attrs = attrs
            found[prefix] = function(one)
    if not found:
        raise ValueError(f"{member} needs the variables '<name>_coef', which have been dropped")
    return xr.Dataset(found, attrs=attributes.of_the_data(dataset.attrs))


def _names_in(attrs: Mapping[Any, Any]) -> list[str]:
    """The variables of one fit that `predict` and `pvalues` read."""
    description = json.loads(attrs.get(attributes.FORM, "[]"))
    fixed = "coef", "stderr", "rss", "dof", storage.WORKING, storage.MULTIPLIER, storage.SQUARES
    return [
        *fixed,
        *checks.NAMES,
        *storage.variables_of(description),
        *storage.knots_of(description),
    ]
