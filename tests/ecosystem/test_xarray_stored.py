"""Splines, surfaces and named terms in the accessor's Dataset, and what `predict` makes of them."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

import lsq_xp as lsq
from tests.ecosystem.test_xarray import DATES, pytestmark  # noqa: F401
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, right_sides, with_gaps

WEEK = lsq.Fourier(1, np.timedelta64(7, "D"), name="week")
CURVES = {
    "even": lsq.BSpline(4),
    "breakpoints": lsq.BSpline(DATES[[0, 11, 25, 39]], degree=2, name="trend"),
    "spline later": WEEK + lsq.BSpline(3),
    "spline first": lsq.BSpline(DATES[[0, 20, 39]], 0) + lsq.Polynomial(2, DATES[9], name="drift"),
}
SURFACES = {
    "total degree": lsq.Polynomial(2, name="sky"),
    "picked degrees": lsq.Polynomial([0, 1]) + lsq.Polynomial([3], origin=4005),
    "splines": lsq.BSpline(3, 2) * lsq.BSpline([4000, 4003, 4008], 1),
    "mixed": (LINE + lsq.Fourier(1, 5.0)) * lsq.Orthogonal(1),
    "additive": lsq.Polynomial(0) * lsq.BSpline(3, 0) + lsq.Chebyshev(2) * LINE,
}
COLUMNS, ROWS = 4000.0 + np.arange(11), 4000.0 + np.arange(9)


@pytest.fixture
def cube(xr):
    values = with_gaps(right_sides((40, 3, 4)))
    values[:, 0, 0] = np.nan
    return xr.DataArray(values, {"time": DATES}, ("time", "lat", "lon"))


@pytest.fixture
def frames(xr):
    values = with_gaps(right_sides((9, 3, 11)), 0.1)
    return xr.DataArray(values, {"row": ROWS, "column": COLUMNS}, ("row", "frame", "column"))


def saved(xr, result, folder):
    result.to_netcdf(folder / "fit.nc")
    return xr.load_dataset(folder / "fit.nc")


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("case", CURVES)
def test_a_saved_spline_predicts(xr, cube, tmp_path, no_computing, case, chunked):
    with no_computing():
        result = (cube.chunk(lat=2) if chunked else cube).lsq.fit("time", CURVES[case])
        curves = result.lsq.predict(cube.time)
    fit = lsq.fit(DATES, cube.values, CURVES[case], axis=0)
    assert tuple(result.term.values) == fit.names
    for found in curves, saved(xr, result, tmp_path).lsq.predict(DATES):
        np.testing.assert_allclose(found.transpose(*cube.dims), fit(DATES), atol=1e-12)


@pytest.mark.parametrize("case", CURVES)
def test_predict_follows_each_edited_coefficient_of_a_spline(cube, case):
    series = cube[:, 1, 1]
    result = series.lsq.fit("time", CURVES[case])
    terms = lsq.fit(DATES, series.values, CURVES[case]).basis.matrix(DATES)
    for step in np.eye(terms.shape[1]):
        edited = result.assign(coef=result.coef + step)
        np.testing.assert_allclose(
            edited.lsq.predict(DATES), terms @ edited.coef.values, atol=1e-10
        )


def test_a_stored_spline_is_scipys(xr):
    x, y, at = np.linspace(0, 9, 30), right_sides((30, 2)), [-1, 0.3, 8, 10]
    basis = lsq.BSpline([0, 2, 3, 9])
    result = xr.DataArray(y, {"x": x}, ("x", "s")).lsq.fit("x", basis)
    expected = make_lsq_spline(x, y, basis.knot_vector)(at).T
    np.testing.assert_allclose(result.lsq.predict(at), expected, atol=1e-12)
    assert result["part0_knots"].dims == ("part0_knot",)


def test_lazy_breakpoints_stay_lazy(xr, no_computing):
    import dask.array as da

    x = np.arange(9.0)
    data = xr.DataArray([2 * x, -x], {"x": x}, ("s", "x")).chunk(s=1)
    with no_computing():
        result = data.lsq.fit("x", lsq.BSpline(da.from_array(x[::4], 2), degree=1))
        curves = result.lsq.predict([0.5])
    np.testing.assert_allclose(curves, [[1], [-0.5]])


def test_arithmetic_on_splines(xr):
    x = np.arange(9.0)

    def fitted(y, knots):
        return xr.DataArray(y, {"x": x}).lsq.fit("x", lsq.BSpline(knots, degree=1))

    a, b, other = fitted(x, [0, 3, 8]), fitted(abs(x - 3), [0, 3, 8]), fitted(x, [0, 5, 8])
    with xr.set_options(keep_attrs=True):
        np.testing.assert_allclose((3 * a - b).lsq.predict(x), 3 * x - abs(x - 3), atol=1e-13)
        mean = xr.concat([a, b], "run", coords="different", compat="equals").mean("run")
        np.testing.assert_allclose(mean.lsq.predict(x), (x + abs(x - 3)) / 2, atol=1e-13)
        with refused("part0_knots"):
            (a - other).lsq.predict(x)
    both = xr.concat([a, other], "run", coords="different", compat="equals")
    with refused("breakpoints"):
        both.lsq.predict(x)
    np.testing.assert_allclose(both.isel(run=1).lsq.predict(x), x, atol=1e-13)
    overridden = xr.concat([a, other], "run", coords="minimal", compat="override")
    np.testing.assert_allclose(overridden.lsq.predict(x), [x, np.nan * x], atol=1e-13)


def test_predict_is_linear_in_the_knots(xr):
    x = np.linspace(0, 1, 600) ** 2
    result = xr.DataArray([x, -x], {"x": x}, ("s", "x")).lsq.fit("x", lsq.BSpline(x, degree=1))
    tracemalloc.start()
    curves = result.lsq.predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(curves, [x, -x], atol=1e-13)
    assert peak < 2 * x.size**2  # a quarter of a square matrix


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("case", SURFACES)
def test_a_saved_surface_predicts(xr, frames, tmp_path, no_computing, case, chunked):
    basis, at = SURFACES[case], (COLUMNS[::2] + 0.5, ROWS[:4])
    with no_computing():
        result = (frames.chunk(frame=2) if chunked else frames).lsq.fit(["column", "row"], basis)
        on_frames = result.lsq.predict(frames.coords)
    fit = lsq.fit((COLUMNS[None, :], ROWS[:, None]), frames.values, basis, axis=(2, 0))
    assert tuple(result.term.values) == fit.names
    expected = fit((COLUMNS[None, :], ROWS[:, None]))
    np.testing.assert_allclose(on_frames.transpose(*frames.dims), expected, atol=1e-7)
    found = saved(xr, result, tmp_path).lsq.predict(at)
    assert found.dims == ("frame", "column", "row")
    np.testing.assert_array_equal(found["column"], at[0])
    expected = fit((at[0][None, :], at[1][:, None]))
    np.testing.assert_allclose(found.transpose(*frames.dims), expected, atol=1e-7)


@pytest.mark.parametrize("case", ["total degree", "splines", "mixed", "additive"])
def test_predict_follows_each_edited_coefficient_of_a_surface(frames, case):
    image, x = frames[:, 0, :], (COLUMNS[:, None], ROWS[None, :])
    result = image.lsq.fit(["column", "row"], SURFACES[case])
    terms = lsq.fit(x, image.values.T, SURFACES[case], axis=(0, 1)).basis.matrix(x)
    for step in np.diag(1 / np.abs(terms).max(axis=(0, 1))):
        edited = result.assign(coef=result.coef + step)
        found = edited.lsq.predict((COLUMNS, ROWS))
        np.testing.assert_allclose(found, terms @ edited.coef.values, atol=1e-8)


def test_scattered_points_and_curvilinear_grids(xr):
    rng = np.random.default_rng(0)
    lon, lat = (xr.DataArray(a, dims=("j", "i")) for a in rng.uniform(size=(2, 4, 5)))
    field = 1 + lon * lat
    result = field.lsq.fit(["j", "i"], QUADRATIC, x=(lon, lat.T))
    xr.testing.assert_allclose(result.lsq.predict((lon, lat.T)), field)
    np.testing.assert_allclose(result.lsq.predict((2, 3)), 7)
    x = lon.values.ravel(), lat.values.ravel()
    result = xr.DataArray(field.values.ravel(), dims="site").lsq.fit("site", QUADRATIC, x=x)
    found = result.lsq.predict(([1, 2], [3, 4]))
    assert found.dims == ("site",)
    np.testing.assert_allclose(found, [4, 9])
    for wrong in [1, 2, 3], x[0], ([1, 2], [3, 4, 5]):
        with refused("coordinate"):
            result.lsq.predict(wrong)


def test_each_predictor_of_a_saved_surface_keeps_its_unit(xr, tmp_path):
    from astropy import units as u

    days, depth = (DATES - DATES[0]) / np.timedelta64(1, "D"), np.arange(3.0)
    data = xr.DataArray(np.outer(depth, days), {"time": DATES}, ("level", "time"))
    x = depth[:, None] * u.km, data.time
    result = saved(xr, data.lsq.fit(["level", "time"], LINE * lsq.Legendre(1), x=x), tmp_path)
    np.testing.assert_allclose(result.lsq.predict((500 * u.m, "2024-03-05")), 2)


def test_format_3_still_opens(xr):
    """The file holds fits to the functions below, and to twice each."""
    path, x, y = (
        Path(__file__).with_name("format_3.nc"),
        np.array([0.5, 4.25, 9]),
        np.array([1, 2.5]),
    )
    curve = np.abs(x - 3) + np.cos(2 * np.pi * x / 5)
    surface = 1 + np.outer(x, y) + np.outer(x**3, np.ones(2))
    for group, at, expected in ("spline", x, curve), ("surface", (x, y), surface):
        with xr.open_dataset(path, group=group) as opened:
            assert opened.attrs["lsq_xp_format"] == 3
            np.testing.assert_allclose(opened.lsq.predict(at), [expected, 2 * expected], rtol=1e-10)
            tripled = opened.assign(coef=3 * opened.coef).lsq.predict(at)
            np.testing.assert_allclose(tripled[0], 3 * expected, rtol=1e-10)
    with xr.open_dataset(path, group="variables") as opened:
        np.testing.assert_allclose(opened.lsq.predict(x)["twice"], 2 * curve, rtol=1e-10)
