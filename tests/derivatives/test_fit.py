"""Derivatives of a linear fit and its members."""

import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support import reference
from tests.support.differences import check_derivatives, differentiable, gradient
from tests.support.problems import (
    LINE,
    QUADRATIC,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

pytestmark = differentiable
X, AT = shared_x(), np.array([-0.3, 0.4, 1.1])


def members(fit, at):
    return fit.coef, fit.rss, fit.cov, fit.stderr, fit(at), fit.band(at)


def test_every_member_by_shared_x_y_sigma_and_the_points_evaluated(backend):
    def outputs(x, y, sigma, at):
        return members(lsq.fit(x, y, QUADRATIC, sigma=sigma), at)

    check_derivatives(backend, outputs, X, with_gaps(signals(X)), some_weights(), AT)


@pytest.mark.parametrize("method", ["normal", "qr", "svd"])
def test_every_method_by_own_x_y_and_weights(backend, method):
    def outputs(x, y, weights):
        fit = lsq.fit(x, y, lsq.Legendre(2), weights=weights, method=method, absolute_sigma=True)
        return fit.coef, fit.rss, fit.stderr

    x = own_x()
    arguments = x, with_gaps(signals(x)), some_weights()
    check_derivatives(backend, outputs, *arguments, second=method == "qr")


def test_by_period_domain_and_a_closed_over_value_with_complex_y(backend):
    def outputs(y, period, upper, rate):
        decay = lsq.Functions(lambda x: array_namespace(x).exp(-rate * x * x))
        basis = lsq.Chebyshev(1, domain=(-1, upper)) + lsq.Fourier(1, period=period) + decay
        fit = lsq.fit(X, y, basis)
        return fit.coef, fit.rss, fit.cov, fit(AT)

    y = signals(X) + 1j * signals(X, seed=9)
    check_derivatives(backend, outputs, y, np.linspace(1, 1.4, 8), 2.5, 3.0)


@pytest.mark.parametrize("method", ["auto", "qr"])
def test_at_constant_deficient_rank(backend, method):
    def outputs(x, y, weights, mix):
        basis = LINE + lsq.Functions(lambda x: mix * x + 1, lambda x: x * x)
        fit = lsq.fit(x, y, basis, weights=weights, method=method)
        return fit.coef, fit.rss

    check_derivatives(backend, outputs, X, signals(X), some_weights(), 0.7, second=method == "auto")


@pytest.mark.parametrize("make_x", [shared_x, own_x])
@pytest.mark.parametrize("errors", ["sigma", "weights"])
def test_gaps_and_masked_failures_have_no_gradient(backend, make_x, errors):
    def loss(x, y, error, period):
        xp = array_namespace(y)
        fit = lsq.fit(x, y, LINE + lsq.Fourier(1, period=period), **{errors: error})
        ok = fit.ok[:, None]
        kept = (xp.where(ok, a, 0.0) for a in (fit.coef, fit.stderr, fit.rss[:, None], fit(AT)))
        return sum(xp.sum(a**2) for a in kept)

    x = make_x()
    y, error = with_gaps(signals(x)), some_weights()
    x[..., 5], error[0, 6], error[0, 7] = np.nan, np.nan, np.inf if errors == "sigma" else 0
    y[0, 7], y[1], y[2, :12], error[3, :12] = np.inf, np.nan, np.inf, -1
    idle = np.isnan(y) | np.isnan(x)
    idle[0, 6:8] = idle[1:4] = True

    by_x, by_y, by_error, by_period = gradient(backend, loss, x, y, error, np.array(1.3))
    np.testing.assert_array_equal(by_y == 0, idle)
    np.testing.assert_array_equal(by_error == 0, idle)
    np.testing.assert_array_equal(by_x == 0, idle if x.ndim == 2 else idle.all(axis=0))
    assert all(np.isfinite(g).all() for g in (by_x, by_y, by_error, by_period))


def test_float32_gradients_scale_with_the_data(backend):
    def loss(x, y, sigma, units):
        xp = array_namespace(y)
        fit = lsq.fit(x * units[0], y * units[1], lsq.Chebyshev(2), sigma=sigma * units[2])
        return xp.sum(fit.coef / units[1]) + xp.sum(fit.stderr / units[1])

    data = X, with_gaps(signals(X)), some_weights()
    expected = gradient(backend, loss, *data, np.ones(3))[:3]
    single = [a.astype(np.float32) for a in data]
    for units in [1, 1, 1], [1e12, 1e12, 1e12], [1e-12, 1e-12, 1e-12], [1, 1e-15, 1e12]:
        actual = gradient(backend, loss, *single, np.array(units, np.float32))
        for found, wanted in zip(actual, expected, strict=False):
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.only("jax")
def test_eager_gradient_by_y_is_the_pseudo_inverse(backend):
    actual = backend.jax.jacrev(lambda y: lsq.fit(X, y, QUADRATIC).coef)(signals(X, ()))
    backend.assert_close(actual, np.linalg.pinv(reference.powers(X, 2)), cond=10)


@pytest.mark.only("jax-jit")
def test_vmapped_hessian_of_the_rss_is_twice_the_residual_projector(backend):
    hessian = backend.jax.vmap(backend.jax.hessian(lambda y: lsq.fit(X, y, QUADRATIC).rss))
    a = reference.powers(X, 2)
    expected = np.tile(2 * (np.eye(len(X)) - a @ np.linalg.pinv(a)), (2, 1, 1))
    backend.assert_close(backend.call(hessian, signals(X, (2,))), expected, cond=10)


@pytest.mark.only("jax-jit")
def test_gradient_through_vmap(backend):
    def one(x, y):
        return lsq.fit(x, y, QUADRATIC).coef

    def outputs(x, y):
        return [one(x, y) if isinstance(y, np.ndarray) else backend.jax.vmap(one, (None, 0))(x, y)]

    check_derivatives(backend, outputs, X, with_gaps(signals(X)), second=False)
