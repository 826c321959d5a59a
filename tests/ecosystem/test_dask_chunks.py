"""Joining the samples, or a result that is larger than its data, does not make a huge task."""

import importlib
import math

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend import leaves
from tests.nonlinear.test_curve_fit import decay
from tests.support.problems import LINE, right_sides

X = np.linspace(0, 4, 20)
CUBE = 3 * np.exp(-X)[:, None, None] + 0.05 * right_sides((20, 5, 6))
LIMIT = CUBE.nbytes // 3


@pytest.fixture
def da():
    return importlib.import_module("dask.array")


@pytest.fixture
def small_chunks():
    with importlib.import_module("dask").config.set({"array.chunk-size": LIMIT}):
        yield


def largest_chunk(array):
    return array.dtype.itemsize * math.prod(array.chunksize)


def test_one_file_for_each_date(da, no_computing):
    dask = importlib.import_module("dask")
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    cube = da.zeros((1000, 4000, 4000), chunks=(1, 4000, 4000), dtype=np.float32)
    with no_computing():
        coef = lsq.fit(np.arange(1000), cube, LINE, axis=0).coef
    assert limit / 2 < 1000 * 4 * math.prod(coef.chunksize[:2]) <= limit
    # Cutting each file for each task would take more than this.
    assert len(coef.dask) < cube.npartitions * coef.npartitions / 2


def of_fit(fit):
    return fit.coef, fit.stderr, fit[1:, ::2].rss, fit(X), fit.band(X)


CALLS = {
    "fit": lambda y: of_fit(lsq.fit(X, y, LINE, axis=0, sigma=1 + CUBE**2)),
    "lazy sigma": lambda y: of_fit(lsq.fit(X, CUBE, LINE, axis=0, sigma=1 + y**2)),
    "regress": lambda y: lsq.regress(X[:, None], y, axis=0).coef,
    "select_degree": lambda y: lsq.select_degree(X, y, 2, axis=0).coef,
    "curve_fit": lambda y: lsq.curve_fit(decay, X, y, [CUBE[0], 1], axis=0).coef,
    "periodogram": lambda y: lsq.periodogram(X, y, 0.1, 1, 40, axis=0).power,
    "fft": lambda y: lsq.fft.fft(y, axis=0),
    "pinv": lambda y: lsq.pinv(np.moveaxis(y, 0, -1)[..., None]),
    "a fit in memory": lambda y: lsq.fit(X, CUBE, LINE, axis=0)(y),
    "a long x": lambda y: lsq.fit(X, y, LINE, axis=0)(np.linspace(0, 4, 70)),
    "a short fit": lambda y: lsq.fit(X[:3], y[:3], LINE, axis=0).band(y),
}


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("name", CALLS)
def test_the_batch_is_split_and_the_answers_stay(da, name):
    lazy, expected = (leaves(CALLS[name](y)) for y in (da.from_array(CUBE, (1, 5, 6)), CUBE))
    assert lazy[0].npartitions >= CUBE.nbytes / LIMIT
    assert max(map(largest_chunk, lazy)) <= LIMIT
    for actual, wanted in zip(da.compute(*lazy), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-10)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("chunks", [(1, 2, 3), (20, (1, 4), 6), (20, 5, 6)])
def test_chunks_that_stay_small_or_do_not_grow_are_kept(da, chunks):
    y = da.from_array(CUBE, chunks)
    fit = lsq.fit(X, y, LINE, axis=0)
    assert fit.rss.chunks == y.chunks[1:] == fit(X[:3]).chunks[1:]


@pytest.mark.usefixtures("small_chunks")
def test_through_the_accessor(da, xr):
    array = xr.DataArray(da.from_array(CUBE, (1, 5, 6)), {"t": X}, ("t", "row", "column"))
    fit = array.lsq.fit("t", LINE)
    assert largest_chunk(fit.lsq.predict(X).data) <= LIMIT
    expected = np.polynomial.polynomial.polyfit(X, CUBE.reshape(20, -1), 1).T.reshape(5, 6, 2)
    np.testing.assert_allclose(fit.coef, expected, rtol=1e-10)
