"""A far point costs orthogonal polynomials their orthogonality, but never an `OK` answer."""

import mpmath
import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.differences import quietly

X = np.r_[np.linspace(0, 1, 40), 3.0]
Y = np.random.default_rng(0).normal(np.sin(9 * X), 0.01).astype("f4")


def exact_slopes(degree):
    with mpmath.workdps(80):
        powers = mpmath.matrix([[mpmath.mpf(x) ** k for k in range(degree + 1)] for x in X])
        coef = mpmath.lu_solve(powers.T * powers, powers.T * mpmath.matrix(Y.tolist()))
        return [
            float(sum(k * coef[k] * mpmath.mpf(x) ** (k - 1) for k in range(1, degree + 1)))
            for x in X
        ]


@pytest.mark.parametrize("degree", [10, 12, 13])
def test_the_slope_is_right_after_orthogonality_is_lost(degree):
    fit = lsq.fit(X, Y, lsq.Orthogonal(degree))
    terms = fit.basis.matrix(X).astype(float)
    assert abs(terms.T @ terms - np.eye(degree + 1)).max() > 0.1
    assert fit.ok
    np.testing.assert_allclose(fit.derivative(X), exact_slopes(degree), rtol=2e-3)


@pytest.mark.parametrize("degree", [17, 22])
def test_dependent_terms_are_reported(degree):
    assert quietly(lsq.fit, X, Y, lsq.Orthogonal(degree)).status == lsq.Status.RANK_DEFICIENT
