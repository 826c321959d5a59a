"""A linear fit with any options, as one function of a tile, and the one place that maps it.

`estimate` reads from the outside in: clip, choose α, solve least squares, meet the bounds, follow
the loss. It never cuts tiles, detaches or warns.
"""

import functools
import operator

from .._backend import Array, DType, backend_of, batch_size, compiled, tree_map
from .._compile.launch import Launcher
from .._data import Observations, Range, fill_gaps, own_range, uses_any
from .._linalg import centring
from .._linalg.bounds import within_bounds
from .._linalg.chain import assign_status, is_rejected, solve, with_status
from .._linalg.constraints import solve_on_constraints
from .._linalg.least_squares import LeastSquares, Rows, Solution
from .._linalg.normal_equations import solve_normal_equations
from .._linalg.projection import Projection, QRProjection
from .._linalg.refine import refine
from .._linalg.rounding import with_penalty
from .._linalg.status import Status, has_failed
from .._losses import method_for
from .._losses.clipping import Round, clip, dropped_points
from .._losses.quantisation import Points
from .covariance import with_own_errors
from .derivatives import attach_derivatives, with_final_domain
from .even_grid import FourierProjection, whole_periods
from .kernel import arguments_of, launcher_for
from .problem import Problem
from .smoothing_parameter import choose_alpha

# On less than this share of their domain, Chebyshev polynomials soon lose their orthogonality.
_SHORT_STRETCH = 0.75
# To pick out more than this share of the signals costs as much as a kernel does for all of them.
_MOST_WITH_GAPS, _SAMPLE = 1 / 16, 64


def solve_problem(problem: Problem) -> tuple[Solution, bool]:
    """The solution of a whole batch, with its derivatives, and whether a kernel ran."""
    backend, wanted = problem.backend, problem.plan.options.compile
    periods = 0 if wanted else whole_periods(problem)
    problem = problem.prepared(shares_design=not periods)
    differentiating = backend.differentiating(problem) and problem.samples.y.shape[0] > 0
    constant, kernel = backend.detach(problem), None
    if wanted or (wanted is None and backend.compiler and not periods):
        kernel = launcher_for(constant, _solve_tile, not differentiating)
    solution = _run(constant, periods=periods, is_final=not differentiating, kernel=kernel)
    solution = with_final_domain(problem, solution)
    solution = _with_derivatives(problem, solution) if differentiating else solution
    return solution, kernel is not None and kernel.ran


@compiled
def _run(problem: Problem, *, periods: int, is_final: bool, kernel: Launcher | None) -> Solution:
    """`periods` is not zero if x is an even grid over that many of a Fourier basis."""
    plan = problem.plan
    projection: Projection | None = None
    if periods:
        projection = FourierProjection.on_grid(problem, periods)
    elif kernel is None or (plan.projects and _may_beat_kernel(problem)):
        projection = _projection(problem)

    by_arrays = functools.partial(_solve_tile, is_final=is_final)
    is_empty = problem.samples.y.shape[0] == 0
    # Ctrl-C reaches only this thread, so a kernel that every tile needs is compiled here.
    if kernel is None or is_empty or not (projection or kernel.ready(problem.backend)):
        of_tile = functools.partial(by_arrays, projection=projection)
        return problem.backend.map_tiles(of_tile, problem, plan.footprint)

    def by_kernel(tile: Problem) -> Solution:
        domain = tile.basis.working_domain if plan.own_domains else None
        complete = operator.methodcaller("_replace", domain=domain)
        arguments = kernel.batch if tile is problem else arguments_of(tile)
        return kernel(tile, arguments, by_arrays, plan.footprint, complete)

    def projected(tile: Problem, solution: Solution) -> Solution:
        solution = _finished(tile, solution)
        return _as_reported(tile, solution) if is_final else solution

    def by_either(tile: Problem) -> Solution:
        """One product with Q is faster still, and leaves one factor for all its signals."""
        if projection is None:
            return by_kernel(tile)
        given = tile, tile.samples.y[:, None, :], _has_no_own_gaps(tile, projection)
        return projection.solve_or(by_kernel, *given, then=projected)

    return problem.backend.map_tiles(by_either, problem, plan.footprint)


def _may_beat_kernel(problem: Problem) -> bool:
    """Whether a projection may: by a sample, nearly all signals are complete and need no more."""
    if problem.plan.options.compile or not problem.plan.solves_once:
        return False
    backend, y = problem.backend, problem.samples.y
    every = backend.arange(min(y.shape[0], _SAMPLE)) * max(1, y.shape[0] // _SAMPLE)
    has_gaps = backend.xp.any(backend.xp.isnan(backend.take_rows(y, every)), axis=1)
    return bool(backend.count(has_gaps) <= _MOST_WITH_GAPS * has_gaps.shape[0])


def _solve_tile(tile: Problem, projection: Projection | None = None, *, is_final: bool) -> Solution:
    solution = estimate(tile, projection)
    return _as_reported(tile, solution) if is_final else solution


@compiled
def _with_derivatives(problem: Problem, solution: Solution) -> Solution:
    return _as_reported(problem, attach_derivatives(problem, solution))


def estimate(problem: Problem, projection: Projection | None = None) -> Solution:
    """The solution of a tile. A `projection` serves the signals without gaps of their own."""
    options = problem.plan.options
    if options.clip is None:
        solution = _fit(problem, projection)[0]
    else:
        solution, outliers = clip(lambda rest, _: _fit_and_drop(rest, projection), problem)
        solution = solution._replace(outliers=outliers)
    return _refined(problem, solution) if options.refine else solution


def _fit(problem: Problem, projection: Projection | None) -> tuple[Solution, LeastSquares | None]:
    """The solution, and the least-squares problem behind it unless the plan `solves_once`."""
    backend, plan, options = problem.backend, problem.plan, problem.plan.options
    system = None if plan.solves_once and not options.searches_alpha else problem.pose()
    if system is not None and options.searches_alpha:
        system, alpha = choose_alpha(system, options.method, problem.dtype)
        problem = problem._replace(alpha=alpha)

    solution = _least_squares(problem, system, projection)
    if system is None:
        return solution, None
    if solution.domain is not None and backend.any(_has_own_domain(problem, solution.domain)):
        system = problem.on_domain(solution.domain).pose()
    solution = within_bounds(system, solution, options.method)
    if not options.loss.is_quadratic:
        given = options.loss, problem.scale, options.max_iter, options.method
        solution = method_for(options.loss).minimise(system, solution, *given)
        solution = with_own_errors(problem, system, solution)
    return solution, system


def _fit_and_drop(problem: Problem, projection: Projection | None) -> Round:
    solution, system = _fit(problem, projection)
    limits = problem.plan.options.clip
    assert system is not None
    assert limits is not None
    residual, heaviest = system.weighted_residuals(solution.coef)
    points = Points.of(system)
    points = points._replace(valid=points.valid & ~has_failed(solution.status)[:, None])
    scale = None if problem.scale is None else problem.scale / heaviest
    return Round(solution, dropped_points(residual, points, scale, limits, problem.min_points))


# Least squares


def _least_squares(
    problem: Problem, system: LeastSquares | None, projection: Projection | None
) -> Solution:
    """Bounds aside. The problem is posed only for the signals that the projection leaves."""
    tile = problem, system
    if projection is None:
        solution = _solve_each(tile)
    else:
        eligible = _has_no_own_gaps(problem, projection)
        solution = projection.solve_or(_solve_each, tile, problem.samples.y[:, None, :], eligible)
    return _finished(problem, solution)


def _finished(problem: Problem, solution: Solution) -> Solution:
    solution = with_total(problem, solution.squeezed())
    return solution if problem.alpha is None else solution._replace(alpha=problem.alpha)


def with_total(problem: Problem, solution: Solution) -> Solution:
    """Finish the total sum of squares, which needs a second pass where the first has cancelled."""

    def second_pass(rest: Problem) -> Array:
        return centring.by_two_passes(rest.data())[1][:, 0]

    eps = problem.backend.finfo(solution.rss.dtype).eps
    cancelled = centring.has_cancelled(solution.data_norm, solution.total_norm, eps)
    total = problem.backend.apply_where(
        cancelled, second_pass, problem, solution.total_norm, cheap=True
    )
    return solution._replace(total_norm=total)


def _solve_each(tile: tuple[Problem, LeastSquares | None]) -> Solution:
    problem, method = tile[0], tile[0].plan.options.method
    system = tile[1] or problem.pose()
    if not problem.plan.own_domains:
        return solve_on_constraints(system, method)
    if method in ("qr", "svd"):
        return _on_own_domains((problem, system))

    # Chebyshev polynomials are well-conditioned on a whole axis, but not on a short stretch of it.
    first, _ = solve_normal_equations(system)
    solution = assign_status(system, first)._replace(domain=problem.basis.working_domain)
    rejected = is_rejected(system, first)
    return system.backend.apply_where(rejected, _on_own_domains, (problem, system), solution)


def _on_own_domains(tile: tuple[Problem, LeastSquares]) -> Solution:
    """Start again, with each signal that covers only a short stretch on its own range of x."""
    (problem, system), domain = tile, tile[0].basis.working_domain
    assert domain is not None
    backend, points = system.backend, problem.observe()
    own = own_range(points)
    short = own[1].minus(own[0]) < _SHORT_STRETCH * domain[1].minus(domain[0])
    short = short & (points.weights.count >= problem.min_points)[:, None]
    if backend.may_any(short):
        domain = tree_map(lambda a, b: backend.xp.where(short, a, b), own, domain)
        system = problem.on_domain(domain).pose(points)
    return solve(system, problem.plan.options.method)._replace(domain=domain)


def _has_own_domain(problem: Problem, domain: Range) -> Array:
    common = problem.basis.working_domain
    assert common is not None
    return domain[1].minus(domain[0]) != common[1].minus(common[0])


def _projection(problem: Problem) -> Projection | None:
    """One factorisation for the signals without gaps of their own, if they share all else."""
    samples, plan, constraints = problem.samples, problem.plan, problem.constraints
    shared = (
        problem.matrix,
        problem.rtol,
        samples.invalid,
        problem.alpha,
        constraints and constraints[:2],
    )
    if not plan.projects or problem.matrix is None or batch_size(shared) != 1:
        return None
    constraints = constraints and constraints._replace(feasible=None)
    system = problem._replace(samples=samples.shared(), constraints=constraints, bounds=None).pose()
    has_gaps = system.weights.count != system.shape[0]
    if not system.backend.may_any(has_gaps, saving=samples.y.shape[0] * plan.footprint):
        system = system._replace(weights=system.weights._replace(valid=None))
    projection = QRProjection.of(system, plan.options.method, exact_rss=plan.options.exact_rss)
    domain = problem.basis.working_domain if plan.own_domains else None
    return projection._replace(at_zero=projection.at_zero._replace(domain=domain))


def _has_no_own_gaps(tile: Problem, projection: Projection) -> Array | None:
    """By its masks, if there are any. A NaN in y is left to show in the projection."""
    xp, shared, complete = projection.problem.backend.xp, projection.problem.weights.valid, None
    # In a tile of one signal, its own masks look like those that all share.
    for mask in tile.samples.masks():
        whole = xp.all(mask if shared is None else mask | ~shared, axis=-1)
        complete = whole if complete is None else complete & whole
    return complete


# After the fit


def _refined(problem: Problem, solution: Solution) -> Solution:
    """`refine=True`: refinement against terms that are themselves in doubled precision."""
    backend, problem = problem.backend, problem.without(solution.outliers)
    problem = problem if solution.domain is None else problem.on_domain(solution.domain)
    xp, x, basis = backend.xp, problem.samples.x, problem.basis
    points = Observations.of(problem.samples.only(~has_failed(solution.status)))
    if points.weights.valid is not None and (x[0].high.shape[0] > 1 or basis.calls_user):
        x = fill_gaps(x, points.valid)
    columns = basis.exact_columns(x).narrowed(problem.dtype)
    columns = tree_map(lambda a: xp.permute_dims(a, (1, 0, 2)), columns)
    finite = xp.isfinite(columns.high) & xp.isfinite(columns.low)
    columns = tree_map(lambda a: backend.keep(finite, a), columns)

    plain = solution._replace(
        coef=solution.coef[:, None, :], residual_norm=solution.residual_norm[:, None]
    )
    better = refine(problem.data(points, whole=True), columns, plain)
    fields = "coef", "low", "rss", "residual_norm"
    found = backend.where_rows(
        uses_any(points.valid, ~xp.all(finite, axis=1)),
        (solution.coef, xp.zeros_like(solution.coef), solution.rss, solution.residual_norm),
        tuple(getattr(better, name)[:, 0, ...] for name in fields),
    )
    return solution._replace(**dict(zip(fields, found, strict=True)))


def _as_reported(problem: Problem, solution: Solution) -> Solution:
    """In the precision of y, with its cost, and without what only the derivatives needed."""
    backend, plan, options = problem.backend, problem.plan, problem.plan.options
    xp, cost, sigma_hat = backend.xp, solution.cost, solution.sigma_hat
    if cost is None and solution.penalty is not None:
        cost = solution.rss + solution.penalty
    if options.absolute_sigma and options.loss.is_quadratic:
        sigma_hat = None
    elif sigma_hat is not None and not plan.has_estimable:
        sigma_hat = xp.where(solution.rank < solution.coef.shape[1], -1, sigma_hat)
    if solution.alpha is not None:
        matrix = plan.design.working_penalty(problem.penalty, problem.basis, solution.coef.dtype)
        given = Rows.of(matrix, solution.alpha), solution.coef, problem.dtype
        solution = solution._replace(data_norm=with_penalty(solution.data_norm, *given))
    solution = solution._replace(cost=cost, sigma_hat=sigma_hat, state=None)
    return _narrowed(solution, problem.dtype) if plan.widens else solution


def _narrowed(solution: Solution, dtype: DType) -> Solution:
    backend = backend_of(solution.coef)
    xp, real, coef = backend.xp, backend.finfo(dtype).real, backend.cast(solution.coef, dtype)
    names = (
        "rss",
        "residual_norm",
        "data_norm",
        "total_norm",
        "penalty",
        "cost",
        "sigma_hat",
        "scale",
        "alpha",
        "edf",
    )
    sums = {name: getattr(solution, name) for name in names}
    floats = {k: a for k, a in sums.items() if a is not None and backend.finfo(a.dtype).is_floating}
    solution = solution._replace(
        coef=coef,
        factor=solution.factor.narrowed(dtype),
        **{name: backend.cast(a, real) for name, a in floats.items()},
    )
    overflows = ~xp.all(xp.isfinite(coef), axis=1)
    return with_status(solution, xp.where(overflows, int(Status.NONFINITE), solution.status))
