"""`refine=True` for a fit: refinement against terms that are themselves in doubled precision."""

from .._backend import Array, backend_of, compiled, tree_map
from .._data import Observations, fill_gaps, uses_any
from .._linalg.problem import Solution
from .._linalg.refine import refine
from .._linalg.status import has_failed
from .design import LinearProblem


@compiled
def refine_fits(problem: LinearProblem, solution: Solution) -> tuple[Solution, Array]:
    """The refined solutions, and what their x misses."""
    footprint = problem.footprint(16 * solution.x.shape[2], 0, whole=True)
    return backend_of(solution.x).map_tiles(_refine_tile, (problem, solution), footprint)


def _refine_tile(tile: tuple[LinearProblem, Solution]) -> tuple[Solution, Array]:
    (samples, design), solution = tile
    backend = backend_of(solution.x)
    xp, x, points = (
        backend.xp,
        samples.x,
        Observations.of(samples.only(~has_failed(solution.status))),
    )
    if points.weights.valid is not None and (x[0].high.shape[0] > 1 or design.basis.calls_user):
        x = fill_gaps(x, points.valid)
    columns = design.basis.exact_columns(x).narrowed(samples.dtype)
    columns = tree_map(lambda a: xp.permute_dims(a, (1, 0, 2)), columns)
    finite = xp.isfinite(columns.high) & xp.isfinite(columns.low)
    columns = tree_map(lambda a: backend.keep(finite, a), columns)
    refined = refine(design.as_problem(points), columns, solution)
    overflowed = uses_any(points.valid, ~xp.all(finite, axis=1))
    return backend.where_rows(overflowed, (solution, xp.zeros_like(solution.x)), refined)
