"""Tests, intervals and measures of a fit, against statsmodels and lmfit."""

import gc
import tracemalloc
import weakref

import lmfit
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from array_api_compat import array_namespace
from scipy import stats

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable, quietly
from tests.support.problems import (
    LINE,
    POINTS,
    QUADRATIC,
    SIGNALS,
    elementwise,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

X = shared_x()
Y = signals(X)
CONTRASTS = np.array([[1.0, -1, 0], [0.5, 2, 3]])
NEW_X = np.array([-2, 0.3, 4])
WAVES = lsq.Functions(elementwise("cos"), elementwise("sin"))
# Three groups, and an intercept that is their sum.
GROUPS = np.c_[np.ones(POINTS), np.arange(POINTS)[:, None] % 3 == np.arange(3), X]


def models(design, y, weights):
    """statsmodels' fit of each signal."""
    design = np.broadcast_to(design, (*y.shape, design.shape[-1]))
    for a, b, w in zip(design, y, np.broadcast_to(weights, y.shape), strict=True):
        used = np.isfinite(b)
        yield sm.WLS(b[used], a[used], w[used], hasconst=True).fit()


def r_squared(y, rss, weights=1.0):
    weights = np.where(np.isnan(y), 0, weights)
    y = np.nan_to_num(y).astype(np.result_type(y, np.longdouble))
    mean = np.average(y, -1, weights, keepdims=True)
    return (1 - rss / np.sum(weights * abs(y - mean) ** 2, -1)).astype(float)


def everything(fit, c, x):
    tests = fit.tvalues, fit.pvalues, fit.conf_int(0.9), *fit.contrast(c)
    return *tests, fit.rsquared, fit.aic, fit.bic, fit.band(x, prediction=True)


def decay(x, height, rate, offset):
    return height * array_namespace(rate * x).exp(-rate * x) + offset


def decays(x=X):
    return decay(x, 3, 0.8, 1) + 0.2 * np.random.default_rng(8).standard_normal((4, x.shape[-1]))


def test_a_linear_fit_equals_statsmodels(backend):
    y, weights = with_gaps(Y), some_weights()
    y[5] = np.nan
    found = backend.call(
        everything, backend.fit(X, y, QUADRATIC, weights=weights), CONTRASTS, NEW_X
    )
    good, expected = np.arange(SIGNALS) != 5, []
    for m in models(np.vander(X, 3, True), y[good], weights[good]):
        test, new = m.t_test(CONTRASTS), m.get_prediction(np.vander(NEW_X, 3, True), weights=1)
        tests = m.tvalues, m.pvalues, m.conf_int(0.1), test.effect, test.sd, test.tvalue
        # statsmodels keeps the constants of the likelihood, which lmfit and we leave out.
        shift = m.nobs * (1 + np.log(2 * np.pi)) - np.log(m.model.weights).sum()
        expected.append([*tests, test.pvalue, m.rsquared, m.aic - shift, m.bic - shift, new.se_obs])
    for ours, theirs in zip(found, map(np.array, zip(*expected, strict=True)), strict=True):
        wanted = np.full((SIGNALS, *theirs.shape[1:]), np.nan)
        wanted[good] = theirs
        backend.assert_close(ours, wanted, cond=30)


@pytest.mark.float64
@pytest.mark.uncompiled
def test_a_tiny_p_value_keeps_its_digits(backend):
    y = 2 * X + 1e-3 * Y[:2]
    expected = np.array([m.pvalues for m in models(np.vander(X, 2, True), y, 1)])
    assert expected.min() < 1e-50
    backend.assert_close(backend.fit(X, y, LINE).pvalues, expected, scale=expected, cond=1e4)


@pytest.mark.uncompiled
@pytest.mark.parametrize("absolute", [False, True])
def test_a_nonlinear_fit_equals_lmfit(backend, absolute):
    y, sigma = with_gaps(decays()), some_weights((POINTS,)) / 8
    fit = backend.call(lsq.curve_fit, decay, X, y, [2, 1, 0], sigma=sigma, absolute_sigma=absolute)
    assert fit.names == tuple(fit.params) == ("height", "rate", "offset")
    used = np.isfinite(y[1])
    theirs = lmfit.Model(decay).fit(
        y[1, used], x=X[used], weights=1 / sigma[used], height=2, rate=1, offset=0,
        scale_covar=not absolute, fit_kws={"ftol": 1e-14, "xtol": 1e-14},
    )  # fmt: skip
    t = np.array([p.value / p.stderr for p in theirs.params.values()])
    law, noise = (stats.norm, 1) if absolute else (stats.t(theirs.nfree), theirs.redchi)
    band = theirs.eval_uncertainty(x=X[:3], sigma=0.9, dscale=1e-4) / stats.t.isf(
        0.05, theirs.nfree
    )
    criteria = (theirs.aic, theirs.bic)
    if absolute:
        criteria = theirs.chisqr + 3 * np.array([2, np.log(theirs.ndata)])
    one, tiny = fit[1], np.finfo(backend.real).tiny
    for ours, expected in [
        (one.params["rate"], theirs.params["rate"].value),
        (one.tvalues, t),
        (one.pvalues, 2 * law.sf(abs(backend.to_numpy(one.tvalues).astype(float)))),
        (
            one.conf_int(),
            [p.value + p.stderr * law.ppf([0.025, 0.975]) for p in theirs.params.values()],
        ),
        (one.aic, criteria[0]),
        (one.bic, criteria[1]),
        (one.rsquared, r_squared(y[1], theirs.chisqr, sigma**-2)),
        (one.band(X[:3], prediction=True), np.sqrt(band**2 + noise)),
    ]:
        rtol = 1e-5 if backend.has_float64 else 1e-2  # how near to the optimum both stop
        np.testing.assert_allclose(backend.to_numpy(ours), expected, rtol, tiny)


@pytest.mark.float64
@pytest.mark.uncompiled
def test_counts_equal_a_poisson_glm(backend):
    y = np.random.default_rng(9).poisson(np.exp(1 + X)).astype(float)

    def growth(x, a, b):
        return array_namespace(b * x).exp(a + b * x)

    fit = backend.call(lsq.curve_fit, growth, X, y, [1, 1], loss="poisson")
    glm = sm.GLM(y, np.vander(X, 2, True), sm.families.Poisson()).fit(tol=1e-13)
    new = glm.get_prediction(np.vander(NEW_X, 2, True))
    for ours, expected in [
        (fit.pvalues, glm.pvalues),
        (fit.conf_int(), glm.conf_int()),
        (fit.aic, glm.deviance + 4),
        (fit.band(NEW_X, prediction=True), np.sqrt(new.var_pred_mean + new.predicted_mean)),
    ]:
        np.testing.assert_allclose(backend.to_numpy(ours), expected, 1e-4)


@pytest.mark.float64
@pytest.mark.uncompiled
def test_a_robust_fit_is_tested_against_the_normal(backend):
    fit = backend.fit(X, Y[0], QUADRATIC, loss="huber")
    rlm = sm.RLM(Y[0], np.vander(X, 3, True)).fit(tol=1e-14, conv="coefs", maxiter=500)
    np.testing.assert_allclose(backend.to_numpy(fit.pvalues), rlm.pvalues, 1e-6)
    np.testing.assert_allclose(backend.to_numpy(fit.conf_int()), rlm.conf_int(), 1e-6)


@pytest.mark.uncompiled
def test_a_penalised_fit_counts_its_effective_parameters(backend):
    design, alpha = np.vander(X, 3, True), 2.5
    inverse = np.linalg.inv(design.T @ design + alpha * np.diag([0, 1, 1]))
    coef, edf = inverse @ design.T @ Y[0], np.trace(inverse @ design.T @ design)
    rss = np.sum((Y[0] - design @ coef) ** 2)
    t = coef / np.sqrt(np.diag(inverse) * rss / (POINTS - edf))
    fit = backend.fit(X, Y[0], QUADRATIC, penalty=lsq.Ridge(alpha))
    backend.assert_close(fit.pvalues, 2 * stats.t.sf(abs(t), POINTS - edf), cond=100)
    backend.assert_close(fit.bic, POINTS * np.log(rss / POINTS) + np.log(POINTS) * edf, cond=100)
    known = backend.fit(X, Y[0], QUADRATIC, penalty=lsq.Ridge(alpha), absolute_sigma=True)
    backend.assert_close(known.aic, rss + 2 * edf, cond=30)


GRID = np.arange(600) / 600
KINDS = {
    "constant": lambda x, y, **o: lsq.fit(x, y, QUADRATIC, **o),
    "constant last": lambda x, y, **o: lsq.fit(x, y, WAVES + LINE, **o),
    "own constant": lambda x, y, **o: lsq.fit(
        x, y, WAVES + lsq.Functions(lambda x: 0 * x - 3), **o
    ),
    "no constant": lambda x, y, **o: lsq.fit(x, y, WAVES, **o),
    "by qr": lambda x, y, **o: lsq.fit(x, y, WAVES, method="qr", **o),
    "deficient": lambda x, y, **o: lsq.fit(x, y, LINE + lsq.Functions(lambda x: 2 * x), **o),
    "complex terms": lambda x, y, **o: lsq.fit(x, y, lsq.Fourier(1, 5, "complex"), **o),
    "spline": lambda x, y, **o: lsq.fit(x, y, lsq.BSpline(3), **o),
    "penalty": lambda x, y, **o: lsq.fit(x, y, QUADRATIC, penalty=lsq.Ridge(3), **o),
    "bounds": lambda x, y, **o: lsq.fit(x, y, QUADRATIC, bounds=(0, np.inf), **o),
    "l1": lambda x, y, **o: lsq.fit(x, y, QUADRATIC, loss="l1", **o),
    "expectile": lambda x, y, **o: lsq.fit(x, y, QUADRATIC, quantile=0.8, **o),
    "degree": lambda x, y, **o: lsq.select_degree(x, y, 3, **o),
    "curve": lambda x, y, **o: lsq.curve_fit(lambda x, a, b: a + b * x, x, y, [1, 1], **o),
    "separable": lambda x, y, **o: lsq.fit_separable(
        lambda x, c: [1, (x - c) ** 2], x, y, [0], **o
    ),
    "exponential": lambda x, y, **o: lsq.fit_exponential(x, y, **o),
    "logarithms": lambda x, y, **o: lsq.fit_exponential(x, y, method="log", **o),
    "sinusoid": lambda x, y, **o: lsq.fit_sinusoid(x, y, (2, 9), **o),
}


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", KINDS)
def test_r_squared_of_every_kind_of_fit(backend, kind):
    for x, gaps, weights in (X, 0, None), (X, 0, some_weights()[0]), (own_x(), 0.2, some_weights()):
        y = with_gaps(12 + signals(x), gaps)
        y[1, 3] = np.nan
        y[2, 0] = np.inf
        fit = quietly(lambda x=x, y=y, w=weights: backend.call(KINDS[kind], x, y, weights=w))
        with np.errstate(invalid="ignore"):
            expected = r_squared(y, backend.to_numpy(fit.rss), 1 if weights is None else weights)
        assert np.isnan(expected).sum() == 1
        backend.assert_close(fit.rsquared, expected, cond=30, scale=np.nanmax(1 + abs(expected)))


@pytest.mark.float64
@pytest.mark.uncompiled
@pytest.mark.parametrize(
    "kind", ["constant", "no constant", "deficient", "l1", "degree", "separable"]
)
def test_r_squared_is_not_harmed_by_an_offset_or_a_scale(backend, kind):
    for y in 1e9 + Y, 1e9 + with_gaps(Y), 1e-170 * Y, 1e170 * Y:
        fit = quietly(lambda y=y: backend.call(KINDS[kind], X, y))
        unit = np.nanmax(abs(y))
        residual = (y - backend.to_numpy(fit(X))) / unit
        expected = r_squared(y / np.longdouble(unit), np.nansum(residual**2, -1))
        np.testing.assert_allclose(backend.to_numpy(fit.rsquared), expected, 1e-5, 1e-6)


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", ["constant", "no constant", "deficient", "l1", "degree", "curve"])
def test_a_constant_signal_has_no_r_squared(backend, kind):
    y = np.c_[[0, 0.1, 1e6 / 3]] + 0 * X
    for weights in None, some_weights()[:3]:
        fit = quietly(lambda w=weights: backend.call(KINDS[kind], X, y, weights=w))
        backend.assert_equal(fit.rsquared, np.nan)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nor_has_a_long_one_whose_sums_round_more(dtype):
    x = np.linspace(0, 1, 4000)
    y = (100 * some_weights((40, 1)) + 0 * x).astype(dtype)
    for degree in 0, 3:
        for data in y, with_gaps(y):
            assert np.isnan(lsq.fit(x, data, lsq.Polynomial(degree)).rsquared).all()


@pytest.mark.uncompiled
def test_r_squared_of_complex_clipped_and_transformed_signals(backend):
    z = with_gaps(Y + 1j * (5 + Y[::-1]))
    for fit in (
        backend.fit(X, z, LINE),
        backend.fit(X, z, WAVES),
        backend.call(lsq.curve_fit, lambda x, a, b: a + 1j * b * x, X, z, [1, 1]),
    ):
        backend.assert_close(fit.rsquared, r_squared(z, backend.to_numpy(fit.rss)), cond=30)
    y = Y + 30 * (np.arange(POINTS) == 4)
    for kind in "constant", "penalty", "curve":
        fit = backend.call(KINDS[kind], X, y, clip=3)
        kept = np.where(backend.to_numpy(fit.outliers), np.nan, y)
        assert np.isnan(kept[:, 4]).all()
        backend.assert_close(fit.rsquared, r_squared(kept, backend.to_numpy(fit.rss)), cond=30)
    y = signals(GRID, (2,))
    for kind in "sin", "cos":
        fit = backend.fit(GRID, y, lsq.Fourier(20, 1, kind))
        backend.assert_close(fit.rsquared, r_squared(y, backend.to_numpy(fit.rss)), cond=30)


@pytest.mark.parametrize("kind", ["constant", "no constant", "curve"])
def test_a_fit_neither_keeps_nor_follows_y(kind):
    y = Y.copy()
    fit, alive = KINDS[kind](X, y), weakref.ref(y)
    y[:] = 0
    del y
    gc.collect()
    assert alive() is None
    np.testing.assert_allclose(fit.rsquared, r_squared(Y, fit.rss), 1e-10)


def _contrasts_of_groups(design, y, c, **options):
    fit = lsq.regress(design, y, **options)
    return fit.contrast(c), fit.rsquared


@pytest.mark.parametrize(
    ("method", "gaps"),
    [("auto", 0.2), *(pytest.param(m, 0, marks=pytest.mark.uncompiled) for m in ("auto", "qr"))],
)
def test_only_estimable_contrasts_of_a_deficient_design_have_values(backend, method, gaps):
    units, y = np.array([1, 1e6, 1, 1e-6, 1]), with_gaps(Y, gaps)
    c = np.array([[0, 1, -1, 0, 0], [1, 0, 0, 1, 2], [0, 0, 0, 0, 1], [0, 1, 0, 0, 0.0]])
    with backend.warns():
        found, r2 = backend.call(_contrasts_of_groups, GROUPS * units, y, c * units, method=method)
    reduced = list(models(GROUPS[:, 1:], y, 1))
    tests = [m.t_test(c[:3, 1:]) for m in reduced]
    for ours, name in zip(found, ("effect", "sd", "tvalue", "pvalue"), strict=True):
        expected = [[*getattr(test, name), np.nan] for test in tests]
        backend.assert_close(ours, expected, cond=30)
    backend.assert_close(r2, [m.rsquared for m in reduced], cond=30)


@pytest.mark.uncompiled
def test_what_is_estimable_depends_on_the_signal(backend):
    x, y = np.repeat([1.0, 3, 4], 4), Y[:2, :12].copy()
    y[1, 8:] = np.nan
    with backend.warns():
        fit = backend.fit(x, y, QUADRATIC)
    value, stderr, _, _ = map(backend.to_numpy, fit.contrast(np.vander([3, 4], 3, True)))
    means = y.reshape(2, 3, 4).mean(-1)[:, 1:]
    np.testing.assert_allclose(value, means, 1e-3)
    spread = np.sqrt(backend.to_numpy(fit.rss) / [9, 6] / 4)
    np.testing.assert_allclose(stderr, spread[:, None] + 0 * means, 1e-3)


@pytest.mark.float64
@pytest.mark.uncompiled
def test_a_robust_fit_has_estimable_contrasts_too(backend):
    for loss in "huber", "bisquare":
        with backend.warns():
            fit = backend.call(lsq.regress, GROUPS, Y, loss=loss)
        reduced = backend.call(lsq.regress, GROUPS[:, 1:], Y, loss=loss)
        slope = backend.to_numpy(reduced.stderr)[:, 3]
        backend.assert_close(fit.stderr, np.c_[np.full((SIGNALS, 4), np.nan), slope], cond=1e6)
        pairs = zip(fit.contrast([0, 1, -1, 0, 0]), reduced.contrast([1, -1, 0, 0]), strict=True)
        for ours, expected in pairs:
            backend.assert_close(ours, backend.to_numpy(expected), cond=1e6)


def test_a_contrast_may_be_given_by_name():
    fit = lsq.regress(pd.DataFrame({"a": X, "b": X**2}), Y, intercept=True)
    expected = fit.contrast([0, -1, 2])
    for c in {"b": 2, "a": -1}, pd.Series({"b": 2, "a": -1}), pd.Series([0, -1, 2]):
        np.testing.assert_array_equal(fit.contrast(c), expected)
    table = pd.DataFrame(CONTRASTS, columns=fit.names).iloc[:, ::-1]
    np.testing.assert_array_equal(fit.contrast(table), fit.contrast(CONTRASTS))


@pytest.mark.uncompiled
def test_what_the_constraints_set_is_not_tested(backend):
    constraints = np.array([[1.0, 0, 0], [1, 1, 1]]), np.array([0.0, 1])
    fit = backend.fit(X, Y[:2], QUADRATIC, constraints=constraints)
    reduced = np.array([m.pvalues[0] for m in models(np.c_[X**2 - X], Y[:2] - X, 1)])
    found = fit.contrast([[1, 0, 0], [0, 2, 2], [0, 0, 1]]).pvalue
    backend.assert_close(found, np.c_[np.full((2, 2), np.nan), reduced], cond=30, scale=1)
    assert np.isnan(backend.to_numpy(fit.pvalues)).tolist() == [[True, False, False]] * 2
    assert "fixed" in str(fit[0])


def test_held_parameters_and_exact_fits():
    held = lsq.curve_fit(decay, X, decays()[0], [2, 1, 1], fixed=["offset"])
    assert list(np.isnan(held.pvalues)) == [False, False, True]
    assert list(held.conf_int()[2]) == [1, 1]
    no_freedom = lsq.fit([0, 1], [1, 3], LINE)
    assert np.isnan([*no_freedom.pvalues, *no_freedom.band([0], prediction=True)]).all()
    assert lsq.fit(X, 0 * X, LINE).aic == -np.inf


def test_intervals_and_tests_of_complex_coefficients_hold_their_level():
    noise = np.random.default_rng(10).standard_normal((2, 20_000, 5))
    fit = lsq.fit(X[:5], noise[0] + 1j * noise[1], LINE)
    lower, upper = np.moveaxis(fit.conf_int(0.8), -1, 0)
    shares = [
        fit.pvalues > 0.2,
        *((part(lower) < 0) & (part(upper) > 0) for part in (np.real, np.imag)),
    ]
    np.testing.assert_allclose(np.mean(shares, 1), 0.8, atol=0.01)  # 3.5 standard errors


def test_names():
    frame = pd.DataFrame(np.c_[X, X**2, X**3], columns=["a", "a", 7])
    for fit, names in [
        (lsq.fit(X, Y, LINE + lsq.Fourier(1, 2)), "1 x cos1 sin1"),
        (lsq.regress(frame, Y), "a_0 a_1 7"),
        (lsq.curve_fit(lambda x, *p: p[0] + p[1] * x, X, Y, [1, 1]), "p0 p1"),
        (lsq.fit_separable(lambda x, k: [np.exp(-k * x), 1], X, decays(), [1]), "c0 c1 k"),
        (lsq.fit_exponential(X, decays(), offset=True), "amplitude rate offset"),
        (
            lsq.fit_sinusoid(X, np.sin(2 * X), (2, 9), offset=False),
            "amplitude angular_frequency phase",
        ),
    ]:
        assert fit.names == tuple(fit.params) == tuple(names.split())
        np.testing.assert_array_equal(np.stack(list(fit.params.values()), -1), fit.coef)


@pytest.mark.uncompiled
def test_an_empty_batch_and_single_precision(backend):
    for y in Y[:0], Y.astype(np.float32):
        for basis in QUADRATIC, WAVES + lsq.Polynomial([1]):
            fit = backend.fit(X, y, basis)
            for member in everything(fit, CONTRASTS, NEW_X):
                member = backend.to_numpy(member)
                assert (len(member), member.dtype) == (len(y), backend.to_numpy(fit.coef).dtype)


def test_bad_arguments():
    fit = lsq.fit(X, Y, QUADRATIC)
    for level in 0, 1, 95, np.nan, "high", [0.5, 0.9]:
        with refused("level"):
            fit.conf_int(level)
    for c in 1, [1, 0], np.ones((2, 2, 3)), [1j, 0, 0], "x", {"y": 1}:
        with refused("c"):
            fit.contrast(c)
    with refused("prediction"):
        fit.band(X, prediction="yes")


def _measures(y, weights, basis):
    fit = lsq.fit(X, y, basis, weights=weights)[1:]
    return fit.pvalues, fit.rsquared, fit.aic, fit.band(NEW_X, prediction=True)


@differentiable
@pytest.mark.parametrize("basis", [LINE, pytest.param(WAVES, marks=pytest.mark.uncompiled)])
def test_derivatives_beside_a_failed_signal(backend, basis):
    y = with_gaps(Y[:3])
    y[0, 1:] = np.nan
    check_derivatives(backend, lambda *a: _measures(*a, basis), y, some_weights()[:3], second=False)


@pytest.mark.only("numpy")
def test_a_fused_fit_has_the_same_r_squared(backend):
    pytest.importorskip("llvmlite", reason="kernels need llvmlite")
    y, weights = with_gaps(1e6 + decays()), some_weights((4, POINTS))
    fit = lsq.curve_fit(decay, X, y, [2, 1, 1e6], weights=weights, compile=True)
    np.testing.assert_allclose(fit.rsquared, r_squared(y, fit.rss, weights), 1e-10)


@pytest.mark.parametrize("own", [True, pytest.param(False, marks=pytest.mark.uncompiled)])
def test_the_errors_of_a_spline_equal_those_of_its_dense_matrix(backend, own):
    x, basis = own_x((3,)) if own else X, lsq.BSpline(7, domain=(-2.5, 2.5))
    y, c = with_gaps(signals(x, (3,)), 0.2 * own), np.cos(np.arange(18.0)).reshape(2, 9)
    y[1, 0] = np.inf if own else 0
    new_x = np.r_[NEW_X, np.nan]
    fit = backend.fit(x, y, basis, penalty=lsq.Roughness(0.3))
    matrix = np.diff(np.eye(9), 2, axis=0)
    dense = lsq.regress(basis.matrix(x), y, penalty=lsq.Ridge(0.3, matrix))

    def errors(fit, c, x):
        return fit.stderr, fit.cov, fit[2:].band(x), *fit.contrast(c), fit.rsquared

    expected = errors(dense, c, basis.matrix(new_x))
    for ours, theirs in zip(backend.call(errors, fit, c, new_x), expected, strict=True):
        backend.assert_close(ours, theirs, cond=300)


def test_the_errors_of_a_long_smoother_hold_no_square_matrix():
    x = np.arange(3000.0)
    fit = lsq.fit(x, signals(x / 3000, (2,)), lsq.BSpline(x, 1), penalty=lsq.Roughness(100))
    tracemalloc.start()
    try:
        stderr, band, first = fit.stderr, fit.band(x), fit.contrast(x == 0).stderr
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < x.size**2  # an eighth of such a matrix
    np.testing.assert_allclose([*band.ravel(), *first], [*stderr.ravel(), *stderr[:, 0]], 1e-10)
