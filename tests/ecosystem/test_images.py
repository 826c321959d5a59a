"""Images in Dask's chunks, and with xarray's labels."""

import importlib
import json

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.checks import refused
from tests.test_images import COLUMNS, PLANE, ROWS, SIGMA, STACK, X, bowl, planes


@pytest.fixture
def da():
    # Imported late, since only the NumPy suite has Dask and xarray.
    return importlib.import_module("dask.array")


@pytest.fixture
def xr():
    importlib.import_module("lsq_xp.xarray")
    return importlib.import_module("xarray")


@pytest.fixture
def frames(xr):
    coords = {"frame": np.arange(6), "row": ROWS[:, 0], "column": COLUMNS[0]}
    return xr.DataArray(STACK, coords, ("frame", "row", "column"))


@pytest.mark.parametrize(("batch_at", "axis"), [(0, (1, 2)), (1, (2, 0)), (2, (0, 1))])
def test_lazy_images_equal_eager_ones(da, no_computing, batch_at, axis):
    def members(lazy):
        y, sigma = (np.moveaxis(a, 0, batch_at) for a in (STACK, SIGMA[:, :, :1]))
        fit = lsq.fit((lazy(COLUMNS), ROWS), lazy(y), PLANE, axis=axis, sigma=sigma)
        other = np.ones((1, 7)), lazy(ROWS)
        return fit.coef, fit.stderr, fit(X), fit.band(other), fit((1, 2.5)), fit((1, ROWS))

    with no_computing():
        found = members(lambda a: da.from_array(a, chunks=2))
    assert found[0].chunks == ((2, 2, 2), (3,))
    for lazy, actual, expected in zip(found, da.compute(*found), members(np.asarray), strict=True):
        assert lazy.shape == expected.shape
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_a_bad_lazy_call_raises_at_once(da, no_computing):
    y = da.from_array(STACK, chunks=2)
    with no_computing():
        for sigma in np.ones(5), np.ones((5, 4)):
            with refused("sigma"):
                lsq.fit(X, y, PLANE, axis=(1, 2), sigma=sigma)
        with refused("axis"):
            lsq.select_degree(COLUMNS, y, 2, axis=(1, 2))
        with refused("axis"):
            lsq.fft.fft(y, axis=(1, 2))


@pytest.mark.parametrize("lazy", [False, True])
def test_dim_may_be_a_list(frames, lazy):
    frames = frames.transpose("row", "frame", "column")
    frames = frames.chunk(frame=2, row=2) if lazy else frames
    where = (frames.column != 1)[::-1]
    for sigma, plain in [
        (1 + frames.row, 1 + ROWS),
        (SIGMA[0], SIGMA[0]),
        (np.moveaxis(SIGMA, 0, 1), SIGMA),
        (frames.copy(data=np.moveaxis(SIGMA, 0, 1)).T, SIGMA),
    ]:
        result = frames.lsq.fit(["column", "row"], PLANE, sigma=sigma, where=where)
        np.testing.assert_allclose(result.coef, planes(sigma=plain, where=COLUMNS != 1))
    assert set(result.coords) == {"frame", "term"}
    assert json.loads(result.attrs["lsq_xp_dims"]) == ["column", "row"]


def test_curve_fit_of_labelled_images(frames):
    y = bowl(X, 2, 1.5) + 0.1 * STACK
    result = frames.copy(data=y).lsq.curve_fit(["column", "row"], bowl, [1, 1])
    expected = lsq.curve_fit(bowl, X, y, [1, 1], axis=(2, 1))
    np.testing.assert_array_equal(result.coef.sel(term=["a", "b"]), expected.coef)


def test_a_radial_profile_predicts(frames):
    radius = np.hypot(frames.row, frames.column)
    result = (1 + 2 * radius + 0 * frames).lsq.fit(["row", "column"], lsq.Polynomial(1), x=radius)
    np.testing.assert_allclose(result.lsq.predict([0, 1]), [[1, 3]] * 6)


@pytest.mark.parametrize("dim", [[], ["row", "row"], ["row", "depth"]])
def test_bad_lists(frames, dim):
    with refused("dim"):
        frames.lsq.fit(dim, PLANE)


def test_dicts_of_labelled_parameters_are_laid_out(frames, monkeypatch):
    calls = []

    def record(model, x, y, p0, bounds, **options):
        calls.append((p0, bounds))
        return lsq.curve_fit(model, x, y, [1, 0], **options)

    monkeypatch.setattr("lsq_xp.xarray.curve_fit", record)
    backwards, line = 1.0 * frames.frame[::-1], lambda x, a, b: a * x + b
    frames.lsq.curve_fit("column", line)
    frames.lsq.curve_fit("column", line, {"a": backwards, "b": 1}, bounds={"a": (-1, backwards)})
    assert calls[0] == (None, None)
    column = np.arange(6.0)[:, None]
    np.testing.assert_equal(calls[1], ({"a": column, "b": 1}, {"a": (-1, column)}))
