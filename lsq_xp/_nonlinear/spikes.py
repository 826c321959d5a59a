"""Finds the spikes that would capture a built-in model before `clip` could drop them.

The first round of clipping is least squares on all points. A spike that is higher than the peak
draws that fit to itself, even from the right start, and the peak is then dropped in its place. So
signals that may have one get a fit with Huber's loss first, and lose the spikes that it shows.
"""

import math
from collections.abc import Callable

from .._backend import Array, backend_of, compiled
from .._data import Observations, Samples, with_finite_x
from .._losses.table import LOSSES
from .problem import NonlinearProblem
from .solver import solve

# In limits of `clip`. Points that lie any nearer to the curve are left to the fit itself.
_MARGIN = 2


def find_spikes(
    problem: NonlinearProblem, model: Callable[..., Array], fuse: bool | None
) -> Array | None:
    """The outliers `(signals, points)` that lie further from the curve than its whole range."""
    backend, plan = backend_of(problem.start), problem.plan
    if plan.clip is None or not plan.loss.is_quadratic or 0 in problem.samples.y.shape:
        return None
    problem = backend.detach(problem)
    suspect = backend.xp.any(_beyond_range(problem.samples, problem.start, model=model), axis=-1)
    if not backend.any(suspect):
        return None
    below, above = plan.clip
    robust = problem._replace(
        samples=problem.samples.only(suspect),
        plan=plan._replace(loss=LOSSES["huber"], clip=(_MARGIN * below, _MARGIN * above)),
    )
    _, solution, _ = solve(robust, None, fuse)
    return solution.outliers & _beyond_range(robust.samples, solution.coef, model=model)


@compiled
def _beyond_range(samples: Samples, coef: Array, *, model: Callable[..., Array]) -> Array:
    backend = backend_of(coef)
    xp = backend.xp

    def of_tile(both: tuple[Samples, Array]) -> Array:
        (tile, coef), points = both, Observations.of(both[0])
        x = tuple(p.values for p in with_finite_x(tile.x))
        curve = model(x if x[1:] else x[0], *xp.unstack(coef[..., None], axis=1))
        highest = xp.max(xp.where(points.valid, curve, -math.inf), axis=-1, keepdims=True)
        lowest = xp.min(xp.where(points.valid, curve, math.inf), axis=-1, keepdims=True)
        return points.valid & (abs(points.y() - curve) > highest - lowest)

    return backend.map_tiles(of_tile, (samples, coef), 64 * samples.y.shape[1])
