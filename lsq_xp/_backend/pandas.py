"""Reads pandas objects. Imported only once one has been met."""

from typing import Any

import numpy as np
import pandas as pd

from .objects import from_objects


def read_pandas(value: Any, name: str) -> Any:
    """A frame, column or scalar as NumPy data, with NA as NaN and times in UTC."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return value.to_numpy()
    if isinstance(value, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "biufc" for t in value.dtypes):
            return value.to_numpy()
        columns = [_column(c, f"column {label!r} of {name}") for label, c in value.items()]
        for label, column in zip(value.columns, columns, strict=True):
            if (column.dtype.kind in "mM") != (columns[0].dtype.kind in "mM"):
                raise TypeError(
                    f"{name} mixes times and numbers, in columns {value.columns[0]!r} and "
                    f"{label!r}; select the columns to fit"
                )
        return np.stack(columns, axis=1)
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        label = getattr(value, "name", None)
        return _column(pd.Series(value), name if label is None else f"column {label!r} of {name}")
    return value


def _column(column: Any, name: str) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    dtype = column.dtype
    if dtype.kind == "M" and column.dt.tz is not None:
        return column.dt.tz_convert(None).to_numpy()
    if dtype.kind in "mM" or (isinstance(dtype, np.dtype) and dtype.kind != "O"):
        return column.to_numpy()
    if dtype.kind == "b":
        if not column.hasnans:
            return column.to_numpy(bool)
    elif dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(dtype.numpy_dtype)
    if dtype.kind in "biuf":
        single = getattr(dtype, "numpy_dtype", None) == np.float32
        return column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    return from_objects(np.where(column.isna(), None, column.to_numpy(object)), name)
