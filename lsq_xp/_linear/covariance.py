"""The errors of asymmetric least squares, whose final weights are no inverse variances.

They are those of the HC3 sandwich. But a sandwich leaves out the bias of a penalty, and that of a
spline would be dense. Those two keep the factor of the final weights, with the σ̂ of the loss.
"""

from typing import Any, NamedTuple

from .._backend import Array
from .._basis import SplineBasis
from .._linalg.least_squares import LeastSquares, Solution
from .._linalg.sandwich import hc3
from .._linalg.status import has_failed
from .problem import Problem

# By simulation: beyond this quantile, σ̂ needs so many points expected on the heavy side for each of
# edf. With fewer, the curve nearly passes through them, and 95% intervals may cover under 80%.
_FAR, _HEAVY_POINTS = 0.1, 1.25
# Of normal noise, about q to this power lies beyond the curve, for q from 0.001 to 0.1. To count
# the points themselves would favour the signals whose curve is off.
_SHARE_POWER = 0.7


class Sandwiched(NamedTuple):
    """The state of a solution whose factor is now the sandwich's. Derivatives start from this."""

    weights: Array
    factor: Any


def with_own_errors(problem: Problem, system: LeastSquares, solution: Solution) -> Solution:
    """For a solution whose state is its final weights. Other losses have their errors already."""
    loss, xp = problem.plan.options.loss, problem.backend.xp
    if loss.is_quadratic or not loss.is_least_squares:
        return solution
    if problem.alpha is None and type(problem.basis) is not SplineBasis:
        factor, known = sandwich(system, solution)
        solution = solution._replace(
            factor=factor, state=Sandwiched(solution.state, solution.factor)
        )
    elif (tail := min(loss.quantile, 1 - loss.quantile)) < _FAR:
        edf = solution.rank if solution.edf is None else solution.edf
        count, edf = (problem.backend.cast(a, solution.rss.dtype) for a in (solution.count, edf))
        known = tail**_SHARE_POWER * count >= _HEAVY_POINTS * edf
    else:
        return solution
    return solution._replace(sigma_hat=xp.where(known, solution.sigma_hat, -1))


def sandwich(system: LeastSquares, solution: Solution) -> tuple[Any, Array]:
    """Its factor, divided by σ̂, and where it is known. An exact fit keeps the factor it has."""
    backend, xp = system.backend, system.backend.xp
    assert solution.sigma_hat is not None
    inexact = ~has_failed(solution.status) & (solution.sigma_hat > 0)
    final = system.reweighted(xp.where(inexact[:, None], solution.state, 1))
    residual, heaviest = final.weighted_residuals(solution.coef)
    unit = xp.where(inexact[:, None], solution.sigma_hat[:, None] / heaviest, 1)
    factor, known = hc3(final, solution.factor, backend.keep(inexact[:, None], residual) / unit)
    return backend.where_rows(inexact, factor, solution.factor), known | ~inexact
