"""Whittaker's smoother and P-splines: with a given α, a chosen one, and a robust loss."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Answer, Array, Contender, Problem, Workload
from benchmarks.workloads import c_peers, compiled_peers, problems

BREAKPOINTS, SMOOTHING = 38, 10.0


def _smooth(x: Array, y: Array, *, basis: Callable[[Array], lsq.Basis]) -> Answer:
    return {"coef": lsq.fit(x, y, basis(x), penalty=lsq.Roughness(SMOOTHING)).coef}


def _self_tuned(x: Array, y: Array) -> Answer:
    return {"coef": lsq.fit(x, y, lsq.BSpline(x, 1), penalty=lsq.Roughness("gcv")).coef}


def _robust(x: Array, y: Array) -> Answer:
    with warnings.catch_warnings():
        # About one signal in a thousand is still moving at the last round.
        warnings.simplefilter("ignore", lsq.FitWarning)
        fit = lsq.fit(x, y, lsq.BSpline(x, 1), penalty=lsq.Roughness(SMOOTHING), loss="bisquare")
    return {"coef": fit.coef}


def _with_gaps_and_outliers(signals: int, points: int) -> Problem:
    return problems.with_outliers(problems.shared_x_with_gaps(signals, points))


def _roughness(terms: int) -> Array:
    differences = np.diff(np.eye(terms), 2, axis=0)
    return SMOOTHING * differences.T @ differences


def _roughness_band(terms: int) -> Array:
    """The diagonal of `_roughness` and its two subdiagonals, each padded at its end."""
    rows = np.full(terms - 2, SMOOTHING)
    return np.array([np.convolve(rows, shares) for shares in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])])


def _solveh_banded(x: Array, y: Array) -> Answer:
    from scipy.linalg import solveh_banded

    band = _roughness_band(len(x))

    def smoothed(signal: Array) -> Array:
        used, system = np.isfinite(signal), band.copy()
        system[0] += used
        return solveh_banded(system, np.where(used, signal, 0), lower=True, check_finite=False)

    return {"coef": np.array([smoothed(signal) for signal in y])}


def _in_c(x: Array, y: Array) -> Answer:
    return c_peers.whittaker(_roughness_band(len(x)), y)


def _dense_normal_equations(x: Array, y: Array) -> Answer:
    from scipy.interpolate import BSpline

    knots = x[0] + np.arange(-3, BREAKPOINTS + 3) * (x[-1] - x[0]) / (BREAKPOINTS - 1)
    design, used = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray(), np.isfinite(y)
    gram = (design.T * used[:, None]) @ design + _roughness(design.shape[1])
    return {"coef": np.linalg.solve(gram, (np.where(used, y, 0) @ design)[..., None])[..., 0]}


_LIBRARIES = (
    Contender("a loop of solveh_banded", _solveh_banded, max_signals=5_000, requires=("scipy",)),
    compiled_peers.ws2d(SMOOTHING),
    compiled_peers.whitsmooth(SMOOTHING),
)

WHITTAKER = Workload(
    name="whittaker",
    description="a knot at every point, second differences, 20% NaN",
    signals=20_000,
    points=200,
    make_problem=problems.shared_x_with_gaps,
    ours=partial(_smooth, basis=lambda x: lsq.BSpline(x, degree=1)),
    rivals=(*_LIBRARIES, c_peers.contender(_in_c, floor=0.2, aim=0.5)),
    floor=3,
    aim=10,
    whole_result=lambda x, y: lsq.fit(x, y, lsq.BSpline(x, 1), penalty=lsq.Roughness(SMOOTHING)),
)

LONG = replace(
    WHITTAKER,
    name="whittaker-long",
    signals=10,
    points=20_000,
    rivals=_LIBRARIES,
    floor=None,
    scaling_checks=False,
    whole_result=None,
)

SELF_TUNED = replace(
    LONG,
    name="whittaker-gcv",
    description='a knot at every point, 20% NaN, alpha by "gcv"',
    signals=1_000,
    points=200,
    ours=_self_tuned,
    rivals=(compiled_peers.v_curve(),),
    tolerance=1e-4,
)

ROBUST = replace(
    SELF_TUNED,
    name="whittaker-bisquare",
    description='a knot at every point, 20% NaN, 2% outliers, loss="bisquare"',
    make_problem=_with_gaps_and_outliers,
    ours=_robust,
    rivals=(compiled_peers.robust_whitsmooth(SMOOTHING),),
)

PSPLINE = replace(
    WHITTAKER,
    name="pspline",
    description="cubic on 38 breakpoints, second differences, 20% NaN",
    ours=partial(_smooth, basis=lambda _: lsq.BSpline(BREAKPOINTS)),
    rivals=(
        Contender(
            "stacked dense normal equations",
            _dense_normal_equations,
            max_signals=2_000,
            requires=("scipy",),
        ),
    ),
    floor=6,
    aim=20,
    whole_result=lambda x, y: lsq.fit(
        x, y, lsq.BSpline(BREAKPOINTS), penalty=lsq.Roughness(SMOOTHING)
    ),
)

SMOOTHERS = WHITTAKER, LONG, SELF_TUNED, ROBUST, PSPLINE
