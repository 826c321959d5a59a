"""`regress`: a design matrix in place of x and a basis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lsq_xp as lsq
from lsq_xp import Status
from tests.support.checks import refused

RNG = np.random.default_rng(0)
A = RNG.standard_normal((30, 3)) + np.array([5, 0, -2])
Y = 10 + RNG.standard_normal((4, 3)) @ A.T + 0.05 * RNG.standard_normal((4, 30))
NEW = RNG.standard_normal((5, 3))


def test_against_statsmodels_with_gaps_and_weights(backend):
    design, y, weights = A.copy(), Y.copy(), RNG.uniform(0.5, 2, Y.shape)
    design[3, 1], y[1, 5:9] = np.nan, np.nan
    fit = backend.call(lsq.regress, design, y, intercept=True, weights=weights)
    peers = [
        sm.WLS(row, sm.add_constant(design), w, missing="drop").fit()
        for row, w in zip(y, weights, strict=True)
    ]
    later = [peer.get_prediction(sm.add_constant(NEW)) for peer in peers]
    assert fit.names == ("intercept", "x0", "x1", "x2")
    backend.assert_equal(fit.dof, [peer.df_resid for peer in peers])
    backend.assert_close(fit.coef, [peer.params for peer in peers], cond=30)
    backend.assert_close(fit.stderr, [peer.bse for peer in peers], cond=300)
    curve, band = backend.call(lambda fit, rows: (fit(rows), fit.band(rows)), fit, NEW)
    backend.assert_close(curve, [p.predicted_mean for p in later], cond=30)
    backend.assert_close(band, [p.se_mean for p in later], cond=300)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_design_for_each_signal_with_the_samples_first(backend, dtype):
    designs = A + RNG.standard_normal((4, 30, 3))
    designs[0, 2, 0], designs[1, 4, 2], designs[2, :, 2] = np.nan, np.inf, designs[2, :, 1]
    with backend.warns("RANK_DEFICIENT"):
        fit = backend.call(lsq.regress, designs, Y.T.astype(dtype), axis=0)
    backend.assert_equal(fit.status, [0, Status.NONFINITE, Status.RANK_DEFICIENT, 0])
    used = np.arange(30) != 2
    expected = [
        np.linalg.lstsq(designs[0, used], Y[0, used])[0],
        np.linalg.lstsq(designs[3], Y[3])[0],
    ]
    found, narrowest = (
        backend.to_numpy(fit.coef),
        min(dtype, backend.real, key=lambda t: t().size * t().itemsize),
    )
    assert found.dtype == narrowest
    np.testing.assert_allclose(found[[0, 3]], expected, atol=1e3 * np.finfo(narrowest).eps)
    curves = backend.to_numpy(backend.call(lambda fit, rows: fit(rows), fit, NEW))
    np.testing.assert_allclose(curves, NEW @ found.T, atol=1e3 * np.finfo(narrowest).eps)


@pytest.mark.uncompiled
def test_complex_terms_and_images(backend):
    design = A + 1j * A[::-1]
    fit = backend.call(lsq.regress, design, Y.reshape(4, 5, 6), axis=(1, 2))
    coef = np.linalg.lstsq(design, Y.T)[0].T
    backend.assert_close(fit.coef, coef, cond=30)
    backend.assert_close(fit(backend.asarray(1j * NEW)), coef @ (1j * NEW.T), cond=30)
    backend.assert_close(fit(backend.asarray(NEW[0])), coef @ NEW[0], cond=30)


def test_a_frame_names_the_terms_and_orders_later_rows():
    frame = pd.DataFrame(A, columns=["age", "dose", "age squared"]).astype({"dose": "Float64"})
    frame.loc[7, "dose"] = pd.NA
    fit = lsq.regress(frame, Y)
    assert fit.names == ("age", "dose", "age squared")
    np.testing.assert_allclose(fit.coef, lsq.regress(np.delete(A, 7, 0), np.delete(Y, 7, 1)).coef)
    later = pd.DataFrame(NEW, columns=frame.columns).assign(other=1.0)
    np.testing.assert_allclose(fit(later.iloc[:, ::-1]), fit.coef @ NEW.T)
    with refused("x"):
        fit(later.drop(columns="dose"))


def test_the_fit_does_not_keep_the_design():
    design = A.copy()
    fit = lsq.regress(design, Y)
    expected, design[...] = fit(NEW), 0
    np.testing.assert_array_equal(fit(NEW), expected)


def test_nan_policy_covers_the_design():
    design = A.copy()
    design[0, 0] = np.nan
    assert (lsq.regress(design, Y, nan_policy="propagate").status == Status.NONFINITE).all()
    with refused("nan_policy"):
        lsq.regress(design, Y, nan_policy="raise")


def test_no_signals_no_points_and_only_an_intercept():
    assert lsq.regress(A, Y[:0]).coef.shape == (0, 3)
    assert (lsq.regress(A[:0], Y[:, :0]).status == Status.TOO_FEW_POINTS).all()
    mean = lsq.regress(A[:, :0], Y, intercept=True)
    np.testing.assert_allclose(mean(NEW[:2, :0]), Y.mean(axis=1)[:, None] * [1, 1])


@pytest.mark.parametrize("design", [A.T, A[:, 0], A[:, :0], np.stack([A] * 3), "text", None])
def test_bad_designs(design):
    with refused("design"):
        lsq.regress(design, Y)


def test_later_rows_must_match():
    with refused("x"):
        lsq.regress(A, Y, intercept=True)(np.ones((2, 4)))


def test_tides_with_named_constituents(data_folder):
    (file,) = (data_folder / "tides").glob("*.dtf")
    seconds, *_, level, flag = np.loadtxt(file).T
    hours, level = seconds / 3600, np.where((level == 9.99) | (flag == 2), np.nan, level)
    periods = {
        "M2": 12.4206012,
        "S2": 12.0,
        "N2": 12.65834751,
        "K1": 23.93447213,
        "O1": 25.81933871,
    }
    basis = sum(lsq.Fourier(1, period, name=name) for name, period in periods.items())
    fit = lsq.fit(hours, level, basis)
    waves = {
        f"{name}_{wave.__name__}1": wave(2 * np.pi * hours / period)
        for name, period in periods.items()
        for wave in (np.cos, np.sin)
    }
    peer = sm.OLS(level, sm.add_constant(pd.DataFrame(waves)), missing="drop").fit()
    assert fit.names[1:] == tuple(waves)
    np.testing.assert_allclose(fit.coef, peer.params, atol=1e-10)
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=1e-9)
    by_design = lsq.regress(pd.DataFrame(waves), level, intercept=True)
    np.testing.assert_allclose(by_design.coef, peer.params, atol=1e-10)
