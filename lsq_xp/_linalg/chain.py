"""The chain of solvers. Each takes only the signals that the one before it rejected."""

import functools

from .._arrays import per_signal
from .._backend import Array, backend_of, tree_map
from .least_squares import LeastSquares, Solution
from .normal_equations import solve_cholesky_qr2, solve_normal_equations
from .status import REJECTED, Status, has_failed


def solve(problem: LeastSquares, method: str, *, last_resort: str | None = None) -> Solution:
    """Solve a tile. `"auto"` is as accurate as QR for every signal.

    The last solver follows `method`, unless `last_resort` names another.
    """
    backend, last_resort = problem.backend, last_resort or method
    if method in ("qr", "svd") or (not backend.is_kernel and problem.matrix.prefers_qr(problem)):
        return assign_status(problem, problem.matrix.solve_by_qr(problem, last_resort))

    solution, near = solve_normal_equations(problem)
    fall_back = functools.partial(_fall_back, method=last_resort)
    rejected = is_rejected(problem, solution)
    tile, inline = (problem, solution, near), backend.is_kernel and problem.matrix.has_kernel_qr
    solution = backend.apply_where(rejected, fall_back, tile, solution, cheap=inline)
    return assign_status(problem, solution)


def _fall_back(tile: tuple[LeastSquares, Solution, Array | None], method: str) -> Solution:
    problem, solution, near = tile
    backend = problem.backend
    if near is None:
        return problem.matrix.solve_by_qr(problem, method)
    if method == "auto":
        both = problem, solution
        solution = backend.apply_where(near, solve_cholesky_qr2, both, solution, cheap=True)

    def by_qr(rest: LeastSquares) -> Solution:
        return rest.matrix.solve_by_qr(rest, method)

    return backend.apply_where(is_rejected(problem, solution), by_qr, problem, solution)


def is_rejected(problem: LeastSquares, solution: Solution) -> Array:
    rejected = solution.status == REJECTED
    return rejected if problem.invalid is None else rejected & ~problem.invalid


def assign_status(problem: LeastSquares, solution: Solution) -> Solution:
    """Add what the points and the rank imply to a solver's own status, and zero what failed."""
    xp = problem.backend.xp
    status = xp.maximum(solution.status, rank_status(solution.rank, problem))
    too_few = problem.matrix.lacks_points(problem) & ~has_failed(status)
    status = xp.where(too_few, int(Status.TOO_FEW_POINTS), status)
    if problem.invalid is not None:
        status = xp.where(problem.invalid, int(Status.NONFINITE), status)
    return with_status(solution, status)


def rank_status(rank: Array, problem: LeastSquares) -> Array:
    full = problem.shape[1] if problem.min_points else min(problem.shape)
    return problem.backend.cast(rank < full, rank.dtype) * int(Status.RANK_DEFICIENT)


def with_status(solution: Solution, status: Array) -> Solution:
    """The solution with that status, and with zeros for the signals that it fails."""
    backend, failed = backend_of(status), has_failed(status)
    if backend.may_any(failed):
        numbers = solution[: solution._fields.index("count")]
        numbers = tree_map(lambda a: backend.keep(per_signal(~failed, a), a), numbers)
        solution = Solution._make([*numbers, *solution[len(numbers) :]])
    return solution._replace(status=status)
