"""Elementary functions in vector instructions, which the C library does not offer.

Each reduces its argument, as in Cody and Waite, Software Manual for the Elementary Functions, and
sums a polynomial. They have the C library's special cases, and are right to a few units in the last
place. But exp gives zero for a result within a factor of four of the subnormal range, or under it.

`do` emits an instruction on vectors of one precision. A name that ends in `_low` holds what
rounding took from another (Dekker, Numerische Mathematik 18, 1971).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .coefficients import ATANH, COS, ERF, ERF_TAIL, ERFC, EXP, SIN
from .instructions import Instructions, has_fma

#: By the bits of a float: those of its fraction, and the bias of its exponent.
_FORMATS = {32: (23, 127), 64: (52, 1023)}
#: ln 2 in two parts, the first of which has an exact product with any exponent.
_LN2 = {
    32: (0.693359375, -2.12194440e-4),
    64: (6.93147180369123816490e-01, 1.90821492927058770002e-10),
}
#: π / 2 as the sum of three floats.
_HALF_PI = {
    32: (1.5707963705062866, -4.371138828673793e-08, -1.7151245100058819e-15),
    64: (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33),
}
# The terms after which what is left of the series is under half a unit in the last place.
_LOG_TERMS = {32: 5, 64: 10}
# From these on, erf rounds to 1 and erfc to 0.
_ERF_END, _ERFC_END = {32: 4.0, 64: 6.0}, {32: 10.25, 64: 27.5}


# Exponentials


def exp(do: Instructions, a: str) -> str:
    """eᵃ = 2ᵏ⁻¹·2eʳ, whose first factor is finite wherever the result is."""
    bias = _FORMATS[do.bits][1]
    a = do.at_most(a, (bias + 1.25) * math.log(2))
    exponent, r = _reduced(do, a, bias - 1)
    twice = _polynomial(do, r, [2 * c for c in (1, 1, *EXP[do.bits])])
    found = do.multiply(twice, _with_exponent(do, exponent))
    return do.select(do.less(a, (2.5 - bias) * math.log(2)), 0.0, found)


def expm1(do: Instructions, a: str) -> str:
    least = -(_FORMATS[do.bits][0] + 3) * math.log(2)  # where the result rounds to -1
    less_one = _quarters(do, do.select(do.less(a, least), least, a))[1]
    return _itself_if_tiny(do, a, do.multiply(less_one, 4.0))


def sinh(do: Instructions, a: str) -> str:
    """(t + t / eᵃ) / 2 for t = eᵃ - 1, in which nothing cancels."""
    whole, less_one = do.once(_quarters_of_size, a)
    found = do.fma(less_one, 2.0, do.multiply(do.divide(less_one, whole), 0.5))
    return _itself_if_tiny(do, a, do.flip_sign(found, do.to_bits(a)))


def cosh(do: Instructions, a: str) -> str:
    whole = do.once(_quarters_of_size, a)[0]
    return do.fma(whole, 2.0, do.divide(0.125, whole))


def tanh(do: Instructions, a: str) -> str:
    """t / (t + 2) for t = e²ᵃ - 1."""
    less_one = _quarters(do, do.multiply(do.abs(a), 2.0))[1]
    found = do.divide(less_one, do.add(less_one, 0.5))
    return _itself_if_tiny(do, a, do.flip_sign(found, do.to_bits(a)))


def _reduced(do: Instructions, a: str, offset: int) -> tuple[str, str]:
    """a = k·ln 2 + r with |r| ≤ ln 2 / 2: integers whose lowest bits are k + `offset`, and r."""
    high, low = _LN2[do.bits]
    bits, k = _nearest(do, a, 1 / math.log(2), offset)
    return bits, do.fma(k, -low, do.fma(k, -high, a))


def _quarters(do: Instructions, a: str) -> tuple[str, str]:
    """eᵃ / 4 and (eᵃ - 1) / 4. They stay finite, but so large that twice them overflows."""
    bias = _FORMATS[do.bits][1]
    exponent, r = _reduced(do, do.at_most(a, (bias + 2.25) * math.log(2)), bias - 2)
    scale = _with_exponent(do, exponent)
    less_one = do.fma(do.multiply(r, r), _polynomial(do, r, EXP[do.bits]), r)
    return do.fma(scale, less_one, scale), do.fma(scale, less_one, do.subtract(scale, 0.25))


def _quarters_of_size(do: Instructions, a: str) -> tuple[str, str]:
    return _quarters(do, do.abs(a))


def _itself_if_tiny(do: Instructions, a: str, found: str) -> str:
    """Keeps the sign of zero, and the last bits of a subnormal number."""
    return do.select(do.less(do.abs(a), 2.0 ** -(_FORMATS[do.bits][0] + 2)), a, found)


def _exp_of_sum(do: Instructions, a: str, a_low: str, factor: str | None = None) -> str:
    """factor·exp(a + a_low), which underflows gradually. 2ᵏ is applied in two halves."""
    exponent, r = _reduced(do, a, 2 * _FORMATS[do.bits][1])
    found = _polynomial(do, do.add(r, a_low), (1, 1, *EXP[do.bits]))
    found = found if factor is None else do.multiply(found, factor)
    half = do.integer("lshr", exponent, 1)
    for part in half, do.integer("sub", exponent, half):
        found = do.multiply(found, _with_exponent(do, part))
    return found


# Logarithms and powers


def log(do: Instructions, a: str) -> str:
    """ln a = k·ln 2 + 2·atanh(f / (2 + f))."""
    (fraction, bias), (high, low) = _FORMATS[do.bits], _LN2[do.bits]
    subnormal = do.less(a, 2.0 ** (1 - bias))
    k, f = _split(do, do.select(subnormal, do.multiply(a, 2.0**fraction), a))
    k = do.subtract(k, do.select(subnormal, float(fraction), 0.0))
    s = do.divide(f, do.add(f, 2.0))
    square = do.multiply(s, s)
    tail = _polynomial(do, square, [2 / (2 * j + 3) for j in range(_LOG_TERMS[do.bits])])
    # 2s = f - s·f, so the leading term is exact.
    rest = do.fma(s, do.fma(tail, square, do.negative(f)), do.multiply(k, low))
    found = do.fma(k, high, do.add(f, rest))
    edge = do.select(do.less(a, 0.0), math.nan, do.select(do.less_equal(a, 0.0), -math.inf, a))
    return do.select(do.less(0.0, a), do.select(do.less(a, math.inf), found, a), edge)


def log1p(do: Instructions, a: str) -> str:
    """ln(u)·a / (u - 1) for u = 1 + a as rounded (Goldberg, ACM Computing Surveys 23, 1991)."""
    u = do.add(a, 1.0)
    step = do.subtract(u, 1.0)
    found = do.multiply(log(do, u), do.select(do.less(u, math.inf), do.divide(a, step), 1.0))
    return do.select(do.equal(step, 0.0), a, found)


def power(do: Instructions, a: str, b: str) -> str:
    """exp(b·ln |a|). The C library takes what is subnormal or not finite, and most zeros."""
    (fraction, bias), size = _FORMATS[do.bits], do.abs(a)
    logarithm, logarithm_low = _log_in_two_parts(do, size)
    y = do.multiply(b, logarithm)
    y_low = do.fma(b, logarithm_low, do.fma(b, logarithm, do.negative(y)))
    in_range = do.less(do.abs(y), (bias + fraction + 1) * math.log(2))
    found = _exp_of_sum(do, do.select(in_range, y, 0.0), y_low)
    found = do.select(in_range, found, do.select(do.less(y, 0.0), 0.0, math.inf))

    def is_whole(c: str) -> str:
        return do.equal(do.intrinsic("floor", c), c)

    sign = do.select(is_whole(b), do.select(is_whole(do.multiply(b, 0.5)), 1.0, -1.0), math.nan)
    found = do.multiply(found, do.select(do.less(a, 0.0), sign, 1.0))
    # A positive power of +0 is common in models.
    vanishes = do.logical("and", do.integer("icmp eq", do.to_bits(a), 0), do.less(0.0, b))
    small = do.logical("xor", do.less(size, 2.0 ** (1 - bias)), vanishes)
    unusual = do.logical("or", small, do.exact("fcmp ueq", do.add(size, do.abs(b)), math.inf))
    return do.library_where(unusual, [a, b], {"pow": do.select(vanishes, 0.0, found)})[0]


def _split(do: Instructions, a: str) -> tuple[str, str]:
    """k and f of a normal a = 2ᵏ·(1 + f), with √½ ≤ 1 + f < √2."""
    fraction, bias = _FORMATS[do.bits]
    root_half = (bias - 1 << fraction) + int((math.sqrt(2) - 1) * 2**fraction)
    moved = do.integer("add", do.to_bits(a), (bias << fraction) - root_half)
    # The exponent as the lowest bits of the float 2^fraction.
    exponent = do.integer("or", do.integer("lshr", moved, fraction), bias + fraction << fraction)
    reduced = do.integer("add", do.integer("and", moved, 2**fraction - 1), root_half)
    k = do.subtract(do.from_bits(exponent), 2.0**fraction + bias)
    return k, do.subtract(do.from_bits(reduced), 1.0)


def _log_in_two_parts(do: Instructions, a: str) -> tuple[str, str]:
    """ln a = k·ln 2 + u + u³ / 12 + …, for u = f / (1 + f / 2), with ten bits more than a float.

    A power loses as many, since its logarithm may be some hundreds.
    """
    (k, f), (high, low) = _split(do, a), _LN2[do.bits]
    inverse = do.divide(1.0, do.fma(f, 0.5, 1.0))
    u = do.multiply(f, inverse)
    u_low = do.multiply(do.fma(u, do.multiply(f, -0.5), do.subtract(f, u)), inverse)
    square = do.multiply(u, u)
    cube = do.multiply(square, u)
    square_low = do.fma(u, u, do.negative(square))
    cube_low = do.fma(square_low, u, do.fma(square, u, do.negative(cube)))
    # This is 1 / 12 to so few bits that both precisions hold it.
    twelfth = round(2**26 / 12) / 2**26
    twelfth_low = (1 - 12 * twelfth) / 12
    series = do.fma(cube, twelfth, u)
    rest = do.fma(cube_low, twelfth, do.fma(cube, twelfth, do.subtract(u, series)))
    slope = do.fma(do.fma(square, 1 / 16, 1 / 4), square, 1.0)
    rest = do.fma(k, low, do.fma(u_low, slope, rest))
    total = do.fma(k, high, series)
    rest = do.add(rest, do.add(do.fma(k, high, do.negative(total)), series))
    rest = do.fma(cube, _polynomial(do, square, (twelfth_low, *ATANH[do.bits])), rest)
    found = do.add(total, rest)
    return found, do.add(do.subtract(total, found), rest)


# Circular functions


def sin(do: Instructions, a: str) -> str:
    return do.once(_sin_and_cos, a)[0]


def cos(do: Instructions, a: str) -> str:
    return do.once(_sin_and_cos, a)[1]


def tan(do: Instructions, a: str) -> str:
    return do.divide(*do.once(_sin_and_cos, a))


def _sin_and_cos(do: Instructions, a: str) -> Sequence[str]:
    """|a| = k·π / 2 + r. With fused products, r is accurate even next to a multiple of π / 2."""
    r = size = do.abs(a)
    quadrant, k = _nearest(do, size, 2 / math.pi, 0)
    for part in _HALF_PI[do.bits]:
        r = do.fma(k, -part, r)
    square = do.multiply(r, r)
    sine = do.fma(do.multiply(square, r), _polynomial(do, square, SIN[do.bits]), r)
    cosine = _polynomial(do, square, (1, *COS[do.bits]))
    odd, lower = (do.integer("shl", quadrant, do.bits - j) for j in (1, 2))
    swapped = do.integer("icmp slt", odd, 0)
    usual = {
        "sin": do.flip_sign(
            do.select(swapped, cosine, sine), do.integer("xor", lower, do.to_bits(a))
        ),
        "cos": do.flip_sign(do.select(swapped, sine, cosine), do.integer("xor", lower, odd)),
    }
    # Up to here, the rounding of 2 / π leaves |r| under 0.8.
    largest = 2.0 ** (_FORMATS[do.bits][0] * 3 // 4)
    return do.library_where(do.less(largest, size), [a], usual)


# Error functions


def erf(do: Instructions, a: str) -> str:
    x = do.at_most(do.abs(a), _ERF_END[do.bits])
    square = do.multiply(x, x)
    near = do.fma(x, _polynomial(do, square, ERF[do.bits]), x)
    tail = _scaled_erfc(do, x, ERF_TAIL[do.bits])
    far = do.fma(do.negative(tail), exp(do, do.negative(square)), 1.0)
    return do.flip_sign(do.select(do.less(x, 1.0), near, far), do.to_bits(a))


def erfc(do: Instructions, a: str) -> str:
    size = do.abs(a)
    # Underflow is slow, so a result of zero is not computed.
    vanishes = do.less(_ERFC_END[do.bits], size)
    x = do.select(vanishes, 0.0, size)
    minus = do.negative(x)
    y = do.multiply(minus, x)
    y_low = do.fma(minus, x, do.negative(y))
    found = _exp_of_sum(do, y, y_low, _scaled_erfc(do, x, ERFC[do.bits]))
    found = do.select(vanishes, 0.0, found)
    return do.select(do.less(a, 0.0), do.subtract(2.0, found), found)


def _scaled_erfc(do: Instructions, x: str, coefficients: Sequence[float]) -> str:
    """exp(x²)·erfc x, in the variable of Shepherd and Laframboise (Math. Comp. 36, 1981)."""
    inverse = do.divide(1.0, do.add(x, 3.0))
    t = do.fma(do.add(x, x), inverse, -1.0)
    return do.multiply(_polynomial(do, t, coefficients), inverse)


# What they share


def _nearest(do: Instructions, a: str, scale: float, offset: int) -> tuple[str, str]:
    """The whole number k nearest a·scale: integers whose lowest bits are k + `offset`, and k."""
    rounder = 1.5 * 2.0 ** _FORMATS[do.bits][0] + offset  # its last place is 1
    shifted = do.fma(a, scale, rounder)
    return do.to_bits(shifted), do.subtract(shifted, rounder)


def _with_exponent(do: Instructions, bits: str) -> str:
    """The power of two whose biased exponent is the lowest of these bits."""
    return do.from_bits(do.integer("shl", bits, _FORMATS[do.bits][0]))


def _polynomial(do: Instructions, x: str, coefficients: Sequence[float]) -> str:
    """Horner's rule in x², whose even and odd chains run side by side."""
    square, halves = do.multiply(x, x), []
    for half in coefficients[2::2], coefficients[1::2]:
        total: Any = half[-1]
        for coefficient in half[-2::-1]:
            total = do.fma(total, square, coefficient)
        halves.append(total)
    return do.fma(do.fma(halves[0], x, halves[1]), x, coefficients[0])


def _needing_fma(name: str, function: Callable[..., str]) -> Callable[..., str]:
    """Without fused products, these would lose digits, so the C library serves."""
    return lambda do, *args: function(do, *args) if has_fma() else do.library(name, list(args))


FUNCTIONS: dict[str, Callable[..., str]] = {
    **{f.__name__: f for f in (exp, expm1, sinh, cosh, tanh, log, log1p, erf)},
    **{f.__name__: _needing_fma(f.__name__, f) for f in (sin, cos, tan, erfc)},
    "pow": _needing_fma("pow", power),
}
