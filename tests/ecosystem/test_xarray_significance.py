"""The accessor's p-values are those of the `Fit`, or NaN."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lsq_xp as lsq
from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.support.problems import LINE

T = np.arange(40.0)
NOISY = 5 + 0.02 * T + np.cos(T * T)
CONSTANTS = Path(__file__).with_name("format_3_constant.nc")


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
