"""The `.lsq` accessor, and the format of its Dataset."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import lsq_xp as lsq
from tests.nonlinear.test_curve_fit import decay
from tests.support.checks import refused
from tests.support.problems import LINE, right_sides, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore:numpy.ndarray size changed:RuntimeWarning",  # netCDF4's import
    "ignore:Consolidated metadata:UserWarning",
)

DATES = np.datetime64("2024-03-01", "ns") + np.arange(40) * np.timedelta64(977, "m")
SEASONS = lsq.Polynomial(4) + lsq.Fourier(1, np.timedelta64(7, "D"))
BASES = [SEASONS, lsq.Orthogonal(2) + lsq.Polynomial([3], origin=DATES[0]), lsq.Legendre(3)]


@pytest.fixture
def xr():
    importlib.import_module("lsq_xp.xarray")
    return importlib.import_module("xarray")


@pytest.fixture
def cube(xr):
    values = with_gaps(right_sides((40, 3, 4)))
    values[:, 0, 0] = np.nan
    coords = {"time": DATES, "lat": [10, 20, 30], "height": (("lat", "lon"), np.ones((3, 4)))}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), attrs={"units": "K"})


@pytest.mark.parametrize("chunked", [False, True])
def test_the_dataset_is_the_fit_with_labels(xr, cube, no_computing, chunked):
    weights = xr.DataArray(1 + right_sides((3, 40)) ** 2, {"lat": [30, 10, 20], "time": DATES})
    with no_computing():
        found = (cube.chunk(lat=2, time=15) if chunked else cube).lsq.fit(
            "time", SEASONS, weights=weights
        )
        curves = found.lsq.predict(cube.time)
    assert (curves.chunks is not None) == chunked
    expected = lsq.fit(
        DATES, cube.values, SEASONS, axis=0, weights=weights.values[[1, 2, 0]].T[..., None]
    )
    for name in "coef", "stderr", "rss", "dof", "status":
        np.testing.assert_allclose(found[name], getattr(expected, name), rtol=1e-9)
    np.testing.assert_allclose(curves.transpose(*cube.dims), expected(DATES), atol=1e-12)
    assert list(found.term.values) == ["1", "x", "x^2", "x^3", "x^4", "cos1", "sin1"]
    assert set(found.coords) == {"lat", "height", "term"}
    assert found.attrs["units"] == curves.attrs["units"] == "K"


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.parametrize("basis", BASES, ids=range(3))
def test_a_saved_fit_predicts(xr, cube, tmp_path, store, basis):
    getattr(cube.lsq.fit("time", basis), f"to_{store}")(tmp_path / "fit")
    expected = lsq.fit(DATES, cube.values, basis, axis=0)(DATES)
    with xr.open_dataset(tmp_path / "fit", engine=store.replace("cdf", "cdf4")) as opened:
        np.testing.assert_allclose(
            opened.lsq.predict(DATES).transpose(*cube.dims), expected, atol=1e-12
        )
        np.testing.assert_allclose(
            opened.isel(lat=1, lon=2).lsq.predict(DATES[3]), expected[3, 1, 2]
        )


def test_format_1_still_opens(xr):
    """The file holds fits to 1 + 2·d + cos(2π·d / 7), and twice that, for d days after DATES[0]."""
    days = np.array([0.5, 11.0, 40.0])
    expected = np.outer([1, 2], 1 + 2 * days + np.cos(2 * np.pi * days / 7))
    for group in "polynomial", "others":
        with xr.open_dataset(Path(__file__).with_name("format_1.nc"), group=group) as opened:
            at = DATES[0] + (days * 24).astype("m8[h]")
            np.testing.assert_allclose(opened.lsq.predict(at), expected, rtol=1e-9)


def test_curve_fit_names_its_terms_and_aligns_its_start(xr):
    t, rates = np.linspace(0, 3, 20), xr.DataArray([0.5, 1.0, 2.0], dims="site")
    data = 3 * np.exp(-rates * xr.DataArray(t, {"t": t}))
    found = data.chunk(site=2).lsq.curve_fit("t", decay, [1, 1.2 * rates])
    np.testing.assert_allclose(found.coef.sel(term="k"), rates)
    with pytest.raises(TypeError, match="built-in"):
        found.lsq.predict(t)


def test_bad_calls(xr, cube):
    with refused("dim"):
        cube.lsq.fit("depth", LINE)
    with refused("weights"):
        cube.lsq.fit("time", LINE, weights=xr.DataArray([1, 2], dims="band"))
    with refused("sigma"):
        cube.lsq.fit("time", LINE, sigma=xr.DataArray([1, 2, 3], {"lat": [10, 20, 99]}))
    with refused("coordinate"):
        cube.lsq.fit("lat", LINE).lsq.predict(DATES)
    with refused("accessor"):
        lsq.fit(DATES, cube.chunk(), LINE, axis=0)
    with refused("format"):
        cube.lsq.fit("time", LINE).assign_attrs(lsq_xp_format=2).lsq.predict(DATES)


def test_terms_go_by_their_labels(xr, cube):
    found = cube.lsq.fit("time", SEASONS)
    xr.testing.assert_identical(found.sortby("term").lsq.predict(DATES), found.lsq.predict(DATES))
    t = np.linspace(0, 3, 20)
    data, start = (
        xr.DataArray(3 * np.exp(-t), {"t": t}),
        xr.DataArray([1.0, 2], {"term": ["k", "a"]}),
    )
    np.testing.assert_allclose(data.lsq.curve_fit("t", decay, start, fixed=[1]).coef, [3, 1])


def test_the_arrays_of_a_basis_are_aligned_by_name(xr):
    t, periods = np.arange(40.0), np.array([5.0, 7.0])
    waves = np.cos(2 * np.pi * t / periods[:, None, None]) * np.ones((2, 2, 1))
    data = xr.DataArray(waves, {"a": [1, 2], "t": t}, ("a", "b", "t"))
    period = xr.DataArray(periods[::-1], {"a": [2, 1]})
    found = data.lsq.fit("t", lsq.Polynomial(0) + lsq.Fourier(1, period=period))
    np.testing.assert_allclose(found.coef, np.broadcast_to([0, 1, 0], (2, 2, 3)), atol=1e-13)
    np.testing.assert_allclose(found.lsq.predict(data.t), waves, atol=1e-13)


@pytest.mark.parametrize("signals", [6, 4])
def test_plain_options_follow_the_data(xr, signals):
    x, y = [0.0, 1, 2, 4, 5, 7], right_sides((6, signals))
    weights = 1 + y**2
    found = xr.DataArray(y, dims=("t", "s")).lsq.fit("t", LINE, x=x, weights=weights)
    expected = [np.polyfit(x, y[:, k], 1, w=weights[:, k] ** 0.5)[::-1] for k in range(signals)]
    np.testing.assert_allclose(found.coef, expected, atol=1e-13)
