"""Answers and statuses near the ends of a dtype's range, at large offsets, and at wide weights.

Scales are powers of two, so the exact answer is the unscaled one with another exponent. No input
is subnormal, since XLA's CPU reads those as zero. The cases of a layout share one compilation.
"""

import contextlib
import functools

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import reference
from tests.support.differences import quietly
from tests.support.problems import (
    QUADRATIC,
    SIGNALS,
    matrices,
    own_x,
    right_sides,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

pytestmark = pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.float64)]
)

# Binary orders left at each end of the range, for the spread of the data themselves.
HEADROOM = 12
LAYOUTS = ("shared", "weights", "own-x-sigma")
ZERO, BLANK = SIGNALS - 2, SIGNALS - 1


def exponent(share, dtype):
    """The power of two at `share` of the way from 1 to the top (1) or bottom (-1) of the range."""
    return int(share * (np.finfo(dtype).maxexp - HEADROOM))


def scaled(values, power, dtype):
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, power).astype(dtype)


def rounded(values, dtype):
    return values.astype(dtype).astype(float)


def assert_scaled(backend, actual, expected, power, dtype, *, cond, slack=0.0):
    """Compare with `expected` times 2**power, which may overflow, or be flushed if subnormal.

    `slack` is an absolute error that is allowed besides rounding, in the units of `expected`.
    """
    actual, limits = backend.to_numpy(actual), np.finfo(dtype)
    assert actual.dtype == dtype
    wanted = scaled(expected, power, dtype)
    subnormal, infinite = np.abs(wanted) < limits.tiny, np.isinf(wanted)
    subnormal &= np.asarray(expected) != 0
    assert np.all(np.abs(actual[subnormal]) <= limits.tiny)
    np.testing.assert_array_equal(actual[infinite], wanted[infinite])
    unscaled = np.where(subnormal | infinite, expected, scaled(actual.astype(float), -power, float))
    unscaled -= np.clip(np.nan_to_num(unscaled - expected), -slack, slack)
    backend.assert_close(backend.asarray(unscaled), expected, cond=cond, dtype=dtype)


def observations(layout, dtype):
    """x, y and sigma, exact in `dtype`. Ordinary signals come first, then `ZERO` and `BLANK`."""
    x = own_x() if "own-x" in layout else shared_x()
    y = signals(x) if layout == "shared" else with_gaps(signals(x))
    y[ZERO], y[BLANK] = 0, np.nan
    sigma = np.ones_like(y) if layout == "shared" else some_weights() ** -0.5
    return rounded(x, dtype), rounded(y, dtype), rounded(sigma, dtype)


def fit_of(backend, layout, dtype, x, y, sigma, status=Status.OK):
    """Fit, and check each status and the two signals whose answers need no reference."""
    errors = {}
    if layout != "shared":
        errors = {"sigma": sigma} if "sigma" in layout else {"weights": sigma**-2}
    errors = {name: values.astype(dtype) for name, values in errors.items()}
    with contextlib.nullcontext() if status == Status.OK else backend.warns(status.name):
        fit = backend.fit(x.astype(dtype), y.astype(dtype), QUADRATIC, **errors)
    backend.assert_equal(fit.status, [status] * ZERO + [Status.OK, Status.TOO_FEW_POINTS])
    backend.assert_equal(fit.coef[ZERO:, :], [[0] * 3, [np.nan] * 3])
    backend.assert_equal(fit.rss[ZERO:], [0, np.nan])
    return fit


def expected_of(x, y, sigma):
    """The ordinary signals' answer and curves."""
    design = reference.powers(np.broadcast_to(x, y.shape)[:ZERO], 2)
    answer = reference.loop(design, y[:ZERO], sigma[:ZERO] ** -2)
    return answer, reference.curve(design, answer.coef)


def check_scaled_fit(backend, layout, dtype, *, of_x=0, of_y=0, of_sigma=0, status=Status.OK):
    x, y, sigma = observations(layout, dtype)
    answer, curve = expected_of(x, y, sigma)
    of_x, of_y, of_sigma = (exponent(share, dtype) for share in (of_x, of_y, of_sigma))
    x, y, sigma = np.ldexp(x, of_x), np.ldexp(y, of_y), np.ldexp(sigma, of_sigma)
    fit = fit_of(backend, layout, dtype, x, y, sigma, status)

    def check(actual, expected, power, slack=0.0):
        actual = actual[:ZERO, ...]
        assert_scaled(backend, actual, expected, power, dtype, cond=answer.cond, slack=slack)

    check(fit(backend.asarray(x.astype(dtype))), curve, of_y)
    check(fit.rss, answer.rss, 2 * (of_y - of_sigma))
    if status == Status.OK or of_x == 0:
        check(fit.coef, answer.coef, of_y - of_x * np.arange(3))
    if status == Status.OK:
        # A standard error sums three entries of the covariance factor, which scales with sigma,
        # then y, then x. Where subnormals are flushed, each may lose `tiny` at the least scale.
        power = of_y - of_x * np.arange(3)
        lost = np.ldexp(3.0, np.finfo(dtype).minexp - np.minimum(power, min(of_y, of_sigma)))
        check(fit.stderr, answer.stderr, power, slack=lost * backend.flushes(dtype))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("of_x", "of_y"),
    [(0, 1), (0, -1), (0, 0.55), (0, -0.55), (0.5, 0), (-0.5, 0), (1, 1), (-1, -1)],
)
def test_fit_of_scaled_x_and_y(backend, dtype, layout, of_x, of_y):
    check_scaled_fit(backend, layout, dtype, of_x=of_x, of_y=of_y)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("of_x", [1, -1])
def test_fit_keeps_its_curve_when_a_coefficient_is_out_of_range(backend, dtype, layout, of_x):
    check_scaled_fit(backend, layout, dtype, of_x=of_x, status=Status.OUT_OF_RANGE)


@pytest.mark.parametrize("of_y", [0, 1, -1])
@pytest.mark.parametrize("end", [1, -1])
@pytest.mark.parametrize("layout", LAYOUTS[1:])
def test_fit_of_scaled_weights_or_sigma(backend, dtype, layout, end, of_y):
    # Weights reach the end of the range when sigma is half way there.
    of_sigma = end if "sigma" in layout else end / 2
    # With y and sigma at opposite ends, their ratio is out of range, and so is σ̂.
    status = Status.OUT_OF_RANGE if of_y == -end else Status.OK
    check_scaled_fit(backend, layout, dtype, of_y=of_y, of_sigma=of_sigma, status=status)


@pytest.mark.uncompiled
@pytest.mark.parametrize("end", [1, -1])
@pytest.mark.parametrize(
    "call",
    [
        functools.partial(lsq.fit, basis=QUADRATIC, loss="huber"),
        functools.partial(lsq.fit, basis=QUADRATIC, loss="l1"),
        functools.partial(lsq.fit, basis=QUADRATIC, absolute_sigma=True),
        functools.partial(lsq.fit, basis=lsq.BSpline(3)),
        functools.partial(lsq.select_degree, max_degree=2),
        lambda x, y, sigma: lsq.curve_fit(lambda x, a, b: a + b * x, x, y, y[:2], sigma=sigma),
    ],
)
def test_errors_are_right_or_flagged_where_y_over_sigma_is_out_of_range(backend, dtype, call, end):
    x, end = np.linspace(0, 1, 30, dtype=dtype), float(np.finfo(dtype).max) ** (0.75 * end)
    y, sigma = np.random.default_rng(0).normal(1 + x, 0.1).astype(dtype), 1 + x
    plain = backend.call(call, x, y, sigma=sigma)
    fit = quietly(lambda: backend.call(call, x, y * end, sigma=sigma / end))
    ratio = backend.to_numpy(fit.stderr)[0] / backend.to_numpy(plain.stderr)[0]
    expected = 1 / end if getattr(call, "keywords", {}).get("absolute_sigma") else end
    assert not backend.to_numpy(fit.ok) or abs(ratio / expected - 1) < 1e-2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_offset_in_x_costs_no_digits(backend, dtype, layout):
    x, y, sigma = observations(layout, dtype)
    offset = 2.0 ** (np.finfo(dtype).nmant - 8)
    x = rounded(x + offset, dtype)
    answer, curve = expected_of(x - offset, y, sigma)
    fit = fit_of(backend, layout, dtype, x, y, sigma)
    close = {"cond": answer.cond, "dtype": dtype}
    backend.assert_close(fit(backend.asarray(x.astype(dtype)))[:ZERO, :], curve, **close)
    backend.assert_close(fit.coef[:ZERO, 2], answer.coef[:, 2], **close)
    backend.assert_close(fit.rss[:ZERO], answer.rss, **close)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_offset_in_y_costs_the_rss_its_digits_once_and_not_twice(backend, dtype, layout):
    x, y, sigma = observations(layout, dtype)
    # ‖y‖² - ‖Qᵀy‖² would keep no digit of the rss at this offset.
    offset = np.finfo(dtype).eps ** -0.5
    y[:ZERO] = rounded(y[:ZERO] + offset, dtype)
    answer, _ = expected_of(x, y - offset, sigma)
    fit = fit_of(backend, layout, dtype, x, y, sigma)
    backend.assert_close(fit.coef[:ZERO, :], answer.coef + np.array([offset, 0, 0]), dtype=dtype)
    backend.assert_close(fit.rss[:ZERO], answer.rss, cond=offset, dtype=dtype)


@pytest.mark.parametrize("layout", LAYOUTS[1:])
def test_one_dominant_weight(backend, dtype, layout):
    x, y, sigma = observations(layout, dtype)
    # The last of these weights is about 1 / eps, at which the normal equations are singular.
    powers = np.linspace(2, np.finfo(dtype).nmant // 2, ZERO).astype(int)
    sigma[np.arange(ZERO), np.argmax(~np.isnan(y[:ZERO]), axis=1)] = 2.0**-powers
    answer, _ = expected_of(x, y, sigma)
    fit = fit_of(backend, layout, dtype, x, y, sigma)
    for row, power in enumerate(powers):
        close = {"cond": 2.0**power, "dtype": dtype}
        backend.assert_close(fit.coef[row, :], answer.coef[row], **close)
        backend.assert_close(fit.rss[row], answer.rss[row], **close)


def test_lstsq_scales_each_system_apart(backend, dtype):
    shares = [(0, 0), (1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1), (0.55, -0.4), (-0.55, 0)]
    count = len(shares)
    shares += [(1, -1), (-1, 1), (1, 0), (0, 0), (0, 0)]
    of_a, of_b = np.vectorize(exponent)(shares, dtype).T
    a = rounded(matrices((len(shares), 6, 3)), dtype)
    b = rounded(right_sides((len(shares), 6, 1)), dtype)
    answer = reference.loop(a[:count], b[:count, :, 0])
    b[-3], a[-2], b[-1] = 0, 0, np.nan
    system = scaled(a, of_a[:, None, None], dtype), scaled(b, of_b[:, None, None], dtype)
    with backend.warns():
        found = backend.call(lsq.lstsq, *system)

    last = [Status.OUT_OF_RANGE] * 2 + [Status.OK, Status.RANK_DEFICIENT, Status.NONFINITE]
    backend.assert_equal(found.status, [Status.OK] * count + last)
    backend.assert_equal(found.rank[:-1], [3] * (count + 3) + [0])
    backend.assert_equal(found.x[-3:, :, 0], [[0] * 3, [0] * 3, [np.nan] * 3])
    of_x, of_rss = (of_b - of_a)[:count, None], 2 * of_b[:count]
    assert_scaled(backend, found.x[:count, :, 0], answer.coef, of_x, dtype, cond=answer.cond)
    assert_scaled(backend, found.rss[:count, 0], answer.rss, of_rss, dtype, cond=answer.cond)


def test_pinv_scales_each_matrix_apart(backend, dtype):
    of_a = np.vectorize(exponent)([0, 1, -1, 0.7, -0.55, 1, -1, 0, 0], dtype)[:, None, None]
    a = rounded(matrices((len(of_a), 6, 3)), dtype)
    # Two of deficient rank, one of zeros, and one blank.
    a[-4:-2, :, 2], a[-2] = a[-4:-2, :, 0], 0
    expected = np.linalg.pinv(a, rtol=1e-10)
    a[-1] = expected[-1] = np.nan
    found = backend.call(lsq.pinv, scaled(a, of_a, dtype))
    assert_scaled(backend, found, expected, -of_a, dtype, cond=5)


def test_pinv_where_the_gram_matrix_nearly_overflows(backend, dtype):
    of_a = np.finfo(dtype).maxexp // 2 - np.arange(9)[:, None, None]
    a = rounded(matrices((len(of_a), 6, 3)), dtype)
    found = backend.call(lsq.pinv, scaled(a, of_a, dtype))
    assert_scaled(backend, found, np.linalg.pinv(a), -of_a, dtype, cond=5)
