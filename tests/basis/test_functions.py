"""What the callables of a `Functions` basis are given, and what they may return."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals, refused
from tests.support.problems import own_x, shared_x, signals, with_gaps

PLANE = lsq.Functions(lambda x: 1.0, lambda x: x[0], lambda x: x[0] * x[1])


def test_tuple_holds_several_predictors_and_a_nan_in_any_is_a_gap(backend):
    u, v = shared_x(), with_gaps(own_x())
    y = signals(u)
    design = np.stack(np.broadcast_arrays(1.0, u, u * v), axis=-1)
    answer = reference.loop(design, y)

    fit = backend.fit((u, v), y, PLANE)
    assert_fit_equals(backend, fit, answer)
    curve = backend.call(lsq.Fit.__call__, fit, (u, v))
    backend.assert_close(curve, reference.curve(design, answer.coef), cond=answer.cond)


def test_constant_of_each_signal_travels_in_the_tuple():
    x, rate = shared_x(), np.linspace(0.5, 1.5, 30_011)[:, None]
    basis = lsq.Functions(lambda x: 1.0, lambda x: np.exp(-x[1] * x[0]))
    fit = lsq.fit((x, rate), 1 + 3 * np.exp(-rate * x), basis)
    np.testing.assert_allclose(fit.coef, np.tile([1, 3], (len(rate), 1)), rtol=1e-11)


@pytest.mark.uncompiled
def test_callable_sees_the_users_x_as_floats_on_their_device(backend):
    seen = []

    def term(x):
        seen.append(backend.to_numpy(x))
        return x

    backend.fit(np.arange(100, 104), np.ones((2, 4)), lsq.Functions(term))
    assert seen
    assert all(x.dtype.kind == "f" for x in seen)
    assert {value for x in seen for value in x.flat} == {100, 101, 102, 103}


@pytest.mark.uncompiled
def test_term_that_is_infinite_fails_only_the_signals_that_use_the_point(backend):
    x = np.array([0.0, 1, 2, 4])
    y = np.array([[9, 3, 2, 1.5], [np.nan, 3, 2, 1.5]])

    def reciprocal(x):
        with np.errstate(divide="ignore"):
            return 1 / x

    fit = backend.fit(x, y, lsq.Functions(lambda x: 1.0, reciprocal))
    backend.assert_equal(fit.status, [lsq.Status.NONFINITE, lsq.Status.OK])
    backend.assert_close(fit.coef, [[np.nan, np.nan], [1, 2]], cond=5)


def test_term_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        lsq.fit(shared_x(), signals(shared_x()), lsq.Functions(lambda x: np.ones(5)))


def test_several_predictors_are_refused_by_a_basis_of_one():
    with refused("x"):
        lsq.fit((shared_x(), shared_x()), signals(shared_x()), lsq.Legendre(1))
