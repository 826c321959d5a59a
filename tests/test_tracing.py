"""Array code that is traced to a kernel gives the same numbers, or is refused."""

import numpy as np
import pytest

from lsq_xp._backend import backend_of
from lsq_xp._compile.fusion import Fused
from lsq_xp._compile.kernel import UnsupportedError

pytest.importorskip("llvmlite")


def traced(function):
    def of_signal(y, _):
        return function(backend_of(y), y)

    y = np.ones((2, 6))
    kernel = Fused(of_signal, y, None, y.dtype)
    return lambda y: kernel(y, None)


def running_sum(backend, y, reverse):
    def step(total, now):
        return total + now, (total + now,)

    start, columns = backend.zeros(y.shape[:1], y.dtype), backend.xp.permute_dims(y, (1, 0))
    (sums,) = backend.sweep(step, start, [columns], reverse=reverse)
    return backend.xp.permute_dims(sums, (1, 0))


RIGHT = {
    "mean": (lambda b, y: b.xp.sum(y, axis=1) / y.shape[1], lambda y: y.mean(1)),
    "index": (lambda b, y: y * b.arange(y.shape[1], y.dtype), lambda y: y * np.arange(y.shape[1])),
    "forwards": (lambda b, y: running_sum(b, y, False), lambda y: y.cumsum(1)),
    "backwards": (lambda b, y: running_sum(b, y, True), lambda y: y[:, ::-1].cumsum(1)[:, ::-1]),
    "centred": (
        lambda b, y: y - b.xp.max(y, axis=1, keepdims=True),
        lambda y: y - y.max(1, keepdims=True),
    ),
}


@pytest.mark.parametrize(("function", "reference"), RIGHT.values(), ids=RIGHT)
def test_one_kernel_serves_any_number_of_points(function, reference):
    kernel = traced(function)
    for points in 1, 2, 7, 251, 300:
        y = np.random.default_rng(points).normal(size=(5, points))
        np.testing.assert_allclose(kernel(y), reference(y), atol=1e-12)


def test_zero_times_nan_is_nan():
    kernel = traced(lambda b, y: b.xp.sum(0 * y, axis=1))
    y = np.array([[1, 2], [1, np.nan], [np.inf, 2]])
    np.testing.assert_array_equal(kernel(y), [0, np.nan, np.nan])


REFUSED = {
    "one point": lambda b, y: y[:, 0],
    "a slice": lambda b, y: y[:, 1:],
    "a loop over points": lambda b, y: sum(y for _ in range(y.shape[1])),
    "the length as a number": lambda b, y: y * float(y.shape[1]),
    "a branch on the length": lambda b, y: y if y.shape[1] > 10 else -y,
    "a table of fixed length": lambda b, y: y * b.asarray([1.0] * 6),
    "a reshape": lambda b, y: b.xp.reshape(y, (1, 2, -1)),
    "a join": lambda b, y: b.xp.concat([y, y], axis=1),
}


@pytest.mark.parametrize("function", REFUSED.values(), ids=REFUSED)
def test_what_depends_on_the_length_is_refused(function):
    with pytest.raises(UnsupportedError):
        traced(function)
