"""Design matrices, penalties, bounds, constraints and clipping on Dask: lazy, and as on NumPy."""

import numpy as np
import pandas as pd
import pytest

import lsq_xp as lsq
from tests.support.checks import refused

da = pytest.importorskip("dask.array", reason="needs the ecosystem's packages")
dask = pytest.importorskip("dask", reason="needs the ecosystem's packages")

RNG = np.random.default_rng(5)
X, A = np.linspace(0, 1, 20), RNG.standard_normal((20, 3))
Y = RNG.standard_t(2, (20, 3, 5))
Y[4, 1] = np.nan


def lazy(a):
    return da.from_array(a, chunks=2)


OPTIONS = {
    "alpha": lambda put: {"penalty": lsq.Ridge(put(np.arange(15.0).reshape(3, 5)), put(A[:2]))},
    "gcv": lambda _: {"penalty": lsq.Roughness("gcv", 1)},
    "bounds": lambda put: {"bounds": (put(-abs(Y[5:8].T[:, 0]) / 9), put(np.full(3, 0.2)))},
    "constraints": lambda put: {"constraints": (put(A[:2]), put(Y[:2, 0].T))},
    "shared constraints": lambda _: {"constraints": ([[1, 1, 1]], [1]), "bounds": (0, None)},
    "clip": lambda _: {"clip": (2, 3), "quantile": 0.4},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_options(options, no_computing):
    expected = lsq.regress(A, Y, axis=0, **options(np.asarray))
    with no_computing():
        fit = lsq.regress(A, lazy(Y), axis=0, **options(lazy))
        members = fit.coef, fit.edf, fit.dof, fit.stderr, fit(A[:7]), fit.band(A[0])
    wanted = expected.coef, expected.edf, expected.dof, expected.stderr, expected(A[:7])
    for found, value in zip(dask.compute(*members), (*wanted, expected.band(A[0])), strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-6, atol=1e-9, strict=True)
    if expected.outliers is not None:
        np.testing.assert_array_equal(fit.outliers.compute(), expected.outliers, strict=True)


def test_a_frame_and_lazy_designs():
    frame = pd.DataFrame(A, columns=list("abc"))
    fit, expected = (lsq.regress(frame, y, axis=0, intercept=True) for y in (lazy(Y), Y))
    assert fit.names == ("intercept", "a", "b", "c")
    np.testing.assert_allclose(fit(frame.iloc[:, ::-1]).compute(), expected(A))
    designs = RNG.standard_normal((5, 20, 2))
    fit, expected = (lsq.regress(put(designs), Y, axis=0) for put in (lazy, np.asarray))
    np.testing.assert_allclose(fit(lazy(designs)).compute(), expected(designs))
    np.testing.assert_allclose(lsq.regress(lazy(A), Y, axis=0).rss, lsq.regress(A, Y, axis=0).rss)


def test_a_smoother():
    options = {"basis": lsq.BSpline(X, 1), "penalty": lsq.Roughness("gcv"), "axis": 0}
    fit, expected = (lsq.fit(X, y, **options) for y in (lazy(Y), Y))
    np.testing.assert_allclose(fit.band(X).compute(), expected.band(X), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"bounds": (1, 0)}, {"constraints": (A[[0, 0]], [0, 1])}],
    ids=["bounds", "constraints"],
)
def test_a_bad_call_fails_at_once(options, no_computing):
    with no_computing(), refused(next(iter(options))):
        lsq.regress(A, lazy(Y), axis=0, **options)
