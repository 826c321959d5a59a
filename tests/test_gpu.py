"""What a GPU needs of the library, shown on the simulation of CuPy."""

import tracemalloc

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    QUADRATIC,
    matrices,
    own_x,
    right_sides,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

pytestmark = pytest.mark.only("cupy-sim")

MEGABYTE = 2**20
LAYOUTS = ["shared", "shared-weights", "gaps", "weights", "own-x", "own-x-gaps-weights"]
BASES = {
    "quadratic": QUADRATIC,
    "chebyshev": lsq.Chebyshev(5),
    "seasons": lsq.Polynomial(1) + lsq.Fourier(2, period=1.3),
}


@pytest.fixture
def cupy(backend):
    """The module, with the data's device current."""
    with backend.device:
        yield backend.cupy


def problem(layout, count, points=64):
    x = own_x((count,), points) if "own-x" in layout else shared_x(points)
    arrays = {"x": x, "y": signals(x, (count,))}
    if "gaps" in layout:
        arrays["y"] = with_gaps(arrays["y"])
    if "weights" in layout:
        arrays["weights"] = some_weights((points,) if "shared" in layout else (count, points))
    return arrays


def counted_fit(backend, arrays, basis=QUADRATIC):
    arrays = {name: backend.asarray(array) for name, array in arrays.items()}
    with backend.simulation.counting() as tally:
        fit = lsq.fit(basis=basis, **arrays)
    backend.assert_equal(fit.status, lsq.Status.OK)
    return fit, tally


# The simulation's own rules


@pytest.mark.parametrize(
    "mistake",
    [
        lambda cupy, a: np.asarray(a),
        lambda cupy, a: np.sin(a),
        lambda cupy, a: a + np.ones(3),
        lambda cupy, a: np.ones(3) + a,
        lambda cupy, a: a * [1, 2, 3],
        lambda cupy, a: cupy.maximum(a, [1, 2, 3]),
        lambda cupy, a: cupy.sum([1, 2, 3]),
        lambda cupy, a: cupy.stack([a, np.ones(3)]),
        lambda cupy, a: cupy.asarray([a[0], a[1]]),
        lambda cupy, a: a.__setitem__(..., np.ones(3)),
        lambda cupy, a: range(cupy.argmax(a)),
    ],
)
def test_nothing_crosses_to_or_from_the_host_implicitly(cupy, mistake):
    with pytest.raises(TypeError):
        mistake(cupy, cupy.ones(3))


def test_reductions_and_elements_are_0d_arrays(backend, cupy):
    a = cupy.arange(3.0)
    for result in (backend.xp.sum(a), a.max(), backend.xp.any(a), a[1], a @ a, a[1] + a[2]):
        assert backend.owns(result)
        assert result.shape == ()


def test_solve_does_not_broadcast(backend, cupy):
    a, b = matrices((4, 3, 3)), right_sides((4, 3, 2))
    backend.assert_close(backend.call(cupy.linalg.solve, a, b), np.linalg.solve(a, b))
    for unmatched in ((a[:1], b), (a, b[:1]), (a, b[0])):
        with pytest.raises(ValueError, match="shape"):
            backend.call(cupy.linalg.solve, *unmatched)


@pytest.mark.parametrize(
    ("name", "bad"), [("cholesky", -1), ("inv", 0), ("solve", 0), ("svd", np.nan)]
)
def test_failed_factorisation_is_silent_and_spares_the_others(backend, cupy, name, bad):
    stack = np.stack([4 * np.eye(2), bad * np.eye(2)])
    arguments = (stack, np.ones((2, 2, 1))) if name == "solve" else (stack,)
    options = {"compute_uv": False} if name == "svd" else {}
    result = backend.call(getattr(cupy.linalg, name), *arguments, **options)
    backend.assert_close(result[0], getattr(np.linalg, name)(*(a[0] for a in arguments), **options))
    assert np.isfinite(result.get()).all()


def test_arrays_are_made_on_the_current_device_and_do_not_mix(backend):
    there, here = backend.asarray(np.ones(3)), backend.xp.ones(3, device=backend.device)
    assert here.device == backend.cupy.cuda.Device() != there.device
    assert backend.owns(there[1:].reshape(2, 1))
    with pytest.raises(ValueError, match="current device"):
        there + there
    with backend.device, pytest.raises(ValueError, match="current device"):
        there + here


@pytest.mark.parametrize(
    ("action", "waits"),
    [
        (lambda xp, a: bool(xp.any(a)), 1),
        (lambda xp, a: float(a[0]) + int(a[1]), 2),
        (lambda xp, a: a.get(), 1),
        (lambda xp, a: a[a > 0], 1),
        (lambda xp, a: a.__setitem__(a > 0, 1), 1),
        (lambda xp, a: xp.nonzero(a), 1),
        (lambda xp, a: xp.repeat(a, xp.arange(3)), 1),
        (lambda xp, a: xp.clip(a, min=1), 2),
        (lambda xp, a: xp.where(a > 0, xp.log(a), xp.exp(1j * a)), 0),
        (lambda xp, a: xp.take_along_axis(xp.sort(a), xp.argsort(a, descending=True)), 0),
        (lambda xp, a: xp.cumulative_sum(xp.roll(a, 1), include_initial=True), 0),
    ],
)
def test_synchronisations_are_counted(backend, cupy, action, waits):
    a = cupy.arange(3.0)
    with backend.simulation.counting() as tally:
        action(backend.xp, a)
    assert tally.synchronisations.total() == waits


def test_kernels_and_stacked_factorisations_are_counted_and_views_are_not(backend, cupy):
    a = backend.asarray(matrices((4, 3, 2)))
    with backend.simulation.counting() as tally:
        cupy.linalg.qr(a + a[:1])
        cupy.linalg.svd(a.reshape(12, 2).T)
        a.mT.reshape(-1)
    assert tally.operations == {"add": 1, "linalg.qr": 1, "linalg.svd": 1, "reshape": 1}
    assert tally.stacked == {"qr": 1}


def test_kernels_flush_subnormals_in_single_precision_and_copies_keep_them(backend, cupy):
    values = np.array([1e-39, 2e-38], np.float32)
    a = cupy.asarray(values)
    backend.assert_equal(a != 0, [False, True])
    backend.assert_equal(a / 2, 0)
    backend.assert_equal(a.astype(float), [0, values[1]])
    backend.assert_equal(cupy.where(a == a, a.copy(), 0), values)
    backend.assert_equal(cupy.asarray(1e-310) / 2, 5e-311)


def test_remainder_is_rounded_and_fmod_is_not(backend, cupy):
    far = cupy.asarray(1.7e9)
    backend.assert_equal(cupy.fmod(far, 0.7), 1.7e9 % 0.7)
    assert float(cupy.remainder(far, 0.7)) == float(far % 0.7) != 1.7e9 % 0.7


def test_tf32_rounds_the_operands_of_a_product(backend, cupy, monkeypatch):
    a = cupy.full((1, 1), 1 + 2.0**-12, cupy.float32)
    assert float((a @ a)[0, 0]) > 1
    monkeypatch.setenv("CUPY_TF32", "1")
    backend.assert_equal(a @ a, 1)


# `a` is 4 x 6 and `stack` is 2 x 4 x 6. Sizes are in float64 or int64 elements, of 8 bytes.
TRAFFIC = {
    "view": (lambda cupy, a, stack: a.T[1:], 0, 0),
    "empty": (lambda cupy, a, stack: cupy.empty_like(a), 0, 0),
    "zeros": (lambda cupy, a, stack: cupy.zeros(5), 0, 5),
    "zeros_like": (lambda cupy, a, stack: cupy.zeros_like(a), 0, 24),
    "upload": (lambda cupy, a, stack: cupy.asarray([1.0, 2.0]), 0, 2),
    "function": (lambda cupy, a, stack: cupy.exp(a), 24, 24),
    "out": (lambda cupy, a, stack: cupy.exp(a, out=stack[0]), 24, 24),
    "number": (lambda cupy, a, stack: np.float64(2) * a, 24, 24),
    "operator": (lambda cupy, a, stack: a + stack, 72, 48),
    "in place": (lambda cupy, a, stack: stack.__iadd__(a), 72, 48),
    "comparison": (lambda cupy, a, stack: a > 0, 24, 3),
    "same operand twice": (lambda cupy, a, stack: a * a[...], 24, 24),
    "two halves": (lambda cupy, a, stack: stack[0] * stack[1], 48, 24),
    "broadcast": (lambda cupy, a, stack: -cupy.broadcast_to(a[0], (4, 6)), 6, 24),
    "strided": (lambda cupy, a, stack: -a[:, ::2], 12, 12),
    "reduction": (lambda cupy, a, stack: a.sum(), 24, 1),
    "list of operands": (lambda cupy, a, stack: cupy.concatenate([a, stack[0]]), 48, 48),
    "two results": (lambda cupy, a, stack: cupy.linalg.qr(a.T), 24, 24 + 16),
    "astype": (lambda cupy, a, stack: a.astype("float32"), 24, 12),
    "copy": (lambda cupy, a, stack: a.copy(), 24, 24),
    "array": (lambda cupy, a, stack: cupy.array(a), 24, 24),
    "copying view": (lambda cupy, a, stack: a.T.reshape(-1), 24, 24),
    "setitem": (lambda cupy, a, stack: stack.__setitem__(0, a[0]), 6, 24),
    "scatter": (lambda cupy, a, stack: a.__setitem__([0, 2], 1.0), 2, 12),
    "gather": (lambda cupy, a, stack: a[[0, 2]], 2 + 12, 12),
    "take": (lambda cupy, a, stack: cupy.take(a, cupy.arange(2), axis=0), 2 + 12, 2 + 12),
    "plain product": (lambda cupy, a, stack: a @ stack[0].T, 48, 16),
    "plain product, strided": (lambda cupy, a, stack: a[:, :3].T @ a, 12 + 36, 12 + 18),
    "stacked product": (lambda cupy, a, stack: stack @ a.reshape(6, 4), 72, 32),
    "stacked, transposed": (lambda cupy, a, stack: cupy.matmul(stack, a.T), 24 + 72, 24 + 32),
    "stacked, broadcast": (
        lambda cupy, a, stack: stack @ cupy.broadcast_to(a.reshape(6, 4), (2, 6, 4)),
        24 + 96,
        48 + 32,
    ),
}


@pytest.mark.parametrize(("action", "read", "written"), TRAFFIC.values(), ids=TRAFFIC)
def test_bytes_read_and_written_are_counted(backend, cupy, action, read, written):
    a, stack = cupy.ones((4, 6)), cupy.ones((2, 4, 6))
    with backend.simulation.counting() as tally:
        action(cupy, a, stack)
    assert (tally.bytes_read, tally.bytes_written) == (8 * read, 8 * written)


# The library


@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_well_conditioned_fit_waits_at_most_twice_and_factorises_no_stack(backend, layout, basis):
    _, tally = counted_fit(backend, problem(layout, 50), basis)
    assert tally.synchronisations.total() <= 2, tally.synchronisations
    assert not {"qr", "svd"} & set(tally.stacked)


@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_operations_do_not_grow_with_the_batch(backend, layout, basis):
    # The larger batch would take several tiles on the host.
    few, many = (counted_fit(backend, problem(layout, n), basis)[1] for n in (20, 20_000))
    assert 0 < many.operations.total() <= few.operations.total()
    assert many.synchronisations == few.synchronisations
    assert many.uploads == few.uploads


@pytest.mark.parametrize("layout", ["shared", "gaps", "own-x-gaps-weights"])
def test_tiles_follow_the_free_memory_of_the_inputs_device(backend, layout):
    arrays, memory = problem(layout, 2_000), backend.simulation.memory
    whole, unhindered = counted_fit(backend, arrays)

    def operations(device, **sizes):
        with memory(device, **sizes):
            fit, tally = counted_fit(backend, arrays)
        backend.assert_close(fit.coef, backend.to_numpy(whole.coef))
        return tally.operations.total()

    roomy, tight = (operations(backend.device, free=n * MEGABYTE) for n in (8, 2))
    assert unhindered.operations.total() < roomy < tight
    assert operations(backend.device, free=2 * MEGABYTE, pooled=6 * MEGABYTE) == roomy
    assert operations(backend.cupy.cuda.Device(), free=0) == unhindered.operations.total()
    # The pool's limit does not show in the free memory.
    assert operations(backend.device, limit=100 * MEGABYTE, used=92 * MEGABYTE) == roomy
    assert operations(backend.device, free=0) == operations(backend.device, free=4 * MEGABYTE)
    # Another allocator may hold the whole device in a pool of its own.
    assert operations(backend.device, free=0, allocator=print) == unhindered.operations.total()


@pytest.mark.parametrize("layout", ["shared", "gaps", "own-x-gaps-weights"])
def test_batch_larger_than_the_free_memory_is_fitted_within_it(backend, layout):
    arrays = {name: backend.asarray(a) for name, a in problem(layout, 4_000, 512).items()}
    free = arrays["y"].nbytes // 2
    # The simulated device's memory is NumPy's, which tracemalloc sees.
    tracemalloc.start()
    try:
        with backend.simulation.memory(backend.device, free=free):
            lsq.fit(basis=QUADRATIC, **arrays)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < free


def test_work_happens_on_the_inputs_device_and_leaves_the_current_one(backend):
    x, current = shared_x(), backend.cupy.cuda.Device()
    y, a = with_gaps(signals(x)), matrices((4, 6, 3))
    assert current != backend.device
    with backend.simulation.counting() as tally:
        fit = lsq.fit(x, backend.asarray(y), QUADRATIC)
        results = [fit.ok, fit.cov, fit.stderr, fit(x), fit.band(x), fit.derivative(x)]
        results += [backend.call(lsq.pinv, a), backend.call(lsq.lstsq, a, right_sides((4, 6, 1))).x]
    assert tally.devices == {backend.device.id}
    assert all(map(backend.owns, results))
    assert backend.cupy.cuda.Device() == current
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y))


def test_inputs_on_two_devices_are_refused(backend):
    x = shared_x()
    with pytest.raises(ValueError, match="move them to one device"):
        lsq.fit(backend.cupy.asarray(x), backend.asarray(signals(x)), QUADRATIC)
