"""The accessor's p-values are those of the `Fit`, or NaN."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lsq_xp as lsq
from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.ecosystem.test_xarray_stored import saved
from tests.support.problems import LINE, QUADRATIC

T = np.arange(40.0)
NOISY = 5 + 0.02 * T + np.cos(T * T)
CONSTANTS = Path(__file__).with_name("format_3_constant.nc")
Y = np.stack([NOISY, NOISY[::-1] ** 2, 2 * T, 0 * T, 0 * T + 34.2, 0 * T + 167.1, np.nan * T])
OPTIONS = {
    "plain": {},
    "absolute": {"sigma": 2.0, "absolute_sigma": True},
    "robust": {"loss": "huber"},
    "held": {"bounds": ([-np.inf, -np.inf, 0.3], [np.inf, np.inf, 0.3])},
    "constrained": {"constraints": ([[0, 1, 0]], [0.1])},
    "penalised": {"penalty": lsq.Ridge(2.0)},
}


def test_an_exact_slope_of_a_whole_dataset(xr):
    dataset = xr.Dataset({"y": ("x", 2.0 * np.arange(4))}, {"x": np.arange(4.0)})
    assert dataset.lsq.fit("x", LINE).lsq.pvalues["y"].sel(term="x") < 1e-25


@pytest.mark.parametrize("chunks", [None, {"site": 5}], ids=["eager", "chunked"])
@pytest.mark.parametrize("group", ["line", "far", "regress"])
def test_a_constant_has_no_trend_in_format_3(xr, no_computing, group, chunks):
    """The file holds lines through ten constants, 2·T and NOISY, as format 3's last release saved.

    "far" is a whole Dataset in single precision, against 1.7e9 + T.
    """
    with xr.open_dataset(CONSTANTS, group=group, chunks=chunks) as opened:
        assert opened.attrs["lsq_xp_format"] == 3
        with no_computing():
            found = opened.lsq.pvalues
        slope = (found["air"] if group == "far" else found).sel(term="x").values
    np.testing.assert_array_equal(slope[:10], np.nan)
    np.testing.assert_allclose(slope[10:], [0, stats.linregress(T, NOISY).pvalue], 1e-4, 1e-30)


def test_one_term_of_format_3_has_the_same_p_values(xr):
    result = xr.load_dataset(CONSTANTS, group="line")
    xr.testing.assert_equal(result.sel(term="x").lsq.pvalues, result.lsq.pvalues.sel(term="x"))
    assert (result.lsq.pvalues.sel(term="1")[:10] < 1e-30).all()


@pytest.mark.parametrize("case", OPTIONS)
def test_the_p_values_are_those_of_the_fit(xr, tmp_path, case):
    data, options = xr.DataArray(Y, {"t": T}, ("site", "t")), OPTIONS[case]
    expected = lsq.fit(T, Y, QUADRATIC, **options).pvalues
    result = saved(xr, data.lsq.fit("t", QUADRATIC, **options), tmp_path)
    whole = data.to_dataset(name="y").lsq.fit("t", QUADRATIC, **options)
    for found in result.lsq.pvalues, whole.lsq.pvalues["y"]:
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    np.testing.assert_allclose(result.isel(site=0, term=2).lsq.pvalues, expected[0, 2], rtol=1e-13)


@pytest.mark.parametrize("factor", [np.float32(1), np.exp(0.1j * T)], ids=["single", "complex"])
def test_the_p_values_of_other_types(xr, factor):
    y = NOISY.astype("f4") * factor
    found = xr.DataArray(y, {"t": T}).chunk().lsq.fit("t", LINE).lsq.pvalues
    expected = lsq.fit(T, y, LINE).pvalues
    assert found.dtype == found.compute().dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_what_the_fit_does_not_test_has_no_p_value(xr, monkeypatch):
    monkeypatch.setattr(lsq.Fit, "tvalues", property(lambda f: f.coef / f.stderr * [1, np.nan]))
    found = xr.DataArray(NOISY, {"t": T}).lsq.fit("t", LINE).lsq.pvalues
    np.testing.assert_array_equal(found.isnull(), [False, True])


def test_joined_results_keep_their_own_distributions(xr):
    data = xr.DataArray(NOISY[:5], {"t": T[:5]})
    results = [data.lsq.fit("t", LINE, absolute_sigma=flag) for flag in (False, True)]
    joined = xr.concat(results, "run")
    t = abs(joined.coef / joined.stderr)
    np.testing.assert_allclose(
        joined.lsq.pvalues, [2 * stats.t.sf(t[0], 3), 2 * stats.norm.sf(t[1])]
    )


@pytest.mark.parametrize("call", ["fit", "regress", "curve_fit"])
def test_combined_results_have_no_p_values(xr, no_computing, call):
    """With absolute errors all signals have one stderr, so that mean(t) is mean(coef) / stderr."""
    data = xr.DataArray([NOISY, 2 * NOISY], {"t": T}, ("site", "t"))
    data = data.chunk(site=1) if call == "fit" else data
    arguments = {
        "fit": [LINE],
        "regress": [np.vander(T, 2)],
        "curve_fit": [lambda t, a, b: a + b * t, [1, 1]],
    }
    with no_computing(), xr.set_options(keep_attrs=True):
        result = getattr(data.lsq, call)("t", *arguments[call], absolute_sigma=True)
        changed = result.mean("site"), 2 * result, result.diff("site"), result - result
        found = [r.lsq.pvalues for r in changed]
    assert result.lsq.pvalues.notnull().all()
    assert all(p.isnull().all() for p in found)


def test_an_edit_that_changes_t_leaves_no_p_value(xr):
    result = xr.DataArray(NOISY, {"t": T}).lsq.fit("t", LINE)
    per_decade = result.assign(coef=result.coef * [1, 3652.5])
    np.testing.assert_array_equal(per_decade.lsq.pvalues, result.lsq.pvalues * [1, np.nan])
    for same in per_decade.assign(stderr=result.stderr * [1, 3652.5]), result.astype("f4"):
        np.testing.assert_allclose(same.lsq.pvalues, result.lsq.pvalues, rtol=1e-4)


def test_the_same_file_predicts(xr):
    levels = np.outer(np.linspace(1, 300, 10), np.ones(40))
    expected = [*levels, 2 * T, np.polyval(np.polyfit(T, NOISY, 1), T)]
    for group, at in ("line", T), ("far", 1.7e9 + T), ("regress", T[:, None]):
        found = xr.load_dataset(CONSTANTS, group=group).lsq.predict(at)
        found, rounding = (found["air"], 1e-4) if group == "far" else (found, 1e-12)
        np.testing.assert_allclose(found, expected, atol=rounding)
