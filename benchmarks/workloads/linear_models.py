"""Design matrices, non-negative fits and clipping, against what people write by hand."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Answer, Array, Contender, Problem, Workload
from benchmarks.workloads import c_peers, models, problems

LOOP_SLICE = 2_000
COLUMNS, ENDMEMBERS, DECAYS = 10, 6, 40
RIDGE, CLIP = 0.01, 3.0
NORMAL_MAD = 0.6744897501960817
CUBIC = models.chebyshev(3)


def _mixtures(design: Array, coef: Array, noise: float) -> Problem:
    y = np.random.default_rng(11).standard_normal((len(coef), len(design)))
    y *= noise
    for rows in range(0, len(y), 10_000):
        y[rows : rows + 10_000] += coef[rows : rows + 10_000] @ design.T
    return Problem({"y": y}, shared={"design": design})


def _regressors(signals: int, points: int) -> Problem:
    rng = np.random.default_rng(10)
    design = np.c_[np.ones(points), rng.standard_normal((points, COLUMNS - 1))]
    coef = rng.standard_normal((signals, COLUMNS)) / COLUMNS**0.5
    coef[:, 0] = problems.OFFSET
    return _mixtures(design, coef, problems.NOISE)


def _regress(design: Array, y: Array) -> Answer:
    fit = lsq.regress(design, y)
    return {"coef": fit.coef, "stderr": fit.stderr}


def _by_pinv(design: Array, y: Array) -> Answer:
    inverse = np.linalg.pinv(design)
    coef = y @ inverse.T
    residuals = y - coef @ design.T
    variance = np.einsum("ij,ij->i", residuals, residuals) / (len(design) - design.shape[1])
    return {"coef": coef, "stderr": np.sqrt(variance[:, None] * np.sum(inverse**2, axis=1))}


def _pixels(signals: int, points: int) -> Problem:
    offsets = np.linspace(0, 1, points)[:, None] - np.linspace(0, 1, ENDMEMBERS)
    fractions = np.random.default_rng(10).dirichlet(np.full(ENDMEMBERS, 0.3), signals)
    return _mixtures(0.2 + np.exp(-0.5 * (offsets / 0.2) ** 2), fractions, 0.02)


def _echoes(signals: int, points: int) -> Problem:
    times = np.linspace(10, 320, points)[:, None]
    two = _mixtures(np.exp(-times / [20, 80]), np.tile([0.15, 0.85], (signals, 1)), 0.005)
    return replace(two, shared={"design": np.exp(-times / np.geomspace(10, 2000, DECAYS))})


def _non_negative(design: Array, y: Array, *, alpha: float) -> Answer:
    penalty = lsq.Ridge(alpha) if alpha else None
    return {"coef": lsq.regress(design, y, bounds=(0, np.inf), penalty=penalty).coef}


def _nnls(design: Array, y: Array, *, alpha: float) -> Answer:
    from scipy.optimize import nnls

    if alpha:
        design = np.r_[design, alpha**0.5 * np.eye(design.shape[1])]
        y = np.pad(y, [(0, 0), (0, design.shape[1])])
    return {"coef": np.array([nnls(design, signal)[0] for signal in y])}


def _with_outliers(signals: int, points: int) -> Problem:
    return problems.with_outliers(problems.shared_x(signals, points, problems.cubic))


def _clip_in_a_loop(x: Array, y: Array) -> Answer:
    design = CUBIC.matrix(x)

    def clipped(a: Array, signal: Array) -> Array:
        while True:
            coef = np.linalg.lstsq(a, signal)[0]
            size = np.abs(signal - a @ coef)
            if (kept := size <= CLIP * np.median(size) / NORMAL_MAD).all():
                return coef
            a, signal = a[kept], signal[kept]

    return {"coef": np.array([clipped(design, signal) for signal in y])}


def _loop(name: str, solve: Callable[..., Answer], signals: int = LOOP_SLICE) -> tuple[Contender]:
    return (Contender(name, solve, max_signals=signals, requires=("scipy",)),)


GLM = Workload(
    name="glm",
    description="regress on 10 columns, with standard errors",
    signals=100_000,
    points=200,
    make_problem=_regressors,
    ours=_regress,
    rivals=(Contender("pinv and residuals by hand", _by_pinv),),
    floor=1.5,
    aim=4,
)

UNMIX = Workload(
    name="unmix",
    description="non-negative, 6 columns",
    signals=50_000,
    points=100,
    make_problem=_pixels,
    ours=partial(_non_negative, alpha=0),
    rivals=(
        *_loop("a loop of nnls", partial(_nnls, alpha=0), 10_000),
        c_peers.contender(c_peers.unmix, floor=0.15, aim=0.5),
    ),
    floor=5,
    aim=20,
    whole_result=lambda design, y: lsq.regress(design, y, bounds=(0, np.inf)),
)

SPECTRUM = Workload(
    name="spectrum",
    description="non-negative with a ridge, 40 decaying exponentials",
    signals=2_000,
    points=32,
    make_problem=_echoes,
    ours=partial(_non_negative, alpha=RIDGE),
    rivals=_loop("a loop of nnls", partial(_nnls, alpha=RIDGE)),
    floor=0.5,
    aim=3,
    scaling_checks=False,
)

CLIPPING = Workload(
    name="clip",
    description="cubic, 2% outliers, clip=3",
    signals=20_000,
    points=256,
    make_problem=_with_outliers,
    ours=lambda x, y: {"coef": lsq.fit(x, y, CUBIC.basis, clip=CLIP).coef},
    rivals=(
        Contender("a loop of lstsq", _clip_in_a_loop, max_signals=LOOP_SLICE // 2),
        c_peers.contender(partial(c_peers.clip, medians=CLIP / NORMAL_MAD), floor=0.35, aim=0.8),
    ),
    floor=8,
    aim=30,
    whole_result=partial(lsq.fit, basis=CUBIC.basis, clip=CLIP),
)

LINEAR_MODELS = GLM, UNMIX, SPECTRUM, CLIPPING
