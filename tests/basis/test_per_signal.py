"""Domains that a fit fills in, and domains and periods that differ between signals."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import legvander

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import SIGNALS, own_x, shared_x, signals, with_gaps

FAMILIES = pytest.mark.parametrize(
    ("family", "vander"),
    [
        (lsq.Chebyshev, chebvander),
        pytest.param(lsq.Legendre, legvander, marks=pytest.mark.uncompiled),
    ],
)
PERIODS = np.linspace(1.5, 3, SIGNALS)


@FAMILIES
@pytest.mark.parametrize("make_x", [pytest.param(shared_x, marks=pytest.mark.uncompiled), own_x])
def test_domain_is_the_range_of_the_finite_x_whatever_the_gaps(backend, family, vander, make_x):
    x = make_x()
    y = signals(x)
    y[np.broadcast_to(x > 1, y.shape)] = np.nan
    x[..., 3] = y[..., 4] = x[..., 4] = np.nan
    domain = np.nanmin(x, axis=-1), np.nanmax(x, axis=-1)
    answer = reference.loop(vander(reference.mapped(x, domain), 2), y)
    x[..., 4] = np.inf

    basis = family(2)
    fit = backend.fit(x, y, basis)
    assert_fit_equals(backend, fit, answer)
    assert basis.domain is None
    for end, expected in zip(fit.basis.domain, domain, strict=True):
        actual = backend.to_numpy(end) if x.ndim > 1 else float(end)
        np.testing.assert_allclose(actual, expected, atol=10 * np.finfo(backend.real).eps)


def test_given_domain_is_kept():
    fit = lsq.fit(shared_x(), signals(shared_x()), lsq.Legendre(2, domain=(-4, 5)))
    assert [float(end) for end in fit.basis.domain] == [-4, 5]


def test_domain_is_filled_in_inside_a_sum():
    x = shared_x()
    y = signals(x)
    design = np.hstack([chebvander(reference.mapped(x, (-1, 2)), 2), np.cos(5 * x)[:, None]])
    fit = lsq.fit(x, y, lsq.Chebyshev(2) + lsq.Functions(lambda x: np.cos(5 * x)))
    np.testing.assert_allclose(fit.coef, reference.loop(design, y).coef, atol=1e-12)
    np.testing.assert_allclose(fit.basis.matrix(x[:3]), design[:3], atol=1e-14)


@FAMILIES
def test_one_end_of_the_domain_may_differ_between_signals(backend, family, vander):
    x, high = shared_x(), np.linspace(2, 3, SIGNALS)
    y, design = with_gaps(signals(x)), vander(reference.mapped(x, (-1, high)), 2)
    answer = reference.loop(design, y)
    fit = backend.call(lambda x, y, high: lsq.fit(x, y, family(2, domain=(-1, high))), x, y, high)
    assert_fit_equals(backend, fit, answer)
    backend.assert_close(fit.basis.matrix(backend.asarray(x)), design)


@pytest.mark.parametrize("make_x", [shared_x, pytest.param(own_x, marks=pytest.mark.uncompiled)])
def test_each_signal_may_have_its_own_period(backend, make_x):
    x = make_x()
    y, design = with_gaps(signals(x)), reference.fourier(x, 2, PERIODS)
    answer = reference.loop(design, y)
    fit = backend.call(lambda x, y, period: lsq.fit(x, y, lsq.Fourier(2, period)), x, y, PERIODS)
    assert_fit_equals(backend, fit, answer)
    curve = backend.call(lsq.Fit.__call__, fit, x)
    backend.assert_close(curve, reference.curve(design, answer.coef), cond=answer.cond)


@pytest.mark.uncompiled
def test_periods_take_the_shape_of_the_batch_whatever_the_axis(backend):
    x, periods = shared_x(), PERIODS.reshape(2, 4)
    y, design = signals(x, (2, 4)), reference.fourier(x, 1, periods)
    answer = reference.loop(design, y)
    fit = backend.fit(x, np.moveaxis(y, -1, 0), lsq.Fourier(1, periods), axis=0)
    assert_fit_equals(backend, fit, answer)
    expected = np.moveaxis(reference.curve(design, answer.coef), -1, 0)
    backend.assert_close(fit(backend.asarray(x)), expected, cond=answer.cond)


def test_periods_stay_with_their_signals_in_a_large_batch():
    x, periods = shared_x(), np.linspace(1.5, 3, 30_011)
    y = 2 * np.sin(2 * np.pi * x / periods[:, None])
    fit = lsq.fit(x, y, lsq.Fourier(1, periods))
    np.testing.assert_allclose(fit.coef, np.tile([0, 0, 2], (len(y), 1)), atol=1e-12)
