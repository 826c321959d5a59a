"""Results that were joined, averaged or cut down predict their own curves, or nothing."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, right_sides

X = np.linspace(0, 10, 30)
Y = np.sin(X) + right_sides((2, 30)) / 10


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
