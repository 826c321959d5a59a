"""Where CuPy's arithmetic differs from NumPy's."""

import numpy as np

from . import _core

_TINY = np.finfo(np.float32).tiny
# These only move values, or are cuBLAS's and cuSOLVER's, which keep subnormals.
_UNFLUSHED = {"concatenate", "copy", "dot", "matmul", "repeat", "roll", "stack", "take"}
_UNFLUSHED |= {"take_along_axis", "tensordot", "tile", "tril", "triu", "where"}


def _is_single(a):
    return isinstance(a, np.ndarray | np.generic) and a.dtype.char in "fF"


def flushed(a):
    """`a` with zeros for the subnormals of single precision, as under `-ftz=true`."""
    if type(a) is tuple:
        return tuple(map(flushed, a))
    if not _is_single(a):
        return a
    masks = [(part != 0) & (part < _TINY) & (part > -_TINY) for part in _parts(np.asarray(a))]
    if not any(mask.any() for mask in masks):
        return a
    a = np.array(a)
    for part, mask in zip(_parts(a), masks, strict=True):
        part[mask] *= 0
    return a


def _parts(a):
    return (a.real, a.imag) if a.dtype.kind == "c" else (a,)


def _as_tf32(a):
    """Rounded to the 10 bits of fraction that TF32 keeps."""
    a = np.array(a, order="C")
    bits = a.reshape(-1).view(np.uint32)
    bits[:] = (bits + 0x1000) & 0xFFFFE000
    return a


def _remainder(a, b):
    """CuPy's formula, as it rounds where the compiler does not fuse it."""
    return a - np.floor(a / b) * b if np.result_type(a, b).kind == "f" else np.remainder(a, b)


def as_in_cupy(name, function, *, in_place=False):
    """NumPy's `function`, with the arithmetic of CuPy's operation of that `name`."""
    if name in ("remainder", "mod") and not in_place:
        function = _remainder

    def multiplying(*operands, **options):
        lowered = all(map(_is_single, operands[:2])) and (
            _core.get_compute_type(np.float32) == _core.COMPUTE_TYPE_TF32
        )
        return function(*(map(_as_tf32, operands) if lowered else operands), **options)

    def flushing(*operands, **options):
        target = operands[0] if in_place else options.get("out")
        result = flushed(function(*flushed(operands), **options))
        if target is not None and result is not target:
            target[...] = result
        return result

    if name in ("matmul", "dot"):
        return multiplying
    return function if name in _UNFLUSHED or name.startswith("linalg.") else flushing
