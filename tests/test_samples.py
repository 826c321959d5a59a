"""Weights and missing points."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    POINTS,
    QUADRATIC,
    SIGNALS,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

nan, inf = np.nan, np.inf
GONE = np.isnan(with_gaps(np.zeros((SIGNALS, POINTS))))


def test_sigma_weighs_by_its_inverse_square(backend):
    x, sigma = shared_x(), some_weights()
    y = signals(x)
    answer = reference.loop(reference.powers(x, 2), y, sigma**-2)
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC, sigma=sigma), answer)


@pytest.mark.uncompiled
@pytest.mark.parametrize("sigma", [2, 0.5, np.float32(0.5), np.array(0.5)], ids=repr)
def test_scalar_sigma_applies_to_every_point(backend, sigma):
    x = shared_x()
    y = signals(x)
    answer = reference.loop(reference.powers(x, 2), y, float(sigma) ** -2)
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC, sigma=sigma), answer)


@pytest.mark.uncompiled
def test_integer_weight_counts_like_repeating_the_point(backend):
    x, repeats = shared_x(), np.arange(POINTS) % 3 + 1
    y = signals(x)
    answer = reference.loop(reference.powers(np.repeat(x, repeats), 2), np.repeat(y, repeats, -1))
    fit = backend.fit(x, y, QUADRATIC, weights=repeats)
    backend.assert_close(fit.coef, answer.coef, cond=answer.cond)
    backend.assert_close(fit.rss, answer.rss, cond=answer.cond)


@pytest.mark.parametrize(
    ("argument", "value"),
    [("x", nan), ("y", nan), ("weights", nan), ("weights", 0), ("sigma", nan), ("sigma", inf)],
)
def test_marked_point_leaves_its_own_signal_whatever_else_it_holds(backend, argument, value):
    x = own_x()
    y, weights = signals(x), some_weights()
    answer = reference.loop(reference.powers(x, 2), y, weights * ~GONE)

    inputs = {"x": x, "y": np.where(GONE, inf, y)}
    inputs |= {"sigma": weights**-0.5} if argument == "sigma" else {"weights": weights}
    inputs[argument] = np.where(GONE, value, inputs[argument])
    fit = backend.fit(inputs.pop("x"), inputs.pop("y"), QUADRATIC, **inputs)
    assert_fit_equals(backend, fit, answer)


def test_where_false_removes_a_point_whatever_it_holds(backend):
    x = shared_x()
    y, weights = signals(x), some_weights()
    answer = reference.loop(reference.powers(x, 2), y, weights * ~GONE)
    y[GONE], weights[GONE] = inf, -1
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC, weights=weights, where=~GONE), answer)


def test_nan_in_shared_x_removes_the_point_from_every_signal(backend):
    x = shared_x()
    y = signals(x)
    x[[0, 7]] = nan
    answer = reference.loop(reference.powers(x, 2), y)
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC), answer)


@pytest.mark.uncompiled
@pytest.mark.parametrize("argument", ["x", "y", "weights", "sigma", "where"])
def test_masked_element_removes_its_point(backend, argument):
    x, ones = own_x(), np.ones(GONE.shape)
    y = signals(x)
    answer = reference.loop(reference.powers(x, 2), y, ones * ~GONE)
    inputs = {argument: ones > 0 if argument == "where" else ones} | {"x": x, "y": y}
    inputs[argument] = np.ma.masked_array(inputs[argument], GONE)
    fit = backend.fit(inputs.pop("x"), inputs.pop("y"), QUADRATIC, **inputs)
    assert_fit_equals(backend, fit, answer)


def test_masked_integers_are_gaps():
    fit = lsq.fit([0, 1, 2, 3], np.ma.masked_equal([1, 3, -999, 7], -999), lsq.Polynomial(1))
    np.testing.assert_allclose(fit.coef, [1, 2])


def test_propagate_fails_a_signal_for_a_nan_that_nothing_else_removed(backend):
    x = own_x()
    y, weights, where = signals(x), some_weights(), np.ones(GONE.shape, bool)
    x[0, 5] = y[1, 5] = weights[2, 5] = nan
    y[3, 5], where[3, 5] = nan, False
    y[4, 5], weights[4, 5] = nan, 0
    answer = reference.loop(reference.powers(x, 2), y, weights)

    fit = backend.fit(x, y, QUADRATIC, weights=weights, where=where, nan_policy="propagate")
    backend.assert_equal(fit.status, [Status.NONFINITE] * 3 + [Status.OK] * (SIGNALS - 3))
    answer.coef[:3] = nan
    backend.assert_close(fit.coef, answer.coef, cond=answer.cond)


def test_propagate_does_not_count_a_masked_element():
    y = np.ma.masked_invalid([1, 3, nan, 7])
    fit = lsq.fit([0, 1, 2, 3], y, lsq.Polynomial(1), nan_policy="propagate")
    np.testing.assert_allclose(fit.coef, [1, 2])


@pytest.mark.eager
@pytest.mark.parametrize("argument", ["x", "y", "weights"])
def test_raise_refuses_a_nan(backend, argument):
    inputs = {"x": shared_x(), "y": signals(shared_x()), "weights": some_weights()}
    inputs[argument][..., 5] = nan
    with pytest.raises(ValueError, match="NaN"):
        backend.fit(inputs.pop("x"), inputs.pop("y"), QUADRATIC, nan_policy="raise", **inputs)


@pytest.mark.eager
def test_raise_lets_clean_data_through(backend):
    x, weights = shared_x(), some_weights()
    y = signals(x)
    fit = backend.fit(x, y, QUADRATIC, weights=weights, nan_policy="raise")
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y, weights))


@pytest.mark.only("jax-jit")
def test_raise_is_refused_for_traced_arrays(backend):
    with pytest.raises((ValueError, TypeError), match="nan_policy"):
        backend.fit(shared_x(), signals(shared_x()), QUADRATIC, nan_policy="raise")
