"""Roots of unity and the tables made of them. They are constants, computed in double precision."""

import math

from .._backend import HOST, Array, constant_table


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
