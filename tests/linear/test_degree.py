"""`Orthogonal` and `select_degree`."""

import numpy as np
import pytest
from scipy import stats

import lsq_xp as lsq
from lsq_xp._backend import HOST
from lsq_xp._linear.degree.f_test import critical_values
from tests.support import reference
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import own_x, shared_x, signals, some_weights, with_gaps

AT = np.array([-1.5, 0.3, 2.2])


def mixed_degrees(count, noise):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 60)
    degrees = rng.integers(0, 7, count)
    coef = rng.uniform(0.5, 1, (count, 7)) * (np.arange(7) <= degrees[:, None])
    # Every other signal is purely even or odd, so its variance stalls on the way down.
    coef[::2] *= (np.arange(7) - degrees[::2, None]) % 2 == 0
    y = coef @ np.polynomial.chebyshev.chebvander(x, 6).T
    return 5 + 2 * x, with_gaps(y + noise * rng.standard_normal(y.shape)), degrees


def assert_orthonormal(backend, fit, x, y, weights):
    terms = backend.to_numpy(backend.call(lambda fit, x: fit.basis.matrix(x), fit, x))
    gram = terms.mT @ (terms * (weights * ~np.isnan(y))[..., None])
    expected = np.broadcast_to(np.eye(gram.shape[-1]), gram.shape)
    np.testing.assert_allclose(gram, expected, atol=1000 * np.finfo(backend.real).eps)


@pytest.mark.parametrize("make_x", [shared_x, own_x])
def test_orthogonal_fit_is_the_polynomial_fit(backend, make_x):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x))
    fit = backend.fit(x, y, lsq.Orthogonal(3), weights=weights)
    answer = reference.loop(reference.powers(x, 3), y, weights)
    assert_orthonormal(backend, fit, x, y, weights)
    curve, slope = backend.call(lambda fit, at: (fit(at), fit.derivative(at)), fit, AT)
    backend.assert_close(curve, answer.coef @ reference.powers(AT, 3).T, cond=answer.cond)
    slopes = (answer.coef[:, 1:] * [1, 2, 3]) @ reference.powers(AT, 2).T
    backend.assert_close(slope, slopes, cond=answer.cond)
    backend.assert_close(fit.rss, answer.rss, cond=answer.cond)


@pytest.mark.uncompiled
def test_orthogonal_in_a_sum_reports_coefficients_of_its_terms(backend):
    x = shared_x()
    y = with_gaps(signals(x))
    fit = backend.fit(x, y, lsq.Orthogonal(0) + lsq.Polynomial(2))
    answer = reference.loop(reference.powers(x, 2), y)
    curve = fit.basis.evaluate(fit.coef, backend.asarray(AT))
    backend.assert_close(curve, answer.coef @ reference.powers(AT, 2).T, cond=answer.cond)


def test_high_degree_on_clustered_points():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.normal(0, 0.01, 100), rng.normal(1, 0.01, 100)])
    fit = lsq.select_degree(x, np.stack([np.sin(40 * x)] * 2), 30)
    assert fit.ok.all()
    np.testing.assert_allclose(fit(x)[0], np.sin(40 * x), atol=1e-11)


@pytest.mark.parametrize("criterion", ["variance", "bic"])
def test_true_degrees(backend, criterion):
    x, y, degrees = mixed_degrees(400, 0.1)
    found = backend.call(lsq.select_degree, x, y, 9, criterion=criterion).degree
    assert np.mean(backend.to_numpy(found) == degrees) >= 0.9
    x, y, degrees = mixed_degrees(400, 0)
    backend.assert_equal(
        backend.call(lsq.select_degree, x, y, 9, criterion=criterion).degree, degrees
    )


@pytest.mark.parametrize("make_x", [shared_x, pytest.param(own_x, marks=pytest.mark.uncompiled)])
def test_variances_and_the_chosen_fit_equal_separate_fits(backend, make_x):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x))
    y[0] = np.where(np.broadcast_to(x, y.shape)[0] < 0.4, y[0], np.nan)
    fit = backend.call(lsq.select_degree, x, y, 4, weights=weights)
    answers = [reference.loop(reference.powers(x, k), y, weights) for k in range(5)]
    rss, dof = (np.stack([getattr(a, name) for a in answers], axis=1) for name in ("rss", "dof"))
    backend.assert_close(fit.variances, rss / dof, cond=10)
    assert_orthonormal(backend, fit, x, y, weights)

    def improves(i, low, high):
        ratio = (rss[i, low] - rss[i, high]) / (high - low) / (rss[i, high] / dof[i, high])
        return stats.f.sf(ratio, high - low, dof[i, high]) < 0.01

    degrees = [
        next(d for d in range(5) if not any(improves(i, d, k) for k in range(d + 1, 5)))
        for i in range(8)
    ]
    backend.assert_equal(fit.degree, degrees)
    backend.assert_equal(fit.dof, dof[range(8), degrees])
    backend.assert_close(fit.rss, rss[range(8), degrees], cond=10)
    assert not backend.to_numpy(fit.coef)[np.arange(5) > np.c_[degrees]].any()
    terms = [(reference.powers(AT, d), answers[d]) for d in degrees]
    band = [np.sqrt(np.diag(a @ answer.cov[i] @ a.T)) for i, (a, answer) in enumerate(terms)]
    curve, found = backend.call(lambda fit, at: (fit(at), fit.band(at)), fit, AT)
    backend.assert_close(
        curve, [a @ answer.coef[i] for i, (a, answer) in enumerate(terms)], cond=30
    )
    backend.assert_close(found, band, cond=30)


@pytest.mark.uncompiled
def test_short_and_failed_signals(backend):
    x = np.array([0.0, 1, 2, 3, 4, 4, 4, 4])
    y = np.tile(1 + 2 * x, (7, 1))
    y[0], y[1, 1:], y[2, 3:], y[3, :3], y[4, 0], y[5] = np.nan, np.nan, np.nan, np.nan, np.inf, 0
    fit = backend.call(lsq.select_degree, x, y, 6)
    backend.assert_equal(fit.degree, [-1, 0, 1, 1, -1, 0, 1])
    backend.assert_equal(
        fit.status, [lsq.Status.TOO_FEW_POINTS, 0, 0, 0, lsq.Status.NONFINITE, 0, 0]
    )
    backend.assert_close(backend.call(fit, 10.0), [np.nan, 1, 21, 21, np.nan, 0, 21], cond=10)
    assert backend.call(lsq.select_degree, x, y[:0], 2).variances.shape == (0, 3)


@pytest.mark.parametrize("unit", [1e-200, 1e200, 1j])
def test_units_do_not_change_the_degree(unit):
    x, y, degrees = mixed_degrees(20, 0)
    np.testing.assert_array_equal(lsq.select_degree(x * 1e12, y * unit, 8).degree, degrees)


@pytest.mark.parametrize("alpha", [1e-6, 0.01, 0.5])
@pytest.mark.parametrize("parts", [1, 2])
def test_critical_values_equal_scipys(alpha, parts):
    freedom, extra = np.c_[1:4097], np.arange(1, 31)
    expected = -freedom * np.log(stats.beta.ppf(alpha, parts * freedom / 2, parts * extra / 2))
    with HOST.active():
        actual = critical_values(HOST, None, alpha, 4096, 30, parts)
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@differentiable
def test_derivatives(backend):
    def outputs(x, y, weights):
        fit = lsq.select_degree(x, y, 3, weights=weights)
        return fit.coef, fit.rss, fit.variances, fit(AT), fit.band(AT)

    x = shared_x()
    check_derivatives(
        backend, outputs, x, with_gaps(signals(x, (2,))), some_weights((2, 24)), second=False
    )


def test_bad_calls():
    for argument, value in {"max_degree": -1, "criterion": "aic", "alpha": 1}.items():
        with refused(argument):
            lsq.select_degree(**{"x": [0, 1], "y": [1, 2], "max_degree": 1, argument: value})
    with refused("Orthogonal"):
        lsq.Orthogonal(2).matrix([0, 1])


def test_the_curve_has_the_reported_rss_once_orthogonality_is_lost():
    x = np.geomspace(1, 1e4, 40)
    fit = lsq.select_degree(x, np.log(x + 2), 20)
    np.testing.assert_allclose(np.sum((fit(x) - np.log(x + 2)) ** 2), fit.rss, rtol=1e-6)


def test_rounding_of_x_is_no_term_and_a_small_term_is_not_rounding():
    x = np.linspace(-1, 1, 50)
    exact = lsq.select_degree(x + 1000, x ** np.c_[:5], 10)
    np.testing.assert_array_equal(exact.degree, range(5))
    y = 300 + 0.01 * x**3 + 1e-4 * np.random.default_rng(0).normal(size=50)
    assert lsq.select_degree(x, y.astype(np.float32), 10).degree == 3
