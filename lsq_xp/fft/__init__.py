"""Discrete Fourier transforms by our own butterflies, with the conventions of `numpy.fft`."""

from ._transforms import bit_reversal, dft_matrix, fft, ifft, irfft, rfft, roots_of_unity

__all__ = ["bit_reversal", "dft_matrix", "fft", "ifft", "irfft", "rfft", "roots_of_unity"]
