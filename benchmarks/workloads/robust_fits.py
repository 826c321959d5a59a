"""Robust losses against loops of their peers, and what choosing a degree or refining costs."""

from dataclasses import replace
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Answer, Array, Contender, Problem, Workload
from benchmarks.workloads import compiled_peers, models, problems

CUBIC = models.chebyshev(3)
LOOP_SLICE = 100


def _heavy_tailed(signals: int, points: int) -> Problem:
    x = np.linspace(-1, 1, points)
    noise = problems.NOISE * np.random.default_rng(7).standard_t(2, (signals, points))
    y = problems.OFFSET + problems.cubic(x) + noise
    return Problem({"y": y}, shared={"x": x})


def _ours(x: Array, y: Array, *, loss: str) -> Answer:
    fit = lsq.fit(x, y, CUBIC.basis, loss=loss)
    return {"cost": fit.cost, "coef": fit.coef}


def _highs(x: Array, y: Array) -> Answer:
    from scipy.optimize import linprog

    dual = {"A_eq": CUBIC.matrix(x).T, "b_eq": np.zeros(4), "bounds": (-1, 1)}
    return {"cost": np.array([-linprog(-signal, **dual).fun for signal in y])}


def _quantreg(x: Array, y: Array) -> Answer:
    from statsmodels.api import QuantReg

    fits = (QuantReg(signal, CUBIC.matrix(x)).fit(max_iter=10_000) for signal in y)
    return {"cost": np.array([np.abs(fit.resid).sum() for fit in fits])}


def _rlm(x: Array, y: Array) -> Answer:
    from statsmodels.api import RLM

    return {"coef": np.array([RLM(signal, CUBIC.matrix(x)).fit().params for signal in y])}


def _plain(x: Array, y: Array, *, refine: bool = False) -> Answer:
    fit = lsq.fit(x, y, lsq.Polynomial(10), refine=refine)
    return {"variance": fit.rss / fit.dof}


L1 = Workload(
    name="l1",
    description="cubic, heavy-tailed noise",
    signals=4_000,
    points=128,
    make_problem=_heavy_tailed,
    ours=partial(_ours, loss="l1"),
    rivals=(
        Contender("HiGHS on the dual", _highs, max_signals=LOOP_SLICE, requires=("scipy",)),
        Contender(
            "QuantReg", _quantreg, max_signals=LOOP_SLICE, requires=("statsmodels",), tolerance=1e-3
        ),
    ),
    floor=30,
    aim=100,
    scaling_checks=False,
)

HUBER = replace(
    L1,
    name="huber",
    ours=partial(_ours, loss="huber"),
    rivals=(
        Contender("RLM", _rlm, max_signals=LOOP_SLICE, requires=("statsmodels",), tolerance=1e-3),
        compiled_peers.rirls(CUBIC, "huber"),
    ),
    floor=None,
)

BISQUARE = replace(
    HUBER,
    name="bisquare",
    ours=partial(_ours, loss="bisquare"),
    rivals=(compiled_peers.rirls(CUBIC, "bisquare"),),
)

DEGREE = Workload(
    name="degree",
    description="select_degree up to 10 with 20% NaN, against our own plain fit",
    signals=50_000,
    points=256,
    make_problem=problems.shared_x_with_gaps,
    ours=lambda x, y: {"variance": lsq.select_degree(x, y, 10).variances[:, -1]},
    rivals=(Contender("one fit of degree 10", _plain),),
    floor=0.5,
    aim=1,
    scaling_checks=False,
)

REFINE = replace(
    DEGREE,
    name="refine",
    description="refine=True at degree 10 with 20% NaN, against our own plain fit",
    signals=2_000,
    ours=partial(_plain, refine=True),
    floor=None,
)
