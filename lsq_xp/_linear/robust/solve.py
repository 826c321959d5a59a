"""Takes a least-squares solution on to that of a robust loss, with its derivatives.

A loss is a module with `minimise`, `newton_step` on its optimality condition, and `summarise`.
"""

from typing import Any, NamedTuple

from ..._arrays import norm
from ..._backend import Array, backend_of, compiled
from ..._linalg.status import Status, has_failed
from ..._result import Estimate
from ..design import LinearProblem
from . import huber, l1
from .orthonormal import Orthonormal, Scales, orthonormalise

LOSSES: dict[str, Any] = {"l1": l1, "huber": huber}


class _Inputs(NamedTuple):
    problem: LinearProblem
    scale: Array | None  # (signals or 1, 1)
    factor: Array
    good: Array
    pattern: Array | None = None  # what the loss found out about each point

    def orthonormal(self) -> tuple[Orthonormal, Array | None, Scales]:
        system, scales = orthonormalise(self.problem, self.factor, self.good)
        return (
            system,
            None if self.scale is None else self.scale / scales.y / scales.sqrt_weight,
            scales,
        )


@compiled
def solve_robustly(
    problem: LinearProblem,
    estimate: Estimate,
    scale: Array | None,
    *,
    loss: str,
    limit: int | None,
    quantile: float = 0.5,
) -> Estimate:
    """The covariance factor stays that of least squares: only σ̂ is the loss's own.

    `quantile` belongs to "l1".
    """
    backend, rules = backend_of(estimate), LOSSES[loss]
    options = {"quantile": quantile} if loss == "l1" else {}
    limit = limit or (rules.MOST_STEPS if quantile == 0.5 else l1.MOST_QUANTILE_STEPS)
    xp, good = backend.xp, ~has_failed(estimate.status)
    inputs = _Inputs(problem, scale, backend.detach(estimate.factor), good)
    n = estimate.coef.shape[1]
    footprint = problem.footprint(3 * n + 20, 0, whole=True)

    def minimise(tile: _Inputs) -> Any:
        return rules.minimise(*tile.orthonormal()[:2], limit, **options)

    def step(*batch: Any) -> Array:
        return backend.map_differentiable(step_tile, batch, footprint)

    def step_tile(tile: tuple[Array, _Inputs, _Inputs]) -> Array:
        z, here, moved = tile
        (start, scale, _), (end, new_scale, _) = here.orthonormal(), moved.orthonormal()
        return rules.newton_step(z, here.pattern, start, end, scale, new_scale)

    def summarise(z: Array, pattern: Array, *problem: Any) -> tuple[Array, ...]:
        system, scale, scales = problem
        residual, unit = system.residual(z), (scales.y * scales.sqrt_weight)[:, 0]
        cost, sigma_hat = rules.summarise(system, residual, pattern, scale, **options)
        cost = cost * unit if rules.COST_POWER == 1 else cost * unit * unit
        return scales.coefficients(z), norm(residual) * unit, cost, sigma_hat * unit

    def in_one_pass(tile: _Inputs) -> Any:
        problem = tile.orthonormal()
        z, pattern, done, steps = rules.minimise(*problem[:2], limit, **options)
        return summarise(z, pattern, *problem), done, steps

    if backend.differentiating(inputs):
        # The search stays outside what is differentiated, so that no backward pass repeats it.
        z, pattern, done, steps = backend.map_tiles(minimise, backend.detach(inputs), footprint)
        inputs = inputs._replace(pattern=pattern)
        summary = backend.map_differentiable(
            lambda tile: summarise(tile[0], tile[1].pattern, *tile[1].orthonormal()),
            (backend.implicit(z, step, inputs), inputs),
            footprint,
        )
    else:
        summary, done, steps = backend.map_tiles(in_one_pass, inputs, footprint)
    coef, residual_norm, cost, sigma_hat = summary
    unfinished = good & ~(done & xp.all(xp.isfinite(coef), axis=-1))
    return estimate._replace(
        coef=coef,
        rss=residual_norm * residual_norm,
        residual_norm=residual_norm,
        status=xp.where(unfinished, int(Status.NOT_CONVERGED), estimate.status),
        cost=cost,
        sigma_hat=sigma_hat,
        iterations=steps,
    )
