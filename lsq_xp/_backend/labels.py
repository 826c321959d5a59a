"""What pandas and xarray say of an array beside its numbers: its labels and its categories."""

from typing import Any

import numpy as np

from .library import library_of


def axis_labels(value: Any) -> list[Any]:
    """The pandas index of each axis, or None where it has none. A plain array has no entries."""
    library = library_of(value)
    if library == "xarray" and hasattr(value, "variable"):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(getattr(value, "axes", ())) if library == "pandas" else []


def only_counts(index: Any) -> bool:
    """Whether an index is 0, 1, 2 and so on, as that of data which were given no labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def contradict(a: Any, b: Any) -> bool:
    """Whether pairing two indexes by position parts labels that they share.

    A shift of them all by one distance does not count: that is how a lag is written.
    """
    if len(a) != len(b) or a.equals(b):
        return False
    if only_counts(a) or only_counts(b):
        # Positions are no labels, unless the other holds those very numbers.
        other = b if only_counts(a) else a
        return other.dtype.kind in "iu" and not other.hasnans and only_counts(other.sort_values())
    if a.dtype != b.dtype or a.nlevels > 1 or b.nlevels > 1:
        a, b = (index.to_flat_index().astype(object) for index in (a, b))
    codes, _ = a.append(b).factorize(use_na_sentinel=False)
    first, second = codes[: len(a)], codes[len(a) :]
    if np.array_equal(np.sort(first), np.sort(second)):
        return not np.array_equal(first, second)
    if not (a.is_unique and b.is_unique):
        return False
    # The codes of the first are its positions, and the labels that it lacks come after.
    shifts = (second - np.arange(len(b)))[second < len(a)]
    return bool(np.any(shifts != shifts[:1]))


def numbered_categories(frame: Any) -> list[Any]:
    """The categorical columns of a DataFrame. One of 0 and 1 is its own indicator, and is not."""
    if library_of(frame) != "pandas" or not hasattr(frame, "columns"):
        return []
    kinds = ((label, getattr(dtype, "categories", ())) for label, dtype in frame.dtypes.items())
    return [label for label, categories in kinds if not set(categories) <= {0, 1}]
