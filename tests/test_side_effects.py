"""Importing and calling the library leaves the process as it was."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import QUADRATIC, matrices, shared_x, signals, with_gaps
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


def test_public_names_are_exported():
    names = [
        "Chebyshev",
        "Fit",
        "FitWarning",
        "Fourier",
        "Functions",
        "Legendre",
        "Polynomial",
        "Status",
    ]
    assert {*names, "fit", "gram_schmidt", "lstsq", "pinv"} <= set(lsq.__all__)
    assert all(hasattr(lsq, name) for name in lsq.__all__)


@pytest.mark.eager
def test_calls_from_several_threads_keep_apart(backend):
    batches = [with_gaps(signals(X, seed=seed)) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda y: backend.fit(X, y, QUADRATIC), batches))
    for fit, y in zip(fits, batches, strict=True):
        assert_fit_equals(backend, fit, reference.loop(reference.powers(X, 2), y))


@pytest.mark.parametrize("callers", [1, 4])
def test_large_calls_leave_blas_thread_counts_as_found(callers):
    from threadpoolctl import threadpool_info, threadpool_limits

    y, a = with_gaps(signals(X, (60_000,))), matrices((5_000, 12, 4))

    def work(_):
        return lsq.fit(X, y, QUADRATIC).coef, lsq.pinv(a)

    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(callers) as pool:
            results = list(pool.map(work, range(2 * callers)))
        assert threadpool_info() == before
    for coef, _ in results[1:]:
        np.testing.assert_allclose(coef, results[0][0], atol=1e-12)


def test_failing_callable_leaves_blas_thread_counts_as_found():
    from threadpoolctl import threadpool_info, threadpool_limits

    def broken(x):
        raise ZeroDivisionError

    x = np.tile(X, (60_000, 1))
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with pytest.raises(ZeroDivisionError):
            lsq.fit(x, x, lsq.Functions(broken))
        assert threadpool_info() == before


@pytest.mark.parametrize("count", [8, 60_000])
def test_warning_and_floating_point_settings_are_neither_tripped_nor_changed(count):
    y = signals(X, (count,))
    y[0], y[1, 3], y[-1] = np.nan, np.inf, 0
    with np.errstate(all="raise"):
        before = list(warnings.filters), np.geterr()
        fit = lsq.fit(X, y, QUADRATIC)
        assert np.isnan(fit.band(X)[:2]).all()
        assert (list(warnings.filters), np.geterr()) == before
