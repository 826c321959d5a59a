"""Which minimum of its score generalised cross-validation takes."""

import warnings

import numpy as np
import pytest

import lsq_xp as lsq

SMOOTH = lsq.Roughness("gcv")


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_chance_minimum_is_passed_over(backend, dtype):
    rng = np.random.default_rng(0)
    x = np.sort(rng.random((200, 40)))
    y = rng.normal(np.sin(6 * x), 0.3).astype(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        fit = backend.call(lsq.fit, x, y, lsq.BSpline(40), penalty=SMOOTH)
    between = np.linspace(x[:, 0], x[:, -1], 100, axis=-1)
    error = abs(backend.to_numpy(fit(backend.asarray(between))) - np.sin(6 * between)).max(axis=1)
    assert np.mean(error > 1) <= 0.02
    assert np.mean(backend.to_numpy(fit.dof) < 10) <= 0.01


@pytest.mark.uncompiled
@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_a_fast_wave_is_followed_with_a_warning(backend, noise):
    """A straight line is a minimum too, but one that is worse by more than chance."""
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(1).normal(np.sin(60 * x), noise, (10, 60))
    with pytest.warns(lsq.FitWarning, match="of 10 signals with dof under a quarter"):
        fit = backend.call(lsq.fit, x, y, lsq.BSpline(x, 1), penalty=SMOOTH)
    backend.assert_equal(fit.status, lsq.Status.OK)
    assert np.std(backend.to_numpy(fit(backend.asarray(x))) - np.sin(60 * x)) < 1.1 * noise


def test_the_only_minimum_is_taken_with_a_warning():
    rng = np.random.default_rng(2)
    design = rng.standard_normal((12, 10))
    with pytest.warns(lsq.FitWarning, match="may follow the noise"):
        fit = lsq.regress(design, design @ np.ones(10), penalty=lsq.Ridge("gcv"))
    np.testing.assert_allclose(fit.coef, 1, rtol=1e-5)


@pytest.mark.uncompiled
def test_a_shallow_minimum_is_found_in_single_precision(backend):
    """The score falls to it from a level stretch, by less than its rounding could be there."""
    x = np.linspace(0, 10, 60)
    y = np.random.default_rng(1).normal(1 + 0.5 * x, 0.3, (12, 60))
    options = {"basis": lsq.Polynomial(2), "penalty": lsq.Ridge("gcv")}
    expected = lsq.fit(x, y, **options).alpha
    fit = backend.call(lsq.fit, x, y.astype(np.float32), **options)
    np.testing.assert_allclose(backend.to_numpy(fit.alpha), expected, rtol=0.3)
