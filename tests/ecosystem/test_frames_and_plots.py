"""pandas objects as people have them, and the plots."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, own_x, signals, with_gaps


def test_a_frame_with_nullable_columns_and_untidy_zoned_times():
    days = np.array([3, 0, 1, 1, 5])
    index = (pd.Timestamp("2024-03-29", tz="UTC") + pd.to_timedelta(days, "D")).tz_convert(
        "Europe/Oslo"
    )
    frame = pd.DataFrame(
        {"a": pd.array(2 * days, "Int64"), "b": pd.array(-0.5 * days, "Float64")}, index
    )
    frame.iloc[2, 0] = pd.NA
    fit = lsq.fit(frame.index, frame, lsq.Polynomial(1, origin=index[1]), axis=0)
    np.testing.assert_allclose(fit.coef, [[0, 2], [0, -0.5]], atol=1e-13)
    assert list(fit.dof) == [2, 3]
    with pytest.raises(TypeError, match="column 'note'"):
        lsq.fit(frame.index, frame.assign(note="dry"), LINE, axis=0)


@pytest.mark.only("numpy", "torch", "cupy")
def test_a_fit_draws_the_chosen_signal(backend):
    x = own_x((2, 3))
    y = with_gaps(signals(x, (2, 3)))
    fit, given = backend.fit(x, y, QUADRATIC), Figure().subplots(2)
    top, bottom = fit.plot(backend.asarray(x), backend.asarray(y), (1, 2), axes=given)
    alone = lsq.fit(x[1, 2], y[1, 2], QUADRATIC)
    data, curve = top.lines
    np.testing.assert_array_equal(data.get_ydata(), y[1, 2])
    np.testing.assert_allclose(curve.get_ydata(), alone(curve.get_xdata()), atol=1e-12)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), y[1, 2] - alone(x[1, 2]), atol=1e-12)
    assert (curve.get_label(), bottom.get_ylabel()) == ("signal 1, 2", "residual")
    with refused("signals"):
        fit.plot(x, y, 6, axes=given)


def test_a_lazy_fit_and_a_periodogram_draw():
    import dask.array as da

    t = np.linspace(0, 9, 40)
    y = da.from_array(np.sin(np.c_[[2, 3, np.nan]] * t), 2)
    (top,) = lsq.fit(t, y, LINE).plot(t, y, axes=Figure().subplots())
    assert top.get_legend_handles_labels()[1][2] == "signal 2 (TOO_FEW_POINTS)"
    found = lsq.periodogram(t, y, 0.1, 1, 50)
    (line,) = found.plot(1, axes=Figure().subplots()).lines
    np.testing.assert_array_equal(line.get_ydata(), found.power[1])


def test_a_missing_extra_is_named(monkeypatch):
    for name in "matplotlib", "tqdm.auto", "xarray":
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "lsq_xp.xarray", raising=False)
    with pytest.raises(ImportError, match='extra "plot"'):
        lsq.fit([0, 1], [0, 1], LINE).plot([0, 1], [0, 1])
    with pytest.raises(ImportError, match='extra "progress"'):
        lsq.curve_fit(lambda x, a: a * x, [0, 1], [0, 1], [1], progress=True)
    with pytest.raises(ImportError, match='extra "xarray"'):
        __import__("lsq_xp.xarray")


@pytest.mark.parametrize("lazy", [False, True])
def test_bounds_and_constraints_go_by_their_labels(lazy):
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(20, 3)), columns=["a", "b", "c"])
    y = rng.normal(size=(4, 20))
    expected = lsq.regress(
        design, y, bounds=([0.1, -np.inf, 0.3], 2), constraints=([[1, 2, 0]], [1])
    )
    if lazy:
        y = pytest.importorskip("dask.array", reason="Dask is optional").from_array(y, (2, 20))
    lower, matrix = pd.Series({"c": 0.3, "a": 0.1}), pd.DataFrame({"b": [2], "a": [1]})
    fit = lsq.regress(design, y, bounds=(lower, 2), constraints=(matrix, [1]))
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-14)
    with refused("bounds"):
        lsq.regress(design, y, bounds=(pd.Series({"d": 0}), 2))
    with refused("constraints"):
        lsq.regress(design, y, constraints=(pd.DataFrame({"d": [1]}), [1]))


def test_the_bounds_of_a_model_go_by_their_labels():
    x = np.linspace(0, 1, 9)
    upper = pd.Series({"b": 1.0, "a": 9.0})
    fit = lsq.curve_fit(lambda x, a, b: a + b * x, x, 3 + 2 * x, [0, 0], bounds=(-1, upper))
    np.testing.assert_allclose(fit.coef, [3.5, 1])
