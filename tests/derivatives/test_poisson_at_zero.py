"""The derivative of a Poisson fit whose curve touches zero."""

import numpy as np

import lsq_xp as lsq
from tests.support.differences import differentiable, gradient
from tests.support.nist import exp


@differentiable
def test_the_penalty_is_the_one_that_the_search_ended_with(backend):
    x, y = np.linspace(0, 1, 40), np.zeros(40)
    y[[0, 1, 2, 4, 7]] = 3, 2, 1, 1, 1

    def rate(y):
        fit = lsq.curve_fit(
            lambda x, a, k, c: c + a * exp(-k * x), x, y, [3, 8, 0.1], loss="poisson"
        )
        return fit.coef[1]

    step = 1e-3 * np.eye(40)[7]
    expected = (rate(y + step) - rate(y - step)) / 2e-3
    np.testing.assert_allclose(gradient(backend, rate, y)[0][7], expected, rtol=1e-5)
