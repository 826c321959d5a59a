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


def _peak(x: Array, y: Array, p: Array, rows: Array, sums: Array) -> None:
    """Fill the lower triangle of `sums` with the products of the Jacobian and the residual."""
    height, centre, reciprocal, floor = p[0], p[1], 1 / p[2], p[3]
    for i in range(y.size):  # apart, since exp would keep the sums from being vectorised
        rows[0, i] = math.exp(-0.5 * ((x[0, i] - centre) * reciprocal) ** 2)
    s00 = s10 = s11 = s21 = s22 = s30 = s31 = s32 = s40 = s41 = s42 = s43 = s44 = 0.0
    for i in range(y.size):
        u, j0 = (x[0, i] - centre) * reciprocal, rows[0, i]
        j1, j2, r = j0 * u, j0 * u * u, y[i] - height * j0 - floor
        s00, s10, s11 = s00 + j0 * j0, s10 + j1 * j0, s11 + j1 * j1
        s21, s22, s30, s31, s32 = s21 + j2 * j1, s22 + j2 * j2, s30 + j0, s31 + j1, s32 + j2
        s40, s41, s42, s43, s44 = s40 + r * j0, s41 + r * j1, s42 + r * j2, s43 + r, s44 + r * r
    k = height * reciprocal
    sums[0, 0], sums[1, 0], sums[1, 1] = s00, k * s10, k * k * s11
    sums[2, 0], sums[2, 1], sums[2, 2] = k * s11, k * k * s21, k * k * s22
    sums[3, 0], sums[3, 1], sums[3, 2], sums[3, 3] = s30, k * s31, k * s32, y.size
    sums[4, 0], sums[4, 1], sums[4, 2], sums[4, 3], sums[4, 4] = s40, k * s41, k * s42, s43, s44


def _spot(x: Array, y: Array, p: Array, rows: Array, sums: Array) -> None:
    height, left, top, reciprocal, floor = p[0], p[1], p[2], np.float32(1) / p[3], p[4]
    for i in range(y.size):
        u, v = (x[0, i] - left) * reciprocal, (x[1, i] - top) * reciprocal
        rows[0, i] = math.exp(np.float32(-0.5) * (u * u + v * v))
    s00 = s10 = s11 = s20 = s21 = s22 = s30 = s31 = s32 = s33 = np.float32(0)
    s40 = s41 = s42 = s43 = s50 = s51 = s52 = s53 = s54 = s55 = np.float32(0)
    for i in range(y.size):
        u, v, j0 = (x[0, i] - left) * reciprocal, (x[1, i] - top) * reciprocal, rows[0, i]
        j1, j2, j3, r = j0 * u, j0 * v, j0 * (u * u + v * v), y[i] - height * j0 - floor
        s00, s10, s11, s20 = s00 + j0 * j0, s10 + j1 * j0, s11 + j1 * j1, s20 + j2 * j0
        s21, s22, s30, s31 = s21 + j2 * j1, s22 + j2 * j2, s30 + j3 * j0, s31 + j3 * j1
        s32, s33, s40, s41, s42 = s32 + j3 * j2, s33 + j3 * j3, s40 + j0, s41 + j1, s42 + j2
        s43, s50, s51, s52 = s43 + j3, s50 + r * j0, s51 + r * j1, s52 + r * j2
        s53, s54, s55 = s53 + r * j3, s54 + r, s55 + r * r
    k = height * reciprocal
    sums[0, 0], sums[1, 0], sums[1, 1] = s00, k * s10, k * k * s11
    sums[2, 0], sums[2, 1], sums[2, 2] = k * s20, k * k * s21, k * k * s22
    sums[3, 0], sums[3, 1], sums[3, 2], sums[3, 3] = k * s30, k * k * s31, k * k * s32, k * k * s33
    sums[4, 0], sums[4, 1], sums[4, 2], sums[4, 3], sums[4, 4] = (
        s40,
        k * s41,
        k * s42,
        k * s43,
        y.size,
    )
    sums[5, 0], sums[5, 1], sums[5, 2] = s50, k * s51, k * s52
    sums[5, 3], sums[5, 4], sums[5, 5] = k * s53, s54, s55


def _triple(x: Array, y: Array, p: Array, rows: Array, sums: Array) -> None:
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
    for row in range(12):
        for column in range(row + 1):
            total = 0.0
            for i in range(y.size):
                total += rows[row, i] * rows[column, i]
            sums[row, column] = total


@functools.cache
def _solver(name: str, n: int) -> Any:
    import numba

    normal_equations = numba.njit(**_FAST)({"peak": _peak, "spot": _spot, "triple": _triple}[name])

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
