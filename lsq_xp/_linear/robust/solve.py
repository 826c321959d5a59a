"""Takes a least-squares solution on to that of a robust loss, with its derivatives.

A loss is a module with `minimise`, `newton_step` on its optimality condition, and `summarise`.
"""

from typing import Any, NamedTuple

from ..._arrays import norm
from ..._backend import Array, backend_of, compiled
from ..._linalg.status import Status, has_failed
from ..problem import Problem
from ..sensitivity import in_tiles
from ..solution import Solution
from . import huber, l1
from .whitened import Units, Whitened, whiten

LOSSES: dict[str, Any] = {"l1": l1, "huber": huber}


class _Inputs(NamedTuple):
    problem: Problem
    scale: Array | None  # (signals or 1, 1)
    factor: Array
    good: Array
    pattern: Array | None = None  # what the loss found out about each point

    def whitened(self) -> tuple[Whitened, Array | None, Units]:
        system, units = whiten(self.problem, self.factor, self.good)
        return system, None if self.scale is None else self.scale / units.y / units.root, units


@compiled
def solve_robustly(
    problem: Problem, solution: Solution, scale: Array | None, *, loss: str, limit: int | None
) -> Solution:
    """The covariance factor stays that of least squares: only its spread is the loss's own."""
    backend, rules = backend_of(solution), LOSSES[loss]
    xp, good = backend.xp, ~has_failed(solution.status)
    inputs = _Inputs(problem, scale, backend.detach(solution.factor), good)
    vector = backend.itemsize(problem.samples.dtype) * problem.samples.y.shape[1]
    footprint = problem.footprint(0) + vector * (3 * problem.terms + 20)

    def minimise(tile: _Inputs) -> Any:
        return rules.minimise(*tile.whitened()[:2], limit or rules.MOST_STEPS)

    def step(z: Array, here: _Inputs, moved: _Inputs) -> Array:
        (start, scale, _), (end, new_scale, _) = here.whitened(), moved.whitened()
        return rules.newton_step(z, here.pattern, start, end, scale, new_scale)

    def summarise(tile: tuple[Array, _Inputs]) -> tuple[Array, ...]:
        z, (system, scale, units) = tile[0], tile[1].whitened()
        residual, unit = system.residual(z), (units.y * units.root)[:, 0]
        cost, spread = rules.summarise(system, residual, tile[1].pattern, scale)
        cost = cost * unit if rules.COST_POWER == 1 else cost * unit * unit
        return units.coefficients(z), norm(residual) * unit, cost, spread * unit

    z, pattern, done, steps = backend.map_tiles(minimise, backend.detach(inputs), footprint)
    inputs = inputs._replace(pattern=pattern)
    if backend.differentiating(inputs):
        z = backend.implicit(z, in_tiles(step), inputs)
    coef, misfit, cost, spread = backend.map_smoothly(summarise, (z, inputs), footprint)
    unfinished = good & ~(done & xp.all(xp.isfinite(coef), axis=-1))
    return solution._replace(
        coef=coef,
        rss=misfit * misfit,
        misfit=misfit,
        status=backend.fill(unfinished, int(Status.NOT_CONVERGED), solution.status),
        cost=cost,
        spread=backend.fill(solution.rank < problem.terms, -1, spread),
        iterations=steps,
    )
