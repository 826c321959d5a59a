"""Reads pandas objects. Imported only once one has been met."""

from typing import Any

import numpy as np
import pandas as pd

from ..library import Array


def is_numeric_frame(frame: Any) -> bool:
    return all(isinstance(t, np.dtype) and t.kind in "biufc" for t in frame.dtypes)


def column_values(values: Any) -> Array:
    """A Series, index or extension array as NumPy data, with NA as NaN and times in UTC."""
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
