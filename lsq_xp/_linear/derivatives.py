"""Gives the solution of a batch of linear fits its derivatives, once, after the solve.

The factor and the coefficients each get those of a Newton step on their optimality condition, as
`_linalg.implicit` derives. Active bounds, dropped points and a chosen α are held. All else that a
fit reports is a plain function of those two and the data.
"""

from typing import Any

from .._arrays import multiply, vecmat
from .._backend import Array, backend_of, compiled, tree_map
from .._data import Range, Samples, own_ranges, valid_range
from .._linalg import centring, implicit
from .._linalg.bounds import held_at
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.constraints import Held, Subspace
from .._linalg.factors import DenseFactor
from .._linalg.implicit import Inputs
from .._linalg.least_squares import LeastSquares, Rank, Solution
from .._linalg.qr import Factorisation
from .._linalg.status import Status
from .._linalg.sums import gram_of
from .._losses import method_for
from .._losses.m_estimation import with_moving_limit
from .covariance import Sandwiched, sandwich
from .problem import Problem

_SUMS = "rss", "residual_norm", "total_norm", "penalty", "cost", "sigma_hat", "scale"


def attach_derivatives(problem: Problem, solution: Solution) -> Solution:
    """The same values, with derivatives by whatever in `problem` is being differentiated."""
    footprint = problem.plan.derivative_footprint
    problem = problem.without(solution.outliers)
    problem = problem if solution.domain is None else problem.on_domain(solution.domain)
    if problem.plan.options.searches_alpha:
        problem = problem._replace(alpha=solution.alpha)
    sandwiched = solution if isinstance(solution.state, Sandwiched) else None
    if sandwiched is not None:
        solution = solution._replace(factor=solution.state.factor, state=solution.state.weights)
    # Each step sees only the fields that it needs, so that no other is differentiated through it.
    given = solution._replace(**dict.fromkeys((*_SUMS, "data_norm", "outliers", "low", "domain")))
    batch = implicit.attach(_factor_step, ["factor"], Inputs(problem, given), footprint)
    batch = implicit.attach(_coef_step, ["coef"], batch, footprint)
    if problem.alpha is not None:
        batch = implicit.attach(_edf, ["edf"], batch, footprint)
    sums = {name: getattr(solution, name) for name in _SUMS}
    batch = batch._replace(solution=batch.solution._replace(**sums))
    batch = implicit.attach(_sums, _SUMS, batch, footprint)
    if sandwiched is not None:
        batch = implicit.attach(_sandwich, ["factor"], batch, footprint, [sandwiched.factor])
    moving = batch.solution
    fields = {name: getattr(moving, name) for name in (*_SUMS, "factor", "coef", "edf")}
    return solution._replace(alpha=problem.alpha, **fields)


def _pose(inputs: Inputs, *, final_weights: bool = False) -> LeastSquares:
    """The whole problem of a tile, in which only the good signals have points and a penalty."""
    problem, good = inputs.data, inputs.good
    backend, alpha, loss = backend_of(good), problem.alpha, problem.plan.options.loss
    if alpha is not None:
        # A dense problem's derivative by α passes through √α, which has none at zero.
        least = backend.finfo(alpha.dtype).tiny ** 0.5
        alpha = backend.xp.where(alpha == 0, alpha + least, alpha)
    system = problem._replace(samples=problem.samples.only(good), alpha=alpha).pose(whole=True)
    system = system._replace(matrix=system.matrix.general(), invalid=~good)
    if final_weights and loss.is_least_squares and not loss.is_quadratic:
        return system.reweighted(backend.xp.where(good[:, None], inputs.solution.state, 1))
    return system


def _rank(here: Inputs) -> Rank:
    deficient = here.good & (here.solution.rank < here.solution.coef.shape[1])
    return Rank(deficient, deficient if here.data.plan.options.method in ("auto", "svd") else None)


def _factor_step(values: Any, here: Inputs, moved: Inputs) -> Any:
    (factor,), (start, end) = values, (_pose(a, final_weights=True) for a in (here, moved))
    if start.constraints is None and Held.by_equal(start.bounds) is None:
        return (factor.newton_step(start, end, _rank(here)),)
    old, new = (Subspace.of(a, Held.by_equal(a.bounds)) for a in (start, end))
    reduced = DenseFactor(rows=old.coordinates(factor.dense()))
    step = reduced.newton_step(old.reduce(start), new.reduce(end), _rank(here))
    return (DenseFactor(rows=multiply(step.rows, old.basis) + multiply(reduced.rows, new.basis)),)


def _coef_step(values: Any, here: Inputs, moved: Inputs) -> Any:
    start, end = (_pose(a, final_weights=True) for a in (here, moved))
    x, factor = values[0][:, None, :], here.solution.factor
    known_factor = here.data.plan.options.loss.is_least_squares and start.bounds is None

    def step(x: Array, factor: Any, start: LeastSquares, end: LeastSquares) -> Array:
        if known_factor:
            return factor.solution_step(x, start, end, _rank(here))
        return _newton_step(x[:, 0, :], start, end, here, moved)[:, None, :]

    if start.constraints is None and start.bounds is None:
        return (step(x, factor, start, end)[:, 0, :],)
    old, new = (Subspace.of(a, a.bounds and held_at(a.bounds, values[0])) for a in (start, end))
    u = old.coordinates(x - old.offset[:, None, :])
    reduced = DenseFactor(rows=old.coordinates(factor.dense()))
    step_of_u = step(u, reduced, old.reduce(start), new.reduce(end))
    return ((new.expand(u) + multiply(step_of_u, old.basis))[:, 0, :],)


def _newton_step(
    x: Array, start: LeastSquares, end: LeastSquares, here: Inputs, moved: Inputs
) -> Array:
    """On Aᵀ·√W·ψ(r) = 0 for any loss, where ψ is the identity on the extra rows."""
    backend, m, loss = start.backend, start.shape[0], here.data.plan.options.loss
    xp, heaviest = backend.xp, start.heaviest()
    # In the coordinates that least squares makes orthonormal, the Jacobian is near the identity.
    fixed = Factorisation.of(backend.detach(start).stacked(), "auto")
    basis = fixed.covariance_factor().scaled(heaviest).dense()

    def linearised(problem: LeastSquares, inputs: Inputs) -> tuple[Array, ...]:
        stacked = problem.stacked()
        columns, sqrt_weight = stacked.matrix.dense().columns, stacked.weights.sqrt(heaviest)
        if columns.shape[0] != 1:
            columns = backend.keep(here.good[:, None, None], columns)
        sqrt_weight = xp.ones_like(columns[:1, 0, :]) if sqrt_weight is None else sqrt_weight
        residual = sqrt_weight * (stacked.rhs()[:, 0, :] - vecmat(x, columns))
        weight = curvature = xp.ones_like(residual)
        limit_gradient = None
        if not loss.is_least_squares:
            given = residual[:, :m], problem, here.solution, loss, inputs.data.scale
            *rules, limit_gradient = method_for(loss).linearise(*given)
            if residual.shape[1] > m:
                rules = [xp.concat([a, weight[:, m:]], axis=1) for a in rules]
            weight, curvature = rules
        q = multiply(basis, columns) * sqrt_weight[:, None, :]
        return q, residual, weight, curvature, limit_gradient

    def project(values: Array, q: Array) -> Array:
        return multiply(values[:, None, :], xp.matrix_transpose(q))

    q, residual, weight, curvature, limit_gradient = linearised(start, here)
    new_q, new_residual, new_weight, *_ = linearised(end, moved)
    jacobian = backend.contiguous(gram_of(q, curvature))
    factor = DenseFactor.of(semidefinite_inverse_cholesky(jacobian, 4 * q.shape[1]))
    step = factor.solve(project(new_weight * new_residual, new_q))
    if limit_gradient is not None:
        step_per_limit = factor.solve(project(residual * (weight - curvature), q))
        step = with_moving_limit(step, step_per_limit, project(limit_gradient, q[..., :m]))
    return vecmat(step[:, 0, :], basis)


def _edf(_: Any, here: Inputs, moved: Inputs) -> Any:
    return (moved.solution.factor.hat_trace(_pose(moved, final_weights=True), here.solution.rank),)


def _sandwich(_: Any, _here: Inputs, moved: Inputs) -> Any:
    return (sandwich(_pose(moved), moved.solution)[0],)


def _sums(values: Any, _here: Inputs, moved: Inputs) -> Any:
    problem, system = moved.data, _pose(moved)
    loss, x = problem.plan.options.loss, moved.solution.coef[:, None, :]
    rss, length = (a[:, 0] for a in implicit.sums_of_squares(x, system))
    solution = moved.solution
    if system.penalty is not None:
        excess = system.penalty.excess(x)[:, 0, :]
        squares = system.backend.xp.real(
            system.backend.dot(system.backend.conj(excess), excess, -1)
        )
        solution = solution._replace(penalty=system.penalty.weight[:, 0] * squares)
    if not loss.is_quadratic:
        solution = method_for(loss).summarise(system, solution, loss, problem.scale)
    total = centring.by_two_passes(system)[1][:, 0]
    solution = solution._replace(rss=rss, residual_norm=length, total_norm=total)
    return tuple(getattr(solution, name) for name in _SUMS)


# The domain of polynomials


def with_final_domain(problem: Problem, solution: Solution) -> Solution:
    """With the domain of the polynomials that were solved for, or None if it is the problem's."""
    common, found, own = problem.basis.working_domain, solution.domain, None
    backend, options = problem.backend, problem.plan.options
    if common is None or problem.alpha is not None or problem.constraints:
        return solution
    if found is not None and found[0].high.shape[0] > 1:
        own = found[1].minus(found[0]) != common[1].minus(common[0])
    if own is None or not backend.any(own):
        found = own = None
    if options.method in ("auto", "svd") and backend.differentiating(problem.samples.x):
        found = _moving_domain(
            problem.samples, found or common, own, solution.status, solution.outliers
        )
    return solution._replace(domain=found)


@compiled
def _moving_domain(
    samples: Samples, domain: Range, own: Array | None, status: Array, outliers: Array | None
) -> Range:
    """The working `domain` of a polynomial, which is each signal's `own` where that is set.

    A solution of minimum norm depends on it, so if there is one, it follows x in derivatives.
    """
    backend = backend_of(status)
    xp, fixed = backend.xp, backend.detach(samples)
    moving = xp.any(status == int(Status.RANK_DEFICIENT))
    live = fixed._replace(x=tree_map(lambda a, b: xp.where(moving, a, b), samples.x, fixed.x))
    ends = valid_range(live)
    if own is not None:
        live = live if outliers is None else live.without(outliers)
        ends = tree_map(lambda a, b: xp.where(own, a, b), own_ranges(live), ends)
    return backend.custom_jvp(domain, ends)
