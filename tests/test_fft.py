"""`lsq.fft` against `numpy.fft`, and the identities that it rests on."""

import math

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import fft as F  # noqa: N812 (short, beside numpy's)
from lsq_xp._backend import constant_tables
from lsq_xp._linear import even_grid
from tests.support import reference
from tests.support.checks import assert_fit_equals, refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import right_sides

KINDS = ("fft", "ifft", "rfft", "irfft")


def noise(shape, kind="fft"):
    return right_sides(shape, complex_=kind != "rfft")


def assert_transform(backend, actual, expected, n, dtype=None):
    actual = backend.to_numpy(actual)
    assert actual.shape == expected.shape
    bound = 20 * np.finfo(dtype or backend.real).eps * math.log2(2 * n)
    assert np.linalg.norm(actual - expected) <= bound * np.linalg.norm(expected)


def check_kinds(backend, n, radix, rows=3, kinds=KINDS):
    for kind in kinds:
        x = noise((rows, n // 2 + 1 if kind == "irfft" else n), kind)
        actual = backend.call(getattr(F, kind), x, n, radix=radix)
        assert_transform(backend, actual, getattr(np.fft, kind)(x, n), n)


@pytest.mark.uncompiled
@pytest.mark.parametrize("radix", [None, 2])
def test_every_short_length(backend, radix):
    for n in [*range(1, 41), 64, 74, 97, 256, 1000, 1024, 2310]:
        check_kinds(backend, n, radix)


@pytest.mark.parametrize(("n", "radix"), [(96, None), (37, None), (6, 2)])
def test_each_algorithm(backend, n, radix):
    check_kinds(backend, n, radix)


@pytest.mark.only("numpy", "strict-no-float64")
@pytest.mark.parametrize(
    ("n", "radix"), [(2**20, None), (2**20, 2), (1_048_573, None), (65_537, 2)]
)
def test_long_lengths(backend, n, radix):
    check_kinds(backend, n, radix, rows=1, kinds=["fft"])


def test_a_batch_of_many_tiles(backend):
    check_kinds(backend, 64, None, rows=5003, kinds=["fft"])


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("norm", [None, "ortho", "forward"])
@pytest.mark.parametrize(("n", "axis"), [(None, 0), (4, 1), (15, -1), (12, -3)])
def test_n_axis_and_norm_follow_numpy(backend, kind, norm, n, axis):
    x = noise((5, 6, 7), kind)
    actual = backend.call(getattr(F, kind), x, n, axis, norm)
    assert_transform(backend, actual, getattr(np.fft, kind)(x, n, axis, norm), 16)


def test_nothing_is_padded_and_single_precision_stays(backend):
    root = math.sqrt(3) / 2
    actual = backend.call(F.fft, np.array([1, 2, 3]))
    backend.assert_close(
        actual, [6, -1.5 + root * 1j, -1.5 - root * 1j], dtype=backend.default_float
    )
    single = backend.to_numpy(backend.call(F.fft, np.array([1, 2, 3, 4], np.float32)))
    assert single.dtype == np.complex64
    np.testing.assert_array_equal(single, [10, -2 + 2j, -2, -2 - 2j])


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 37, 64])
def test_a_bad_value_stays_in_its_row_and_the_input_is_kept(backend, kind, n):
    x = noise((4, n), kind)
    expected = getattr(np.fft, kind)(x, n)
    x[1, 0], x[2, 0] = np.nan, np.inf
    given = backend.asarray(x)
    found = getattr(F, kind)(given, n)
    assert not np.isfinite(backend.to_numpy(found)[1:3]).all(axis=1).any()
    with backend.current():
        backend.assert_close(found[::3, :], expected[::3])
        found[...] = 0
    backend.assert_equal(given, x.astype(backend.to_numpy(given).dtype))


def test_an_empty_batch(backend):
    assert backend.call(F.rfft, np.zeros((0, 8))).shape == (0, 5)


@pytest.mark.parametrize("n", [1, 2, 12, 16])
def test_roots_and_matrices(backend, n):
    options = {"xp": backend.xp, "device": backend.device}
    options["dtype"] = backend.asarray([1j]).dtype
    roots, forward = F.roots_of_unity(n, **options), F.dft_matrix(n, **options)
    backend.assert_close(roots, np.exp(2j * np.pi * np.arange(n) / n))
    backend.assert_close(forward, np.fft.fft(np.eye(n)))
    roots, forward = backend.to_numpy(roots), backend.to_numpy(forward)
    backward = backend.to_numpy(F.dft_matrix(n, sign=1, **options))
    tolerance = 10 * n * np.finfo(backend.real).eps
    sums = [np.sum(roots**k) for k in range(n + 1)]
    np.testing.assert_allclose(sums, n * (np.arange(n + 1) % n == 0), atol=n * tolerance)
    np.testing.assert_allclose(backward @ forward / n, np.eye(n), atol=tolerance)


def test_the_matrix_splits_into_two_of_half_the_size():
    half, twiddle = F.dft_matrix(8), np.diag(F.roots_of_unity(16)[:8].conj())
    split = np.block([[half, twiddle @ half], [half, -twiddle @ half]])
    np.testing.assert_allclose(F.dft_matrix(16)[:, np.r_[0:16:2, 1:16:2]], split, atol=1e-15)


def test_parseval():
    x = noise((3, 45))
    energy = np.sum(abs(F.fft(x)) ** 2, axis=1) / 45
    np.testing.assert_allclose(energy, np.sum(abs(x) ** 2, axis=1), rtol=1e-14)


def test_bit_reversal(backend):
    order = F.bit_reversal(64, xp=backend.xp, device=backend.device)
    backend.assert_equal(order, [int(f"{k:06b}"[::-1], 2) for k in range(64)])


def test_a_caller_cannot_spoil_the_tables():
    F.roots_of_unity(8)[:], F.bit_reversal(8)[:] = 0, 0
    assert F.roots_of_unity(8)[2] == 1j
    assert F.bit_reversal(8)[1] == 4


def test_the_tables_are_bounded(monkeypatch):
    monkeypatch.setattr(constant_tables, "_CACHE_BYTES", 20_000)
    monkeypatch.setattr(constant_tables, "_CACHE", constant_tables._Cache())
    for n in range(100, 2000, 100):
        F.roots_of_unity(n)
        assert (
            0 < sum(table.nbytes for table, _ in constant_tables._CACHE.entries.values()) <= 20_000
        )


@differentiable
def test_derivatives(backend):
    def outputs(x, z):
        return F.rfft(x), F.irfft(z), F.fft(z, 37), F.ifft(z, 4, radix=2)

    check_derivatives(backend, outputs, noise((2, 12), "rfft"), noise((2, 5)), second=False)


@pytest.mark.only("jax")
def test_no_tracer_outlives_its_trace(backend):
    x = noise((3, 41))
    with backend.jax.checking_leaks():
        mapped = backend.jax.jit(backend.jax.vmap(F.fft))(x)
    for actual in mapped, backend.call(F.fft, x):
        assert_transform(backend, actual, np.fft.fft(x), 41)


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("n", lambda: F.fft([1, 2], 0)),
        ("n", lambda: F.fft([1, 2], 2.5)),
        ("n", lambda: F.fft([1, 2], 2**30 + 1)),
        ("n", lambda: F.fft([])),
        ("n", lambda: F.irfft([1])),
        ("axis", lambda: F.fft([1, 2], axis=1)),
        ("norm", lambda: F.fft([1, 2], norm="unit")),
        ("radix", lambda: F.fft([1, 2], radix=4)),
        ("x", lambda: F.fft(1.0)),
        ("x", lambda: F.fft(["a"])),
        ("x", lambda: F.rfft([1j, 2])),
        ("n", lambda: F.dft_matrix(2**15 + 1)),
        ("sign", lambda: F.dft_matrix(2, sign=0)),
        ("n", lambda: F.bit_reversal(12)),
        ("dtype", lambda: F.roots_of_unity(2, dtype=int)),
        ("xp", lambda: F.roots_of_unity(2, xp="numpy")),
    ],
)
def test_bad_calls(argument, call):
    with refused(argument):
        call()


@pytest.mark.uncompiled
@pytest.mark.parametrize("kind", ["full", "cos", "sin", "complex"])
@pytest.mark.parametrize(("step", "complex_"), [(3.0, False), (-1.0, True), (1.01, False)])
def test_long_fourier_fits_on_an_even_grid(backend, monkeypatch, kind, step, complex_):
    calls, transform = [], even_grid.transform
    monkeypatch.setattr(even_grid, "transform", lambda *a: calls.append(a) or transform(*a))
    x, y = 7.5 + step * np.arange(150), right_sides((3, 150), complex_=complex_)
    y[1, 5] = np.nan
    fit = backend.fit(x, y, lsq.Fourier(20, 150, kind))
    answer = reference.loop(reference.fourier(x, 20, 150, kind), y)
    assert_fit_equals(backend, fit, answer._replace(cond=20))
    backend.assert_close(fit.stderr, answer.stderr, cond=20)
    assert len(calls) == (step != 1.01 and "cupy" not in backend.xp.__name__)
