"""The bases: one file for each family."""

from .base import Basis
from .binding import Binding
from .chebyshev import Chebyshev, Legendre
from .fourier import Fourier
from .functions import Functions
from .orthogonal import Orthogonal
from .polynomial import Polynomial
from .spline import BSpline, SplineBasis
from .working import WorkingBasis

__all__ = [
    "BSpline",
    "Basis",
    "Binding",
    "Chebyshev",
    "Fourier",
    "Functions",
    "Legendre",
    "Orthogonal",
    "Polynomial",
    "SplineBasis",
    "WorkingBasis",
]
