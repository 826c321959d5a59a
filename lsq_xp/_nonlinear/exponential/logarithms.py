"""Fits an exponential as a straight line through ln y."""

from typing import Any

from ..._arrays import norm
from ..._backend import Array, backend_of, compiled
from ..._data import Coordinate, Samples
from ..._linalg.centring import root_of
from ..._linalg.status import has_failed
from ..._result import Estimate
from ..built_in import origin_and_scale
from ..curve import Curve
from ..minimise import footprint
from ..problem import NonlinearProblem, NonlinearTile, Settings, separable_problem
from ..summary import solve_problem
from .model import curve_of


def _line(z: Array, first: Array, second: Array | None = None) -> Array:
    return first * z if second is None else first + second * z


def _line_jacobian(z: Array, *parameters: Array) -> list[Any]:
    return [1.0, z][-len(parameters) :]


@compiled
def solve_by_logarithms(
    samples: Samples, zero: Coordinate, *, amplitude: bool, settings: Settings, absolute_sigma: bool
) -> tuple[Curve, Estimate]:
    backend = backend_of(samples.y)
    xp, y = backend.xp, backend.cast(backend.take_rows(samples.y), samples.dtype)
    # Gaps stay gaps; any other y without a logarithm becomes infinite, which fails its signal.
    positive = (y > 0) & xp.isfinite(y)
    logs = xp.where(
        positive,
        xp.log(xp.where(~positive, 1, y)),
        xp.where(y == y, float("inf"), backend.detach(y)),
    )
    origin, unit = origin_and_scale(backend.detach(samples), 0.5 if amplitude else zero)
    line = Curve.built_in(_line, _line_jacobian, 0)._replace(origin=origin, unit=unit)
    problem = separable_problem(
        line, samples._replace(y=logs), settings, backend.full((1, 1 + amplitude), 1, y.dtype)
    )
    solution = solve_problem(problem, absolute_sigma)
    curve, coef = curve_of(amplitude, False)._replace(origin=origin, unit=unit), solution.coef
    if amplitude:
        jacobian = xp.concat([xp.exp(coef[:, :1]), xp.ones_like(coef[:, 1:])], axis=1)
        coef = xp.concat([jacobian[:, :1], coef[:, 1:]], axis=1)
        solution = solution._replace(coef=coef, factor=solution.factor * jacobian[:, None, :])

    def norms_of(both: tuple[NonlinearProblem, Array]) -> tuple[Array, Array]:
        tile = NonlinearTile.of(both[0])
        fitted = tile.evaluate(xp.matrix_transpose(both[1]))
        residual_norm = norm(tile.sqrt_weight * (tile.y - fitted))
        return residual_norm * tile.unit, root_of(tile.total_squares()) * tile.unit

    in_y = problem._replace(curve=curve, samples=samples.only(~has_failed(solution.status)))
    residual_norm, total = backend.map_differentiable(norms_of, (in_y, coef), footprint(problem))
    return curve, solution._replace(
        rss=residual_norm * residual_norm, residual_norm=residual_norm, total_norm=total
    )
