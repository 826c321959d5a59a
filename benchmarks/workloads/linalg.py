"""`lstsq` and `pinv` on a stack of small matrices."""

from dataclasses import replace
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.libraries import TORCH
from benchmarks.records import Answer, Array, Contender, Role, Workload
from benchmarks.workloads import c_peers, problems
from benchmarks.workloads.stack_solvers import LINEAX_QR, NORMAL_EQUATIONS, SCIPY_GELSY, TORCH_GELS

COUNT, ROWS, COLUMNS = 100_000, 32, 6
SLICE = 10_000


def _our_lstsq(a: Array, b: Array) -> Answer:
    solution = lsq.lstsq(a, b)
    return {"coef": solution.x[..., 0], "rss": solution.rss}


def _our_pinv(a: Array) -> Answer:
    return {"pinv": lsq.pinv(a)}


def _numpy_pinv(a: Array) -> Answer:
    return {"pinv": np.linalg.pinv(a)}


def _torch_pinv(a: Array) -> Answer:
    import torch

    return {"pinv": torch.linalg.pinv(a)}


def _pinv_by_normal_equations(a: Array) -> Answer:
    return {"pinv": np.linalg.inv(a.mT @ a) @ a.mT}


LSTSQ = Workload(
    name="lstsq",
    description=f"systems of {ROWS} x {COLUMNS}",
    signals=COUNT,
    points=ROWS,
    make_problem=partial(problems.systems, columns=COLUMNS),
    ours=_our_lstsq,
    rivals=(
        LINEAX_QR,
        TORCH_GELS,
        replace(SCIPY_GELSY, max_signals=SLICE),
        c_peers.contender(c_peers.lstsq, floor=0.35, aim=0.8),
        NORMAL_EQUATIONS,
    ),
    floor=1.5,
    aim=8,
)

PINV = Workload(
    name="pinv",
    description=f"matrices of {ROWS} x {COLUMNS}",
    signals=COUNT,
    points=ROWS,
    make_problem=partial(problems.matrices, columns=COLUMNS),
    ours=_our_pinv,
    rivals=(
        Contender("numpy.linalg.pinv", _numpy_pinv, max_signals=SLICE),
        Contender("torch.linalg.pinv", _torch_pinv, TORCH, max_signals=SLICE),
        Contender("inv(A'A) @ A'", _pinv_by_normal_equations, role=Role.CONTEXT),
    ),
    floor=3,
    aim=20,
)
