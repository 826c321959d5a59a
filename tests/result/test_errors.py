"""The errors of a fit of deficient rank, and those of a new point under a robust loss."""

import numpy as np
import pytest
import statsmodels.api as sm
from array_api_compat import array_namespace
from scipy import stats

import lsq_xp as lsq
from tests.support.differences import check_derivatives, differentiable, quietly
from tests.support.problems import LINE

X = np.linspace(0, 10, 100)
NOISE = np.random.default_rng(4).standard_normal((12, 100))
DEFICIENT = int(lsq.Status.RANK_DEFICIENT)


def peak(x, height, center, width):
    return height * array_namespace(x - center).exp(-0.5 * ((x - center) / width) ** 2)


def two_peaks(x, h1, c1, w1, h2, c2, w2):
    return peak(x, h1, c1, w1) + peak(x, h2, c2, w2)


def product(x, a, b, level, held):
    return a * b * x + level + held * x * x


def line(x, a, b):
    return a + b * x


@pytest.mark.uncompiled
def test_an_absent_line_leaves_the_errors_of_the_other(backend):
    y = peak(X, 3, 3, 0.4) - peak(X, 0.1, 7, 1) + 0.05 * NOISE
    options = {"bounds": {"h2": (0, np.inf)}, "sigma": 0.05, "absolute_sigma": True}
    with backend.warns():
        fit = backend.call(lsq.curve_fit, two_peaks, X, y, [3, 3, 0.4, 0.1, 7, 0.4], **options)
    alone = backend.call(lsq.curve_fit, peak, X, y, [3, 3, 0.4], sigma=0.05, absolute_sigma=True)
    absent = backend.to_numpy(fit.coef)[:, 3] == 0
    assert absent.any()
    assert (backend.to_numpy(fit.status)[absent] == DEFICIENT).all()
    stderr, cov = (backend.to_numpy(a)[absent] for a in (fit.stderr, fit.cov))
    np.testing.assert_allclose(stderr[:, :3], backend.to_numpy(alone.stderr)[absent], 1e-2)
    unknown = np.isnan(stderr)
    assert unknown[:, 4:].all()
    assert (np.isnan(cov) == (unknown[:, None, :] | unknown[..., None])).all()


def _check_product(backend, **options):
    def members(y):
        fit = lsq.curve_fit(product, X, y, [1, 2, 0, 0], fixed=["held"], **options)
        return fit.stderr, fit.contrast(np.eye(4)).stderr, fit.pvalues[:, 2], fit.band(X[:1])

    y = 0.3 + 2 * X + NOISE[:3]
    *errors, p, band = quietly(lambda: backend.call(members, y))
    models = [sm.OLS(row, np.vander(X, 2, True)).fit() for row in y]
    for found in map(backend.to_numpy, errors):
        np.testing.assert_allclose(found, [[np.nan, np.nan, m.bse[0], 0] for m in models], 1e-3)
    np.testing.assert_allclose(backend.to_numpy(p), [m.pvalues[0] for m in models], 0.03)
    backend.assert_equal(band, np.nan)


def test_parameters_that_only_act_together_have_no_errors(backend):
    _check_product(backend)


@pytest.mark.only("numpy")
def test_nor_have_they_in_a_kernel(backend):
    pytest.importorskip("llvmlite", reason="kernels need llvmlite")
    _check_product(backend, compile=True)


def test_a_linear_fit_has_the_errors_of_the_terms_that_it_determines(backend):
    def members(design, y):
        fit = lsq.regress(design, y)
        return fit.stderr, fit.pvalues, fit.cov[:, :2, :2], fit.cov[:, 2:, :]

    design, y = np.c_[X, X**2, 1 + 0 * X, 3 + 0 * X, 0 * X], NOISE[:2]
    with backend.warns():
        stderr, p, known, unknown = backend.call(members, design, y)
    models, blank = [sm.OLS(row, design[:, :3]).fit() for row in y], [np.nan] * 3
    backend.assert_close(stderr, [[*m.bse[:2], *blank] for m in models], cond=100)
    backend.assert_close(p, [[*m.pvalues[:2], *blank] for m in models], cond=100)
    backend.assert_close(known, [m.cov_params()[:2, :2] for m in models], cond=100)
    backend.assert_equal(unknown, np.nan)


def test_a_wave_of_no_amplitude_has_neither_frequency_nor_phase():
    fit = quietly(lambda: lsq.fit_sinusoid(X - 5, 0 * X, (1, 5), sigma=1, absolute_sigma=True))
    assert list(np.isnan(fit.stderr)) == [False, True, True, False]


def _wild(points):
    rng = np.random.default_rng(5)
    x = np.linspace(0, 10, points)
    return x, 2 + x + rng.standard_normal((3, points)) + 100 * (rng.random((3, points)) < 0.05)


ROBUST = {
    "huber": lambda x, y, **o: lsq.fit(x, y, LINE, loss="huber", **o),
    "bisquare": lambda x, y, **o: lsq.fit(x, y, LINE, loss="bisquare", **o),
    "l1": lambda x, y, **o: lsq.fit(x, y, LINE, loss="l1", **o),
    "quantile": lambda x, y, **o: lsq.fit(x, y, LINE, loss="l1", quantile=0.3, **o),
    "smoother": lambda x, y, **o: lsq.fit(
        x, y, lsq.BSpline(6), loss="huber", penalty=lsq.Roughness(1), **o
    ),
    "curve": lambda x, y, **o: lsq.curve_fit(line, x, y, [1, 1], loss="huber", **o),
}


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", ROBUST)
def test_a_robust_fit_predicts_with_its_scale(backend, kind):
    def members(x, y):
        fit = ROBUST[kind](x, y, sigma=0.5)
        return fit(x), fit.band(x[:2]), fit.band(x[:2], prediction=True)

    x, y = _wild(400)
    curve, band, prediction = map(backend.to_numpy, backend.call(members, x, y))
    scale = np.median(abs(y - curve) / 0.5, -1, keepdims=True) / stats.norm.ppf(0.75)
    # An "l1" fit leaves out the two points that it interpolates.
    rtol = 0.02 if kind in ("l1", "quantile") else 1e-3
    np.testing.assert_allclose(prediction, np.hypot(band, scale), rtol)


@pytest.mark.parametrize("kind", ["huber", "curve"])
def test_or_with_the_scale_that_it_was_given(kind):
    x, y = _wild(50)
    fit = ROBUST[kind](x, y, scale=1.5)
    np.testing.assert_allclose(fit.band(x, prediction=True), np.hypot(fit.band(x), 1.5))


@differentiable
@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", ["huber", "l1", "curve"])
def test_derivatives_of_a_robust_prediction(backend, kind):
    x, y = _wild(15)
    options = {"tol": 1e-20} if kind == "curve" else {}

    def band(y):
        return (ROBUST[kind](x, y, **options).band(x[:2], prediction=True),)

    check_derivatives(backend, band, y[:1], second=False)
