"""Samples lie along `axis`; the other axes are the batch."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    METHODS,
    POINTS,
    QUADRATIC,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

EVERYWHERE = [((2, 3), 1, True), ((2, 3, 4), 0, False)]
LAYOUTS = [
    pytest.param(
        batch,
        axis,
        own,
        marks=() if (batch, axis, own) in EVERYWHERE else pytest.mark.uncompiled,
        id=f"{batch}-axis{axis}-{'own' if own else 'shared'}",
    )
    for batch in [(), (1,), (5,), (POINTS,), (2, 3), (2, 3, 4)]
    for axis in sorted({*range(len(batch) + 1), -1, -len(batch) - 1})
    for own in [False, True]
]


@pytest.mark.parametrize(("batch", "axis", "own"), LAYOUTS)
def test_any_axis_and_batch_shape(backend, batch, axis, own):
    x = own_x(batch) if own else shared_x()
    y, weights = with_gaps(signals(x, batch)), some_weights((POINTS,))
    design = reference.powers(x, 2)
    answer = reference.loop(design, y, weights)

    x = np.moveaxis(x, -1, axis) if own else x
    fit = backend.fit(x, np.moveaxis(y, -1, axis), QUADRATIC, weights=weights, axis=axis)
    assert_fit_equals(backend, fit, answer)
    backend.assert_close(fit.stderr, answer.stderr, cond=answer.cond)
    expected = np.moveaxis(reference.curve(design, answer.coef), -1, axis)
    backend.assert_close(backend.call(lsq.Fit.__call__, fit, x), expected, cond=answer.cond)


@pytest.mark.uncompiled
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_one_dimensional_options_run_along_the_samples_of_a_cube(backend, axis):
    # All axes have one length, so plain broadcasting would raise no error.
    x, sigma, where = shared_x(7), some_weights((7,)), np.arange(7) != 2
    y = signals(x, (7, 7))
    answer = reference.loop(reference.powers(x, 2), y, where / sigma**2)
    fit = backend.fit(x, np.moveaxis(y, -1, axis), QUADRATIC, sigma=sigma, where=where, axis=axis)
    assert_fit_equals(backend, fit, answer)


@pytest.mark.uncompiled
@pytest.mark.parametrize("shape", [(3, POINTS), (2, 1, POINTS), (1, 1, POINTS), (2, 3, 1)], ids=str)
def test_weights_with_more_axes_broadcast_against_y(backend, shape):
    x, weights = shared_x(), some_weights(shape)
    y = signals(x, (2, 3))
    answer = reference.loop(reference.powers(x, 2), y, weights)
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC, weights=weights), answer)


@pytest.mark.uncompiled
@pytest.mark.parametrize("batch", [(3,), (2, 1), (1, 1)], ids=str)
def test_x_with_more_axes_broadcasts_against_y(backend, batch):
    x = own_x(batch)
    y = signals(x, (2, 3))
    answer = reference.loop(reference.powers(x, 2), y)
    assert_fit_equals(backend, backend.fit(x, y, QUADRATIC), answer)


@pytest.mark.uncompiled
def test_broadcasting_aligns_with_y_before_the_sample_axis_moves(backend):
    x, weights = shared_x(), some_weights((3, POINTS))
    y = signals(x, (2, 3))
    answer = reference.loop(reference.powers(x, 2), y, weights)
    fit = backend.fit(x, np.moveaxis(y, -1, 1), QUADRATIC, weights=weights.T, axis=1)
    assert_fit_equals(backend, fit, answer)


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [(0,), (2, 0), (0, 3)], ids=str)
@pytest.mark.parametrize("own", [False, True], ids=["shared", "own"])
def test_empty_batch_gives_empty_members(backend, method, batch, own):
    x = own_x(batch) if own else shared_x()
    fit = backend.fit(x, np.zeros((*batch, POINTS)), QUADRATIC, method=method)
    assert fit.coef.shape == fit.stderr.shape == (*batch, 3)
    assert fit.cov.shape == (*batch, 3, 3)
    assert fit.rss.shape == fit.rank.shape == fit.dof.shape == fit.status.shape == batch
    assert fit(backend.asarray(x)).shape == (*batch, POINTS)


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("points", [0, 1, 2])
def test_fewer_samples_than_terms_is_a_status(backend, method, points):
    fit = backend.fit(np.arange(float(points)), np.ones((2, points)), QUADRATIC, method=method)
    backend.assert_equal(fit.status, [lsq.Status.TOO_FEW_POINTS] * 2)
    backend.assert_equal(fit.coef, np.full((2, 3), np.nan))
