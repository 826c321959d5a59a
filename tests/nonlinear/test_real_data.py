"""Public data from other fitting workflows, against SciPy."""

import json

import numpy as np
import pytest
from scipy import ndimage, optimize, special

import lsq_xp as lsq
from tests.support.differences import quietly


def assert_same_optimum(coef, expected, errors):
    np.testing.assert_array_less(abs(coef - expected), 0.01 * errors)


def test_an_impedance_spectrum(data_folder):
    def circuit(f, r0, r1, c1, r2, w, tau, c2):
        s = 2j * np.pi * f
        q = np.sqrt(s * tau)
        return r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + w / (q * np.tanh(q))) + s * c2)

    def parts(f, *p):
        return np.r_[circuit(f, *p).real, circuit(f, *p).imag]

    table = np.loadtxt(data_folder / "impedance" / "eis_exampleData.csv", delimiter=",")
    (f, real, imag), start = table[table[:, 2] < 0].T, [0.01, 0.01, 100, 0.01, 0.05, 100, 1]
    fit = lsq.curve_fit(circuit, f, real + 1j * imag, start, bounds=(0, np.inf))
    assert fit.ok
    peer = {"bounds": (0, np.inf), "ftol": 1e-14, "gtol": 1e-14, "xtol": 1e-14}
    from_start = optimize.curve_fit(parts, f, np.r_[real, imag], start, **peer)[0]
    assert fit.rss <= np.sum((parts(f, *from_start) - np.r_[real, imag]) ** 2) * (1 + 1e-9)
    coef, cov = optimize.curve_fit(parts, f, np.r_[real, imag], fit.coef, **peer)
    assert_same_optimum(fit.coef, coef, np.sqrt(np.diag(cov)))
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(cov)), rtol=1e-3)


def test_a_decay_convolved_with_its_instrument_response(data_folder):
    names = "tcspc_Atto550_DNA.txt", "tcspc_irf.txt"
    counts, response = (np.loadtxt(data_folder / "lifetime" / n, skiprows=10)[:, 1] for n in names)
    t, sigma = 0.02743484 * np.arange(counts.size), np.sqrt(counts + 1)

    def model(t, a, fast, b, slow, shift, background):
        moved = ndimage.shift(response, shift, mode="nearest") / response.sum()
        return (
            np.convolve(a * np.exp(-t / fast) + b * np.exp(-t / slow), moved)[: t.size] + background
        )

    start = [counts.max() / 2, 1, counts.max() / 2, 5, 0.1, 1]
    fit = lsq.curve_fit(model, t, counts, start, sigma=sigma)
    coef, cov = optimize.curve_fit(model, t, counts, start, sigma, ftol=1e-13, xtol=1e-13)
    assert_same_optimum(fit.coef, coef, np.sqrt(np.diag(cov)))
    a, fast, b, slow = fit.coef[:4]
    # The data's own figure for the intensity-weighted mean is 3.6 ns, from a fit of its own.
    assert abs((a * fast**2 + b * slow**2) / (a * fast + b * slow) - 3.6) < 0.15


def test_the_spots_of_a_single_molecule_movie(data_folder):
    (path,) = (data_folder / "spots").glob("*.raw")
    movie = np.fromfile(path, "<u2").reshape(100, 32, 32)
    smooth = ndimage.gaussian_filter(movie.astype(float), (0, 1, 1))
    peaks = (smooth == ndimage.maximum_filter(smooth, (1, 7, 7))) & (
        smooth > smooth.mean() + 5 * smooth.std()
    )
    windows = np.lib.stride_tricks.sliding_window_view(movie, (7, 7), (1, 2))
    stack, xy = windows[peaks[:, 3:-3, 3:-3]], tuple(np.indices((7, 7)))
    assert len(stack) >= 20
    fit = lsq.curve_fit(lsq.models.gaussian_2d, xy, stack, axis=(1, 2))
    flat = np.reshape(xy, (2, 49)).astype(float)
    for found, spot in zip(fit.coef, stack.reshape(-1, 49).astype(float), strict=True):
        start = [np.ptp(spot), 3, 3, 1, spot.min()]
        coef, cov = optimize.curve_fit(
            lambda x, *p: lsq.models.gaussian_2d(tuple(x), *p), flat, spot, start
        )
        assert_same_optimum(found, coef, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_growing_season_whose_rates_end_on_a_bound(data_folder, dtype):
    def season(t, low, high, start, end, rise, fall):
        green = special.expit(rise * (t - start)) + special.expit(fall * (end - t)) - 1
        return low + (high - low) * green

    folder = data_folder / "ndvi"
    dates = np.array(json.loads((folder / "timestamps.json").read_text()), "datetime64[s]")
    days = (dates - np.datetime64("2016-12-31")) / np.timedelta64(1, "D")
    ndvi = np.where(np.load(folder / "CLM.npy") == 0, np.load(folder / "NDVI.npy"), np.nan)
    t, y = days[days >= 1], ndvi[days >= 1].reshape(-1, 10100).T[::10].astype(dtype)
    bounds = [-0.2, 0.1, 30, 200, 0.01, 0.01], [0.6, 1, 200, 360, 0.5, 0.5]
    start = [0.2, 0.7, 110, 290, 0.05, 0.05]
    fit = quietly(lambda: lsq.curve_fit(season, t, y, start, bounds=bounds, max_iter=200))
    assert np.mean(fit.status == lsq.Status.NOT_CONVERGED) < 0.02

    # The slowest are the likeliest to have stopped short.
    for k in np.argsort(fit.iterations * fit.ok)[-10:]:
        used, coef = np.isfinite(y[k]), np.clip(fit.coef[k].astype(float), *bounds)
        found = optimize.curve_fit(season, t[used], y[k, used], coef, bounds=bounds)[0]
        ours, theirs = (np.nansum((y[k] - season(t, *p)) ** 2) for p in (coef, found))
        assert ours - theirs < 0.01 * ours / fit.dof[k]
