"""MINPACK's 18 test problems for least squares, each as a model and its data.

Moré, Garbow and Hillstrom, Testing unconstrained optimization software, ACM Transactions on
Mathematical Software 7 (1981). A problem that is a list of equations has their numbers as x, and
zeros as y. `least` is the published sum of squares at the minimum, which checks the definitions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.records import Array

FACTORS = 1, 10, 100


@dataclass(frozen=True)
class Problem:
    name: str
    model: Callable[..., Array]
    x: Array
    y: Array
    x0: Array
    least: float

    def start(self, factor: float) -> Array:
        """A multiple of x0. If that is zero, the paper has the factor itself in every place."""
        return self.x0 * factor if factor == 1 or self.x0.any() else self.x0 + factor

    def residuals(self, p: Array) -> Array:
        return self.model(self.x, *p) - self.y


def _listed(i: Array, *equations: Array) -> Array:
    return sum(np.where(i == k, equation, 0) for k, equation in enumerate(equations, 1))


def full_rank(i: Array, *p: Array) -> Array:
    return _listed(i, *p) - 2 * sum(p) / 10 - 1


def rank_one(i: Array, *p: Array) -> Array:
    return i * sum(j * a for j, a in enumerate(p, 1)) - 1


def rank_one_with_zeros(i: Array, *p: Array) -> Array:
    return np.where(i < 10, i - 1, 0) * sum(j * a for j, a in enumerate(p[1:-1], 2)) - 1


def rosenbrock(i: Array, a: Array, b: Array) -> Array:
    return _listed(i, 10 * (b - a * a), 1 - a)


def helical_valley(i: Array, a: Array, b: Array, c: Array) -> Array:
    turns = np.arctan(b / a) / (2 * np.pi) + np.where(a < 0, 0.5, 0)
    return _listed(i, 10 * (c - 10 * turns), 10 * (np.sqrt(a * a + b * b) - 1), c)


def powell_singular(i: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    return _listed(i, a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def freudenstein_roth(i: Array, a: Array, b: Array) -> Array:
    return _listed(i, a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def bard(u: Array, a: Array, b: Array, c: Array) -> Array:
    return a + u / (b * (16 - u) + c * np.minimum(u, 16 - u))


def kowalik_osborne(u: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    return a * u * (u + b) / (u * (u + c) + d)


def meyer(t: Array, a: Array, b: Array, c: Array) -> Array:
    return a * np.exp(b / (t + c))


def watson(i: Array, *p: Array) -> Array:
    value = sum(a * (i / 29) ** j for j, a in enumerate(p))
    slope = sum(j * a * (i / 29) ** (j - 1) for j, a in enumerate(p[1:], 1))
    return np.where(i < 30, slope - value**2 - 1, _listed(i - 29, p[0], p[1] - p[0] ** 2 - 1))


def box(t: Array, a: Array, b: Array, c: Array) -> Array:
    return np.exp(-a * t) - np.exp(-b * t) - c * (np.exp(-t) - np.exp(-10 * t))


def jennrich_sampson(i: Array, a: Array, b: Array) -> Array:
    return np.exp(i * a) + np.exp(i * b)


def brown_dennis(t: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    return (a + b * t - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2


def chebyquad(i: Array, *nodes: Array) -> Array:
    """The mean of the i-th Chebyshev polynomial on [0, 1] over the nodes, up to degree 8."""
    means = [0] * 8
    for node in nodes:
        before, value = 1, 2 * node - 1
        for k in range(8):
            means[k] = means[k] + value / len(nodes)
            before, value = value, 2 * (2 * node - 1) * value - before
    return _listed(i, *means)


def brown_almost_linear(i: Array, *p: Array) -> Array:
    total, product = sum(p), p[0]
    for a in p[1:]:
        product = product * a
    return _listed(i, *(a + total - (len(p) + 1) for a in p[:-1]), product - 1)


def osborne_1(t: Array, c: Array, a: Array, b: Array, k: Array, q: Array) -> Array:
    return c + a * np.exp(-k * t) + b * np.exp(-q * t)


def osborne_2(t: Array, *p: Array) -> Array:
    peaks = (p[k] * np.exp(-p[k + 4] * (t - p[k + 7]) ** 2) for k in (1, 2, 3))
    return p[0] * np.exp(-p[4] * t) + sum(peaks)


def _table(text: str) -> Array:
    return np.array(text.split(), float)


def _to(m: int) -> Array:
    return np.arange(1.0, m + 1)


_BARD = _table(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.1 4.39")
_KOWALIK_U = _table("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
_KOWALIK = _table(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
_MEYER = _table(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
_OSBORNE_1 = _table(
    """844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478
    467 457 448 438 431 424 420 414 411 406"""
)
_OSBORNE_2 = _table(
    """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649
    694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708
    633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"""
)
_INTEGRALS = np.array([0 if i % 2 else 1 / (1 - i * i) for i in range(1, 9)])

PROBLEMS = tuple(
    Problem(name, model, x, y + 0 * x, np.array(x0, float), least)
    for name, model, x, y, x0, least in (
        ("linear, full rank", full_rank, _to(10), 0, [1] * 5, 5),
        ("linear, rank 1", rank_one, _to(10), 0, [1] * 5, 15 / 7),
        ("linear, rank 1 with zeros", rank_one_with_zeros, _to(10), 0, [1] * 5, 62 / 17),
        ("Rosenbrock", rosenbrock, _to(2), 0, [-1.2, 1], 0),
        ("helical valley", helical_valley, _to(3), 0, [-1, 0, 0], 0),
        ("Powell singular", powell_singular, _to(4), 0, [3, -1, 0, 1], 0),
        ("Freudenstein and Roth", freudenstein_roth, _to(2), 0, [0.5, -2], 48.9842),
        ("Bard", bard, _to(15), _BARD, [1, 1, 1], 8.21487e-3),
        (
            "Kowalik and Osborne",
            kowalik_osborne,
            _KOWALIK_U,
            _KOWALIK,
            [0.25, 0.39, 0.415, 0.39],
            3.07505e-4,
        ),
        ("Meyer", meyer, 45 + 5 * _to(16), _MEYER, [0.02, 4000, 250], 87.9458),
        ("Watson", watson, _to(31), 0, [0] * 6, 2.28767e-3),
        ("Box", box, _to(10) / 10, 0, [0, 10, 20], 0),
        ("Jennrich and Sampson", jennrich_sampson, _to(10), 2 + 2 * _to(10), [0.3, 0.4], 124.362),
        ("Brown and Dennis", brown_dennis, _to(20) / 5, 0, [25, 5, -5, -1], 85822.2),
        ("Chebyquad", chebyquad, _to(8), _INTEGRALS, _to(8) / 9, 3.51687e-3),
        ("Brown almost-linear", brown_almost_linear, _to(10), 0, [0.5] * 10, 0),
        (
            "Osborne 1",
            osborne_1,
            10 * (_to(33) - 1),
            _OSBORNE_1 / 1000,
            [0.5, 1.5, -1, 0.01, 0.02],
            5.46489e-5,
        ),
        (
            "Osborne 2",
            osborne_2,
            (_to(65) - 1) / 10,
            _OSBORNE_2 / 1000,
            [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
            4.01377e-2,
        ),
    )
)
