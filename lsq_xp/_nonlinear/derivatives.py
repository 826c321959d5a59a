"""Derivatives of a nonlinear fit, from its optimality condition F(θ) = JᵀW(y - f) = 0.

Let K be minus the inverse of ∂F/∂θ at the solution, held constant. As the problem moves, each
step θ += K·F(θ) makes θ right to one more order, so two give exact first and second derivatives.
Unlike a custom rule, plain steps also see the values that a model closes over.
"""

from .._arrays import batch_first, batch_last
from .._backend import Array, backend_of, tree_map
from .._data import Coordinate, fill_gaps
from .._linalg.cholesky import inverse_cholesky
from .._linalg.status import has_failed
from .._linalg.sums import gram_of
from .._linalg.triangular import matvec, rmatvec
from .differences import where_undefined
from .levenberg_marquardt import factor_free
from .minimise import footprint
from .objective import covariance_weights, objective_at, robust_limit
from .outcome import Outcome, Sums
from .problem import NonlinearProblem, NonlinearTile

_ORDERS = 2


def attach_derivatives(problem: NonlinearProblem, outcome: Outcome) -> Outcome:
    """The same outcome, found from a detached problem, as a differentiable function of this one."""
    backend = backend_of(problem.start)
    if not backend.traces_closures():
        return outcome
    if outcome.outliers is not None:
        problem = problem._replace(samples=problem.samples.without(outcome.outliers))
    return backend.map_differentiable(_attach_to_tile, (problem, outcome), footprint(problem))


def _attach_to_tile(both: tuple[NonlinearProblem, Outcome]) -> Outcome:
    (problem, outcome), backend = both, backend_of(both[1])
    theta, inverse = batch_last(outcome.theta), batch_last(outcome.inverse)
    # Only the model's values show whether it closes over something that is being differentiated.
    if not backend.differentiating((problem, NonlinearTile.of(problem).evaluate(theta))):
        return outcome
    tile = _safe_tile(problem, outcome)
    theta, inverse = backend.custom_jvp((theta, inverse), _newton_steps(tile, outcome))
    sums = Sums.of(tile, tile.evaluate(theta))
    theta, inverse, total = batch_first(theta), batch_first(inverse), tile.total_squares()
    return outcome._replace(theta=theta, inverse=inverse, sums=sums, total=total, unit=tile.unit)


class _SafeTile(NonlinearTile):
    """At the points that are `singular`, the model is its tangent plane at θ₀, a constant."""

    singular: Array
    at: Array  # θ₀
    values: Array
    slopes: Array  # (free, signals, points), zero where there is none

    def evaluate(self, theta: Array) -> Array:
        backend = backend_of(theta)
        tangent = self.values + backend.dot(self.slopes, (theta - self.at)[..., None], -3)
        return backend.xp.where(self.singular, tangent, super().evaluate(theta))

    def exact_jacobian(self, theta: Array) -> list[Array]:
        columns = enumerate(super().exact_jacobian(theta) or ())
        return [backend_of(c).xp.where(self.singular, self.slopes[k, ...], c) for k, c in columns]


def _safe_tile(problem: NonlinearProblem, outcome: Outcome) -> NonlinearTile:
    """The tile with no point at which the model, or its Jacobian, could put NaN in a gradient."""
    backend, good = backend_of(problem.start), ~has_failed(outcome.status)
    xp, theta = backend.xp, batch_last(outcome.theta)
    tile = NonlinearTile.of(problem._replace(samples=problem.samples.only(good)))
    constant, x = backend.detach(tile)._replace(valid=None), tile.x
    values, slopes = backend.detach(
        (constant.evaluate(theta), xp.stack(constant.exact_jacobian(theta)))
    )
    regular = xp.isfinite(values) & xp.all(xp.isfinite(slopes), axis=0)
    if backend.may_any(~regular):
        points = regular[:, : regular.shape[1] // (1 + tile.model.complex_values)]
        filled = fill_gaps(tuple(Coordinate(high=p, low=None, dtype=p.dtype) for p in x), points)
        x = tuple(p.high for p in filled)
        singular = ~regular if tile.valid is None else ~regular & tile.valid
        given = constant.evaluate, backend.detach(theta), values, xp.unstack(slopes)
        slopes = xp.stack(where_undefined(*given, constant.bounds()))
        values, slopes = (backend.keep(xp.isfinite(a), a) for a in (values, slopes))
        tile = _SafeTile(**vars(tile), singular=singular, at=theta, values=values, slopes=slopes)
    return tile._replace(x=tree_map(lambda a: xp.where(good[:, None], a, backend.detach(a)), x))


def _newton_steps(tile: NonlinearTile, outcome: Outcome) -> tuple[Array, Array]:
    """θ and S, equal to the outcome's but for rounding, as functions of the tile."""
    backend, n = backend_of(tile.y), outcome.theta.shape[1]
    xp, constant = backend.xp, backend.detach(tile)
    theta, units, active = tree_map(batch_last, (outcome.theta, outcome.units, outcome.active))

    def jacobian(tile: NonlinearTile, theta: Array) -> Array:
        columns = enumerate(tile.exact_jacobian(theta) or ())
        return xp.stack([c * (tile.sqrt_weight * units[k, :, None]) for k, c in columns], axis=1)

    def factor(tile: NonlinearTile, theta: Array, free: Array | None) -> Array:
        weights = covariance_weights(tile, tile.evaluate(theta))
        return factor_free(gram_of(jacobian(tile, theta), weights), free)

    # Everything is in the coordinates in which the Gram matrix is I, so the Hessian is near I.
    basis = backend.detach(factor(constant, theta, ~active))

    def gradient(tile: NonlinearTile, theta: Array) -> Array:
        fitted = tile.evaluate(theta)
        limit = robust_limit(tile, fitted)
        if outcome.inverse_penalty is not None:
            limit = xp.where(has_failed(outcome.status), 1, outcome.inverse_penalty)[:, None]
        descent = objective_at(tile, fitted, limit).descent
        return rmatvec(
            basis, batch_last(backend.dot(jacobian(tile, theta), descent[:, None, :], -1))
        )

    def along(*moves: Array) -> Array:
        return batch_first(
            gradient(constant, theta + units * matvec(basis, xp.stack(moves)[..., 0]))
        )

    zeros = [backend.zeros((theta.shape[1], 1), theta.dtype) for _ in range(n)]
    hessian = backend.detach(xp.permute_dims(xp.stack(backend.jacobian(along, zeros)), (2, 0, 1)))
    hessian = backend.keep(xp.isfinite(hessian), hessian)
    square = batch_last(backend.matmul(xp.permute_dims(hessian, (2, 1, 0)), batch_first(hessian)))
    inverse, rest = inverse_cholesky(square), backend.detach(gradient(constant, theta))

    if (bounds := tile.bounds()) is not None:
        theta = xp.where(active, xp.where(theta <= bounds[0], *bounds), theta)
    for _ in range(_ORDERS):
        move = matvec(inverse, rmatvec(inverse, rmatvec(hessian, gradient(tile, theta) - rest)))
        theta = theta - units * matvec(basis, move)
    return theta, factor(tile, theta, tile.movable())
