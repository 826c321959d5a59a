"""Reads what a user holds (lists, masked arrays, quantities, pandas, xarray) as a `Reading`.

`read` unwraps a container layer by layer, and keeps the mask and the unit of each layer. An
optional library is used only if the value came from it, so reading imports none. `data_frame` goes
the other way, from a result to pandas.
"""

import datetime as dt
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Self, SupportsFloat

import numpy as np

from . import units
from .dispatch import backend_of
from .host import move
from .library import Array, is_foreign, library_of
from .tree import Node, tree_map
from .units import DAY, Unit, dates_in

_NUMBERS = frozenset((float, int, bool, complex))
# These count the same days as NumPy's dates, though they name those before 1582 differently.
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")


class Reading(Node):
    """The numbers of an argument, with dates and durations in days."""

    numbers: Array
    #: The rounding error of `numbers`, for times with more digits than float64 holds.
    rest: Array | None = None
    #: True at the masked elements.
    mask: Array | None = None
    unit: Unit | None = None
    _static = ("unit",)

    def __init__(
        self, numbers: Array, rest: Array = None, mask: Array = None, unit: Unit | None = None
    ) -> None:
        self.__dict__.update(numbers=numbers, rest=rest, mask=mask, unit=unit)

    @property
    def is_time(self) -> bool:
        return self.unit is not None and self.unit.is_time

    @property
    def is_date(self) -> bool:
        return self.unit is not None and self.unit.calendar is not None

    def filled(self) -> Array:
        """The numbers, with NaN for those that are masked."""
        if self.mask is None:
            return self.numbers
        backend = backend_of(self.numbers)
        return backend.xp.where(move(self.mask, backend), math.nan, 1.0 * self.numbers)

    def masking(self, mask: Array | None) -> Self:
        """These numbers, with more of them masked."""
        if mask is None or not (is_foreign(mask) or np.any(mask)):
            return self
        if np.shape(mask) != self.numbers.shape:
            mask = np.broadcast_to(mask, self.numbers.shape)
        return self._replace(mask=mask if self.mask is None else self.mask | mask)

    def to(self, unit: Unit | None, name: str, owner: str, *, difference: bool = False) -> Self:
        """These numbers in the `unit` of `owner`. Unless both have a unit, they stay as given."""
        own = self.unit
        if own is None or unit is None or own == unit:
            return self
        calendars = {own.calendar, unit.calendar} - {None}
        if own.dimension != unit.dimension or not (
            difference or (own.reference == unit.reference and len(calendars) < 2)
        ):
            raise ValueError(
                f"{name} is in {own.name}, which cannot be converted to {unit.name}, the unit of "
                f"{owner}"
            )
        if own.time_scale and unit.time_scale:
            days, rest = units.on_time_scale(self.numbers, self.rest, own, unit, name)
            return self._replace(numbers=days, rest=rest, unit=unit)
        sign = -1 if difference and own.scale * unit.scale < 0 else 1
        numbers, rest = tree_map(
            lambda a: _scaled(a, sign * own.scale, unit.scale), (self.numbers, self.rest)
        )
        if not difference and own.offset != unit.offset:
            numbers = numbers + (own.offset - unit.offset) / unit.scale
        numbers = numbers if is_foreign(numbers) else np.asarray(numbers)
        return self._replace(numbers=numbers, rest=rest, unit=unit)


def _scaled(numbers: Array, numerator: float, denominator: float) -> Array:
    """By a whole factor or divisor where there is one, so that 12 hours is exactly half a day."""
    if not is_foreign(numbers):
        numbers = numbers.astype(np.result_type(numbers, float))
    ratio = max(numerator / denominator, denominator / numerator, key=abs)
    if math.isclose(ratio, round(ratio), rel_tol=8 * math.ulp(1.0)):
        ratio = float(round(ratio))
    return numbers * ratio if abs(numerator) >= abs(denominator) else numbers / ratio


def read(value: Any, name: str) -> Reading:
    """`value` as an array of numbers, in its own library. An error names it as `name`."""
    if type(value) is np.ndarray:
        return Reading(value) if value.dtype.kind in "biufc" else _read_array(value, name)
    if type(value) in _NUMBERS:
        return _from_numpy(np.asarray(value), name)
    if isinstance(value, Reading):
        # Under Dask its numbers are now one chunk, which may itself hold a mask or dates.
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
        unit = DAY if units.is_duration(value) else dates_in("standard", value.scale)
        return Reading(*units.days_of_astropy(value), unit=unit).masking(value.mask)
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
    pd = sys.modules["pandas"]
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(value, pd.MultiIndex):
            raise TypeError(f"{name} is a MultiIndex; pick one level with get_level_values")
        label = getattr(value, "name", None)
        return read(_column_values(value), name if label is None else f"column {label!r} of {name}")
    if not isinstance(value, pd.DataFrame):
        return _from_numpy(_objects([value]).reshape(()), name)
    if _is_numeric_frame(value):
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
        return _from_numpy(array, name)
    return read(array.tolist(), name)


def _read_sequence(items: Sequence[Any], name: str) -> Reading:
    types = set(map(type, items))
    if all(t in _NUMBERS for t in types) or all(issubclass(t, np.generic) for t in types):
        array = np.array(items)
        # NumPy would make durations of any integers among them.
        if array.dtype.kind not in "mM" or len(types) == 1:
            return _from_numpy(array, name)
    if any(map(_is_container, items)):
        return _stack([read(np.nan if _is_missing(i) else i, name) for i in items], name)
    return _from_numpy(_objects(items), name)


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


def _with_unit(reading: Reading, unit: Unit | None, rest: Any = None) -> Reading:
    rest = reading.rest if rest is None else rest
    return reading._replace(unit=unit or reading.unit, rest=rest)


def _from_numpy(array: Array, name: str) -> Reading:
    """A plain array of numbers, times or objects."""
    kind = array.dtype.kind
    if kind in "biufc":
        return Reading(array)
    if kind in "mM":
        return Reading(
            *units.in_days(array, name), unit=DAY if kind == "m" else dates_in("standard")
        )
    if kind != "O":
        held = "text" if kind in "UST" else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers, but it holds {held}")
    if array.ndim == 0 and array[()] is None:
        raise TypeError(f"{name} must hold numbers, but it is None")
    items = [None if _is_missing(item) else item for item in array.flat]
    first = next((item for item in items if item is not None), None)
    kind = _kind_of(first)
    for item in items:
        if item is not None and (_kind_of(item) is None or _kind_of(item) != kind):
            beside = "" if item is first else f" beside {first!r:.60}"
            raise TypeError(f"{name} must hold numbers, but it holds {item!r:.60}{beside}")
    if first is not None and all(isinstance(item, bool | np.bool | None) for item in items):
        flags = np.array([[item is None, bool(item)] for item in items]).T.reshape(2, *array.shape)
        return Reading(flags[1]).masking(flags[0])
    if kind in (None, "number"):
        return Reading(_numbers(items, name).reshape(array.shape))
    # In `np.array`, NumPy 2.0 turns a NaT into zero when it converts its unit.
    times = np.stack([_since_1970(item) for item in items]).reshape(array.shape)
    return Reading(*units.in_days(times, name), unit=DAY if kind == "duration" else dates_in(kind))


def _is_missing(item: Any) -> bool:
    if isinstance(item, float | np.floating):
        return bool(item != item)
    pandas = sys.modules.get("pandas")
    return item is None or (pandas is not None and (item is pandas.NA or item is pandas.NaT))


def _kind_of(item: Any) -> str | None:
    """A number, a duration, or the calendar of a date."""
    if isinstance(item, dt.timedelta | np.timedelta64):
        return "duration"
    if isinstance(item, dt.date | np.datetime64) or hasattr(item, "start_time"):
        return "standard"
    if type(item).__module__.startswith("cftime"):
        return "standard" if item.calendar in _GREGORIAN else item.calendar or None
    is_number = isinstance(item, SupportsFloat | complex) and not isinstance(item, str | bytes)
    return "number" if is_number else None


def _numbers(items: list[Any], name: str) -> Array:
    """Integers are kept as integers unless one is missing: a float would round those past 2⁵³."""
    types = set(map(type, items))
    if types and all(issubclass(t, int | np.integer) for t in types):
        array = np.array(items)
        if array.dtype.kind != "O":
            return array
    dtype = complex if any(issubclass(t, complex | np.complexfloating) for t in types) else float
    try:
        return np.array([np.nan if item is None else item for item in items], dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} holds a number that is not a float: {error}") from None


def _since_1970(item: Any) -> np.timedelta64:
    """The time from 1970-01-01 in UTC to a date; a duration itself."""
    item = getattr(item, "start_time", item)
    if hasattr(item, "calendar"):
        midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
        item = item - item.replace(year=1970, month=1, day=1, **midnight)
    if hasattr(item, "to_numpy"):
        item = item.to_numpy()
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(item, dt.date | np.datetime64):
        return np.datetime64(item) - np.datetime64("1970-01-01")
    return np.timedelta64("NaT", "s") if item is None else np.timedelta64(item)


def _is_numeric_frame(frame: Any) -> bool:
    return all(isinstance(t, np.dtype) and t.kind in "biufc" for t in frame.dtypes)


def _column_values(values: Any) -> Array:
    """A Series, index or extension array as NumPy data, with NA as NaN and times in UTC."""
    pd = sys.modules["pandas"]
    column = pd.Series(values, copy=False)
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column.array))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    plain = getattr(dtype, "numpy_dtype", None)
    if plain is None or dtype.kind not in "iuf":
        return column.astype(object).to_numpy()
    if dtype.kind != "f" and not column.hasnans:
        return column.to_numpy(plain)
    return column.to_numpy(np.float32 if plain == np.float32 else np.float64, na_value=np.nan)


def data_frame(columns: Mapping[str, Array], batch: tuple[int, ...]) -> Any:
    """A row for each signal, labelled with its index in the batch."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas: install it") from None
    index = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
    return pd.DataFrame(columns, index=index)
