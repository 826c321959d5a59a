"""The Cooley-Tukey transform of rows `(signals, n)`, in stages.

Van Loan, Computational Frameworks for the Fast Fourier Transform, chapters 1 and 2.
"""

import functools
import math

from .._backend import Array, backend_of
from ._tables import reversed_bits, roots, twiddles

# Past this, the extra multiplications in a stage cost more than the pass that they save.
_LARGEST_RADIX = 32


def radix_2(rows: Array, sign: int) -> Array:
    """The classic transform, for n a power of two.

    After bit reversal, each stage joins the transforms E and O of the even and odd samples into
    one of twice the length: E + ωᵏ·O, then E - ωᵏ·O.
    """
    backend, (signals, n) = backend_of(rows), rows.shape
    xp = backend.xp
    # With the signals innermost, even the first stages are long vector operations.
    values = xp.take(xp.matrix_transpose(rows), reversed_bits(backend, None, n), axis=0)
    omega = roots(backend, rows.dtype, n // 2, n, sign)
    for stage in range(n.bit_length() - 1):
        half = 2**stage
        pairs = xp.reshape(values, (n // (2 * half), 2, half, signals))
        even, odd = pairs[:, 0, ...], omega[:: n // (2 * half), None] * pairs[:, 1, ...]
        values = xp.stack([even + odd, even - odd], axis=1)
    return xp.matrix_transpose(xp.reshape(values, (n, signals)))


def mixed_radix(rows: Array, sign: int) -> Array:
    """The transform with several stages merged into each small matrix product.

    A stage splits a length p·q into p transforms of length q: it applies the p-point DFT matrix
    to samples q apart, and multiplies by ωʲᵏ. The frequencies come out with their digits reversed.
    """
    backend, (signals, n) = backend_of(rows), rows.shape
    xp, dtype, stages = backend.xp, rows.dtype, radices(n)
    assert stages is not None
    values, q = rows, n
    for p in stages:
        q //= p
        butterfly = twiddles(backend, dtype, p, p, p, sign)
        if q == 1:
            values = backend.matmul(xp.reshape(values, (-1, p)), butterfly)
        else:
            values = backend.matmul(butterfly, xp.reshape(values, (-1, p, q)))
            values *= twiddles(backend, dtype, p, q, p * q, sign)
    digits = xp.reshape(values, (signals, *stages))
    return xp.reshape(xp.permute_dims(digits, (0, *range(len(stages), 0, -1))), (signals, n))


@functools.lru_cache(maxsize=256)
def radices(n: int) -> tuple[int, ...] | None:
    """The fewest factors of n, as equal as may be; None if a prime factor is too large."""
    primes = []
    for p in range(2, _LARGEST_RADIX + 1):
        while n % p == 0:
            primes.append(p)
            n //= p
    if n > 1:
        return None
    for count in range(1, len(primes) + 1):
        stages = [1] * count
        for p in reversed(primes):
            stages[stages.index(min(stages))] *= p
        if max(stages) <= _LARGEST_RADIX:
            return tuple(sorted(stages))
    return ()


def next_power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()


def next_smooth(n: int) -> int:
    """A length a little over n with no prime factor but 2, 3 and 5."""
    odd = (3**i * 5**j for i in range(4) for j in range(3))
    return min(k * next_power_of_two(math.ceil(n / k)) for k in odd)
