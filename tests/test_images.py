"""Samples along several axes give the answers of the same points in a row."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend import HOST
from lsq_xp._data import read_samples
from tests.support.checks import refused

ROWS, COLUMNS = (a.astype(float) for a in np.ogrid[:4, :5])
X = COLUMNS, ROWS
PLANE = lsq.Functions(lambda x: 1, lambda x: x[0], lambda x: x[1])
RNG = np.random.default_rng(0)
STACK = 3 + COLUMNS - 2 * ROWS + RNG.normal(size=(6, 4, 5))
STACK[1, 2, 3] = np.nan
SIGMA = RNG.uniform(1, 2, STACK.shape)


def design(x):
    return np.stack(np.broadcast_arrays(1.0, *x), axis=-1)


def planes(stack=STACK, sigma=1.0, where=True):
    """The coefficients of each frame, by NumPy."""
    sigma, where = np.broadcast_to(sigma, stack.shape), where & ~np.isnan(stack)
    return np.array(
        [
            np.linalg.lstsq(design(X)[use] / s[use, None], (y / s)[use], rcond=None)[0]
            for y, s, use in zip(stack, sigma, where, strict=True)
        ]
    )


def surfaces(x, coef):
    return np.moveaxis(design(x) @ coef.T, -1, 0)


def bowl(x, a, b):
    return a * (x[0] - b) ** 2 + x[1]


def bowl_terms(x, b):
    return (x[0] - b) ** 2, x[1]


def test_planes_and_their_values_on_any_grid(backend):
    fit, coef = backend.fit(X, STACK, PLANE, axis=(1, 2), sigma=SIGMA[0]), planes(sigma=SIGMA[0])
    backend.assert_close(fit.coef, coef, cond=10)
    backend.assert_equal(fit.dof, [17, 16, 17, 17, 17, 17])
    finer = np.linspace(0, 4, 9)[None, :], np.linspace(0, 3, 7)[:, None]
    backend.assert_close(backend.call(lsq.Fit.__call__, fit, finer), surfaces(finer, coef), cond=10)
    a, cov = design(finer), backend.to_numpy(fit.cov)
    band = np.sqrt(np.einsum("ijm,smn,ijn->sij", a, cov, a))
    backend.assert_close(backend.call(lsq.Fit.band, fit, finer), band, cond=10)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("batch_at", "axis"), [(0, (-2, -1)), (0, (2, 1)), (1, (0, 2)), (1, (-1, 0)), (2, (0, 1))]
)
def test_the_sample_axes_may_lie_anywhere(backend, batch_at, axis):
    y, sigma = (np.moveaxis(a, 0, batch_at) for a in (STACK, SIGMA))
    fit = backend.fit(X, y, PLANE, axis=axis, sigma=sigma, where=COLUMNS != 1)
    coef = planes(sigma=SIGMA, where=COLUMNS != 1)
    backend.assert_close(fit.coef, coef, cond=10)
    expected = np.moveaxis(surfaces(X, coef), 0, batch_at)
    own = tuple(a + np.zeros((6, 1, 1)) for a in X)
    for x in X, tuple(np.moveaxis(a, 0, batch_at) for a in own):
        backend.assert_close(backend.call(fit, x), expected, cond=10)
    backend.assert_close(fit((1.5, 2)), coef @ [1, 1.5, 2], cond=10)
    line = np.moveaxis(surfaces((1.5, ROWS), coef), 0, batch_at)
    backend.assert_close(backend.call(fit, (1.5, ROWS)), line, cond=10)


@pytest.mark.parametrize("axis", [(0, 1), (1, 0)])
def test_a_lone_image_lines_up_with_its_sigma(axis):
    fit = lsq.fit(X, STACK[0], PLANE, axis=axis, sigma=SIGMA[0])
    np.testing.assert_allclose(fit.coef, planes(sigma=SIGMA)[0])
    assert fit(X).shape == (4, 5)


@pytest.mark.parametrize("sigma", [2.0, 1 + ROWS, SIGMA[:, :1, :1], SIGMA[:, :, :1]])
def test_sigma_and_weights_broadcast(sigma):
    for options in {"sigma": sigma}, {"weights": sigma**-2}:
        fit = lsq.fit(X, STACK, PLANE, axis=(1, 2), **options)
        np.testing.assert_allclose(fit.coef, planes(sigma=sigma))


@pytest.mark.parametrize(("axis", "order"), [((1, 2), "C"), ((2, 1), "F")])
def test_the_last_entry_of_axis_runs_fastest(axis, order):
    seen, index = [], np.arange(20.0).reshape(4, 5)
    lsq.fit(index, SIGMA, lsq.Functions(lambda x: seen.append(x) or x), axis=axis)
    np.testing.assert_array_equal(seen[-1], index.ravel(order))


def test_masks_are_gaps():
    y, columns = np.ma.masked_greater(STACK, 6), np.ma.masked_equal(COLUMNS, 1)
    sigma = np.ma.masked_equal(1 + ROWS, 2)
    fit = lsq.fit((columns, ROWS), y, PLANE, axis=(1, 2), sigma=sigma)
    used = (STACK <= 6) & (COLUMNS != 1) & (ROWS != 1)
    np.testing.assert_allclose(fit.coef, planes(sigma=1 + ROWS, where=used))


def test_units_are_converted():
    u = pytest.importorskip("astropy.units")
    x, sigma = (COLUMNS * u.m, ROWS * u.s), 1000 * SIGMA * u.mV
    fit = lsq.fit(x, STACK * u.V, PLANE, axis=(1, 2), sigma=sigma)
    np.testing.assert_allclose(fit.rss, lsq.fit(X, STACK, PLANE, axis=(1, 2), sigma=SIGMA).rss)
    np.testing.assert_allclose(fit((100 * COLUMNS * u.cm, ROWS * u.s)), fit(X))


def test_one_axis_in_a_tuple_and_three_axes_and_none_of_the_points():
    line, x = lsq.Polynomial(1), np.arange(120.0)
    np.testing.assert_array_equal(*(lsq.fit(x[:4], SIGMA, line, axis=a).coef for a in (1, (1,))))
    volume = lsq.fit(x.reshape(6, 4, 5), SIGMA, line, axis=(0, 1, 2))
    np.testing.assert_array_equal(volume.coef, lsq.fit(x, SIGMA.ravel(), line).coef)
    empty = lsq.fit((COLUMNS, ROWS[:0]), STACK[:, :0], PLANE, axis=(1, 2))
    assert np.all(empty.status == lsq.Status.TOO_FEW_POINTS)
    assert lsq.fit(X, STACK[:0], PLANE, axis=(1, 2))(X).shape == (0, 4, 5)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("function", "model", "p0"),
    [(lsq.curve_fit, bowl, [1.0, 1.0]), (lsq.fit_separable, bowl_terms, [1.0])],
)
def test_nonlinear_fits(backend, function, model, p0):
    y = bowl(X, 2, 1.5) + 0.1 * STACK
    flat = tuple(a.ravel() for a in np.broadcast_arrays(*X))
    fit = backend.call(function, model, X, y, p0, axis=(1, 2))
    expected = backend.call(function, model, flat, y.reshape(6, 20), p0)
    for member in lsq.Fit.__call__, lsq.Fit.band:
        rows = backend.to_numpy(backend.call(member, expected, flat))
        backend.assert_close(backend.call(member, fit, X), rows.reshape(y.shape))


@pytest.mark.only("jax-jit")
def test_gradient(backend):
    gradient = backend.jax.grad(lambda y: lsq.fit(X, y, PLANE, axis=(0, 1)).coef[1])
    expected = np.linalg.pinv(design(X).reshape(20, 3))[1].reshape(4, 5)
    backend.assert_close(backend.call(gradient, STACK[0]), expected, cond=10)


@pytest.mark.parametrize(("shape", "axis"), [((400, 32, 32), (1, 2)), ((32, 32, 400), (0, 1))])
def test_a_contiguous_stack_is_not_copied(shape, axis):
    y, x = np.ones(shape, np.uint16), tuple(np.ogrid[:32, :32])
    samples, _ = read_samples(HOST, x, y, sigma=y, axis=axis, nan_policy="omit")
    assert np.shares_memory(samples.y, y)
    assert np.shares_memory(samples.sigma, y)
    assert [p.high.shape for p in samples.x] == [(1, 1024)] * 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("axis", {"axis": ()}),
        ("axis", {"axis": (1, -2)}),
        ("axis", {"axis": (1, 3)}),
        ("axis", {"axis": (1, 2.0)}),
        ("x", {"x": (COLUMNS[0], ROWS)}),
        ("x", {"x": (COLUMNS.T, ROWS)}),
        ("sigma", {"sigma": np.ones(20)}),
        ("sigma", {"sigma": np.ones((2, 4, 5))}),
        ("weights", {"weights": np.ones((5, 4))}),
        ("where", {"where": np.ones(5, bool)}),
    ],
)
def test_bad_calls(name, options):
    with refused(name):
        lsq.fit(**{"x": X, "y": STACK, "basis": PLANE, "axis": (1, 2)} | options)


def test_bad_uses_of_the_result():
    fit = lsq.fit(X, STACK, PLANE, axis=(1, 2))
    for x in (COLUMNS[0], ROWS), (COLUMNS, np.ones((4, 3))), COLUMNS:
        with refused("x"):
            fit(x)
    with refused("x"):
        fit.plot(COLUMNS, STACK)


@pytest.mark.parametrize("x", [COLUMNS + ROWS, np.arange(20.0)])
def test_other_functions_refuse_several_axes(x):
    for function, arguments in [
        (lsq.select_degree, [2]),
        (lsq.periodogram, [0.1, 1, 10]),
        (lsq.fit_exponential, []),
        (lsq.fit_sinusoid, [(2, 5)]),
    ]:
        with pytest.raises((TypeError, ValueError), match=r"axis.*fit_separable"):
            function(x, STACK, *arguments, axis=(1, 2))


def test_a_stacked_grid_is_one_predictor_and_says_so():
    grid = np.mgrid[:4, :5]
    with pytest.warns(lsq.FitWarning, match=r"pass tuple\(x\)"):
        fit = lsq.fit(grid, 1.0 + grid[0], lsq.Polynomial(1), axis=(0, 1))
    assert fit.coef.shape == (2, 2)
