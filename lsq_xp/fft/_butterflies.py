"""The Cooley-Tukey transform of rows `(signals, n)`, in stages, and its tables of roots of unity.

Van Loan, Computational Frameworks for the Fast Fourier Transform, chapters 1 and 2.
The tables are constants, computed in double precision.
"""

import functools
import math

from .._backend import HOST, Array, backend_of, constant_table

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


def powers_of_root(exponents: Array, n: int, sign: int) -> Array:
    """exp(sign·2πi·k/n) for integers k. Quarter turns come off exactly, before any rounding."""
    xp = HOST.xp
    quarters = (8 * (exponents % n) + n) // (2 * n)
    angle = (math.pi / 2) * ((4 * (exponents % n) - quarters * n) / n)
    roots = (xp.cos(angle) + 1j * xp.sin(angle)) * xp.asarray([1, 1j, -1, -1j, 1])[quarters]
    return roots if sign > 0 else xp.conj(roots)


def integers(count: int) -> Array:
    return HOST.arange(count, HOST.xp.int64)


@constant_table
def roots(count: int, n: int, sign: int) -> Array:
    """ωᵏ for k < `count`, where ω = exp(sign·2πi/n)."""
    return powers_of_root(integers(count), n, sign)


@constant_table
def twiddles(rows: int, columns: int, n: int, sign: int) -> Array:
    """ωʲᵏ. With n rows and n columns, this is the DFT matrix."""
    return powers_of_root(integers(rows)[:, None] * integers(columns), n, sign)


@constant_table
def chirp(n: int, sign: int) -> Array:
    """ω^(k²/2) for k < n."""
    return powers_of_root(integers(n) ** 2, 2 * n, sign)


@constant_table
def reversed_bits(n: int) -> Array:
    order = integers(1)
    while order.shape[0] < n:
        order = HOST.xp.concat([2 * order, 2 * order + 1])
    return order
