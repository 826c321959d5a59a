"""Seeded float64 inputs of any size.

Signals look like measured ones: a large offset, a curve that the model can follow, and little
noise. Their rss is a small part of ‖y‖², which costs a solver more work than a noisy signal does.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.records import Problem

GAP_FRACTION, OUTLIER_FRACTION = 0.2, 0.02
OFFSET, NOISE = 10.0, 0.05

#: A function of size 1 on [-1, 1].
Curve = Callable[[np.ndarray], np.ndarray]


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x + 1)


def cubic(x: np.ndarray) -> np.ndarray:
    return 4 * x**3 - 3 * x


def shared_x(signals: int, points: int, curve: Curve = wave) -> Problem:
    x = np.linspace(-1, 1, points)
    return Problem({"y": _measured(curve(x), signals)}, shared={"x": x})


def shared_x_with_gaps(signals: int, points: int, curve: Curve = wave) -> Problem:
    problem = shared_x(signals, points, curve)
    draws = np.random.default_rng(1).random((signals, points), dtype=np.float32)
    problem.per_signal["y"][draws < GAP_FRACTION] = np.nan
    return problem


def with_outliers(problem: Problem) -> Problem:
    y = problem.per_signal["y"]
    y[np.random.default_rng(12).random(y.shape, dtype=np.float32) < OUTLIER_FRACTION] += 1
    return problem


def own_x(signals: int, points: int) -> Problem:
    x = np.random.default_rng(2).uniform(-1, 1, (signals, points))
    x.sort()
    # lsq_xp finds each signal's domain; with these ends the peers need not.
    x[:, 0], x[:, -1] = -1, 1
    return Problem({"x": x, "y": _measured(wave(x), signals)})


def matrices(count: int, rows: int, *, columns: int) -> Problem:
    return Problem({"a": np.random.default_rng(3).standard_normal((count, rows, columns))})


def systems(count: int, rows: int, *, columns: int) -> Problem:
    """Regressions with an intercept, whose other columns together explain a part of size 1."""
    a = matrices(count, rows, columns=columns).per_signal["a"]
    a[..., 0] = 1
    explained = a[..., 1:].sum(axis=-1) / np.sqrt(columns - 1)
    return Problem({"a": a, "b": _measured(explained, count)[..., None]})


def _measured(curve: np.ndarray, signals: int) -> np.ndarray:
    y = np.random.default_rng(0).normal(OFFSET, NOISE, (signals, curve.shape[-1]))
    y += curve
    return y
