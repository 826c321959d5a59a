"""The L1 loss against HiGHS, and Huber's against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import linprog
from statsmodels.regression.quantile_regression import hall_sheather

import lsq_xp as lsq
from lsq_xp._losses import quantile
from tests.support import reference
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import LINE, QUADRATIC, own_x, shared_x, some_weights, with_gaps

LOSSES = ("l1", "huber")


def heavy_tailed(x, signals=8):
    return 1 - x + x**2 + 0.3 * np.random.default_rng(0).standard_cauchy((signals, x.shape[-1]))


def weighted(x, y, weights, degree=2):
    for a, b, w in reference.used_points(reference.powers(x, degree), y, weights):
        yield a * np.sqrt(w)[:, None], b * np.sqrt(w)


def least_cost(a, b):
    return -linprog(-b, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=(-1, 1), method="highs-ds").fun


def assert_optimal(backend, fit, problems):
    tolerance = 1e-9 if backend.has_float64 else 1e-4
    coefs, costs = backend.to_numpy(fit.coef), backend.to_numpy(fit.cost)
    for (a, b), coef, cost in zip(problems, coefs, costs, strict=True):
        found = [np.sum(abs(b - a @ coef)), cost]
        rounding = 8 * np.finfo(backend.real).eps * np.sum(abs(b))
        np.testing.assert_allclose(found, least_cost(a, b), rtol=tolerance, atol=rounding)


@pytest.mark.parametrize("make_x", [shared_x, own_x])
def test_l1_is_the_optimum_with_gaps_and_weights(backend, make_x):
    x, weights = make_x(), some_weights()
    y = with_gaps(heavy_tailed(x))
    fit = backend.fit(x, y, QUADRATIC, weights=weights, loss="l1")
    backend.assert_equal(fit.status, lsq.Status.OK)
    assert_optimal(backend, fit, weighted(x, y, weights))
    rss = np.nansum(
        weights * (y - reference.curve(reference.powers(x, 2), backend.to_numpy(fit.coef))) ** 2,
        axis=1,
    )
    backend.assert_close(fit.rss, rss, cond=10)


@pytest.mark.uncompiled
@pytest.mark.parametrize("degree", [0, 1, 3])
def test_l1_is_the_optimum_among_ties(backend, degree):
    x = np.repeat(np.arange(6.0), 2) / 4
    y = np.random.default_rng(1).integers(0, 3, (100, 12)).astype(float)
    y[0], y[1], y[2, 1:] = 0, 5, 0
    fit = backend.fit(x, y, lsq.Polynomial(degree), loss="l1")
    backend.assert_equal(fit.status, lsq.Status.OK)
    assert_optimal(backend, fit, weighted(x, y, 1.0, degree))


def test_l1_does_not_stall_in_any_units(backend):
    units = np.array([[1], [1e-9], [1e12]])
    fit = backend.fit(np.arange(5.0), units * [1, 3, 5, 7, 100], LINE, loss="l1")
    backend.assert_close(fit.coef, units * [1, 2], scale=units * [2, 2])
    backend.assert_close(fit.cost, 91 * units[:, 0], scale=91 * units[:, 0])


@pytest.mark.uncompiled
@pytest.mark.parametrize("loss", LOSSES)
def test_a_wild_outlier_acts_as_a_large_one(backend, loss):
    x = shared_x()
    y = np.tile(heavy_tailed(x, 1), (3, 1))
    y[:, 4] = 1e3, 1e12, 1e30 if backend.has_float64 else 1e20
    fit = backend.fit(x, y, QUADRATIC, loss=loss)
    backend.assert_equal(fit.status, lsq.Status.OK)
    backend.assert_close(fit.coef, backend.to_numpy(fit.coef)[[0, 0, 0]], cond=10)


@pytest.mark.parametrize("scale", [None, 0.4])
def test_huber_equals_statsmodels(backend, scale):
    x, weights = own_x(), some_weights()
    y = with_gaps(heavy_tailed(x))
    fit = backend.fit(x, y, QUADRATIC, weights=weights, loss="huber", scale=scale)
    backend.assert_equal(fit.status, lsq.Status.OK)
    fixed = {} if scale is None else {"scale_est": lambda *_: scale}
    peers = [
        sm.RLM(b, a).fit(conv="coefs", tol=1e-15, maxiter=3000, **fixed)
        for a, b in weighted(x, y, weights)
    ]
    backend.assert_close(fit.coef, [peer.params for peer in peers], cond=100)
    backend.assert_close(fit.stderr, [peer.bse for peer in peers], cond=100)
    costs = [2 * peer.scale**2 * np.sum(peer.model.M.rho(peer.sresid)) for peer in peers]
    backend.assert_close(fit.cost, costs, cond=100)


@pytest.mark.parametrize("loss", LOSSES)
def test_standard_errors_match_the_scatter_of_many_fits(loss):
    x = np.linspace(-1, 1, 300)
    fit = lsq.fit(x, np.random.default_rng(2).standard_t(3, (1500, 300)), LINE, loss=loss)
    np.testing.assert_allclose(fit.stderr.mean(axis=0), fit.coef.std(axis=0), rtol=0.1)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("points", "degree", "outliers"),
    [
        (3, 0, [1]),
        (5, 1, [2]),
        (8, 1, [3, 4]),
        (14, 1, [7]),
        (14, 1, [3, 6, 7, 10]),
        (20, 2, [4, 9, 14]),
        (27, 1, [5, 12, 13, 20]),
    ],
)
def test_l1_errors_do_not_grow_with_an_outlier(backend, points, degree, outliers):
    rng = np.random.default_rng(3)
    x = np.linspace(0, 4, points) + rng.uniform(0, 0.1, points)
    y = np.tile(rng.normal(size=points), (2, 1))
    y[:, outliers] = [[10], [1e6]]
    stderr = backend.fit(x, y, lsq.Polynomial(degree), loss="l1").stderr
    assert (backend.to_numpy(stderr) > 0).all()
    backend.assert_close(stderr, backend.to_numpy(stderr)[[0, 0]], cond=10)


@pytest.mark.parametrize("points", [5, 8, 14, 26])
def test_l1_errors_of_short_signals_match_the_scatter_of_many_fits(points):
    y = np.random.default_rng(4).normal(size=(2000, points))
    fit = lsq.fit(np.linspace(-1, 1, points), y, LINE, loss="l1")
    slope, error = fit.coef[:, 1], fit.stderr[:, 1]
    assert 1 < error.mean() / slope.std() < 1.4
    assert 0.93 < np.mean(abs(slope) < stats.t.ppf(0.975, points - 2) * error) < 0.99


def test_l1_errors_of_a_long_signal_use_the_hall_sheather_bandwidth():
    x, y = np.linspace(-1, 1, 102), np.random.default_rng(5).normal(size=102)
    fit = lsq.fit(x, y, LINE, loss="l1")
    residual = y - fit(x)
    ordered = np.sort(residual[np.argsort(abs(residual))[2:]])
    low = int(99 * (0.5 - hall_sheather(100, 0.5)))
    sparsity = (ordered[99 - low] - ordered[low]) * 101 / (99 - 2 * low)
    design = reference.powers(x, 1)
    np.testing.assert_allclose(
        fit.cov, np.linalg.inv(design.T @ design) * sparsity**2 / 4, atol=1e-14
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_each_signal_has_its_own_steps_and_status(backend, loss):
    x = shared_x()
    y = heavy_tailed(x)
    y[0], y[1], y[2, 3], y[3, 3:], y[4] = 0, np.nan, np.inf, np.nan, 1 + x
    with backend.warns("NOT_CONVERGED"):
        fit = backend.fit(x, y, QUADRATIC, loss=loss, max_iter=1)
    status, steps = backend.to_numpy(fit.status), backend.to_numpy(fit.iterations)
    assert list(status[:3]) == [0, lsq.Status.TOO_FEW_POINTS, lsq.Status.NONFINITE]
    assert list(steps[:3]) == [0, 0, 0]
    assert lsq.Status.NOT_CONVERGED in status[5:]
    assert list(steps[5:]) == [1, 1, 1]
    assert np.isfinite(backend.to_numpy(fit.coef)[3:]).all()
    assert np.isnan(backend.to_numpy(fit.cost)[1:3]).all()


@pytest.mark.uncompiled
@pytest.mark.parametrize("loss", LOSSES)
def test_exact_short_empty_and_deficient_signals(backend, loss):
    x = shared_x()
    y = np.tile(1 + 2 * x, (3, 1))
    y[1, 2:], y[2, :3] = np.nan, 50
    fit = backend.fit(x, y, LINE, loss=loss)
    backend.assert_equal(fit.status, lsq.Status.OK)
    backend.assert_close(fit.coef, [[1, 2]] * 3, cond=10)
    assert np.isnan(backend.to_numpy(fit.stderr)[1]).all()
    assert backend.fit(x, y[:0], LINE, loss=loss).iterations.shape == (0,)
    with backend.warns("RANK_DEFICIENT"):
        twice = backend.fit(x, y[::2], LINE + lsq.Functions(lambda x: x), loss=loss)
    backend.assert_close(backend.call(twice, x), y[[0, 0]], cond=10)


def test_a_slow_signal_takes_its_extra_steps_alone(monkeypatch):
    sizes, step = [], quantile._step
    monkeypatch.setattr(quantile, "_step", lambda *a: sizes.append(len(a[-1].done)) or step(*a))
    y = heavy_tailed(shared_x(), 100)
    # Each order of magnitude costs the interior-point method a step.
    y[7] = (-10.0) ** np.arange(24)
    fit = lsq.fit(shared_x(), y, LINE, loss="l1")
    assert fit.iterations[7] > 2 * np.median(fit.iterations)
    assert sum(sizes) < 1.34 * fit.iterations.sum()


@differentiable
@pytest.mark.parametrize(("loss", "given"), [("l1", False), ("huber", False), ("huber", True)])
def test_derivatives(backend, loss, given):
    def outputs(x, y, sigma, scale):
        fit = lsq.fit(x, y, LINE, sigma=sigma, loss=loss, scale=scale if given else None)
        return fit.coef, fit.cost * scale, fit.rss, fit.stderr

    x = shared_x()
    arguments = x, with_gaps(heavy_tailed(x, 2)), some_weights((2, 24)), [0.5, 0.7]
    check_derivatives(backend, outputs, *arguments, second=not given)


@pytest.mark.only("jax-jit")
def test_vmap_equals_the_batch(backend):
    x, y = shared_x(), with_gaps(heavy_tailed(shared_x()))
    both = backend.jax.vmap(lambda y: [lsq.fit(x, y, LINE, loss=loss).coef for loss in LOSSES])
    for loss, coef in zip(LOSSES, backend.call(both, y), strict=True):
        backend.assert_close(coef, lsq.fit(x, y, LINE, loss=loss).coef, cond=10)


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("scale", {"scale": 1}),
        ("scale", {"loss": "huber", "scale": 0}),
        ("scale", {"loss": "huber", "scale": [1, 2, 3]}),
        ("refine", {"loss": "l1", "refine": True}),
        ("max_iter", {"loss": "l1", "max_iter": 0}),
        ("loss", {"loss": "l1", "y": np.full((2, 3), 1j)}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.fit(**{"x": [0, 1, 2], "y": np.ones((2, 3)), "basis": LINE} | options)


def test_a_bad_scale_spoils_its_own_signal():
    fit = lsq.fit([0, 1, 2], [1, 2, 4], LINE, loss="huber", scale=[1, -1, np.nan])
    assert list(fit.status) == [0, lsq.Status.NONFINITE, lsq.Status.NONFINITE]


def test_huber_converges_with_a_scale_far_below_the_noise():
    x, y = np.linspace(-1, 1, 50), np.random.default_rng(0).normal(size=(200, 50))
    fit = lsq.fit(x, y, lsq.Polynomial(3), loss="huber", scale=0.01)
    balance = np.clip(y - fit(x), -0.01345, 0.01345) @ reference.powers(x, 3)
    np.testing.assert_allclose(balance, 0, atol=1e-12)


@pytest.mark.float64
def test_huber_with_a_given_scale_does_not_follow_an_enormous_outlier(backend):
    x = np.linspace(0, 10, 50)
    y = np.tile(np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=50), (2, 1))
    y[:, 9] = 1e3, 1e30
    fit = backend.fit(x, y, lsq.Polynomial(3), loss="huber", scale=0.1)
    backend.assert_equal(fit.status, lsq.Status.OK)
    mild, enormous = backend.to_numpy(fit.coef)
    np.testing.assert_allclose(enormous, mild, rtol=1e-7)
