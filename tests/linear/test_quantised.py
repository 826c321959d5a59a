"""Robust losses and clipping on counts and rounded data, whose residuals tie."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import norm

import lsq_xp as lsq
from tests.support.differences import differentiable, gradient
from tests.support.problems import LINE

X = np.linspace(-1, 1, 100)
FRAME = np.random.default_rng(0).permutation(np.repeat([99.0, 100, 101], [18, 60, 22]))
ROBUST = [{"clip": 3}, {"loss": "huber"}, {"loss": "bisquare"}, {"loss": "l1"}]
robust = pytest.mark.parametrize("options", ROBUST, ids=str)


def line(x, a, b):
    return a + b * x


def quantised():
    rng = np.random.default_rng(1)
    steps = np.round(rng.normal(0, 0.5, 100))
    cosmic_ray = np.where(np.arange(100) == 50, 537.3, 0)
    return [
        (FRAME, 0),
        (FRAME / 10, 0),
        (273.15 + 0.37 * steps, 0),
        (3 * np.arange(100) + steps, 0),
        (rng.poisson(0.3, 100), 0),
        (rng.poisson(0.06, 100), 0),
        (FRAME, cosmic_ray),
    ]


def assert_like_least_squares(backend, fit, clean, weights=1.0):
    """Without outliers, a robust fit has about the slope and the errors of least squares."""
    peers = [sm.WLS(y, sm.add_constant(X), weights, missing="drop").fit() for y in clean]
    coef, stderr = (np.array([getattr(p, name) for p in peers]) for name in ("params", "bse"))
    backend.assert_equal(fit.status, lsq.Status.OK)
    found = backend.to_numpy(fit.stderr)
    assert np.all((found > 0.75 * stderr) & (found < 2.5 * stderr))
    # Only the slopes: the median of counts is not their mean.
    assert np.all(abs(backend.to_numpy(fit.coef) - coef)[:, 1] < 3 * found[:, 1])


def test_clipping_keeps_an_integer_frame(backend):
    fit = backend.fit(X, FRAME, lsq.Polynomial(0), clip=5)
    assert not backend.to_numpy(fit.outliers).any()
    backend.assert_close(fit.stderr, [FRAME.std(ddof=1) / 10], cond=300)


@pytest.mark.uncompiled
@robust
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_errors_do_not_collapse(backend, options, dtype):
    clean = np.array([y for y, _ in quantised()])
    y = np.array([y + wild for y, wild in quantised()])
    y[:, 7:12] = clean[:, 7:12] = np.nan
    weights = np.random.default_rng(2).uniform(50, 80, 100)
    fit = backend.fit(X, y.astype(dtype), LINE, weights=weights, **options)
    assert_like_least_squares(backend, fit, clean, weights)


@pytest.mark.parametrize(
    ("options", "fused"),
    [*((options, False) for options in ROBUST[:3]), (ROBUST[1], True)],
    ids=str,
)
def test_nor_do_those_of_a_nonlinear_fit(options, fused):
    if fused:
        pytest.importorskip("llvmlite")
    y = np.array([y + wild for y, wild in quantised()])
    fit = lsq.curve_fit(line, X, y, [0, 0], compile=fused, **options)
    linear = lsq.fit(X, y, LINE, **options)
    assert fit.ok.all()
    assert np.all(abs(fit.coef - linear.coef) < linear.stderr / 100)
    np.testing.assert_allclose(fit.stderr, linear.stderr, rtol=0.01)


def test_the_scale_is_that_of_a_median_of_half_a_step(backend):
    fit = backend.fit(X, FRAME / 8, LINE, loss="huber")
    scale = 1 / 16 / norm.ppf(0.75)
    peer = sm.RLM(FRAME / 8, sm.add_constant(X)).fit(
        scale_est=lambda *_: scale, conv="coefs", tol=1e-14
    )
    backend.assert_close(fit.coef, peer.params, cond=100)
    backend.assert_close(fit.stderr, peer.bse, cond=1000)


def test_clipping_keeps_sparse_counts_under_poissons_loss():
    y = np.random.default_rng(3).poisson(0.1, (10, 100)).clip(0, 1)
    fit = lsq.curve_fit(lambda x, a: a + 0 * x, X, y, [1], loss="poisson", clip=4)
    np.testing.assert_allclose(fit.coef[:, 0], y.mean(axis=1), rtol=1e-4)


@robust
def test_exact_data_keep_their_exact_answer(options):
    exact = np.array([5 + 0 * X, 0 * X, 2.0 * np.arange(100) + 1, 1 + 0.3 * X])
    y = exact.copy()
    y[:, 5::10] += 10
    fit = lsq.fit(X, y, LINE, **options)
    np.testing.assert_allclose(fit(X), exact, atol=1e-10)
    assert np.all(fit.stderr < 1e-10)


def test_a_curve_that_crosses_many_steps_keeps_the_median_scale():
    y = np.round(np.random.default_rng(4).normal(17.3 * X, 0.3))
    fit = lsq.fit(X, y, LINE, loss="huber")
    peer = sm.RLM(y, sm.add_constant(X)).fit(conv="coefs", tol=1e-14, maxiter=500)
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=1e-8)


@differentiable
@pytest.mark.uncompiled
def test_derivatives_hold_the_step(backend):
    def slope(y, scale=None):
        return lsq.fit(X, y, LINE, loss="huber", scale=scale).coef[1]

    held = gradient(backend, lambda y: slope(y, 0.5 / norm.ppf(0.75)), FRAME)
    np.testing.assert_allclose(gradient(backend, slope, FRAME), held, atol=1e-6)
