"""Keeps the Gram matrices of rank-deficient signals, which tell what they still determine.

A `Fit` does not keep its data, so this is done after the fit, and only if there is such a signal.
"""

from .._arrays import batch_first, from_rows
from .._backend import Array, backend_of, compiled, tree_map
from .._linalg.least_squares import LeastSquares, Solution
from .._linalg.status import has_failed
from .._losses.clipping import error_multiplier
from .._result import Fit, Gram
from .problem import Problem


def with_deficient(fit: Fit, problem: Problem, solution: Solution) -> Fit:
    """The solution's factor must be that of the design alone, with the weights as given.

    It may have been widened for clipping.
    """
    backend, (signals, n) = backend_of(solution.coef), solution.coef.shape
    if signals == 0 or not backend.any(
        lacking := ~has_failed(solution.status) & (solution.rank < n)
    ):
        return fit

    problem = problem.without(solution.outliers)
    problem = problem if solution.domain is None else problem.on_domain(solution.domain)
    problem = backend.detach(problem)
    if solution.factor.dense().shape[0] < signals:
        gram = _gram_of(problem._replace(samples=problem.samples.shared()))
    else:
        gram = _grams_where(problem, lacking)
    if (multiplier := error_multiplier(solution, problem.plan.options.clip)) is not None:
        # The test needs the Gram matrix that the widened factor inverts.
        gram = tree_map(lambda a: a / multiplier[:, None, None] ** 2, gram)
    # A robust loss has its own σ̂, whatever the rank.
    own = solution.sigma_hat is not None
    return fit._replace(
        _gram=tree_map(lambda a: from_rows(a, tuple(fit.status.shape), broadcast=False), gram),
        _has_scale=fit._has_errors if own else (fit.dof > 0) | fit._absolute_sigma,
        _has_errors=fit._has_errors & (fit.rank == n),
    )


@compiled
def _gram_of(problem: Problem) -> Gram:
    system = problem.pose()
    backend = system.backend

    def sums(block: LeastSquares) -> tuple[Array, Array]:
        w = block.weights.diagonal()
        w = backend.full((1, block.shape[0]), 1, block.weights.dtype) if w is None else w
        return batch_first(block.matrix.gram(w)), backend.xp.sum(w, axis=-1)

    matrix, total_weight = system.sum_over_blocks(sums)
    return Gram(matrix, total_weight[:, None, None] * system.column_floors())


@compiled
def _grams_where(problem: Problem, chosen: Array) -> Gram:
    backend, signals, n = backend_of(chosen), chosen.shape[0], problem.plan.terms
    matrix = backend.zeros((signals, n, n), problem.samples.dtype)
    blank = Gram(matrix, backend.zeros((signals, 1, n), problem.rtol.dtype))
    return backend.apply_where(chosen, _gram_of, problem, blank, problem.plan.derivative_footprint)
