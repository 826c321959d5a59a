"""Fits an exponential as a straight line through ln y."""

from ..._arrays import norm
from ..._backend import Array, backend_of, compiled
from ..._linalg.status import has_failed
from ..._linear.solution import Solution
from ..._samples import Coordinate, Samples
from ..built_in import frame_of
from ..curve import Curve
from ..minimise import footprint
from ..summary import solve_job
from ..task import Job, Settings, Task, separable_job
from .model import curve_of


def _line(z: Array, first: Array, second: Array | None = None) -> Array:
    return first * z if second is None else first + second * z


@compiled
def solve_by_logarithms(
    samples: Samples, zero: Coordinate, *, amplitude: bool, settings: Settings, absolute_sigma: bool
) -> tuple[Curve, Solution, Array]:
    backend = backend_of(samples.y)
    xp, y = backend.xp, backend.cast(backend.all_rows(samples.y), samples.dtype)
    # Gaps stay gaps; any other y without a logarithm becomes infinite, which spoils its signal.
    positive = (y > 0) & xp.isfinite(y)
    logs = xp.where(
        positive,
        xp.log(backend.fill(~positive, 1, y)),
        backend.fill(y == y, float("inf"), backend.detach(y)),
    )
    origin, unit = frame_of(backend.detach(samples), 0.5 if amplitude else zero)
    line = Curve.of(_line)._replace(origin=origin, unit=unit)
    job = separable_job(
        line, samples._replace(y=logs), settings, backend.full((1, 1 + amplitude), 1, y.dtype)
    )
    solution, steps = solve_job(job, absolute_sigma)
    curve, coef = curve_of(amplitude, False)._replace(origin=origin, unit=unit), solution.coef
    if amplitude:
        slopes = xp.concat([xp.exp(coef[:, :1]), xp.ones_like(coef[:, 1:])], axis=1)
        coef, steps = xp.concat([slopes[:, :1], coef[:, 1:]], axis=1), steps * slopes
        solution = solution._replace(coef=coef, factor=solution.factor * slopes[:, None, :])

    def misfit_of(tile: tuple[Job, Array]) -> Array:
        task = Task.of(tile[0])
        fitted = task.evaluate(xp.matrix_transpose(tile[1]))
        return norm(task.root * (task.y - fitted)) * task.unit

    in_y = job._replace(curve=curve, samples=samples.only(~has_failed(solution.status)))
    misfit = backend.map_smoothly(misfit_of, (in_y, coef), footprint(job))
    return curve, solution._replace(rss=misfit * misfit, misfit=misfit), steps
