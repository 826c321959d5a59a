"""Each signal gets its own status, and a bad one leaves the others alone."""

import enum

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import reference
from tests.support.problems import (
    METHODS,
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
BY_METHOD = pytest.mark.parametrize(
    "options", [{} if method == "auto" else {"method": method} for method in METHODS], ids=METHODS
)
BOTH_X = pytest.mark.parametrize("make_x", [shared_x, own_x])


def test_status_is_an_integer_enum_with_ok_at_zero():
    names = ["OK", "OUT_OF_RANGE", "RANK_DEFICIENT", "NOT_CONVERGED", "TOO_FEW_POINTS", "NONFINITE"]
    assert issubclass(Status, enum.IntEnum)
    assert [status.name for status in Status] == [*names, "INFEASIBLE"]
    assert Status.OK == 0


def with_invalid_signals(y, weights):
    """Break signals 1 to 6, each in its own way, and return copies and the statuses."""
    y, weights = y.copy(), weights.copy()
    y[1, 3] = inf
    y[2, 2:] = nan
    y[3, 5], weights[3, 5] = 1, -1
    y[4, 5], weights[4, 5] = 1, inf
    weights[5] = 0
    y[6, 0], y[6, 1:] = -inf, nan  # also too few points, which ranks lower
    bad, few = Status.NONFINITE, Status.TOO_FEW_POINTS
    return y, weights, np.array([Status.OK, bad, few, bad, bad, few, bad, Status.OK])


@BOTH_X
@BY_METHOD
def test_failed_signals_are_nan_and_issue_no_warning(backend, make_x, options):
    x = make_x()
    y, weights, status = with_invalid_signals(signals(x), some_weights())
    fit = backend.fit(x, y, QUADRATIC, weights=weights, **options)

    ok = status == Status.OK
    backend.assert_equal(fit.status, status)
    backend.assert_equal(fit.ok, ok)
    backend.assert_equal(fit.rank, 3 * ok)
    for member in fit.coef, fit.rss, fit.cost:
        values = backend.to_numpy(member)
        assert np.isnan(values[~ok]).all()
        assert np.isfinite(values[ok]).all()


def test_everything_derived_from_a_failed_signal_is_nan(backend):
    x = shared_x()
    y, weights, status = with_invalid_signals(signals(x), some_weights())
    fit = backend.fit(x, y, QUADRATIC, weights=weights)
    for member in fit.stderr, fit.cov, fit(backend.asarray(x)), fit.band(backend.asarray(x)):
        values = backend.to_numpy(member)
        assert np.isnan(values[status != Status.OK]).all()
        assert np.isfinite(values[status == Status.OK]).all()


@BOTH_X
@BY_METHOD
def test_failed_signals_change_no_bit_of_their_neighbours(backend, make_x, options):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x))
    before = backend.fit(x, y, QUADRATIC, weights=weights, **options)
    y, weights, status = with_invalid_signals(y, weights)
    after = backend.fit(x, y, QUADRATIC, weights=weights, **options)
    for name in "coef", "rss", "dof":
        old, new = (backend.to_numpy(getattr(fit, name)) for fit in (before, after))
        np.testing.assert_array_equal(new[status == Status.OK], old[status == Status.OK])


@BOTH_X
@pytest.mark.parametrize("value", [nan, inf, -inf, "huge", "tiny", 0.0])
@pytest.mark.parametrize("points", [slice(3, 4), slice(None)], ids=["one", "all"])
@pytest.mark.filterwarnings("ignore::lsq_xp.FitWarning")
def test_extreme_values_leave_clean_neighbours_right(backend, make_x, value, points):
    x = make_x()
    y = signals(x)
    answer = reference.loop(reference.powers(x, 2), y)
    limits = np.finfo(backend.real)
    y[0, points] = {"huge": limits.max / 2, "tiny": limits.smallest_subnormal}.get(value, value)

    fit = backend.fit(x, y, QUADRATIC)
    backend.assert_close(fit.coef[1:, :], answer.coef[1:], cond=answer.cond)
    backend.assert_close(fit.rss[1:], answer.rss[1:], cond=answer.cond)
    backend.assert_equal(fit.status[1:], Status.OK)


def test_infinite_x_fails_only_a_signal_that_uses_it(backend):
    x = own_x()
    y = signals(x)
    y[1, 4] = nan
    answer = reference.loop(reference.powers(x, 2), y)
    x[:2, 4] = inf
    fit = backend.fit(x, y, QUADRATIC)
    backend.assert_equal(fit.status, [Status.NONFINITE] + [Status.OK] * (SIGNALS - 1))
    backend.assert_close(fit.coef[1:, :], answer.coef[1:], cond=answer.cond)


def test_infinite_shared_x_fails_only_the_signals_that_use_it(backend):
    x = shared_x()
    y = signals(x)
    y[1:, 4] = nan
    answer = reference.loop(reference.powers(x, 2), y)
    x[4] = -inf
    fit = backend.fit(x, y, QUADRATIC)
    backend.assert_equal(fit.status, [Status.NONFINITE] + [Status.OK] * (SIGNALS - 1))
    backend.assert_close(fit.coef[1:, :], answer.coef[1:], cond=answer.cond)


def test_sigma_that_is_not_positive_fails_only_where_it_is_used(backend):
    x, sigma = shared_x(), some_weights()
    y = signals(x)
    sigma[:4, 4] = 0, -1, 0, -1
    y[2:4, 4] = nan
    fit = backend.fit(x, y, QUADRATIC, sigma=sigma)
    backend.assert_equal(fit.status, [Status.NONFINITE] * 2 + [Status.OK] * (SIGNALS - 2))


def repeated_x():
    """Signal 0 has two distinct x and signal 1 has one, too few for a parabola."""
    x = own_x()
    x[0], x[1] = np.arange(POINTS) % 2, 1.5
    return x, signals(x)


@BY_METHOD
def test_rank_deficient_signal_still_gets_a_least_squares_solution(backend, options):
    (x, y), weights = repeated_x(), some_weights()
    design = reference.powers(x, 2)
    answer = reference.loop(design, y, weights)
    with backend.warns():
        fit = backend.fit(x, y, QUADRATIC, weights=weights, **options)

    backend.assert_equal(fit.status, [Status.RANK_DEFICIENT] * 2 + [Status.OK] * (SIGNALS - 2))
    backend.assert_equal(fit.rank, [2, 1] + [3] * (SIGNALS - 2))
    backend.assert_equal(fit.dof, answer.dof)
    backend.assert_close(fit.rss, answer.rss, cond=10)
    backend.assert_close(fit(backend.asarray(x)), reference.curve(design, answer.coef), cond=10)


def test_rank_deficient_signal_has_errors_only_for_what_it_determines(backend):
    (x, y), weights = repeated_x(), some_weights()
    with backend.warns():
        fit = backend.fit(x, y, QUADRATIC, weights=weights)
    # The constant of signal 0 is its mean at x = 0.
    known = np.ones((SIGNALS, 3), bool)
    known[0, 1:] = known[1] = False
    stderr, cov = backend.to_numpy(fit.stderr), backend.to_numpy(fit.cov)
    np.testing.assert_array_equal(np.isfinite(stderr), known)
    np.testing.assert_array_equal(np.isfinite(cov), known[:, None, :] & known[..., None])
    variance = backend.to_numpy(fit.rss)[0] / (POINTS - 2) / weights[0, x[0] == 0].sum()
    backend.assert_close(fit.cov[0, 0, 0], variance, cond=10)


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", METHODS)
def test_repeated_term_is_shared_or_dropped_as_the_method_promises(backend, method):
    x = shared_x()
    basis = lsq.Functions(lambda x: 1.0, lambda x: x, lambda x: x)
    with backend.warns():
        fit = backend.fit(x, 1 + 4 * x, basis, method=method)
    expected = [1, 2, 2] if method in ("auto", "svd") else [1, 4, 0]
    backend.assert_close(fit.coef, expected, cond=5)


def test_coefficient_beyond_its_dtype_is_out_of_range_but_the_curve_is_right(backend):
    x = own_x()
    y = signals(x)
    design = reference.powers(x, 2)
    answer = reference.loop(design, y)
    unit = float(np.finfo(backend.real).max) ** 0.65  # its square is beyond the dtype
    x[0], x[1] = x[0] * unit, x[1] / unit
    with backend.warns(match="origin"):
        fit = backend.fit(x, y, QUADRATIC)

    backend.assert_equal(fit.status, [Status.OUT_OF_RANGE] * 2 + [Status.OK] * (SIGNALS - 2))
    expected = reference.curve(design, answer.coef)
    backend.assert_close(fit(backend.asarray(x)), expected, cond=answer.cond)


def test_zero_coefficients_are_not_taken_for_underflow(backend):
    y = np.zeros((SIGNALS, POINTS))
    y[1:] = 2
    fit = backend.fit(shared_x(), y, QUADRATIC)
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, y[:, :3] * [1, 0, 0])


def test_one_warning_counts_the_signals_and_points_at_the_caller():
    x = own_x((50_000,))
    x[::1000] = 1.0
    with pytest.warns(lsq.FitWarning, match=r"\b50\b") as caught:
        lsq.fit(x, signals(x, (50_000,)), QUADRATIC)
    assert [warning.filename for warning in caught] == [__file__]
