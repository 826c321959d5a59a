"""The bytes of device memory that a kernel's operands span.

Each call counts as one pass, so the figure is a lower bound for what CuPy builds from several
kernels, such as `einsum`, `sort` or a factorisation.
"""

import math

import numpy as np


def spanned(*operands):
    """The bytes of the NumPy arrays among `operands`, also in tuples and lists.

    A broadcast axis adds nothing, and neither does another view of the same elements.
    """
    regions = {_region(array) for array in _arrays(operands)}
    return sum(itemsize * math.prod(n for _, n in axes) for _, itemsize, axes in regions)


def _arrays(operands):
    for item in operands:
        if isinstance(item, tuple | list):
            yield from _arrays(item)
        elif isinstance(item, np.ndarray) and item.size:
            yield item


def _region(array):
    axes = zip(array.strides, array.shape, strict=True)
    return array.ctypes.data, array.itemsize, tuple(sorted((s, n) for s, n in axes if s and n > 1))


def is_copied_for_blas(operand, dtype, *, stacked):
    """Whether CuPy copies an operand of a matrix product: only a plain one can be transposed."""
    in_order = operand.flags.c_contiguous or (operand.flags.f_contiguous and not stacked)
    return operand.dtype != dtype or not in_order
