"""Small inputs on which fitting code is known to go wrong, each with its right answer."""

import re

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._backend import backend_of
from tests.support import reference
from tests.support.backends import Host
from tests.support.problems import LINE, METHODS, QUADRATIC, shared_x, signals, with_gaps

nan, inf = np.nan, np.inf
THREE, FOUR = np.arange(3.0), np.arange(4.0)
SCATTERED = np.array([0.0, 1, 1, 3])


@pytest.mark.parametrize("dtype", [pytest.param("float64", marks=pytest.mark.float64), "float32"])
def test_large_offset_in_x_costs_no_digits(backend, dtype):
    x = 1.7e9 + np.array([0.0, 60, 120, 180, 240])
    x = x if backend.has_float64 else Host(x)
    y = np.array([10, 13, 16, 19, 22], dtype)
    fit = backend.fit(x, y, LINE)
    expected = np.array([10 - 0.05 * 1.7e9, 0.05])
    backend.assert_close(fit.coef, expected, scale=np.abs(expected), dtype=dtype)
    backend.assert_close(backend.call(lsq.Fit.__call__, fit, x), y, dtype=dtype)


@pytest.mark.parametrize("middle", ["2024-03-02", "NaT"])
def test_dates_give_a_slope_per_day(backend, middle):
    x = np.array(["2024-03-01", middle, "2024-03-03"], "datetime64[D]")
    fit = backend.fit(x, np.array([5.0, 7, 9]), LINE)
    expected = np.array([5.0 - 2 * 19783, 2])
    backend.assert_close(fit.coef, expected, scale=np.abs(expected))


def test_polynomial_coefficients_are_in_the_units_of_x(backend):
    fit = backend.fit(np.array([10.0, 20, 30]), np.array([21.0, 41, 61]), LINE)
    backend.assert_close(fit.coef, [1, 2], cond=20)


def test_chebyshev_coefficients_come_with_their_domain(backend):
    fit = backend.fit(np.array([10.0, 20, 30]), np.array([21.0, 41, 61]), lsq.Chebyshev(1))
    backend.assert_close(fit.coef, [41, 20])
    assert [float(end) for end in fit.basis.domain] == [10, 30]


def test_a_gap_stays_in_its_own_signal(backend):
    fit = backend.fit(FOUR, np.array([[0, 1, 2, nan], [0, 0, 0, 10], [nan] * 4]), LINE)
    backend.assert_close(fit.coef, [[0, 1], [-2, 3], [nan, nan]])
    backend.assert_equal(fit.status, [Status.OK, Status.OK, Status.TOO_FEW_POINTS])


def test_mask_is_honoured(backend):
    fit = backend.fit(FOUR, np.ma.masked_equal([1.0, 3, -999, 7], -999), LINE)
    backend.assert_close(fit.coef, [1, 2])


def test_zero_weight_hides_an_infinite_value(backend):
    fit = backend.fit(FOUR, np.array([1, 3, inf, 7]), LINE, weights=np.array([1.0, 1, 0, 1]))
    backend.assert_close(fit.coef, [1, 2])
    backend.assert_equal(fit.dof, 1)


def test_exactly_enough_points_give_a_fit_but_no_stderr(backend):
    fit = backend.fit(THREE, np.array([4, nan, 8]), LINE)
    backend.assert_close(fit.coef, [4, 2])
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_equal(fit.stderr, [nan, nan])


def test_empty_batch_gives_empty_coefficients(backend):
    fit = backend.fit(np.arange(5.0), np.zeros((0, 5)), LINE)
    backend.assert_equal(fit.coef, np.zeros((0, 2)))


def test_sigma_is_a_standard_deviation(backend):
    x, y, sigma = np.array([[0.0, 1], [0, 10], [1, 2]])
    backend.assert_close(backend.fit(x, y, lsq.Polynomial(0), sigma=sigma).coef, [2])


def test_each_signal_has_its_own_weights(backend):
    y, weights = np.array([[0.0, 1, 4]] * 2), np.array([[1.0, 1, 1], [1, 1, 0]])
    backend.assert_close(backend.fit(THREE, y, LINE, weights=weights).coef, [[-1 / 3, 2], [0, 1]])


def test_covariance_is_scaled_by_the_residuals(backend):
    fit = backend.fit(FOUR, SCATTERED, LINE)
    backend.assert_close(fit.coef, [-0.1, 0.9])
    backend.assert_close(fit.rss, 0.7)
    backend.assert_close(fit.cov, [[0.245, -0.105], [-0.105, 0.07]])


def test_covariance_with_absolute_sigma_ignores_the_residuals(backend):
    fit = backend.fit(FOUR, SCATTERED, LINE, sigma=0.5, absolute_sigma=True)
    backend.assert_close(fit.cov, [[0.175, -0.075], [-0.075, 0.05]])


def test_error_band_includes_the_correlation_of_the_coefficients(backend):
    band = backend.call(lsq.Fit.band, backend.fit(FOUR, SCATTERED, LINE), np.array([1.5, 3]))
    backend.assert_close(band, np.sqrt([0.0875, 0.245]))


def test_read_only_y_with_weights_is_left_alone(backend):
    y = np.array([1.0, 3, 5, 7])
    y.flags.writeable = False
    fit = backend.fit(FOUR, Host(y), LINE, weights=np.array([1.0, 2, 3, 4]))
    backend.assert_close(fit.coef, [1, 2])
    np.testing.assert_array_equal(y, [1, 3, 5, 7])


def test_rank_cut_off_does_not_grow_with_the_points(backend):
    x = np.linspace(1000, 1200, 10_000, dtype=np.float32)
    design, expected = reference.powers(x, 2), np.array([2e6, -3e3, 1.5])
    cond = np.linalg.cond(design / np.linalg.norm(design, axis=0))
    assert 1 / cond < len(x) * np.finfo(np.float32).eps  # NumPy's cut-off would drop a term

    basis = lsq.Functions(lambda x: 1.0, lambda x: x, lambda x: x * x)
    fit = backend.fit(x, (design @ expected).astype(np.float32), basis)
    backend.assert_equal(fit.rank, 3)
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, expected, scale=abs(expected), cond=cond / 10, dtype="float32")


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.uncompiled) for m in METHODS[1:])]
)
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_term_that_vanishes_on_the_points_is_not_inflated(backend, method, gaps):
    x = np.arange(24.0)  # the last term is sin(pi x)
    y = with_gaps(signals(x / 24), gaps)
    answer = reference.loop(reference.fourier(x, 2, 4)[:, :4], y)
    with backend.warns():
        fit = backend.fit(x, y, lsq.Fourier(2, period=4), method=method)
    backend.assert_equal(fit.status, Status.RANK_DEFICIENT)
    backend.assert_equal(fit.rank, 4)
    backend.assert_close(fit.coef, np.pad(answer.coef, [(0, 0), (0, 1)]), cond=answer.cond)


@pytest.mark.only("jax-jit")
def test_every_float32_product_is_lowered_at_highest_precision(backend):
    def everything(x, y):
        fit = lsq.fit(x, y, QUADRATIC)
        a = QUADRATIC.matrix(x)
        members = fit.coef, fit.cov, fit(x), fit.band(x), fit.derivative(x)
        return members, lsq.lstsq(a, y.T), lsq.pinv(a), lsq.gram_schmidt(a)

    x = shared_x().astype(np.float32)
    arrays = backend.asarray(x), backend.asarray(signals(x).astype(np.float32))
    text = backend.jax.jit(everything).lower(*arrays).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.only("numpy")
def test_a_tile_of_one_signal_keeps_its_own_mask(backend, monkeypatch):
    x, y = np.arange(8.0), np.tile(np.arange(8.0), (3, 1))
    y[:, 7], where = 100, np.ones((3, 8), bool)
    where[:, 7] = False
    monkeypatch.setattr(type(backend_of(y)), "_tile_size", lambda *_: 1)
    backend.assert_close(lsq.fit(x, y, lsq.Polynomial(1), where=where).coef, [[0, 1]] * 3)
