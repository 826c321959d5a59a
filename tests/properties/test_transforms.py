"""Drawn transforms agree with `numpy.fft`, and their inverses undo them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsq_xp as lsq
from tests.properties.draws import BATCHES, SEEDS, dtypes

pytestmark = pytest.mark.uncompiled

# Powers of two, smooth lengths, and those that need Bluestein's convolution.
LENGTHS = st.sampled_from([37, 64, 360, 1, 2, 31, 74, 1024, 1031]) | st.integers(1, 300)
NORMS = st.sampled_from(["backward", "ortho", "forward"])


def draw_signals(data, backend, *, real):
    batch, dtype = data.draw(BATCHES), data.draw(dtypes(backend))
    axis = data.draw(st.integers(-len(batch) - 1, len(batch)))
    rng = np.random.default_rng(data.draw(SEEDS))
    a, b = rng.standard_normal((2, *batch, data.draw(LENGTHS))).astype(dtype)
    return np.moveaxis(a if real else a + 1j * b, -1, axis), axis


def assert_within_bound(actual, expected, n, axis, transforms=1):
    """The documented bound on the relative error of each signal."""
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    bound = transforms * 20 * np.finfo(expected.dtype).eps * np.log2(2 * n)
    error, size = (np.linalg.norm(a, axis=axis) for a in (actual - expected, expected))
    assert np.all(error <= bound * size), error / size


@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft"])
@given(data=st.data(), n=st.none() | LENGTHS, norm=NORMS)
def test_transforms_agree_with_numpy(backend, name, data, n, norm):
    x, axis = draw_signals(data, backend, real=name == "rfft")
    if name == "irfft" and x.shape[axis] == 1:
        n = n or 1  # the default would be no points
    actual = backend.to_numpy(backend.call(getattr(lsq.fft, name), x, n, axis, norm))
    # Padded here, so that the reference does not rest on how NumPy pads a short spectrum.
    padding = [(0, 0)] * x.ndim
    padding[axis] = (0, n or 0)
    expected = getattr(np.fft, name)(np.pad(x, padding), n, axis, norm)
    assert_within_bound(actual, expected, n or x.shape[axis], axis)


@pytest.mark.parametrize("name", ["fft", "rfft"])
@given(data=st.data(), norm=NORMS, classic=st.booleans())
def test_an_inverse_undoes_its_transform(backend, name, data, norm, classic):
    x, axis = draw_signals(data, backend, real=name == "rfft")
    n = x.shape[axis]
    radix = 2 if classic and n.bit_count() == 1 else None
    spectrum = backend.call(getattr(lsq.fft, name), x, n, axis, norm, radix=radix)
    back = backend.call(getattr(lsq.fft, f"i{name}"), spectrum, n, axis, norm, radix=radix)
    assert_within_bound(backend.to_numpy(back), x, n, axis, transforms=2)


@pytest.mark.only("numpy")
@pytest.mark.parametrize(("shape", "axis"), [((30_011, 64), 1), ((37, 10_007), 0)])
def test_a_split_batch_agrees_with_numpy(backend, shape, axis):
    x = np.random.default_rng(0).standard_normal(shape)
    assert_within_bound(lsq.fft.rfft(x, axis=axis), np.fft.rfft(x, axis=axis), shape[axis], axis)
