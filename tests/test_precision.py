"""y decides the precision, and any memory layout works."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    LINE,
    METHODS,
    QUADRATIC,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)


@pytest.mark.parametrize(
    "dtype",
    [
        "float32",
        "complex64",
        pytest.param("float64", marks=pytest.mark.float64),
        pytest.param("complex128", marks=[pytest.mark.float64, pytest.mark.uncompiled]),
    ],
)
def test_results_keep_the_dtype_of_y(backend, dtype):
    x, weights, real = shared_x(), some_weights(), np.finfo(dtype).dtype
    y = signals(x) + 1j * signals(x, seed=9) if "complex" in dtype else signals(x)
    y = with_gaps(y).astype(dtype)
    fit = backend.fit(x, y, QUADRATIC, weights=weights)

    answer = reference.loop(reference.powers(x, 2), y, weights)
    assert_fit_equals(backend, fit, answer, dtype=dtype)
    for member in fit.coef, fit(backend.asarray(x)):
        assert backend.to_numpy(member).dtype == dtype
    for member in fit.rss, fit.cost, fit.stderr:
        assert backend.to_numpy(member).dtype == real


@pytest.mark.float64
@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", ["float32", "int32", "uint8"])
def test_narrow_x_does_not_lower_the_precision_of_y(backend, dtype):
    x = np.arange(1, 240, 10).astype(dtype)
    y = signals(x / 100.0)
    answer = reference.loop(reference.powers(x, 2), y)
    fit = backend.fit(x, y, QUADRATIC)
    backend.assert_close(fit.coef, answer.coef, scale=200.0 ** -np.arange(3), cond=30)


@pytest.mark.only("numpy", "jax", "jax-jit", "torch", "cupy")
def test_half_precision_becomes_float32(backend):
    x = shared_x()
    y = (100 * signals(x)).astype(np.float16)  # its squares overflow half precision
    fit = backend.fit(x, y, QUADRATIC)
    assert backend.to_numpy(fit.coef).dtype == np.float32
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y), dtype="float32")


@pytest.mark.parametrize(
    "dtype",
    ["int32", *(pytest.param(d, marks=pytest.mark.uncompiled) for d in ("int64", "uint8", "bool"))],
)
def test_integers_and_booleans_become_the_default_float(backend, dtype):
    x = shared_x()
    y = np.abs(10 * signals(x)).astype(int)
    y = y > 15 if dtype == "bool" else y.astype(dtype)
    fit = backend.fit(x, y, QUADRATIC)
    assert backend.to_numpy(fit.coef).dtype == backend.default_float
    answer = reference.loop(reference.powers(x, 2), y)
    assert_fit_equals(backend, fit, answer, dtype=backend.default_float)


@pytest.mark.uncompiled
def test_integer_x_is_centred_before_it_is_cast_to_float32(backend):
    x, y = 1_700_000_000 + 60 * np.arange(5), np.array([10, 13, 16, 19, 22], np.float32)
    fit = backend.fit(x, y, LINE)
    backend.assert_close(fit.coef[1], 0.05, dtype="float32")
    backend.assert_close(fit(backend.asarray(x)), y, dtype="float32")


def read_only(array):
    return np.broadcast_to(array, array.shape)


def byte_swapped(array):
    return array.astype(array.dtype.newbyteorder())


def reversed_strides(array):
    return np.flip(np.flip(array).copy())


def every_other(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


LAYOUTS = [read_only, byte_swapped, reversed_strides, every_other, np.asfortranarray]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_numpy_layout_works_beside_any_backend(backend, layout):
    x, weights = own_x(), some_weights()
    y = with_gaps(signals(x))
    fit = lsq.fit(layout(x), backend.asarray(y), QUADRATIC, weights=layout(weights))
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y, weights))


@pytest.mark.only("numpy")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_any_layout_of_y_works(backend, layout, dtype, gaps):
    x = shared_x()
    y = with_gaps(signals(x), gaps).astype(dtype)
    fit = lsq.fit(x, layout(y), QUADRATIC)
    assert fit.coef.dtype == dtype
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y), dtype=dtype)


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make_x", [shared_x, own_x])
@pytest.mark.parametrize("option", ["weights", "sigma"])
def test_inputs_are_never_written_to(backend, method, make_x, option):
    originals = make_x(), with_gaps(signals(make_x())), with_gaps(some_weights(), 0.3)
    x, y, spread = (backend.asarray(array) for array in originals)
    fit = lsq.fit(x, y, QUADRATIC, method=method, **{option: spread})
    fit.band(x)
    for array, original in zip((x, y, spread), originals, strict=True):
        backend.assert_equal(array, original.astype(backend.real))
