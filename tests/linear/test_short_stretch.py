"""A signal that covers a short stretch of a shared x is as accurate as if fitted alone."""

import functools
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support.differences import differentiable, gradient
from tests.support.problems import METHODS

pytestmark = pytest.mark.float64

DEGREE, POINTS, KEPT = 9, 400, 24
BASIS = lsq.Polynomial(DEGREE)
X = np.linspace(0, 10, POINTS)
Y = np.sin(8 * X) + 0.05 * np.random.default_rng(0).standard_normal((3, POINTS))
Y[0, KEPT:] = np.nan
# The change of basis to powers of x cancels digits, whatever the solver.
COEF_COND = 100


class Exact(NamedTuple):
    coef: np.ndarray
    curve: np.ndarray
    band: np.ndarray
    hat: np.ndarray  # the derivative of the curve by y


@functools.cache
def exact():
    """The short signal's fit, from 80-digit arithmetic."""
    with mpmath.workdps(80):
        a = mpmath.matrix([[mpmath.mpf(x) ** k for k in range(DEGREE + 1)] for x in X[:KEPT]])
        y = mpmath.matrix(Y[0, :KEPT].tolist())
        pinv = mpmath.inverse(a.T * a) * a.T
        coef, hat = pinv * y, a * pinv
        variance = float(mpmath.norm(y - a * coef) ** 2) / (KEPT - DEGREE - 1)
        coef, curve, hat = (np.array(m.tolist(), float) for m in (coef, a * coef, hat))
    return Exact(coef[:, 0], curve[:, 0], np.sqrt(variance * np.diag(hat)), hat)


def assert_accurate(backend, fit):
    expected = exact()
    backend.assert_equal(fit.status, lsq.Status.OK)
    backend.assert_close(fit(X[:KEPT])[0, :], expected.curve)
    backend.assert_close(fit.band(X[:KEPT])[0, :], expected.band)
    backend.assert_close(fit.coef[0, :], expected.coef, scale=np.abs(expected.coef), cond=COEF_COND)


@pytest.mark.uncompiled
def test_alone(backend):
    assert_accurate(backend, backend.fit(X[:KEPT], Y[:1, :KEPT], BASIS))


def test_among_signals_that_cover_all_of_x(backend):
    assert_accurate(backend, backend.fit(X, Y, BASIS))


@differentiable
def test_gradient_by_y(backend):
    mix = np.random.default_rng(1).standard_normal(KEPT)

    def loss(y):
        xp = array_namespace(y)
        return xp.sum(lsq.fit(X, y, BASIS)(X[:KEPT])[0, :] * xp.asarray(mix))

    expected = np.zeros_like(Y)
    expected[0, :KEPT] = mix @ exact().hat
    backend.assert_close(backend.asarray(gradient(backend, loss, Y)[0]), expected, cond=10)


@pytest.mark.parametrize("method", METHODS)
def test_beside_a_point_that_is_far_away(backend, method):
    x = np.append(np.arange(1000.0), 1e20)
    y = np.tile(np.sin(x / 9), (3, 1))
    y[0, 30:], y[1, 60:], y[2, -1] = np.nan, np.nan, np.nan
    fit = backend.fit(x, y, lsq.Polynomial(7), method=method)
    backend.assert_equal(fit.status, lsq.Status.OK)
    for k, used in enumerate([30, 60, 1000]):
        alone = np.polynomial.Chebyshev.fit(x[:used], y[k, :used], 7)
        backend.assert_close(fit(x[:used])[k, :], alone(x[:used]), cond=10)
