"""Makes the DataFrame of a result. pandas is imported only then."""

from collections.abc import Mapping
from typing import Any

from .library import Array


def data_frame(columns: Mapping[str, Array], batch: tuple[int, ...]) -> Any:
    """A row for each signal, labelled with its index in the batch."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas: install it") from None
    index = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
    return pd.DataFrame(columns, index=index)
