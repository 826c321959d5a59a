"""Fits in which one design matrix serves every signal."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.chebyshev import chebfit

import lsq_xp as lsq
from benchmarks.libraries import JAX_JIT, TORCH
from benchmarks.records import Answer, Array, Contender, Problem, Role, Workload
from benchmarks.workloads import models, problems

DEGREE = 10
MODEL = models.chebyshev(DEGREE)
CUBIC = models.chebyshev(3)
POWERS = lsq.Polynomial(3)
# Row k holds Tₖ in powers of x. `cheb2poly` would add much to the peer's time.
CHEBYSHEV_TO_POWERS = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [-1, 0, 2, 0], [0, -3, 0, 4]])


def _jax_lstsq(x: Array, y: Array) -> Answer:
    import jax.numpy as jnp

    coef, rss, _, _ = jnp.linalg.lstsq(MODEL.matrix(x), y.T)
    return {"coef": coef.T, "rss": rss}


def _jax_lstsq_vmapped(x: Array, y: Array) -> Answer:
    import jax

    # Still one factorisation, but y keeps its layout. Which form XLA runs faster varies.
    coef, rss, _, _ = jax.vmap(jax.numpy.linalg.lstsq, (None, 0))(MODEL.matrix(x), y)
    return {"coef": coef, "rss": rss[:, 0]}


def _scipy_gelsy(x: Array, y: Array) -> Answer:
    from scipy.linalg import lstsq

    matrix = MODEL.matrix(x)
    return _with_rss(matrix, lstsq(matrix, y.T, lapack_driver="gelsy", check_finite=False)[0].T, y)


def _torch_gels(x: Array, y: Array) -> Answer:
    import torch

    found = torch.linalg.lstsq(MODEL.matrix(x), y.T, driver="gels")
    return {"coef": found.solution.T, "rss": found.residuals}


def _chebfit(x: Array, y: Array) -> Answer:
    coef, (rss, *_) = chebfit(x, y.T, DEGREE, full=True)
    return {"coef": coef.T, "rss": rss}


def _bare_product(x: Array, y: Array) -> Answer:
    return {"coef": y @ np.linalg.pinv(MODEL.matrix(x)).T}


def _pinv_product(x: Array, y: Array) -> Answer:
    return {"coef": (np.linalg.pinv(MODEL.matrix(x)) @ y.T).T}


def _pinv_product_with_rss(x: Array, y: Array) -> Answer:
    return _with_rss(MODEL.matrix(x), _pinv_product(x, y)["coef"], y)


def _with_rss(matrix: Array, coef: Array, y: Array) -> Answer:
    residual = coef @ matrix.T
    residual -= y
    return {"coef": coef, "rss": np.vecdot(residual, residual)}


def _fit_one(x: Array, y: Array) -> Answer:
    return {"coef": CUBIC.fit(x, y[0])["coef"][None]}


def _chebfit_one(x: Array, y: Array) -> Answer:
    return {"coef": chebfit(x, y[0], 3)[None]}


def _chebfit_around_gaps(x: Array, y: Array) -> Answer:
    present = ~np.isnan(y[0])
    return {"coef": chebfit(x[present], y[0][present], 3)[None]}


def _one(_signals: int, points: int) -> Problem:
    return problems.shared_x(1, points, problems.cubic)


def _one_with_nan(signals: int, points: int) -> Problem:
    problem = _one(signals, points)
    problem.per_signal["y"][0, points // 3] = np.nan
    return problem


def _one_with_sigma(signals: int, points: int) -> Problem:
    problem, sigma = _one(signals, points), np.random.default_rng(5).uniform(0.05, 0.2, (1, points))
    return Problem(problem.per_signal | {"sigma": sigma}, problem.shared)


SHARED = Workload(
    name="shared",
    description=f"Chebyshev {DEGREE}, coefficients and rss",
    signals=100_000,
    points=256,
    make_problem=problems.shared_x,
    ours=MODEL.fit,
    whole_result=MODEL.whole_fit,
    rivals=(
        Contender("y @ pinv(V).T, no rss", _bare_product),
        Contender("jnp.linalg.lstsq, jitted", _jax_lstsq, JAX_JIT, Role.CONTEXT),
        Contender("jnp.linalg.lstsq, vmapped over y", _jax_lstsq_vmapped, JAX_JIT, Role.CONTEXT),
        Contender(
            "scipy.linalg.lstsq, gelsy", _scipy_gelsy, role=Role.CONTEXT, requires=("scipy",)
        ),
        Contender("torch.linalg.lstsq, gels", _torch_gels, TORCH, Role.CONTEXT),
        Contender("chebfit", _chebfit, role=Role.CONTEXT, max_signals=20_000),
        Contender("pinv(V) @ y.T, then rss", _pinv_product_with_rss, role=Role.CONTEXT),
        Contender("pinv(V) @ y.T, no rss", _pinv_product, role=Role.CONTEXT),
    ),
    floor=0.5,
    aim=0.9,
    also_under_jit=True,
)

ONE = Workload(
    name="one",
    description="a single signal, Chebyshev 3",
    signals=1,
    points=100,
    make_problem=_one,
    ours=_fit_one,
    rivals=(Contender("chebfit", _chebfit_one),),
    floor=0.3,
    aim=0.7,
    scaling_checks=False,
    warm_up_seconds=3,
)

SMALL_FITS = (
    ONE,
    replace(
        ONE,
        name="one-nan",
        description="a single signal with a NaN, Chebyshev 3",
        make_problem=_one_with_nan,
        rivals=(Contender("chebfit", _chebfit_around_gaps),),
    ),
    replace(
        ONE,
        name="one-sigma",
        description="a single signal with sigma, Chebyshev 3",
        make_problem=_one_with_sigma,
        ours=lambda x, y, sigma: {"coef": lsq.fit(x, y[0], CUBIC.basis, sigma=sigma[0]).coef[None]},
        rivals=(
            Contender(
                "chebfit", lambda x, y, sigma: {"coef": chebfit(x, y[0], 3, w=1 / sigma[0])[None]}
            ),
        ),
    ),
    replace(
        ONE,
        name="one-polynomial",
        description="a single signal, Polynomial 3",
        ours=lambda x, y: {"coef": lsq.fit(x, y[0], POWERS).coef[None]},
        rivals=(
            Contender(
                "chebfit", lambda x, y: {"coef": chebfit(x, y[0], 3)[None] @ CHEBYSHEV_TO_POWERS}
            ),
        ),
    ),
)
