"""Dask arrays whose chunks are CuPy's."""

import pickle

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend import leaves
from tests.ecosystem.test_dask import CALLS, X, Y
from tests.support.problems import LINE

pytestmark = pytest.mark.only("cupy")


@pytest.fixture
def da():
    return pytest.importorskip("dask.array", reason="needs Dask beside CuPy")


# CuPy has no masked arrays.
@pytest.mark.parametrize("name", [name for name in CALLS if name != "masked"])
def test_lazy_results_are_cupy_arrays_equal_to_the_eager_ones(backend, da, no_computing, name):
    def lazily(a):
        return da.from_array(backend.asarray(a), (3, 4, 25, 2)[: a.ndim], asarray=False)

    with backend.current():
        if name == "eager fit":
            with pytest.raises(TypeError, match="fit was made with NumPy"):
                CALLS[name](lazily)
            return
        with no_computing():
            lazy = leaves(CALLS[name](lazily))
        found = da.compute(*lazy, scheduler="synchronous")
        expected = leaves(CALLS[name](backend.asarray))
    for promised, actual, wanted in zip(lazy, found, expected, strict=True):
        assert type(getattr(promised, "_meta", promised)) is type(actual) is type(wanted)
        assert (promised.shape, promised.dtype) == (wanted.shape, wanted.dtype)
        actual, wanted = map(backend.cupy.asnumpy, (actual, wanted))
        np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-10)


def test_each_chunk_is_fitted_on_its_own_device(backend, da):
    from dask import compute, delayed

    cupy, halves = backend.cupy, []
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    for device, half in enumerate(np.split(Y, 2)):
        with cupy.cuda.Device(device):
            halves.append(cupy.asarray(half))
    meta = cupy.empty((0, 0, 0))
    y = da.concatenate([da.from_delayed(delayed(a), a.shape, meta=meta) for a in halves])
    x = cupy.asarray(X)
    fit, expected = lsq.fit(x, y, LINE, sigma=1 + X), lsq.fit(X, Y, LINE, sigma=1 + X)
    lazy = fit.coef, fit.stderr, fit(x), fit.band(X)
    for array, wanted in zip(
        lazy, (expected.coef, expected.stderr, expected(X), expected.band(X)), strict=True
    ):
        chunks = compute(*array.to_delayed().flat)
        assert [chunk.device.id for chunk in chunks] == [0, 1]
        np.testing.assert_allclose(np.concatenate([c.get() for c in chunks]), wanted, atol=1e-12)
    # A cluster's workers get the graph as a pickle.
    sent = pickle.loads(pickle.dumps(fit.coef))
    np.testing.assert_allclose(sent.compute().get(), expected.coef, atol=1e-12)


def test_a_cupy_array_beside_numpy_chunks_is_refused(backend, da):
    with pytest.raises(TypeError, match="cannot also take a cupy"):
        lsq.fit(backend.asarray(X), da.from_array(Y), LINE)
