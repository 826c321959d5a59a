"""The accessor's options and its other functions, against xarray, SciPy and NumPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, signal, stats

import lsq_xp as lsq
from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.ecosystem.test_xarray_stored import saved
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, right_sides, with_gaps

T = np.linspace(0, 3, 30)
Y = 1 + T + right_sides((3, 30)) / 4
POWERS = np.vander(T, 3, increasing=True)
SITES = ["a", "b", "c"]


@pytest.fixture(params=[False, True], ids=["eager", "chunked"])
def data(xr, request):
    array = xr.DataArray(Y.T, {"t": T, "site": SITES}, ("t", "site"), attrs={"units": "K"})
    return array.chunk(site=2, t=20) if request.param else array


def test_pvalues(xr, data, no_computing, tmp_path):
    with no_computing():
        scaled = data.lsq.fit("t", LINE)
        found = scaled.lsq.pvalues
    assert (found.dims, found.chunks is None) == (("site", "term"), data.chunks is None)
    expected = [stats.linregress(T, y).pvalue for y in Y]
    np.testing.assert_allclose(found.sel(term="x"), expected, rtol=1e-10)
    absolute = saved(xr, data.lsq.fit("t", LINE, sigma=2.0, absolute_sigma=True), tmp_path)
    expected = 2 * stats.norm.sf(abs(absolute.coef / absolute.stderr))
    np.testing.assert_allclose(absolute.lsq.pvalues, expected, rtol=1e-12)
    with refused("stderr"):
        scaled.drop_vars("stderr").lsq.pvalues  # noqa: B018


def test_pvalues_of_a_fixed_parameter_and_of_an_earlier_format(xr, data):
    result = data.lsq.curve_fit("t", lambda t, a, b: a + b * t, [1, 1], fixed="b")
    np.testing.assert_array_equal(np.isnan(result.lsq.pvalues), [[False, True]] * 3)
    with xr.open_dataset(Path(__file__).with_name("format_2.nc")) as opened:
        noisy = opened.assign(stderr=abs(opened.coef) / 2)
        np.testing.assert_allclose(noisy.lsq.pvalues, 2 * stats.t.sf(2, int(opened.dof)))


def test_a_dataset_has_xarrays_polynomials(xr, data, no_computing, tmp_path):
    dataset = xr.Dataset(
        {
            "air": data,
            "rain": ("t", with_gaps(Y[0] ** 2), {"units": "mm"}),
            "height": ("site", [1, 2, 3]),
            "observer": ("t", ["me"] * 30),
        },
        attrs={"title": "stations"},
    )
    with no_computing():
        result = dataset.lsq.fit("t", QUADRATIC)
        curves, pvalues = result.lsq.predict(dataset.t), result.lsq.pvalues
    expected = dataset[["air", "rain"]].compute().polyfit("t", 2)
    assert set(curves) == set(pvalues) == {"air", "rain"}
    opened = saved(xr, result, tmp_path)
    for name in curves:
        coefficients = expected[f"{name}_polyfit_coefficients"]
        np.testing.assert_allclose(result[f"{name}_coef"].T, coefficients[::-1], rtol=1e-9)
        for found in curves, opened.lsq.predict(T):
            np.testing.assert_allclose(found[name].T, xr.polyval(dataset.t, coefficients))
        np.testing.assert_allclose(pvalues[name], dataset[name].lsq.fit("t", QUADRATIC).lsq.pvalues)
    assert (curves.attrs, curves["rain"].attrs) == ({"title": "stations"}, {"units": "mm"})


def test_a_dataset_of_splines_with_errors_of_their_own(xr, data):
    dataset, basis = xr.Dataset({"u": data, "v": -data}), lsq.BSpline([0, 1, 3])
    result = dataset.lsq.fit("t", basis, sigma=1 + dataset)
    alone = data.lsq.fit("t", basis, sigma=1 + data)
    np.testing.assert_allclose(result["u_rss"], alone.rss)
    np.testing.assert_allclose(result.lsq.predict(T)["u"], alone.lsq.predict(T))


def test_bad_calls_on_a_dataset(xr, data):
    dataset = xr.Dataset({"u": data, "note": ("k", ["text"])})
    for dim in "depth", "k":
        with refused("dim"):
            dataset.lsq.fit(dim, LINE)
    with refused("sigma"):
        dataset.lsq.fit("t", LINE, sigma=xr.Dataset({"w": data}))
    with refused("u_working_coef"):
        dataset.assign(u_working=data).lsq.fit("t", LINE)
    with refused("lsq_xp_format"):
        dataset.lsq.pvalues  # noqa: B018


def test_select_degree(xr, data, no_computing):
    bends = xr.DataArray([0, 0, 3], {"site": SITES})
    with no_computing():
        result = (data + bends * data.t**2).lsq.select_degree("t", 4, alpha=0.001)
        curves = result.lsq.predict(T)
    np.testing.assert_array_equal(result.degree, [1, 1, 2])
    for k, degree in enumerate([1, 1, 2]):
        y = Y[k] + float(bends[k]) * T**2
        expected = np.polyval(np.polyfit(T, y, degree), T)
        np.testing.assert_allclose(curves[k], expected)
        variance = np.sum((y - expected) ** 2) / (29 - degree)
        np.testing.assert_allclose(result.variances[k, degree], variance)


def test_periodogram(data, no_computing):
    with no_computing():
        result = data.lsq.periodogram("t", 0.2, 2, 10)
        with_lazy_x = data.lsq.periodogram("t", 0.2, 2, 10, x=data.t + 0 * data[:, 0])
    frequency = np.linspace(0.2, 2, 10)
    options = {"floating_mean": True, "normalize": True}
    expected = np.array([signal.lombscargle(T, y, 2 * np.pi * frequency, **options) for y in Y])
    for found in result, with_lazy_x:
        np.testing.assert_allclose(found.frequency, frequency)
        np.testing.assert_allclose(found.power, expected, atol=1e-12)
    np.testing.assert_allclose(result.best_frequency, result.power.idxmax("frequency"))
    with refused("frequency"):
        data.rename(site="frequency").lsq.periodogram("t", 0.2, 2, 10)
