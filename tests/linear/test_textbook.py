"""Textbook fits, by every method, against their normal equations."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.problems import LINE, METHODS, elementwise

pytestmark = pytest.mark.parametrize("method", METHODS)

X = np.array([0.3, 0.6, 0.9, 1.3, 1.7, 2.0, 2.4, 2.7, 3.0])
Y = np.array([0.2, -0.3, -1.0, -0.5, 0.3, 0.5, 0.1, -0.4, 0.8])


def solve_normal_equations(design):
    gram = design.T @ design
    return np.linalg.solve(gram, design.T @ Y), np.linalg.cond(gram)


def test_line_solves_its_two_normal_equations(backend, method):
    s, p, r, q, count = np.sum(X**2), np.sum(X), np.sum(X * Y), np.sum(Y), len(X)
    determinant = s * count - p**2
    slope, intercept = (r * count - p * q) / determinant, (s * q - p * r) / determinant
    fit = backend.fit(X, Y, LINE, method=method)
    backend.assert_close(fit.coef, [intercept, slope], cond=5)


def test_logarithm_cosine_and_exponential(backend, method):
    expected, cond = solve_normal_equations(np.stack([np.log(X), np.cos(X), np.exp(X)], axis=-1))
    basis = lsq.Functions(elementwise("log"), elementwise("cos"), elementwise("exp"))
    fit = backend.fit(X, Y, basis, method=method)
    backend.assert_close(fit.coef, expected, cond=np.sqrt(cond))


def test_chebyshev_fit_maps_the_range_of_x_to_the_unit_interval(backend, method):
    z = np.clip((2 * X - X.min() - X.max()) / (X.max() - X.min()), -1, 1)
    expected, cond = solve_normal_equations(np.cos(np.arccos(z)[:, None] * np.arange(4)))
    fit = backend.fit(X, Y, lsq.Chebyshev(3), method=method)
    backend.assert_close(fit.coef, expected, cond=cond)
