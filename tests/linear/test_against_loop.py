"""A batch equals a loop over NumPy's and statsmodels' fits."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    METHODS,
    POINTS,
    QUADRATIC,
    SIGNALS,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

BOTH_X = pytest.mark.parametrize("make_x", [shared_x, own_x])
OTHER_METHODS = [pytest.param(method, marks=pytest.mark.uncompiled) for method in METHODS[1:]]


@BOTH_X
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_unweighted_batch_equals_numpy(backend, make_x, gaps):
    x = make_x()
    y = with_gaps(signals(x), gaps)
    fit = backend.fit(x, y, QUADRATIC)
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y))


@BOTH_X
@pytest.mark.parametrize("method", METHODS)
def test_weighted_batch_with_gaps_equals_numpy(backend, make_x, method):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x))
    options = {} if method == "auto" else {"method": method}
    fit = backend.fit(x, y, QUADRATIC, weights=weights, **options)
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y, weights))


@BOTH_X
@pytest.mark.parametrize("method", ["auto", *OTHER_METHODS])
def test_stderr_equals_statsmodels(backend, make_x, method):
    from statsmodels.regression.linear_model import WLS

    x, weights = make_x(), some_weights()
    y, design = with_gaps(signals(x)), reference.powers(x, 2)
    theirs = [WLS(b, a, w).fit() for a, b, w in reference.used_points(design, y, weights)]
    cond = reference.loop(design, y, weights).cond

    options = {} if method == "auto" else {"method": method}
    fit = backend.fit(x, y, QUADRATIC, weights=weights, **options)
    backend.assert_close(fit.stderr, [one.bse for one in theirs], cond=cond)
    backend.assert_close(fit.cov, [one.cov_params() for one in theirs], cond=cond)
    backend.assert_equal(fit.dof, [one.df_resid for one in theirs])


@pytest.mark.uncompiled
@BOTH_X
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("weight_shape", [None, (POINTS,), (SIGNALS, POINTS)], ids=str)
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
def test_every_solver_equals_numpy(backend, make_x, method, gaps, weight_shape, complex_):
    x = make_x()
    y = with_gaps(signals(x) + 1j * signals(x, seed=9) if complex_ else signals(x), gaps)
    weights = None if weight_shape is None else some_weights(weight_shape)
    answer = reference.loop(reference.powers(x, 2), y, 1.0 if weights is None else weights)

    fit = backend.fit(x, y, QUADRATIC, weights=weights, method=method)
    assert_fit_equals(backend, fit, answer)
    backend.assert_close(fit.stderr, answer.stderr, cond=answer.cond)


@pytest.mark.parametrize("make_x", [shared_x, pytest.param(own_x, marks=pytest.mark.uncompiled)])
def test_batch_of_many_tiles_equals_numpy_throughout(backend, make_x):
    # A prime count, so that no tile size divides it. Eleven signals repeat, each time rescaled.
    count, distinct = 30_011, 11
    x = shared_x() if make_x is shared_x else own_x((distinct,))
    y = signals(x, (distinct,))
    y[3:] = with_gaps(y[3:])
    answer = reference.loop(reference.powers(x, 2), y)
    index, factor = np.arange(count) % distinct, np.linspace(1, 2, count)[:, None]

    fit = backend.fit(x if x.ndim == 1 else x[index], y[index] * factor, QUADRATIC)
    backend.assert_close(fit.coef, answer.coef[index] * factor, cond=answer.cond)
    backend.assert_equal(fit.dof, answer.dof[index])


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", METHODS)
def test_thirty_terms_equal_numpy(backend, method):
    x = np.cos(np.linspace(0, np.pi, 400))
    y = with_gaps(signals(x, (3,)), 0.1)
    answer = reference.loop(np.polynomial.chebyshev.chebvander(x, 29), y)
    assert_fit_equals(backend, backend.fit(x, y, lsq.Chebyshev(29), method=method), answer)
