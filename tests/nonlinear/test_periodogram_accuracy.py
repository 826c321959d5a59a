"""The periodogram where its terms are all but dependent, against a fit in many digits."""

import warnings

import mpmath
import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._spectral import arnoldi, lomb_scargle
from tests.support.differences import check_derivatives, differentiable

EVEN = np.arange(20.0)
JITTER, NOISE, WEIGHTS = np.random.default_rng(0).uniform(0.1, 1, (3, 20))
uncompiled = pytest.mark.uncompiled


def exact_power(x, y, frequency, harmonics=1, weights=1.0):
    """Gram-Schmidt on the plain sines and cosines, with digits to spare."""
    used = ~np.isnan(y)
    with mpmath.workdps(60 + 20 * harmonics):
        x, y, sqrt_weight = (
            np.array([mpmath.mpf(float(value)) for value in np.broadcast_to(a, y.shape)[used]])
            for a in (x, y, np.sqrt(weights))
        )
        waves = [
            np.array([wave(2 * k * value * float(frequency)) for value in x])
            for k in range(1, harmonics + 1)
            for wave in (mpmath.cospi, mpmath.sinpi)
        ]
        residual, basis, rss = sqrt_weight * y, [], []
        for column in (sqrt_weight * term for term in (x**0, *waves)):
            for unit in basis:
                column = column - unit * (unit @ column)
            if column @ column > mpmath.eps:
                basis.append(column / mpmath.sqrt(column @ column))
                residual = residual - basis[-1] * (basis[-1] @ residual)
                rss.append(residual @ residual)
        return float(1 - rss[-1] / rss[0])


def assert_exact(backend, x, y, grid, harmonics, weights=WEIGHTS):
    found = backend.call(lsq.periodogram, x, y, *grid, harmonics=harmonics, weights=weights)
    backend.assert_equal(found.status, Status.OK)
    frequencies = backend.to_numpy(found.frequency)
    expected = [[exact_power(x, row, f, harmonics, weights) for f in frequencies] for row in y]
    backend.assert_close(found.power, expected, cond=10, scale=1, dtype=y.dtype)


def two_signals(dtype=np.float32):
    y = np.stack([NOISE + (EVEN - 8) ** 2 / 100, NOISE + (-1) ** EVEN * EVEN / 20])
    y[1, [0, 7, 8]] = np.nan
    return y.astype(dtype)


def test_a_parabola_is_all_explained_by_a_long_period_and_its_alias(backend):
    y = np.float32((EVEN - 8) ** 2)
    found = backend.call(lsq.periodogram, np.float32(EVEN), y, 0.01 / 19, 1 + 0.01 / 19, 2)
    backend.assert_close(found.power, [1, 1], dtype=np.float32)
    backend.assert_equal(found.status, Status.OK)


@uncompiled
@pytest.mark.parametrize(("harmonics", "x_type"), [(1, "f4"), (1, "f8"), (2, "f4"), (6, "f4")])
def test_long_periods(backend, harmonics, x_type):
    x = np.float32(EVEN + JITTER).astype(x_type)
    assert_exact(backend, x, two_signals(), (0, 0.04, 9), harmonics)


@uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("frequency", [1e-5, 1e-12, 1e-20])
def test_periods_far_beyond_the_span(backend, dtype, frequency):
    y = two_signals(dtype if backend.has_float64 else np.float32)
    x = np.float32(EVEN + JITTER).astype(y.dtype)
    assert_exact(backend, x, y, (frequency, frequency, 1), 1)


@uncompiled
@pytest.mark.parametrize(("alias", "harmonics"), [(1, 1), (3, 2), (0.5, 1), (0.5, 3), (0.25, 2)])
def test_at_and_beside_an_alias_of_the_sampling(backend, alias, harmonics):
    grid = alias - 2**-11, alias + 2**-11, 5
    assert_exact(backend, np.float32(EVEN), two_signals(), grid, harmonics)


@uncompiled
def test_the_rounding_of_x_is_no_peak_at_an_alias(backend):
    # The rounding errors of these times repeat every five points, as y does.
    x, y = 1000 + EVEN / 10, np.cos(2 * np.pi * EVEN / 5 + 1)
    backend.assert_close(backend.call(lsq.periodogram, x, y, 10, 10, 1).power, [0], scale=1)


@uncompiled
def test_grids_through_many_aliases_are_not_flagged(backend):
    for x in np.float32(EVEN / 10), np.float32(EVEN * 3 + 100), 7.3 * EVEN, 2458000 + EVEN / 24:
        highest = 3 / float(np.mean(np.diff(x)))
        found = backend.call(lsq.periodogram, x, two_signals(), 0, highest, 181, harmonics=3)
        backend.assert_equal(found.status, Status.OK)


@uncompiled
def test_two_weights_that_dwarf_the_rest(backend):
    y, weights = two_signals(), WEIGHTS.copy()
    y[:, [3, 12]], weights[[3, 12]] = 1, 1e10
    assert_exact(backend, np.float32(EVEN), y, (1 / 64, 5 / 64, 3), 2, weights)


@uncompiled
def test_noise_has_no_false_peak_and_no_flag(backend):
    rng = np.random.default_rng(1)
    x, y = np.sort(rng.uniform(0, 50, 40)), rng.normal(size=(3, 40))
    found = backend.call(lsq.periodogram, np.float32(x), np.float32(y), 0, 0.5, 500, harmonics=3)
    backend.assert_equal(found.status, Status.OK)
    expected = lsq.periodogram(np.float64(np.float32(x)), y, 0, 0.5, 500, harmonics=3)
    backend.assert_close(found.power, expected.power, cond=10, scale=1, dtype=np.float32)


@pytest.mark.parametrize("step", [2**-20, 2**-23])
def test_a_power_that_rounding_hides_is_nan_and_flagged(backend, step):
    # In float32 the phases of the second burst, 3/8 of a turn on, differ only in their last digits.
    bursts = np.r_[EVEN[:10] * step, 1 + EVEN[:10] * step]
    x, y = np.float32([bursts, EVEN + JITTER]), np.float32([NOISE, NOISE])
    with backend.warns("1 of 2 signals are NOT_CONVERGED: the power is NaN"):
        found = backend.call(lsq.periodogram, x, y, 0, 0.375, 2, harmonics=2)
    backend.assert_equal(found.status, [Status.NOT_CONVERGED, Status.OK])
    power = backend.to_numpy(found.power)
    assert np.isnan(power).tolist() == [[False, True], [False, False]]
    assert backend.to_numpy(found.best_frequency)[0] == 0


def test_only_the_ill_conditioned_frequencies_are_solved_again(monkeypatch):
    seen, solve = [], arnoldi.power_and_error
    monkeypatch.setattr(arnoldi, "power_and_error", lambda *a: seen.extend(a[2][:, 0]) or solve(*a))
    lsq.periodogram(np.float32(EVEN + JITTER), two_signals(), 0, 0.4, 1000)
    assert 0 < max(seen) < 0.3 / 20


@differentiable
def test_derivatives_at_long_periods(backend):
    def outputs(x, y, sigma):
        return [lsq.periodogram(x, y, 0, 0.002, 3, sigma=sigma, harmonics=2).power]

    check_derivatives(backend, outputs, EVEN + JITTER, two_signals(float), WEIGHTS, second=False)


@uncompiled
@pytest.mark.parametrize(("phase", "offset"), [(1, 1), (1, 0), (0, 1), (0, 0)])
def test_the_scan_of_each_sinusoid_model_at_long_periods(monkeypatch, phase, offset):
    x, y, found = np.float32(EVEN + 40), two_signals()[0], []
    power = lomb_scargle.power

    def record(series, first, step, side, *arguments, **options):
        result = power(series, first, step, side, *arguments, **options)
        found.append((first[0, 0] + step[0, 0] * np.arange(side**2), result[0][0]))
        return result

    monkeypatch.setattr("lsq_xp._spectral.peaks.power", record)
    with warnings.catch_warnings():
        # The best period lies at the end of the range, which the descent may remark on.
        warnings.simplefilter("ignore", lsq.FitWarning)
        lsq.fit_sinusoid(x, y, (2000, 20000), phase=bool(phase), offset=bool(offset))
    y = np.float64(y) - offset * np.mean(y, dtype=float)
    for frequency, share in zip(*(a[1:13] for a in found[0]), strict=True):
        angle = 2 * np.pi * float(frequency) * np.float64(x)
        design = np.transpose([np.sin(angle), *[np.cos(angle)] * phase, *[angle**0] * offset])
        assert share == pytest.approx(1 - np.linalg.lstsq(design, y)[1][0] / (y @ y), abs=1e-4)


@uncompiled
def test_a_sinusoid_is_found_in_a_range_that_reaches_very_long_periods(backend):
    x = np.float32(EVEN + JITTER)
    y = np.float32(np.sin(np.outer([0.7, 1.3, 2.1], x)) + 4 * (EVEN / 19 - 0.5) ** 2 + NOISE)
    wide, narrow = (backend.call(lsq.fit_sinusoid, x, y, (2.5, top)) for top in (1e6, 12))
    backend.assert_close(wide.rss, backend.to_numpy(narrow.rss), cond=10, dtype=np.float32)
