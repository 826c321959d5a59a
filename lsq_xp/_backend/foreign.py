"""Tells the arrays of other libraries from what NumPy reads."""

import array_api_compat as compat
import numpy as np

_ON_HOST = (np.ndarray, np.generic, float, int, list, tuple)


def is_foreign(value: object) -> bool:
    """Whether `value` is an array of a library other than NumPy."""
    return not isinstance(value, _ON_HOST) and compat.is_array_api_obj(value)
