"""A cloudy satellite time series, fitted as it comes."""

import functools
import json

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference


@functools.cache
def cube_and_answer(folder):
    dates = np.array(json.loads((folder / "timestamps.json").read_text()), "datetime64[s]")
    ndvi, clear = np.load(folder / "NDVI.npy"), np.load(folder / "CLM.npy") == 0
    days = (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    design = np.hstack([reference.powers(days, 1), reference.fourier(days, 2, 365.25)[:, 1:]])
    pixels = reference.used_points(design, np.moveaxis(ndvi, 0, -1), np.moveaxis(clear, 0, -1))
    coef = np.array([np.linalg.lstsq(a, b.astype(float), rcond=None)[0] for a, b, _ in pixels])
    coef = coef.reshape(*ndvi.shape[1:], -1)
    return dates, ndvi, clear, coef, np.moveaxis(coef @ design.T, -1, 0)


def test_trend_and_seasons_equal_a_double_precision_loop(backend, data_folder):
    dates, ndvi, clear, coef, curve = cube_and_answer(data_folder / "ndvi")
    basis = lsq.Polynomial(1) + lsq.Fourier(2, period=365.25)
    fit = backend.fit(dates, ndvi, basis, where=clear, axis=0)

    backend.assert_equal(fit.status, lsq.Status.OK)
    backend.assert_equal(fit.dof, clear.sum(axis=0) - 6)
    filled = backend.to_numpy(backend.call(lsq.Fit.__call__, fit, dates))
    assert filled.dtype == np.float32
    np.testing.assert_allclose(filled, curve, rtol=0, atol=2e-4)
    np.testing.assert_allclose(backend.to_numpy(fit.coef), coef, rtol=0, atol=2e-4)


def test_huber_balances_the_bounded_residuals_of_every_pixel(backend, data_folder):
    dates, ndvi, clear, _, _ = cube_and_answer(data_folder / "ndvi")
    days = (dates - dates[0]) / np.timedelta64(1, "D")
    basis = lsq.Polynomial(1) + lsq.Fourier(2, period=365.25)
    fit = backend.fit(days, ndvi, basis, where=clear, axis=0, loss="huber")
    backend.assert_equal(fit.status, lsq.Status.OK)

    design = np.hstack([reference.powers(days, 1), reference.fourier(days, 2, 365.25)[:, 1:]])
    curve = np.moveaxis(backend.to_numpy(fit.coef).astype(float) @ design.T, -1, 0)
    residual = np.where(clear, ndvi - curve, np.nan)
    limit = 1.345 * np.nanmedian(np.abs(residual), axis=0) / 0.6744897501960817
    psi = np.nan_to_num(np.clip(residual, -limit, limit))
    slope = np.tensordot(np.linalg.qr(design)[0], psi, (0, 0))
    assert np.abs(slope / limit).max() < 1e-3


@pytest.mark.float64
def test_whittakers_smoother_equals_dense_algebra(backend, data_folder):
    _, ndvi, clear, _, _ = cube_and_answer(data_folder / "ndvi")
    steps = np.arange(float(len(ndvi)))
    options = {"penalty": lsq.Roughness(10.0), "where": clear, "axis": 0}
    fit = backend.fit(steps, ndvi, lsq.BSpline(steps, degree=1), **options)
    backend.assert_equal(fit.status, lsq.Status.OK)

    second = np.diff(np.eye(len(steps)), 2, axis=0)
    w, y = (np.moveaxis(a, 0, -1)[::3, ::3].astype(float) for a in (clear, ndvi))
    matrices = w[..., None] * np.eye(len(steps)) + 10 * second.T @ second
    expected = np.linalg.solve(matrices, (w * y)[..., None])[..., 0]
    np.testing.assert_allclose(backend.to_numpy(fit.coef)[::3, ::3], expected, rtol=0, atol=1e-6)
