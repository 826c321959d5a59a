"""Discrete Fourier transforms by our own butterflies, with the conventions of `numpy.fft`."""

from ._matrices import bit_reversal, dft_matrix, roots_of_unity
from ._transforms import fft, ifft, irfft, rfft

__all__ = ["bit_reversal", "dft_matrix", "fft", "ifft", "irfft", "rfft", "roots_of_unity"]
