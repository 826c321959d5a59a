"""Fit many signals in one call, on the array library that the data already lives in."""

from ._basis import Basis, Chebyshev, Fourier, Functions, Legendre, Polynomial
from ._linalg.gram_schmidt import gram_schmidt
from ._linalg.lstsq import lstsq
from ._linalg.pinv import pinv
from ._linalg.status import FitWarning, Status
from ._linear.fit import fit
from ._result import Fit

__version__ = "0.1.0"

__all__ = [
    "Basis",
    "Chebyshev",
    "Fit",
    "FitWarning",
    "Fourier",
    "Functions",
    "Legendre",
    "Polynomial",
    "Status",
    "fit",
    "gram_schmidt",
    "lstsq",
    "pinv",
]
