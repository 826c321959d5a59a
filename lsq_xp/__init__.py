"""Fit many signals in one call, on the array library that the data already lives in."""

from . import fft, models
from ._approximate.approximate import Approximation, approximate
from ._basis import Basis, BSpline, Chebyshev, Fourier, Functions, Legendre, Orthogonal, Polynomial
from ._linalg.gram_schmidt import gram_schmidt
from ._linalg.lstsq import lstsq, pinv
from ._linalg.status import Status
from ._linear.degree.select import select_degree
from ._linear.fit import fit
from ._linear.penalties import Ridge, Roughness
from ._linear.regress import regress
from ._nonlinear.curve_fit import curve_fit, fit_separable
from ._nonlinear.exponential import fit_exponential
from ._nonlinear.sinusoid import fit_sinusoid
from ._result import Fit
from ._spectral.periodogram import Periodogram, periodogram
from ._warnings import FitWarning, PerformanceWarning

__version__ = "0.1.0"

__all__ = [
    "Approximation",
    "BSpline",
    "Basis",
    "Chebyshev",
    "Fit",
    "FitWarning",
    "Fourier",
    "Functions",
    "Legendre",
    "Orthogonal",
    "PerformanceWarning",
    "Periodogram",
    "Polynomial",
    "Ridge",
    "Roughness",
    "Status",
    "approximate",
    "curve_fit",
    "fft",
    "fit",
    "fit_exponential",
    "fit_separable",
    "fit_sinusoid",
    "gram_schmidt",
    "lstsq",
    "models",
    "periodogram",
    "pinv",
    "regress",
    "select_degree",
]
