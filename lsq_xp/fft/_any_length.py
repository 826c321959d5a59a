"""The complex transform of rows of any length, and the real ones built on it.

A length with large factors becomes a convolution (Bluestein, IEEE Trans. Audio Electroacoust. 18,
1970).
"""

from .._backend import HOST, Array, backend_of, constant_table
from ._butterflies import (
    chirp,
    mixed_radix,
    next_power_of_two,
    next_smooth,
    radices,
    radix_2,
    roots,
)


def transform(rows: Array, sign: int, radix: int | None) -> Array:
    """Σⱼ xⱼ·exp(sign·2πi·jk/n) for each complex row."""
    n = rows.shape[1]
    if radix == 2:
        return radix_2(rows, sign) if n == next_power_of_two(n) else _bluestein(rows, sign, radix)
    return _bluestein(rows, sign, radix) if radices(n) is None else mixed_radix(rows, sign)


def _bluestein(rows: Array, sign: int, radix: int | None) -> Array:
    """Since jk = (j² + k² - (k - j)²) / 2, the transform is a convolution with a chirp.

    A convolution, unlike a transform, can be padded to a convenient length and stay exact.
    """
    backend, (signals, n) = backend_of(rows), rows.shape
    length = (next_power_of_two if radix == 2 else next_smooth)(2 * n - 1)
    phases = chirp(backend, rows.dtype, n, sign)
    padding = backend.zeros((signals, length - n), rows.dtype)
    spectrum = transform(backend.xp.concat([rows * phases, padding], axis=1), -1, radix)
    response = _chirp_response(backend, rows.dtype, n, length, sign)
    return transform(spectrum * response, +1, radix)[:, :n] * phases


@constant_table
def _chirp_response(n: int, length: int, sign: int) -> Array:
    xp, kernel = HOST.xp, chirp(HOST, None, n, -sign)
    wrapped = xp.concat([kernel, xp.zeros(length - 2 * n + 1), xp.flip(kernel[1:])])
    return mixed_radix(wrapped[None, :], -1)[0, :] / length


def real_transform(rows: Array, radix: int | None) -> Array:
    """The frequencies 0 … n/2 of real rows.

    The even and odd samples travel as one complex row of half the length. Symmetry separates
    their transforms again, and one last butterfly joins them.
    """
    backend, n = backend_of(rows), rows.shape[1]
    xp, dtype = backend.xp, backend.finfo(rows.dtype).complex
    if n % 2:
        return transform(backend.cast(rows, dtype), -1, radix)[:, : n // 2 + 1]
    packed = transform(backend.pairs_to_complex(rows), -1, radix)
    packed = xp.concat([packed, packed[:, :1]], axis=1)
    mirror = backend.conj(xp.flip(packed, axis=1))
    share = 0.5 - 0.5j * roots(backend, dtype, n // 2 + 1, n, -1)
    return mirror + share * (packed - mirror)


def inverse_real_transform(half: Array, n: int, radix: int | None) -> Array:
    """The real rows of length n whose frequencies 0 … n/2 are `half`, times n."""
    backend = backend_of(half)
    xp, dtype = backend.xp, half.dtype
    # A real signal has no phase at frequency 0, nor at n/2.
    k = backend.arange(half.shape[1])
    half = xp.where((k == 0) | (2 * k == n), backend.cast(xp.real(half), dtype), half)
    mirror = backend.conj(xp.flip(half, axis=1))
    if n % 2:
        return xp.real(transform(xp.concat([half, mirror[:, : n // 2]], axis=1), +1, radix))
    half, mirror = half[:, : n // 2], mirror[:, : n // 2]
    turn = 1j * roots(backend, dtype, n // 2, n, +1)
    packed = transform(half + mirror + turn * (half - mirror), +1, radix)
    return backend.complex_to_pairs(packed)
