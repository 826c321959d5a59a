"""What the pictures of a fit hold. Its plain curves are tested with the ecosystem."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, shared_x, signals

X = shared_x()
ROWS, COLUMNS = np.ogrid[:6, :8]
IMAGES = ROWS - 0.5 * COLUMNS + np.random.default_rng(0).uniform(-1, 1, (2, 6, 8))
IMAGES[1, 2, 5] = 40
# As mathematics, this would be a syntax error when the figure is drawn.
NAME = r"$\nonsense_$"


def panels(count):
    return Figure(figsize=(3, 2), dpi=30).subplots(count, squeeze=False)[:, 0]


def crosses(axes):
    (line,) = (a for a in axes.lines if a.get_marker() == "x" and len(a.get_xdata()))
    return line.get_xydata().tolist()


@pytest.mark.parametrize("cycles", [705, 299, 598])
def test_a_curve_is_fine_enough_for_its_model(cycles):
    x = np.linspace(0, 1, 8760)
    y = np.cos(2 * np.pi * cycles * x)
    (axes,) = lsq.fit(x, y, lsq.Fourier(1, 1 / cycles)).plot(x, y, axes=panels(1))
    drawn = np.interp(x, *axes.lines[1].get_data())
    assert abs(drawn - y).max() < 0.01


def test_clipped_points_are_marked():
    y = signals(X, (2,))
    y[1, 7] = 50
    fit = lsq.fit(X, y, QUADRATIC, clip=5)
    top, bottom = fit.plot(X, y, 1, axes=panels(2))
    assert crosses(top) == [[X[7], 50]]
    np.testing.assert_allclose(crosses(bottom), [[X[7], 50 - fit(X)[1, 7]]])
    assert top.lines[0].get_ydata().size == X.size - 1
    with refused("y"):
        fit.plot(X[:5], y[:, :5], axes=panels(2))


@pytest.mark.only("numpy", "torch", "cupy")
def test_an_image_is_drawn_as_data_fit_and_residual(backend):
    x, y = (1.0 * COLUMNS, 1.0 * ROWS), np.moveaxis(IMAGES, 0, -1)
    fit = backend.fit(x, y, LINE, axis=(0, 1), clip=5)
    axes = fit.plot(x, backend.asarray(y), 1, axes=panels(3))
    fitted = backend.to_numpy(fit(x))[..., 1]
    for each, expected in zip(axes, (IMAGES[1], fitted, IMAGES[1] - fitted), strict=True):
        np.testing.assert_allclose(each.collections[0].get_array(), expected, atol=1e-5)
    assert crosses(axes[2]) == [[5, 2]]
    assert axes[0].collections[0].get_clim()[1] < 40
    with refused("axes"):
        fit.plot(x, y, axes=panels(3))


def test_scattered_points_and_images_off_the_grid():
    x = (ROWS + COLUMNS, ROWS - COLUMNS)
    axes = lsq.fit(x, IMAGES[0], LINE, axis=(0, 1)).plot(x, IMAGES[0], axes=panels(3))
    np.testing.assert_array_equal(axes[0].images[0].get_array(), IMAGES[0])
    x, y = tuple(p.ravel() for p in x), IMAGES[0].ravel()
    fit = lsq.fit(x, y, LINE)
    dots = fit.plot(x, y, axes=panels(3))[1].collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), np.transpose(x))
    np.testing.assert_allclose(dots.get_array(), fit(x))


def test_a_regression_is_drawn_against_its_fitted_values():
    design, y = pd.DataFrame({"a": X, "b": X**2}), signals(X, (3,)).T
    fit = lsq.regress(design, y, intercept=True, axis=0)
    top, bottom = fit.plot(design[["b", "a"]], y, 2, axes=panels(2))
    fitted = fit(design)[:, 2]
    np.testing.assert_allclose(top.lines[0].get_data(), [fitted, y[:, 2]])
    np.testing.assert_allclose(bottom.lines[0].get_data(), [fitted, y[:, 2] - fitted])


def test_a_map_shows_one_coefficient_of_the_good_signals():
    y = signals(X, (3, 4))
    y[1, 2] = np.nan
    fit = lsq.regress(pd.DataFrame({"a": X, NAME: X**2}), y)
    axes = fit.plot_map(NAME, axes=panels(1)[0])
    np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), fit.coef[..., 1])
    assert "1 of 12" in axes.get_title()
    line = fit[0].plot_map(NAME, axes=panels(1)[0])
    np.testing.assert_array_equal(line.lines[0].get_ydata().astype(float), fit.coef[0, :, 1])
    for each in axes, line:
        each.figure.savefig(io.BytesIO(), format="raw")
    with refused("name"):
        fit.plot_map("b")
    with refused("batch"):
        fit[0, 0].plot_map("a")


def test_names_stay_text():
    x, y = pd.Series(X, name=NAME), pd.Series(signals(X, ()), name=NAME)
    curves = lsq.fit(x, y, LINE).plot(x, y, axes=panels(2))
    surfaces = lsq.fit((x, x**2), y, LINE).plot((x, x**2), y, axes=panels(3))
    assert curves[0].get_ylabel() == curves[1].get_xlabel() == surfaces[0].get_xlabel() == NAME
    for axes in curves, surfaces:
        axes[0].figure.savefig(io.BytesIO(), format="raw")
