"""Importing this module gives xarray's DataArray and Dataset the accessor `.lsq`."""

from collections.abc import Callable, Hashable
from typing import Any

try:
    import xarray as xr
except ImportError:
    raise ImportError(
        'lsq_xp.xarray needs xarray: install it, or lsq_xp\'s extra "xarray"'
    ) from None

from ._accessor import results
from ._accessor.arguments import Labelled, check_dims
from ._accessor.design import describe_design, read_design
from ._accessor.prediction import predict
from ._accessor.significance import pvalues
from ._basis import Basis, Orthogonal
from ._basis.base import check_basis
from ._checks import check_flag
from ._data import is_several
from ._linear.degree.select import select_degree
from ._linear.fit import fit
from ._linear.regress import regress
from ._nonlinear.arguments import names_of
from ._nonlinear.curve_fit import curve_fit
from ._result.names import unique
from ._spectral.periodogram import periodogram

__all__ = ["DataArrayAccessor", "DatasetAccessor"]


@xr.register_dataarray_accessor("lsq")
class DataArrayAccessor:
    """Fits along one dimension, with its coordinate as x. Dask-backed data stay lazy.

    For images `dim` is a list, and x is the tuple of those coordinates, in that order.

    Any option that is a DataArray is aligned by dimension name, and so is an `x` that replaces
    the coordinate. The Dataset of a fit holds `coef` and `stderr` over `term`, then `rss`, `dof`
    and `status`, with the array's other coordinates and its attributes. It also holds `alpha` with
    a penalty, `edf` with a penalty or constraints, and `outliers` with `clip`.
    """

    def __init__(self, array: Any) -> None:
        self._array = array

    def fit(self, dim: Hashable | list[Hashable], basis: Basis, **options: Any) -> Any:
        """`lsq.fit` along `dim`. For built-in bases the result can `predict`.

        A penalty's `alpha` may be a DataArray. So may each of the `bounds`, and the matrix and the
        values of `constraints`. Their dimension `term` goes by the labels of the terms, if it has
        labels: a term that is left out has no bound, and no part in the constraints.
        """
        data = Labelled(self._array, dim)
        results.check_names(data)
        x, basis = data.x(options), data.basis(check_basis(basis))
        terms = (basis._for_predictors(len(x)) if is_several(x) else basis)._labels()
        result = fit(x, data.y(), basis, **data.linear_options(options, unique(terms)))
        return results.with_stored_form(results.fit_as_dataset(data, result), result, basis, x)

    def regress(self, dim: Hashable | list[Hashable], design: Any, **options: Any) -> Any:
        """`lsq.regress` along `dim`. The result can `predict` at other rows of the design.

        `design` is a DataArray with `dim` and one new dimension, whose labels name the terms, or a
        Dataset with a variable for each term. Either may have more of the array's dimensions, to
        give each signal its own. A DataFrame or a plain array has its rows in the array's order.
        """
        data = Labelled(self._array, list(Labelled(self._array, dim).samples))
        results.check_names(data)
        intercept = check_flag("intercept", options.get("intercept", False))
        matrix, columns, along = read_design(data, design)
        terms = unique(("intercept",) * intercept + columns)
        result = regress(matrix, data.y(), **data.linear_options(options, terms))
        about = describe_design(matrix, columns, along, intercept)
        return results.with_design(results.fit_as_dataset(data, result, terms), about)

    def select_degree(self, dim: Hashable, max_degree: int, **options: Any) -> Any:
        """`lsq.select_degree` along `dim`. The result can `predict`.

        It also holds each signal's `degree`, and `variances` over `term`: rss / dof of the fit
        that ends with that term.
        """
        data = Labelled(self._array, dim)
        results.check_names(data)
        x = data.x(options)
        result = select_degree(x, data.y(), max_degree, **data.options(options))
        dataset = results.fit_as_dataset(data, result)
        return results.with_stored_form(dataset, result, Orthogonal(max_degree), x)

    def periodogram(self, dim: Hashable, fmin: Any, fmax: Any, count: int, **options: Any) -> Any:
        """`lsq.periodogram` along `dim`: `power` over `frequency`, `best_frequency`, `status`."""
        data = Labelled(self._array, dim)
        results.check_names(data, ("frequency", "power", "best_frequency", "status"))
        x = data.x(options)
        result = periodogram(x, data.y(), fmin, fmax, count, **data.options(options))
        return results.periodogram_as_dataset(data, result)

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
        data = Labelled(self._array, dim)
        results.check_names(data)

        def by_name(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(by_name, value))
            if not isinstance(value, xr.DataArray) or "term" not in value.indexes:
                return value
            names = names_of(model, value.sizes["term"])
            if set(names) != set(value.indexes["term"]):
                raise ValueError(f"the term labels of p0 and bounds must be the model's: {names}")
            return value.sel(term=names)

        x = data.x(options)
        options |= {"p0": by_name(p0), "bounds": by_name(options.get("bounds"))}
        return results.fit_as_dataset(data, curve_fit(model, x, data.y(), **data.options(options)))


@xr.register_dataset_accessor("lsq")
class DatasetAccessor:
    """Fits every variable of a Dataset, and evaluates results, also once saved and opened."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def fit(self, dim: Hashable | list[Hashable], basis: Basis, **options: Any) -> Any:
        """`DataArray.lsq.fit` of each variable of numbers that has `dim`. Others are left out.

        The results of a variable `name` are `name_coef`, `name_stderr` and so on. An option that
        is a Dataset, such as `sigma`, gives each variable its namesake.
        """
        dataset = self._dataset
        dims, fits = check_dims(tuple(dataset.dims), dim, "Dataset"), {}
        for name, array in dataset.data_vars.items():
            if set(dims) <= set(array.dims) and getattr(array.dtype, "kind", "f") in "biufc":
                own = {key: _of_variable(name, key, value) for key, value in options.items()}
                fits[str(name)] = DataArrayAccessor(array).fit(list(dims), basis, **own)
        if not fits:
            raise ValueError(f"dim is {dim!r}, but the Dataset has no variable of numbers along it")
        return results.join(fits, dataset)

    def predict(self, coordinate: Any) -> Any:
        """The fitted curves at `coordinate`, whose dimensions come last.

        It follows `coef`, also where that has been edited or averaged.

        Parameters
        ----------
        coordinate : scalar, 1-D array or DataArray
            For several predictors it is a tuple of those, or a mapping by the names in `dim`.
            DataArrays broadcast by name, and plain arrays span a grid if each predictor had a
            dimension of its own. After `regress` it is rows like those of the design.

        Returns
        -------
        DataArray
            Or a Dataset, if a Dataset was fitted.
        """
        return results.for_each_variable(self._dataset, "predict", lambda r: predict(r, coordinate))

    @property
    def pvalues(self) -> Any:
        """The two-sided p-value of each coefficient, as a DataArray; a Dataset if one was fitted.

        It is that of the `Fit`. It is NaN once results have been averaged, scaled or subtracted, or
        where an edit has changed the ratio of `coef` to `stderr`.
        """
        return results.for_each_variable(self._dataset, "pvalues", pvalues)


def _of_variable(name: Hashable, option: str, value: Any) -> Any:
    if not isinstance(value, xr.Dataset):
        return value
    if name not in value:
        raise ValueError(f"{option} is a Dataset, but it lacks the variable {name!r}")
    return value[name]
