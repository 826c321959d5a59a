"""Lays out labelled arguments as the plain functions take them."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from .._backend import Array, Node, read, tree_map
from .._basis.parameter import align_parameters
from .._data import check_axes, move_last, warn_of_other_orders

Dims = tuple[Hashable, ...]


def check_dims(known: Dims, dim: Any, owner: str = "array") -> Dims:
    # A tuple may itself be the name of a dimension.
    dims = tuple(dim) if isinstance(dim, list | tuple) and dim not in known else (dim,)
    if not dims or any(d not in known or dims.count(d) > 1 for d in dims):
        raise ValueError(
            f"dim must be one of the {owner}'s dimensions {known}, or a list of different ones, "
            f"not {dim!r}"
        )
    return dims


class Labelled:
    """An array that is fitted along `dims`, by whose names and labels the options are aligned."""

    def __init__(self, array: Any, dim: Any) -> None:
        self.array, self.dims = array, check_dims(array.dims, dim)
        self.batch = tuple(d for d in array.dims if d not in self.dims)
        # The samples keep the array's order, which is that of a plain array beside it.
        self.samples = tuple(d for d in array.dims if d in self.dims)

    def y(self) -> Array:
        return self.array.transpose(..., *self.samples).data

    def x(self, options: dict[str, Any]) -> Any:
        """The coordinates, unless `x` is among the `options`, from which it is then removed."""
        coordinates = tuple(self.array[d] for d in self.dims)
        return self.lay_out(
            "x", options.pop("x", coordinates if coordinates[1:] else coordinates[0])
        )

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        if "axis" in options:
            raise TypeError("the accessor takes no axis: dim names the samples")
        axis = tuple(self.samples.index(d) - len(self.samples) for d in self.dims)
        return {name: self.lay_out(name, value) for name, value in options.items()} | {"axis": axis}

    def linear_options(self, options: dict[str, Any], terms: Sequence[str]) -> dict[str, Any]:
        """As `options`, where `bounds` and `constraints` go by the labels of the `terms`."""
        aligned: dict[str, Any] = {}
        bounds, constraints = options.get("bounds", ()), options.get("constraints", ())
        if _is_pair(bounds):
            aligned["bounds"] = tuple(
                self._bound(side, terms, fill)
                for side, fill in zip(bounds, (-math.inf, math.inf), strict=True)
            )
        if _is_pair(constraints):
            aligned["constraints"] = self._constraints(constraints[0], constraints[1], terms)
        if isinstance(penalty := options.get("penalty"), Node):
            aligned["penalty"] = align_parameters(penalty, lambda a: self.lay_out("alpha", a))
        return self.options({k: v for k, v in options.items() if k not in aligned}) | aligned

    def basis(self, basis: Any) -> Any:
        def align(value: Any) -> Any:
            return self.lay_out("the basis", value) if set(value.dims) <= set(self.batch) else value

        return align_parameters(basis, align)

    def lay_out(self, name: str, value: Any) -> Any:
        """An option as the plain call takes it, beside the array with its samples moved last."""
        array, samples = self.array, self.samples
        if isinstance(value, dict):
            return {key: self.lay_out(name, item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self.lay_out(name, item) for item in value)
        along_samples = name in ("x", "sigma", "weights", "where")
        if isinstance(value, xr.DataArray):
            last = samples if along_samples else ("term",) * ("term" in value.dims)
            return self.with_last(name, value, last)
        if along_samples and getattr(value, "ndim", 0) == 1:
            self.compare_labels(name, value)
        if along_samples and array.ndim > 1 and getattr(value, "shape", None) == array.shape:
            axis = check_axes(array.get_axis_num(samples), array.ndim)
            return tree_map(lambda a: move_last(a, axis, name), read(value, name))
        return value

    def compare_labels(self, name: str, value: Any) -> None:
        """A pandas object goes by position, so warn if its index contradicts the coordinate."""
        if len(self.dims) == 1:
            warn_of_other_orders({"y": self.array[self.dims[0]], name: value}, -1)

    def with_last(self, name: str, value: Any, last: Dims) -> Array:
        """The data of `value`, with the batch's axes, if it has any of them, and then `last`."""
        dims = *self.batch, *last
        if extra := [d for d in value.dims if d not in dims]:
            raise ValueError(
                f"{name} has the dimension {extra[0]!r}, which does not fit {self.array.dims}"
            )
        value = in_order_of(self.array, value, name)
        if value.dims in ((), last):
            return value.data
        if set(value.dims) <= set(last):
            dims = last
        return value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims).data

    def _bound(self, side: Any, terms: Sequence[str], unbounded: float) -> Any:
        if not isinstance(side, xr.DataArray):
            return side
        if side.ndim and "term" not in side.dims:
            side = side.drop_vars("term", errors="ignore").expand_dims(term=len(terms))
        return self.lay_out("bounds", _by_term(side, "bounds", terms, unbounded))

    def _constraints(self, matrix: Any, values: Any, terms: Sequence[str]) -> tuple[Any, Any]:
        """C has `term` and at most one more dimension, of the constraints, which d may have too."""
        labelled = [a for a in (matrix, values) if isinstance(a, xr.DataArray)]
        rows = tuple({d for a in labelled for d in a.dims} - {"term", *self.array.dims})
        if isinstance(matrix, xr.DataArray):
            if "term" not in matrix.dims or len(rows) > 1 or set(matrix.dims) - {"term", *rows}:
                raise ValueError(
                    "the matrix of constraints must have the dimension 'term' and at most one "
                    f"more, which its values share, but its dimensions are {matrix.dims}"
                )
            if isinstance(values, xr.DataArray):
                values = in_order_of(matrix, values, "constraints")
            matrix = _by_term(matrix, "constraints", terms, 0).transpose(..., "term").data
            matrix = matrix if matrix.ndim == 2 else matrix[None, :]
        if isinstance(values, xr.DataArray):
            if not rows or rows[0] not in values.dims:
                rows = rows or ("lsq_xp_constraint",)
                shape = read(matrix, "constraints").numbers.shape
                values = values.expand_dims({rows[0]: shape[0] if len(shape) > 1 else 1})
            values = self.with_last("constraints", values, rows[:1])
        return matrix, values


def in_order_of(array: Any, value: Any, name: str) -> Any:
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


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _by_term(value: Any, name: str, terms: Sequence[str], fill: float) -> Any:
    """`value` over all the `terms` in order, with `fill` for any that its labels leave out."""
    if "term" not in value.indexes:
        return value
    labels = value.indexes["term"]
    if labels.has_duplicates or set(labels) - set(terms):
        raise ValueError(
            f"the term labels of {name} must be different ones of {list(terms)!r:.200}, but they "
            f"are {list(labels)!r:.200}"
        )
    return value.reindex(term=list(terms), fill_value=fill)
