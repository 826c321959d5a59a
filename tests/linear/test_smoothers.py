"""Fits of one spline, which go by band matrices, against SciPy and dense factorisations."""

import functools
import json
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import interpolate

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._backend import sweep_kernel
from tests.support import dense
from tests.support.differences import check_derivatives, differentiable, gradient, quietly

X = np.arange(40.0)
SPLINE, WHITTAKER = lsq.BSpline(9, domain=(0, 39)), lsq.BSpline(X, degree=1)
uncompiled = pytest.mark.uncompiled


def signals(count, x=X, missing=0.15):
    rng = np.random.default_rng(count)
    y = 10 + np.cos(x / 5) + 0.05 * rng.normal(size=(count, x.shape[-1]))
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def design(basis, x):
    return interpolate.BSpline(basis.knot_vector, np.eye(len(basis)), basis.degree)(x)


def answers(basis, x, y, alpha, order=2, weights=1.0):
    rows, alpha = dense.differences(len(basis), order), np.broadcast_to(alpha, len(y))
    x, weights = np.broadcast_to(x, y.shape), np.broadcast_to(weights, y.shape)
    each = zip(x, y, weights, alpha, strict=True)
    return [dense.solve(design(basis, x), y, w, a, rows) for x, y, w, a in each]


def smooth(x, y, alpha, basis=WHITTAKER, order=2, **options):
    return lsq.fit(x, y, basis, penalty=lsq.Roughness(alpha, order), **options)


def errors(fit, x):
    return fit.stderr, fit.band(x)


def assert_errors(backend, fit, basis, expected, cond):
    x = np.linspace(-1, 40, 23)
    rows, (stderr, band) = design(basis, x), backend.call(errors, fit, x)
    for actual, row in (stderr, np.eye(len(basis))), (band, rows):
        deviations = np.sqrt([np.einsum("ki,ij,kj->k", row, a.cov, row) for a in expected])
        backend.assert_close(actual, deviations, cond=cond, scale=deviations)


@uncompiled
@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize("method", ["auto", "qr"])
def test_without_a_penalty_it_is_scipys_least_squares_spline(backend, degree, method):
    basis, y = lsq.BSpline([0, 5.5, 12, 20, 33, 39], degree), signals(3, missing=0)
    sigma = np.linspace(0.5, 2, 40)
    fit = backend.fit(X, y, basis, sigma=sigma, method=method)
    expected = interpolate.make_lsq_spline(X, y.T, basis.knot_vector, degree, w=1 / sigma)
    backend.assert_close(fit.coef, expected.c.T, cond=30)
    dense.assert_answers(backend, fit, answers(basis, X, y, 0, weights=sigma**-2), cond=300)


def test_both_solvers_in_one_batch_agree_with_a_dense_qr(backend):
    y, alpha = signals(4), np.array([0.01, 3, 1e4, 1e8])
    weights = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    fit = backend.call(smooth, X, y, alpha, SPLINE, weights=weights)
    expected = answers(SPLINE, X, y, alpha, weights=weights)
    backend.assert_equal(fit.status, Status.OK)
    for name in ("coef", "rss", "cost", "edf"):
        backend.assert_close(getattr(fit, name), [getattr(a, name) for a in expected], cond=100)
    assert_errors(backend, fit, SPLINE, expected, cond=1000)


@uncompiled
@pytest.mark.parametrize(
    ("case", "order"),
    [
        *(("whittaker", order) for order in range(4)),
        *((case, 2) for case in ("many signals", "no gaps", "unsorted", "complex", "steps")),
        ("many signals", 4),
        ("own x", 1),
        ("steps", 0),
    ],
)
def test_every_kind_of_data(backend, case, order):
    rng, x, basis = np.random.default_rng(1), X, SPLINE
    if case in ("unsorted", "own x"):
        x = rng.integers(0, 160, (3, 40) if case == "own x" else 40) / 4
    y = signals(16 if case == "many signals" else 3, x, missing=0.15 * (case != "no gaps"))
    y = y + 1j * y[::-1] ** 2 / 10 if case == "complex" else y
    basis = {"whittaker": WHITTAKER, "steps": lsq.BSpline(9, 0, (0, 40))}.get(case, basis)
    expected = answers(basis, x, y, 2.0, order)
    for method in ("auto", "qr"):
        fit = backend.call(smooth, x, y, 2.0, basis, order, method=method)
        dense.assert_answers(backend, fit, expected, cond=100)
        totals = np.nansum(abs(y - np.nanmean(y, axis=1, keepdims=True)) ** 2, axis=1)
        backend.assert_close(fit.rsquared, 1 - [a.rss for a in expected] / totals, cond=100)
    assert_errors(backend, fit, basis, expected, cond=100)


@functools.cache
def long_gap_in_exact_arithmetic(basis):
    """y and α, which single precision holds too, and the coefficients and cost for each α."""
    mpmath = pytest.importorskip("mpmath")
    y, alpha = np.float32(signals(1)[0]), np.float32([1e-12, 1e-5, 1e6, 1e14, 1e30])
    y[10:30] = np.nan
    used, rows, coef, cost = np.isfinite(y), dense.differences(len(basis), 2), [], []
    with mpmath.workdps(70):
        exact = np.vectorize(lambda value: mpmath.mpf(float(value)))
        a, b, penalty = exact(design(basis, X[used])), exact(y[used]), exact(rows.T @ rows)
        gram, moments = a.T @ a, a.T @ b
        for weight in exact(alpha):
            system = mpmath.matrix((gram + penalty * weight).tolist())
            c = np.array(list(mpmath.lu_solve(system, mpmath.matrix(moments.tolist()))))
            coef.append(c.astype(float))
            cost.append(float(b @ b - moments @ c))
    return y, alpha, coef, cost


@uncompiled
@pytest.mark.float64
@pytest.mark.parametrize("basis", [WHITTAKER, lsq.BSpline(30, domain=(0, 39))], ids=["1", "3"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_alpha_and_a_long_gap_against_exact_arithmetic(backend, basis, dtype):
    y, alpha, coef, cost = long_gap_in_exact_arithmetic(basis)
    fit = backend.call(smooth, X, y.astype(dtype), alpha.astype(dtype), basis)
    backend.assert_equal(fit.status, Status.OK)
    assert backend.to_numpy(fit.coef).dtype == backend.to_numpy(fit.stderr).dtype == dtype
    cond = 1000 if dtype == np.float64 else 1
    backend.assert_close(fit.coef, coef, cond=cond, scale=np.abs(coef).max(1)[:, None], dtype=dtype)
    backend.assert_close(fit.cost, cost, cond=10 * cond, scale=cost, dtype=dtype)
    backend.assert_close(fit.edf[4], 2, cond=10, dtype=dtype)


def test_r_squared_of_a_baseline_has_the_weights_as_given():
    y = signals(2, missing=0)
    fit = smooth(X, y, 100.0, quantile=0.1)
    np.testing.assert_allclose(fit.rsquared, 1 - fit.rss / (40 * np.var(y, axis=1)))


@uncompiled
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_y_does_not_matter(backend, scale):
    y, alpha = signals(2), np.array([1, 1e8])
    sigma = np.full(40, scale)
    fit = backend.call(smooth, X, y * scale, alpha / scale**2, SPLINE, sigma=sigma)
    expected = answers(SPLINE, X, y, alpha)
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, [a.coef * scale for a in expected], cond=10)
    backend.assert_close(fit.edf, [a.edf for a in expected], cond=10)


@uncompiled
@pytest.mark.parametrize("method", ["auto", "qr"])
def test_a_bad_signal_gets_its_status_and_spoils_no_other(backend, method):
    y, alpha = np.repeat(signals(1, missing=0), 8, axis=0), np.ones(8)
    y[1], y[2, 1:], y[3, 2:], y[4, 5], y[5, 0], y[7] = np.nan, np.nan, np.nan, np.inf, np.nan, 0
    alpha[5:7] = 0, -1
    fit = backend.call(smooth, X, y, alpha, method=method)
    few, bad = Status.TOO_FEW_POINTS, Status.NONFINITE
    backend.assert_equal(fit.status, [0, few, few, 0, bad, few, bad, 0])
    expected = np.full(y.shape, np.nan)
    expected[0], expected[7] = answers(WHITTAKER, X, y[:1], 1)[0].coef, 0
    expected[3] = y[3, 0] + (y[3, 1] - y[3, 0]) * X
    backend.assert_close(fit.coef, expected, cond=100)


@uncompiled
def test_no_points_under_some_knots(backend):
    basis, y = lsq.BSpline(14, domain=(0, 39)), signals(2, missing=0)
    y[0, 9:28] = np.nan
    with backend.warns("RANK_DEFICIENT|rank"):
        fit = backend.fit(X, y, basis)
    backend.assert_equal(fit.status, [Status.RANK_DEFICIENT, Status.OK])
    a, used = design(basis, X), np.isfinite(y[0])
    coef, _, rank, _ = np.linalg.lstsq(a[used], y[0, used])
    backend.assert_equal(fit.rank, [rank, len(basis)])
    curve = backend.to_numpy(backend.call(lsq.Fit.__call__, fit, X[used]))
    backend.assert_close(backend.asarray(curve[0]), a[used] @ coef, cond=10)
    assert np.isnan(backend.to_numpy(fit.stderr)).all(axis=1).tolist() == [True, False]


@uncompiled
def test_points_at_one_x_leave_the_slope_undetermined(backend):
    with backend.warns():
        fit = backend.call(smooth, np.full(5, 7.5), np.arange(5.0), 1.0, SPLINE)
    backend.assert_equal(fit.status, Status.RANK_DEFICIENT)
    backend.assert_close(backend.call(lsq.Fit.__call__, fit, np.array([7.5])), [2], cond=10)


@uncompiled
@pytest.mark.parametrize("shape", [(0, 40), (2, 0)])
def test_no_signals_or_no_points(backend, shape):
    fit = backend.call(smooth, X[: shape[1]], np.zeros(shape), 1.0, SPLINE)
    backend.assert_equal(fit.status, np.full(shape[0], Status.TOO_FEW_POINTS))
    for values in fit.coef, fit.stderr:
        backend.assert_equal(values, np.full((shape[0], len(SPLINE)), np.nan))


@uncompiled
def test_long_sums_keep_single_precision(backend):
    x = np.linspace(0, 39, 50_000, dtype=np.float32)
    basis, y = lsq.BSpline(3, 1, (0, 39)), signals(1, x, missing=0).astype(np.float32)
    expected = np.linalg.lstsq(design(basis, x), y.T.astype(float))[0].T
    backend.assert_close(backend.fit(x, y, basis).coef, expected, cond=0.2, dtype=np.float32)


@pytest.mark.only("strict-no-float64")
def test_a_long_smooth_signal_in_single_precision_is_right_or_not_ok(backend):
    x, alpha = np.arange(500.0), np.float32(1.37 * 10.0 ** np.arange(0, 15, 2))
    y, basis = np.float32(signals(1, x / 20)), lsq.BSpline(x, degree=1)
    for order, fewest in (1, 8), (2, 4):
        fit = quietly(backend.call, smooth, x, y, alpha, basis, order)
        ok = backend.to_numpy(fit.ok)
        assert ok[:fewest].all()
        expected = smooth(x, y.astype(float), alpha[ok], basis, order)
        for name in ("coef", "edf"):
            found = backend.to_numpy(getattr(fit, name))[ok]
            np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "qr"])
def test_memory_is_in_proportion_to_the_knots(method):
    x = np.arange(600.0)
    y, basis = signals(1, x), lsq.BSpline(x, degree=1)
    tracemalloc.start()
    errors(smooth(x, y, 50.0, basis, method=method), x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * x.nbytes


def test_ten_thousand_knots_against_lapack():
    x = np.arange(10_000.0)
    y, weights = signals(1, x, missing=0)[0], 1.0 * (x % 7 > 0)
    fit = smooth(x, y, 50.0, lsq.BSpline(x, degree=1), weights=weights, absolute_sigma=True)
    stderr, band = errors(fit, x)

    rows = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (len(x) - 2, len(x)))
    gram = 50 * rows.T @ rows + scipy.sparse.diags(weights)
    bands = [np.pad(gram.diagonal(k), (0, k)) for k in range(3)]
    solved = scipy.linalg.solveh_banded(bands, np.c_[weights * y, x == 5000], lower=True)
    np.testing.assert_allclose(fit.coef, solved[:, 0], rtol=1e-12)
    np.testing.assert_allclose([stderr[5000], band[5000]], solved[5000, 1] ** 0.5, rtol=1e-12)


def test_many_tiles_give_each_signal_its_own_answer():
    y = signals(6000)
    alpha = np.random.default_rng(0).choice([1, 1e4, 1e9], len(y))
    fit, some = smooth(X, y, alpha), slice(None, None, 500)
    expected = answers(WHITTAKER, X, y[some], alpha[some])
    np.testing.assert_allclose(fit.coef[some], [a.coef for a in expected], rtol=1e-9)
    np.testing.assert_allclose(fit.edf[some], [a.edf for a in expected], rtol=1e-8)


@pytest.mark.only("torch")
def test_vmap_over_knots_of_which_some_are_out_of_order(backend):
    def fitted(knots, y):
        fit = smooth(X, y, 1.0, lsq.BSpline(knots))
        return fit.coef, fit.stderr, fit.status

    knots, y = np.array([[0, 9, 25, 39.0], [0, 25, 9, 39]]), signals(2)
    coef, stderr, status = backend.call(backend.torch.func.vmap(fitted), knots, y)
    (expected,) = answers(lsq.BSpline(knots[0]), X, y[:1], 1)
    backend.assert_equal(status, [Status.OK, Status.NONFINITE])
    backend.assert_close(coef[0], expected.coef, cond=10)
    backend.assert_close(stderr[0], np.sqrt(np.diag(expected.cov)), cond=100)


@differentiable
@pytest.mark.parametrize("degree", [1, pytest.param(3, marks=uncompiled)])
def test_derivatives_by_x_y_weights_and_alpha(backend, degree):
    x, rng = X[:14] * 2.9 + 0.7, np.random.default_rng(2)
    basis, y = lsq.BSpline(4, degree, (0, 39)), signals(2, x) - 10

    def outputs(x, y, weights, alpha):
        fit = smooth(x, y, alpha, basis, min(degree, 2), weights=weights)
        return fit.coef, fit.rss, fit.cost, fit.edf, fit.stderr

    arguments = x, y, rng.uniform(0.5, 2, y.shape), np.array([0.1, 1e8 if degree == 3 else 10])
    check_derivatives(backend, outputs, *arguments, second=not backend.compiles)


@differentiable
@uncompiled
def test_derivatives_without_a_penalty_with_own_x_and_complex_y(backend):
    x = np.random.default_rng(3).uniform(0, 39, (2, 20))
    y = (signals(2, x) - 10) * np.exp(0.1j * x)

    def outputs(x, y):
        fit = lsq.fit(x, y, lsq.BSpline(3))
        return fit.coef, fit.rss, fit.band(x[:, :3])

    check_derivatives(backend, outputs, x, y)


@differentiable
@uncompiled
def test_gradients_beside_failed_and_deficient_signals(backend):
    basis, y = lsq.BSpline(14, domain=(0, 39)), signals(3, missing=0)
    y[1, 9:28], y[2] = np.nan, np.nan

    def loss(x, y):
        fit = lsq.fit(x, y, basis)
        return fit.rss[:2].sum() + fit(x[:1])[:2].sum() + 0 * fit.stderr[0].sum()

    by_x, by_y = gradient(backend, loss, X, y)
    expected, a = np.zeros(y.shape), design(basis, X)
    for k, used in enumerate(np.isfinite(y[:2])):
        hat = a[used] @ np.linalg.pinv(a[used])
        expected[k, used] = 2 * (y[k, used] - hat @ y[k, used]) + hat[0]
    np.testing.assert_allclose(by_y, expected, rtol=0, atol=1e-3)
    assert np.isfinite(by_x).all()


@uncompiled
def test_a_cloudy_cube_is_smoothed_and_filled(backend, data_folder):
    folder = data_folder / "ndvi"
    dates = np.array(json.loads((folder / "timestamps.json").read_text()), "datetime64[s]")
    ndvi, clear = np.load(folder / "NDVI.npy")[:, ::4, ::4], np.load(folder / "CLM.npy") == 0
    clear = clear[:, ::4, ::4]
    fit = backend.call(smooth, dates, ndvi, 5.0, lsq.BSpline(dates, 1), where=clear, axis=0)
    backend.assert_equal(fit.status, Status.OK)

    rows, weights = dense.differences(len(dates), 2), np.moveaxis(clear, 0, -1)[..., None]
    gram = weights * np.eye(len(dates)) + 5 * rows.T @ rows
    expected = np.linalg.solve(gram, weights * np.moveaxis(ndvi, 0, -1)[..., None])[..., 0]
    filled = backend.call(lsq.Fit.__call__, fit, dates)
    backend.assert_close(filled, np.moveaxis(expected, -1, 0), dtype=np.float32, cond=3)
    edf = np.trace(np.linalg.inv(gram) * weights, axis1=-2, axis2=-1)
    backend.assert_close(fit.edf, edf, dtype=np.float32)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("method", ["auto", "qr"])
def test_compiled_sweeps_give_the_same_bits(monkeypatch, gaps, method):
    pytest.importorskip("llvmlite", reason="kernels need llvmlite")
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 50)
    y = np.where(rng.random((37, 50)) < gaps, np.nan, rng.normal(np.sin(3 * x), 0.1, (37, 50)))
    y[3], y[4, 7] = np.nan, np.inf
    runs, run = [], sweep_kernel.run
    monkeypatch.setattr(sweep_kernel, "run", lambda *a: (runs.append(a), run(*a)))

    def answers(calls):
        monkeypatch.setattr(sweep_kernel, "_CALLS_BEFORE_COMPILING", calls)
        fit = lsq.fit(x, y, lsq.BSpline(20), penalty=lsq.Roughness(1e4), method=method)
        return fit.coef, fit.edf, fit.status, fit.stderr, fit.band(x)

    interpreted = answers(np.inf)
    assert not runs
    np.testing.assert_equal(answers(0), interpreted)
    assert runs
