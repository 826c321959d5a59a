"""Importing this module gives xarray's DataArray and Dataset the accessor `.lsq`."""

import inspect
import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

try:
    import xarray as xr
except ImportError:
    raise ImportError(
        'lsq_xp.xarray needs xarray: install it, or lsq_xp\'s extra "xarray"'
    ) from None

from ._arrays import samples_last
from ._backend import HOST, Array, host
from ._basis import Basis
from ._basis.parameter import align_parameters
from ._linalg.status import Status
from ._linear.fit import fit
from ._nonlinear.curve_fit import curve_fit
from ._result import Fit, storage

__all__ = ["DataArrayAccessor", "DatasetAccessor"]

_FORMAT = 1
_VERSION, _DIM, _FORM, _TIME = "lsq_xp_format", "lsq_xp_dim", "lsq_xp_form", "lsq_xp_x_is_date"
_RESERVED = ("term", "coef", "stderr", "rss", "dof", "status")


@xr.register_dataarray_accessor("lsq")
class DataArrayAccessor:
    """Fits along one dimension, with its coordinate as x. Dask-backed data stay lazy.

    Any option that is a DataArray is aligned by dimension name, and so is an `x` that replaces
    the coordinate. The Dataset that is returned holds `coef` and `stderr` over `term`, then `rss`,
    `dof` and `status`, with the array's other coordinates and its attributes.
    """

    def __init__(self, array: Any) -> None:
        self._array = array

    def fit(self, dim: Hashable, basis: Basis, **options: Any) -> Any:
        """`lsq.fit` along `dim`. For built-in bases the result can `predict`."""
        x, y, options = self._arguments(dim, options)

        def align(value: Any) -> Any:
            named = set(value.dims) <= set(self._array.dims) - {dim}
            return _lay_out(self._array, dim, "the basis", value) if named else value

        result = fit(x, y, align_parameters(basis, align), **options)
        dataset = self._dataset(dim, result, basis._labels())
        dataset.attrs["lsq_xp_basis"] = repr(basis)
        if (description := storage.describe(result)) is not None:
            names = [name for part in description for name in part["arrays"].values()]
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
            dates = host.time_kind(host.read(x, "x")[0]) == "date"
            dataset.attrs |= {_FORM: json.dumps(description), _TIME: int(dates)}
        return dataset

    def curve_fit(self, dim: Hashable, model: Callable[..., Any], p0: Any, **options: Any) -> Any:
        """`lsq.curve_fit` along `dim`. The terms are named after the model's parameters."""

        def by_name(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(by_name, value))
            if not isinstance(value, xr.DataArray) or "term" not in value.indexes:
                return value
            names = _parameter_names(model, value.sizes["term"])
            if set(names) != set(value.indexes["term"]):
                raise ValueError(f"the term labels of p0 and bounds must be the model's: {names}")
            return value.sel(term=names)

        labelled = {"p0": by_name(p0), "bounds": by_name(options.get("bounds"))}
        x, y, options = self._arguments(dim, options | labelled)
        result = curve_fit(model, x, y, **options)
        return self._dataset(dim, result, _parameter_names(model, result.coef.shape[-1]))

    def _arguments(self, dim: Hashable, options: dict[str, Any]) -> tuple[Array, Array, Any]:
        array = self._array
        if dim not in array.dims:
            raise ValueError(f"dim must be one of the array's dimensions {array.dims}, not {dim!r}")
        if "axis" in options:
            raise TypeError("the accessor takes no axis: dim names the samples")
        if taken := [n for n in _RESERVED if n != dim and (n in array.dims or n in array.coords)]:
            raise ValueError(f"the result needs the name {taken[0]!r}; rename it in the array")
        options = {name: _lay_out(array, dim, name, value) for name, value in options.items()}
        x = options.pop("x") if "x" in options else _data(array[dim])
        return x, array.transpose(..., dim).data, options

    def _dataset(self, dim: Hashable, result: Fit, labels: Sequence[str]) -> Any:
        array = self._array
        batch = tuple(name for name in array.dims if name != dim)
        unique = [
            name if labels.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(labels)
        ]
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
            coords={name: c for name, c in array.coords.items() if dim not in c.dims}
            | {"term": xr.Variable("term", HOST.asarray(unique, object))},
            attrs=array.attrs | {_VERSION: _FORMAT, _DIM: str(dim)},
        )


@xr.register_dataset_accessor("lsq")
class DatasetAccessor:
    """Evaluates the result of `DataArray.lsq.fit`, also after it has been saved and opened."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def predict(self, coordinate: Any) -> Any:
        """The fitted curves at a scalar or 1-D `coordinate`, whose dimension comes last."""
        dataset, description = self._dataset, self._description()
        if not isinstance(coordinate, xr.DataArray):
            dim, values = dataset.attrs[_DIM], coordinate
            coordinate = xr.DataArray(0, coords={dim: values}, dims=[dim] * HOST.xp.ndim(values))[
                dim
            ]
        if coordinate.ndim > 1 or set(coordinate.dims) & set(dataset["coef"].dims):
            raise ValueError(
                f"coordinate must be a scalar or have one new dimension, not {coordinate.dims}"
            )
        x = HOST.xp.atleast_1d(_data(coordinate.compute()))
        if dataset.attrs[_TIME] and x.dtype.kind == "U":
            x = x.astype("datetime64")
        if x.dtype.kind == "M" and not dataset.attrs[_TIME]:
            raise TypeError("coordinate holds dates, but the fit was made against numbers")
        names = [storage.WORKING, *(n for part in description for n in part["arrays"].values())]
        batch = dataset["status"].dims
        cores = [[d for d in dataset[name].dims if d not in batch] for name in names]

        def evaluate(*arrays: Array) -> Array:
            rows = (a if core else a[..., None] for a, core in zip(arrays, cores, strict=True))
            return storage.evaluate(description, dict(zip(names, rows, strict=True)), x)

        dim = coordinate.dims[0] if coordinate.ndim else "lsq_xp_point"
        curves = xr.apply_ufunc(
            evaluate,
            *(dataset[name] for name in names),
            input_core_dims=cores,
            output_core_dims=[[dim]],
            dask="parallelized",
            output_dtypes=[dataset[storage.WORKING].dtype],
            dask_gufunc_kwargs={"output_sizes": {dim: x.shape[0]}, "allow_rechunk": True},
        )
        curves = (curves if coordinate.ndim else curves.squeeze(dim)).assign_coords(
            coordinate.coords
        )
        return curves.rename(None).assign_attrs(
            {k: v for k, v in dataset.attrs.items() if not str(k).startswith("lsq_xp_")}
        )

    def _description(self) -> Any:
        attrs = self._dataset.attrs
        if _VERSION not in attrs:
            raise ValueError(f"predict needs the result of .lsq.fit, with its attribute {_VERSION}")
        if attrs[_VERSION] != _FORMAT:
            raise ValueError(
                f"this Dataset has format {attrs[_VERSION]}, which needs a newer lsq_xp"
            )
        if _FORM not in attrs:
            raise TypeError("predict needs a fit of built-in bases: callables are not stored")
        return json.loads(attrs[_FORM])


def _lay_out(array: Any, dim: Hashable, name: str, value: Any) -> Any:
    """An option as the plain call takes it, beside `array` with `dim` moved last."""
    if isinstance(value, list | tuple):
        return type(value)(_lay_out(array, dim, name, item) for item in value)
    along_samples = name in ("x", "sigma", "weights", "where")
    if not isinstance(value, xr.DataArray):
        if along_samples and array.ndim > 1 and getattr(value, "shape", None) == array.shape:
            return samples_last(value, array.dims.index(dim) - array.ndim)
        return value
    last = (dim,) if along_samples else ("term",) * ("term" in value.dims)
    dims = *(d for d in array.dims if d != dim), *last
    if extra := [d for d in value.dims if d not in dims]:
        raise ValueError(f"{name} has the dimension {extra[0]!r}, which does not fit {array.dims}")
    value = _in_order_of(array, value, name)
    if value.dims in ((), last):
        return _data(value)
    return _data(value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims))


def _data(array: Any) -> Array:
    """The values; times with a zone come as a pandas array, which the fits can read."""
    data = array.data
    return data if hasattr(data, "strides") or hasattr(data, "chunks") else host.read(data, "x")[0]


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


def _parameter_names(model: Callable[..., Any], count: int) -> list[str]:
    try:
        parameters = list(inspect.signature(model).parameters.values())[1 : count + 1]
    except ValueError:
        parameters = []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names if len(names) == count else [f"p{k}" for k in range(count)]
