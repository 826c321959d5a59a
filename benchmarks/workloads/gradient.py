"""The gradient of a batch of weighted fits, on JAX."""

from collections.abc import Callable
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.libraries import JAX_JIT
from benchmarks.records import Answer, Array, Contender, Problem, Workload
from benchmarks.workloads import models, problems
from benchmarks.workloads.stack_solvers import JAX_LSTSQ, LINEAX_QR

MODEL = models.chebyshev(10)
SLICE = 2_000


def _problem(signals: int, points: int) -> Problem:
    plain = problems.shared_x(signals, points)
    sigma = np.random.default_rng(5).uniform(0.05, 0.2, (signals, points))
    return Problem(plain.per_signal | {"sigma": sigma}, plain.shared)


def _gradient(coefficients: Callable[..., Array], x: Array, y: Array, sigma: Array) -> Answer:
    import jax

    by_y, by_sigma = jax.grad(lambda *data: (coefficients(x, *data) ** 2).sum(), (0, 1))(y, sigma)
    return {"by y": by_y, "by sigma": by_sigma}


def _ours(x: Array, y: Array, sigma: Array) -> Array:
    return lsq.fit(x, y, MODEL.basis, sigma=sigma).coef


def _through(solver: Contender) -> Contender:
    def coefficients(x: Array, y: Array, sigma: Array) -> Array:
        return solver.solve(MODEL.matrix(x) / sigma[..., None], (y / sigma)[..., None])["coef"]

    solve = partial(_gradient, coefficients)
    return Contender(solver.name, solve, JAX_JIT, max_signals=SLICE, requires=solver.requires)


GRADIENT = Workload(
    name="gradient",
    description="Chebyshev 10, gradient of the summed squared coefficients by y and sigma",
    signals=10_000,
    points=256,
    make_problem=_problem,
    ours=partial(_gradient, _ours),
    rivals=(_through(LINEAX_QR), _through(JAX_LSTSQ)),
    floor=8,
    aim=25,
    library=JAX_JIT,
    scaling_checks=False,
)
