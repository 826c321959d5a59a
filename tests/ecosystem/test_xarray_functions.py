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
        noisy = opened.assign(coef=opened.coef + 1, stderr=abs(opened.coef + 1) / 2)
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


def test_a_penalty_for_each_signal(xr, data, no_computing):
    alpha = xr.DataArray([30.0, 1, 5], {"site": ["c", "a", "b"]})
    with no_computing():
        result = data.lsq.fit("t", lsq.BSpline(T, degree=1), penalty=lsq.Roughness(alpha))
        curves = result.lsq.predict(T)
    np.testing.assert_array_equal(result.alpha, [1, 5, 30])
    second = np.diff(np.eye(30), 2, axis=0)
    for k, weight in enumerate([1, 5, 30]):
        hat = np.linalg.inv(np.eye(30) + weight * second.T @ second)
        np.testing.assert_allclose(curves[k], hat @ Y[k])
        np.testing.assert_allclose([result.edf[k], 30 - result.dof[k]], np.trace(hat))
    assert not {"alpha", "edf", "outliers"} & set(data.lsq.fit("t", LINE))
    with refused("alpha"):
        data.lsq.fit("t", LINE, penalty=lsq.Ridge(abs(data)))
    with refused("edf"):
        data.assign_coords(edf=1).lsq.fit("t", LINE, penalty=lsq.Ridge(1.0))


def test_bounds_go_by_the_labels_of_the_terms(xr, data, no_computing):
    lower = xr.DataArray([0.1, 0], {"term": ["x^2", "x"]})
    upper = xr.DataArray([0.9, 9, 0.7], {"site": SITES[::-1]})
    with no_computing():
        result = data.lsq.fit("t", QUADRATIC, bounds=(lower, upper))
        curves = result.lsq.predict(T)
    for k, most in enumerate([0.7, 9, 0.9]):
        expected = optimize.lsq_linear(POWERS, Y[k], ([-np.inf, 0, 0.1], most), "bvls").x
        np.testing.assert_allclose(result.coef[k], expected, atol=1e-12)
        np.testing.assert_allclose(curves[k], POWERS @ expected, atol=1e-12)
    with refused("bounds"):
        data.lsq.fit("t", LINE, bounds=(lower, upper))


def test_constraints_go_by_their_labels_too(xr, data, no_computing):
    matrix = xr.DataArray([[1, 0], [0, 1]], {"term": ["x^2", "1"], "rule": ["bend", "start"]})
    values = xr.DataArray([[1.0, 2, 3], [0, 0, 1]], {"rule": ["start", "bend"], "site": SITES})
    with no_computing():
        result = data.lsq.fit("t", QUADRATIC, constraints=(matrix, values))
        one = data.lsq.fit("t", QUADRATIC, constraints=(matrix[:, 1], values[0]))
    rest = Y - values.values[0, :, None] - values.values[1, :, None] * T**2
    np.testing.assert_allclose(
        result.coef.T, [[1, 2, 3], rest @ T / (T @ T), [0, 0, 1]], atol=1e-12
    )
    np.testing.assert_array_equal([result.edf, one.edf], [[1] * 3, [2] * 3])
    np.testing.assert_allclose(one.lsq.predict(0), [1, 2, 3])
    with refused("constraints"):
        data.lsq.fit("t", QUADRATIC, constraints=(values, values))


def test_outliers_lie_as_the_data_do(xr, data, no_computing, tmp_path):
    spikes = xr.DataArray(np.eye(30, 3, dtype=bool), data.coords, data.dims)
    spiky = data + 50 * spikes
    with no_computing():
        linear = spiky.lsq.fit("t", LINE, clip=6)
        nonlinear = spiky.lsq.curve_fit("t", lambda t, a, b: a + b * t, [1, 1], clip=6)
    expected = data.where(~spikes).compute().polyfit("t", 1).polyfit_coefficients
    for result in saved(xr, linear, tmp_path), nonlinear:
        xr.testing.assert_equal(result.outliers.compute(), spikes)
        np.testing.assert_allclose(result.coef.T, expected[::-1], rtol=1e-6)
    np.testing.assert_allclose(linear.lsq.predict([0, 1]).T, [expected[1], expected.sum("degree")])


def test_outliers_of_an_image(xr):
    image = xr.DataArray(right_sides((5, 2, 7)), dims=("y", "frame", "x"))
    image[1, 0, 4] = 99
    xr.testing.assert_equal(image.lsq.fit(["x", "y"], LINE, clip=9).outliers, image == 99)


def test_a_quantile(data):
    result = data.lsq.fit("t", lsq.Polynomial(0), loss="l1", quantile=0.25)
    np.testing.assert_allclose(result.coef[:, 0], np.quantile(Y, 0.25, 1, method="inverted_cdf"))


@pytest.mark.parametrize("kind", ["DataArray", "Dataset", "DataFrame", "plain"])
def test_regress(xr, data, no_computing, tmp_path, kind):
    columns = xr.DataArray(POWERS[:, 1:].T, {"power": ["t1", "t2"], "t": T})
    design, rows = {
        "DataArray": (columns[:, ::-1], columns[::-1, :4]),
        "Dataset": (columns.to_dataset("power"), columns[::-1, :4].to_dataset("power")),
        "DataFrame": (columns.T.to_pandas(), columns[::-1, :4].T.to_pandas()),
        "plain": (POWERS[:, 1:], POWERS[:4, 1:]),
    }[kind]
    with no_computing():
        result = data.lsq.regress("t", design, intercept=True)
        curves = result.lsq.predict(rows)
    expected = np.linalg.lstsq(POWERS, Y.T, rcond=None)[0].T
    np.testing.assert_allclose(result.coef, expected)
    assert list(result.term) == ["intercept", *(["x0", "x1"] if kind == "plain" else ["t1", "t2"])]
    for found in (
        curves,
        saved(xr, result, tmp_path).sortby("term", ascending=False).lsq.predict(rows),
    ):
        assert (found.dims, found.attrs) == (("site", "t"), {"units": "K"})
        np.testing.assert_allclose(found, expected @ POWERS[:4].T)
    with refused("coordinate"):
        result.lsq.predict(POWERS)


def test_regress_with_a_design_for_each_signal(xr, data, no_computing):
    index = data.copy(data=right_sides((30, 3)) ** 2)
    design = xr.Dataset({"index": index, "time": data.t}).isel(site=[2, 0, 1])
    lower = xr.DataArray([0.5], {"term": ["index"]})
    with no_computing():
        result = data.lsq.regress("t", design, bounds=(lower, np.inf))
        curves = result.lsq.predict(design)
    for k, y in enumerate(Y):
        a = np.column_stack([index.values[:, k], T])
        expected = optimize.lsq_linear(a, y, ([0.5, -np.inf], np.inf), "bvls").x
        np.testing.assert_allclose(result.coef[k], expected)
        np.testing.assert_allclose(curves[k], a @ expected)
    for wrong in index, design.to_dataarray().isel(t=0):
        with refused("design"):
            data.lsq.regress("t", wrong)


def test_regress_images_on_templates(xr):
    templates = xr.DataArray(right_sides((4, 2, 5)), dims=("y", "template", "x"))
    amounts = xr.DataArray([[1.0, 2], [3, -1], [0, 1]], dims=("frame", "template"))
    frames = xr.dot(amounts, templates, dim="template")
    for dims in ["x", "y"], ["y", "x"]:
        result = frames.lsq.regress(dims, templates)
        np.testing.assert_allclose(result.coef, amounts, atol=1e-13)
    xr.testing.assert_allclose(result.lsq.predict(templates), frames)


def test_a_term_that_constraints_set_has_no_p_value(data):
    result = data.lsq.fit("t", QUADRATIC, constraints=([[1, 0, 0]], [0]))
    np.testing.assert_array_equal(result.stderr.sel(term="1"), 0)
    np.testing.assert_array_equal(result.lsq.pvalues.isnull(), [[True, False, False]] * 3)


def test_arithmetic_on_whole_results_leaves_no_p_values(xr, data):
    result = data.lsq.fit("t", LINE)
    with xr.set_options(keep_attrs=True):
        for changed in 2 * result, result - result.isel(site=0):
            assert changed.lsq.pvalues.isnull().all()


@pytest.mark.parametrize("dim", [["row", "column"], ["column", "row"]])
def test_a_plain_design_has_its_rows_in_the_order_of_the_array(xr, dim):
    images = xr.DataArray(Y.reshape(3, 5, 6), dims=("site", "row", "column"))
    expected = np.linalg.lstsq(POWERS, Y.T)[0].T
    np.testing.assert_allclose(images.lsq.regress(dim, POWERS).coef, expected)


@pytest.mark.parametrize(
    ("start", "degree", "dtype"), [(2459000.5, 3, "f8"), (2000, 2, "f4"), (1e6, 1, "f4")]
)
def test_arithmetic_on_polynomials_of_a_far_x_is_right_or_nan(xr, start, degree, dtype):
    array = xr.DataArray(Y.astype(dtype), {"t": start + T}, ("site", "t"))
    result = array.lsq.fit("t", lsq.Polynomial(degree))
    first, second = result.isel(site=0), result.isel(site=1)
    curves = [np.polynomial.Polynomial.fit(start + T, y, degree)(start + T) for y in Y]
    with xr.set_options(keep_attrs=True):
        found = [changed.lsq.predict(array.t) for changed in (-0.3 * first, first + second)]
        np.testing.assert_allclose(found, [-0.3 * curves[0], curves[0] + curves[1]], rtol=1e-5)
        assert (first - second).lsq.predict(array.t).isnull().all()
