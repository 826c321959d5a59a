"""A fit that runs as one kernel equals the same fit as array code."""

import contextlib
import importlib.util
import sys

import numpy as np
import pytest
from scipy import special

import lsq_xp as lsq
from benchmarks import convergence
from lsq_xp._compile import fusion
from tests.nonlinear.test_convergence import peak
from tests.support import nist
from tests.support.differences import quietly
from tests.support.nist import cos
from tests.support.problems import with_gaps

needs_llvm = pytest.mark.skipif(not importlib.util.find_spec("llvmlite"), reason="needs llvmlite")
with_kernels = pytest.mark.only("numpy", "torch", "cupy")

X, START = np.linspace(-4, 4, 37), [8.0, 0.0, 1.0, 2.0]
RNG = np.random.default_rng(0)
TRUTH = RNG.uniform([8, -0.7, 0.6, 1], [15, 0.7, 1.2, 3], (21, 4))
Y = abs(peak(X, *TRUTH.T[..., None]) + 0.3 * RNG.normal(size=(21, 37)))
BAD = np.vstack([Y[:-3], np.full(37, np.nan), np.r_[np.inf, Y[0, 1:]], np.r_[1, 2, [np.nan] * 35]])
SPIKES = 5.0 * (np.arange(21)[:, None] % 9 == np.arange(37) - 1)


def assert_same(backend, model, x, y, p0, **options):
    """The same statuses, and coefficients within a twentieth of a standard error."""

    def fit(compile):  # noqa: A002
        return backend.call(lsq.curve_fit, model, x, y, p0, compile=compile, **options)

    kernel, arrays = quietly(fit, True), quietly(fit, False)
    assert (kernel.compiled, arrays.compiled) == (True, False)
    for name in "status", "dof":
        backend.assert_equal(getattr(kernel, name), backend.to_numpy(getattr(arrays, name)))
    found, expected = (
        {n: backend.to_numpy(getattr(f, n)) for n in ("coef", "stderr", "cost", "rss", "ok")}
        for f in (kernel, arrays)
    )
    ok = expected["ok"]
    assert ok.mean() > 0.8
    assert found["coef"].dtype == expected["coef"].dtype
    assert np.all(abs(found["coef"] - expected["coef"])[ok] <= expected["stderr"][ok] / 20)
    for name in "stderr", "cost", "rss":
        np.testing.assert_allclose(found[name][ok], expected[name][ok], rtol=1e-2)
    np.testing.assert_array_equal(np.isnan(found["coef"]), np.isnan(expected["coef"]))


OPTIONS = {
    "gaps and bad signals": {"y": with_gaps(BAD)},
    "own x and weights": {"x": with_gaps(X + 0.01 * Y)[::-1], "weights": 1 + Y, "where": X != 0},
    "bounds and fixed": {
        "bounds": (-1, [np.inf, 1, 1, 9]),
        "fixed": [3],
        "sigma": 0.3,
        "absolute_sigma": True,
    },
    "huber": {"loss": "huber", "y": with_gaps(BAD)},
    "huber with a scale": {"loss": "huber", "scale": 0.2, "nan_policy": "propagate", "y": BAD},
    "bisquare": {"loss": "bisquare", "y": with_gaps(BAD) + SPIKES, "fixed": [3]},
    "clip": {"clip": (4, 3), "y": with_gaps(BAD) + SPIKES, "weights": 1 + X**2},
    "poisson": {"loss": "poisson", "y": RNG.poisson(Y) * 1.0, "bounds": ([0, -4, 0, 0], np.inf)},
}


@with_kernels
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_every_option(backend, options, dtype):
    if not hasattr(backend, "cupy"):
        pytest.importorskip("llvmlite")
    if backend.xp is not np and (dtype == "f4") != ("loss" in options):
        pytest.skip("each kernel takes a second to build, so half of them are left to NumPy")
    options = {"x": X, "y": Y} | options
    assert_same(backend, peak, options.pop("x"), options.pop("y").astype(dtype), START, **options)


@needs_llvm
@pytest.mark.only("numpy")
def test_a_large_model_calls_its_factorisation_and_sums(backend):
    def two_peaks(x, a, b, c, d, e, f, offset):
        return peak(x, a, b, c, offset) + peak(x, d, e, f, 0)

    y = Y + peak(X, 6, 2.8, 0.4, 0)
    start, bounds = [8, 0, 1, 5, 3, 0.5, 2], {"c": (0.1, 1)}
    assert_same(backend, two_peaks, X, with_gaps(y).astype("f4"), start, bounds=bounds)


TABLE = np.linspace(1, 2, 37)
TERMS = [
    lambda x, p: np.exp(-p * (x + 4) / 4),
    lambda x, p: np.tanh(p * x) + np.arctan(p * x),
    lambda x, p: special.erf(p * x) - special.erfc(x - p) + special.expit(p * x),
    lambda x, p: np.sqrt(np.maximum(x + p + 0.05, 0)) ** 3,
    lambda x, p: (x + 4) ** p,
    lambda x, p: np.where(x > 0, np.log1p(p * x * x), np.sin(p * x)),
    lambda x, p: np.clip(np.cosh(p * x / 3), 0, 50) * TABLE,
    lambda x, p: np.log10(1 + abs(p * x)) + np.expm1(p * x / 9) / (2 + np.cos(p * x)),
]


@needs_llvm
@pytest.mark.only("numpy")
@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_random_models(backend, seed):
    rng = np.random.default_rng(seed)
    other = TERMS[(seed + 1 + rng.integers(len(TERMS) - 1)) % len(TERMS)]

    def model(x, a, p, b):
        return a * TERMS[seed](x, p) + b * other(x, 0.7)

    truth = rng.uniform(0.8, 1.2, (9, 3))
    y = model(X, *truth.T[..., None]) + 0.01 * rng.normal(size=(9, 37))
    assert_same(backend, model, X, y.astype(["f8", "f4"][seed % 2]), [1, 1, 1])
    untraced = lsq.curve_fit(lambda *given: np.asarray(model(*given)), X, y, [1, 1, 1])
    traced = lsq.curve_fit(model, X, y, [1, 1, 1], compile=False)
    np.testing.assert_allclose(traced.stderr, untraced.stderr, rtol=1e-5)


@needs_llvm
@pytest.mark.only("numpy")
@pytest.mark.parametrize("name", lsq.models.__all__)
def test_built_in_models_trace(backend, name):
    model, (u, v) = getattr(lsq.models, name), np.indices((7, 7)).reshape(2, 49) - 3.0
    truth = {
        "pseudo_voigt": [9, 0.3, 2, 0.5, 1],
        "logistic": [1, 9, 0.3, 2],
        "gaussian_2d": [9, 0.3, 0.2, 1.2, 1],
        "elliptical_gaussian_2d": [9, 0.3, 0.2, 1.6, 0.9, 0.4, 1],
    }.get(name, [9, 0.3, 1.2, 1])
    x = (u, v) if "2d" in name else np.linspace(-4, 4, 49)
    y = model(x, *truth) + 0.1 * np.random.default_rng(0).normal(size=(5, 49))
    assert_same(backend, model, x, y, None)


@needs_llvm
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist(data_folder, name):
    x, y, starts, certified, _ = nist.read(data_folder, name)
    nudges = (
        1e-10
        * np.random.default_rng(0).normal(size=(4, *starts.shape))
        * np.c_[[0, 1, 1, 1]][..., None]
    )
    fit = lsq.curve_fit(nist.MODELS[name], x, y, starts * (1 + nudges), compile=True)
    np.testing.assert_allclose(fit.coef / certified, 1, rtol=1e-5)


@needs_llvm
@pytest.mark.parametrize("case", convergence.CASES, ids=lambda case: case.name)
def test_a_sample_of_the_study_against_scipy(case):
    as_good, improved, flagged = convergence.study(case, np.float32, 25, fuse=True)
    assert as_good >= 24 / 25
    assert improved == flagged == 0


@needs_llvm
def test_slow_signals_many_tiles_and_long_sums():
    x, rng = np.linspace(-5, 5, 700, dtype="f4"), np.random.default_rng(0)
    y = peak(x, np.c_[np.arange(2001) % 50 > 0], 0.3, 1, 10) + 0.05 * rng.normal(size=(2001, 700))
    fit = quietly(lsq.curve_fit, peak, x, y.astype("f4"), [1, 0, 1, 10])
    expected = quietly(lambda: lsq.curve_fit(peak, x, y, [1, 0, 1, 10], compile=False))
    real = np.arange(2001) % 50 > 0
    assert fit.compiled
    assert fit.iterations.max() > 24
    assert np.all(abs(fit.coef - expected.coef)[real] < expected.stderr[real] / 20)


@needs_llvm
def test_a_kernel_does_not_outlive_a_closure():
    scale, table = [1.0], np.ones(37)

    def slope():
        return lsq.curve_fit(
            lambda x, a: scale[0] * a * table * x, X, 8 * X, [1], compile=True
        ).coef

    np.testing.assert_allclose(slope(), [8])
    scale[0] = 2.0
    np.testing.assert_allclose(slope(), [4])
    table *= 2
    np.testing.assert_allclose(slope(), [2])


@with_kernels
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_new_numbers_compile_nothing(backend, monkeypatch, dtype):
    if not hasattr(backend, "cupy"):
        pytest.importorskip("llvmlite")

    def check(first, second, power, edge):
        def model(x, a, b):
            return a * np.e ** (first * x) + b * (x > edge) * abs(second * x) ** power

        x = X.astype(dtype)
        y = np.tile(model(x, 2, 3), (3, 1)).astype(dtype)
        fit = backend.call(lsq.curve_fit, model, x, y, [1, 1], compile=True)
        np.testing.assert_allclose(backend.to_numpy(fit.coef), [[2, 3]] * 3, rtol=1e-4)

    check(0.3, 0.7, 1.5, -2.1)
    monkeypatch.setattr(fusion, "Fused", lambda *_: pytest.fail("it compiled again"))
    check(-0.4, 2, 2.5, 0.5)
    check(0.6, 0.6, 0.6, 0.6)
    check(np.float32(0.5), -0.5, 5, -3)


@needs_llvm
@pytest.mark.parametrize(
    ("cause", "model"),
    [
        ("convolve", lambda x, a: np.convolve(a * x, [1, 1], "same")),
        ("asarray", lambda x, a: a * np.asarray(x)),
        ("j0", lambda x, a: special.j0(a * x)),
        ("`if`", lambda x, a: x * a if a > 0 else x),
        ("own values", lambda x, a: a * x if isinstance(a, float) else -a * x),
    ],
)
def test_what_cannot_be_traced_is_named(cause, model):
    with pytest.raises(ValueError, match=f"compile=True.*{cause}"):
        lsq.curve_fit(model, X, X, [1.0], compile=True)


def test_small_fits_and_fits_without_a_compiler_are_array_code(monkeypatch):
    assert not lsq.curve_fit(peak, X, Y, START).compiled
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    fit = lsq.curve_fit(peak, X, np.tile(Y, (600, 1)), START)
    assert fit.ok.all()
    assert not fit.compiled
    with pytest.raises(ValueError, match="llvmlite"):
        lsq.curve_fit(peak, X, Y, START, compile=True)


def test_a_model_too_large_to_fuse():
    def series(x, *c):
        return sum(a * cos(k * x) for k, a in enumerate(c))

    with pytest.raises(ValueError, match="compile=True"):
        lsq.curve_fit(series, X, Y, np.ones(17), compile=True)


@needs_llvm
def test_dask_chunks_are_fused():
    lazy = importlib.import_module("dask.array").from_array(Y, (10, 37))
    fit = lsq.curve_fit(peak, X, lazy, START, compile=True)
    assert fit.compiled
    np.testing.assert_allclose(fit.coef.compute(), lsq.curve_fit(peak, X, Y, START).coef, rtol=1e-7)


@pytest.mark.only("torch", "jax-jit")
def test_what_needs_a_derivative_is_not_fused(backend):
    y = backend.asarray(Y).requires_grad_() if hasattr(backend, "torch") else Y
    with pytest.raises(ValueError, match="compile=True"):
        backend.call(lsq.curve_fit, peak, X, y, START, compile=True)


@needs_llvm
@pytest.mark.only("torch")
def test_a_model_in_pytorchs_own_functions(backend):
    def model(x, a, centre, width, floor):
        return floor + a * backend.torch.exp(-0.5 * backend.torch.square((x - centre) / width))

    assert_same(backend, model, X, Y, START)


@needs_llvm
@pytest.mark.only("numpy")
@pytest.mark.parametrize("row", [0, 20])
def test_a_shared_predictor_beside_one_with_gaps(backend, row):
    own = np.ones((21, 37))
    own[row, 18] = np.nan
    assert_same(backend, lambda x, *p: peak(x[0], *p) * x[1], (X, own), Y, START)


def spelled_otherwise(x, a, p):
    total = np.zeros_like(x, dtype=np.float64)
    total += np.clip(x.copy(), a_min=-p, a_max=None) + (p * x).clip(-1, 9) * list(TABLE) / len(x)
    total += np.hypot(p, x) + np.cbrt(p * x + 9) + np.arctanh(p * x / 9) + np.arccosh(6 + p * x)
    either = (x > -1) * (x < 2) + (x < 1) * (x > -p - 1)
    return a * (total + either + (x > 0).astype(float) * np.rad2deg(p) / x.size)


@needs_llvm
@pytest.mark.only("numpy")
def test_everyday_spellings_trace(backend):
    y = spelled_otherwise(X, 2, 1.1) + 0.01 * np.random.default_rng(0).normal(size=(3, 37))
    assert_same(backend, spelled_otherwise, X, y, [1, 1.05])


@pytest.mark.parametrize("catches", [False, True])
def test_a_branch_that_the_trace_misses_on_one_signal(catches):
    def model(x, a, k):
        with contextlib.suppress(TypeError):
            k = min(k, 3.0) if catches or isinstance(k, float) else k
        return a * np.exp(-k * (x + 4))

    rates = np.where(np.arange(50) == 3, 5, np.linspace(0.5, 2, 50))
    y = 3 * np.exp(-np.outer(rates, X + 4))
    fit = quietly(lsq.curve_fit, model, X, y, [1, 1])
    np.testing.assert_allclose(fit.rss[3], np.sum((y[3] - model(X, *fit.coef[3])) ** 2))
    assert fit.rss[3] > 0.1
