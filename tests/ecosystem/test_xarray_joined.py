"""Results that were joined, averaged or cut down predict their own curves, or nothing."""

from pathlib import Path

import numpy as np
import pytest

import lsq_xp as lsq
from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, right_sides

X = np.linspace(0, 10, 30)
Y = np.sin(X) + right_sides((2, 30)) / 10
# The most lenient join: all that has no dimension of the join comes from the first result.
OVERRIDE = {"coords": "minimal", "compat": "override", "join": "outer"}
PAIRS = {
    "degree": (lsq.BSpline(8, 3), lsq.BSpline(10, 1)),
    "family": (lsq.Chebyshev(3), lsq.Legendre(3)),
    "powers": (lsq.Polynomial([0, 2]), lsq.Polynomial([0, 3])),
    "breakpoints": (lsq.BSpline([0, 3, 10]), lsq.BSpline([0, 6, 10])),
    "period": (lsq.Fourier(1, 5.0), lsq.Fourier(1, 6.0)),
    "domain": (lsq.Chebyshev(3), lsq.Chebyshev(3, domain=(-5, 12))),
    "origin": (QUADRATIC, lsq.Polynomial(2, origin=3)),
}


@pytest.fixture
def data(xr):
    return xr.DataArray(Y, {"site": [0, 1], "x": X})


def test_merged_results_of_datasets_keep_every_variable(xr, data):
    u, v = (data.to_dataset(name=n).lsq.fit("x", LINE) for n in "uv")
    merged = xr.merge([u, v], combine_attrs="override")
    xr.testing.assert_equal(merged.lsq.predict(X)["v"], v.lsq.predict(X)["v"])
    assert list(merged.lsq.pvalues) == ["u", "v"]


def test_some_terms_of_an_average_over_different_spans(xr, data):
    results = [data.assign_coords(x=X * k).lsq.fit("x", QUADRATIC) for k in (1, 3)]
    with xr.set_options(keep_attrs=True):
        mean = xr.concat(results, "run").mean("run")
    for terms in ["1", "x"], "x":
        assert mean.sel(term=terms).lsq.predict(X).isnull().all()
        xr.testing.assert_equal(
            results[1].sel(term=terms).lsq.predict(X), results[1].lsq.predict(X)
        )


def test_an_attribute_that_a_join_dropped_is_named(xr, data):
    hours = data.lsq.fit("x", LINE, x=np.arange(30).astype("m8[h]"))
    joined = xr.concat([data.lsq.fit("x", LINE), hours], "run", combine_attrs="drop_conflicts")
    with refused("lsq_xp_x_unit"):
        joined.lsq.predict(X)


def assert_right_or_nan(found, expected):
    np.testing.assert_allclose(np.where(np.isnan(found), expected, found), expected, atol=1e-10)


@pytest.mark.parametrize("case", PAIRS)
def test_joined_results_predict_their_own_curves_or_nan(xr, data, case):
    results = [data.lsq.fit("x", basis) for basis in PAIRS[case]]
    first, second = (lsq.fit(X, Y, basis)(X) for basis in PAIRS[case])
    joined = xr.concat(results, "run", **OVERRIDE)
    found = joined.lsq.predict(X)
    assert_right_or_nan(found, [first, second])
    np.testing.assert_allclose(found[0], first, atol=1e-12)
    if case in ("period", "domain", "origin"):
        np.testing.assert_allclose(found[1], second, atol=1e-12)
    with xr.set_options(keep_attrs=True):
        own = joined.isel(run=1)
        for changed, expected in [
            (1e-9 * own, 1e-9 * second),
            (2 * own, 2 * second),
            (own.isel(site=0) - own.isel(site=1), second[0] - second[1]),
            (joined.mean("run"), (first + second) / 2),
        ]:
            size = abs(expected).max()
            assert_right_or_nan(changed.lsq.predict(X) / size, expected / size)


def test_every_way_of_joining(xr, data, no_computing, tmp_path):
    a, b = (data[[k]].lsq.fit("x", basis) for k, basis in enumerate(PAIRS["family"]))
    b["term"] = a["term"]
    expected = [a.lsq.predict(X)[0], np.nan * X]
    a.to_netcdf(tmp_path / "a.nc")
    b.to_netcdf(tmp_path / "b.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc")), data_vars="minimal", **OVERRIDE) as files:
        with no_computing():
            curves = files.lsq.predict(X)
        np.testing.assert_allclose(curves, expected, atol=1e-12)
    failed = data.where(data.site == 0).lsq.fit("x", PAIRS["family"][0])
    for joined in (
        xr.merge([a, b], join="outer", compat="no_conflicts", combine_attrs="override"),
        failed.combine_first(b).assign_attrs(a.attrs),
    ):
        np.testing.assert_allclose(joined.lsq.predict(X), expected, atol=1e-12)
    a.to_zarr(tmp_path / "store")
    b.to_zarr(tmp_path / "store", append_dim="site")  # the last one's attributes are kept
    found = xr.open_zarr(tmp_path / "store").lsq.predict(X)
    np.testing.assert_allclose(found, [np.nan * X, b.lsq.predict(X)[0]], atol=1e-12)


def test_joined_results_of_other_units_and_of_whole_datasets(xr, data):
    from astropy import units as u

    results = [data.to_dataset(name="y").lsq.fit("x", LINE, x=X * unit) for unit in (u.m, u.km)]
    found = xr.concat(results, "run").lsq.predict(X * u.m)["y"]
    np.testing.assert_allclose(found, [lsq.fit(X, Y, LINE)(X), np.nan * Y], atol=1e-12)


def test_joined_surfaces_with_their_predictors_in_another_order(xr):
    image = xr.DataArray(right_sides((4, 4)), {"y": X[:4], "x": X[:4]})
    results = [image.lsq.fit(dims, LINE) for dims in (["x", "y"], ["y", "x"])]
    found = xr.concat(results, "run").lsq.predict(image.coords)
    np.testing.assert_array_equal(found.isnull().all(["x", "y"]), [False, True])


def test_joined_regressions(xr, data):
    design = xr.Dataset({"a": data.x, "b": np.cos(data.x)})
    both, swapped = (data.lsq.regress("x", design[names]) for names in (["a", "b"], ["b", "a"]))
    more = data.lsq.regress("x", design, intercept=True)
    joined = xr.concat([both, swapped, more], "run", join="outer")
    matrix = design.to_dataarray().values.T
    curves = (matrix @ np.linalg.lstsq(matrix, Y.T)[0]).T
    np.testing.assert_allclose(joined.lsq.predict(design), [curves, curves, np.nan * Y])
    assert joined.assign(coef=joined.coef.mean("run")).lsq.predict(design).isnull().all()
    with xr.set_options(keep_attrs=True):
        difference = 3652.5 * both.isel(site=0) - 3652.5 * both.isel(site=1)
    np.testing.assert_allclose(difference.lsq.predict(design), 3652.5 * (curves[0] - curves[1]))


def test_a_failed_signal_may_be_given_coefficients(data):
    result = data.where(data.site == 0).lsq.fit("x", LINE)
    for filled in result.assign(coef=result.coef.fillna(0)), result.fillna(0):
        np.testing.assert_array_equal(filled.lsq.predict(X)[1], 0)


def test_results_joined_to_format_3(xr):
    old = xr.load_dataset(Path(__file__).with_name("format_3_constant.nc"), group="line")
    old, data = old.isel(site=[11]), xr.DataArray(Y[:1], {"t": X}, ("site", "t"))
    new = data.lsq.fit("t", LINE, absolute_sigma=True)
    joined = xr.concat([old, new], "site", data_vars="all")
    np.testing.assert_allclose(joined.lsq.predict(X), [r.lsq.predict(X)[0] for r in (old, new)])
    np.testing.assert_allclose(joined.lsq.pvalues, [r.lsq.pvalues[0] for r in (old, new)])
    other = data.lsq.fit("t", lsq.Legendre(1)).assign_coords(term=old.term)
    for results in [old, other], [other, old]:
        found = xr.concat(results, "site", data_vars="all").lsq.predict(X)
        np.testing.assert_allclose(found, [results[0].lsq.predict(X)[0], np.nan * X])
