"""The bases: one file for each family."""

from .base import Basis
from .chebyshev import Chebyshev, Legendre
from .form import Form
from .fourier import Fourier
from .functions import Functions
from .orthogonal import Orthogonal
from .polynomial import Polynomial
from .survey import Survey

__all__ = [
    "Basis",
    "Chebyshev",
    "Form",
    "Fourier",
    "Functions",
    "Legendre",
    "Orthogonal",
    "Polynomial",
    "Survey",
]
