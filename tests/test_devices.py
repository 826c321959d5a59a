"""No setting of a library, and no habit of a device, silently costs digits or memory."""

import ast
import contextlib
import re
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._backend import backend_of, blas
from tests.support.calls import CALLS, X, Y, flat
from tests.support.differences import quietly
from tests.support.problems import LINE, own_x

MEGABYTE = 2**20
SINGLE = Y[0].astype(np.float32)


# Precision


def values_and_gradient(backend, name, forward, backward):
    y = backend.asarray(SINGLE).requires_grad_()
    with forward():
        values = flat(quietly(CALLS[name], y))
    with backward():
        values.square().sum().backward()
    return backend.to_numpy(values), backend.to_numpy(y.grad)


@pytest.mark.only("torch")
@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_no_value_and_no_gradient(backend, name):
    def autocast():
        return backend.torch.autocast(backend.device.type, backend.torch.bfloat16)

    expected = values_and_gradient(backend, name, contextlib.nullcontext, contextlib.nullcontext)
    found = values_and_gradient(backend, name, autocast, autocast)
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, strict=True)


@pytest.mark.only("torch")
def test_a_slope_on_a_pedestal_under_autocast_which_stays_on(backend):
    x, torch = np.linspace(0, 1, 128), backend.torch
    y = backend.asarray(np.tile(300 + 2 * x, (32, 1)).astype(np.float32))
    with torch.autocast(backend.device.type, torch.bfloat16):
        coef = lsq.fit(x, y, LINE).coef
        assert (y @ y.T).dtype == torch.bfloat16
    backend.assert_close(coef, np.tile([300.0, 2.0], (32, 1)), dtype=np.float32)


@pytest.fixture
def lowered_products(backend):
    """A context that allows TF32 or bfloat16, and fails any product that the setting reaches."""
    from torch.utils._python_dispatch import TorchDispatchMode

    torch = backend.torch
    if backend.device.type == "mps":
        pytest.skip("MPS has no setting for the precision of products")

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, _types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if re.fullmatch(r"(add|badd)?b?m[mv]", function.overloadpacket.__name__):
                assert result.dtype not in (torch.float32, torch.complex64), function
            # Other threads must never see the setting change.
            assert torch.get_float32_matmul_precision() == "medium"
            return result

    @contextlib.contextmanager
    def lowered():
        before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("medium")
        try:
            with Watch():
                yield
        finally:
            torch.set_float32_matmul_precision(before)

    return lowered


@pytest.mark.only("torch")
@pytest.mark.parametrize("name", CALLS)
def test_no_product_follows_a_lowered_matmul_precision(backend, lowered_products, name):
    values, gradient = values_and_gradient(backend, name, lowered_products, lowered_products)
    assert values.dtype == gradient.dtype == np.float32
    # The setting may also change between the two passes.
    values_and_gradient(backend, name, contextlib.nullcontext, lowered_products)


@pytest.mark.only("cupy-sim")
@pytest.mark.parametrize("name", CALLS)
def test_cupy_tf32_costs_no_digits(backend, monkeypatch, name):
    with backend.current():
        expected = flat(quietly(CALLS[name], backend.asarray(SINGLE))).get()
        monkeypatch.setenv("CUPY_TF32", "1")
        found = flat(quietly(CALLS[name], backend.asarray(SINGLE)))
    assert found.dtype == np.float32
    backend.assert_close(found, expected, dtype=np.float32)


@pytest.mark.float64
def test_fourier_far_from_its_origin_keeps_its_phase(backend):
    x = 1.7e9 + np.arange(40) / 8
    y = np.sin(2 * np.pi * np.fmod(x, 0.7) / 0.7)
    backend.assert_close(backend.fit(x, y, lsq.Fourier(1, 0.7)).coef, [0.0, 0.0, 1.0])


# Subnormals

SUBNORMAL_CALLS = {
    "fit": lambda y: lsq.fit(X, y, LINE),
    "weights": lambda y: lsq.fit(X, y, lsq.Chebyshev(1), weights=1 + X, where=X > 0),
    "complex": lambda y: lsq.fit(X, y, lsq.Fourier(1, 9.0, "complex")),
    "huber": lambda y: lsq.fit(X, y, LINE, loss="huber"),
    "select_degree": lambda y: lsq.select_degree(X, y, 2),
    "lstsq": lambda y: lsq.lstsq(np.vander(X, 2).astype(np.float32), y[..., None]),
}


@pytest.mark.parametrize(
    "name",
    [n if n == "fit" else pytest.param(n, marks=pytest.mark.uncompiled) for n in SUBNORMAL_CALLS],
)
def test_data_that_the_device_reads_as_zero_are_not_ok(backend, name):
    if not backend.flushes(np.float32):
        pytest.skip("the device keeps subnormals")
    # All flushed, half flushed, zeros of either sign, and one flushed among ordinary numbers.
    y = np.outer([1e-39, 5e-39, 0, -0.0, 1], 1 + X).astype(np.float32)
    y[-1, 3] = 1e-39
    with backend.warns("OUT_OF_RANGE"):
        found = backend.call(SUBNORMAL_CALLS[name], y)
    backend.assert_equal(found.status, [Status.OUT_OF_RANGE] * 2 + [Status.OK] * 3)


@pytest.mark.uncompiled
def test_a_matrix_that_the_device_reads_partly_as_zero_is_not_ok(backend):
    if not backend.flushes(np.float32):
        pytest.skip("the device keeps subnormals")
    a, b = (1e-38 * np.vander(X, 2) + 2e-38 * np.eye(len(X), 2)), 1e-20 * SINGLE[0]
    with backend.warns("OUT_OF_RANGE"):
        found = backend.call(lsq.lstsq, a.astype(np.float32), b)
    backend.assert_equal(found.status, Status.OUT_OF_RANGE)


# Memory


@pytest.mark.only("torch")
@pytest.mark.parametrize(
    ("free", "fraction", "allocator", "tile"),
    [
        (400, 1.0, "native", 125),
        (400, 0.2, "native", 25),
        (0, 0.1, "native", 1),
        (0, 1.0, "pluggable", 64),
    ],
)
def test_torch_tiles_fit_the_process_fraction(
    backend, monkeypatch, free, fraction, allocator, tile
):
    torch = backend.torch
    reported = {
        "mem_get_info": (free * MEGABYTE, 1000 * MEGABYTE),
        "memory_reserved": 200 * MEGABYTE,
        "memory_allocated": 100 * MEGABYTE,
        "get_per_process_memory_fraction": fraction,
        "get_allocator_backend": allocator,
    }
    for name, value in reported.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    ours = backend_of(backend.asarray(SINGLE))
    ours.device = torch.device("cuda", 0)
    assert ours._tile_bytes() == tile * MEGABYTE


@pytest.mark.only("jax-jit")
@pytest.mark.parametrize(("in_use", "tile"), [(0, 250), (600, 100), (1000, 1)])
def test_jax_tiles_fit_beside_the_memory_in_use(backend, monkeypatch, in_use, tile):
    ours = backend_of(backend.asarray(SINGLE))
    memory = {"bytes_limit": 1000 * MEGABYTE, "bytes_in_use": in_use * MEGABYTE}
    device = SimpleNamespace(memory_stats=lambda: memory)
    monkeypatch.setattr(backend.jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(backend.jax, "local_devices", lambda: [device])
    assert ours._tile_bytes() == tile * MEGABYTE


# Cores and cards


@pytest.mark.parametrize(
    ("setting", "threads"), [("1", 1), ("3,1", 3), ("64", 4), ("", 4), ("0", 4), ("many", 4)]
)
def test_omp_num_threads_holds_where_blas_cannot_be_limited(monkeypatch, setting, threads):
    monkeypatch.setattr(blas, "_libraries", list)
    monkeypatch.setattr(blas, "cores", lambda: 4)
    monkeypatch.setattr(blas, "_OMP_NUM_THREADS", setting)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # too late, as when a Dask cluster starts
    with blas.BLAS_LIMIT.held() as share:
        assert share == threads


def test_omp_num_threads_of_one_keeps_a_large_fit_on_the_callers_thread(monkeypatch):
    seen, x = set(), own_x((60_000,))
    monkeypatch.setattr(blas, "_OMP_NUM_THREADS", "1")
    lsq.fit(x, x, lsq.Functions(lambda x: seen.add(threading.get_ident()) or x))
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize(
    ("driver", "cards", "extra"),
    [
        ("13.0", "8.6\n", "cupy-cuda13"),
        ("13.0", "12.0\n7.5\n", "cupy-cuda13"),
        ("13.0", "8.6\n7.0\n", "cupy-cuda12"),
        ("13.0", "6.1\n", "cupy-cuda12"),
        ("13.0", "[N/A]\n", "cupy-cuda12"),
        ("12.4", "8.6\n", "cupy-cuda12"),
        ("11.8", "8.6\n", None),
    ],
)
def test_nox_chooses_a_cuda_that_compiles_for_every_card(driver, cards, extra):
    # The function alone, since the file imports nox and looks at this machine.
    tree = ast.parse((Path(__file__).parents[1] / "noxfile.py").read_text("utf-8"))
    (function,) = (node for node in tree.body if getattr(node, "name", "") == "find_cupy_extra")
    names = {"re": re, "output_of": lambda _, *query: cards if query else f"CUDA Version: {driver}"}
    exec(ast.unparse(function), names)
    assert names["find_cupy_extra"]() == extra
