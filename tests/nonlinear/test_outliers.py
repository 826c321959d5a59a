"""The bisquare and clipping in `curve_fit`, against statsmodels and a plain loop of SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._nonlinear import minimise
from tests.ecosystem.test_containers import library
from tests.nonlinear.test_curve_fit import START, TIGHT, X, assert_agree, decay, decays
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable, gradient, quietly
from tests.support.problems import some_weights, with_gaps

NORMAL_MAD = stats.norm.ppf(0.75)
ROBUST = {"huber": {"loss": "huber"}, "bisquare": {"loss": "bisquare"}, "clip": {"clip": 3}}
fused_or_not = pytest.mark.parametrize("fused", [False, True])


def line(x, a, b):
    return a + b * x


def spiked(signals=8):
    """Decays with two outliers each, in the tail, where the model cannot follow them."""
    y, rows = decays(signals), np.arange(signals)
    y[rows, 8 + rows % 7] += 1.5
    y[rows, 16 + rows % 5] -= 0.6
    return y


def need_a_compiler(fused):
    if fused:
        pytest.importorskip("llvmlite")


def clipped(fit_one, y, limits, scale=None):
    """The rule, for a `fit_one(used)` that returns its answer and every weighted residual."""
    used, (below, above) = ~np.isnan(y), np.broadcast_to(limits, 2)
    while True:
        answer, residual = fit_one(used)
        s = scale or np.median(abs(residual[used])) / NORMAL_MAD
        dropped = used & ((residual < -below * s) | (residual > above * s))
        if not dropped.any():
            return answer, ~used & ~np.isnan(y)
        used = used & ~dropped


@pytest.mark.parametrize("scale", [None, pytest.param(0.2, marks=pytest.mark.uncompiled)])
def test_the_bisquare_equals_statsmodels_on_a_line(backend, scale):
    y = with_gaps(1 + X + 0.1 * np.random.default_rng(2).standard_cauchy((8, 24)))
    weights, held = some_weights(), {} if scale is None else {"scale_est": lambda *_: scale}
    fit = backend.call(
        lsq.curve_fit, line, X, y, [0, 0], loss="bisquare", scale=scale, weights=weights
    )
    backend.assert_equal(fit.status, Status.OK)
    for k, used in enumerate(~np.isnan(y)):
        root = np.sqrt(weights[k, used])
        data = root * y[k, used], np.c_[root, root * X[used]]
        options = {"conv": "coefs", "tol": 1e-14, "maxiter": 3000, **held}
        start = sm.RLM(*data).fit(**options).params
        peer = sm.RLM(*data, sm.robust.norms.TukeyBiweight()).fit(start_params=start, **options)
        rho = peer.model.M.rho
        assert_agree(backend, fit.coef[k, ...], peer.params)
        assert_agree(backend, fit.cov[k, ...], peer.cov_params())
        assert_agree(backend, fit.rss[k], np.sum(peer.resid**2))
        assert_agree(backend, fit.cost[k], 2 * peer.scale**2 * np.sum(rho(peer.sresid) - rho(0)))


@pytest.mark.uncompiled
def test_the_bisquare_is_a_fixed_point_of_reweighting_within_bounds(backend):
    y, bounds = spiked(), ([0, 0], [9, 1.1])
    options = {"bounds": {"a": (0, 9), "k": (0, 1.1)}, "fixed": "d", "loss": "bisquare"}
    y = y - np.median(y[:, -4:], axis=1, keepdims=True)
    fit = backend.call(lsq.curve_fit, decay, X, y, START, **options)
    backend.assert_equal(fit.status, Status.OK)
    for k, coef in enumerate(backend.to_numpy(fit.coef)):
        residual = y[k] - decay(X, *coef)
        u = residual / (4.685 * np.median(abs(residual)) / NORMAL_MAD)
        used = abs(u) < 1
        assert not used[8 + k % 7]
        peer = {"sigma": 1 / (1 - u[used] ** 2), "bounds": bounds, **TIGHT}
        expected, _ = optimize.curve_fit(decay, X[used], y[k, used], START[:2], **peer)
        assert_agree(backend, fit.coef[k, ...], [*expected, 0])


@pytest.mark.parametrize(
    ("clip", "scale", "upper"),
    [
        (3, None, np.inf),
        pytest.param((np.inf, 2.5), None, 1.1, marks=pytest.mark.uncompiled),
        pytest.param((2, 4), 0.08, np.inf, marks=pytest.mark.uncompiled),
    ],
)
def test_clipping_equals_a_loop_of_scipy(backend, clip, scale, upper):
    y, sigma, bounds = with_gaps(spiked()), some_weights() ** 0.25, (-9, [9, upper, 9])
    options = {"sigma": sigma, "clip": clip, "scale": scale, "bounds": bounds}
    fit = backend.call(lsq.curve_fit, decay, X, y, START, **options)
    backend.assert_equal(fit.status, Status.OK)
    assert backend.to_numpy(fit.outliers).sum() >= 6
    for k in range(len(y)):

        def fit_one(used, k=k):
            peer = {"sigma": sigma[k, used], "bounds": bounds, "jac": "3-point", **TIGHT}
            found = optimize.curve_fit(decay, X[used], y[k, used], START, **peer)
            return found, (y[k] - decay(X, *found[0])) / sigma[k]

        (coef, cov), outliers = clipped(fit_one, y[k], clip, scale)
        backend.assert_equal(fit.outliers[k, ...], outliers)
        backend.assert_equal(fit.dof[k], np.sum(~np.isnan(y[k]) & ~outliers) - 3)
        assert_agree(backend, fit.coef[k, ...], coef)
        assert_agree(backend, fit.cov[k, ...], cov)


@fused_or_not
@pytest.mark.parametrize(
    ("loss", "scale"), [("huber", None), ("bisquare", 0.06), ("poisson", None), ("poisson", 1.0)]
)
def test_clipping_combines_with_every_loss(loss, scale, fused):
    need_a_compiler(fused)
    y, start = spiked(4), START
    if loss == "poisson":
        y, start = np.random.default_rng(0).poisson(100 * (y + 1.2)) * 1.0, [200, 1, 100]
    options = {"loss": loss, "fixed": [1]}
    fit = lsq.curve_fit(decay, X, y, start, clip=3, scale=scale, compile=fused, **options)
    assert fit.ok.all()
    assert fit.outliers.any(axis=1).all()
    for k, row in enumerate(y):

        def fit_one(used, row=row):
            own = None if loss == "poisson" else scale
            one = lsq.curve_fit(decay, X, row, start, where=used, scale=own, **options)
            return one, (row - one(X)) / (np.sqrt(one(X)) if loss == "poisson" else 1)

        expected, outliers = clipped(fit_one, row, 3, scale)
        np.testing.assert_array_equal(fit.outliers[k], outliers)
        for name in "coef", "stderr", "cost":
            np.testing.assert_allclose(getattr(fit, name)[k], getattr(expected, name), rtol=1e-4)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_a_wild_outlier_acts_as_a_large_one_or_is_not_ok(loss, dtype):
    y = np.tile(decays(1), (5, 1))
    y[:, 12] = 1e2, 65535, 1e9, 1e20, 9.97e36
    fit = quietly(lambda: lsq.curve_fit(decay, X, y.astype(dtype), START, loss=loss))
    assert fit.ok[: 3 if dtype == "f4" else 5].all()
    assert np.all(abs(fit.coef - fit.coef[0])[fit.ok] < fit.stderr[0] / 50)


def test_clipping_recovers_from_a_wild_outlier():
    y = np.tile(decays(1), (3, 1))
    y[:, 12] = 1e20, -1e30, 9.97e36
    fit = lsq.curve_fit(decay, X, y, START, clip=4, loss="huber")
    expected = lsq.curve_fit(decay, X, y[0], START, clip=4, loss="huber", where=X[12] != X)
    np.testing.assert_allclose(fit.coef, [expected.coef] * 3, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("options", ROBUST.values(), ids=ROBUST)
def test_rounding_makes_no_outliers(options, dtype):
    x = np.linspace(-8, 8, 64)
    truth = np.random.default_rng(0).uniform([1, -1, 0.5, 0], [3, 1, 1.5, 10], (50, 4))
    y = lsq.models.gaussian(x, *truth.T[..., None]).astype(dtype)
    fit = lsq.curve_fit(lsq.models.gaussian, x, y, [2, 0, 1, 5], **options)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.coef, truth, atol=np.finfo(dtype).eps ** 0.5)
    assert "clip" not in options or not fit.outliers.any()


def test_parameters_that_rest_on_rejected_points_are_not_determined():
    x = np.arange(24.0)
    y = 0.01 * np.random.default_rng(0).normal(size=24) + np.r_[[0] * 22, 5, -5]
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        lsq.curve_fit(lambda x, a, b: a + b * (x > 21), x, y, [0, 0], loss="bisquare")


@pytest.mark.uncompiled
@pytest.mark.parametrize("name", ["bisquare", "clip"])
def test_each_signal_has_its_own_status(backend, name):
    y = spiked()
    expected = lsq.curve_fit(decay, X, y[3:], START, **ROBUST[name]).coef
    y[0], y[1, 3], y[2, 2:] = np.nan, np.inf, np.nan
    fit = backend.call(lsq.curve_fit, decay, X, y, START, **ROBUST[name])
    backend.assert_equal(fit.status, [4, 5, 4, 0, 0, 0, 0, 0])
    assert_agree(backend, fit.coef[3:, ...], expected)
    with backend.warns("NOT_CONVERGED"):
        fit = backend.call(lsq.curve_fit, decay, X, y[3:], START, max_iter=2, **ROBUST[name])
    backend.assert_equal(fit.status, Status.NOT_CONVERGED)
    assert backend.call(lsq.curve_fit, decay, X, y[:0], START, **ROBUST[name]).coef.shape == (0, 3)


def test_a_narrow_clip_ends_with_enough_points():
    with pytest.warns(lsq.FitWarning, match="over half of the points"):
        fit = lsq.curve_fit(line, X, spiked(), [0, 0], clip=0.5)
    assert fit.ok.all()
    # What is left is an exact fit, or has fewer than two points within the limits.
    size = np.where(fit.outliers, np.nan, abs(spiked() - fit(X)))
    within = np.sum(size <= 0.5 * np.nanmedian(size, axis=1, keepdims=True) / NORMAL_MAD, axis=1)
    assert np.all((fit.dof == 0) | ((fit.dof > 0) & (within < 2)))


def test_only_signals_that_lose_points_are_fitted_again_and_from_their_answer(monkeypatch):
    starts, descend = [], minimise.descend
    monkeypatch.setattr(minimise, "descend", lambda p, n: starts.append(p.start) or descend(p, n))
    y = decays()
    y[5, 12] += 2
    lsq.curve_fit(decay, X, y, START, clip=6)
    assert [len(start) for start in starts] == [8, 1]
    np.testing.assert_allclose(starts[1][0], lsq.curve_fit(decay, X, y[5], START).coef)


@fused_or_not
@pytest.mark.parametrize("name", ["bisquare", "clip"])
def test_a_large_batch_equals_its_signals_alone(name, fused):
    need_a_compiler(fused)
    y = spiked(3000)
    start = np.where(np.arange(3000)[:, None] % 150, START, [300, 0.1, 3])
    fit = lsq.curve_fit(decay, X, y, start, compile=fused, **ROBUST[name])
    for k in range(0, 3000, 100):
        one = lsq.curve_fit(decay, X, y[k], start[k], **ROBUST[name])
        assert (fit.status[k], fit.dof[k]) == (one.status, one.dof)
        np.testing.assert_allclose(fit.coef[k], one.coef, atol=1e-5)


def test_outliers_are_laid_out_like_y_on_dask_too():
    y = spiked(6)
    expected = lsq.curve_fit(decay, X, y, START, clip=3).outliers
    cube = y.T.reshape(24, 2, 3)
    for given in cube, library("dask.array").from_array(cube, (24, 1, 2)):
        outliers = lsq.curve_fit(decay, X, given, START, clip=3, axis=0).outliers
        np.testing.assert_array_equal(outliers, expected.T.reshape(24, 2, 3))


@differentiable
@pytest.mark.parametrize("name", ["bisquare", "clip"])
def test_derivatives(backend, name):
    def outputs(y, sigma):
        fit = lsq.curve_fit(decay, X, y, START[:2], sigma=sigma, tol=0, **ROBUST[name])
        return fit.coef, fit.cost, fit.stderr

    y = with_gaps(spiked(2))
    check_derivatives(backend, outputs, y, some_weights((2, 24)), second=False, tolerance=1e-4)


@pytest.mark.only("torch")
def test_dropped_points_have_no_gradient(backend):
    y = spiked(2)
    (slopes,) = gradient(backend, lambda y: lsq.curve_fit(decay, X, y, START, clip=3).coef.sum(), y)
    np.testing.assert_array_equal(slopes == 0, lsq.curve_fit(decay, X, y, START, clip=3).outliers)


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("clip", {"clip": 0}),
        ("clip", {"clip": (1, 2, 3)}),
        ("clip", {"clip": 3, "y": 1j * X}),
        ("bisquare", {"loss": "bisquare", "y": 1j * X}),
        ("scale", {"loss": "poisson", "scale": 1}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.curve_fit(**{"model": decay, "x": X, "y": decays(), "p0": START} | options)
