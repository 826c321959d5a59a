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
        cube.lsq.fit("time", LINE).assign_attrs(lsq_xp_format=5).lsq.predict(DATES)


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


def line(xr, x, y, basis=LINE):
    return xr.DataArray(y, {"x": x}).lsq.fit("x", basis)


@pytest.mark.parametrize("chunked", [False, True])
def test_predict_follows_arithmetic_on_results(xr, chunked):
    x, at = np.arange(9.0), np.array([0.0, 1.0, 2.5])
    basis = lsq.Polynomial(1, origin=1) + lsq.Fourier(1, 4)
    first = line(xr, x, 1 + 2 * x + np.sin(np.pi * x / 2), basis)
    second = line(xr, x + 10, 3 * (x + 10), basis)
    first, second = (r.chunk() if chunked else r for r in (first, second))
    a, b = 1 + 2 * at + np.sin(np.pi * at / 2), 3 * at
    with xr.set_options(keep_attrs=True):
        mean = xr.concat([first, second], "run").mean("run")
        cases = [(mean, (a + b) / 2), (first - second, a - b), (3 * first, 3 * a)]
    for result, expected in cases:
        np.testing.assert_allclose(result.lsq.predict(at), expected, atol=1e-12)


@pytest.mark.parametrize("basis", BASES, ids=range(3))
def test_predict_follows_an_edited_coefficient(xr, cube, basis):
    fit = lsq.fit(DATES, cube.values, basis, axis=0)
    result, last = cube.lsq.fit("time", basis), np.arange(len(basis)) == len(basis) - 1
    result["coef"][1, :, -1] = 0
    term = np.moveaxis(fit.basis.evaluate(fit.coef * last, DATES), -1, 0)
    expected = fit(DATES) - term * (np.arange(3) == 1)[:, None]
    found = result.sortby("term").lsq.predict(DATES).transpose(*cube.dims)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    subset = result.isel(term=[0, 1]).lsq.predict(DATES).transpose(*cube.dims)
    np.testing.assert_allclose(subset, fit(DATES), atol=1e-12)


def test_format_1_follows_its_coefficients_too(xr):
    with xr.open_dataset(Path(__file__).with_name("format_1.nc"), group="polynomial") as opened:
        flat = opened.assign(coef=opened.coef * 0 + (opened.term == "x"))
        np.testing.assert_allclose(flat.lsq.predict(np.datetime64("1970-01-11")), [10, 10])


@pytest.mark.parametrize("group", ["shifted", "single", "own_x", "curve_fit"])
def test_files_of_format_1_predict_as_they_did(xr, group):
    """Each group is a result of release 0.1.0, with what that release predicted from it."""
    with xr.open_dataset(Path(__file__).with_name("format_1_predicted.nc"), group=group) as opened:
        assert opened.attrs["lsq_xp_format"] == 1
        assert {"coef", "stderr", "rss", "dof", "status"} <= set(opened)
        if group != "curve_fit":
            found = opened.lsq.predict(opened["at"])
            rounding = 8 * np.finfo(found.dtype).eps  # the data are of size one
            np.testing.assert_allclose(found, opened["predicted"], rtol=rounding, atol=rounding)


def test_format_2_still_opens(xr):
    """The file holds a fit to 1 + d / 360 + cos(2π·d / 360), for d days into 2000."""
    with xr.open_dataset(Path(__file__).with_name("format_2.nc")) as opened:
        np.testing.assert_allclose(opened.lsq.predict(["2001-01-01", "2001-07-01"]), [3, 1.5])


def test_a_climate_model_has_xarrays_trend(xr, data_folder, tmp_path):
    with xr.open_dataset(data_folder / "climate" / "tas_HadGEM2-ES_360day.nc") as opened:
        tas = opened["tas"].load().astype(float)
    expected = tas.polyfit("time", 1).polyfit_coefficients
    tas.lsq.fit("time", LINE).to_netcdf(tmp_path / "trend.nc")
    with xr.open_dataset(tmp_path / "trend.nc") as trend:
        per_day = expected.sel(degree=1) * 86400e9
        np.testing.assert_allclose(trend.coef.sel(term="x"), per_day, rtol=1e-8)
        curves = xr.polyval(tas.time, expected).transpose(..., "time")
        np.testing.assert_allclose(trend.lsq.predict(tas.time), curves, rtol=1e-10)
        np.testing.assert_allclose(
            trend.lsq.predict(tas.time.values[3]), curves[..., 3], rtol=1e-10
        )
        with refused("360_day"):
            trend.lsq.predict(DATES)


def test_a_saved_fit_remembers_its_unit(xr, tmp_path):
    u, pint, x = (
        importlib.import_module("astropy.units"),
        importlib.import_module("pint"),
        [0, 1, 3],
    )
    data = xr.DataArray(pint.Quantity(np.array([1.0, 3, 7]), "K"), dims="t")
    data.lsq.fit("t", LINE, x=x * u.h).to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as opened:
        for later in [120] * u.min, pint.Quantity([7200], "s"), [2], np.array([2], "m8[h]"):
            np.testing.assert_allclose(opened.lsq.predict(later), [5])
        with refused("kg"):
            opened.lsq.predict([1] * u.kg)


def test_an_average_of_different_bases_predicts_nothing(xr):
    x = np.arange(6.0)
    data = xr.DataArray([1 + 2 * x, np.where(x < 3, np.nan, 1 + 2 * x)], {"x": x}, ("s", "x"))
    with xr.set_options(keep_attrs=True):
        mixed, same = (data.lsq.fit("x", b).mean("s") for b in (lsq.Orthogonal(1), lsq.Legendre(1)))
    assert np.isnan(mixed.lsq.predict([0, 1])).all()
    np.testing.assert_allclose(same.lsq.predict([0, 1]), [1, 3])


@pytest.mark.parametrize("chunked", [False, True])
def test_curve_fit_takes_names_and_guesses(xr, chunked):
    t, centres = np.linspace(0, 6, 30), xr.DataArray([2.0, 3.0, 4.0], dims="site")
    data = 1 + 5 * np.exp(-0.5 * (xr.DataArray(t, {"t": t}) - centres) ** 2)
    data = data.chunk(site=2) if chunked else data
    for options in {}, {"p0": {"center": centres}, "bounds": {"sigma": (0, 9)}, "fixed": "center"}:
        found = data.lsq.curve_fit("t", lsq.models.gaussian, **options)
        np.testing.assert_allclose(found.coef.sel(term="center"), centres)
        np.testing.assert_allclose(found.coef.sel(term="amplitude"), 5)
