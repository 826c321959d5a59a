"""Results have the library and device of the inputs; host containers may come along."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend import backend_of
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import LINE, QUADRATIC, shared_x, signals, some_weights


def series(values):
    import pandas as pd

    return pd.Series(values, index=np.arange(len(values))[::-1])


@pytest.mark.parametrize("container", [np.ndarray.tolist, np.asarray, series])
def test_host_x_and_weights_follow_y(backend, container):
    x = shared_x()
    y, weights = signals(x), some_weights(x.shape)
    fit = lsq.fit(container(x), backend.asarray(y), QUADRATIC, weights=container(weights))
    answer = reference.loop(reference.powers(x, 2), y, weights)
    assert_fit_equals(backend, fit, answer)
    expected = reference.curve(reference.powers(x, 2), answer.coef)
    backend.assert_close(fit(container(x)), expected, cond=answer.cond)


@pytest.mark.parametrize("argument", ["x", "weights"])
def test_numpy_y_follows_any_other_argument(backend, argument):
    x, weights = shared_x(), some_weights()
    y = signals(x)
    inputs = {"x": x, "weights": weights}
    inputs[argument] = backend.asarray(inputs[argument])
    fit = lsq.fit(inputs["x"], y, QUADRATIC, weights=inputs["weights"])
    assert_fit_equals(backend, fit, reference.loop(reference.powers(x, 2), y, weights))


def test_lists_alone_give_numpy_arrays():
    fit = lsq.fit([0, 1, 2], [[1, 3, 5], [2, 2, 2]], LINE, where=[True] * 3)
    assert type(fit.coef) is np.ndarray
    np.testing.assert_allclose(fit.coef, [[1, 2], [2, 0]], atol=1e-14)


def test_data_frame_is_fitted_column_by_column():
    import pandas as pd

    frame = pd.DataFrame({"a": [1, 3, np.nan, 7], "b": [4, 3, 2, 1]}, index=[10, 11, 12, 13])
    fit = lsq.fit(frame.index, frame, LINE, axis=0)
    assert type(fit.coef) is np.ndarray
    np.testing.assert_allclose(fit.coef, [[-19, 2], [14, -1]])


@pytest.mark.only("jax", "torch", "cupy")
def test_two_other_libraries_in_one_call_are_refused(backend):
    strict = pytest.importorskip("array_api_strict", reason="needs a second array library")
    with pytest.raises(TypeError, match="array_api_strict"):
        lsq.fit(strict.arange(3.0), backend.asarray(np.ones(3)), LINE)
    with pytest.raises(TypeError, match="array_api_strict"):
        lsq.lstsq(strict.eye(3), backend.asarray(np.ones(3)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32, bool])
@pytest.mark.parametrize("keepdims", [False, True])
def test_the_extremes_of_many_rows_are_numpys(dtype, keepdims):
    values = np.random.default_rng(0).normal(0, 3, (4, 50, 7)).astype(dtype)
    if values.dtype.kind == "f":
        values[0, :3, 2] = np.nan, np.inf, -np.inf
    xp = backend_of(values).xp
    for a in values, values[:, ::2], values.T:
        for ours, theirs in (xp.min, np.min), (xp.max, np.max):
            found = ours(a, axis=-1, keepdims=keepdims)
            np.testing.assert_array_equal(found, theirs(a, -1, keepdims=keepdims), strict=True)
