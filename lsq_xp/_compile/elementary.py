"""exp and log in vector instructions, which the C library does not offer.

Both reduce their argument as in Cody and Waite, Software Manual for the Elementary Functions, and
sum a Taylor series. They are right to two units in the last place, but exp gives zero for a result
within a factor of four of the subnormal range, or under it.
"""

import math
from typing import Any

#: By the bits of a float: those of its fraction, the bias of its exponent, and ln 2 in two parts,
#: the first of which has an exact product with any exponent.
_FORMATS = {
    32: (23, 127, 0.693359375, -2.12194440e-4),
    64: (52, 1023, 6.93147180369123816490e-01, 1.90821492927058770002e-10),
}
# The terms after which what is left of each series is under half a unit in the last place.
_EXP_TERMS, _LOG_TERMS = {32: 8, 64: 14}, {32: 5, 64: 10}


def exp(do: Any, a: str) -> str:
    """eᵃ = 2ᵏ·eʳ, with |r| ≤ ln 2 / 2. `do` emits an instruction on vectors of one precision."""
    fraction, bias, high, low = _FORMATS[do.bits]
    largest, least = (bias + 1.25) * math.log(2), (2.5 - bias) * math.log(2)
    a = do.select(do.less(largest, a), largest, a)
    # Adding this rounds to a whole number, and leaves the exponent of 2ᵏ⁻¹ in the lowest bits.
    rounder = 1.5 * 2.0**fraction + bias - 1
    shifted = do.fma(a, 1 / math.log(2), rounder)
    k = do.exact("fsub", shifted, rounder)
    r = do.fma(k, -low, do.fma(k, -high, a))
    twice = _polynomial(do, r, [2 / math.factorial(j) for j in range(_EXP_TERMS[do.bits])])
    power = do.from_bits(do.integer("shl", do.to_bits(shifted), fraction))
    return do.select(do.less(a, least), 0.0, do.exact("fmul", twice, power))


def log(do: Any, a: str) -> str:
    """ln a = k·ln 2 + 2·atanh(f / (2 + f)), with a = 2ᵏ·(1 + f) and √½ ≤ 1 + f < √2."""
    fraction, bias, high, low = _FORMATS[do.bits]
    subnormal = do.less(a, 2.0 ** (1 - bias))
    normal = do.select(subnormal, do.exact("fmul", a, 2.0**fraction), a)
    root_half = (bias - 1 << fraction) + int((math.sqrt(2) - 1) * 2**fraction)
    moved = do.integer("add", do.to_bits(normal), (bias << fraction) - root_half)
    # The exponent as the lowest bits of the float 2^fraction.
    exponent = do.integer("or", do.integer("lshr", moved, fraction), bias + fraction << fraction)
    k = do.exact(
        "fsub",
        do.from_bits(exponent),
        do.select(subnormal, 2.0**fraction + bias + fraction, 2.0**fraction + bias),
    )
    reduced = do.integer("add", do.integer("and", moved, 2**fraction - 1), root_half)
    f = do.exact("fsub", do.from_bits(reduced), 1.0)
    s = do.exact("fdiv", f, do.exact("fadd", f, 2.0))
    square = do.exact("fmul", s, s)
    tail = _polynomial(do, square, [2 / (2 * j + 3) for j in range(_LOG_TERMS[do.bits])])
    # 2s = f - s·f, so the leading term is exact.
    found = do.fma(
        k,
        high,
        do.exact(
            "fadd",
            f,
            do.fma(s, do.fma(tail, square, do.exact("fsub", 0.0, f)), do.exact("fmul", k, low)),
        ),
    )
    edge = do.select(do.less(a, 0.0), math.nan, do.select(do.less_equal(a, 0.0), -math.inf, a))
    return do.select(do.less(0.0, a), do.select(do.less(a, math.inf), found, a), edge)


def log1p(do: Any, a: str) -> str:
    """ln(u)·a / (u - 1) for u = 1 + a as rounded (Goldberg, ACM Computing Surveys 23, 1991)."""
    u = do.exact("fadd", a, 1.0)
    step = do.exact("fsub", u, 1.0)
    found = do.exact(
        "fmul", log(do, u), do.select(do.less(u, math.inf), do.exact("fdiv", a, step), 1.0)
    )
    return do.select(do.equal(step, 0.0), a, found)


def _polynomial(do: Any, x: str, coefficients: list[float]) -> Any:
    """Horner's rule in x², whose even and odd chains run side by side."""
    square, halves = do.exact("fmul", x, x), []
    for half in coefficients[2::2], coefficients[1::2]:
        total: Any = half[-1]
        for coefficient in half[-2::-1]:
            total = do.fma(total, square, coefficient)
        halves.append(total)
    return do.fma(do.fma(halves[0], x, halves[1]), x, coefficients[0])


FUNCTIONS = {"exp": exp, "log": log, "log1p": log1p}
