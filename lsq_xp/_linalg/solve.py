"""The chain of solvers. Each takes only the signals that the one before it rejected."""

import functools

from .._arrays import per_signal
from .._backend import Array, tree_map
from .normal_equations import solve_cholesky_qr2, solve_normal_equations
from .problem import LeastSquares, Solution
from .qr import Factorisation, solve_by_qr
from .status import REJECTED, Status, has_failed, rank_status


def solve(
    problem: LeastSquares,
    method: str,
    *,
    shared: Factorisation | None = None,
    last_resort: str | None = None,
) -> Solution:
    """Solve a tile. `"auto"` is as accurate as QR for every signal.

    A matrix that all signals share is factorised once, so it goes straight to the surest solver;
    `shared` is that factorisation, if it is at hand. That solver follows `method`, unless
    `last_resort` names another.
    """
    (m, n), last_resort = problem.shape, last_resort or method
    if method in ("qr", "svd") or m < n or problem.is_shared():
        return assign_status(problem, solve_by_qr(problem, last_resort, shared))
    solution, near = solve_normal_equations(problem)
    solution = problem.backend.apply_where(
        is_rejected(problem, solution),
        functools.partial(_fall_back, method=last_resort),
        (problem, solution, near),
        solution,
        problem.footprint(4, 2),
    )
    return assign_status(problem, solution)


def _fall_back(arguments: tuple[LeastSquares, Solution, Array], method: str) -> Solution:
    problem, solution, near = arguments
    backend = problem.backend
    if method == "auto" and problem.b is not None:
        solution = backend.apply_where(
            near,
            lambda both: solve_cholesky_qr2(*both),
            (problem, solution),
            solution,
            problem.footprint(4, 2),
            cheap=True,
        )
    by_qr = functools.partial(solve_by_qr, method=method)
    rejected = is_rejected(problem, solution)
    return backend.apply_where(rejected, by_qr, problem, solution, problem.footprint(8, 6))


def is_rejected(problem: LeastSquares, solution: Solution) -> Array:
    rejected = solution.status == REJECTED
    return rejected if problem.invalid is None else rejected & ~problem.invalid


def assign_status(problem: LeastSquares, solution: Solution) -> Solution:
    """Add what the points and the rank imply to a solver's own status, and zero what failed."""
    backend = problem.backend
    xp = backend.xp
    status = xp.maximum(solution.status, rank_status(solution.rank, problem))
    too_few = (problem.weights.count < problem.min_points) & ~has_failed(status)
    status = xp.where(too_few, int(Status.TOO_FEW_POINTS), status)
    if problem.invalid is not None:
        status = xp.where(problem.invalid, int(Status.NONFINITE), status)
    failed = has_failed(status)
    if not backend.may_any(failed):
        return solution._replace(status=status)
    answer = tree_map(lambda a: backend.keep(per_signal(~failed, a), a), solution[:5])
    return Solution._make([*answer, status, *solution[6:]])
