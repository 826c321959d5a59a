"""Seeded float64 inputs of any size."""

import numpy as np

from benchmarks.records import Problem

GAP_FRACTION = 0.2


def shared_x(signals: int, points: int) -> Problem:
    x = np.linspace(-1, 1, points)
    return Problem({"y": _noisy_wave(x, signals)}, shared={"x": x})


def shared_x_with_gaps(signals: int, points: int) -> Problem:
    problem = shared_x(signals, points)
    draws = np.random.default_rng(1).random((signals, points), dtype=np.float32)
    problem.per_signal["y"][draws < GAP_FRACTION] = np.nan
    return problem


def own_x(signals: int, points: int) -> Problem:
    x = np.random.default_rng(2).uniform(-1, 1, (signals, points))
    x.sort()
    # lsq_xp finds each signal's domain; with these ends the peers need not.
    x[:, 0], x[:, -1] = -1, 1
    return Problem({"x": x, "y": _noisy_wave(x, signals)})


def matrices(count: int, rows: int, *, columns: int) -> Problem:
    return Problem({"a": np.random.default_rng(3).standard_normal((count, rows, columns))})


def systems(count: int, rows: int, *, columns: int) -> Problem:
    b = np.random.default_rng(4).standard_normal((count, rows, 1))
    return Problem(matrices(count, rows, columns=columns).per_signal | {"b": b})


def _noisy_wave(x: np.ndarray, signals: int) -> np.ndarray:
    y = np.random.default_rng(0).normal(scale=0.1, size=(signals, x.shape[-1]))
    y += np.sin(3 * x + 1)
    return y
