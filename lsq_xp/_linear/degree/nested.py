"""A fit in orthonormal polynomials whose covariance factor is triangular.

Such a fit holds the fit of every lower degree too (Forsythe, J. SIAM 5, 1957).
"""

from typing import Any

from ..._arrays import batch_first, batch_last, identity, nonzero, sum_of_squares
from ..._backend import Array, Step, backend_of, compiled, tree_map
from ..._basis.orthogonal import OrthogonalBasis, stieltjes
from ..._basis.recurrence import Interval, RecurrenceBasis
from ..._data import Observations, Samples, valid_range
from ..._linalg.chain import assign_status, is_rejected, solve
from ..._linalg.factors import DenseFactor
from ..._linalg.least_squares import Solution
from ..._linalg.normal_equations import solve_normal_equations
from ..._linalg.status import Status
from ..._linalg.triangular import diagonal_of
from ..derivatives import attach_derivatives
from ..estimate import with_total
from ..options import Options
from ..problem import Problem

# A triangular factor, whose dependent terms are zero.
_OPTIONS = Options(method="normal")
# Up to this κ² per term, a Cholesky factor gives the recurrence to within a few dozen roundings.
_MAX_COND2 = 100


@compiled
def solve_nested(samples: Samples, *, degree: int) -> tuple[OrthogonalBasis, Solution]:
    """A signal with too few distinct points is `RANK_DEFICIENT`; only one with none fails."""
    backend, (signals, m) = backend_of(samples.y), samples.y.shape
    fixed = backend.detach(samples)
    lower, upper = valid_range(fixed)
    chebyshev = RecurrenceBasis(
        interval=Interval(lower=lower, upper=upper), family="chebyshev", degree=degree
    )
    problem = Problem.of(fixed, chebyshev, _OPTIONS).prepared()
    basis, solution = backend.map_tiles(_solve_tile, problem, problem.plan.footprint)
    if signals == 0 or not backend.differentiating(samples):
        return basis, solution

    def recurrence(
        _: OrthogonalBasis, __: object, moved: tuple[Samples, Interval]
    ) -> OrthogonalBasis:
        """It holds all along, so it serves as its own step."""
        return backend.map_differentiable(
            lambda tile: stieltjes(Observations.of(tile[0]), degree, tile[1]), moved, 80 * m
        )

    basis = tree_map(lambda a: backend.xp.broadcast_to(a, (signals, a.shape[1])), basis)
    basis = backend.implicit(basis, recurrence, (samples, basis.interval))
    return basis, attach_derivatives(Problem.of(samples, basis, _OPTIONS), solution)


def _solve_tile(problem: Problem) -> tuple[OrthogonalBasis, Solution]:
    chebyshev, points = problem.basis, problem.observe()
    assert isinstance(chebyshev, RecurrenceBasis)
    system = problem.pose(points)
    first, _ = solve_normal_equations(system)
    basis, solution, accepted = _from_chebyshev(chebyshev, assign_status(system, first))

    def by_stieltjes(tile: tuple[Observations, Any]) -> tuple[OrthogonalBasis, Solution]:
        """Solve for the terms as computed: rounding can cost the recurrence its orthogonality."""
        basis = stieltjes(tile[0], chebyshev.degree)
        own = Problem.of(tile[0].samples, basis, _OPTIONS)._replace(min_points=1)
        return basis, solve(own.pose(tile[0]), "normal", last_resort="qr")

    rejected, found = ~accepted | is_rejected(system, first), (basis, solution)
    basis, solution = system.backend.apply_where(rejected, by_stieltjes, (points, system), found)
    return basis, with_total(problem, solution.squeezed())


def _from_chebyshev(
    chebyshev: RecurrenceBasis, solution: Solution
) -> tuple[OrthogonalBasis, Solution, Array]:
    """The rows of the factor Sᵀ are the orthonormal polynomials, as Chebyshev series.

    Their two leading coefficients give the recurrence: z·Tⱼ = λⱼ·Tⱼ₊₁ + …, for λ = 1, ½, ½, …
    """
    backend, n = backend_of(solution.coef), chebyshev.degree + 1
    xp, factor = backend.xp, batch_last(backend.xp.real(solution.factor.dense()))
    lead = diagonal_of(factor)
    zero = xp.zeros_like(lead[:1, :])
    second = xp.concat([zero, diagonal_of(factor[1:, : n - 1, :])]) if n > 1 else zero
    rise = 0.5 + 0.5 * backend.cast(backend.arange(n) == 0, lead.dtype)[:, None]
    beta = xp.concat([1 / lead[:1, :], (lead * rise)[: n - 1, :] / lead[1:, :]])
    inherited = second * xp.concat([rise[:1, :], rise[: n - 1, :]])
    alpha = (inherited - xp.concat([(beta * second)[1:, :], zero])) / lead
    accepted = xp.sum(sum_of_squares(factor, -3), axis=0) < _MAX_COND2 * n * lead[0, :] ** 2

    interval = tree_map(backend.copy, chebyshev.interval)
    basis = OrthogonalBasis(interval=interval, alpha=batch_first(alpha), beta=batch_first(beta))
    z = projections(solution.coef[:, 0, :], solution.factor.dense())[:, None, :]
    found = solution._replace(
        coef=z, factor=DenseFactor(rows=identity(n, z.dtype, backend)[None, ...])
    )
    return basis, found, accepted & (solution.status == int(Status.OK))


def projections(coef: Array, factor: Array) -> Array:
    """The z of coef = z·Sᵀ, by back substitution: each term's share of y, after the lower ones."""
    backend, n = backend_of(coef), coef.shape[1]
    xp = backend.xp
    # Reversed, so that the loop starts from the highest term.
    factor = xp.flip(batch_last(factor), axis=(0, 1))
    coef = xp.flip(batch_last(coef), axis=0)

    def next_term(z: Array, at: Step) -> Array:
        known = backend.dot(factor[at.before, at.j, :], backend.copy(z[at.before, :]), -2)
        return backend.assign(
            z, (at.j, ...), (coef[at.j, :] - known) / nonzero(factor[at.j, at.j, :])
        )

    return batch_first(
        xp.flip(backend.fori_loop(n, next_term, backend.zeros(coef.shape, coef.dtype)), axis=0)
    )
