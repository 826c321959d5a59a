"""Hostile values in one signal of a restricted or reweighted line, against exact arithmetic."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.properties import exact
from tests.properties.hostile import LAYOUTS, NOISE, Batch, X, differs, members
from tests.support.backends import ROUNDINGS
from tests.support.problems import LINE

Y = 1 + 0.8 * X + NOISE
COND = 10  # of these lines, with their penalties
ALPHA = 2.0

pytestmark = [
    pytest.mark.parametrize(("targets", "dtype"), LAYOUTS),
    pytest.mark.only("numpy", "cupy"),
]


def with_ridge(x, y, weights, _):
    columns = [np.append(x**0, 0), np.append(x, 1)]
    return exact.fitted(columns, np.append(y, 0), np.append(weights, ALPHA))[:-1]


def smoothed(x, y, weights, _):
    # The two terms are the line's values at 0 and 1, so their difference is its slope.
    return with_ridge(x, y, weights, _)


def falling(x, y, weights, _):
    if len(set(x)) == 1:
        return exact.fitted([x**0], y, weights)
    line = exact.fitted([x**0, x], y, weights)
    return line if line[np.argmax(x)] <= line[np.argmin(x)] else exact.fitted([x**0], y, weights)


def tied(x, y, weights, _):
    return exact.fitted([1 + x], y, weights)


def asymmetric(x, y, weights, answer):
    return exact.fitted([x**0, x], y, weights * np.where(y > exact.lift(answer), 0.25, 0.75))


CASES = {
    "ridge": (LINE, {"penalty": lsq.Ridge(ALPHA)}, with_ridge),
    "smoother": (lsq.BSpline([0, 1], 1), {"penalty": lsq.Roughness(ALPHA, 1)}, smoothed),
    "bounds": (LINE, {"bounds": (-np.inf, [np.inf, 0])}, falling),
    "constraints": (LINE, {"constraints": ([[1, -1]], [0])}, tied),
    "quantile": (LINE, {"quantile": 0.25}, asymmetric),
}


@pytest.mark.parametrize("case", CASES)
def test_fit(backend, case, targets, dtype):
    (basis, options, solve), batch = CASES[case], Batch(backend, Y, targets, dtype)
    found, calm = (
        members(backend, backend.call(lsq.fit, basis=basis, **arrays, **options), arrays["x"])
        for arrays in (batch.arrays, batch.calm())
    )
    tolerance = ROUNDINGS * batch.eps * COND
    if case == "bounds":
        # Many falling lines pass through one point. The curve there is still to be judged.
        single = np.array([name.endswith("single") for name in batch.names])
        np.testing.assert_array_equal(found["status"][single], Status.RANK_DEFICIENT)
        found["status"] = np.where(single, Status.OK, found["status"])

    def wrong(signal, answer):
        _, used, x, y, weights = signal
        line = solve(x, y, weights, answer["curve"][used])
        yield from differs(
            "the curve", answer["curve"][used], line, tolerance * abs(y).max() + batch.floor
        )

    batch.judge(
        found,
        calm,
        wrong,
        terms=2 if case == "quantile" else 1,
        tolerance=tolerance * Y.max() / np.abs(NOISE).max(),
        allowed_for_y=[Status.OK, Status.OUT_OF_RANGE],
    )
