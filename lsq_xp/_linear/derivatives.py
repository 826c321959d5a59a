"""Attaches the derivatives of `_linalg.derivatives` to a batch of fits."""

from .._backend import Array, backend_of, compiled, tree_map
from .._data import Range, Samples, own_ranges, valid_range
from .._linalg.derivatives import with_derivatives
from .._linalg.problem import Solution
from .._linalg.status import Status
from .design import LinearProblem


@compiled
def differentiable(problem: LinearProblem, solution: Solution, *, min_norm: bool) -> Solution:
    """The same values, with derivatives by whatever in `problem` is being differentiated."""
    everyone = backend_of(solution.x).asarray(True) if min_norm else None
    footprint = problem.footprint(8, 4, whole=True)
    return with_derivatives(LinearProblem.as_problem, problem, solution, everyone, footprint)


@compiled
def moving_domain(samples: Samples, domain: Range, own: Array | None, status: Array) -> Range:
    """The working `domain` of a polynomial, which is each signal's `own` where that is set.

    A solution of minimum norm depends on it, so if there is one, it follows x in derivatives.
    """
    backend = backend_of(status)
    xp, fixed = backend.xp, backend.detach(samples)
    moving = xp.any(status == int(Status.RANK_DEFICIENT))
    x = tree_map(lambda live, still: xp.where(moving, live, still), samples.x, fixed.x)
    ends = valid_range(fixed._replace(x=x))
    if own is not None:
        ends = tree_map(lambda a, b: xp.where(own, a, b), own_ranges(fixed._replace(x=x)), ends)
    return backend.custom_jvp(domain, ends)
