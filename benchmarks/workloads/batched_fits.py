"""Fits in which gaps or its own x give each signal a design matrix of its own."""

from dataclasses import replace
from functools import partial

import numpy as np
from array_api_compat import array_namespace
from numpy.polynomial.chebyshev import cheb2poly, chebfit

from benchmarks.records import Answer, Array, Contender, Role, Workload
from benchmarks.workloads import c_peers, compiled_peers, models, problems
from benchmarks.workloads.models import Model
from benchmarks.workloads.stack_solvers import JAX_LSTSQ, NORMAL_EQUATIONS, SCIPY_GELSY, TORCH_GELS

GAPS_DEGREE, OWN_X_DEGREE = 10, 8
GAPS_MODEL = models.chebyshev(GAPS_DEGREE)
OWN_X_MODEL = models.chebyshev(OWN_X_DEGREE)
PERIOD = 0.4
SEASONS_MODEL = models.line_and_harmonics(3, PERIOD)

# A whole batch of matrices takes up to a gigabyte; a slice spares the peers that traffic.
STACK_SLICE = 2_000
LOOP_SLICE = 1_000


def _season(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x / PERIOD + 1)


def _on_gaps(solver: Contender, model: Model) -> Contender:
    """A stack solver as a fit: a gap is a row of zeros in that signal's system."""

    def solve(x: Array, y: Array) -> Answer:
        xp = array_namespace(y)
        gap = xp.isnan(y)
        a = (model.matrix(x).mT * xp.astype(~gap, y.dtype)[:, None, :]).mT
        return solver.solve(a, xp.where(gap, 0.0, y)[..., None])

    return replace(solver, solve=solve, max_signals=STACK_SLICE)


def _on_own_x(solver: Contender) -> Contender:
    """A stack solver as a fit: each signal's matrix is built from its x."""

    def solve(x: Array, y: Array) -> Answer:
        return solver.solve(OWN_X_MODEL.matrix(x), y[..., None])

    return replace(solver, solve=solve, max_signals=STACK_SLICE)


def _masked_normal_equations(model: Model, x: Array, y: Array) -> Answer:
    matrix = model.matrix(x)
    points, terms = matrix.shape
    products = (matrix[:, :, None] * matrix[:, None, :]).reshape(points, -1)
    present = ~np.isnan(y)
    gram = (present.astype(y.dtype) @ products).reshape(-1, terms, terms)
    moments = np.where(present, y, 0) @ matrix
    return {"coef": np.linalg.solve(gram, moments[..., None])[..., 0]}


def _by_hand(model: Model) -> Contender:
    solve = partial(_masked_normal_equations, model)
    return Contender("normal equations from mask @ products", solve, role=Role.CONTEXT)


# Row k holds Tₖ in powers of x, so the inverse takes powers to Chebyshev coefficients.
_POWERS_TO_CHEBYSHEV = np.linalg.inv(
    [np.pad(cheb2poly([0] * k + [1]), (0, GAPS_DEGREE - k)) for k in range(GAPS_DEGREE + 1)]
)


def _xarray_polyfit(x: Array, y: Array) -> Answer:
    import xarray

    data = xarray.DataArray(y, dims=("signal", "x"), coords={"x": x})
    highest_first = data.polyfit("x", GAPS_DEGREE, skipna=True).polyfit_coefficients.to_numpy()
    return {"coef": highest_first[::-1].T @ _POWERS_TO_CHEBYSHEV}


def _chebfit_loop(x: Array, y: Array) -> Answer:
    return {"coef": np.array([chebfit(*signal, OWN_X_DEGREE) for signal in zip(x, y, strict=True)])}


GAPS = Workload(
    name="gaps",
    description=f"Chebyshev {GAPS_DEGREE}, {problems.GAP_FRACTION:.0%} NaN at random",
    signals=50_000,
    points=256,
    make_problem=problems.shared_x_with_gaps,
    ours=GAPS_MODEL.fit,
    whole_result=GAPS_MODEL.whole_fit,
    rivals=(
        *(_on_gaps(solver, GAPS_MODEL) for solver in (TORCH_GELS, JAX_LSTSQ, SCIPY_GELSY)),
        Contender("xarray.polyfit", _xarray_polyfit, max_signals=LOOP_SLICE, requires=("xarray",)),
        compiled_peers.nanlstsq(GAPS_MODEL),
        c_peers.contender(c_peers.gaps, floor=0.35, aim=0.8),
        _by_hand(GAPS_MODEL),
    ),
    floor=15,
    aim=30,
    also_under_jit=True,
)

SEASONS = Workload(
    name="seasons",
    description=f"line + 3 harmonics, {problems.GAP_FRACTION:.0%} NaN at random",
    signals=50_000,
    points=256,
    make_problem=partial(problems.shared_x_with_gaps, curve=_season),
    ours=SEASONS_MODEL.fit,
    whole_result=SEASONS_MODEL.whole_fit,
    rivals=(
        *(_on_gaps(solver, SEASONS_MODEL) for solver in (TORCH_GELS, JAX_LSTSQ)),
        compiled_peers.nanlstsq(SEASONS_MODEL),
        _by_hand(SEASONS_MODEL),
    ),
    floor=10,
    aim=30,
)

OWN_X = Workload(
    name="own-x",
    description=f"Chebyshev {OWN_X_DEGREE}, each signal with its own x",
    signals=20_000,
    points=128,
    make_problem=problems.own_x,
    ours=OWN_X_MODEL.fit,
    whole_result=OWN_X_MODEL.whole_fit,
    rivals=(
        *map(_on_own_x, (JAX_LSTSQ, TORCH_GELS, SCIPY_GELSY)),
        Contender("chebfit in a loop", _chebfit_loop, max_signals=LOOP_SLICE),
        c_peers.contender(c_peers.own_x, floor=0.25, aim=0.7),
        _on_own_x(NORMAL_EQUATIONS),
    ),
    floor=5,
    aim=15,
    also_under_jit=True,
)
