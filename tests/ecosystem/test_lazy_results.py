"""The statistics, parts and reports of a fit on Dask."""

import numpy as np
import pandas as pd
import pytest

import lsq_xp as lsq
from tests.result.test_parts_and_reports import INDICES, X, Y
from tests.support.differences import quietly

da = pytest.importorskip("dask.array", reason="needs the ecosystem's packages")
dask = pytest.importorskip("dask", reason="needs the ecosystem's packages")

BASIS = lsq.Polynomial(2, origin=np.arange(4.0))
DEFICIENT = np.where(np.arange(12).reshape(3, 4, 1) == 6, np.sign(X), X)
CALLS = {
    "linear": lambda y: lsq.fit(DEFICIENT, y, BASIS, clip=4),
    "spline": lambda y: lsq.fit(X, y, lsq.BSpline(2, 2), penalty=lsq.Roughness(0.1), clip=2),
    "regress": lambda y: lsq.regress(np.vander(X, 3), y, clip=2),
    "nonlinear": lambda y: lsq.curve_fit(parabola, X, y, clip=2),
}


def parabola(x, a=1, b=1, c=1):
    return a + b * x + c * x * x


def refuse(*_arguments, **_options):
    raise AssertionError("something was computed")


def members(fit):
    x = np.vander(X, 3) if fit.names[0] == "x0" else X
    tests = fit.pvalues, fit.conf_int(), *fit.contrast([1, 1, 1]), fit.contrast(np.eye(3)).stderr
    measures = fit.rsquared, fit.aic, fit.edf, fit.params[fit.names[1]]
    return *tests, *measures, fit.outliers, fit.band(x, prediction=True)


def assert_same(lazy, eager):
    assert all(isinstance(a, da.Array) for a in lazy)
    for declared, ours, expected in zip(lazy, dask.compute(*lazy), eager, strict=True):
        assert (declared.shape, declared.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(1.0 * ours, 1.0 * expected, 1e-5, 1e-9, strict=True)


@pytest.mark.parametrize("kind", CALLS)
def test_members_are_lazy_and_equal_those_of_the_plain_call(kind):
    with dask.config.set(scheduler=refuse):
        fit = CALLS[kind](da.from_array(Y, (2, 3, -1)))
        lazy = *members(fit), *members(fit[1:, 2])
        assert str(fit) == repr(fit)
    eager = quietly(CALLS[kind], Y)
    assert_same(lazy, (*members(eager), *members(eager[1:, 2])))


def test_any_part_of_a_lazy_fit():
    y = np.moveaxis(Y, -1, 0)
    lazy, eager = (lsq.fit(X, a, BASIS, axis=0, clip=2) for a in (da.from_array(y, (-1, 2, 3)), y))
    for index in INDICES:
        parts = lazy[index], eager[index], lazy[index][None], eager[index][None]
        found = [(p.coef, p(X), p.outliers, p.basis.evaluate(p.coef, X)) for p in parts]
        assert_same(found[0] + found[2], found[1] + found[3])
    with pytest.raises(TypeError, match="compute it first"):
        lazy[lazy.ok]
    with pytest.raises(IndexError, match="batch"):
        lazy[3]


def test_a_report_reads_each_chunk_once_and_a_part_only_its_own():
    read = []

    def load(chunk):
        read.append(chunk.shape)
        return chunk

    y = da.from_array(Y, (1, -1, -1)).map_blocks(load, meta=Y[:0, :0, :0])
    lazy, eager = (lsq.fit(X, a, lsq.Polynomial(2)) for a in (y, Y))
    assert lazy.summary() == eager.summary()
    pd.testing.assert_frame_equal(lazy.to_pandas(), eager.to_pandas())
    assert lazy[1, 2].summary() == eager[1, 2].summary()
    assert len(read) == 3 + 3 + 1
