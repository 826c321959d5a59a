"""Levenberg-Marquardt in Numba for one model at a time, as an expert would write it.

Derivatives are analytic, signals run in parallel, and nothing is allocated for a signal. There are
no gaps, weights, bounds, statuses or covariances.
"""

import functools
import math
from typing import Any

import numpy as np

from benchmarks.records import Array

_CHUNK = 250  # signals that share their working arrays
_FAST = {"fastmath": True, "error_model": "numpy"}


def _peak(x: Array, y: Array, p: Array, rows: Array) -> None:
    """Fill `rows` with the Jacobian, and then the residual."""
    reciprocal, shape = 1 / p[2], rows[0]
    for i in range(y.size):
        shape[i] = math.exp(-0.5 * ((x[0, i] - p[1]) * reciprocal) ** 2)
    height, floor, centre = p[0], p[3], p[1]
    for i in range(y.size):
        u = (x[0, i] - centre) * reciprocal
        slope = height * reciprocal * u * shape[i]
        rows[1, i], rows[2, i], rows[3, i] = slope, slope * u, 1
        rows[4, i] = y[i] - height * shape[i] - floor


def _spot(x: Array, y: Array, p: Array, rows: Array) -> None:
    height, left, top, floor, shape = p[0], p[1], p[2], p[4], rows[0]
    reciprocal = np.float32(1) / p[3]
    for i in range(y.size):
        u, v = (x[0, i] - left) * reciprocal, (x[1, i] - top) * reciprocal
        shape[i] = math.exp(np.float32(-0.5) * (u * u + v * v))
    for i in range(y.size):
        u, v = (x[0, i] - left) * reciprocal, (x[1, i] - top) * reciprocal
        slope = height * reciprocal * shape[i]
        rows[1, i], rows[2, i], rows[3, i] = slope * u, slope * v, slope * (u * u + v * v)
        rows[4, i], rows[5, i] = 1, y[i] - height * shape[i] - floor


def _triple(x: Array, y: Array, p: Array, rows: Array) -> None:
    t, residual, ln2 = x[0], rows[11], math.log(2)
    for i in range(y.size):
        rows[9, i], rows[10, i], residual[i] = 1, t[i], y[i] - p[9] - p[10] * t[i]
    for k in range(0, 9, 3):
        height, centre, reciprocal = p[k], p[k + 1], 1 / p[k + 2]
        shape, by_centre, by_width = rows[k], rows[k + 1], rows[k + 2]
        for i in range(y.size):
            shape[i] = math.exp(-ln2 * ((t[i] - centre) * reciprocal) ** 2)
        for i in range(y.size):
            u = (t[i] - centre) * reciprocal
            lorentz = 1 / (1 + u * u)
            by_centre[i] = height * reciprocal * u * (lorentz * lorentz + ln2 * shape[i])
            by_width[i], shape[i] = by_centre[i] * u, 0.5 * (lorentz + shape[i])
            residual[i] -= height * shape[i]


@functools.cache
def _solver(name: str, n: int) -> Any:
    import numba

    fill = numba.njit(**_FAST)({"peak": _peak, "spot": _spot, "triple": _triple}[name])

    @numba.njit(**_FAST)
    def normal_equations(x: Array, y: Array, p: Array, rows: Array, sums: Array) -> None:
        fill(x, y, p, rows)
        for i in range(n + 1):
            for j in range(i + 1):
                total = y.dtype.type(0)
                for k in range(y.size):
                    total += rows[i, k] * rows[j, k]
                sums[i, j] = total

    @numba.njit(**_FAST)
    def damped_step(sums: Array, damping: float, factor: Array, step: Array) -> None:
        for i in range(n + 1):
            for j in range(min(i + 1, n)):
                entry = sums[i, j] * (1 + damping) if i == j else sums[i, j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = 1 / math.sqrt(entry) if i == j else entry * factor[j, j]
        for i in range(n - 1, -1, -1):
            entry = factor[n, i]
            for k in range(i + 1, n):
                entry -= factor[k, i] * step[k]
            step[i] = entry * factor[i, i]

    @numba.njit(**_FAST)
    def fit_chunk(x: Array, y: Array, coef: Array, tol: float) -> None:
        rows, step, trial = np.empty((n + 1, y.shape[1]), y.dtype), coef[0].copy(), coef[0].copy()
        best, found, factor = [np.zeros((n + 1, n + 1), y.dtype) for _ in range(3)]
        for s in range(len(y)):
            p, damping = coef[s], 1e-3
            normal_equations(x, y[s], p, rows, best)
            for _ in range(100):
                damped_step(best, damping, factor, step)
                gain = 0.0
                for i in range(n):
                    trial[i], gain = p[i] + step[i], gain + step[i] * best[n, i]
                last = gain <= tol * best[n, n]
                normal_equations(x, y[s], trial, rows, found)
                if found[n, n] < best[n, n]:
                    best, found, damping = found, best, damping / 10
                    for i in range(n):
                        p[i] = trial[i]
                else:
                    damping *= 10
                if last:
                    break

    @numba.njit(parallel=True, **_FAST)
    def fit_all(x: Array, y: Array, coef: Array, tol: float) -> None:
        for k in numba.prange(-(-len(y) // _CHUNK)):
            fit_chunk(x, y[k * _CHUNK : (k + 1) * _CHUNK], coef[k * _CHUNK :], tol)

    return fit_all


def fit(name: str, x: Array, y: Array, start: Any, tol: float = 2e-12) -> Array:
    coef = np.empty((len(y), np.shape(start)[-1]), y.dtype)
    coef[:] = start
    _solver(name, coef.shape[1])(np.atleast_2d(x), y, coef, tol)
    return coef
