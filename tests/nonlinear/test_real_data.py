"""Public data from other fitting workflows, against SciPy."""

import numpy as np
from scipy import ndimage, optimize

import lsq_xp as lsq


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
