"""Linear fits as kernels. The backend `kernels` runs all other linear tests through them too."""

import sys

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._compile import launch
from tests.support.checks import refused
from tests.support.problems import QUADRATIC

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore::lsq_xp.FitWarning")

SIGNALS, POINTS = 19, 53
RNG = np.random.default_rng(0)
X = np.arange(POINTS) / 16
OWN_X = np.sort(RNG.uniform(0, 3, (SIGNALS, POINTS)))
SIGMA = RNG.uniform(1, 2, (SIGNALS, POINTS))
WHITTAKER = lsq.BSpline(X, 1)


def signals(x, seed=0, count=SIGNALS):
    """Waves on an offset, with gaps and spikes."""
    rng, shape = np.random.default_rng(seed), (count, x.shape[-1])
    y = rng.normal(10 + np.cos(x), 0.1, shape) + 3 * (rng.random(shape) < 0.04)
    return np.where(rng.random(shape) < 0.2, np.nan, y)


def with_bad_signals(y):
    y = y.copy()
    y[3], y[4, 5], y[5, 2:], y[6] = np.nan, np.inf, np.nan, 7.0
    return y


def skip_on_a_gpu(backend):
    if getattr(backend.device, "type", "cpu") != "cpu":
        pytest.skip("linear kernels run on the CPU alone")


def assert_same(backend, x, y, basis, tolerance, **options):
    kernel, arrays = (
        backend.call(lsq.fit, x, y, basis, compile=wanted, **options) for wanted in (True, False)
    )
    assert (kernel.compiled, arrays.compiled) == (True, False)
    backend.assert_equal(kernel.status, backend.to_numpy(arrays.status))
    assert backend.to_numpy(arrays.ok).mean() > 0.7
    # The asymmetric weights of the constant signal follow the signs of rounding errors.
    for name in "coef", "stderr", "rss", *([] if "quantile" in options else ["dof"]):
        found, expected = (backend.to_numpy(getattr(fit, name)) for fit in (kernel, arrays))
        assert found.dtype == expected.dtype
        floor = tolerance * abs(expected[0]).max()
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=floor)


CASES = {
    "gaps": (X, lsq.Chebyshev(10), {}),
    "sigma": (X, QUADRATIC, {"sigma": SIGMA, "absolute_sigma": True}),
    "where": (X, lsq.Legendre(2), {"where": SIGMA < 1.8, "weights": SIGMA[0]}),
    "own x": (OWN_X, lsq.Chebyshev(4), {}),
    "sum": (OWN_X, lsq.Polynomial(1) + lsq.Fourier(2, 1.3), {}),
    "orthogonal": (OWN_X, lsq.Orthogonal(2), {}),
    "surface": ((OWN_X, SIGMA), lsq.Polynomial(1), {}),
    "ridge": (X, QUADRATIC, {"penalty": lsq.Ridge(1.0)}),
    "bounds": (X, lsq.Legendre(3), {"bounds": (0, None)}),
    "clip": (X, QUADRATIC, {"clip": 3}),
    "whittaker": (X, WHITTAKER, {"penalty": lsq.Roughness(10.0)}),
}
LOOPS = {
    "gcv": (X, QUADRATIC, {"penalty": lsq.Ridge("gcv")}),
    "huber": (X, QUADRATIC, {"loss": "huber"}),
    "bisquare": (X, QUADRATIC, {"loss": "bisquare", "weights": SIGMA}),
    "asymmetric": (X, QUADRATIC, {"quantile": 0.2}),
    "clipped huber": (OWN_X, QUADRATIC, {"loss": "huber", "clip": 3, "scale": 0.1}),
    "whittaker gcv": (X, WHITTAKER, {"penalty": lsq.Roughness("gcv")}),
    "whittaker bisquare": (X, WHITTAKER, {"penalty": lsq.Roughness(10.0), "loss": "bisquare"}),
    "baseline": (X, WHITTAKER, {"penalty": lsq.Roughness(100.0), "quantile": 0.1}),
}


@pytest.mark.only("numpy")
@pytest.mark.parametrize("name", CASES | LOOPS)
def test_every_option(backend, name):
    x, basis, options = (CASES | LOOPS)[name]
    y = with_bad_signals(signals(x[0] if type(x) is tuple else x))
    # A loop stops within √eps of its limit. GCV's minimum is flatter, where α does little.
    tolerance = 1e-4 if "gcv" in name else 1e-6 if name in LOOPS else 1e-9
    assert_same(backend, x, y, basis, tolerance, **options)


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("name", ["sigma", "own x", "clip", "whittaker", "huber"])
def test_single_precision(backend, name):
    skip_on_a_gpu(backend)
    x, basis, options = (CASES | LOOPS)[name]
    options = {k: a.astype("f4") if k == "sigma" else a for k, a in options.items()}
    y = with_bad_signals(signals(x)).astype("f4")
    assert_same(backend, x.astype("f4"), y, basis, 2e-3, **options)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("name", ["sigma", "own x", "clip", "whittaker", "huber"])
def test_hard_signals_keep_their_status_and_curve(name, dtype):
    x, basis, options = (CASES | LOOPS)[name]
    rng, far = np.random.default_rng(1), np.finfo(dtype).max ** 0.8
    noise = signals(X) - 10
    y = noise * 10.0 ** rng.integers(-3, 4, (SIGNALS, 1)) + rng.choice([0, 1e5], (SIGNALS, 1))
    y[7], y[8], y[9], y[10] = noise[7] * far, noise[8] / far, 0, np.round(noise[10])
    y[11, 17], y[12, 8:], y[13, 4:] = 1e7, np.nan, np.nan
    x, y = x.astype(dtype), with_bad_signals(y).astype(dtype)
    options = {k: a.astype(dtype) if k == "sigma" else a for k, a in options.items()}
    kernel, arrays = (lsq.fit(x, y, basis, compile=wanted, **options) for wanted in (True, False))
    np.testing.assert_array_equal(kernel.status, arrays.status)
    ok = arrays.ok
    assert ok.sum() >= 12
    error = np.where(np.isnan(y[ok]), 0, abs(kernel(x)[ok] - arrays(x)[ok])).max(axis=1)
    assert (error <= np.finfo(dtype).eps ** 0.5 * np.nanmax(abs(y[ok]), axis=1)).all()


@pytest.mark.parametrize("points", [3, 4, 5, 7, 8, 9, 63, 64, 65, 251, 5000])
@pytest.mark.parametrize("count", [2, 4, 9])
def test_any_number_of_points_and_signals(points, count):
    rng = np.random.default_rng(points)
    x = np.linspace(0, 1, points) + rng.uniform(0, 0.1 / points, (count, points))
    y = rng.normal(size=x.shape)
    expected = [np.polynomial.polynomial.polyfit(*pair, 2) for pair in zip(x, y, strict=True)]
    np.testing.assert_allclose(lsq.fit(x, y, QUADRATIC, compile=True).coef, expected, atol=1e-10)


LAYOUTS = {
    "by columns": np.asfortranarray,
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "every other": lambda a: np.repeat(np.repeat(a, 2, 0), 3, 1)[::2, ::3],
    "big-endian": lambda a: a.astype(">f8"),
    "field of a record": lambda a: np.rec.fromarrays([a > 0, a]).f1,
}


@pytest.mark.parametrize("lay_out", LAYOUTS.values(), ids=LAYOUTS)
def test_any_strides(lay_out):
    y = signals(OWN_X)
    expected = lsq.fit(OWN_X, y, QUADRATIC, sigma=SIGMA, compile=False)
    found = lsq.fit(lay_out(OWN_X), lay_out(y), QUADRATIC, sigma=lay_out(SIGMA), compile=True)
    np.testing.assert_allclose(found.coef, expected.coef, rtol=1e-9)


def test_whole_numbers():
    y = np.random.default_rng(0).integers(60_000, 65_000, (SIGNALS, POINTS), dtype=np.uint16)
    found = lsq.fit(np.arange(POINTS), y, QUADRATIC, compile=True).coef
    expected = np.polynomial.polynomial.polyfit(np.arange(POINTS), y.T, 2).T
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.only("numpy", "torch")
def test_stacks_of_matrices(backend):
    skip_on_a_gpu(backend)
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(SIGNALS, 12, 3)), rng.normal(size=(SIGNALS, 12, 2))
    # The kernel leaves these two to QR.
    a[1, :, 2], a[2, :, 2] = a[1, :, 0], a[2, :, 0] + 1e-5 * a[2, :, 2]
    inverse = np.linalg.pinv(a)
    found = backend.call(lsq.lstsq, a, b, compile=True)
    np.testing.assert_allclose(backend.to_numpy(found.x), inverse @ b, rtol=1e-8)
    backend.assert_equal(found.rank, np.linalg.matrix_rank(a))
    found = backend.call(lsq.pinv, a, compile=True)
    np.testing.assert_allclose(backend.to_numpy(found), inverse, rtol=1e-8)


def test_own_designs():
    design, y = np.random.default_rng(0).normal(size=(SIGNALS, POINTS, 3)), signals(X)
    fit = lsq.regress(design, y, compile=True)
    assert fit.compiled
    for coef, a, b in zip(fit.coef, design, y, strict=True):
        np.testing.assert_allclose(coef, np.linalg.lstsq(a[b == b], b[b == b])[0], rtol=1e-10)


@pytest.mark.only("torch")
def test_gradients_pass_by_the_kernel(backend):
    torch, gradients = sys.modules["torch"], []
    for wanted in True, False:
        y = torch.tensor(signals(X), requires_grad=True)
        fit = lsq.fit(torch.tensor(X), y, QUADRATIC, loss="huber", compile=wanted)
        assert fit.compiled == wanted
        gradients += torch.autograd.grad(fit.coef.square().sum(), y)
    np.testing.assert_allclose(*gradients, atol=1e-6)


def test_dask_chunks():
    y = signals(X)
    lazy = pytest.importorskip("dask.array").from_array(y, chunks=(5, -1))
    found = lsq.fit(X, lazy, QUADRATIC, compile=True).coef.compute()
    np.testing.assert_allclose(found, lsq.fit(X, y, QUADRATIC, compile=False).coef, rtol=1e-9)


# When a kernel serves


def test_a_small_fit_gets_a_kernel_only_when_it_is_repeated():
    y = signals(X)[0]
    fits = [lsq.fit(X, y, QUADRATIC) for _ in range(500)]
    assert not any(fit.compiled for fit in fits[:100])
    assert fits[-1].compiled
    np.testing.assert_allclose(fits[-1].coef, fits[0].coef, rtol=1e-11)
    assert not lsq.fit(X, y, QUADRATIC, compile=False).compiled


def test_a_kernel_serves_once_it_is_there_whatever_the_sizes():
    assert not lsq.fit(X, signals(X), QUADRATIC).compiled
    lsq.fit(X[:30], signals(X[:30], count=5), QUADRATIC, compile=True)
    assert lsq.fit(X, signals(X), QUADRATIC).compiled


def test_a_smoother_that_iterates_gets_a_kernel_at_once():
    assert lsq.fit(X, signals(X), WHITTAKER, penalty=lsq.Roughness("gcv")).compiled


def test_complete_signals_on_a_shared_design_are_left_to_blas():
    lsq.fit(X, signals(X), QUADRATIC, compile=True)
    assert not lsq.fit(X, SIGMA, QUADRATIC).compiled


@pytest.mark.parametrize(
    ("cause", "basis", "options"),
    [
        ("l1", QUADRATIC, {"loss": "l1"}),
        ("qr", QUADRATIC, {"method": "qr"}),
        ("refine", QUADRATIC, {"refine": True}),
        ("constraints", QUADRATIC, {"constraints": ([[1, 1, 0]], [1])}),
        ("16 terms", lsq.Chebyshev(16), {}),
        ("spline", lsq.BSpline(30), {}),
    ],
)
def test_what_prevents_a_kernel_is_named(cause, basis, options):
    with pytest.raises(ValueError, match=f"compile=True.*{cause}"):
        lsq.fit(X, signals(X), basis, compile=True, **options)


@pytest.mark.only("jax", "strict")
def test_other_libraries_have_no_linear_kernels(backend):
    with pytest.raises(ValueError, match=r"compile=True.*NumPy"):
        backend.call(lsq.fit, X, signals(X), QUADRATIC, compile=True)


def test_compile_is_a_flag():
    with refused("compile"):
        lsq.fit(X, signals(X), QUADRATIC, compile="yes")
    with refused("compile"):
        lsq.lstsq(np.eye(2), np.ones(2), compile="yes")


def test_without_a_compiler(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert not any(lsq.fit(X, signals(X), QUADRATIC, clip=3).compiled for _ in range(100))
    with pytest.raises(ValueError, match="llvmlite"):
        lsq.fit(X, signals(X), QUADRATIC, compile=True)


def test_a_compiler_that_fails_is_tried_once(monkeypatch):
    def fail(*_):
        raise RuntimeError("out of memory")

    monkeypatch.setattr(launch, "fused", fail)
    with pytest.warns(lsq.PerformanceWarning, match="out of memory") as caught:
        fits = [lsq.fit(X, signals(X), QUADRATIC, clip=3) for _ in range(100)]
    assert len(caught) == 1
    assert all(fit.ok.all() and not fit.compiled for fit in fits)
