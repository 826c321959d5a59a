"""The compute type of products, which CUPY_TF32 sets. CuPy reads it once; this, every time."""

import os

import numpy as np

from ._simulation import recorded

COMPUTE_TYPE_DEFAULT, COMPUTE_TYPE_TF32 = 1, 7


def _get_compute_type(dtype):
    lowered = np.dtype(dtype).char in "fF" and int(os.environ.get("CUPY_TF32", "0")) > 0
    return COMPUTE_TYPE_TF32 if lowered else COMPUTE_TYPE_DEFAULT


get_compute_type = recorded("_core.get_compute_type", _get_compute_type)
