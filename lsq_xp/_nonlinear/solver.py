"""Solves a nonlinear problem by a kernel or by array code, and turns the solution into a `Fit`.

A kernel serves where the batch repays its compilation, the model can be traced, and no derivative
is wanted. Array code serves everywhere else: it minimises a detached problem, attaches derivatives
to the outcome, and summarises it. If a shortcut for evaluating the model turns out wrong at the
solution, the fit is repeated without it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .._arrays import from_rows
from .._backend import Array, backend_of, compiled, tree_map
from .._basis import WorkingBasis
from .._compile.kernel import TooLargeError
from .._data import Layout
from .._linalg.least_squares import Solution
from .._linalg.status import mark_out_of_range, warn_of
from .._losses.clipping import after_clipping
from .._result import Fit, assemble
from .._warnings import PerformanceWarning, warn
from .derivatives import attach_derivatives
from .kernel import NotFusedError, is_worthwhile, solve_by_kernel
from .minimise import minimise
from .model import Model
from .outcome import Outcome, summarise
from .probing import as_static, for_fusing, prepared, signal_by_signal
from .problem import NonlinearProblem, Plan

#: Takes the solver's parameters to those reported, and gives its Jacobian `(signals, n, n)`.
Conversion = Callable[[Model, Array], tuple[Array, Array]]


def solve(
    problem: NonlinearProblem, report: Any = None, fuse: bool | None = False
) -> tuple[Model, Solution, bool]:
    """The model as it can be evaluated later, the solution, and whether a kernel found it."""
    problem = prepared(problem)
    if fuse or (fuse is None and is_worthwhile(problem)):
        try:
            traced = for_fusing(problem)
            solution = _try_kernel(traced, report)
            if signal_by_signal(traced, solution) is not None:
                raise NotFusedError(
                    "its trace does not give the model's own values at the solution"
                )
            return problem.model._replace(program=None), solution, True
        except NotFusedError as reason:
            if fuse:
                raise ValueError(f"compile=True cannot be served: {reason}") from reason.__cause__
    solution = _compile_and_solve(problem, report)
    if (slower := signal_by_signal(problem, solution)) is not None:
        problem, solution = slower, _compile_and_solve(slower, None)
    return problem.model._replace(program=None), solution, False


def _try_kernel(problem: NonlinearProblem, report: Any) -> Solution:
    if problem.samples.y.shape[0] == 0:
        return solve_by_arrays(problem)
    try:
        return solve_by_kernel(problem, report)
    except TooLargeError as error:
        raise NotFusedError(error) from None
    except (RuntimeError, OSError) as error:
        warn(
            f"The kernel failed to compile or to run, so array code serves: {error}",
            PerformanceWarning,
        )
        raise NotFusedError(f"the kernel failed: {error}") from error


def _compile_and_solve(problem: NonlinearProblem, report: Any) -> Solution:
    if (model := as_static(problem.model, problem)) is not None:
        return compiled(solve_by_arrays)(problem._replace(model=model))
    # What the model closes over may have changed, so nothing compiled for it before can serve.
    run = functools.partial(solve_by_arrays, report=report)
    return backend_of(problem.start).compile(run)(problem)


def solve_by_arrays(problem: NonlinearProblem, report: Any = None) -> Solution:
    backend, n = backend_of(problem.start), problem.start.shape[1]

    def solve_rows(rows: NonlinearProblem) -> Solution:
        return finish(rows, minimise(rows, report))

    outcome_and_solution = 2 * (n + 2) ** 2 * backend.finfo(problem.start.dtype).itemsize
    outcome_and_solution += 0 if problem.plan.clip is None else problem.samples.y.shape[1]
    return backend.map_passes(solve_rows, problem, outcome_and_solution)


def finish(problem: NonlinearProblem, outcome: Outcome) -> Solution:
    """Attach the derivatives, and summarise."""
    backend, n = backend_of(problem.start), problem.start.shape[1]
    outcome = attach_derivatives(problem, outcome)
    rows = problem._replace(samples=None, model=None), outcome._replace(outliers=None)
    solution = backend.map_differentiable(lambda tile: summarise(*tile), rows, 32 * n * n)
    return solution._replace(outliers=outcome.outliers)


def as_fit(
    model: Model,
    solution: Solution,
    layout: Layout,
    convert: Conversion | None = None,
    unconverged: str = "",
    *,
    names: Sequence[str],
    plan: Plan,
) -> Fit:
    working, loss, absolute_sigma = solution.coef, plan.loss, plan.absolute_sigma
    solution = solution if plan.clip is None else after_clipping(solution, plan.clip)
    if convert is not None:
        model, solution = _as_reported(model, solution, convert)
    result = assemble(solution, WorkingBasis(), None, layout, absolute_sigma)
    basis, working = tree_map(
        lambda a: from_rows(a, layout.batch, broadcast=False), (model, working)
    )
    warn_of(
        result.status,
        unconverged=unconverged,
        out_of_range="a parameter does not fit the dtype; count x from a nearer origin, or use "
        "float64",
        deficient="where the fit ended, the data do not determine every parameter; try a better "
        "start, bounds, or fewer parameters",
    )
    return result._replace(
        _working_basis=basis,
        _working_coef=working,
        _names=tuple(names),
        _scaled=loss.is_quadratic and not absolute_sigma,
        _poisson=loss.of_counts,
    )


def _as_reported(model: Model, solution: Solution, convert: Conversion) -> tuple[Model, Solution]:
    backend, working = backend_of(solution), solution.coef
    xp, (signals, n) = backend.xp, working.shape
    coef, jacobian = convert(model, working)
    coef = backend.cast(coef, working.dtype)
    underflowed = (xp.abs(coef[:, 0]) < backend.finfo(coef.dtype).tiny) & (working[:, 0] != 0)
    status = mark_out_of_range(solution.status, underflowed | ~xp.isfinite(coef[:, 0]))
    model = model._replace(reporting=xp.reshape(jacobian, (signals, n * n)))
    return model, solution._replace(coef=coef, status=status)
