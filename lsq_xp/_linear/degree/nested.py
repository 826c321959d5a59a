"""A fit in orthonormal polynomials whose covariance factor is triangular.

Such a fit holds the fit of every lower degree too.
"""

from ..._arrays import batch_first, batch_last, identity, nonzero, sum_of_squares
from ..._backend import Array, Step, backend_of, tree_map
from ..._basis import Polynomial
from ..._basis.orthogonal import OrthogonalForm, orthogonalise
from ..._basis.recurrence import RecurrenceForm
from ..._linalg.ladder import climb
from ..._linalg.status import PENDING, Status
from ..._linalg.triangular import diagonal_of
from ..._samples import Layout, Samples
from ..careful_route import solve_carefully
from ..chebyshev_sums import FEW_TERMS
from ..gram_route import solve_by_gram
from ..model import Model
from ..problem import pose
from ..sensitivity import with_derivatives
from ..solution import Solution, unsolved
from ..solve import first_attempt

# Up to this κ² per term, a Cholesky factor gives the recurrence to within a few dozen roundings.
_MILD = 100


def solve_nested(samples: Samples, layout: Layout, degree: int) -> tuple[OrthogonalForm, Solution]:
    """A signal with too few distinct points is `RANK_DEFICIENT`; only one with none fails."""
    backend = backend_of(samples.y)
    eager = backend.on_host and not backend.compiles and not backend.differentiating(samples)
    if not eager or degree >= FEW_TERMS or samples.y.shape[0] < 2:
        return _by_recurrence(samples, degree)
    model = Model.bind(Polynomial(degree), samples, layout)
    assert isinstance(model.form, RecurrenceForm)
    first, routes = first_attempt(model, "normal")
    found = _from_chebyshev(model.form, climb(routes, first))
    pending = found[1].status == PENDING
    if not backend.any(pending):
        return found
    footprint = 4 * samples.y.shape[1] * backend.itemsize(samples.dtype)
    return backend.redo(
        lambda tile: _by_recurrence(tile, degree), samples, footprint, pending, found
    )


def _by_recurrence(samples: Samples, degree: int) -> tuple[OrthogonalForm, Solution]:
    """Solve for the terms as computed: rounding can cost the recurrence its orthogonality."""
    backend = backend_of(samples.y)
    form = orthogonalise(samples, degree=degree)
    problem = pose(form, samples)._replace(fewest=1)
    still = backend.detach(problem)
    solution = solve_by_gram(still, None) if samples.y.shape[0] else unsolved(still)
    solution = climb([lambda rest: solve_carefully(still, rest, method="qr")], solution)
    if backend.differentiating(problem):
        solution = with_derivatives(problem, solution, min_norm=False)
    return form, solution


def _from_chebyshev(form: RecurrenceForm, solution: Solution) -> tuple[OrthogonalForm, Solution]:
    """The rows of the Cholesky factor L are the orthonormal polynomials, as Chebyshev series.

    Their two leading coefficients give the recurrence: z·Tⱼ = λⱼ·Tⱼ₊₁ + …, for λ = 1, ½, ½, …
    """
    backend, n = backend_of(solution), form.degree + 1
    xp, real, signals = backend.xp, solution.rss.dtype, solution.status.shape[0]

    def convert(tile: Solution) -> tuple[Array, ...]:
        factor = batch_last(backend.real(tile.factor))
        lead = diagonal_of(factor)
        zero = xp.zeros_like(lead[:1, :])
        second = xp.concat([zero, diagonal_of(factor[1:, : n - 1, :])])
        rise = 0.5 + 0.5 * backend.cast(backend.arange(n) == 0, real)[:, None]
        beta = xp.concat([1 / lead[:1, :], (lead * rise)[: n - 1, :] / lead[1:, :]])
        inherited = second * xp.concat([rise[:1, :], rise[: n - 1, :]])
        alpha = (inherited - xp.concat([(beta * second)[1:, :], zero])) / lead
        mild = xp.sum(sum_of_squares(factor, -3), axis=0) < _MILD * n * lead[0, :] ** 2
        status = backend.fill(~mild | (tile.status != int(Status.OK)), PENDING, tile.status)
        return batch_first(alpha), batch_first(beta), projections(tile), status

    alpha, beta, coef, status = backend.map_tiles(convert, solution, 32 * n * n)
    alpha, beta = (backend.own_rows(a, signals) for a in (alpha, beta))
    interval = tree_map(lambda a: backend.own_rows(a, signals), form.interval)
    factor = identity(n, coef.dtype, backend)[None, ...]
    found = solution._replace(coef=coef, factor=factor, status=status)
    return OrthogonalForm(interval=interval, alpha=alpha, beta=beta), found


def projections(solution: Solution) -> Array:
    """The z of coef = z·L, by back substitution: each term's share of y, after the lower ones."""
    backend, n = backend_of(solution), solution.coef.shape[1]
    xp = backend.xp
    # Reversed, so that the sweep starts from the highest term.
    factor = xp.flip(batch_last(solution.factor), axis=(0, 1))
    coef = xp.flip(batch_last(solution.coef), axis=0)

    def next_term(z: Array, at: Step) -> Array:
        known = backend.dot(factor[at.before, at.j, :], backend.copy(z[at.before, :]), -2)
        return backend.assign(
            z, (at.j, ...), (coef[at.j, :] - known) / nonzero(factor[at.j, at.j, :])
        )

    return batch_first(
        xp.flip(backend.sweep(n, next_term, backend.zeros(coef.shape, coef.dtype)), axis=0)
    )
