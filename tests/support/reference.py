"""Answers computed without lsq_xp, one signal at a time."""

from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    coef: np.ndarray
    rss: np.ndarray
    dof: np.ndarray
    unscaled_cov: np.ndarray
    cond: float  # of the worst weighted design matrix

    @property
    def cov(self):
        return self.unscaled_cov * (self.rss / self.dof)[..., None, None]

    @property
    def stderr(self):
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1).real)


def powers(x, degree):
    return np.asarray(x, float)[..., None] ** np.arange(degree + 1)


def mapped(x, domain):
    """x on [-1, 1]; each end of the domain is a scalar or has one value per signal."""
    low, high = (np.asarray(end, float)[..., None] for end in domain)
    return (2 * x - low - high) / (high - low)


def fourier(x, harmonics, period, kind="full"):
    angle = (2 * np.pi * x / np.asarray(period, float)[..., None])[..., None]
    if kind == "complex":
        return np.exp(1j * angle * np.arange(-harmonics, harmonics + 1))
    waves = {"full": (np.cos, np.sin), "cos": (np.cos,), "sin": (np.sin,)}[kind]
    constant = [] if kind == "sin" else [np.ones_like(angle)]
    terms = [wave(k * angle) for k in range(1, harmonics + 1) for wave in waves]
    return np.concatenate(constant + terms, axis=-1)


def curve(design, coef):
    return (design @ coef[..., None])[..., 0]


def adjoint(a):
    return np.conj(np.swapaxes(a, -1, -2))


def used_points(design, y, weights=1.0):
    """Yield the design matrix, values and weights of each signal, without its gaps."""
    design = np.broadcast_to(design, y.shape + design.shape[-1:])
    weights = np.broadcast_to(weights, y.shape)
    for index in np.ndindex(y.shape[:-1]):
        used = (weights[index] > 0) & ~np.isnan(y[index]) & ~np.isnan(design[index]).any(axis=-1)
        yield design[index][used], y[index][used], weights[index][used]


def loop(design, y, weights=1.0):
    """Fit each signal along the last axis with `numpy.linalg.lstsq`, in double precision."""
    rows = []
    for a, b, w in used_points(design, y, weights):
        root = np.sqrt(w.astype(float))
        a, b = a * root[:, None], b * root
        coef, _, rank, _ = np.linalg.lstsq(a, b, rcond=None)
        inverse = np.linalg.pinv(a)
        rss = np.sum(np.abs(a @ coef - b) ** 2)
        rows.append((coef, rss, len(b) - rank, inverse @ adjoint(inverse), np.linalg.cond(a)))
    *members, cond = (np.array(column) for column in zip(*rows, strict=True))
    return Answer(*(a.reshape(y.shape[:-1] + a.shape[1:]) for a in members), float(cond.max()))


def exact_chebyshev_fit(x, y, weights, degree):
    """One signal's Chebyshev coefficients on [-1, 1], from 80-digit arithmetic."""
    import mpmath

    used = ~np.isnan(y)
    with mpmath.workdps(80):
        rows, values = [], []
        for point, value, weight in zip(x[used], y[used], weights[used], strict=True):
            root, angle = mpmath.sqrt(float(weight)), mpmath.acos(float(point))
            rows.append([root * mpmath.cos(k * angle) for k in range(degree + 1)])
            values.append(root * float(value))
        a, b = mpmath.matrix(rows), mpmath.matrix(values)
        return np.array([float(c) for c in mpmath.lu_solve(a.T * a, a.T * b)])
