"""What a linear fit needs in order to run as a kernel: its arguments, and what prevents one.

The kernel is traced from `estimate`, on a `Problem` whose arrays are symbols for one signal. It
holds the normal equations with their refinement, and every loop around them. A signal that needs
QR, or the active-set method, is rejected, and array code starts again on it.
"""

import functools
from collections.abc import Callable
from typing import Any

from .._backend import Node, backend_of, tree_map
from .._compile.launch import Arguments, Launcher
from .._compile.points import POINTS
from .._compile.policy import is_repaid
from .._linalg.banded_operators import IdentityOperator
from .._linalg.least_squares import Solution
from .._linalg.limits import CALL_SECONDS, ENTRY_SECONDS, obstacle_of
from .design import DenseDesign
from .plan import Plan
from .problem import Problem

# Array code's time, as measured: of a smoother over a dense fit of one term, and of each loop
# around the solver over one solve.
_SMOOTHER, _SHORT_LOOP, _LONG_LOOP = 10, 5, 30


def launcher_for(
    problem: Problem, solve: Callable[..., Solution], is_final: bool
) -> Launcher | None:
    """For `solve(tile, is_final=is_final)`."""
    plan, (signals, m), is_smoother = problem.plan, problem.samples.y.shape, _is_smoother(problem)
    is_long = plan.options.searches_alpha or not plan.options.loss.is_quadratic
    solves = _LONG_LOOP if is_long else 1 if plan.solves_once else _SHORT_LOOP
    entries = signals * m * (1 if is_smoother else (plan.terms + 1) / (1 + plan.shares_design))
    seconds = solves * _SMOOTHER**is_smoother * (CALL_SECONDS + ENTRY_SECONDS * entries)
    bits = problem.backend.finfo(problem.dtype).bits
    statics = is_final, _kernel_plan(plan, is_smoother), problem.min_points, bits
    # To describe the arguments would add a tenth to a small fit, so its plan is counted first.
    if plan.options.compile is None and not is_repaid(statics, seconds):
        return None
    return Launcher.of(
        functools.partial(_traced, solve, *statics),
        arguments_of(problem),
        problem.samples.dtype,
        statics,
        seconds=seconds,
        obstacle=_obstacle(problem),
        wanted=plan.options.compile,
    )


def arguments_of(problem: Problem) -> Arguments:
    samples, terms, matrix, penalty = (
        problem.samples,
        problem.basis,
        problem.matrix,
        problem.penalty,
    )
    bounds_along, bounds = None, problem.bounds
    if _is_smoother(problem):
        # Its terms are its points, and its matrix says all there is to know of the knots.
        matrix, penalty = (a and a._replace(terms=POINTS) for a in (matrix, penalty))
        terms = terms._replace(knots=None, intervals=0)
        bounds_along, bounds = bounds, None
    tables = tree_map(lambda a: a if a.ndim == 3 else None, terms)
    others = tree_map(lambda a: None if a.ndim == 3 else a, terms)
    return (
        (samples._replace(invalid=None), matrix, problem.undefined, tables, bounds_along),
        (
            problem.rtol,
            samples.invalid,
            others,
            problem.scale,
            problem.alpha,
            penalty,
            bounds,
        ),
    )


def _is_smoother(problem: Problem) -> bool:
    return isinstance(problem.matrix, IdentityOperator)


def _traced(
    solve: Callable[..., Solution],
    is_final: bool,
    plan: Plan,
    min_points: int,
    bits: int,
    along: Any,
    across: Any,
) -> Solution:
    samples, matrix, undefined, tables, bounds_along = along
    rtol, invalid, others, scale, alpha, penalty, bounds = across
    backend = backend_of(samples.y)
    problem = Problem(
        samples=samples._replace(invalid=invalid),
        basis=_merged(tables, others),
        rtol=rtol,
        scale=scale,
        alpha=alpha,
        penalty=penalty,
        constraints=None,
        bounds=bounds or bounds_along,
        matrix=matrix,
        undefined=undefined,
        plan=plan,
        min_points=min_points,
        dtype=getattr(backend.xp, f"float{bits}"),
        backend=backend,
    )
    return solve(problem, is_final=is_final)


def _merged(a: Any, b: Any) -> Any:
    """Two copies of a tree, each of which has None for the other's leaves, as one."""
    if isinstance(a, tuple):
        return tuple(map(_merged, a, b))
    if not isinstance(a, Node):
        return b if a is None else a
    return a._replace(**{k: _merged(getattr(a, k), getattr(b, k)) for k in a._children})


@functools.lru_cache(maxsize=256)
def _kernel_plan(plan: Plan, is_smoother: bool) -> Plan:
    """Without what depends on the size of the batch, or concerns only array code."""
    return plan._replace(
        options=plan.options._replace(compile=None),
        projects=False,
        own_domains=False,
        terms=POINTS if is_smoother else plan.terms,
        block_length=POINTS,
        footprint=0,
        derivative_footprint=0,
    )


def _obstacle(problem: Problem) -> str | None:
    plan, options, m = problem.plan, problem.plan.options, problem.samples.y.shape[1]
    if not isinstance(plan.design, DenseDesign) and not _is_smoother(problem):
        return "a lone spline has one only as Whittaker's smoother, of several signals on one x"
    if not options.loss.is_smooth:
        return "loss='l1' has no kernel"
    if options.constrained:
        return "constraints have no kernel"
    if problem.basis.calls_user:
        return "the terms of Functions differ between signals"
    is_complex = problem.backend.finfo(problem.samples.dtype).is_complex
    return obstacle_of(
        (m, 1 if _is_smoother(problem) else plan.terms),
        is_complex=is_complex,
        method=options.method,
        refine=options.refine,
    )
