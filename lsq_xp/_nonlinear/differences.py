"""Derivatives by central differences, whose step adapts to each signal and parameter.

The two evaluations also give the second difference. That shows the error of truncation, and the
step is moved until this balances the error of rounding (Gill, Murray, Saunders and Wright, SIAM J.
Sci. Stat. Comput. 4, 1983). The size of a parameter is only a first guess, so neither a large
offset nor a start of zero misleads it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._arrays import largest
from .._backend import Array, Step, backend_of

# Each try may change the step by eps^(1/4), so these span units of 10^±12 in either precision.
_TRIES = 8
# The error is within a digit of its least if the step is within this factor of the best.
_NEAR_ENOUGH = 4
_ROUNDINGS = 4  # in a value of the model


class Line(NamedTuple):
    """A batch of models along one parameter. Columns are `(signals, 1)`."""

    data: Any  # whatever else the model needs
    at: Array
    values: Array
    lower: Array | None = None
    upper: Array | None = None


class _Difference(NamedTuple):
    slope: Array
    step: Array
    error: Array  # relative; infinite if the parameter showed no effect
    following: Array  # the step to try next


def first_step(at: Array) -> Array:
    backend = backend_of(at)
    return backend.finfo(at.dtype).eps ** (1 / 3) * backend.xp.where(at == 0, 1, abs(at))


def central_difference(
    model: Callable[[Any, Array], Array], line: Line, step: Array
) -> tuple[Array, Array]:
    """The derivative of `model(data, parameter)`, and the step to begin with next time."""
    backend = backend_of(step)
    xp = backend.xp

    def improve(batch: tuple[Line, _Difference]) -> _Difference:
        line, best = batch
        new = _difference(model, line, best.following)
        better = (new.error < best.error)[:, 0]
        # Where the model is noisier than its rounding, a shorter step only makes it worse.
        worse = (~better & xp.isfinite(best.error[:, 0]))[:, None]
        following = xp.where(worse, best.step, new.following)
        return backend.where_rows(better, new, best)._replace(following=following)

    best, tried = _difference(model, line, step), step
    for _ in range(_TRIES - 1):
        ratio = xp.where(
            xp.isfinite(best.error), best.following / best.step, best.following / tried
        )
        off = ((ratio > _NEAR_ENOUGH) | (ratio < 1 / _NEAR_ENOUGH))[:, 0]
        if not backend.any(off):
            break
        tried, size = best.following, 8 * 8 * line.values.shape[1]
        best = backend.apply_where(off, improve, (line, best), _writable(best), size)
    return best.slope, xp.where(xp.isfinite(best.error), best.following, first_step(line.at))


def where_undefined(
    model: Callable[[Array], Array],
    theta: Array,
    values: Array,
    columns: Sequence[Array],
    bounds: tuple[Array, Array] | None = None,
) -> list[Array]:
    """Exact `columns` of the Jacobian at θ `(n, signals)`, with differences in place of NaN.

    The chain rule gives NaN where one of its paths meets 0·∞, as at a root of x = 0, and so loses
    the other paths too. Such points are few, so one step of a typical length serves.
    """
    backend, n = backend_of(theta), theta.shape[0]
    xp, total = backend.xp, sum(columns[1:], columns[0])
    undefined = (total != total) & xp.isfinite(values)

    def with_differences() -> tuple[Array, ...]:
        fixed, stack = backend.detach(theta), xp.stack(list(columns))
        ends = xp.stack([fixed - first_step(fixed), fixed + first_step(fixed)])
        if bounds is not None:
            lower, upper = backend.detach(bounds)
            ends = xp.minimum(xp.maximum(ends, lower), upper)
        weights = backend.asarray([-1.0, 1.0], theta.dtype)[:, None, None] / (
            ends[1, ...] - ends[0, ...]
        )

        # One loop over both ends of every step, so that a compiler sees the model once.
        def add_end(slopes: Array, step: Step) -> Array:
            k, side = step.j // 2, step.j % 2
            moved = xp.where((backend.arange(n) == k)[:, None], ends[side, ...], fixed)
            term = backend.detach(model(moved) - values) * weights[side, k, :][:, None]
            return backend.assign(slopes, (k, ...), slopes[k, ...] + term)

        slopes = backend.fori_loop(2 * n, add_end, xp.zeros_like(stack))
        return tuple(xp.unstack(xp.where(stack == stack, stack, slopes)))

    return list(backend.if_any(undefined, with_differences, lambda: tuple(columns)))


def _writable(found: _Difference) -> _Difference:
    return _Difference._make(map(backend_of(found).copy, found))


def _difference(model: Callable[[Any, Array], Array], line: Line, step: Array) -> _Difference:
    backend, at = backend_of(step), line.at
    xp, eps = backend.xp, backend.finfo(at.dtype).eps
    step = xp.maximum(step, eps * abs(at))
    ends = at + step, at - step
    if line.lower is not None:
        # Beside a bound, both points lie on the side with more room.
        above, below = line.upper - at, at - line.lower
        step = xp.minimum(step, xp.maximum(above, below) / 4)
        ends = (
            at + xp.where(step > above, -2 * step, step),
            at - xp.where(step > below, -2 * step, step),
        )
    a, b = (end - at for end in ends)
    by_a, by_b = (model(line.data, end) - line.values for end in ends)
    # The slope of the parabola through the three points, and its second difference, over a step.
    first = by_a * (step / a * (b / (b - a))) - by_b * (step / b * (a / (b - a)))
    second = largest(by_a * (step / a) - by_b * (step / b))
    change, noise = largest(first), _ROUNDINGS * eps * largest(line.values)
    outside = ~xp.isfinite(second)
    if backend.may_any(outside):
        one_sided = xp.where(xp.isfinite(by_a), by_a * (step / a), by_b * (step / b))
        first = xp.where(xp.isfinite(first), first, one_sided)

    rounding, truncation = noise / change + eps, (xp.maximum(second, noise) / change) ** 2 / 6
    factor = xp.minimum((rounding / truncation) ** (1 / 3), rounding / eps ** (2 / 3))
    seen, too_long = change > noise, outside | (second > xp.maximum(change, noise))
    most = eps**-0.25
    factor = xp.where(seen, xp.where(factor < 1 / most, 1 / most, factor), most)
    factor = xp.where(too_long, 1 / most, xp.where(factor > most, most, factor))
    error = xp.where(seen & ~too_long, rounding + truncation, xp.inf)
    following = xp.maximum(step * factor, eps * abs(at))
    # A signal whose own values are not finite has nothing to adapt to.
    following = xp.where(xp.isfinite(noise), following, step)
    return _Difference(backend.keep(seen | outside, first) / step, step, error, following)
