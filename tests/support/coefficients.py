"""Fits the polynomials of a kernel's elementary functions. As a program it writes their module."""

import inspect
import pathlib
import textwrap

import mpmath as mp

MODULE = pathlib.Path(__file__).parents[2] / "lsq_xp" / "_compile" / "coefficients.py"
HEAD = '''"""Polynomials P of the elementary functions, from the lowest power, for each precision.

`python -m tests.support.coefficients` writes this file. Each interpolates at Chebyshev's nodes.
"""

# fmt: off
'''


def _scaled_erfc(t):
    x = 3 * (1 + t) / (1 - t)
    return (x + 3) * mp.exp(x * x) * mp.erfc(x)


def _of_square(function):
    return lambda square: function(mp.sqrt(square))


def _polynomials(bits):
    """The formula, P, its interval, and the most by which an error in P changes the result."""
    ones, zeros = (4, 10.25) if bits == 32 else (6, 27.5)  # where erf is 1, and erfc is 0
    return {
        "EXP": (
            "exp r = 1 + r + r²·P(r), for |r| ≤ ln 2 / 2",
            lambda r: mp.hyp1f1(1, 3, r) / 2,
            (-0.347, 0.347),
            0.17,
        ),
        "ATANH": (
            "2·atanh(u / 2) = u + u³ / 12 + u⁵·P(u²), for |u| ≤ 6 - 4√2",
            _of_square(lambda u: (2 * mp.atanh(u / 2) - u - u**3 / 12) / u**5),
            (0, 0.118),
            0.014 * (104 if bits == 32 else 745),  # a power's logarithm may be so large
        ),
        "SIN": (
            "sin r = r + r³·P(r²), for |r| ≤ 0.8",
            _of_square(lambda r: (mp.sin(r) - r) / r**3),
            (0, 0.64),
            0.7,
        ),
        "COS": (
            "cos r = 1 + r²·P(r²), for |r| ≤ 0.8",
            _of_square(lambda r: (mp.cos(r) - 1) / r**2),
            (0, 0.64),
            0.9,
        ),
        "ERF": (
            "erf x = x + x·P(x²), for |x| ≤ 1",
            _of_square(lambda x: mp.erf(x) / x - 1),
            (0, 1),
            1.2,
        ),
        "ERFC": (
            "erfc x = exp(-x²)·P((x - 3) / (x + 3)) / (x + 3), from x = 0 to where it underflows",
            _scaled_erfc,
            (-1, (zeros - 3) / (zeros + 3)),
            1.6,
        ),
        "ERF_TAIL": (
            "The same from x = 1 to where erf x rounds to 1, and only as exact as erf needs",
            _scaled_erfc,
            (-0.5, (ones - 3) / (ones + 3)),
            0.11,
        ),
    }


def fitted(name, bits):
    """The fewest coefficients that leave an error of under half the machine epsilon."""
    _, function, interval, effect = _polynomials(bits)[name]
    # mpmath 1.4 has to be told the order, and PyTorch brings an older one, which cannot be.
    order = {"asc": False} if "asc" in inspect.signature(mp.chebyfit).parameters else {}
    with mp.workdps(50):
        for terms in range(3, 40):
            coefficients, error = mp.chebyfit(function, interval, terms, error=True, **order)
            if error * effect < 2.0 ** (-24 if bits == 32 else -53):
                return [float(c) for c in reversed(coefficients)]
    raise ArithmeticError(f"no polynomial fits {name}")


def text():
    lines = []
    for name, (formula, *_) in _polynomials(64).items():
        lines += [f"#: {formula}.", f"{name} = {{"]
        for bits in 32, 64:
            numbers = ", ".join(f"{c:.9g}" if bits == 32 else repr(c) for c in fitted(name, bits))
            lines += textwrap.wrap(
                f"{bits}: ({numbers}),",
                100,
                initial_indent=" " * 4,
                subsequent_indent=" " * 9,
                break_on_hyphens=False,
            )
        lines.append("}")
    return HEAD + "\n".join(lines) + "\n"


if __name__ == "__main__":
    MODULE.write_text(text(), encoding="utf-8")
