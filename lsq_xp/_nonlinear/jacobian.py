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


def typical_sizes(task: Task, theta: Array, fitted: Array) -> Array:
    """|θ|; for a parameter that starts at zero, a move that changes the model by the size of y."""
    backend = backend_of(theta)
    xp, zero = backend.xp, theta == 0
    sizes = backend.fill(zero, 1, xp.abs(theta))
    if not backend.any(zero):
        return sizes
    wanted = _length(task.root * task.y) + _length(task.root * fitted)
    nudge = backend.limits(theta.dtype).eps ** 0.5
    for _ in range(_CALIBRATIONS):
        slopes = slopes_at(task, theta, fitted, nudge * sizes, central=False)
        lengths = xp.stack(
            [
                _length(c * (task.root * (nudge * sizes[k, :, None] / s))) / (nudge * sizes[k, :])
                for k, (c, s) in enumerate(zip(*slopes, strict=True))
            ]
        )
        if all(isinstance(step, float) for step in slopes.steps):
            return xp.where(zero & (lengths > 0) & (wanted > 0), wanted / lengths, sizes)
        # A change lost in rounding asks for a longer step, and one that overflows a shorter.
        growth = backend.fill(~xp.isfinite(lengths), nudge, wanted / (lengths * sizes))
        growth = (
            backend.keep(
                zero & (wanted > 0), backend.fill(growth > 1 / nudge, 1 / nudge, growth) - 1
            )
            + 1
        )
        if not backend.any((growth > 10) | (growth < 0.1)):
            break
        sizes = sizes * backend.fill(growth < nudge, nudge, growth)
    # A parameter that nothing depends on yet has no scale to find.
    return backend.fill(zero & (lengths == 0), 1, sizes)


def _length(values: Array) -> Array:
    return backend_of(values).xp.sqrt(sum_of_squares(values, -1))
