"""A traced model has the values and derivatives of the plain function, and is kept if so."""

import os
import tracemalloc

import mpmath
import numpy as np
import pytest
from scipy import optimize

import lsq_xp as lsq
from lsq_xp._compile.program import Program
from tests.nonlinear.test_fused import needs_llvm, with_kernels
from tests.support.differences import quietly
from tests.support.processes import run_program

X = np.array([0.0, 0.3, 1.0, 2.5, 7.0, 900.0, -0.6, -900.0])


class Exact:
    """NumPy's functions in mpmath, which has no overflow."""

    exp, sqrt, tanh, arctan = map(staticmethod, (mpmath.exp, mpmath.sqrt, mpmath.tanh, mpmath.atan))
    maximum = staticmethod(max)

    @staticmethod
    def where(condition, a, b):
        return a if condition else b


# Each is finite at X, though on the way it may meet 0·∞, overflow, or NaN in a branch not taken.
SHAPES = [
    lambda m, x, p, q: m.exp(-((abs(x) / p) ** (0.6 * q))),
    lambda m, x, p, q: m.sqrt(p * abs(x)) / (1 + q * abs(x)),
    lambda m, x, p, q: 1 / (1 + m.exp(2 * p * (x - q))),
    lambda m, x, p, q: m.where(x > p, m.sqrt(x - p) * q, q * p),
    lambda m, x, p, q: m.where(x * q < 5, m.exp(-abs(x) / p), p / (1 + x * x)),
    lambda m, x, p, q: m.maximum(x - p, 0) ** (0.5 * q),
    lambda m, x, p, q: m.tanh(m.exp(2 * p * x) * q),
    lambda m, x, p, q: m.arctan(q * (abs(x) * p) ** 0.3),
    lambda m, x, p, q: m.where(p > q, m.sqrt(p - q), m.sqrt(q - p)) * m.exp(-x * x),
]
JOINS = [
    lambda m, a, b, p: a + p * b,
    lambda m, a, b, p: a * b / p,
    lambda m, a, b, p: m.where(a > b + 0.0123, a * p, b),
    lambda m, a, b, p: m.tanh(a) / (p + b * b),
]


def random_model(rng, depth):
    i, j = rng.permutation(3)[:2]
    if depth == 0:
        shape = SHAPES[rng.integers(len(SHAPES))]
        return lambda m, x, p: shape(m, x, p[i], p[j])
    join, left, right = JOINS[rng.integers(4)], *(random_model(rng, depth - 1) for _ in range(2))
    return lambda m, x, p: join(m, left(m, x, p), right(m, x, p), p[i])


def differences(model, x, p):
    def along(k, step):
        return model(
            Exact, mpmath.mpf(x), [mpmath.mpf(a) + step * (i == k) for i, a in enumerate(p)]
        )

    with mpmath.workdps(50):
        step = mpmath.mpf(10) ** -20
        return [float((along(k, step) - along(k, -step)) / (2 * step)) for k in range(len(p))]


@pytest.mark.parametrize("seed", range(60))
def test_random_models_against_differences_of_the_plain_function(seed):
    rng = np.random.default_rng(seed)
    model, p = random_model(rng, 1 + seed % 3), rng.uniform(0.6, 1.6, 3)
    program = Program(lambda x, *p: model(np, x[0], p), [X[None]], 3, range(3))
    with np.errstate(all="ignore"):
        values, products = program.with_derivatives([X[None]], list(p[:, None, None]))
        np.testing.assert_allclose(values[0], model(np, X, p), rtol=1e-14, atol=1e-16)
        found = [np.broadcast_to(scale * rest, (1, X.size))[0] for scale, rest in products]
    expected = np.transpose([differences(model, x, p) for x in X])
    # The solver reads NaN as zero.
    np.testing.assert_allclose(np.nan_to_num(found), expected, rtol=1e-9, atol=1e-13)


def stretched(x, tau, beta):
    return np.e ** -((x / tau) ** beta) / tau


@pytest.mark.float64
@pytest.mark.parametrize("fuse", [False, pytest.param(True, marks=[with_kernels, needs_llvm])])
def test_a_path_without_a_derivative_leaves_the_others(backend, fuse):
    x = np.linspace(0, 5, 40)
    y = np.random.default_rng(0).normal(stretched(x, 1, 0.6), 0.02, (4, 40))
    fit = backend.call(lsq.curve_fit, stretched, x, y, (1, 0.6), compile=fuse)
    backend.assert_equal(fit.status, lsq.Status.OK)
    coef, cov = (np.array(a) for a in zip(*(scipy_fit(x, row) for row in y), strict=True))
    np.testing.assert_allclose(backend.to_numpy(fit.coef), coef, rtol=1e-6)
    np.testing.assert_allclose(backend.to_numpy(fit.cov), cov, rtol=1e-4)
    # At x = 0 the curve is 1 / τ.
    band = backend.to_numpy(backend.call(lsq.Fit.band, fit, x))[:, 0]
    np.testing.assert_allclose(band, np.sqrt(cov[:, 0, 0]) / coef[:, 0] ** 2, rtol=1e-4)


def scipy_fit(x, y):
    return optimize.curve_fit(stretched, x, y, (1, 0.6), xtol=1e-13, ftol=1e-13)


def test_a_chain_of_branches_takes_linear_work():
    def doses(x, dose, tau):
        level = np.zeros_like(x)
        for t in np.arange(24.0):
            level = np.where(x > t, level + dose * np.exp(-(x - t) / tau), level)
        return level

    x = np.linspace(0, 30, 200)
    program = Program(lambda x, *p: doses(x[0], *p), [x[None]], 2, range(2))
    assert len(program._both.nodes) < 40 * 24
    fit = lsq.curve_fit(doses, x, doses(x, 2, 3), [1, 2])
    np.testing.assert_allclose(fit.coef, [2, 3], rtol=1e-9)


@with_kernels
@needs_llvm
@pytest.mark.parametrize("power", [1, 3])
def test_signals_whose_terms_cancel_do_not_cost_the_others_their_kernel(backend, power):
    def rise_and_fall(x, a, t, s):
        # The trace multiplies where the library takes a power, which rounds otherwise.
        return a * (np.e ** (-x / t**power) - np.e ** (-x / s**power))

    x, rng = np.linspace(0, 10, 50, dtype="f4"), np.random.default_rng(0)
    curves = np.outer(np.arange(200) % 2, np.exp(-x / 3) - np.exp(-x / 0.5))
    y = rng.normal(curves, 0.01).astype("f4")
    fit = quietly(lambda: backend.call(lsq.curve_fit, rise_and_fall, x, y, (1, 2, 1), compile=True))
    assert fit.compiled
    assert np.nanmax(abs(backend.to_numpy(fit.coef)[:, 0])) > 30  # so terms do cancel
    assert backend.to_numpy(fit.ok)[1::2].all()


@needs_llvm
def test_a_trace_divides_as_the_model_does():
    def wave(x, a, period):
        return a * np.sin(2 * np.pi * x / period) * (x / period < 90)

    x = np.arange(4411, dtype="f4")
    y = np.tile(wave(x, 2, 49), (2, 1))
    fit = lsq.curve_fit(wave, x, y + 0.1, [1, 49], fixed=["period"], compile=True)
    np.testing.assert_allclose(fit.rss, 0.01 * x.size, rtol=1e-4)


@needs_llvm
@pytest.mark.parametrize("loss", ["l2", "huber"])
def test_a_kernel_holds_no_more_of_a_long_signal_than_array_code(loss):
    def line(x, a, b):
        return a * x + b * x * x

    def peak_memory(**options):
        tracemalloc.start()
        fit = lsq.curve_fit(line, x, y, [1, 2], loss=loss, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(fit.coef, [[1, 2]] * 2, atol=1e-2)
        return peak

    x = np.linspace(0, 1, 340_000)
    y = np.random.default_rng(0).normal(line(x, 1, 2), 0.01, (2, x.size))
    assert peak_memory(compile=True) < 2 * peak_memory(compile=False)


@with_kernels
@needs_llvm
def test_the_median_of_subnormal_residuals_ends(backend):
    x, rng = np.arange(64, dtype="f4"), np.random.default_rng(0)

    def peak(x, height, center, width):
        return height * np.e ** (-0.5 * ((x - center) / width) ** 2)

    y = rng.poisson(peak(x, 80, rng.uniform(12, 20, (60, 1)), 1.2)).astype("f4")
    start = np.c_[y.max(axis=1), y.argmax(axis=1), np.full(60, 1.2)].astype("f4")
    fit = quietly(
        lambda: backend.call(lsq.curve_fit, peak, x, y, start, loss="huber", compile=True)
    )
    np.testing.assert_allclose(backend.to_numpy(fit.coef)[:, 1], start[:, 1], atol=2)


@needs_llvm
@pytest.mark.parametrize("trouble", ["old", "unloadable", "forbidden"])
def test_array_code_serves_where_the_compiler_is_unusable(trouble):
    if (found := run_program("compiler", trouble)) is None:
        pytest.skip("this system cannot forbid executable memory")
    assert found["is_right"]
    assert not found["compiled"]
    assert "llvmlite" in found["refusal"]


@needs_llvm
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_during_a_compilation():
    assert run_program("compiler", "forked") == {
        "is_right": True,
        "compiled": True,
        "refusal": None,
    }
