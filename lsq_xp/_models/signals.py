"""What all guesses share: data in standard form, and the choice among trial shapes.

Every model is a shape, scaled and shifted. So a guess proposes a few shapes, fits the two linear
parameters of each, and keeps the one that explains the most.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._arrays import nonzero, read_numbers, working_type
from .._backend import Array, backend_of, common_backend, compiled, tree_map
from .._checks import broadcast_shapes
from .._data import read_predictors

# The least level of a guessed curve, as a share of the mean of counts. A Poisson fit cannot start
# from zero, and this is too little to move any other fit.
_LEAST_LEVEL = 0.01


class Signals(NamedTuple):
    """y = mean + span·z. A value for each signal keeps a last axis of length one."""

    z: Array  # zero in the gaps
    valid: Array
    count: Array  # of the valid points, but at least 1
    mean: Array
    span: Array
    are_counts: Array  # no value is negative


class Position(NamedTuple):
    """x = origin + span·u, with the valid points in 0 ≤ u ≤ 1. Only u has the precision of y."""

    u: Array
    origin: Array
    span: Array

    def at(self, u: Array) -> Array:
        return self.origin + self.span * backend_of(u).cast(u, self.span.dtype)


class Trial(NamedTuple):
    """z ≈ base + height·shape, which takes `explained` off the sum of squares."""

    explained: Array
    base: Array
    height: Array
    parameters: tuple[Array, ...]  # of the shape


class Guess:
    """`guess(x, y)`: a start for each signal of y `(..., m)`, which has NaN in its gaps."""

    takes_batches = True

    def __init__(self, method: Callable[..., Any], predictors: int, **options: Any) -> None:
        """`method(y, *x, **options)` gets arrays that all have the same number of axes."""
        self._method, self._predictors, self._options = method, predictors, options

    def __call__(self, x: Any, y: Any) -> tuple[Array, ...]:
        backend = common_backend(y=y, x=x)
        xp = backend.xp
        with backend.active():
            y = read_numbers(y, "y", backend)
            if backend.finfo(y.dtype).is_complex:
                raise TypeError(f"y must be real for this guess, but its dtype is {y.dtype}")
            y = backend.cast(y, working_type(y, backend))
            x = [p.values for p in read_predictors(x, backend, y.dtype)[0]]
            if len(x) != self._predictors:
                wanted = "one array" if self._predictors == 1 else "a tuple of two arrays"
                raise TypeError(f"x must be {wanted} for this model, but it has {len(x)}")
            if y.ndim == 0 or any(a.shape[-1:] != y.shape[-1:] for a in x):
                raise ValueError(
                    "x and y must have the same number of points on their last axis, but x has "
                    f"shape {' and '.join(str(tuple(a.shape)) for a in x)} and y {tuple(y.shape)}"
                )
            shapes = {f"x[{i}]": tuple(a.shape[:-1]) for i, a in enumerate(x)}
            batch = broadcast_shapes(y=tuple(y.shape[:-1]), **shapes)
            if y.shape[-1] == 0:
                y, *x = (backend.full((1,), math.nan, a.dtype) for a in (y, *x))
            y = xp.broadcast_to(y, (*batch, y.shape[-1]))
            x = [a[(*[None] * (y.ndim - a.ndim), ...)] for a in x]
            found = compiled(self._method)(*backend.detach((y, *x)), **self._options)
            return tuple(a[..., 0] for a in found)


def total(a: Array) -> Array:
    return backend_of(a).xp.sum(a, axis=-1, keepdims=True)


def dot(a: Array, b: Array) -> Array:
    return backend_of(a).dot(a, b, -1)[..., None]


def standardise(y: Array, *x: Array) -> tuple[Signals, list[Position]]:
    backend = backend_of(y)
    xp = backend.xp
    valid = functools.reduce(xp.logical_and, map(xp.isfinite, (y, *x)))
    count = backend.cast(nonzero(backend.count(valid)), y.dtype)[..., None]
    # Taking off the least value first is exact, however high the pedestal.
    least, span = _extent(y, valid)
    z = backend.keep(valid, (y - least) / nonzero(span))
    mean = total(z) / count
    z = backend.keep(valid, z - mean)

    def position(x: Array) -> Position:
        origin, length = _extent(x, valid)
        u = backend.cast((x - origin) / nonzero(length), y.dtype)
        return Position(xp.where(u < 1, backend.keep(u > 0, u), 1.0), origin, nonzero(length))

    return Signals(z, valid, count, least + span * mean, span, least >= 0), list(map(position, x))


def _extent(a: Array, valid: Array) -> tuple[Array, Array]:
    """The least valid value, and how far the greatest lies above it. With none, zeros."""
    backend = backend_of(a)
    xp = backend.xp
    least = xp.min(xp.where(valid, a, math.inf), axis=-1, keepdims=True)
    most = xp.max(xp.where(valid, a, -math.inf), axis=-1, keepdims=True)
    return backend.keep(least <= most, least), backend.keep(least <= most, most - least)


def try_shape(signals: Signals, shape: Array, *parameters: Array) -> Trial:
    """The linear regression of z on `shape`."""
    backend = backend_of(shape)
    shape = backend.keep(signals.valid, shape)
    mean, squares = total(shape) / signals.count, dot(shape, shape)
    variation, product = squares - signals.count * mean * mean, dot(shape, signals.z)
    # A shape that varies by under √eps of its own height is lost in the rounding of that sum,
    # or has only its far tail on the data.
    varies = variation > math.sqrt(backend.finfo(shape.dtype).eps) * (1 + squares)
    height = backend.keep(varies, product / backend.xp.where(varies, variation, 1.0))
    return Trial(height * product, -height * mean, height, parameters)


def best_of(trials: Iterable[Trial]) -> Trial:
    def better(first: Trial, second: Trial) -> Trial:
        wins, xp = second.explained > first.explained, backend_of(first).xp
        return tree_map(lambda a, b: xp.where(wins, b, a), first, second)

    return functools.reduce(better, trials)


def levels(signals: Signals, trial: Trial) -> tuple[Array, Array]:
    """The curve in units of y, where its shape is 0 and where it is 1. Counts keep both over 0."""
    xp, least = backend_of(signals).xp, _LEAST_LEVEL * signals.mean
    base = signals.mean + signals.span * trial.base
    summit = base + signals.span * trial.height
    base, summit = (xp.where(signals.are_counts & (a < least), least, a) for a in (base, summit))
    return base, summit
