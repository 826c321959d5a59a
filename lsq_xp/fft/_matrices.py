"""The pieces of the transform, for those who want to see them."""

from typing import Any

from .._arrays import requested_type
from .._backend import Array, Backend, DType, requested_backend
from .._checks import check_integer
from ._butterflies import next_power_of_two
from ._tables import reversed_bits, roots
from ._transforms import MAX_LENGTH

MAX_MATRIX = 2**15


def roots_of_unity(n: int, *, xp: Any = None, device: Any = None, dtype: DType = None) -> Array:
    """exp(+2πik/n) for k = 0 … n - 1, in the library `xp`, which is NumPy by default."""
    n = check_integer("n", n, least=1, most=MAX_LENGTH)
    backend = requested_backend(xp, device)
    with backend.active():
        return backend.copy(roots(backend, _complex_type(backend, dtype), n, n, +1))


def dft_matrix(
    n: int, *, sign: int = -1, xp: Any = None, device: Any = None, dtype: DType = None
) -> Array:
    """The n × n matrix exp(sign·2πi·jk/n). By default, its product with x is `fft(x)`."""
    n = check_integer("n", n, least=1, most=MAX_MATRIX)
    if check_integer("sign", sign) not in (-1, 1):
        raise ValueError(f"sign must be -1 or +1, not {sign}")
    backend = requested_backend(xp, device)
    with backend.active():
        xp, k = backend.xp, backend.arange(n)
        omega = roots(backend, _complex_type(backend, dtype), n, n, sign)
        return xp.reshape(xp.take(omega, xp.reshape(k[:, None] * k % n, (-1,))), (n, n))


def bit_reversal(n: int, *, xp: Any = None, device: Any = None) -> Array:
    """The indices 0 … n - 1, each with its bits reversed. n is a power of two."""
    n = check_integer("n", n, least=1, most=MAX_LENGTH)
    if n != next_power_of_two(n):
        raise ValueError(f"n must be a power of two, not {n}")
    backend = requested_backend(xp, device)
    with backend.active():
        return backend.copy(reversed_bits(backend, None, n))


def _complex_type(backend: Backend, dtype: DType) -> DType:
    return backend.finfo(requested_type(dtype, backend)).complex
