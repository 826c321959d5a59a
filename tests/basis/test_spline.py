"""B-splines against SciPy's."""

import numpy as np
import pytest
from scipy import interpolate

import lsq_xp as lsq

UNEVEN = np.array([-1.0, -0.75, 0.25, 0.5, 1.5, 3.0])
# The breakpoints themselves, points between them, and points beyond both ends.
X = np.concatenate([UNEVEN, np.linspace(-1.25, 3.5, 39)])


def extended(breakpoints, degree):
    steps = np.arange(1, degree + 1)
    before = breakpoints[0] - steps[::-1] * (breakpoints[1] - breakpoints[0])
    after = breakpoints[-1] + steps * (breakpoints[-1] - breakpoints[-2])
    return np.concatenate([before, breakpoints, after])


def terms(x, breakpoints, degree, order=0):
    identity = np.eye(len(breakpoints) + degree - 1)
    return interpolate.BSpline(extended(breakpoints, degree), identity, degree)(x, order)


def spline_and_breakpoints(even, degree):
    if even:
        return lsq.BSpline(5, degree, (-1, 3)), np.linspace(-1, 3, 5)
    return lsq.BSpline(UNEVEN, degree), UNEVEN


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(
    "degree", [3, *(pytest.param(k, marks=pytest.mark.uncompiled) for k in (0, 1, 2, 5))]
)
def test_terms_and_curves_are_scipys_outside_the_domain_too(backend, even, degree):
    basis, breakpoints = spline_and_breakpoints(even, degree)
    expected = terms(X, breakpoints, degree)
    coef = np.random.default_rng(0).normal(size=(2, len(basis)))
    np.testing.assert_allclose(basis.knot_vector, extended(breakpoints, degree))
    backend.assert_close(backend.call(basis.matrix, X), expected)
    backend.assert_close(backend.call(basis.evaluate, coef, X), coef @ expected.T)


@pytest.mark.uncompiled
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_derivatives_by_x_are_scipys(backend, even, order):
    basis, breakpoints = spline_and_breakpoints(even, 3)
    x = np.linspace(-1, 3, 81)
    fit = backend.fit(x, np.sin([2 * x, 3 * x]), basis)
    expected = backend.to_numpy(fit.coef) @ terms(X, breakpoints, 3, order).T
    backend.assert_close(backend.call(lsq.Fit.derivative, fit, X, order), expected, cond=10)


def test_a_step_starts_exactly_at_its_knot():
    basis = lsq.BSpline(50, 0, (0.1, 0.8))
    x = basis.knot_vector[:-1]
    np.testing.assert_array_equal(basis.matrix(x), np.eye(49))
    np.testing.assert_array_equal(basis.matrix(np.nextafter(x[1:], 0)), np.eye(49)[:-1])


@pytest.mark.uncompiled
def test_lines_between_the_points_are_the_identity_there(backend):
    basis = lsq.BSpline(backend.asarray(UNEVEN), degree=1)
    backend.assert_equal(backend.call(basis.matrix, UNEVEN), np.eye(6))
    backend.assert_close(basis.knot_vector, extended(UNEVEN, 1))


@pytest.mark.uncompiled
def test_a_fit_fills_in_each_signals_domain(backend):
    x = np.linspace([0, 10], [1, 14], 30, axis=-1)
    fit = backend.fit(x, np.cos(x), lsq.BSpline(4))
    knots = np.array([extended(np.linspace(row[0], row[-1], 4), 3) for row in x])
    backend.assert_close(fit.basis.knot_vector, knots)
    splines = map(interpolate.BSpline, knots, backend.to_numpy(fit.coef), (3, 3))
    expected = [spline(row) for spline, row in zip(splines, x + 0.1, strict=True)]
    backend.assert_close(backend.call(lsq.Fit.__call__, fit, x + 0.1), expected, cond=10)


@pytest.mark.uncompiled
@pytest.mark.parametrize("even", [True, False])
def test_dates_keep_their_seconds_in_any_precision(backend, even):
    seconds = np.arange(40)
    dates = np.datetime64("2021-03-04T05:06:07") + seconds.astype("timedelta64[s]")
    basis = lsq.BSpline(4, domain=(dates[0], dates[-1])) if even else lsq.BSpline(dates[::13])
    coef = np.cos(np.arange(6.0)).astype(np.float32)
    expected = terms(seconds, seconds[::13], 3) @ coef
    backend.assert_close(backend.call(basis.evaluate, coef, dates), expected, dtype=np.float32)


def test_knots_are_converted_to_the_unit_of_x():
    units = pytest.importorskip("astropy.units")
    x = np.linspace(-1000, 3000, 50)
    fit = lsq.fit(x * units.m, np.cos(x / 900), lsq.BSpline(UNEVEN * units.km))
    knots = extended(1000 * UNEVEN, 3)
    np.testing.assert_allclose(fit.basis.knot_vector, knots)
    expected = interpolate.make_lsq_spline(x, np.cos(x / 900), knots).c
    np.testing.assert_allclose(fit.coef, expected, atol=1e-11)


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("even", [True, False])
def test_a_missing_x_gives_nan(even, degree):
    basis, _ = spline_and_breakpoints(even, degree)
    values = basis.evaluate(np.ones(len(basis)), [0.0, np.nan])
    np.testing.assert_allclose(values, [1, np.nan])


def test_a_curve_of_a_million_terms_needs_no_matrix():
    basis, x = lsq.BSpline(10**6, 1, (0, 10**6 - 1)), np.linspace(0, 10**6 - 1, 10**5)
    coef = np.stack([np.arange(1e6), np.ones(10**6)])
    np.testing.assert_allclose(basis.evaluate(coef, x), [x, np.ones_like(x)])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1,), ValueError, "knots must be at least 2"),
        ((4.0,), TypeError, "knots must be an integer"),
        ((10**6,), ValueError, "limit for a spline is 1,000,000"),
        ((range(10**12),), ValueError, "limit for a spline"),
        (([0.0],), ValueError, "two or more breakpoints"),
        ((np.eye(3),), ValueError, r"shape is \(3, 3\)"),
        (([0, 2, 1],), ValueError, r"knots\[2\] is not above knots\[1\]"),
        (([0, 0, 1],), ValueError, "strictly increasing"),
        (([0, np.nan, 1],), ValueError, "knots must be finite"),
        (([0, 1j],), TypeError, "knots must be real"),
        ((4, -1), ValueError, "degree must be at least 0"),
        ((4, 21), ValueError, "degree must be at most 20"),
        ((4, 3, (1, 0)), ValueError, "domain must have lower < upper"),
        (([0, 1], 3, (0, 1)), ValueError, "domain goes with a number of knots"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lsq.BSpline(*arguments)
