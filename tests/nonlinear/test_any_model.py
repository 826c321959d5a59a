"""Models as people write them for SciPy, and the ways to name their parameters."""

import logging
import math
import pickle

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy import integrate, ndimage, optimize, special

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._backend import backend_of
from tests.nonlinear.test_curve_fit import START, TIGHT, assert_agree, decay, decays
from tests.nonlinear.test_curve_fit import X as TIMES
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.nist import exp
from tests.support.problems import right_sides, with_gaps

X = np.linspace(0, 5, 16)
BUFFER = np.empty(16)


def normalised(x, a, k):
    g = exp(-k * x)
    return a * g / array_namespace(g).sum(g)


def in_place(x, a, k):
    y = np.zeros_like(x)
    y += a * np.exp(-k * x)
    x *= 0
    k *= 2
    return y


def assigned(x, a, k):
    y = a * np.exp(-k * x)
    y[x > 4] = 0
    return y


def buffered(x, a, k):
    BUFFER[:] = a * np.exp(-k * x)
    return BUFFER


def tried(x, a, k):
    try:
        return float(a) * np.exp(-k * x)
    except TypeError:
        return a * x


def solved(x, a, k):
    return integrate.odeint(lambda y, _: -k * y**2, a, x, rtol=1e-11, atol=1e-12)[:, 0]


MODELS = {
    "sum": normalised,
    "max": lambda x, a, k: a * (1 + np.exp(-k * x)) / np.max(1 + np.exp(-k * x)),
    "mean of x": lambda x, a, k: a * np.exp(-k * (x - x.mean()) / 4),
    "convolve": lambda x, a, k: np.convolve(a * np.exp(-k * x), [0.2, 0.5, 0.3], "same"),
    "filter": lambda x, a, k: ndimage.gaussian_filter(a * np.exp(-k * x), 1.0),
    "cumsum": lambda x, a, k: np.cumsum(a * np.exp(-k * x)),
    "piecewise": lambda x, a, k: np.piecewise(x, [x < 2], [a, lambda t: a * np.exp(-k * (t - 2))]),
    "python": lambda x, a, k: [a * math.exp(-max(1e-15, k) * t) if a > 0 else 0 for t in x],
    "polyval": lambda x, a, k: np.polyval([k, a], x),
    "erf": lambda x, a, k: a * special.erfc(k * x / 2) + special.expit(k * x),
    "bessel": lambda x, a, k: a * special.j0(k * x),
    "only when large": lambda x, a, k: a * np.exp(-k * x) / np.maximum(np.max(a) / 1.9, 1) ** 0.5,
    "in place": in_place,
    "assigned": assigned,
    "buffered": buffered,
    "tried": tried,
    "ode": solved,
}


@pytest.mark.parametrize(("signals", "own_x"), [(1, False), (16, False), (5, True)])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_for_scipy_gives_its_answer(model, signals, own_x):
    rng = np.random.default_rng(0)
    x = X * (rng.uniform(1, 1.3, (signals, 1)) if own_x else np.ones((signals, 1)))
    truth = rng.uniform([2, 0.7], [3, 1.1], (signals, 2))

    def one(x, *p):
        return np.array(model(x.copy(), *p))

    y = np.array([one(row, *p) for row, p in zip(x, truth, strict=True)])
    y += 0.005 * rng.normal(size=y.shape)
    y[0, 3], given = np.nan, x.copy() if own_x else X.copy()
    fit = lsq.curve_fit(model, given, y, [1.5, 0.8])
    np.testing.assert_array_equal(given, x if own_x else X)
    curves, bands = fit(given), fit.band(given)
    for k, used in enumerate(~np.isnan(y)):
        coef, cov = optimize.curve_fit(
            lambda x, *p, used=used: one(x, *p)[used], x[k], y[k, used], [1.5, 0.8]
        )
        np.testing.assert_allclose(fit.coef[k], coef, rtol=1e-5)
        np.testing.assert_allclose(fit.cov[k], cov, rtol=2e-3)
        np.testing.assert_allclose(curves[k], one(x[k], *coef), atol=1e-5)
        jacobian = optimize.approx_fprime(coef, lambda p, k=k: one(x[k], *p), 1e-6)
        np.testing.assert_allclose(
            bands[k], np.sqrt(np.sum(jacobian @ cov * jacobian, 1)), rtol=1e-2, atol=1e-7
        )


def test_a_model_that_mixes_signals_on_every_backend(backend):
    y = np.stack([normalised(X, 3, 1)] * 2)
    fit = backend.call(lsq.curve_fit, normalised, X, y, [1, 2])
    assert_agree(backend, fit.coef, [[3, 1]] * 2)
    assert_agree(backend, backend.call(lambda fit, x: fit(x), fit, X), y)


def test_only_a_slow_model_warns_and_a_vectorised_one_is_called_on_tiles():
    y, shapes = np.outer(np.linspace(1, 2, 101), normalised(X, 1, 1)), []

    def vectorised(x, a, k):
        g = np.exp(-k * x)
        shapes.append(g.shape)
        return a * g / g.sum(axis=-1, keepdims=True)

    with pytest.warns(lsq.PerformanceWarning, match="101 signals.*keepdims") as caught:
        slow = lsq.curve_fit(normalised, X, y, [1, 2])
    assert len(caught) == 1
    np.testing.assert_allclose(lsq.curve_fit(vectorised, X, y, [1, 2]).coef, slow.coef)
    assert (101, 16) in shapes
    assert len(shapes) < 150


@pytest.mark.uncompiled
def test_a_model_written_for_columns_keeps_working(backend):
    fit = backend.call(
        lsq.curve_fit, lambda x, a, k: a[:, :1] * exp(-k * x), X, np.outer([1, 2], exp(-X)), [1, 2]
    )
    assert_agree(backend, fit.coef, [[1, 1], [2, 1]])
    assert_agree(backend, fit(X), np.outer([1, 2], exp(-X)))


def test_values_that_make_a_model_raise_cost_only_that_step():
    fit = lsq.curve_fit(lambda x, a: math.sqrt(a) * x, X, np.outer([0.01, 3], X), [50.0])
    np.testing.assert_allclose(fit.coef, [[1e-4], [9]])


def test_writes_to_a_fixed_parameter_are_not_seen(backend):
    def model(x, a, b):
        b *= 2
        return a * x + b

    fit = backend.call(lsq.curve_fit, model, X, np.stack([3 * X + 2] * 2), [1, 1], fixed="b")
    assert_agree(backend, fit.coef, [[3, 1]] * 2)


def test_jac_and_columns_as_matrices():
    def jac(x, a, k):
        g = np.exp(-k * x)
        share = g / g.sum()
        return np.column_stack([share, a * share * (share @ x - x)])

    y = np.array([normalised(X, 3, 1), normalised(X, 2, 0.5)])
    np.testing.assert_allclose(
        lsq.curve_fit(normalised, X, y, [1, 2], jac=jac).coef, [[3, 1], [2, 0.5]]
    )
    for columns in lambda x, k: [normalised(x, 1, k)], lambda x, k: np.c_[normalised(x, 1, k)]:
        fit = lsq.fit_separable(columns, X, y, {"k": 2}, bounds={"k": (0, None)})
        np.testing.assert_allclose(fit.coef, [[3, 1], [2, 0.5]])
        np.testing.assert_allclose(fit(X), y)


def centred(x):
    x -= array_namespace(x).mean(x)
    return x


@pytest.mark.parametrize("own_x", [False, True])
def test_a_term_sees_the_whole_x_of_one_signal(backend, own_x):
    x = X + np.c_[[0, 0, 3.0]] if own_x else X
    y, given = with_gaps(2 * x + np.zeros((3, 1))), backend.asarray(x)
    fit = backend.fit(given, y, lsq.Polynomial(0) + lsq.Functions(centred))
    backend.assert_equal(given, backend.to_numpy(backend.asarray(x)))
    assert_agree(backend, fit.coef, np.c_[2 * x.mean(-1) * np.ones(3), [2] * 3])
    assert_agree(backend, backend.call(lambda fit, x: fit(x), fit, x), 2 * x + np.zeros((3, 1)))


def test_a_term_sees_the_whole_of_a_long_signal():
    x = np.linspace(0, 1, 500_000)
    fit = lsq.fit(x, 2 * x, lsq.Functions(np.ones_like, centred, np.square))
    np.testing.assert_allclose(fit.coef, [1, 2, 0], atol=1e-10)


@pytest.mark.parametrize("start", [1.0, pytest.param(0.0, marks=pytest.mark.uncompiled)])
def test_a_point_without_a_derivative(backend, start):
    def model(x, d):
        return array_namespace(x).sqrt(d * x)

    fit = backend.call(lsq.curve_fit, model, X, np.sqrt(2 * X), [start])
    backend.assert_equal(fit.status, Status.OK)
    assert_agree(backend, fit.coef, [2])
    assert np.isfinite(backend.to_numpy(backend.call(lambda fit, x: fit.band(x), fit, X))).all()


def test_a_point_without_one_derivative_keeps_the_others(backend):
    y = np.sqrt(2 * X) + 0.1 * right_sides((2, 16))
    fit = backend.call(lsq.curve_fit, lambda x, d, c: (d * x) ** 0.5 + c, X, y, [1, 0])
    root, c = np.polyfit(np.sqrt(X), y.T, 1)
    assert_agree(backend, fit.coef, np.c_[root**2, c])


@differentiable
def test_derivatives_beside_a_point_that_has_none(backend):
    def outputs(y):
        fit = lsq.curve_fit(lambda x, d, c: (d * x) ** 0.5 + c, X, y, [1, 0], tol=0)
        return fit.coef, fit.stderr

    y = np.sqrt(2 * X) + 0.1 * right_sides((2, 16))
    check_derivatives(backend, outputs, y, second=False, tolerance=1e-4)


def circuit(f, r, c):
    return r / (1 + 1j * f * r * c)


def test_complex_signals(backend):
    noise = 0.01 * (right_sides((2, 3, 16)).T @ [1, 1j]).T
    y = with_gaps(circuit(X, np.c_[[1, 2, 3]], 0.5) + noise)
    fit = backend.call(lsq.curve_fit, circuit, X, y, [1, 1], sigma=1 + X)
    backend.assert_equal(fit.dof, 2 * np.sum(y == y, axis=1) - 2)
    curves, bands = backend.call(lambda fit, x: (fit(x), fit.band(x)), fit, X)
    for k, used in enumerate(y == y):

        def parts(x, *p):
            return np.r_[circuit(x, *p).real, circuit(x, *p).imag]

        data, sigma = np.r_[y[k, used].real, y[k, used].imag], np.tile(1 + X[used], 2)
        coef, cov = optimize.curve_fit(parts, X[used], data, [1, 1], sigma, **TIGHT)
        assert_agree(backend, fit.coef[k, ...], coef)
        assert_agree(backend, fit.cov[k, ...], cov)
        assert_agree(backend, curves[k, ...], circuit(X, *coef))
        jacobian = optimize.approx_fprime(coef, lambda p: parts(X, *p))
        assert_agree(
            backend,
            bands[k, ...],
            np.sqrt(np.sum(jacobian @ cov * jacobian, 1).reshape(2, 16).sum(0)),
        )


def test_names_and_scipys_bounds():
    y, limits = decays(), ([0, 0, -np.inf], [np.inf, 1, np.inf])
    expected = lsq.curve_fit(decay, TIMES, y, START, bounds=limits, fixed=[2]).coef
    for bounds in {"k": (0, 1), "a": (0, None)}, optimize.Bounds(*limits), np.array(limits):
        fit = lsq.curve_fit(
            decay, TIMES, y, {"k": 1, "a": np.full(8, 2)}, bounds=bounds, fixed=["d"]
        )
        np.testing.assert_array_equal(fit.coef, expected)
    assert lsq.curve_fit(
        lambda x, a=1, k=2: decay(x, a, k), TIMES, y, bounds=optimize.Bounds(0, 9)
    ).ok.all()


def test_a_users_guess_takes_one_signal():
    def model(x, a, k):
        return decay(x, a, k)

    def guess(x, y):
        assert y.shape == x.shape == (24,)
        return np.nanmax(y), 1 / x[np.argmax(y < np.nanmax(y) / 2)]

    model.guess, y = guess, with_gaps(decays())
    expected = lsq.curve_fit(model, TIMES, y, [2, 1]).coef
    np.testing.assert_allclose(lsq.curve_fit(model, TIMES, y).coef, expected, rtol=1e-6)


def test_a_stack_of_spots_needs_no_start(backend):
    xy = tuple(np.indices((7, 7)).astype(float))
    truth = np.random.default_rng(0).uniform([5, 2, 2, 0.9, 1], [9, 4, 4, 1.3, 3], (4, 5))
    stack = lsq.models.gaussian_2d(xy, *truth.T[..., None, None])
    fit = backend.call(lsq.curve_fit, lsq.models.gaussian_2d, xy, stack, axis=(1, 2))
    assert_agree(backend, fit.coef, truth)


def test_a_guess_fills_in_the_rest_within_bounds():
    y = lsq.models.gaussian(X, np.c_[[2, 3]], 2.5, 0.7, 0)
    options = {"bounds": {"sigma": (0.8, 2)}, "fixed": "offset"}
    fit = pickle.loads(
        pickle.dumps(lsq.curve_fit(lsq.models.gaussian, X, y, {"offset": 0}, **options))
    )
    np.testing.assert_allclose(fit.coef[:, 1:], [[2.5, 0.8, 0]] * 2)
    assert fit(X).shape == y.shape


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("p0", {}),
        ("k", {"p0": {"a": 1}}),
        ("rate", {"p0": {"a": 1, "rate": 1}}),
        ("rate", {"p0": START, "bounds": {"rate": (0, 1)}}),
        ("bounds", {"p0": START, "bounds": {"k": 1}}),
        ("rate", {"p0": START, "fixed": ["rate"]}),
        ("fixed", {"p0": START, "fixed": {"k": 1}}),
        ("p0", {"p0": [1, None, 0]}),
    ],
)
def test_bad_names(argument, options):
    with refused(argument):
        lsq.curve_fit(decay, TIMES, decays(), **options)


@pytest.mark.only("jax")
def test_an_equal_call_compiles_nothing_but_sees_a_changed_closure(backend, caplog):
    jax, scale, shift = backend.jax, [1.0], np.zeros(16)

    def model(x, a):
        return scale[0] * a * x + shift

    def call():
        return backend.call(lsq.curve_fit, model, X, np.outer([2, 4], X), [1]).coef

    call()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert_agree(backend, call(), [[2], [4]])
    assert not [record.message for record in caplog.records if "Compiling" in record.message]
    scale[0] = 2.0
    assert_agree(backend, call(), [[1], [2]])
    shift = 2 * X
    assert_agree(backend, call(), [[0], [1]])


@pytest.mark.only("jax")
def test_a_closure_is_seen_to_its_last_bit_and_inside_a_compiled_function(backend):
    jax, x = backend.jax, backend.asarray(X)

    def fingerprint(number, table):
        inner = jax.jit(lambda x: x * table)
        return backend_of(x).fingerprint(lambda x: number * inner(x[0]), (x,))

    one, ones = np.float32(1), np.ones(16, np.float32)
    variants = (one, ones), (np.nextafter(one, 2), ones), (one, ones + np.eye(16, dtype="f4")[8])
    assert len({fingerprint(*variant) for variant in variants * 2}) == 3


def test_one_odd_signal_that_would_sway_the_rest():
    def model(x, a, k):
        return a * np.exp(-k * x) / np.exp(-k * x).max()

    rates = np.where(np.arange(20) == 1, -0.3, np.linspace(0.5, 1, 20))
    y = np.stack([model(X, 3, k) for k in rates])
    fit = lsq.curve_fit(model, X, y, [1, rates], fixed="k")
    np.testing.assert_allclose(fit.coef[:, 0], 3)
    np.testing.assert_allclose(fit(X), y)


def test_spellings_from_scipy_and_pandas():
    import pandas as pd

    start, bounds = pd.Series({"b": 2.0, "a": 1.0}), {"b": np.array([0, 9])}
    y, options = X + 3 * X**2, {"fixed": "a", "bounds": bounds}
    fit = lsq.curve_fit(lambda x, a, b: a * x[0, :] + b * x[1, :], (X, X**2), y, start, **options)
    np.testing.assert_allclose(fit.coef, [1, 3])
