"""Solves a problem, and finds the rss, cost and covariance where each signal ended."""

import functools
from typing import Any

from .._arrays import batch_first, batch_last
from .._backend import backend_of, compiled
from .._compile.kernel import TooLargeError
from .._result import Estimate
from .._warnings import PerformanceWarning, warn
from .curve import Curve
from .derivatives import moving_solution, safe_tile
from .estimate import estimate_of
from .evaluation import as_static, for_fusing, prepared, signal_by_signal
from .fused import NotFusedError, is_worthwhile, solve_fused
from .losses import Sums
from .minimise import Outcome, footprint, minimise
from .problem import NonlinearProblem, NonlinearTile


def solve(
    problem: NonlinearProblem, absolute_sigma: bool, report: Any = None, fuse: bool | None = False
) -> tuple[Curve, Estimate, bool]:
    """The curve as it can be evaluated later, the solution, and whether a kernel found it."""
    problem = prepared(problem)
    if fuse or (fuse is None and is_worthwhile(problem)):
        try:
            traced = for_fusing(problem)
            solution = _fuse_and_solve(traced, absolute_sigma, report)
            if signal_by_signal(traced, solution) is not None:
                raise NotFusedError(
                    "its trace does not give the model's own values at the solution"
                )
            return problem.curve._replace(program=None), solution, True
        except NotFusedError as reason:
            if fuse:
                raise ValueError(f"compile=True cannot be served: {reason}") from reason.__cause__
    solution = _compile_and_solve(problem, absolute_sigma, report)
    if (slower := signal_by_signal(problem, solution)) is not None:
        problem, solution = slower, _compile_and_solve(slower, absolute_sigma, None)
    return problem.curve._replace(program=None), solution, False


def _fuse_and_solve(problem: NonlinearProblem, absolute_sigma: bool, report: Any) -> Estimate:
    if problem.samples.y.shape[0] == 0:
        return solve_problem(problem, absolute_sigma)
    try:
        return solve_fused(problem, absolute_sigma, report)
    except TooLargeError as error:
        raise NotFusedError(error) from None
    except (RuntimeError, OSError) as error:
        warn(
            f"The kernel failed to compile or to run, so array code serves: {error}",
            PerformanceWarning,
        )
        raise NotFusedError(f"the kernel failed: {error}") from error


def _compile_and_solve(problem: NonlinearProblem, absolute_sigma: bool, report: Any) -> Estimate:
    if (curve := as_static(problem.curve, problem)) is not None:
        return compiled(solve_problem)(problem._replace(curve=curve), absolute_sigma=absolute_sigma)
    # What the model closes over may have changed, so nothing compiled for it before can serve.
    run = functools.partial(solve_problem, absolute_sigma=absolute_sigma, report=report)
    return backend_of(problem.start).compile(run)(problem)


def solve_problem(problem: NonlinearProblem, absolute_sigma: bool, report: Any = None) -> Estimate:
    backend, n = backend_of(problem.start), problem.start.shape[1]

    def solve_rows(rows: NonlinearProblem) -> Estimate:
        return summarise(rows, minimise(rows, report), absolute_sigma)

    outcome_and_solution = 2 * (n + 2) ** 2 * backend.finfo(problem.start.dtype).itemsize
    outcome_and_solution += 0 if problem.settings.clip is None else problem.samples.y.shape[1]
    return backend.map_passes(solve_rows, problem, outcome_and_solution)


def summarise(problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool) -> Estimate:
    backend, n = backend_of(problem.start), problem.start.shape[1]
    if backend.traces_closures():
        if outcome.outliers is not None:
            problem = problem._replace(samples=problem.samples.without(outcome.outliers))
        outcome = backend.map_differentiable(
            _with_derivatives, (problem, outcome), footprint(problem)
        )
    rows = problem._replace(samples=None, curve=None), outcome._replace(outliers=None)
    estimate = backend.map_differentiable(
        lambda tile: estimate_of(tile[0], tile[1], absolute_sigma), rows, 32 * n * n
    )
    return estimate._replace(outliers=outcome.outliers)


def _with_derivatives(both: tuple[NonlinearProblem, Outcome]) -> Outcome:
    (problem, outcome), backend = both, backend_of(both[1])
    theta, inverse = batch_last(outcome.theta), batch_last(outcome.inverse)
    # Only the model's values show whether it closes over something that is being differentiated.
    if not backend.differentiating((problem, NonlinearTile.of(problem).evaluate(theta))):
        return outcome
    tile = safe_tile(problem, outcome)
    theta, inverse = backend.custom_jvp((theta, inverse), moving_solution(tile, outcome))
    sums = Sums.of(tile, tile.evaluate(theta))
    theta, inverse, total = batch_first(theta), batch_first(inverse), tile.total_squares()
    return outcome._replace(theta=theta, inverse=inverse, sums=sums, total=total, unit=tile.unit)
