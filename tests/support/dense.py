"""Penalised and constrained least squares for one signal, by SciPy's dense factorisations."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Answer(NamedTuple):
    coef: np.ndarray
    rss: float
    cost: float
    edf: float
    dof: float
    cov: np.ndarray


def solve(a, y, weights=1.0, alpha=0.0, rows=None, constraints=None):
    used = np.isfinite(y)
    root = np.sqrt(np.broadcast_to(weights, y.shape)[used])
    a, y, n = a[used] * root[:, None], y[used] * root, a.shape[1]
    rows = np.sqrt(alpha) * (np.zeros((0, n)) if rows is None else rows)
    offset, null = np.zeros(n), np.eye(n)
    if constraints is not None:
        offset = np.linalg.lstsq(*constraints)[0]
        null = scipy.linalg.null_space(constraints[0])
    q, r = np.linalg.qr(np.r_[rows, a] @ null)
    factor = null @ np.linalg.inv(r)
    coef = offset + factor @ (q.conj().T @ np.r_[-rows @ offset, y - a @ offset])
    rss, edf = np.sum(abs(y - a @ coef) ** 2), np.sum(abs(q[len(rows) :]) ** 2)
    cost, dof = rss + np.sum(abs(rows @ coef) ** 2), len(y) - edf
    return Answer(coef, rss, cost, edf, dof, factor @ factor.conj().T * rss / dof)


def assert_answers(backend, fit, answers, cond, dtype=None):
    backend.assert_equal(fit.status, 0)
    for name, values in zip(Answer._fields, zip(*answers, strict=True), strict=True):
        backend.assert_close(
            backend.asarray(1.0 * backend.to_numpy(getattr(fit, name))),
            np.array(values),
            cond=cond,
            dtype=dtype,
        )


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)
