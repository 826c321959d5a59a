"""Bounds on the coefficients of linear fits, against SciPy and against every active set."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, lsq_linear, nnls

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import dense
from tests.support.checks import refused

RNG = np.random.default_rng(2)
BANDS = np.linspace(0, 1, 30)
SPECTRA = 0.2 + np.exp(-0.5 * ((BANDS[:, None] - np.linspace(0, 1, 4)) / 0.25) ** 2)
MIXED = RNG.dirichlet(np.full(4, 0.3), 40) @ SPECTRA.T + 0.05 * RNG.standard_normal((40, 30))
GAPPY = np.where(RNG.random(MIXED.shape) < 0.1, np.nan, MIXED)
ECHOES = 10.0 * np.arange(1, 33)
DECAYS = np.exp(-ECHOES[:, None] / np.geomspace(10, 2000, 40))
RELAXING = (
    0.15 * np.exp(-ECHOES / 20) + 0.85 * np.exp(-ECHOES / 80) + RNG.normal(0, 0.005, (20, 32))
)


def bvls(a, y, lower, upper, weights=1.0):
    used, root = np.isfinite(y), np.sqrt(weights * np.ones_like(y))
    a, y = (a * root[:, None])[used], (y * root)[used]
    return lsq_linear(a, y, (lower, upper), method="bvls", tol=1e-15, max_iter=1000).x


def by_every_active_set(a, y, lower, upper, matrix, values):
    best, n = (np.inf, None), a.shape[1]
    for sides in itertools.product((0, 1, 2), repeat=n):
        held = np.array(sides) > 0
        c = np.r_[matrix, np.eye(n)[held]]
        d = np.r_[values, np.where(np.array(sides) == 1, lower, upper)[held]]
        coef, rss = dense.solve(a, y, constraints=(c, d))[:2]
        if (
            np.allclose(c @ coef, d, atol=1e-12)
            and ((lower - 1e-12 <= coef) & (coef <= upper + 1e-12)).all()
        ):
            best = min(best, (rss, tuple(coef)))
    return best[1]


def test_non_negative_unmixing(backend):
    fit = backend.call(lsq.regress, SPECTRA, MIXED, bounds=(0, np.inf))
    coef, lengths = map(np.array, zip(*(nnls(SPECTRA, y) for y in MIXED), strict=True))
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=10)
    np.testing.assert_array_equal(backend.to_numpy(fit.coef) == 0, coef == 0)
    backend.assert_close(fit.rss, lengths**2, cond=10)
    cov = np.linalg.inv(SPECTRA.T @ SPECTRA) * (lengths**2 / 26)[:, None, None]
    backend.assert_close(fit.cov, cov, cond=100)


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_own_bounds_gaps_and_weights(backend, dtype):
    lower, weights = RNG.uniform(-0.1, 0.2, (40, 4)), RNG.uniform(0.5, 2, MIXED.shape)
    upper = np.array([0.5, np.inf, 0.3, 0.6])
    fit = backend.call(
        lsq.regress, SPECTRA, GAPPY.astype(dtype), weights=weights, bounds=(lower, upper)
    )
    coef = [
        bvls(SPECTRA, y, low, upper, w) for y, low, w in zip(GAPPY, lower, weights, strict=True)
    ]
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=10, dtype=dtype if backend.has_float64 else None)


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", [None, 1e-8, 1e-2])
def test_forty_exponentials_on_thirty_two_points(backend, alpha, dtype):
    penalty, dtype = alpha and lsq.Ridge(alpha), dtype if backend.has_float64 else np.float32
    fit = backend.call(
        lsq.regress, DECAYS, RELAXING.astype(dtype), bounds=(0, np.inf), penalty=penalty
    )
    stacked = np.r_[DECAYS, np.sqrt(alpha or 0) * np.eye(40)]
    coef, lengths = zip(*(nnls(stacked, np.r_[y, np.zeros(40)]) for y in RELAXING), strict=True)
    backend.assert_equal(fit.status, Status.OK)
    # The residuals are a hundredth of y, and the cost has that many fewer digits.
    backend.assert_close(fit.cost, np.square(lengths), cond=100, dtype=dtype)
    if dtype == np.float64:
        backend.assert_close(fit.coef, coef, cond=1e5)
        backend.assert_equal(fit.rank, 40 if alpha else np.count_nonzero(coef, axis=1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fractions_that_sum_to_one(backend, dtype):
    if backend.compiles and dtype == np.float32:
        pytest.skip("one precision is enough where each costs a compilation")
    design = SPECTRA * [1, 1, 1, 1e-3]  # the last is shade
    y, constraints = np.r_[GAPPY[:6], 2 * SPECTRA.T[:2]], (np.ones((1, 4)), np.ones(1))
    fit = backend.call(lsq.regress, design, y.astype(dtype), bounds=(0, 1), constraints=constraints)
    coef = [by_every_active_set(design, row, 0, 1, *constraints) for row in y]
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=30, dtype=dtype if backend.has_float64 else None)


@pytest.mark.parametrize("seed", range(6))
def test_random_bounds_and_constraints(seed):
    rng = np.random.default_rng(seed)
    a, matrix = (
        rng.standard_normal((9, 4)) * 10.0 ** rng.integers(-2, 3, 4),
        rng.standard_normal((2, 4)),
    )
    y, values = 5 * rng.standard_normal((4, 9)), rng.uniform(-1, 1, (4, 4)) @ matrix.T
    values[3] = 100
    fit = lsq.regress(a, y, bounds=(-1, 1), constraints=(matrix, values))
    np.testing.assert_array_equal(fit.status, [0, 0, 0, Status.INFEASIBLE])
    coef = [by_every_active_set(a, y[k], -1, 1, matrix, values[k]) for k in range(3)]
    np.testing.assert_allclose(fit.coef[:3], coef, atol=1e-10)


@pytest.mark.uncompiled
@pytest.mark.parametrize("faint", [1e-8, 1e-20, 0])
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_faint_shade_takes_up_the_rest(backend, faint, bounds):
    y, constraints = 0.6 * MIXED[:8], (np.ones((1, 4)), np.ones(1))
    design = SPECTRA * [1, 1, 1, faint]
    fit = backend.call(lsq.regress, design, y, bounds=bounds, constraints=constraints)
    lower, upper = bounds or (-9, 9)
    coef = [by_every_active_set(design, row, lower, upper, *constraints) for row in y]
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=100)


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(12))
def test_constraints_that_meet_the_bounds_in_a_corner(backend, seed):
    """Small integers make ties, repeated rows, and feasible sets of a single point."""
    rng = np.random.default_rng(seed)
    a, y = rng.standard_normal((9, 4)), 3 * rng.standard_normal((3, 9))
    matrix = rng.integers(-1, 2, (1 + seed % 3, 4)).astype(float)
    values = rng.integers(0, 2, (3, 4)) @ matrix.T
    fit = backend.call(lsq.regress, a, y, bounds=(0, 1), constraints=(matrix, values))
    coef = [by_every_active_set(a, y[k], 0, 1, matrix, values[k]) for k in range(3)]
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=100, scale=1)


def test_many_columns_that_are_not_free_cost_single_precision_nothing():
    design = np.exp(-ECHOES[:, None] / np.geomspace(10, 2000, 400))
    y = RELAXING.astype(np.float32)
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        fit = lsq.regress(design, y, bounds=(0, np.inf))
    coef, lengths = map(np.array, zip(*(nnls(design, row) for row in y), strict=True))
    np.testing.assert_allclose(fit.rss, lengths**2, rtol=2e-3)
    # Where neighbouring columns differ by only rounding, the wrong one may be free.
    assert fit.ok.any()
    np.testing.assert_allclose(fit.coef[fit.ok], coef[fit.ok], atol=1e-3)
    assert lsq.regress(design, RELAXING, bounds=(0, np.inf)).ok.all()


def test_a_polynomial_lands_exactly_on_its_bounds():
    x = np.linspace(1990, 2020, 30)
    lower, upper = np.array([-np.inf, 0.003]), np.array([np.inf, 0.007])
    fit = lsq.fit(x, GAPPY, lsq.Polynomial(1), bounds=Bounds(lower, upper))
    coef = np.array([bvls(np.c_[np.ones(30), x], y, lower, upper) for y in GAPPY])
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-9, atol=1e-9)
    assert {0.003, 0.007} <= set(fit.coef[:, 1])
    assert ((fit.coef >= lower) & (fit.coef <= upper)).all()


@pytest.mark.parametrize("unit", [1e-12, 1e12, 1e-160, 1e160])
def test_units_change_nothing(unit):
    plain = lsq.regress(SPECTRA, GAPPY, bounds=(0, 0.5))
    scale = np.array([1, unit, 1, 1])
    scaled = lsq.regress(SPECTRA * scale, GAPPY, bounds=(0, 0.5 / scale))
    assert scaled.ok.all()
    np.testing.assert_allclose(scaled.coef * scale, plain.coef, atol=1e-12)
    scaled = lsq.regress(SPECTRA, GAPPY * unit, bounds=(0, 0.5 * unit))
    np.testing.assert_allclose(scaled.coef / unit, plain.coef, atol=1e-12)


def test_exact_mixtures_equal_bounds_and_dependent_terms():
    shares = np.array([[0, 0.5, 0.5, 0], [0, 0, 0, 0], [1, 0, 0, 0]])
    fit = lsq.regress(SPECTRA, shares @ SPECTRA.T, bounds=(0, None))
    assert fit.ok.all()
    np.testing.assert_allclose(fit.coef, shares, atol=1e-14)
    held = lsq.regress(SPECTRA, MIXED, bounds=([0, 0.2, 0, 0], [9, 0.2, 9, 9]))
    rest = [nnls(SPECTRA[:, [0, 2, 3]], y - 0.2 * SPECTRA[:, 1])[0] for y in MIXED]
    np.testing.assert_allclose(held.coef, np.insert(rest, 1, 0.2, axis=1), atol=1e-13)
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        twice = lsq.regress(SPECTRA[:, [0, 0, 1]], MIXED, bounds=(-9, 9))
    np.testing.assert_allclose(twice.rss, lsq.regress(SPECTRA[:, :2], MIXED).rss)


def test_bounds_by_name_and_none_for_no_bound():
    least = np.linspace(0, 0.3, 40)
    expected = [
        bvls(SPECTRA, y, [-np.inf, k, -np.inf, -np.inf], [np.inf] * 3 + [0.1])
        for y, k in zip(MIXED, least, strict=True)
    ]
    for bounds in (
        {"x3": (None, 0.1), "x1": (least, None)},
        ([None, least, None, None], [None] * 3 + [0.1]),
    ):
        np.testing.assert_allclose(
            lsq.regress(SPECTRA, MIXED, bounds=bounds).coef, expected, atol=1e-13
        )
    for bounds in {"x9": (0, 1)}, {"x1": 0}:
        with refused("bounds"):
            lsq.regress(SPECTRA, MIXED, bounds=bounds)


def test_bad_signals_fail_alone():
    y, lower = MIXED[:6].copy(), np.zeros((6, 4))
    y[0], y[1, 2], y[5, 2:], lower[2, 0], lower[3, 1] = np.nan, np.inf, np.nan, 2, np.nan
    fit = lsq.regress(SPECTRA, y, bounds=(lower, 1))
    failures = [Status.TOO_FEW_POINTS, Status.NONFINITE, Status.INFEASIBLE, Status.NONFINITE]
    np.testing.assert_array_equal(fit.status, [*failures, 0, 0])
    assert np.isnan(fit.coef[:4]).all()
    np.testing.assert_allclose(fit.coef[4], bvls(SPECTRA, y[4], 0, 1), atol=1e-13)
    np.testing.assert_allclose(fit.rss[5], nnls(SPECTRA[:2], y[5, :2])[1] ** 2, atol=1e-13)
    assert lsq.regress(SPECTRA, y[:0], bounds=(0, 1)).coef.shape == (0, 4)


@pytest.mark.parametrize(
    "bounds",
    [0, (0, 1, 2), (1, 0), (np.inf, np.inf), (np.nan, 1), (np.zeros(3), 1), (0, 1j), ("a", 1)],
)
def test_bad_bounds(bounds):
    with refused("bounds"):
        lsq.regress(SPECTRA, MIXED, bounds=bounds)


def test_bounds_need_real_coefficients():
    with refused("bounds"):
        lsq.regress(SPECTRA, 1j * MIXED, bounds=(0, 1))
