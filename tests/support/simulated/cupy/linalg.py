"""Linear algebra that, like cuSOLVER's under CuPy, reports no failure."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from ._array import export, kernel, on_array, operand
from ._simulation import thread

# A failed factorisation leaves invalid numbers, which need not be NaN.
_GARBAGE = 0.75


def _silent(name, *, waits=False):
    function = getattr(np.linalg, name)

    def attempt(a, *args, **kwargs):
        # LAPACK can hang on an infinity.
        if not np.isfinite(a).all():
            raise LinAlgError
        return function(a, *args, **kwargs)

    def call(a, *args, **kwargs):
        if a.ndim < 2:
            raise LinAlgError(f"{a.ndim}-dimensional array given. Array must be at least 2-D")
        if name == "solve" and args[0].ndim > 1 and args[0].shape[:-1] != a.shape[:-1]:
            raise ValueError("a must have (..., M, M) shape and b must have (..., M, K) or (M,)")
        if math.prod(a.shape[:-2]) > 1:
            thread.tally.stacked[name] += 1
        try:
            return attempt(a, *args, **kwargs)
        except LinAlgError:
            pass

        failed, identity = np.zeros(a.shape[:-2], bool), np.eye(*a.shape[-2:], dtype=a.dtype)
        for index in np.ndindex(failed.shape):
            try:
                attempt(a[index], *([identity] if name == "solve" else args), **kwargs)
            except LinAlgError:
                failed[index] = True
        result = function(np.where(failed[..., None, None], identity, a), *args, **kwargs)
        parts = [np.array(part) for part in (result if isinstance(result, tuple) else [result])]
        for part in parts:
            part[failed] = _GARBAGE
        return tuple(parts) if isinstance(result, tuple) else parts[0]

    return on_array(kernel(f"linalg.{name}", call, waits=waits))


_FACTORISING = "cholesky det eigh eigvalsh inv qr slogdet solve svd"

__all__ = ["LinAlgError"]
export(
    globals(),
    "linalg.",
    {
        **{name: _silent(name) for name in _FACTORISING.split()},
        "pinv": _silent("pinv", waits=True),
        "lstsq": on_array(kernel("linalg.lstsq", np.linalg.lstsq, waits=True)),
        "norm": on_array(kernel("linalg.norm", np.linalg.norm)),
        "cross": kernel("linalg.cross", np.linalg.cross, argument=operand),
    },
)
