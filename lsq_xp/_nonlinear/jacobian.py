"""The slopes of a model by its free parameters: given, by autodiff, or by differences."""

from typing import NamedTuple

from .._arrays import sum_of_squares
from .._backend import Array, backend_of
from .task import Task

_CALIBRATIONS = 5


class Slopes(NamedTuple):
    """Slope k is `changes[k] / steps[k]`. The division is left to whoever scales them anyway."""

    changes: list[Array]
    steps: list[Array | float]


def exact_slopes(task: Task, theta: Array) -> list[Array] | None:
    """From `jac` or the backend's autodiff, if there is either."""
    backend, free = backend_of(theta), task.settings.free
    if task.curve.jac is not None:
        slopes = task.curve.given_slopes(task.x, task.parameters(theta))
        return [task.at_points(slopes[k]) for k in free]
    rows = [theta[k, :, None] for k in range(len(free))]
    return backend.linearise(lambda *p: task.evaluate(backend.xp.stack(p)[..., 0]), rows)


def slopes_at(task: Task, theta: Array, fitted: Array, steps: Array, central: bool) -> Slopes:
    """`steps` `(free, signals)` serve only for differences, which never leave the bounds."""
    backend, linear = backend_of(theta), task.curve.linear
    if (exact := exact_slopes(task, theta)) is not None:
        return Slopes(list(backend.detach(tuple(exact))), [1.0] * len(exact))
    xp = backend.xp
    terms = task.curve.terms(task.x, task.parameters(theta)) if linear else []
    slopes = Slopes([task.at_points(term) for term in terms], [1.0] * linear)
    up, down = task.confine(theta + steps), task.confine(theta - steps)
    if task.lower is not None and not central:
        up = xp.where(up - theta >= theta - down, up, down)
    for k in range(linear, theta.shape[0]):
        ahead, behind = (
            _moved(task, theta, k, up),
            _moved(task, theta, k, down) if central else fitted,
        )
        slopes.changes.append(ahead - behind)
        slopes.steps.append((up[k, :] - (down if central else theta)[k, :])[:, None])
    return slopes


def _moved(task: Task, theta: Array, k: int, target: Array) -> Array:
    parameters = task.parameters(theta)
    parameters[task.settings.free[k]] = target[k, :, None]
    return task.at_points(task.curve.values(task.x, parameters))


def step_sizes(size: Array, reach: Array, central: bool) -> Array:
    """Steps that balance rounding against curvature.

    `size` is a parameter's magnitude, and `reach` the move that would change the model by its
    own size. They differ for a narrow peak far from zero, or a small one on a large offset.
    """
    backend = backend_of(size)
    xp, eps = backend.xp, backend.limits(size.dtype).eps
    step = xp.sqrt(eps * reach) * xp.sqrt(size)
    if central:
        step = (step / xp.minimum(reach, size)) ** (2 / 3) * xp.minimum(reach, size)
    return xp.maximum(xp.minimum(step, size / 64), 2 * eps * size)


def typical_sizes(task: Task, theta: Array, fitted: Array, careful: bool) -> Array:
    """|θ|, unless that says nothing: then a move that changes the model by the size of y.

    It says nothing at zero, nor of a linear term. A `careful` look also finds starts that are zero
    but for rounding, such as the result of an earlier fit.
    """
    backend, given = backend_of(theta), backend_of(theta).xp.abs(theta)
    xp, nudge = backend.xp, backend.limits(theta.dtype).eps ** 0.5
    wanted = _length(task.root * task.y) + _length(task.root * fitted)

    def effects(sizes: Array) -> tuple[Array, bool]:
        """What a move by each size changes, relative to y, and whether that is exact."""
        slopes = slopes_at(task, theta, fitted, nudge * sizes, central=False)
        pairs = enumerate(zip(*slopes, strict=True))
        lengths = [_length(c * (task.root * (sizes[k, :, None] / step))) for k, (c, step) in pairs]
        return xp.stack(lengths) / wanted, all(isinstance(step, float) for step in slopes.steps)

    sizes = backend.fill(given == 0, 1, given)
    unknown = ((given == 0) | (backend.arange(theta.shape[0]) < task.curve.linear)[:, None]) & (
        wanted > 0
    )
    if not careful and not backend.any(unknown):
        return sizes
    effect, exact = effects(sizes)
    faint = ~unknown & (effect < (100 * nudge if careful else 0))
    for _ in range(_CALIBRATIONS):
        growth = backend.fill(~(unknown | faint), 1, 1 / effect)
        if exact:
            sizes = sizes * backend.fill(~xp.isfinite(growth), 1, growth)
        if exact or not backend.any(~((growth > 0.1) & (growth < 10))):
            break
        # A change lost in rounding asks for a longer step, and one that overflows a shorter.
        growth = backend.fill(
            ~(growth > nudge), nudge, backend.fill(growth > 1 / nudge, 1 / nudge, growth)
        )
        sizes = sizes * growth
        effect, _ = effects(sizes)
    # A parameter that hardly matters yet has no scale to find.
    modest = backend.fill(given < 1, 1, given)
    return xp.where((faint & (sizes > modest)) | (unknown & (effect == 0)), modest, sizes)


def _length(values: Array) -> Array:
    return backend_of(values).xp.sqrt(sum_of_squares(values, -1))
