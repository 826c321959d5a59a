"""Student's t and the normal distribution, against mpmath and SciPy."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from lsq_xp._result.distributions import student_quantile, two_sided_p
from tests.support.differences import check_derivatives, differentiable

T = np.r_[1e-9, np.geomspace(0.01, 40, 25), 1e3, 1e8, 1e25]
DOF = np.c_[[0.05, 0.6, 1, 2, 3.7, 12, 33, 400, 1e5, 1e9]]


def exact_p(t, dof):
    if dof > 1000:  # where mpmath's series takes too long
        return 2 * stats.t.sf(t, dof)
    with mpmath.workdps(40):
        x = dof / (dof + mpmath.mpf(t) ** 2)
        return float(mpmath.betainc(dof / 2, 0.5, 0, x, regularized=True))


def assert_relative(backend, found, expected):
    """Rounding the exponent of p costs eps·|ln p|."""
    found, info = backend.to_numpy(found), np.finfo(backend.real)
    normal = expected > info.tiny / info.eps
    allowed = 16 * info.eps * (1 - np.log(expected[normal]))
    assert found.dtype == backend.real
    assert np.all(abs(found[normal] / expected[normal] - 1) <= allowed)
    assert np.all(found[~normal] <= 2 * info.tiny / info.eps)


def test_p_values_keep_their_digits_in_the_tails(backend):
    assert_relative(backend, backend.call(two_sided_p, -T, DOF), np.vectorize(exact_p)(T, DOF))
    assert_relative(backend, backend.call(two_sided_p, T), 2 * stats.norm.sf(T))


def test_p_values_at_the_ends(backend):
    t, dof = np.array([0, np.inf, -np.inf, np.nan]), np.c_[[3, np.inf, 0, np.nan]]
    ends = [1, 0, 0, np.nan]
    backend.assert_equal(backend.call(two_sided_p, t, dof), [ends] * 2 + [[np.nan] * 4] * 2)
    backend.assert_equal(backend.call(two_sided_p, t), ends)


@pytest.mark.uncompiled
def test_a_complex_t_follows_the_f_distribution(backend):
    t = T[:20] * np.exp(0.7j)
    expected = stats.f.sf(T[:20] ** 2, 2, 2 * DOF[:8])
    assert_relative(backend, backend.call(two_sided_p, t, DOF[:8]), expected)
    assert_relative(backend, backend.call(two_sided_p, t), stats.chi2.sf(2 * T[:20] ** 2, 2))


@pytest.mark.uncompiled
@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 1 - 1e-9])
def test_quantiles(backend, level):
    dof = DOF[1:, 0]
    with backend.current():
        found = backend.call(student_quantile, dof, level=level)
    expected = stats.t.isf((1 - level) / 2, dof)
    backend.assert_close(found, expected, scale=expected, cond=1 / level)


@differentiable
def test_p_values_and_quantiles_are_differentiable(backend):
    def both(t, dof):
        return two_sided_p(t, dof), two_sided_p(t), student_quantile(dof, level=0.9)

    check_derivatives(backend, both, np.array([-0.3, 2, 7]), np.array([1.5, 9, 80]), second=False)
