"""Derivatives of a nonlinear fit, from its optimality condition F(θ) = JᵀW(y - f) = 0.

Let K be minus the inverse of ∂F/∂θ at the solution, held constant. As the problem moves, each
step θ += K·F(θ) makes θ right to one more order, so two give exact first and second derivatives.
Unlike a custom rule, plain steps also see the values that a model closes over.
"""

from .._arrays import batch_first, batch_last
from .._backend import Array, backend_of, tree_map
from .._data import fill_gaps
from .._linalg.cholesky import inverse_cholesky
from .._linalg.matrices import Matrix
from .._linalg.status import has_failed
from .._linalg.triangular import matvec, rmatvec
from .jacobian import exact_jacobian
from .levenberg_marquardt import factor_free
from .losses import weigh
from .minimise import Outcome
from .problem import NonlinearProblem, NonlinearTile

_ORDERS = 2


def safe_tile(problem: NonlinearProblem, outcome: Outcome) -> NonlinearTile:
    """The tile with no point at which the model, or its Jacobian, could put NaN in a gradient."""
    backend, good = backend_of(problem.start), ~has_failed(outcome.status)
    xp = backend.xp
    tile = NonlinearTile.of(problem._replace(samples=problem.samples.only(good)))
    x = tile.x
    if tile.valid is not None:
        still, theta = backend.detach(tile)._replace(valid=None), batch_last(outcome.theta)
        usable = xp.isfinite(still.evaluate(theta))
        for column in exact_jacobian(still, theta) or []:
            usable = usable & xp.isfinite(column)
        x = fill_gaps(x, backend.detach(usable | tile.valid))
    return tile._replace(x=tree_map(lambda a: xp.where(good[:, None], a, backend.detach(a)), x))


def moving_solution(tile: NonlinearTile, outcome: Outcome) -> tuple[Array, Array]:
    """θ and S, equal to the outcome's but for rounding, as functions of the tile."""
    backend, n = backend_of(tile.y), outcome.theta.shape[1]
    xp, still = backend.xp, backend.detach(tile)
    theta, units, held = tree_map(batch_last, (outcome.theta, outcome.units, outcome.active))

    def columns(tile: NonlinearTile, theta: Array, loss: bool = True) -> tuple[Array, Array]:
        fitted, jacobian = tile.evaluate(theta), exact_jacobian(tile, theta)
        assert jacobian is not None
        sqrt_weight = weigh(tile, fitted).sqrt_weight if loss else tile.sqrt_weight
        scaled = [column * (sqrt_weight * units[k, :, None]) for k, column in enumerate(jacobian)]
        return xp.stack(scaled, axis=1), sqrt_weight * (tile.y - fitted)

    def gram_of(jacobian: Array) -> Array:
        return Matrix(columns=jacobian).gram(None)

    # Everything is in the coordinates in which the Gram matrix is I, so the Hessian is near I.
    basis = backend.detach(factor_free(gram_of(columns(still, theta)[0]), ~held))

    def gradient(tile: NonlinearTile, theta: Array) -> Array:
        jacobian, residual = columns(tile, theta)
        return rmatvec(basis, batch_last(backend.dot(jacobian, residual[:, None, :], -1)))

    def along(*moves: Array) -> Array:
        return batch_first(gradient(still, theta + units * matvec(basis, xp.stack(moves)[..., 0])))

    zeros = [backend.zeros((theta.shape[1], 1), theta.dtype) for _ in range(n)]
    hessian = backend.detach(xp.permute_dims(xp.stack(backend.jacobian(along, zeros)), (2, 0, 1)))
    hessian = backend.keep(xp.isfinite(hessian), hessian)
    square = batch_last(backend.matmul(xp.permute_dims(hessian, (2, 1, 0)), batch_first(hessian)))
    inverse, rest = inverse_cholesky(square), backend.detach(gradient(still, theta))

    if tile.lower is not None:
        lower, upper = tile.free_part(tile.lower), tile.free_part(tile.upper)
        theta = xp.where(held, xp.where(theta <= lower, lower, upper), theta)
    for _ in range(_ORDERS):
        move = matvec(inverse, rmatvec(inverse, rmatvec(hessian, gradient(tile, theta) - rest)))
        theta = theta - units * matvec(basis, move)
    return theta, factor_free(gram_of(columns(tile, theta, tile.settings.loss != "huber")[0]), None)
