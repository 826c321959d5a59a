"""Errors against the scatter of many fits: asymmetric least squares, far quantiles and clipping."""

import numpy as np
import pytest
import statsmodels.api as sm

import lsq_xp as lsq
from benchmarks import coverage
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import LINE, QUADRATIC, shared_x, some_weights, with_gaps

CASES = {case.name: case for case in coverage.CASES}
X = np.linspace(-1, 1, 200)
NOISE = np.random.default_rng(0).normal(size=(20, 200))


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("`quantile=0.01`", 200),
        ("`quantile=0.1`", 10),
        ("`quantile=0.1`, `Roughness(0.1)`", 200),
        ("`clip=2`", 30),
        ("`clip=3`, whole numbers", 30),
    ],
)
def test_intervals_hold_the_truth(name, points):
    held, given = coverage.study(CASES[name], points, 600)
    assert given > 0.99
    assert coverage.LEAST < held < 0.99


@pytest.mark.parametrize(
    "absolute_sigma", [False, pytest.param(True, marks=pytest.mark.uncompiled)]
)
def test_bands_and_contrasts_follow_the_sandwich(backend, absolute_sigma):
    y, design = NOISE[0] * (1.2 + X), sm.add_constant(X)
    fit = backend.fit(X, y, LINE, quantile=0.2, sigma=3.0, absolute_sigma=absolute_sigma)
    weights = np.where(y > design @ backend.to_numpy(fit.coef), 0.2, 0.8)
    peer = sm.WLS(y, design, weights).fit(cov_type="HC3", use_t=True)
    band = np.sqrt(np.sum(design @ peer.cov_params() * design, axis=1))
    backend.assert_close(fit.pvalues, peer.pvalues, cond=100)
    backend.assert_close(fit.band(backend.asarray(X)), band, cond=100)
    backend.assert_close(fit.contrast([1, 1]).stderr, band[-1], cond=100)


def test_the_sandwich_respects_constraints_and_idle_bounds():
    expected = lsq.fit(X, NOISE, LINE, quantile=0.1).cov
    held = lsq.fit(X, NOISE, QUADRATIC, quantile=0.1, constraints=([[0, 0, 1]], [0]))
    np.testing.assert_allclose(held.cov[:, :2, :2], expected, rtol=1e-8)
    bounded = lsq.fit(X, NOISE, LINE, quantile=0.1, bounds=(-99, 99))
    np.testing.assert_allclose(bounded.cov, expected, rtol=1e-8)


def test_a_leverage_of_one_leaves_no_errors():
    fit = lsq.regress(np.c_[X, X == 1], NOISE, quantile=0.2)
    assert np.isfinite(fit.coef).all()
    assert np.isnan(fit.stderr).all()


@pytest.mark.parametrize(
    ("basis", "options"), [(LINE, {"loss": "l1"}), (lsq.BSpline(20), {})], ids=["l1", "spline"]
)
def test_a_curve_that_rests_on_a_few_points_has_no_errors(basis, options):
    assert np.isnan(lsq.fit(X, NOISE, basis, quantile=0.01, **options).stderr).all()
    assert np.isfinite(lsq.fit(X, NOISE, basis, quantile=0.2, **options).stderr).all()


@differentiable
@pytest.mark.uncompiled
def test_derivatives_of_the_sandwich(backend):
    def outputs(x, y, sigma):
        fit = lsq.fit(x, y, LINE, sigma=sigma, quantile=0.2)
        return fit.coef, fit.cov

    y = with_gaps(NOISE[:2, :24])
    check_derivatives(backend, outputs, shared_x(), y, some_weights((2, 24)))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_scale_that_runs_away_warns(nonlinear):
    def fit(**options):
        if nonlinear:
            return lsq.curve_fit(lambda x, a, b: a + b * x, X, NOISE[:3], [0, 0], **options)
        return lsq.fit(X, NOISE, LINE, **options)

    with pytest.warns(lsq.FitWarning, match="over half of the points.*scale"):
        assert fit(clip=(1, 3)).outliers.mean() > 0.5
    assert fit(clip=(1, 3), scale=1).outliers.mean() < 0.5
    assert fit(clip=2).outliers.any()


@pytest.mark.eager
def test_narrow_clipping_widens_the_errors_of_a_deficient_design_too(backend):
    y = NOISE[:3]
    expected = lsq.regress(np.c_[X**2, X], y, clip=2).stderr[:, 0]
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        fit = backend.call(lsq.regress, np.c_[X**2, X, X], y, clip=2)
    stderr = backend.to_numpy(fit.stderr)
    np.testing.assert_allclose(stderr[:, 0], expected, rtol=1e-4)
    assert np.isnan(stderr[:, 1:]).all()


def test_narrow_clipping_widens_the_errors_beside_an_idle_parameter():
    expected = lsq.curve_fit(lambda x, a: a * x, X, NOISE[:3], [0], clip=2).stderr[:, 0]
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        fit = lsq.curve_fit(lambda x, a, b: a * x + 0 * b, X, NOISE[:3], [0, 0], clip=2)
    np.testing.assert_allclose(fit.stderr[:, 0], expected, rtol=1e-4)
