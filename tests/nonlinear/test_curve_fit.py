"""`curve_fit` and `fit_separable` against SciPy and certified values."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import nist
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable, gradient, quietly
from tests.support.nist import exp
from tests.support.problems import some_weights, with_gaps

X, START = np.linspace(0, 4, 24), [2.0, 1.0, 0.0]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(x, a, k, d=0.0):
    return a * exp(-k * x) + d


def decay_slopes(x, a, k, d):
    return exp(-k * x), -a * x * exp(-k * x), 1.0


def decay_terms(x, k):
    return exp(-k * x), 1.0


def decays(signals=8, x=X):
    rng = np.random.default_rng(0)
    truth = rng.uniform([2, 0.7, -0.5], [4, 1.5, 0.5], (signals, 3))
    return decay(x, *truth.T[..., None]) + 0.05 * rng.standard_normal((signals, 24))


def loop(model, x, y, sigma, start, **options):
    found = []
    for xs, ys, ss in zip(*np.broadcast_arrays(x, y, sigma), strict=True):
        used = ~np.isnan(xs + ys)
        peer = {"sigma": ss[used], "method": "trf", "jac": "3-point", **TIGHT, **options}
        found.append(optimize.curve_fit(model, xs[used], ys[used], start, **peer))
    return [np.array(column) for column in zip(*found, strict=True)]


def assert_agree(backend, actual, expected):
    """A descent stops at a change in cost, which is the square of the change in parameters."""
    bound = 1e-5 if backend.has_float64 else 1e-2
    scale = np.nanmax(np.abs(expected))
    np.testing.assert_allclose(backend.to_numpy(actual), expected, rtol=0, atol=bound * scale)


@pytest.mark.parametrize("way", ["plain", "jac", "separable"])
def test_a_batch_equals_a_loop_of_scipy(backend, way):
    x = with_gaps(X * np.linspace(1, 1.2, 8)[:, None])[::-1] if way == "plain" else X
    y, sigma = with_gaps(decays(x=np.nan_to_num(x))), some_weights()
    options = {"sigma": sigma, "absolute_sigma": way == "jac"}
    coef, cov = loop(decay, x, y, start=START, **options)
    if way == "separable":
        fit, order = backend.call(lsq.fit_separable, decay_terms, x, y, [1.0], **options), [0, 2, 1]
    else:
        jac, order = decay_slopes if way == "jac" else None, [0, 1, 2]
        fit = backend.call(lsq.curve_fit, decay, x, y, START, jac=jac, **options)
    backend.assert_equal(fit.status, Status.OK)
    assert_agree(backend, fit.coef, coef[:, order])
    assert_agree(backend, fit.cov, cov[:, order][:, :, order])
    curve = decay(x, *coef.T[..., None])
    assert_agree(backend, fit.rss, np.nansum(((y - curve) / sigma) ** 2, axis=1))
    backend.assert_equal(fit.dof, np.sum(~np.isnan(x + y), axis=1) - 3)
    slopes = np.stack(np.broadcast_arrays(*decay_slopes(X, *coef.T[..., None])), axis=-1)
    found, band = backend.call(lambda fit, x: (fit(x), fit.band(x)), fit, X)
    assert_agree(backend, found, decay(X, *coef.T[..., None]))
    assert_agree(backend, band, np.sqrt(np.einsum("spi,sij,spj->sp", slopes, cov, slopes)))


@pytest.mark.only("numpy")
@pytest.mark.parametrize("name", nist.MODELS)
@pytest.mark.parametrize("traced", [True, False])
def test_nist_from_both_starts(backend, data_folder, name, traced):
    """Also when the starts are nudged, so that no run passes by the luck of rounding."""

    def by_differences(x, *p):
        return np.asarray(nist.MODELS[name](x, *p))

    x, y, starts, certified, errors = nist.read(data_folder, name)
    nudges = 1e-10 * np.random.default_rng(0).normal(size=(8, *starts.shape))
    nudges[0] = 0
    fit = lsq.curve_fit(
        nist.MODELS[name] if traced else by_differences, x, y, starts * (1 + nudges)
    )
    np.testing.assert_allclose(fit.coef / certified, 1, rtol=1e-5)
    if name != "Lanczos1":  # its residuals are rounding errors
        np.testing.assert_allclose(fit.stderr / errors, 1, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_runaway_is_not_ok_and_spoils_nothing(backend, dtype):
    y = np.array(
        [[8, 4, 2, 1], [0, 0, 0, 5], [1, 0, 0, 0], [1, np.inf, 1, 1], [1] + [np.nan] * 3], dtype
    )
    # Slow libraries get fewer steps to run away in.
    steps = None if backend.xp is np or backend.compiles else 60
    with backend.warns():
        fit = backend.call(
            lsq.curve_fit, decay, np.arange(4, dtype=dtype), y, [1, 1], max_iter=steps
        )
    status = backend.to_numpy(fit.status)
    assert list(status[[0, 3, 4]]) == [Status.OK, Status.NONFINITE, Status.TOO_FEW_POINTS]
    assert set(status[1:3]) <= {Status.NOT_CONVERGED, Status.RANK_DEFICIENT}
    coef = backend.to_numpy(fit.coef)
    np.testing.assert_allclose(coef[0], [8, np.log(2)], rtol=100 * np.finfo(coef.dtype).eps)
    assert np.isnan(coef[3:]).all()


def test_a_fixed_parameter(backend):
    x, y = np.array([1.0, 2, 3]), np.array([3.0, 5, 8])
    fit = backend.call(lsq.curve_fit, lambda x, a, b: a + b * x, x, y, [0, 1], fixed=[0])
    assert_agree(backend, fit.coef, [0, 37 / 14])
    assert_agree(backend, fit.stderr, [0, np.sqrt((98 - 37**2 / 14) / 2 / 14)])
    assert backend.to_numpy(fit.stderr)[0] == 0
    backend.assert_equal(fit.dof, 2)


@pytest.mark.uncompiled
def test_bounds_and_starts_for_each_signal(backend):
    def guarded(x, a, k, d):
        assert bool(backend.xp.all(k <= 1))
        return decay(x, a, k, d)

    y, bounds = decays(), ([0, 0, -0.25], [np.inf, 1, 0.25])
    fit = backend.call(lsq.curve_fit, guarded, X, y, [y[:, 0], 1, 0], bounds=bounds)
    backend.assert_equal(fit.status, Status.OK)
    coef, _ = loop(decay, X, y, 1.0, [2, 0.9, 0], bounds=bounds)
    assert np.isclose(coef[:, 1], 1).any()
    assert_agree(backend, fit.coef, coef)


@pytest.mark.uncompiled
def test_a_start_or_bound_of_one_signal_fails_that_signal_alone(backend):
    y = decays(5)
    size, most = y[:, 0].copy(), np.full(5, 9.0)
    size[1], most[2], most[3] = -0.1, np.nan, -1
    fit = backend.call(lsq.curve_fit, decay, X, y, [size, 1], bounds=(0, [most, 9]))
    backend.assert_equal(fit.status, [Status.OK, *[Status.NONFINITE] * 3, Status.OK])
    coef, _ = loop(decay, X, y[::4], 1.0, [2, 1])
    assert_agree(backend, fit.coef[::4, :], coef)
    with pytest.raises(ValueError, match=r"p0 must lie within bounds.*\[1\]"):
        backend.call(lsq.curve_fit, decay, X, y, [size, -1], bounds=(0, [most, 9]))


def test_a_mistake_in_a_numpy_model_keeps_its_own_error():
    with pytest.raises(np.linalg.LinAlgError):
        lsq.curve_fit(lambda x, a: a * np.linalg.inv(x), X, decays(), [1])


@pytest.mark.filterwarnings("ignore:.*negative counts:lsq_xp.FitWarning")
def test_poisson_maximises_the_likelihood(backend):
    y = np.random.default_rng(1).poisson(decay(X, 30, 1.0), (4, 24)).astype(float)
    y[0, 3], y[3, 0] = np.nan, -1
    fit = backend.call(lsq.curve_fit, decay, X, y, [10, 0.5], loss="poisson")
    backend.assert_equal(fit.status, [0, 0, 0, Status.NONFINITE])
    for k, used in enumerate(~np.isnan(y[:3])):
        x, counts = X[used], y[k, used]
        terms = np.c_[x**0, -x]
        best = optimize.root(
            lambda p, a=terms, n=counts: a.T @ (n - np.exp(a @ p)), [3, 1], tol=1e-14
        ).x
        mean = np.exp(terms @ best)
        deviance = 2 * np.sum(
            stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
        )
        errors = np.sqrt(np.diag(np.linalg.inv(terms.T * mean @ terms))) * [np.exp(best[0]), 1]
        for actual, expected in (
            (fit.coef, [np.exp(best[0]), best[1]]),
            (fit.cost, deviance),
            (fit.stderr, errors),
        ):
            assert_agree(backend, actual[k, ...], expected)


@pytest.mark.parametrize("scale", [None, pytest.param(0.1, marks=pytest.mark.uncompiled)])
def test_huber_equals_the_linear_fit_on_a_line(backend, scale):
    y = with_gaps(1 + X + 0.1 * np.random.default_rng(2).standard_cauchy((8, 24)))
    options = {"loss": "huber", "scale": scale, "weights": some_weights()}
    expected = lsq.fit(X, y, lsq.Polynomial(1), **options)
    fit = backend.call(lsq.curve_fit, lambda x, a, b: a + b * x, X, y, [0, 0], **options)
    backend.assert_equal(fit.status, Status.OK)
    for name in "coef", "cost", "stderr":
        assert_agree(backend, getattr(fit, name), getattr(expected, name))


@pytest.mark.uncompiled
@pytest.mark.parametrize("x_unit", [1e-12, 1e12])
@pytest.mark.parametrize("y_unit", [1e-12, 1e12])
def test_units_do_not_matter_even_from_zero(backend, x_unit, y_unit):
    units, y = np.array([y_unit, 1 / x_unit, y_unit]), decays()
    fit = backend.call(lsq.curve_fit, decay, X * x_unit, y * y_unit, START * units)
    backend.assert_equal(fit.status, Status.OK)
    assert_agree(
        backend,
        backend.asarray(backend.to_numpy(fit.coef) / units),
        loop(decay, X, y, 1.0, START)[0],
    )
    fit = backend.call(lsq.curve_fit, decay, X * x_unit, y_unit * decay(X, 2, 0.3), [y_unit, 0])
    assert_agree(backend, backend.asarray(backend.to_numpy(fit.coef) / units[:2]), [2, 0.3])


@pytest.mark.uncompiled
def test_a_step_into_nan_costs_only_that_step(backend):
    fit = backend.call(lsq.curve_fit, lambda x, a: a**0.5 * x, X, np.outer([0.01, 3], X), [50.0])
    backend.assert_equal(fit.status, Status.OK)
    assert_agree(backend, fit.coef[0, ...], [1e-4])
    with backend.warns("NOT_CONVERGED"):
        fit = backend.call(lsq.curve_fit, decay, X, decays(), START, max_iter=1)
    backend.assert_equal(fit.iterations, 1)


@pytest.mark.uncompiled
def test_several_predictors_any_axis_and_many_tiles(backend):
    rates = np.linspace(0.5, 2, 6000).reshape(60, 100)
    x = X[:, None, None], rates[None]
    fit = backend.call(
        lsq.curve_fit, lambda x, a: a * exp(-x[0] * x[1]), x, 3 * np.exp(-x[0] * rates), [1], axis=0
    )
    assert_agree(backend, fit.coef, np.full((60, 100, 1), 3))
    assert backend.call(lsq.curve_fit, decay, X, np.zeros((0, 24)), START).coef.shape == (0, 3)


def test_progress_and_pickling(capsys):
    fit = lsq.curve_fit(decay, X, decays(), START, progress=True)
    assert "8/8" in capsys.readouterr().err
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit))(X), fit(X))
    assert "3 parameters" in repr(fit)


@differentiable
@pytest.mark.parametrize("loss", ["l2", "huber", "poisson"])
def test_derivatives(backend, loss):
    def outputs(x, y, sigma, held, power):
        def model(x, a, k, d):
            return decay(x**power, a, k, d)

        options = {"sigma": None if loss == "poisson" else sigma, "tol": 0, "fixed": [2]}
        slopes = (
            {"jac": lambda x, *p: decay_slopes(x**power, *p)} if isinstance(y, np.ndarray) else {}
        )
        fit = lsq.curve_fit(model, x, y, [2, 1, held], loss=loss, **options, **slopes)
        return fit.coef, fit.cost, fit.stderr, fit(x), sigma

    arguments = X + 0.1, with_gaps(decays(2) + 1), some_weights((2, 24)), 0.9, 1.1
    check_derivatives(backend, outputs, *arguments, second=loss == "l2", tolerance=1e-4)


@differentiable
def test_gaps_and_masked_failures_have_no_gradient(backend):
    def loss(x, y):
        fit = lsq.curve_fit(lambda x, a, k: a * x**-k, x, y, [1, 1])
        return backend.xp.sum(backend.xp.where(fit.ok[:, None], fit.coef, 0.0))

    y = 2 / (X + 0.1) + 0.1 * decays(4)
    y[:, 0], y[1, 5], y[2] = np.nan, np.inf, np.nan
    by_x, by_y = gradient(backend, loss, X, y)
    np.testing.assert_array_equal(by_y != 0, np.outer([1, 0, 0, 1], X > 0))
    np.testing.assert_array_equal(by_x != 0, X > 0)
    assert np.isfinite(by_x).all()
    assert np.isfinite(by_y).all()


@pytest.mark.only("jax-jit")
def test_vmap_equals_the_batch(backend):
    each = backend.jax.vmap(lambda y: lsq.curve_fit(decay, X, y, START).coef)
    assert_agree(backend, backend.call(each, decays()), loop(decay, X, decays(), 1.0, START)[0])


@pytest.mark.only("jax", "cupy")
def test_a_model_for_another_library_is_refused(backend):
    with pytest.raises(TypeError, match="write it with"):
        backend.call(lsq.curve_fit, lambda x, a: np.exp(a * x), X, decays(), [1])


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("model", {"model": 3}),
        ("model", {"model": lambda x, a, k, d: (a * x)[..., 1:]}),
        ("model", {"model": lambda x, a, k, d: 1j * a * x}),
        ("p0", {"model": lambda x, a: a * x}),
        ("p0", {"p0": [[1, 1, 1]]}),
        ("p0", {"p0": []}),
        ("p0", {"p0": np.ones((5, 3))}),
        ("p0", {"bounds": (0.5, 3)}),
        ("bounds", {"bounds": (3, 0)}),
        ("bounds", {"bounds": ([0, 0], 3)}),
        ("bounds", {"bounds": 3}),
        ("fixed", {"fixed": [3]}),
        ("fixed", {"fixed": [0, 1, 2]}),
        ("fixed", {"fixed": 0}),
        ("jac", {"jac": lambda x, a, k, d: [x]}),
        ("loss", {"loss": "l1"}),
        ("loss", {"loss": "poisson", "sigma": 1}),
        ("tol", {"tol": -1}),
        ("y", {"y": 1j * X, "loss": "huber"}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.curve_fit(**{"model": decay, "x": X, "y": decays(), "p0": START} | options)


def test_a_start_that_is_zero_but_for_rounding():
    fit = lsq.curve_fit(decay, X, decays(), [2, 1, 1e-17])
    np.testing.assert_allclose(fit.coef, lsq.curve_fit(decay, X, decays(), START).coef, atol=1e-6)


def test_a_constant_x_cannot_tell_the_parameters_apart():
    x = np.linspace(0.1, 3, 50)[:, None] * np.ones(24)
    assert not quietly(lsq.curve_fit, decay, x, decays(1), [1, 1]).ok.any()
