"""Importing and calling the library leaves the process as it was."""

import warnings

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.problems import QUADRATIC, shared_x, signals
from tests.support.processes import run_python

OPTIONAL = {"jax", "torch", "cupy", "dask", "xarray", "pandas", "scipy", "matplotlib"}
X = shared_x()


def test_import_and_a_numpy_fit_load_no_optional_library(backend, tmp_path):
    # It takes `backend` so that it runs wherever one of these libraries is installed.
    script = (
        "import sys, lsq_xp as lsq;"
        "lsq.fit([0, 1, 2], [1, 3, 4], lsq.Polynomial(1)).stderr;"
        "print(*sys.modules)"
    )
    loaded = set(run_python("-c", script, cwd=tmp_path).split())
    assert "lsq_xp" in loaded
    assert not loaded & OPTIONAL


@pytest.mark.parametrize("count", [8, 60_000])
def test_warning_and_floating_point_settings_are_neither_tripped_nor_changed(count):
    y = signals(X, (count,))
    y[0], y[1, 3], y[-1] = np.nan, np.inf, 0
    with np.errstate(all="raise"):
        before = list(warnings.filters), np.geterr()
        fit = lsq.fit(X, y, QUADRATIC)
        assert np.isnan(fit.band(X)[:2]).all()
        assert (list(warnings.filters), np.geterr()) == before
