"""Clipping, the bisquare loss, asymmetric least squares, and robust losses with restrictions."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear
from scipy.stats import norm

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import dense
from tests.support.checks import refused

RNG = np.random.default_rng(3)
X = np.linspace(-1, 1, 60)
V = np.polynomial.chebyshev.chebvander(X, 3)
Y = 10 + np.sin(2 * X) + 0.05 * RNG.standard_normal((6, 60))
Y += (RNG.random(Y.shape) < 0.08) * RNG.uniform(-1, 3, Y.shape)
Y[1:3, 10:17] = np.nan
WEIGHTS = RNG.uniform(0.5, 2, Y.shape)
CUBIC = lsq.Chebyshev(3)


def scale_of(residual):
    return np.nanmedian(abs(residual)) / norm.ppf(0.75)


def clipped(y, weights, below, above, scale=None, solve=None):
    kept, solve = y.copy(), solve or (lambda y: dense.solve(V, y, weights).coef)
    while True:
        coef = solve(kept)
        r = np.sqrt(weights) * (kept - V @ coef)
        s = scale or scale_of(r)
        if not (dropped := (r < -below * s) | (r > above * s)).any():
            return coef, np.isnan(kept) & ~np.isnan(y)
        kept[dropped] = np.nan


def reweighted(y, weights, rules, solve):
    coef = solve(y, weights)
    for rule in rules:
        for _ in range(200):
            r = np.sqrt(weights) * (y - V @ coef)
            coef = solve(y, weights * rule(np.nan_to_num(r / scale_of(r))))
    return coef


HUBER, TUKEY = sm.robust.norms.HuberT().weights, sm.robust.norms.TukeyBiweight().weights


@pytest.mark.parametrize(
    ("clip", "scale"), [(3, None), pytest.param((np.inf, 2), 0.06, marks=pytest.mark.uncompiled)]
)
def test_clipping_against_a_loop(backend, clip, scale):
    fit = backend.fit(X, Y.T, CUBIC, weights=WEIGHTS.T, axis=0, clip=clip, scale=scale)
    limits = np.broadcast_to(clip, 2)
    coef, outliers = zip(
        *(clipped(*row, *limits, scale) for row in zip(Y, WEIGHTS, strict=True)), strict=True
    )
    assert np.sum(outliers) > 15
    backend.assert_equal(fit.outliers, np.transpose(outliers))
    backend.assert_equal(fit.dof, np.sum(np.isfinite(Y) & ~np.array(outliers), axis=1) - 4)
    backend.assert_close(fit.coef, coef)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "l1"},
        {"loss": "huber"},
        {"loss": "bisquare"},
        {"quantile": 0.3},
        {"refine": True},
        {"penalty": lsq.Ridge("gcv")},
        {"bounds": (-0.1, 20), "constraints": (V[:1], [9.1])},
    ],
    ids=lambda options: " ".join(f"{k}={v}"[:14] for k, v in options.items()),
)
def test_clipping_repeats_the_whole_fit(options):
    fit = lsq.fit(X, Y[:2], CUBIC, clip=3, **options)
    for k, y in enumerate(Y[:2]):
        coef, outliers = clipped(y, 1, 3, 3, solve=lambda y: lsq.fit(X, y, CUBIC, **options).coef)
        np.testing.assert_array_equal(fit.outliers[k], outliers)
        np.testing.assert_allclose(fit.coef[k], coef, atol=1e-8)


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_never_an_outlier(backend, dtype):
    y = np.tile(V @ [1000, 1, -2, 0.5], (4, 1))
    y[1, 7], y[2], y[3, 5] = 2000, 0, 1e30
    fit = backend.fit(X, y.astype(dtype), CUBIC, clip=1)
    outliers = backend.to_numpy(fit.outliers)
    assert not outliers[[0, 2]].any()
    assert outliers[1, 7] & outliers[3, 5]
    backend.assert_close(fit(backend.asarray(X))[1, :], y[0], dtype=np.float32)


def test_clipping_leaves_enough_points_and_spoils_no_other_signal():
    y = Y[:4].copy()
    y[0, 3:], y[1, 0] = np.nan, np.inf
    fit = lsq.fit(X, y, CUBIC, clip=0.01)
    np.testing.assert_array_equal(fit.status, [Status.TOO_FEW_POINTS, Status.NONFINITE, 0, 0])
    assert not fit.outliers[:2].any()
    assert (fit.dof[2:] >= 0).all()
    assert lsq.fit(X, y[:0], CUBIC, clip=3).outliers.shape == (0, 60)


@pytest.mark.float64
def test_bisquare_against_statsmodels(backend):
    fit = backend.fit(X, Y, CUBIC, weights=WEIGHTS, loss="bisquare")
    peers = []
    for y, root in zip(Y, np.sqrt(WEIGHTS), strict=True):
        data, stop = (y * root, V * root[:, None]), {"tol": 1e-14, "maxiter": 300, "conv": "coefs"}
        start = sm.RLM(*data, missing="drop").fit(**stop).params
        tukey = sm.RLM(*data, sm.robust.norms.TukeyBiweight(), missing="drop")
        peers.append(tukey.fit(start_params=start, **stop))
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, [peer.params for peer in peers], cond=100)
    backend.assert_close(fit.stderr, [peer.bse for peer in peers], cond=1e4)
    costs = [2 * p.scale**2 * np.sum(p.model.M.rho(p.sresid) - p.model.M.rho(0)) for p in peers]
    backend.assert_close(fit.cost, costs, cond=1e4)


@pytest.mark.uncompiled
@pytest.mark.parametrize("loss", ["huber", "bisquare"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_robust_losses_with_a_penalty_and_bounds(backend, loss, dtype):
    rows, bounds = np.sqrt(0.5) * np.eye(4)[1:], (-0.2, 20)

    def solve(y, weights):
        root = np.where(np.isnan(y), 0, np.sqrt(weights))
        a, b = np.r_[V * root[:, None], rows], np.r_[np.nan_to_num(y) * root, 0, 0, 0]
        return lsq_linear(a, b, bounds, method="bvls", tol=1e-15).x

    options = {"weights": WEIGHTS[:3], "penalty": lsq.Ridge(0.5), "bounds": bounds}
    fit = backend.fit(X, Y[:3].astype(dtype), CUBIC, loss=loss, **options)
    rules = [HUBER, TUKEY][: 1 + (loss == "bisquare")]
    coef = [reweighted(y, w, rules, solve) for y, w in zip(Y[:3], WEIGHTS, strict=False)]
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, coef, cond=10, dtype=dtype if backend.has_float64 else None)


@pytest.mark.uncompiled
@pytest.mark.parametrize("quantile", [0.001, 0.3, 0.95])
def test_asymmetric_least_squares(backend, quantile):
    fit = backend.fit(X, Y, CUBIC, weights=WEIGHTS, quantile=quantile)
    backend.assert_equal(fit.status, Status.OK)
    # The cost is convex, so coefficients that solve the problem with their own weights are best.
    residual = Y - backend.to_numpy(fit.coef) @ V.T
    weights = WEIGHTS * np.where(residual > 0, 2 * quantile, 2 - 2 * quantile)
    answers = [dense.solve(V, *row) for row in zip(Y, weights, strict=True)]
    backend.assert_close(fit.coef, [a.coef for a in answers], cond=30)
    backend.assert_close(fit.cost, [a.rss for a in answers], cond=300)
    peers = (sm.WLS(y, V, w, missing="drop").fit() for y, w in zip(Y, weights, strict=True))
    covariances = np.array([peer.cov_HC3 for peer in peers])
    # A leverage near 1 magnifies the rounding.
    backend.assert_close(fit.cov, covariances, cond=300 / min(2 * quantile, 1))
    backend.assert_close(fit.rss, np.nansum(WEIGHTS * residual**2, axis=1), cond=300)


@pytest.mark.parametrize("options", [{"loss": "bisquare"}, {"quantile": 0.1}], ids=str)
def test_blank_exact_and_bad_signals(options):
    y = np.r_[Y[:3], np.zeros((1, 60)), [V.sum(axis=1)] * 2]
    y[0], y[1, 0], y[5, 9] = np.nan, np.inf, 50
    fit = lsq.fit(X, y, CUBIC, **options)
    np.testing.assert_array_equal(fit.status, [Status.TOO_FEW_POINTS, Status.NONFINITE, 0, 0, 0, 0])
    np.testing.assert_allclose(fit.coef[2], lsq.fit(X, y[2], CUBIC, **options).coef)
    np.testing.assert_allclose(fit.coef[3:5], [[0] * 4, [1] * 4], atol=1e-13)
    if "loss" in options:
        np.testing.assert_allclose(fit.coef[5], 1, atol=1e-12)
    assert lsq.fit(X, y[:0], CUBIC, **options).coef.shape == (0, 4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("basis", [CUBIC, lsq.BSpline(4)], ids=repr)
@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_a_fill_value_is_an_outlier_like_any_other(loss, basis, dtype):
    y = np.tile(Y[0], (5, 1))
    y[:, 30] = [20, 1e3, 1e9, 1e20, 1e36]
    fit = lsq.fit(X, y.astype(dtype), basis, loss=loss, penalty=lsq.Ridge(1e-3))
    assert fit.ok.all()
    np.testing.assert_allclose(fit.coef - fit.coef[0], 0, atol=1e4 * np.finfo(dtype).eps)


def test_running_out_of_steps_is_not_ok():
    with pytest.warns(lsq.FitWarning, match="NOT_CONVERGED"):
        assert not lsq.fit(X, Y, CUBIC, loss="bisquare", max_iter=2).ok.any()


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        *(("clip", {"clip": bad}) for bad in (0, -1, np.nan, (1, 2, 3), "3", True, (3, 0))),
        *(("quantile", {"quantile": bad}) for bad in (0, 1, np.nan, "median", None, [0.1, 0.9])),
        ("quantile", {"quantile": 0.1, "loss": "huber"}),
        ("quantile", {"quantile": 0.1, "refine": True}),
        ("scale", {"scale": 1, "quantile": 0.1}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.fit(X, Y, CUBIC, **options)


@pytest.mark.parametrize("options", [{"clip": 3}, {"quantile": 0.1}, {"loss": "bisquare"}], ids=str)
def test_complex_residuals_have_no_side(options):
    with refused(next(iter(options))):
        lsq.fit(X, 1j * Y, CUBIC, **options)


@pytest.mark.parametrize("fill", [1e20, 9.97e36])
def test_a_fill_value_is_one_more_outlier_to_a_bounded_huber_fit(fill):
    mild, wild, bounds = Y.copy(), Y.copy(), ([0, 0, 0, 0], 20)
    mild[:, 30], wild[:, 30] = 1e3, fill
    fits = [lsq.fit(X, y, CUBIC, loss="huber", bounds=bounds) for y in (mild, wild)]
    assert fits[1].ok.all()
    np.testing.assert_allclose(fits[1].coef, fits[0].coef, atol=1e-8)


@pytest.mark.parametrize("basis", [CUBIC, lsq.BSpline(6)], ids=repr)
def test_asymmetric_least_squares_on_a_pedestal_in_single_precision(basis):
    y = (1e4 + Y).astype(np.float32)
    single, double = (lsq.fit(X, a, basis, quantile=1e-3) for a in (y, y.astype(float)))
    assert single.ok.all()
    for name in "coef", "stderr", "cost":
        assert getattr(single, name).dtype == np.float32
        np.testing.assert_allclose(getattr(single, name), getattr(double, name), rtol=1e-6)


@pytest.mark.uncompiled
def test_a_pedestal_does_not_move_a_far_quantile_on_any_device(backend):
    y = (1e4 + np.random.default_rng(0).normal(size=(6, 60))).astype(np.float32)
    fit, low = backend.fit(X, y, CUBIC, quantile=1e-4), lsq.fit(X, y - 1e4, CUBIC, quantile=1e-4)
    backend.assert_equal(fit.status, Status.OK)
    np.testing.assert_allclose(backend.to_numpy(fit.coef) - [1e4, 0, 0, 0], low.coef, atol=0.02)


@pytest.mark.uncompiled
@pytest.mark.float64
@pytest.mark.parametrize("q", [1e-4, 1 - 1e-6])
@pytest.mark.parametrize("alpha", [0, 1e-6])
def test_a_far_quantile_of_asymmetric_least_squares_does_not_cycle(backend, q, alpha):
    rng, basis = np.random.default_rng(0), lsq.BSpline(10, domain=(-1, 1))
    y = rng.normal(10 + 3 * np.exp(-((X / 0.05) ** 2)), 0.05, (30, 60))
    fit = backend.fit(X, y, basis, quantile=q, penalty=lsq.Ridge(alpha) if alpha else None)
    backend.assert_equal(fit.status, Status.OK)
    a = basis.matrix(X)
    weights = np.where(y > backend.to_numpy(fit.coef) @ a.T, 2 * q, 2 - 2 * q)
    coef = [dense.solve(a, *row, alpha, np.eye(12)).coef for row in zip(y, weights, strict=True)]
    backend.assert_close(fit.coef, coef, cond=1e5)
