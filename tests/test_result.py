"""The members of `Fit`."""

import pickle

import numpy as np
import pytest
from numpy.polynomial import polynomial

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import refused
from tests.support.problems import (
    QUADRATIC,
    SIGNALS,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

X, WEIGHTS = shared_x(), some_weights()
Y = with_gaps(signals(X))
ANSWER = reference.loop(reference.powers(X, 2), Y, WEIGHTS)
ELSEWHERE = np.linspace(-2, 3, len(X))


@pytest.fixture
def fit(backend):
    return backend.fit(X, Y, QUADRATIC, weights=WEIGHTS)


def expected_curve(x):
    return reference.curve(reference.powers(x, 2), ANSWER.coef)


def expected_band(x):
    design = reference.powers(x, 2)
    return np.sqrt(np.sum((design @ ANSWER.cov) * design, axis=-1))


def test_direct_fit_has_its_rss_as_cost_and_no_iterations(backend, fit):
    assert isinstance(fit, lsq.Fit)
    backend.assert_close(fit.cost, ANSWER.rss, cond=ANSWER.cond)
    assert fit.iterations is None


def test_counts_are_integers_and_ok_is_boolean(backend, fit):
    kinds = [backend.to_numpy(a).dtype.kind for a in (fit.rank, fit.dof, fit.status, fit.ok)]
    assert kinds == ["i", "i", "i", "b"]


@pytest.mark.parametrize("x", [ELSEWHERE, own_x()], ids=["shared", "own"])
def test_curve_and_band_at_new_points(backend, fit, x):
    curve, band = (backend.call(member, fit, x) for member in (lsq.Fit.__call__, lsq.Fit.band))
    backend.assert_close(curve, expected_curve(x), cond=ANSWER.cond)
    backend.assert_close(band, expected_band(x), cond=ANSWER.cond)


@pytest.mark.parametrize(
    "order", [1, *(pytest.param(order, marks=pytest.mark.uncompiled) for order in (0, 2, 3))]
)
def test_derivative_of_any_order(backend, fit, order):
    expected = polynomial.polyval(ELSEWHERE, polynomial.polyder(ANSWER.coef.T, order))
    actual = backend.call(lsq.Fit.derivative, fit, ELSEWHERE, order=order)
    backend.assert_close(actual, expected, cond=ANSWER.cond)


@pytest.mark.parametrize("x", [0.5, pytest.param(np.array(0.5), marks=pytest.mark.uncompiled)])
def test_scalar_x_drops_the_sample_axis(backend, fit, x):
    curve, band, slope = backend.call(lambda f, x: (f(x), f.band(x), f.derivative(x)), fit, x)
    backend.assert_close(curve, expected_curve([0.5])[:, 0], cond=ANSWER.cond)
    backend.assert_close(band, expected_band([0.5])[:, 0], cond=ANSWER.cond)
    backend.assert_close(slope, ANSWER.coef @ [0, 1, 1], cond=ANSWER.cond)


@pytest.mark.uncompiled
def test_sample_axis_sits_where_y_had_it(backend):
    fit = backend.fit(X, Y.T, QUADRATIC, weights=WEIGHTS.T, axis=0)
    x = ELSEWHERE[:SIGNALS]
    slope = ANSWER.coef[:, 1] + 2 * ANSWER.coef[:, 2] * x[:, None]
    backend.assert_close(fit(backend.asarray(x)), expected_curve(x).T, cond=ANSWER.cond)
    backend.assert_close(fit.band(backend.asarray(x)), expected_band(x).T, cond=ANSWER.cond)
    backend.assert_close(fit.derivative(backend.asarray(x)), slope, cond=ANSWER.cond)
    assert fit(0.5).shape == (SIGNALS,)


def test_curve_is_nan_only_where_x_is(backend, fit):
    x = with_gaps(ELSEWHERE)
    curve = backend.call(lsq.Fit.__call__, fit, x)
    backend.assert_close(curve, expected_curve(x), cond=ANSWER.cond)


def test_curve_and_band_keep_their_digits_far_from_the_origin(backend):
    # The offset is exact in the dtype, but the reported coefficients cancel almost fully.
    x, offset = np.arange(24.0), 2.0 ** (np.finfo(backend.real).nmant // 2 + 4)
    design = reference.powers(x / 12 - 1, 2)
    answer = reference.loop(design, Y, WEIGHTS)
    fit = backend.fit(x + offset, Y, QUADRATIC, weights=WEIGHTS)

    curve = backend.call(lsq.Fit.__call__, fit, x + offset)
    backend.assert_close(curve, reference.curve(design, answer.coef), cond=answer.cond)
    band = np.sqrt(np.sum((design @ answer.cov) * design, axis=-1))
    backend.assert_close(backend.call(lsq.Fit.band, fit, x + offset), band, cond=answer.cond)


@pytest.mark.uncompiled
def test_absolute_sigma_gives_a_covariance_even_without_spare_points(backend):
    x, sigma = np.array([0.0, 1, 3]), np.array([0.5, 1, 2])
    answer = reference.loop(reference.powers(x, 2), x**2, sigma**-2)
    fit = backend.fit(x, x**2, QUADRATIC, sigma=sigma, absolute_sigma=True)
    backend.assert_close(fit.cov, answer.unscaled_cov, cond=answer.cond)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("make_x", [shared_x, own_x])
def test_members_computed_later_ignore_changes_to_the_inputs(gaps, make_x):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x), gaps)
    answer = reference.loop(reference.powers(x, 2), y, weights)
    fit = lsq.fit(x, y, QUADRATIC, weights=weights)
    x[...], y[...], weights[...] = 0, np.nan, 7
    np.testing.assert_allclose(fit.stderr, answer.stderr, rtol=1e-11)


@pytest.mark.parametrize("name", ["coef", "rss", "status", "stderr", "basis"])
def test_fit_is_immutable(name):
    with pytest.raises(AttributeError):
        setattr(lsq.fit(X, Y, QUADRATIC), name, None)


def test_fit_survives_pickling(backend, fit):
    with backend.current():
        copy = pickle.loads(pickle.dumps(fit))
    backend.assert_close(copy.stderr, ANSWER.stderr, cond=ANSWER.cond)
    curve = copy(backend.asarray(ELSEWHERE))
    backend.assert_close(curve, expected_curve(ELSEWHERE), cond=ANSWER.cond)


def test_fit_with_picklable_functions_survives_pickling():
    basis = lsq.Chebyshev(1) + lsq.Fourier(1, period=3) + lsq.Functions(np.exp)
    copy = pickle.loads(pickle.dumps(lsq.fit(X, 2 + np.exp(X), basis)))
    np.testing.assert_allclose(copy(ELSEWHERE), 2 + np.exp(ELSEWHERE), rtol=1e-10)


def test_repr_counts_the_signals_by_status(backend):
    y = Y.copy()
    y[:3] = np.nan
    text = repr(backend.fit(X, y, QUADRATIC, weights=WEIGHTS))
    for expected in "OK", "5", "TOO_FEW_POINTS", "3":
        assert expected in text
    assert "NONFINITE" not in text


def test_repr_stays_short_for_a_large_batch():
    assert len(repr(lsq.fit(X, signals(X, (300,)), QUADRATIC))) < 600


@pytest.mark.parametrize("order", [-1, 1.5])
def test_bad_order_of_derivative_is_refused(order):
    with refused("order"):
        lsq.fit(X, Y, QUADRATIC).derivative(X, order=order)


def test_derivative_of_arbitrary_functions_is_refused():
    with refused("Functions"):
        lsq.fit(X, Y, lsq.Functions(np.cos)).derivative(X)


def test_x_of_another_batch_is_refused():
    with refused("x"):
        lsq.fit(X, Y, QUADRATIC)(np.ones((SIGNALS + 1, 4)))
