"""Design matrices with labels: those that are fitted, and the later rows to predict at."""

import json
import math
from typing import Any

import xarray as xr

from .._arrays import read_without_times
from .._backend import backend_of, read
from .._linear.regress import DesignColumns
from .._result.names import unique
from .._result.storage import unit_as_text, unit_from_text
from . import attributes
from .arguments import Dims, Labelled, in_order_of


def read_design(data: Labelled, design: Any) -> tuple[Any, tuple[str, ...], str | None]:
    """The matrix as `regress` takes it, the labels of its columns, and their dimension."""
    if isinstance(design, xr.Dataset):
        design = design.to_dataarray("term")
    if not isinstance(design, xr.DataArray):
        if not hasattr(design, "columns"):
            count = (0, *read(design, "design").numbers.shape)[-1]
            return design, _numbered(count), None
        data.compare_labels("design", design)
        return design, tuple(map(str, design.columns)), None
    own = [d for d in design.dims if d not in data.array.dims]
    if len(own) != 1 or not set(data.dims) <= set(design.dims):
        raise ValueError(
            f"design must have {list(data.dims)} and one dimension for its columns that the array "
            f"lacks, but its dimensions are {design.dims}"
        )
    matrix, rank = data.with_last("design", design, (*data.dims, *own)), len(data.dims) + 1
    if rank > 2:
        *grid, n = matrix.shape[-rank:]
        if grid != [data.array.sizes[d] for d in data.dims]:
            raise ValueError(f"design has {grid} samples along {list(data.dims)}, unlike the array")
        matrix = matrix.reshape((*matrix.shape[:-rank], math.prod(grid), n))
    labels = design.indexes.get(own[0])
    names = _numbered(matrix.shape[-1]) if labels is None else tuple(map(str, labels))
    return matrix, names, str(own[0])


def describe_design(matrix: Any, columns: tuple[str, ...], dim: str | None, intercept: bool) -> str:
    """What `predict_rows` needs to know of it."""
    unit, labelled = unit_as_text(read(matrix, "design").unit), columns != _numbered(len(columns))
    about = {"columns": columns, "dim": dim, "labelled": labelled, "unit": unit}
    return json.dumps(about | {"intercept": intercept})


def predict_rows(dataset: Any, rows: Any) -> Any:
    """Σ coef·column, for a result of `regress`."""
    about = json.loads(dataset.attrs[attributes.DESIGN])
    terms = list(unique(["intercept"] * about["intercept"] + about["columns"]))
    if "coef" not in dataset or not set(terms) <= set(dataset["coef"].indexes.get("term", ())):
        raise ValueError(f"predict needs the variable 'coef', with all the terms {terms!r:.200}")
    coef = dataset["coef"].sel(term=terms).drop_vars("term")
    dim = attributes.get(dataset.attrs, attributes.DIM)
    rows = in_order_of(coef, _read_rows(rows, about, dim), "coordinate")
    if _is_complex(rows) and not _is_complex(coef):
        raise TypeError("coordinate must be real, as the coefficients are")
    batch: Dims = tuple(d for d in coef.dims if d != "term")
    slopes = coef.isel(term=slice(int(about["intercept"]), None))
    curves = xr.dot(slopes, rows, dim="term")
    if about["intercept"]:
        curves = curves + coef.isel(term=0)
    # As in the fit, y decides the precision.
    return curves.transpose(*batch, ...).astype(coef.dtype)


def _read_rows(rows: Any, about: dict[str, Any], dim: str) -> Any:
    """With the design's columns in order along `term`, and in its unit."""
    columns, along = about["columns"], about["dim"]
    if isinstance(rows, xr.Dataset):
        rows = rows.to_dataarray("term")
    elif hasattr(rows, "columns"):
        coords = {dim: rows.index.to_flat_index(), "term": list(map(str, rows.columns))}
        rows = xr.DataArray(read(rows, "coordinate").filled(), coords, (dim, "term"))
    elif not isinstance(rows, xr.DataArray):
        terms = DesignColumns(
            values=None,
            count=len(columns),
            intercept=False,
            complex_terms=False,
            labels=tuple(columns) if about["labelled"] else None,
            unit=unit_from_text(about["unit"]),
        )
        numbers = _numbers(terms.in_order(rows), about)
        if numbers.ndim not in (1, 2):
            raise ValueError(f"coordinate must be rows (k, n), not of shape {numbers.shape}")
        rows = xr.DataArray(numbers, dims=(dim, "term")[-numbers.ndim :])
    along = "term" if "term" in rows.dims else along
    if along not in rows.dims:
        raise ValueError(
            f"coordinate must have the design's columns along {along or 'term'!r}, but its "
            f"dimensions are {rows.dims}"
        )
    labels = list(map(str, rows.indexes.get(along, ())))
    if labels and labels != columns and about["labelled"]:
        if any(labels.count(column) != 1 for column in columns):
            raise ValueError(f"coordinate must have each column of the design once: {columns}")
        rows = rows.isel({along: list(map(labels.index, columns))})
    if rows.sizes[along] != len(columns):
        raise ValueError(
            f"coordinate has {rows.sizes[along]} columns, but the design had {len(columns)}"
        )
    rows = rows.drop_vars([name for name, c in rows.coords.items() if along in c.dims])
    rows = rows.copy(deep=False, data=_numbers(rows.data, about))
    return rows if along == "term" else rows.rename({along: "term"})


def _numbers(rows: Any, about: dict[str, Any]) -> Any:
    unit = unit_from_text(about["unit"])
    return read_without_times(rows, "coordinate").to(unit, "coordinate", "the design").filled()


def _is_complex(array: Any) -> bool:
    return backend_of(array.data).finfo(array.dtype).is_complex


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{k}" for k in range(count))
