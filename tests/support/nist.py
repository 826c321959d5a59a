"""The models of NIST's nonlinear regression problems, and a reader of their files."""

import re
from math import pi

import numpy as np
from array_api_compat import array_namespace

from tests.support.problems import elementwise

exp, cos, sin = map(elementwise, ("exp", "cos", "sin"))


def _saturation(x, a, b):
    return a * (1 - exp(-b * x))


def _chwirut(x, a, b, c):
    return exp(-a * x) / (b + c * x)


def _gauss(x, a, b, c, d, e, f, g, h):
    return a * exp(-b * x) + c * exp(-((x - d) ** 2) / e**2) + f * exp(-((x - g) ** 2) / h**2)


def _lanczos(x, a, b, c, d, e, f):
    return a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x)


def _cubics(x, a, b, c, d, e, f, g):
    return (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)


def _enso(x, mean, a, b, second, c, d, third, e, f):
    waves = (12.0, a, b), (second, c, d), (third, e, f)
    return mean + sum(u * cos(2 * pi * x / p) + v * sin(2 * pi * x / p) for p, u, v in waves)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _enso,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    **{f"Gauss{k}": _gauss for k in (1, 2, 3)},
    "Hahn1": _cubics,
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    **{f"Lanczos{k}": _lanczos for k in (1, 2, 3)},
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": _saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - array_namespace(x).atan(c / (x - d)) / pi,
    "Thurber": _cubics,
}


def read(folder, name):
    """x, y, both starts, and the certified values and their standard errors."""
    lines = (folder / "nist" / "nonlinear" / f"{name}.dat").read_text().splitlines()
    table = [line.split("=")[1].split() for line in lines[:60] if re.match(r" *b\d+ *=", line)]
    table, (y, *x) = np.array(table, float).T, np.loadtxt(lines[60:], unpack=True)
    x, y = (tuple(x), np.log(y)) if name == "Nelson" else (x[0], y)
    return x, y, table[:2], table[2], table[3]
