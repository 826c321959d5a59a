"""Units of astropy and pint are converted, and clocks of any calendar count days."""

import datetime as dt
import importlib
import pickle

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.problems import LINE, right_sides

X = np.linspace(0, 3, 40)
WAVE = np.sin(4 * np.pi * X)
NOISY = 1 + 2 * X + 0.1 * right_sides((40,))
library = importlib.import_module


@pytest.fixture(params=["astropy", "pint"])
def q(request):
    """Makes a quantity from astropy's name of its unit."""
    if request.param == "astropy":
        return library("astropy.units").Quantity
    names = {"deg_C": "degC", "cycle/h": "cycle/hour"}
    return lambda value, unit: library("pint").Quantity(value, names.get(unit, unit))


def close(actual, expected):
    assert type(actual) is np.ndarray or isinstance(actual, np.generic)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def test_options_on_the_x_axis_take_the_unit_of_x(q):
    x = q(X, "d")
    close(lsq.fit(x, WAVE, lsq.Fourier(1, q(12, "h"))).coef, [0, 0, 1])
    close(
        lsq.fit(x, WAVE, lsq.Fourier(1, dt.timedelta(hours=12), origin=q(3, "h"))).coef, [0, 1, 0]
    )
    close(lsq.fit(q(24 * X, "h"), WAVE, lsq.Fourier(1, np.timedelta64(720, "m"))).coef, [0, 0, 1])
    close(lsq.fit(x, [WAVE] * 2, lsq.Fourier(1, q(np.array([12, 12]), "h"))).coef, [[0, 0, 1]] * 2)
    close(lsq.fit(x, 2 * X, lsq.Polynomial(1, origin=q(24, "h"))).coef, [2, 2])
    close(lsq.fit(x, X, lsq.Chebyshev(1, (q(1440, "min"), q(72, "h")))).coef, [2, 1])
    close(lsq.fit(x, X, lsq.Legendre(1, q(np.array([24, 72]), "h"))).coef, [2, 1])
    close(lsq.fit_sinusoid(x, WAVE, (q(600, "min"), q(20, "h"))).coef, [1, 4 * np.pi, 0, 0])
    close(lsq.fit_exponential(x, np.exp(X), origin=q(24, "h")).coef, [np.e, 1])


def test_frequencies_take_the_reciprocal_unit_of_x(q):
    expected = lsq.periodogram(X, WAVE, 1, 3, 21)
    for fmin in q(1 / 24, "1/h"), q(1 / 86400, "Hz"), q(1 / 24, "cycle/h"):
        found = lsq.periodogram(q(X, "d"), WAVE, fmin, q(3, "1/d"), 21)
        close(found.frequency, expected.frequency)
        close(found.power, expected.power)
    with pytest.raises(ValueError, match="fmin"):
        lsq.periodogram(q(X, "d"), WAVE, q(1, "m"), 3, 21)


@pytest.mark.parametrize("basis", [lsq.Polynomial(2), lsq.Chebyshev(2), lsq.Orthogonal(2)])
def test_a_later_x_takes_the_unit_of_the_fit(q, basis):
    plain, later = lsq.fit(X, NOISY, basis), q(24 * X, "h")
    fit = pickle.loads(pickle.dumps(lsq.fit(q(X, "d"), q(NOISY, "m"), basis)))
    close(fit.coef, plain.coef)
    for x in later, X, list(later), (24 * X * 3600e9).round().astype("m8[ns]"):
        close(fit(x), plain(X))
    close(fit.band(later), plain.band(X))
    close(fit.derivative(later), plain.derivative(X))
    close(fit.basis.evaluate(fit.coef, later), plain(X))
    close(lsq.fit(later, NOISY, fit.basis)(later), plain(X))


def test_each_predictor_has_its_unit(q):
    fit = lsq.curve_fit(lambda x, a: a * x[0] * x[1], (q(X, "m"), q(X, "s")), 2 * X**2, [1])
    close(fit((q(100 * X, "cm"), q(1000 * X, "ms"))), 2 * X**2)


def test_errors_take_the_unit_of_y_as_differences(q):
    expected = lsq.fit(X, NOISY, LINE, sigma=0.1, absolute_sigma=True).stderr
    for unit, errors in [
        ("m", {"sigma": q(np.full(40, 10.0), "cm")}),
        ("m", {"weights": q(0.01, "cm**-2")}),
        ("deg_C", {"sigma": q(100, "mK")}),
        ("K", {"sigma": q(0.1, "deg_C")}),
        ("m", {"sigma": 0.1}),
    ]:
        close(lsq.fit(X, q(NOISY, unit), LINE, absolute_sigma=True, **errors).stderr, expected)
    huber = lsq.fit(X, q(NOISY, "m"), LINE, loss="huber", scale=q(2, "cm"))
    close(huber.coef, lsq.fit(X, NOISY, LINE, loss="huber", scale=0.02).coef)


def test_temperatures_on_the_x_axis_are_positions(q):
    fit = lsq.fit(q(X, "deg_C"), 2 * X, lsq.Polynomial(1, origin=q(274.15, "K")))
    close(fit.coef, [2, 2])
    close(fit(q(275.15, "K")), 4)


def test_magnitudes():
    u = library("astropy.units")
    expected = lsq.fit(X, NOISY, LINE, sigma=0.1, absolute_sigma=True).stderr
    for sigma in 0.1 * u.mag, 100 * u.mmag, 0.1 * u.ABmag:
        close(lsq.fit(X, NOISY * u.ABmag, LINE, sigma=sigma, absolute_sigma=True).stderr, expected)
    with pytest.warns(lsq.FitWarning, match="mag.*Jy"):
        lsq.fit(X, NOISY * u.Jy, LINE, sigma=0.1 * u.mag)
    close(lsq.fit(X * u.dex(u.m), X, LINE)(2 * u.dex(u.cm)), 0)
    pint = library("pint").Quantity
    close(lsq.fit(pint(X, "dBW"), X, LINE)(pint(31.0, "dBm")), 1)


def test_a_unit_on_one_side_leaves_the_numbers_as_given(q):
    close(lsq.fit(X, WAVE, lsq.Fourier(1, q(0.5, "h"))).coef, [0, 0, 1])
    close(lsq.fit(q(X, "h"), WAVE, lsq.Fourier(1, 0.5)).coef, [0, 0, 1])


def test_units_that_do_not_convert_are_named(q):
    x, y = q(X, "kg"), q(NOISY, "kg")
    calls = {
        "period": lambda: lsq.fit(x, y, lsq.Fourier(1, q(1, "Pa"))),
        "origin": lambda: lsq.fit(x, y, lsq.Polynomial(1, origin=q(1, "Pa"))),
        "domain": lambda: lsq.Chebyshev(1, (q(0, "kg"), q(1, "Pa"))),
        "sigma": lambda: lsq.fit(x, y, LINE, sigma=q(1, "Pa")),
        "x": lambda: lsq.fit(x, y, LINE)(q(1, "Pa")),
        "an entry of y": lambda: lsq.fit(x, [y, q(NOISY, "Pa")], LINE),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=rf"{name} is in (Pa|pascal).* (kg|kilogram)"):
            call()


def test_rows_in_different_units(q):
    close(lsq.fit(X, [q(X, "m"), q(100 * X, "cm")], LINE).coef, [[0, 1]] * 2)


def test_approximate_works_in_the_unit_of_its_domain(q):
    basis = lsq.Fourier(1, q(12, "h"))
    found = lsq.approximate(lambda x: np.sin(4 * np.pi * x), basis, domain=(q(0, "d"), q(24, "h")))
    close(found.coef, [0, 0, 1])
    close(found(q(3, "h")), 1)
    kink = lsq.approximate(abs, LINE, domain=(q(-1, "m"), q(2, "m")), breakpoints=q([0, 150], "cm"))
    close(kink.coef, lsq.approximate(abs, LINE, domain=(-1, 2), breakpoints=[0]).coef)


def test_quantities_in_lazy_calls(q):
    y = library("pint").Quantity(
        library("dask.array").from_array(np.stack([WAVE] * 2), (1, 40)), "m"
    )
    fit = lsq.fit(
        q(X, "d"),
        y,
        lsq.Fourier(1, q(12, "h")),
        sigma=q(np.ones((2, 40)), "cm"),
        absolute_sigma=True,
    )
    expected = lsq.fit(X, [WAVE] * 2, lsq.Fourier(1, 0.5), sigma=0.01, absolute_sigma=True)
    close(fit.stderr.compute(), expected.stderr)
    close(fit(q(24 * X, "h")).compute(), [WAVE] * 2)


@pytest.mark.parametrize(
    ("calendar", "year"), [("360_day", 360), ("noleap", 365), ("all_leap", 366)]
)
def test_calendars_count_their_own_days(calendar, year):
    cftime = library("cftime")
    dates = [cftime.datetime(1970 + k, 1, 2, 12, calendar=calendar) for k in range(-2, 40, 7)]
    days = year * np.arange(-2, 40, 7) + 1.5
    fit = lsq.fit([*dates, None], [*(3 + 2 * days), 0], LINE)
    close(fit.coef, [3, 2])
    close(fit(dates[1]), 3 + 2 * days[1])
    close(lsq.fit(dates, days, lsq.Polynomial(1, origin=dates[2])).coef, [days[2], 1])
    with pytest.raises(ValueError, match=calendar):
        fit(np.datetime64("2000-01-01"))


def test_every_clock_counts_the_same_days():
    pd, cftime, time = library("pandas"), library("cftime"), library("astropy.time")
    dates = np.arange("2001-01", "2001-07", dtype="M8[M]").astype("M8[s]")
    days = dates.astype("M8[D]").astype(float)
    periods = pd.period_range("2001-01", periods=6, freq="M")
    clocks = [
        time.Time(dates),
        list(time.Time(dates)),
        periods,
        list(periods),
        pd.Series(periods),
        list(pd.DatetimeIndex(dates, tz="UTC").tz_convert("Asia/Tokyo")),
        [cftime.DatetimeGregorian(2001, month, 1) for month in range(1, 7)],
        library("xarray").date_range("2001", periods=6, freq="MS", use_cftime=True),
    ]
    for x in clocks:
        close(lsq.fit(x, 3 + days, lsq.Polynomial(1, origin=x[0])).coef, [3 + days[0], 1])
        close(lsq.fit(dates, days, LINE)(x), days)
    assert lsq.fit([*periods[:5], pd.NaT], days, LINE).dof == 3


def test_astropy_times_keep_their_digits_scale_and_mask():
    time, u = library("astropy.time"), library("astropy.units")
    start = time.Time("2015-03-01", scale="tdb")
    x = start + np.arange(40) * u.us
    x[-1] = np.ma.masked
    y = np.where(np.arange(40) < 39, np.sin(np.pi * np.arange(40) / 4), 100)
    fit = lsq.fit(x, y, lsq.Fourier(1, time.TimeDelta(8 * u.us), origin=start.tt))
    np.testing.assert_allclose(fit.coef, [0, 0, 1], atol=1e-4)
    np.testing.assert_allclose(fit(x[:39].tai), y[:39], atol=1e-4)


def test_dates_against_numbers_warn_and_keep_their_answer():
    years, dates = np.arange(2001, 2007), np.arange("2001", "2007", dtype="M8[Y]")
    on_years, on_dates = (lsq.fit(x, np.arange(6.0), LINE) for x in (years, dates))
    with pytest.warns(lsq.FitWarning, match="days since 1970"):
        close(on_years(np.datetime64("2004-01-01")), 10417)
    for mistake in [
        lambda: on_dates(2004),
        lambda: on_dates.band(np.arange(6)),
        lambda: on_dates(53005.0),
        lambda: lsq.fit(dates, years, lsq.Polynomial(1, origin=2001)),
        lambda: lsq.fit(years, years, lsq.Polynomial(1, origin=dates[0])),
        lambda: lsq.fit(
            years, library("dask.array").ones((4, 6)), lsq.Fourier(1, 9, origin=dates[0])
        ),
    ]:
        with pytest.warns(lsq.FitWarning, match="dates for both") as caught:
            mistake()
        assert len(caught) == 1


def test_days_since_1970_against_dates_do_not_warn():
    dates = np.arange("2001", "2007", dtype="M8[Y]")
    fit = lsq.fit(dates, np.arange(6.0), lsq.Chebyshev(1) + lsq.Fourier(1, 1000.0))
    close(fit(dates.astype("M8[D]").astype(float)), fit(dates))
    domain = lsq.fit(dates, np.arange(6.0), lsq.Chebyshev(1)).basis.domain
    assert lsq.fit(dates, np.arange(6.0), lsq.Legendre(1, domain)).ok


def test_quantities_around_a_model(q):
    close(lsq.curve_fit(lambda x, a: q(a * x, "cm"), X, q(2 * X, "m"), [1]).coef, [200])
    with pytest.raises(ValueError, match="result of model"):
        lsq.curve_fit(lambda x, a: q(a * x, "s"), X, q(2 * X, "m"), [1])
    for start in q(60, "1/min"), q(1, "ms"):
        with pytest.warns(lsq.FitWarning, match="p0"):
            lsq.curve_fit(lambda x, k: np.exp(-k * x), q(X, "s"), np.exp(-X), [start])
