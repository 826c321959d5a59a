"""What is particular to fused fits on CuPy: the CUDA source, its compilers and its failures."""

import math
from collections import OrderedDict

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy import special

import lsq_xp as lsq
from benchmarks import registers
from lsq_xp._backend import backend_of
from lsq_xp._compile import cuda, fusion
from lsq_xp._compile.kernel import DOUBLE, SINGLE, Input, Kernel
from lsq_xp._nonlinear import solver

pytestmark = pytest.mark.only("cupy")
simulated = pytest.mark.only("cupy-sim")
in_both_precisions = pytest.mark.parametrize("kind", [SINGLE, DOUBLE])

START = [90.0, 1.2]
UNARY = (
    "abs acos asin asinh atan cos cosh erf erfc exp expm1 floor log log1p sin sinh sqrt tan tanh"
)
BINARY = "add atan2 divide multiply pow subtract"
OPTIONS = {
    "gaps-bounds": {"bounds": ([0, 1.0], [200, 2.0])},
    "gaps-poisson": {"loss": "poisson"},
    "gaps-huber": {"loss": "huber"},
    "gaps-bisquare-clip": {"loss": "bisquare", "clip": 3},
}


def decay(x, height, rate):
    return height * array_namespace(x).exp(-rate * x)


def counts(signals, points=24, dtype=np.float64):
    rng, x = np.random.default_rng(0), np.linspace(0, 2, points)
    y = rng.poisson(decay(x, rng.uniform(80, 120, (signals, 1)), 1.0)).astype(dtype)
    return x.astype(dtype), y


def assert_same_fits(backend, found, expected):
    backend.assert_equal(found.status, backend.to_numpy(expected.status))
    ours, theirs, stderr = map(backend.to_numpy, (found.coef, expected.coef, expected.stderr))
    # The solver's default tolerance leaves far less than a twentieth of a standard error.
    assert np.all(abs(ours - theirs) <= stderr / 20)


def run(backend, kernel, *inputs):
    arrays = [backend.asarray(a) for a in inputs]
    compiled = cuda.Compiled(kernel, backend_of(arrays[0]))
    return backend.to_numpy(compiled(arrays, *inputs[0].shape))


def every_function(kind):
    kernel = Kernel(kind)
    a, b = kernel.input(Input(kind, shared=False, columns=2, along=False))
    kernel.outputs = [kernel.apply(op, a) for op in UNARY.split()]
    kernel.outputs += [kernel.apply(op, a, b) for op in BINARY.split()]
    return kernel


# The source


@in_both_precisions
def test_functions_are_those_of_their_names(backend, kind):
    given = np.random.default_rng(1).uniform(0.1, 0.9, (5, 2)).astype(f"f{kind // 8}")
    expected = [
        (getattr(np, op, None) or getattr(special, op))(given[:, 0]) for op in UNARY.split()
    ]
    expected += [getattr(np, op)(*given.T) for op in BINARY.split()]
    found = run(backend, every_function(kind), given)
    # CUDA's own bounds for these are up to 5 ulps, and NumPy's up to 4.
    np.testing.assert_allclose(found, expected, rtol=10 * np.finfo(given.dtype).eps)


@in_both_precisions
def test_constants_are_exact(backend, kind):
    info, kernel = np.finfo(f"f{kind // 8}"), Kernel(kind)
    numbers = [0.1, -1 / 3, -0.0, 1e22, 1e300, 1e-300, math.inf, -math.inf, math.nan]
    numbers += [float(info.max), float(info.tiny), 1 + float(info.eps)]
    kernel.input(Input(kind, shared=False, columns=1, along=False))
    kernel.outputs = [kernel.constant(number, kind) for number in numbers]
    with np.errstate(over="ignore"):
        expected = np.array(numbers, info.dtype)
    assert run(backend, kernel, np.ones((1, 1), info.dtype)).tobytes() == expected.tobytes()


def test_reductions_keep_nan_and_long_sums_keep_their_digits(backend):
    kernel, y = Kernel(SINGLE), np.full((4, 50_001), 0.1, np.float32)
    (point,) = kernel.input(Input(SINGLE, shared=False, columns=1, along=True))
    kernel.outputs = [kernel.apply(op, point) for op in ("sum", "max", "min")]
    y[0, -1], y[1, 0], y[2, 300], y[3, -1] = 2, np.nan, np.nan, np.nan
    expected = [y.sum(axis=1, dtype=float), y.max(axis=1), y.min(axis=1)]
    # Added in one sequence, the sum is out by 5e-4.
    np.testing.assert_allclose(run(backend, kernel, y), expected, rtol=1e-5)


def test_variables_of_a_loop_change_together(backend):
    kernel = Kernel(DOUBLE)
    a, b = kernel.input(Input(DOUBLE, shared=False, columns=2, along=False))
    with kernel.loop([kernel.apply("less", a, b), a, b], along=[False] * 3) as loop:
        _, a, b = loop.state
        loop.following = [kernel.apply("less", b, a), b, a]
    kernel.outputs = loop.results[1:]
    np.testing.assert_equal(run(backend, kernel, np.array([[1.0, 2], [4, 3]])), [[2, 4], [1, 3]])


@simulated
def test_no_name_of_the_users_reaches_the_source(backend):
    def quokka(wombat, numbat, bilby):
        return numbat * wombat + bilby

    source = registers.source_launched_by(
        lambda: backend.call(lsq.curve_fit, quokka, *counts(2), START, compile=True), backend.cupy
    )
    assert not any(word in source for word in ("quokka", "wombat", "numbat", "bilby", "#include"))


@simulated
@pytest.mark.parametrize("architecture", registers.ARCHITECTURES)
def test_nvrtc_compiles_for_old_and_new_cards(backend, architecture):
    if registers.nvrtc() is None:
        pytest.skip(f"needs {registers.WHEEL}, on Linux")
    fits, options = registers.fits(backend.cupy), OPTIONS["gaps-bounds"] | OPTIONS["gaps-huber"]
    calls = [
        fits["peaks"],
        fits["spots"],
        lambda: backend.call(lsq.curve_fit, decay, *counts(2), START, compile=True, **options),
    ]
    sources = [registers.source_launched_by(call, backend.cupy) for call in calls]
    sources += [cuda.source_of(every_function(kind)) for kind in (SINGLE, DOUBLE)]
    for source in sources:
        assert registers.usage_of(source, architecture).registers > 0


# Fits


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_kernel_agrees_with_array_code(backend, options):
    # The last block of threads is not full, and neither is the last block of each sum.
    x, y = counts(cuda.THREADS + 3, points=300)
    y[::3, 5::7] = np.nan
    found, expected = (
        backend.call(lsq.curve_fit, decay, x, y, START, compile=fuse, **options)
        for fuse in (True, False)
    )
    assert_same_fits(backend, found, expected)


def test_signals_need_not_be_contiguous(backend):
    x, y = counts(10)
    strided = backend.asarray(y.T).T[::2]
    found = lsq.curve_fit(decay, x, strided, START, compile=True)
    assert_same_fits(backend, found, backend.call(lsq.curve_fit, decay, x, y[::2], START))


@simulated
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fit_is_one_launch_on_the_inputs_device_and_seldom_waits(backend, dtype):
    x, y = map(backend.asarray, counts(50, dtype=dtype))
    with backend.simulation.counting() as tally:
        lsq.curve_fit(decay, x, y, START, compile=True)
    assert tally.operations["RawKernel"] == 1
    assert tally.devices == {backend.device.id}
    # To check the arguments, the trace at each end and the statuses; never for a step.
    assert tally.synchronisations.total() <= 6, tally.synchronisations


@pytest.mark.parametrize("error", ["compile", "launch"])
@simulated
def test_failed_kernel_warns_and_leaves_the_fit_to_array_code(backend, monkeypatch, error):
    monkeypatch.setattr(fusion, "_kept", OrderedDict())
    monkeypatch.setattr(solver, "is_worthwhile", lambda _: True)
    if error == "compile":
        source_of = cuda.source_of
        monkeypatch.setattr(cuda, "source_of", lambda kernel: source_of(kernel) + "#error broken")
    else:
        monkeypatch.setattr(cuda, "THREADS", 2048)
    x, y = counts(5)
    message = {"compile": "CompileException", "launch": "CUDA_ERROR_INVALID_VALUE"}[error]
    with pytest.warns(lsq.PerformanceWarning, match=message):
        found = backend.call(lsq.curve_fit, decay, x, y, START)
    expected = backend.call(lsq.curve_fit, decay, x, y, START, compile=False)
    backend.assert_equal(found.coef, backend.to_numpy(expected.coef))
    with pytest.warns(lsq.PerformanceWarning), pytest.raises(ValueError, match=message):
        backend.call(lsq.curve_fit, decay, x, y, START, compile=True)


def test_kernel_flushes_subnormals_in_single_precision_only(backend):
    for kind, expected in (SINGLE, 0), (DOUBLE, np.finfo(float).tiny / 2):
        kernel, info = Kernel(kind), np.finfo(f"f{kind // 8}")
        kernel.outputs = [kernel.apply("divide", *kernel.input(Input(kind, False, 2, False)))]
        assert run(backend, kernel, np.array([[info.tiny, 2]], info.dtype)) == expected
    assert np.finfo(np.float32).tiny / np.float32(2) > 0


@pytest.mark.filterwarnings("ignore::lsq_xp.FitWarning")
def test_signal_lost_to_flushing_is_out_of_range_as_in_array_code(backend):
    x, y = counts(6, dtype=np.float32)
    # Sound; all flushed; partly flushed; truly zero; flushed beside a gap; and flushed but failed.
    scales = np.array([1, 1e-42, 3e-40, 0, 1e-42, 1e-42])[:, None]
    y, start = (y * scales).astype(np.float32), np.array([START] * 6, np.float32)
    y[4, 3], y[5, 1:], start[1:, 0] = np.nan, np.nan, 3e-38
    found, expected = (
        backend.to_numpy(backend.call(lsq.curve_fit, decay, x, y, start, compile=fuse).status)
        for fuse in (True, False)
    )
    np.testing.assert_equal(found, expected)
    np.testing.assert_equal(found == lsq.Status.OUT_OF_RANGE, [0, 1, 1, 0, 1, 0])
