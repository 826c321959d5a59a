"""Indexing a fit, and showing it as text or as a table."""

import sys

import numpy as np
import pandas as pd
import pytest

import lsq_xp as lsq
from tests.support.differences import quietly
from tests.support.problems import LINE, QUADRATIC, own_x, shared_x, signals, with_gaps

X, BATCH = shared_x(), (3, 4)
Y = with_gaps(signals(X, BATCH))
INDICES = [
    1,
    (-1, 2),
    np.s_[::-1, 1:3],
    np.s_[:, [3, 0, 3]],
    np.s_[:, None],
    np.s_[:0],
    [],
    Y[..., 0] > 0,
    (np.c_[[2, 0]], [1, 2, 3]),
]


def members(fit):
    curves = fit(X), fit.band(X, prediction=True), fit.basis.evaluate(fit.coef, X)
    return fit.coef, fit.status, fit.cov, fit.pvalues, fit.rsquared, fit.outliers, *curves


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("x", "basis"),
    [(X, lsq.Polynomial(2, origin=np.arange(4.0))), (own_x(BATCH), lsq.Orthogonal(2))],
)
def test_a_part_has_that_part_of_every_member(backend, x, basis):
    fit = backend.fit(x, Y, basis, clip=2)
    whole = list(map(backend.to_numpy, members(fit)))
    for index in INDICES:
        for ours, expected in zip(members(fit[index]), whole, strict=True):
            ours = backend.to_numpy(ours)
            np.testing.assert_allclose(ours, expected[index], 1e-3, 1e-5, strict=True)


@pytest.mark.only("numpy", "torch", "cupy", "jax-jit")
def test_an_index_may_be_an_array_of_the_library(backend):
    fit = backend.fit(X, Y[0], QUADRATIC)
    part = backend.call(lambda fit, index: fit[index], fit, np.array([3, 1]))
    backend.assert_equal(part.coef, backend.to_numpy(fit.coef)[[3, 1]])
    backend.assert_equal(fit[fit.ok].rss, backend.to_numpy(fit.rss))


def test_the_samples_keep_their_place_in_a_part():
    for axis, index, expected in [
        (0, 1, (24, 4)),
        (0, (1, 2), (24,)),
        (0, np.ones(BATCH, bool), (24, 12)),
        (1, 1, (24, 4)),
        (1, (..., 1), (3, 24)),
        (1, np.s_[[0, 1], 1:], (2, 24, 3)),
        (2, (..., None), (3, 4, 1, 24)),
    ]:
        part = lsq.fit(X, np.moveaxis(Y, -1, axis), LINE, axis=axis, clip=3)[index]
        assert part(X).shape == part.outliers.shape == expected
    x, images = (X.reshape(4, 6), X.reshape(4, 6) ** 2), np.moveaxis(Y.reshape(3, 4, 4, 6), 2, 0)
    fit = lsq.fit(x, images, LINE, axis=(0, 3))
    np.testing.assert_allclose(fit[:, 2](x), fit(x)[:, :, 2])


def test_bad_indices():
    fit = lsq.fit(X, Y[0, :2], LINE)
    for index in 2, (0, 0), [True], 0.5:
        with pytest.raises(IndexError, match=r"batch \(2,\)"):
            fit[index]
    with pytest.raises(TypeError, match="params"):
        fit["x"]
    with pytest.raises(TypeError, match=r"unpack|iterable"):
        _popt, _pcov = fit


def row_of(text, name):
    return next(line.split()[1:] for line in text.splitlines() if line.split()[:1] == [name])


@pytest.mark.eager
@pytest.mark.uncompiled
def test_the_report_of_one_signal(backend):
    # By hand: the slope is 0.8 ± √0.12 on 3 degrees of freedom, and R² is 1 - 3.6 / 10.
    fit = backend.fit(np.arange(5.0), np.array([1.0, 3, 2, 5, 4]), LINE)
    text = str(fit)
    assert text == fit.summary()
    assert text.startswith("Fit of Polynomial(1)\nStatus OK")
    assert row_of(text, "x") == ["0.800", "0.346", "2.31", "0.1"]
    assert [row_of(text, name) for name in ("dof", "rss", "R²")] == [["3"], ["3.6"], ["0.64"]]


def test_a_value_has_the_digits_that_its_error_leaves():
    x = 2_450_000 + X
    fit = lsq.curve_fit(lambda x, t0, k: k * (x - t0), x, 1e-9 * (X + Y[0, 0] / 1e3), [x[0], 1e-9])
    for name, error in zip(fit.names, fit.stderr, strict=True):
        value, shown = map(float, row_of(str(fit), name)[:2])
        assert abs(value - fit.params[name]) < error / 100
        assert abs(shown / error - 1) < 1 / 100
    held = lsq.curve_fit(lambda x, a, b: a + b * x, X, Y[0, 0], [1, 2], fixed=["b"])
    assert row_of(str(held), "b") == ["2", "fixed"]


def test_the_report_of_a_batch_counts_statuses_and_describes_the_good():
    y = np.c_[np.arange(1.0, 7)] * X + 1e6
    y[3], y[4, 0], y[5, 2:] = np.nan, np.inf, np.nan
    x = np.where(np.c_[np.arange(6)] == 5, 1, X)
    text = str(quietly(lsq.fit, x, y, LINE))
    for count in "3 OK:", "1 RANK_DEFICIENT:", "1 TOO_FEW_POINTS:", "1 NONFINITE:":
        assert count in text
    assert row_of(text, "x")[:3] == ["2", "1", "3"]
    assert "0 signals" in str(lsq.fit(X, Y[:0], LINE))
    assert str(lsq.fit(X, y[3:5], LINE)).count("\n") == 2


def test_a_report_stays_short_and_plain():
    x = np.linspace(0, 1, 900)
    for y in np.sin(9 * x), signals(x, (2,)):
        text = str(lsq.fit(x, y, lsq.BSpline(300), penalty=lsq.Roughness(1)))
        assert text.count("\n") < 30
        assert "292 more" in text
        assert row_of(text, "B301")
        assert row_of(text, "edf")
    frame = pd.DataFrame({"a\nb\x1b[2J": X, "{0} 100%": X**2})
    text = str(lsq.regress(frame, Y[0, 0]))
    assert r"a\nb\x1b[2J" in text
    assert "{0} 100%" in text


@pytest.mark.only("jax-jit")
def test_a_traced_fit_prints_its_repr(backend):
    def shown(fit):
        assert str(fit) == repr(fit)
        for method in fit.summary, fit.to_pandas:
            with pytest.raises(TypeError, match="traced"):
                method()
        return fit.rss

    fit = backend.fit(X, Y[0], QUADRATIC)
    backend.call(shown, fit)
    assert str(backend.jax.eval_shape(lambda same: same, fit)).startswith("Fit(")


@pytest.mark.eager
@pytest.mark.uncompiled
def test_a_table_has_a_row_for_each_signal(backend):
    fit = backend.fit(X, Y, LINE)
    table = fit.to_pandas()
    assert list(table) == ["1", "x", "1_stderr", "x_stderr", "rss", "dof", "status"]
    arrays = fit.coef, fit.stderr, fit.rss, fit.dof, fit.status
    assert list(table.loc[2, 1]) == list(np.hstack([backend.to_numpy(a)[2, 1] for a in arrays]))
    assert [len(fit[index].to_pandas()) for index in (0, (0, 0), np.s_[:0])] == [4, 1, 0]


def test_a_name_hides_no_other_column_of_a_table(monkeypatch):
    fit = lsq.regress(pd.DataFrame({"rss": X, "a": X**2, "a_stderr": X**3}), Y[0])
    assert fit.to_pandas().shape == (4, 9)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        fit.to_pandas()


def test_the_terms_of_a_fit_to_zeros_are_not_called_fixed():
    assert "fixed" not in lsq.fit(np.arange(9.0), np.zeros(9), lsq.Polynomial(1)).summary()
