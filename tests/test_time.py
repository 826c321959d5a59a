"""Dates count days since 1970-01-01, and durations count days."""

import datetime as dt

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import LINE, own_x, signals

START, START_DAY = np.datetime64("2024-03-01"), 19783
HOURS = np.arange(24) * 31 + np.arange(24) ** 2 % 7
DATES, ELAPSED = START + HOURS.astype("timedelta64[h]"), HOURS / 24
Y = signals(ELAPSED / 15)


@pytest.mark.parametrize("unit", ["Y", "M", "W", "D", "h", "15m", "s", "ms", "us", "ns"])
def test_dates_of_any_resolution_count_days_since_1970(unit):
    dates = np.array(["1960-05-05", "1999-12-31", "2024-03-01"], "M8[D]").astype(f"M8[{unit}]")
    days = dates.astype("M8[D]").astype(float)
    np.testing.assert_allclose(lsq.fit(dates, 3 + 2 * days, LINE).coef, [3, 2], rtol=1e-10)


@pytest.mark.parametrize("unit", ["W", "D", "h", "s", "ns"])
def test_durations_of_any_resolution_count_days(unit):
    days = np.array([-7, 0, 14, 70])
    durations = days.astype("m8[D]").astype(f"m8[{unit}]")
    np.testing.assert_allclose(lsq.fit(durations, 3 + 2 * days, LINE).coef, [3, 2], rtol=1e-12)


def test_missing_duration_is_a_gap():
    fit = lsq.fit(np.array([0, 24, "NaT", 72], "m8[h]"), [1, 3, 100, 7], LINE)
    np.testing.assert_allclose(fit.coef, [1, 2])
    assert fit.dof == 1


def test_origin_may_be_a_date_and_period_a_duration(backend):
    period = np.timedelta64(180, "h")
    basis = lsq.Polynomial(1, origin=START) + lsq.Fourier(1, period=period, origin=START)
    design = np.hstack([reference.powers(ELAPSED, 1), reference.fourier(ELAPSED, 1, 7.5)[:, 1:]])
    answer = reference.loop(design, Y)
    # A date as a float64 count of days is rounded by eps * START_DAY.
    answer = answer._replace(cond=answer.cond * (START_DAY / 100 if backend.has_float64 else 1))

    fit = backend.fit(DATES, Y, basis)
    assert_fit_equals(backend, fit, answer)
    curve = backend.call(lsq.Fit.__call__, fit, DATES)
    backend.assert_close(curve, reference.curve(design, answer.coef), cond=answer.cond)


def test_domain_may_be_dates():
    fit = lsq.fit(DATES, Y, lsq.Chebyshev(2, domain=(START, START + np.timedelta64(40, "D"))))
    design = np.polynomial.chebyshev.chebvander(ELAPSED / 20 - 1, 2)
    np.testing.assert_allclose(fit.coef, reference.loop(design, Y).coef, atol=1e-9)


def test_standard_library_dates_and_durations_serve_as_origin_and_period():
    basis = lsq.Fourier(1, period=dt.timedelta(hours=180), origin=dt.datetime(2024, 3, 1))
    expected = reference.loop(reference.fourier(ELAPSED, 1, 7.5), Y).coef
    np.testing.assert_allclose(lsq.fit(DATES, Y, basis).coef, expected, atol=1e-9)


@pytest.mark.uncompiled
def test_each_signal_may_have_its_own_dates(backend):
    days = np.round(own_x() * 20)
    y, dates = signals(days / 20), START + days.astype(int)
    days[2, 5], dates[2, 5] = np.nan, np.datetime64("NaT", "D")
    fit = backend.fit(dates, y, lsq.Polynomial(1, origin=START))
    assert_fit_equals(backend, fit, reference.loop(reference.powers(days, 1), y))


def test_fit_is_evaluated_at_a_single_date():
    fit = lsq.fit(START + np.arange(3), [5.0, 7, 9], LINE)
    assert fit(np.datetime64("2024-03-04T12:00")) == pytest.approx(12)
    assert fit.derivative(START) == pytest.approx(2)


def test_callable_sees_dates_as_days():
    fit = lsq.fit(START + np.arange(3), [0.0, 2, 4], lsq.Functions(lambda x: x - START_DAY))
    np.testing.assert_allclose(fit.coef, [2])


def test_pandas_dates_count_days():
    import pandas as pd

    fit = lsq.fit(pd.date_range("2024-03-01", periods=3), [5.0, 7, 9], LINE)
    np.testing.assert_allclose(fit.coef, [5 - 2 * START_DAY, 2])
