"""Importing this module gives xarray's DataArray and Dataset the accessor `.lsq`."""

import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

try:
    import xarray as xr
except ImportError:
    raise ImportError(
        'lsq_xp.xarray needs xarray: install it, or lsq_xp\'s extra "xarray"'
    ) from None

from ._backend import HOST, Array, Reading, Unit, backend_of, is_foreign, leaves, read, tree_map
from ._basis import Basis
from ._basis.parameter import align_parameters
from ._data import check_axes, move_last, on_axis, read_real
from ._linalg.status import Status
from ._linear.fit import fit
from ._nonlinear.curve_fit import curve_fit
from ._nonlinear.names import names_of
from ._result import Fit, prediction, storage

__all__ = ["DataArrayAccessor", "DatasetAccessor"]

_VERSION, _DIM, _FORM, _TIME = "lsq_xp_format", "lsq_xp_dim", "lsq_xp_form", "lsq_xp_x_is_date"
_DIMS, _X_UNIT, _Y_UNIT = "lsq_xp_dims", "lsq_xp_x_unit", "lsq_xp_y_unit"
_RESERVED = ("term", "coef", "stderr", "rss", "dof", "status")

_Dims = tuple[Hashable, ...]


@xr.register_dataarray_accessor("lsq")
class DataArrayAccessor:
    """Fits along one dimension, with its coordinate as x. Dask-backed data stay lazy.

    For images `dim` is a list, and x is the tuple of those coordinates, in that order.

    Any option that is a DataArray is aligned by dimension name, and so is an `x` that replaces
    the coordinate. The Dataset that is returned holds `coef` and `stderr` over `term`, then `rss`,
    `dof` and `status`, with the array's other coordinates and its attributes.
    """

    def __init__(self, array: Any) -> None:
        self._array = array

    def fit(self, dim: Hashable | list[Hashable], basis: Basis, **options: Any) -> Any:
        """`lsq.fit` along `dim`. For built-in bases the result can `predict`."""
        dims = self._dims(dim)
        x, y, options = self._arguments(dims, options)

        def align(value: Any) -> Any:
            named = set(value.dims) <= set(self._array.dims) - set(dims)
            return _lay_out(self._array, dims, "the basis", value) if named else value

        result = fit(x, y, align_parameters(basis, align), **options)
        dataset = self._dataset(dims, result, basis._labels())
        dataset.attrs["lsq_xp_basis"] = repr(basis)
        known = not any(is_foreign(a) and backend_of(a).lazy for a in leaves((x, basis)))
        if (description := storage.describe(result, known=known)) is not None:
            names = [storage.MULTIPLIER, storage.SQUARES, *_variables_of(description)]
            working, *arrays = storage.arrays_of(result)
            # A dimension of its own, so that selecting or sorting terms cannot change the curve.
            dataset[storage.WORKING] = (*dataset["status"].dims, "working_term"), working
            for name, array in zip(names, arrays, strict=True):
                batch, long = dataset["status"].dims, name.endswith(("_alpha", "_beta"))
                dataset[name] = (
                    ((*batch, f"{name.partition('_')[0]}_order"), array)
                    if long
                    else (batch, array[..., 0])
                )
            dates = result._units[0] is not None and result._units[0].calendar is not None
            dataset.attrs |= {_FORM: json.dumps(description), _TIME: int(dates)}
        return dataset

    def curve_fit(
        self,
        dim: Hashable | list[Hashable],
        model: Callable[..., Any],
        p0: Any = None,
        **options: Any,
    ) -> Any:
        """`lsq.curve_fit` along `dim`. The terms are named after the model's parameters.

        `p0` and `bounds` may be dicts by those names, whose values may be DataArrays.
        """
        dims = self._dims(dim)

        def by_name(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(by_name, value))
            if not isinstance(value, xr.DataArray) or "term" not in value.indexes:
                return value
            names = names_of(model, value.sizes["term"])
            if set(names) != set(value.indexes["term"]):
                raise ValueError(f"the term labels of p0 and bounds must be the model's: {names}")
            return value.sel(term=names)

        labelled = {"p0": by_name(p0), "bounds": by_name(options.get("bounds"))}
        x, y, options = self._arguments(dims, options | labelled)
        result = curve_fit(model, x, y, **options)
        return self._dataset(dims, result, names_of(model, result.coef.shape[-1]))

    def _dims(self, dim: Any) -> _Dims:
        known = self._array.dims
        # A tuple may itself be the name of a dimension.
        dims = tuple(dim) if isinstance(dim, list | tuple) and dim not in known else (dim,)
        if not dims or any(d not in known or dims.count(d) > 1 for d in dims):
            raise ValueError(
                f"dim must be one of the array's dimensions {known}, or a list of different ones, "
                f"not {dim!r}"
            )
        return dims

    def _arguments(self, dims: _Dims, options: dict[str, Any]) -> tuple[Array, Array, Any]:
        # The samples keep the array's order, which is that of a plain array beside it.
        array = self._array
        last = tuple(d for d in array.dims if d in dims)
        if "axis" in options:
            raise TypeError("the accessor takes no axis: dim names the samples")
        if taken := [n for n in _RESERVED if n not in dims and n in (*array.dims, *array.coords)]:
            raise ValueError(f"the result needs the name {taken[0]!r}; rename it in the array")
        if "x" not in options:
            x = tuple(array[d] for d in dims) if len(dims) > 1 else array[dims[0]]
            options = options | {"x": x}
        options = {name: _lay_out(array, last, name, value) for name, value in options.items()}
        options["axis"] = tuple(last.index(d) - len(last) for d in dims)
        return options.pop("x"), array.transpose(..., *last).data, options

    def _dataset(self, dims: _Dims, result: Fit, labels: Sequence[str]) -> Any:
        array = self._array
        batch = tuple(name for name in array.dims if name not in dims)
        names = list(map(str, dims))
        fitted = {_DIM: "_".join(names), _DIMS: json.dumps(names)}
        units = {
            _X_UNIT: storage.unit_as_text(result._units[0]),
            _Y_UNIT: storage.unit_as_text(read(array.data, "y").unit),
        }
        flags = {
            "flag_values": [int(code) for code in Status],
            "flag_meanings": " ".join(code.name for code in Status),
        }
        return xr.Dataset(
            {
                "coef": ((*batch, "term"), result.coef),
                "stderr": ((*batch, "term"), result.stderr),
                "rss": (batch, result.rss),
                "dof": (batch, result.dof),
                "status": (batch, result.status, flags),
            },
            coords={name: c for name, c in array.coords.items() if set(c.dims) <= set(batch)}
            | {"term": xr.Variable("term", HOST.asarray(_unique(labels), object))},
            attrs=array.attrs | {_VERSION: storage.FORMAT} | fitted | units,
        )


@xr.register_dataset_accessor("lsq")
class DatasetAccessor:
    """Evaluates the result of `DataArray.lsq.fit`, also after it has been saved and opened."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def predict(self, coordinate: Any) -> Any:
        """The fitted curves at a scalar or 1-D `coordinate`, whose dimension comes last.

        It follows `coef`, also where that has been edited or averaged.
        """
        dataset, (description, unit) = self._dataset, self._description()
        coordinate, x = self._locate(coordinate, unit)
        variables = {name: dataset[name] for name in self._needed(description)}
        terms = _unique(prediction.terms_of(description))
        if "coef" in dataset and set(terms) <= set(dataset["coef"].indexes.get("term", ())):
            in_order = list(dataset.indexes["term"]) == terms
            variables["coef"] = dataset["coef"] if in_order else dataset["coef"].sel(term=terms)
        batch = {d for v in variables.values() for d in v.dims if not _is_core(d, description)}
        if set(coordinate.dims) & (batch | {"term"}):
            raise ValueError(f"coordinate must have a new dimension, not {coordinate.dims}")
        cores = [[d for d in v.dims if d not in batch] for v in variables.values()]

        def evaluate(*arrays: Array) -> Array:
            rows = (a if core else a[..., None] for a, core in zip(arrays, cores, strict=True))
            return prediction.predict(description, dict(zip(variables, rows, strict=True)), x)

        dim = coordinate.dims[0] if coordinate.ndim else "lsq_xp_point"
        curves = xr.apply_ufunc(
            evaluate,
            *variables.values(),
            input_core_dims=cores,
            output_core_dims=[[dim]],
            dask="parallelized",
            output_dtypes=[dataset[storage.WORKING].dtype],
            dask_gufunc_kwargs={"output_sizes": {dim: x.numbers.shape[0]}, "allow_rechunk": True},
            keep_attrs=False,
        )
        curves = curves if coordinate.ndim else curves.squeeze(dim)
        own = {k: v for k, v in dataset.attrs.items() if not str(k).startswith("lsq_xp_")}
        return curves.assign_coords(coordinate.coords).rename(None).assign_attrs(own)

    def _description(self) -> tuple[storage.Description, Unit | None]:
        """The stored basis, and the unit of its x."""
        attrs = self._dataset.attrs
        if _VERSION not in attrs:
            raise ValueError(
                f"predict needs the result of .lsq.fit, with its attribute {_VERSION}; "
                "to keep attributes through arithmetic, use xarray's option keep_attrs"
            )
        if attrs[_VERSION] not in range(1, storage.FORMAT + 1):
            raise ValueError(
                f"this Dataset has format {attrs[_VERSION]}, which needs a newer lsq_xp"
            )
        if _FORM not in attrs:
            raise TypeError(
                f"predict needs a fit of built-in bases, with its attribute {_FORM}: callables "
                "are not stored"
            )
        description = json.loads(attrs[_FORM])
        if attrs[_VERSION] > 1:
            return description, storage.unit_from_text(attrs[_X_UNIT])
        dates = read(HOST.xp.datetime64("1970"), "x").unit if attrs[_TIME] else None
        basis = attrs.get("lsq_xp_basis", "")
        return storage.from_format_1(description, basis, self._dataset.sizes), dates

    def _needed(self, description: storage.Description) -> list[str]:
        names = [storage.WORKING, *_variables_of(description)]
        if missing := [name for name in names if name not in self._dataset]:
            raise ValueError(f"predict needs the variable {missing[0]!r}, which has been dropped")
        return names + [n for n in (storage.MULTIPLIER, storage.SQUARES) if n in self._dataset]

    def _locate(self, coordinate: Any, unit: Unit | None) -> tuple[Any, Reading]:
        """The coordinate with its labels, and its values as a 1-D x in the unit of the fit."""
        labelled = isinstance(coordinate, xr.DataArray)
        values = coordinate.compute().data if labelled else coordinate
        if unit is not None and unit.calendar is not None and _is_text(values):
            values = _parse_dates(HOST.xp.asarray(values), unit.calendar)
        x = read_real(values, "coordinate")
        if x.numbers.ndim > 1:
            raise ValueError(f"coordinate must be a scalar or 1-D, not of shape {x.numbers.shape}")
        if x.is_date and (unit is None or unit.calendar is None):
            raise TypeError("coordinate holds dates, but the fit was made against numbers")
        if not labelled:
            dim, dims = self._dataset.attrs[_DIM], [self._dataset.attrs[_DIM]] * x.numbers.ndim
            coordinate = xr.DataArray(0, coords={dim: _labels(values, x)}, dims=dims)[dim]
        x = on_axis(x, unit, "coordinate", "the x of the fit")
        return coordinate, tree_map(lambda a: a if a.ndim else a[None], x)


def _variables_of(description: storage.Description) -> list[str]:
    return [name for part in description for name in part["arrays"].values()]


def _is_core(dim: Hashable, description: storage.Description) -> bool:
    return dim in ("term", "working_term", *(f"part{k}_order" for k in range(len(description))))


def _unique(labels: Sequence[str]) -> list[str]:
    return [name if labels.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(labels)]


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


def _lay_out(array: Any, samples: _Dims, name: str, value: Any) -> Any:
    """An option as the plain call takes it, beside `array` with the `samples` moved last."""
    if isinstance(value, dict):
        return {key: _lay_out(array, samples, name, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_lay_out(array, samples, name, item) for item in value)
    along_samples = name in ("x", "sigma", "weights", "where")
    if not isinstance(value, xr.DataArray):
        if along_samples and array.ndim > 1 and getattr(value, "shape", None) == array.shape:
            axis = check_axes(array.get_axis_num(samples), array.ndim)
            return tree_map(lambda a: move_last(a, axis, name), read(value, name))
        return value
    last = samples if along_samples else ("term",) * ("term" in value.dims)
    dims = *(d for d in array.dims if d not in samples), *last
    if extra := [d for d in value.dims if d not in dims]:
        raise ValueError(f"{name} has the dimension {extra[0]!r}, which does not fit {array.dims}")
    value = _in_order_of(array, value, name)
    if value.dims in ((), last):
        return value.data
    if set(value.dims) <= set(last):
        dims = last
    return value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims).data


def _in_order_of(array: Any, value: Any, name: str) -> Any:
    """`value`, with its labels in the order of the array's. A label that it lacks is an error."""
    for dim in set(value.dims) & set(array.indexes) & set(value.indexes):
        if not value.indexes[dim].equals(array.indexes[dim]):
            try:
                value = value.sel({dim: array.indexes[dim]})
            except (KeyError, ValueError, IndexError) as error:
                raise ValueError(
                    f"{name} does not have the array's labels along {dim!r}"
                ) from error
    return value
