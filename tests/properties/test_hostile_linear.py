"""Hostile values in one signal of a linear fit, against exact arithmetic."""

import functools

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.properties import exact
from tests.properties.hostile import LAYOUTS, NOISE, Batch, X, differs, members
from tests.support.backends import ROUNDINGS
from tests.support.problems import LINE
from tests.support.reference import powers

Y = 1 + 0.8 * X + NOISE
COND = np.linalg.cond(powers(X, 1))
RIGHT = [Status.OK, Status.OUT_OF_RANGE]
uncompiled, on_numpy = pytest.mark.uncompiled, pytest.mark.only("numpy")
on_quick_backends = pytest.mark.only("numpy", "cupy")
OPTIONS = [
    pytest.param({}, id="auto"),
    *(pytest.param({"method": m}, id=m, marks=on_numpy) for m in ("normal", "qr", "svd")),
    pytest.param({"refine": True}, id="refine", marks=on_numpy),
    *(pytest.param({"loss": loss}, id=loss, marks=on_quick_backends) for loss in ("l1", "huber")),
]

pytestmark = pytest.mark.parametrize(("targets", "dtype"), LAYOUTS)


def wrong_spread(batch, what, actual, variance, tolerance):
    """A standard error is the root of a variance, so it is judged where that is in range."""
    limits = np.finfo(batch.dtype)
    if all(float(limits.tiny) / batch.eps < each < float(limits.max) for each in variance):
        expected = exact.sqrt(variance)
        yield from differs(what, actual, expected, tolerance * expected.max())


def wrong_line(batch, loss, signal, answer):
    _, used, x, y, weights = signal
    columns, curve = [x**0, x], answer["curve"][used]
    if loss == "l1":
        line = exact.l1_line(x, y, weights)
    elif loss == "huber":  # the optimum is the fixed point of reweighting
        line = exact.fitted(columns, y, exact.huber_weights(y - exact.lift(curve), weights))
    else:
        line = exact.fitted(columns, y, weights)
    # The size of the line, not of y: an outlier must not excuse a robust fit.
    tolerance = ROUNDINGS * batch.eps * COND
    bound = tolerance * abs(line).max() + batch.floor
    yield from differs("the curve", curve, line, bound)
    if answer["dof"] != len(y) - 2:
        yield f"dof is {answer['dof']}"
    if answer["status"] == Status.OK:
        slope = (line[-1] - line[0]) / (x[-1] - x[0])
        coef = np.array([line[0] - slope * x[0], slope])
        yield from differs("coef", answer["coef"], coef, [bound, bound / np.ptp(x) + batch.floor])
    if answer["status"] == Status.OK and loss == "l2" and len(set(y)) > 1:
        # The residual is a difference, which loses the digits by which y exceeds it.
        tolerance *= abs(y).max() / abs(y - line).max()
        scatter = np.sum(weights * (y - line) ** 2) / (len(y) - 2)
        band = exact.leverage(columns, weights) * scatter
        yield from wrong_spread(batch, "band", answer["band"][used], band, tolerance)
        for k in range(2):
            own = exact.orthogonalised([columns[1 - k], columns[k]], weights)[1]
            variance = np.array([scatter / np.sum(weights * own**2)])
            yield from wrong_spread(batch, "stderr", answer["stderr"][[k]], variance, tolerance)


def neighbourly(batch):
    """The tolerance for a neighbour, whose standard errors rest on its residuals."""
    return ROUNDINGS * batch.eps * COND * Y.max() / np.abs(NOISE).max()


@pytest.mark.parametrize("options", OPTIONS)
def test_fit(backend, options, targets, dtype):
    batch = Batch(backend, Y, targets, dtype)
    found, calm = (
        members(backend, backend.call(lsq.fit, basis=LINE, **arrays, **options), arrays["x"])
        for arrays in (batch.arrays, batch.calm())
    )
    wrong = functools.partial(wrong_line, batch, options.get("loss", "l2"))
    batch.judge(found, calm, wrong, terms=2, tolerance=neighbourly(batch), allowed_for_y=RIGHT)


@uncompiled
def test_select_degree(backend, targets, dtype):
    batch = Batch(backend, Y, targets, dtype)

    def select(arrays):
        fit = backend.call(lsq.select_degree, max_degree=2, **arrays)
        return members(backend, fit, arrays["x"]) | {"degree": backend.to_numpy(fit.degree)}

    def wrong(signal, answer):
        name, used, x, y, weights = signal
        degree = int(answer["degree"])
        if name.split(": ")[-1] in ("benign", "huge", "tiny", "subnormal") and degree != 1:
            yield f"the degree is {degree}"
        curve = exact.fitted([x**k for k in range(degree + 1)], y, weights)
        bound = ROUNDINGS * batch.eps * COND * abs(y).max() + batch.floor
        yield from differs("the curve", answer["curve"][used], curve, bound)

    found, calm = select(batch.arrays), select(batch.calm())
    np.testing.assert_array_equal(found["degree"] == -1, found["status"] >= Status.TOO_FEW_POINTS)
    # A short signal chooses among the degrees that it can support, so one point is enough.
    batch.judge(found, calm, wrong, terms=1, tolerance=neighbourly(batch), allowed_for_y=RIGHT)
