"""A simulation of CuPy on NumPy, for machines without a GPU. It says nothing about speed.

With its parent folder first on the path, `import cupy` finds it, and array-api-compat and lsq_xp
run on it unchanged. It keeps CuPy's rules:

- Nothing converts to or from the host implicitly, and a reduction gives a 0-d array.
- Arrays are made on the current device, and kernels read only from there.
- `linalg.solve` does not broadcast, and a factorisation that fails raises nothing.
- Its own kernels flush the subnormals of single precision, and `remainder` rounds its product.
- CUPY_TF32=1 rounds the operands of a product in single precision.
- A `RawKernel` compiles at its first launch, here with g++.

It is stricter where CuPy would hide a mistake: there is no peer access between devices, an index
out of range raises, and NumPy's functions dispatch to it only for Dask.
"""

from . import _core, cuda, fft, linalg
from ._array import export, ndarray
from ._functions import FUNCTIONS, SHARED
from ._raw import RawKernel

__version__ = "14.0.0+simulation"
__all__ = ["RawKernel", "_core", "cuda", "fft", "linalg", "ndarray"]

export(globals(), "", FUNCTIONS)
globals().update(SHARED)
__all__.extend(SHARED)
