"""Derivatives of linear fits with penalties, constraints, bounds, robust losses and clipping."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.differences import check_derivatives, differentiable, gradient

pytestmark = differentiable

RNG = np.random.default_rng(4)
A = RNG.standard_normal((15, 3))
Y = np.array([[1, -0.5, 2], [0.5, 1, -1]]) @ A.T + 0.3 * RNG.standard_normal((2, 15))
Y[0, 3], Y[1, 5] = np.nan, 9
WEIGHTS = RNG.uniform(0.5, 2, Y.shape)
ALPHA, C, D = np.array([0.5, 2]), np.array([[1, 2, 0.5]]), np.array([[1], [2.0]])


def test_by_the_design_alpha_and_constraints(backend):
    def outputs(a, y, weights, alpha, c, d):
        fit = lsq.regress(a, y, weights=weights, penalty=lsq.Ridge(alpha), constraints=(c, d))
        return fit.coef, fit.rss, fit.cost, fit.edf, fit.stderr

    check_derivatives(backend, outputs, A, Y, WEIGHTS, ALPHA, C, D, second=not backend.compiles)


@pytest.mark.parametrize("constraints", [None, pytest.param((C, D), marks=pytest.mark.uncompiled)])
def test_by_bounds(backend, constraints):
    def outputs(a, y, lower):
        fit = lsq.regress(a, y, bounds=(lower, 1.5), constraints=constraints)
        return fit.coef, fit.rss, fit.stderr

    check_derivatives(backend, outputs, A, Y, np.full(3, -0.1), second=not backend.compiles)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "bisquare"},
        {"loss": "bisquare", "scale": 0.4},
        {"loss": "huber", "bounds": (-0.1, 1.5), "constraints": (C, D)},
        {"quantile": 0.2},
        {"clip": 3},
    ],
    ids=lambda options: " ".join(options),
)
def test_through_losses_and_clipping(backend, options):
    def outputs(a, y, weights, alpha):
        fit = lsq.regress(a, y, weights=weights, penalty=lsq.Roughness(alpha, 1), **options)
        return fit.coef, fit.rss, fit.cost, fit.stderr

    check_derivatives(backend, outputs, A, Y, WEIGHTS, ALPHA, tolerance=1e-6)


@pytest.mark.uncompiled
def test_by_x_of_a_penalised_polynomial(backend):
    def outputs(x, y):
        fit = lsq.fit(x, y, lsq.Polynomial(2), penalty=lsq.Ridge(0.5), constraints=(C, D))
        return fit.coef, fit.edf

    check_derivatives(backend, outputs, A[:, :2].T + 2, Y)


@pytest.mark.uncompiled
def test_by_an_alpha_of_zero_and_beside_a_failed_signal(backend):
    y = np.r_[Y[1:], np.full((1, 15), np.nan)]

    def loss(a, alpha):
        return lsq.regress(a, y, penalty=lsq.Ridge(alpha), bounds=(-9, 9)).coef[0].sum()

    by_design, by_alpha = gradient(backend, loss, A, np.zeros(()))
    inverse = np.linalg.inv(A.T @ A)
    np.testing.assert_allclose(by_alpha, -np.sum(inverse @ inverse @ A.T @ y[0]))
    assert np.isfinite(by_design).all()


@pytest.mark.uncompiled
def test_an_alpha_from_gcv_is_held_fixed(backend):
    alpha = lsq.regress(A, Y, penalty=lsq.Ridge("gcv")).alpha
    found, expected = (
        gradient(backend, lambda y, a=a: lsq.regress(A, y, penalty=lsq.Ridge(a)).coef.sum(), Y)[0]
        for a in ("gcv", alpha)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
