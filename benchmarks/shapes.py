"""Linear fits of many shapes beside the fastest peer, to show cliffs that one shape would hide."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

import lsq_xp as lsq
from benchmarks.machine import is_installed
from benchmarks.race import race
from benchmarks.records import Answer, Array, Contender, Problem, Role, Settings, Target, Workload
from benchmarks.timing import format_seconds
from benchmarks.workloads import models, problems
from benchmarks.workloads.stack_solvers import JAX_LSTSQ, SCIPY_GELSY, TORCH_GELS

#: From this many signals on, no peer should be faster.
FEWEST_TO_WIN = 100
PEER_ELEMENTS = 5 * 10**6  # of the matrices that a peer is given at once


@dataclass(frozen=True)
class Shape:
    signals: int = 10_000
    points: int = 256
    terms: int = 8
    dtype: type = np.float64
    samples_first: bool = False
    gaps: float = 0.0  # the share of each signal that is missing
    long_gap: bool = False  # all in one run
    weights: bool = False
    own_x: bool = False
    noise: float = problems.NOISE

    @property
    def shares_matrix(self) -> bool:
        return not (self.gaps or self.weights or self.own_x)

    def workload(self) -> Workload:
        return Workload(
            name=str(self),
            description="",
            signals=self.signals,
            points=self.points,
            make_problem=partial(make_problem, self),
            ours=partial(ours, self),
            rivals=tuple(_peers(self)),
            floor=None,
            aim=1,
            # A long gap makes the problem itself ill-conditioned, for every solver.
            tolerance=float(np.finfo(self.dtype).eps) ** (0.1 if self.long_gap else 0.5),
        )

    def __str__(self) -> str:
        notes = {
            "float32": self.dtype is np.float32,
            "samples first": self.samples_first,
            f"{self.gaps:.1%} gaps{' in a run' * self.long_gap}": self.gaps,
            "weights": self.weights,
            "own x": self.own_x,
            "clean": self.noise < Shape.noise,
        }
        size = f"{self.signals:,} x {self.points:,} x {self.terms}"
        return ", ".join([size, *(note for note, applies in notes.items() if applies)])


def _around(base: Shape) -> list[Shape]:
    """`base`, and then with one thing changed at a time."""
    changes = [
        {},
        *({"signals": signals} for signals in (1, 100, 1_000)),
        {"signals": 10**6, "points": 32, "terms": 4},
        *({"signals": signals, "points": 8, "terms": 2} for signals in (100, 100_000)),
        {"signals": 1_000, "points": 4_000},
        {"signals": 100, "points": 100_000},
        *({"terms": terms} for terms in (2, 20)),
        {"signals": 2_000, "points": 1_000, "terms": 50},
        {"dtype": np.float32},
        {"dtype": np.float32, "signals": 1_000, "points": 4_000},
        {"samples_first": True},
        {"noise": 1e-4},
    ]
    return [replace(base, **change) for change in changes]


SHAPES = [
    *_around(Shape()),
    *_around(Shape(gaps=0.2)),
    *_around(Shape(own_x=True)),
    *(Shape(gaps=gaps) for gaps in (0.001, 0.01, 0.5, 0.9)),
    *(Shape(gaps=gaps, long_gap=True) for gaps in (0.1, 0.3, 0.6)),
    Shape(gaps=0.3, long_gap=True, terms=20),
    Shape(gaps=0.3, long_gap=True, dtype=np.float32),
    Shape(weights=True),
    Shape(weights=True, gaps=0.2),
    Shape(weights=True, gaps=0.2, own_x=True),
]


def make_problem(shape: Shape, signals: int, points: int) -> Problem:
    rng, size = np.random.default_rng(0), (signals, points)
    x = np.linspace(-1, 1, points)
    if shape.own_x:
        x = np.clip(x + rng.uniform(-0.5, 0.5, size) / points, -1, 1)
    # Few terms cannot follow the wave, and what they missed would act as noise.
    curve = problems.wave(x) if shape.terms > 4 else x
    y = curve + rng.normal(problems.OFFSET, shape.noise, size)
    if shape.long_gap:
        start = rng.uniform(-1, 1 - 2 * shape.gaps, (signals, 1))
        y[(start < x) & (x < start + 2 * shape.gaps)] = np.nan
    elif shape.gaps:
        gap = rng.random(size, dtype=np.float32) < shape.gaps
        gap[:, :: points // shape.terms] = False  # so that every signal has an answer
        y[gap] = np.nan
    arrays = {"x": x, "y": y} | ({"weights": rng.uniform(0.5, 2, size)} if shape.weights else {})
    order = "F" if shape.samples_first else "C"
    arrays = {name: np.asarray(a, shape.dtype, order) for name, a in arrays.items()}
    shared = {} if shape.own_x else {"x": arrays.pop("x")}
    return Problem(arrays, shared)


def ours(shape: Shape, x: Array, y: Array, weights: Array = None, **options: Any) -> Answer:
    basis = lsq.Chebyshev(shape.terms - 1, domain=(-1, 1))
    fit = lsq.fit(x, y, basis, weights=weights, **options)
    return {"coef": fit.coef, "rss": fit.rss}


def _by(solver: Contender, shape: Shape, x: Array, y: Array, weights: Array = None) -> Answer:
    xp, matrix = array_namespace(y), models.chebyshev(shape.terms - 1).matrix(x)
    if shape.shares_matrix:
        coef, rss = solver.solve(matrix, y.T)
        return {"coef": coef.T, "rss": rss}
    if shape.gaps or shape.weights:
        root = xp.astype(y == y, y.dtype) * (1 if weights is None else xp.sqrt(weights))
        matrix, y = (matrix.mT * root[:, None, :]).mT, xp.where(y == y, y * root, 0.0)
    return solver.solve(matrix, y[..., None])


def _numpy_many_sides(a: Array, b: Array) -> tuple[Array, Array]:
    return np.linalg.lstsq(a, b, rcond=0)[:2]


def _jax_many_sides(a: Array, b: Array) -> tuple[Array, Array]:
    import jax.numpy as jnp

    return jnp.linalg.lstsq(a, b, rcond=0)[:2]


def _torch_many_sides(a: Array, b: Array) -> tuple[Array, Array]:
    import torch

    return torch.linalg.lstsq(a, b, driver="gels")[:2]


def _peers(shape: Shape) -> list[Contender]:
    if shape.shares_matrix:
        solvers = [
            Contender("numpy.linalg.lstsq", _numpy_many_sides),
            replace(TORCH_GELS, solve=_torch_many_sides),
            replace(JAX_LSTSQ, name="jnp.linalg.lstsq, jitted", solve=_jax_many_sides),
        ]
        most = PEER_ELEMENTS // shape.points
    else:
        solvers, most = [TORCH_GELS, SCIPY_GELSY], PEER_ELEMENTS // (shape.points * shape.terms)
    return [
        replace(solver, solve=partial(_by, solver, shape), max_signals=max(most, 8))
        for solver in solvers
        if all(map(is_installed, (solver.library.name, *solver.requires)))
    ]


def run(settings: Settings) -> list[Target]:
    print("\nshapes: signals x points x terms")
    print(f"  {'':<50}{'time':>10}{'a value':>10}{'speed':>9}  fastest peer")
    measured = [(shape, _measure(shape, settings)) for shape in SHAPES]
    return [
        Target("shapes", f"{speed:.2f}x the fastest peer at {shape}", met=False)
        for shape, speed in measured
        if speed is not None and speed < 1 and shape.signals >= FEWEST_TO_WIN
    ]


def _measure(shape: Shape, settings: Settings) -> float | None:
    signals, workload = settings.scaled(shape.signals), shape.workload()
    us = Contender("lsq_xp", workload.ours, role=Role.OURS)
    contenders = [us, *workload.rivals] if settings.with_peers else [us]
    mine, *peers = race(workload, contenders, signals, settings.repeats)
    per_value = f"{1e9 * mine.seconds / (signals * shape.points):.1f} ns"
    row = f"  {shape!s:<50}{format_seconds(mine.seconds):>10}{per_value:>10}"
    if not peers:
        print(row, flush=True)
        return None
    fastest = min(peers, key=lambda peer: peer.seconds)
    print(f"{row}{fastest.seconds / mine.seconds:>8.2f}x  {fastest.contender.name}", flush=True)
    return fastest.seconds / mine.seconds
