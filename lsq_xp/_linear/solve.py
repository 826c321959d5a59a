"""Runs the chain of solvers over the tiles of a batch of fits."""

import functools

from .._backend import Array, backend_of, batch_size, compiled, tree_map
from .._data import Observations, Range, own_range
from .._linalg.normal_equations import solve_normal_equations
from .._linalg.problem import Solution
from .._linalg.projection import Projection
from .._linalg.solve import assign_status, is_rejected, solve
from .design import Design, LinearProblem
from .even_grid import FourierProjection

# On less than this share of their domain, Chebyshev polynomials soon lose their orthogonality.
_SHORT_STRETCH = 0.75


@compiled
def solve_fits(
    problem: LinearProblem, *, method: str, exact_rss: bool, turns: int, centred: bool = False
) -> tuple[Solution, Range | None]:
    """The solutions, and the domain of each signal's polynomials if those may differ.

    `turns` is not zero if x is an even grid over that many periods of a Fourier basis. If
    `centred`, the solutions have a `total_norm`, unless each signal may get its own domain.
    """
    samples, design = problem
    backend, signals = backend_of(design.rtol), samples.y.shape[0]
    if signals == 0:
        return empty_solution(problem), None
    common = design.basis.working_domain if samples.x[0].high.shape[0] < signals else None
    projection = (
        FourierProjection.on_grid(problem, turns)
        if turns
        else _projection(problem, method, exact_rss)
    )
    if (centred := centred and common is None) and projection is not None:
        projection = projection._replace(problem=projection.problem._replace(centred=True))

    def solve_each(tile: LinearProblem) -> tuple[Solution, Range | None]:
        points = tile.design.observe(tile.samples)
        if common is None:
            problem = tile.design.as_problem(points)
            return solve(problem._replace(centred=True) if centred else problem, method), None
        return _solve_polynomials(tile.design, points, common, method)

    def solve_tile(tile: LinearProblem) -> tuple[Solution, Range | None]:
        if projection is None:
            return solve_each(tile)
        b, eligible = tile.samples.y[:, None, :], _has_no_own_gaps(tile, projection)
        return projection.solve_or(solve_each, tile, b, eligible=eligible, extra=common)

    return backend.map_tiles(solve_tile, problem, problem.footprint(3))


def empty_solution(problem: LinearProblem) -> Solution:
    backend, n = backend_of(problem.design.rtol), len(problem.design.bounded)
    x, rss = (
        backend.zeros((0, 1, n), problem.samples.dtype),
        backend.zeros((0, 1), problem.design.rtol.dtype),
    )
    none = backend.zeros((0,), backend.xp.int32)
    return Solution(x, backend.zeros((1, n, n), x.dtype), rss, rss, none, none, none)


def _projection(problem: LinearProblem, method: str, exact_rss: bool) -> Projection | None:
    """One factorisation for the signals without gaps of their own, if all share their weights."""
    samples, design = problem
    common = design.matrix, design.rtol, samples.sigma, samples.weights, samples.invalid
    if design.matrix is None or batch_size(common) != 1:
        return None
    shared = design.as_problem(design.observe(samples.shared()))
    has_gaps = shared.weights.count != shared.shape[0]
    if not shared.backend.may_any(has_gaps, saving=samples.y.shape[0] * problem.footprint(3)):
        shared = shared._replace(weights=shared.weights._replace(valid=None))
    return Projection.of(shared, method, exact_rss=exact_rss)


def _has_no_own_gaps(tile: LinearProblem, projection: Projection) -> Array | None:
    """By its masks, if there are any. A NaN in y is left to show in the projection."""
    xp, shared, complete = projection.problem.backend.xp, projection.problem.weights.valid, None
    for mask in tile.samples.own_masks():
        whole = xp.all(mask if shared is None else mask | ~shared, axis=-1)
        complete = whole if complete is None else complete & whole
    return complete


def _solve_polynomials(
    design: Design, points: Observations, common: Range, method: str
) -> tuple[Solution, Range]:
    """Chebyshev polynomials are well-conditioned on a whole axis, but not on a short stretch of it.

    So the signals that the normal equations reject start again, each on its own range of x.
    """
    backend = backend_of(design.rtol)
    again = functools.partial(_solve_on_own_domains, common=common, method=method)
    footprint = LinearProblem(points.samples, design.on_domain(common)).footprint(4, 2)
    if method in ("qr", "svd"):
        return backend.map_tiles(again, (design, points), footprint)
    problem = design.as_problem(points)
    first, _ = solve_normal_equations(problem)
    found = assign_status(problem, first), common
    return backend.apply_where(
        is_rejected(problem, first), again, (design, points), found, footprint
    )


def _solve_on_own_domains(
    tile: tuple[Design, Observations], common: Range, method: str
) -> tuple[Solution, Range]:
    (design, points), domain = tile, common
    backend, own = backend_of(design.rtol), own_range(points)
    short = own[1].minus(own[0]) < _SHORT_STRETCH * common[1].minus(common[0])
    short = short & (points.weights.count >= design.min_points)[:, None]
    if backend.may_any(short):
        domain = tree_map(lambda a, b: backend.xp.where(short, a, b), own, common)
        design = design.on_domain(domain)
    return solve(design.as_problem(points), method), domain
