"""Unwraps a container layer by layer, and keeps the mask and the unit of each layer."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..dispatch import backend_of
from ..foreign import is_foreign, library_of
from ..host import move
from . import times, units
from .objects import from_numpy, is_missing
from .reading import Reading

_NUMBERS = frozenset((float, int, bool, complex))


def read(value: Any, name: str) -> Reading:
    """`value` as an array of numbers, in its own library. An error names it as `name`."""
    if type(value) is np.ndarray:
        return Reading(value) if value.dtype.kind in "biufc" else _read_array(value, name)
    if type(value) in _NUMBERS:
        return from_numpy(np.asarray(value), name)
    if isinstance(value, Reading):
        # Its numbers may be a chunk by now, with a mask or dates of its own.
        return _with_unit(read(value.numbers, name).masking(value.mask), value.unit, value.rest)
    if isinstance(value, list | tuple):
        return _read_sequence(value, name)
    if is_foreign(value):
        if hasattr(value, "get_mask"):  # PyTorch's MaskedTensor, whose mask marks what is valid
            return Reading(value.get_data(), mask=~value.get_mask())
        return Reading(value)
    if reader := _READERS.get(library_of(value)):
        return reader(value, name)
    return _read_other(value, name)


def _read_other(value: Any, name: str) -> Reading:
    if isinstance(value, np.ma.MaskedArray):
        return _read_masked(value.data, np.ma.getmask(value), name)
    if isinstance(value, np.ndarray):
        unit = getattr(value, "units", None)
        known = None if unit is None or isinstance(unit, str) else units.by_name(unit)
        return _with_unit(read(value.view(np.ndarray), name), known)
    try:
        if hasattr(value, "__array__"):
            # Not `asarray`, which would drop the mask that a netCDF variable is read with.
            value = np.asanyarray(value)
        elif isinstance(value, Sequence) and not isinstance(
            value, str | bytes | range | memoryview
        ):
            value = list(value)
        elif getattr(value, "shape", ()) and hasattr(value, "__getitem__"):
            value = np.asanyarray(value[:])
        else:
            value = np.asarray(value)
    except (TypeError, ValueError, RuntimeError, IndexError, KeyError) as error:
        raise TypeError(
            f"{name} is a {type(value).__name__} that cannot be read: {error}"
        ) from None
    return read(value, name)


def _read_masked(data: Any, mask: Any, name: str) -> Reading:
    if data.dtype.kind == "O":
        data = np.where(mask, np.array(None), data) if np.ndim(data) or not mask else np.nan
    return read(data, name).masking(mask)


def _read_astropy(value: Any, name: str) -> Reading:
    if hasattr(value, "jd1"):
        unit = units.DAY if times.is_duration(value) else units.dates_in("standard", value.scale)
        return Reading(*times.of_astropy(value), unit=unit).masking(value.mask)
    if hasattr(value, "unmasked"):
        return _read_masked(value.unmasked, value.mask, name)
    if isinstance(value, np.ndarray):  # a Quantity, or the column of a table
        numbers = np.asarray(value)
    elif hasattr(value, "uncertainty"):  # NDData
        numbers = value.data
    else:
        return _read_other(value, name)
    reading = read(numbers, name).masking(getattr(value, "mask", None))
    return _with_unit(reading, units.of_astropy(getattr(value, "unit", None)))


def _read_pint(value: Any, name: str) -> Reading:
    if not hasattr(value, "magnitude"):
        raise TypeError(f"{name} must hold numbers, but it is {value!r:.60}")
    return _with_unit(read(value.magnitude, name), units.of_pint(value))


def _read_xarray(value: Any, name: str) -> Reading:
    if not hasattr(value, "dims"):
        return _read_other(value, name)
    if hasattr(value, "data_vars"):
        raise TypeError(f"{name} must be one array, but it is a {type(value).__name__}; select one")
    if value.chunks:
        raise TypeError(f"{name} is a lazy DataArray; pass its .data, or use the .lsq accessor")
    return read(value.data, name)


def _read_pandas(value: Any, name: str) -> Reading:
    from .pandas import column_values, is_numeric_frame

    pd = sys.modules["pandas"]
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(value, pd.MultiIndex):
            raise TypeError(f"{name} is a MultiIndex; pick one level with get_level_values")
        label = getattr(value, "name", None)
        return read(column_values(value), name if label is None else f"column {label!r} of {name}")
    if not isinstance(value, pd.DataFrame):
        return from_numpy(_objects([value]).reshape(()), name)
    if is_numeric_frame(value):
        return read(value.to_numpy(), name)
    columns = [read(column, name) for _, column in value.items()]
    for label, column in zip(value.columns, columns, strict=True):
        if column.is_time != columns[0].is_time:
            raise TypeError(
                f"{name} mixes times and numbers, in columns {value.columns[0]!r} and "
                f"{label!r}; select the columns to fit"
            )
    return _stack(columns, name, axis=1)


_READERS = {
    "astropy": _read_astropy,
    "pint": _read_pint,
    "xarray": _read_xarray,
    "pandas": _read_pandas,
}


def _read_array(array: Any, name: str) -> Reading:
    """An array of times or of objects, which may themselves have masks and units."""
    if array.dtype.kind != "O" or not any(map(_is_container, array.flat)):
        return from_numpy(array, name)
    return read(array.tolist(), name)


def _read_sequence(items: Sequence[Any], name: str) -> Reading:
    types = set(map(type, items))
    if all(t in _NUMBERS for t in types) or all(issubclass(t, np.generic) for t in types):
        array = np.array(items)
        # NumPy would make durations of any integers among them.
        if array.dtype.kind not in "mM" or len(types) == 1:
            return from_numpy(array, name)
    if any(map(_is_container, items)):
        return _stack([read(np.nan if is_missing(i) else i, name) for i in items], name)
    return from_numpy(_objects(items), name)


def _is_container(item: Any) -> bool:
    if type(item) in _NUMBERS or isinstance(item, np.generic | str | bytes):
        return False
    return isinstance(item, Sequence) or hasattr(item, "shape") or library_of(item) == "pint"


def _objects(items: Sequence[Any]) -> Any:
    return np.fromiter(items, object, len(items))


def _stack(rows: list[Reading], name: str, axis: int = 0) -> Reading:
    """Join readings, in the first unit among them."""
    shapes = {tuple(row.numbers.shape) for row in rows}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} must be one rectangular array (pad ragged signals with NaN), but it holds "
            f"entries of shapes {' and '.join(map(str, sorted(shapes)[:2]))}"
        )
    unit = next((row.unit for row in rows if row.unit is not None), None)
    if unit is not None:
        if len({row.is_date for row in rows if not _is_blank(row)}) > 1:
            raise TypeError(f"{name} mixes dates with durations or numbers; give it one kind")
        rows = [row.to(unit, f"an entry of {name}", "the first") for row in rows]
    foreign = next((row.numbers for row in rows if is_foreign(row.numbers)), None)
    backend = backend_of(np.empty(0) if foreign is None else foreign)

    def joined(field: str, dtype: type) -> Any:
        arrays = [getattr(row, field) for row in rows]
        if all(a is None for a in arrays):
            return None
        blank = np.zeros(rows[0].numbers.shape, dtype)
        return backend.xp.stack(
            [move(blank if a is None else a, backend) for a in arrays], axis=axis
        )

    return Reading(joined("numbers", float), joined("rest", float), joined("mask", bool), unit)


def _is_blank(row: Reading) -> bool:
    return row.unit is None and not is_foreign(row.numbers) and bool(np.isnan(row.filled()).all())


def _with_unit(reading: Reading, unit: units.Unit | None, rest: Any = None) -> Reading:
    rest = reading.rest if rest is None else rest
    return reading._replace(unit=unit or reading.unit, rest=rest)
