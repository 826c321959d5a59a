"""The samples of a fit: which points are valid, what each weighs, and the range of their x.

`Samples` holds a batch as it was given. `Observations.of` takes one tile of it, and finds the mask
of its valid points and its `Weights`.
"""

import functools
import math
import operator
from typing import NamedTuple, Self

from .._arrays import largest, nonzero
from .._backend import Array, Backend, DType, Node, backend_of, compiled, tree_map
from .coordinate import Coordinate, Predictors


class Weights(Node):
    """The diagonal weight matrix W of each signal, with zeros at its gaps.

    Arrays are `(signals or 1, points)`. They stay as given until a block of them is needed.
    """

    #: The validity mask; None if no point is known to be missing.
    valid: Array | None
    sigma: Array | None
    weights: Array | None
    count: Array  # (signals or 1,), of the valid points
    dtype: DType
    _static = ("dtype",)

    @classmethod
    def identity(cls, points: int, dtype: DType, backend: Backend) -> Self:
        count = backend.full((1,), points, backend.xp.int32)
        return cls(valid=None, sigma=None, weights=None, count=count, dtype=dtype)

    @property
    def is_binary(self) -> bool:
        """Whether every valid point has weight one."""
        return self.sigma is None and self.weights is None

    def block(self, points: slice) -> Self:
        return tree_map(lambda a: a[:, points] if a.ndim == 2 else a, self)

    def zero_gaps(self, a: Array) -> Array:
        """`a` `(signals or 1, k, points)` with zeros at the gaps, even in place of NaN."""
        return a if self.valid is None else backend_of(a).keep(self.valid[:, None, :], a)

    def diagonal(self) -> Array:
        """The weights; None if all are one."""
        backend = backend_of(self.count)
        if self.is_binary:
            return None if self.valid is None else backend.cast(self.valid, self.dtype)
        sigma, weights = self.given()
        weights = backend.cast(weights if sigma is None else 1 / (sigma * sigma), self.dtype)
        return weights if self.valid is None else backend.keep(self.valid, weights)

    def sqrt(self, scale: Array | float = 1.0) -> Array:
        """√weight / `scale`, zero at the gaps in its derivatives too; None if all weigh one.

        Binary weights need no scale, and take none.
        """
        if self.is_binary:
            return self.diagonal()
        backend = backend_of(self.count)
        xp, (sigma, weights) = backend.xp, self.given()
        given = weights if sigma is None else sigma * scale
        given = given if self.valid is None else xp.where(self.valid, given, 1)
        values = backend.cast(xp.sqrt(given) / scale if sigma is None else 1 / given, self.dtype)
        return values if self.valid is None else backend.keep(self.valid, values)

    def normalised_sqrt(self) -> tuple[Array | None, Array | float]:
        """`sqrt` over its largest value, and that value `(signals or 1, 1)`, as a constant."""
        if self.is_binary:
            return self.diagonal(), 1.0
        scale = nonzero(backend_of(self.count).detach(largest(self.sqrt())))
        return self.sqrt(scale), scale

    def given(self) -> list[Array]:
        """sigma and weights, in their own precision where that is more than y's."""
        backend = backend_of(self.count)
        return [
            a if a is None or a.dtype == backend.xp.float64 else backend.cast(a, self.dtype)
            for a in (self.sigma, self.weights)
        ]


class Samples(Node):
    """The data of a fit as given: every leaf is `(signals or 1, points)`, and y has every row."""

    y: Array
    x: Predictors
    sigma: Array | None
    weights: Array | None
    where: Array | None
    masked: tuple[Array, ...]
    #: Signals that a per-signal option has already made `NONFINITE`, `(signals or 1, 1)`.
    invalid: Array | None
    dtype: DType
    propagate: bool
    _static = ("dtype", "propagate")

    @property
    def is_weighted(self) -> bool:
        return self.sigma is not None or self.weights is not None

    def only(self, signals: Array) -> Self:
        """The same samples, with every point of the other signals a gap."""
        chosen = signals[:, None]
        return self._replace(where=chosen if self.where is None else chosen & self.where)

    def without(self, points: Array) -> Self:
        """The same samples, with gaps at those `points` too."""
        return self._replace(masked=(*self.masked, points))

    def shared(self) -> Self:
        """One signal of zeros, with only the gaps and weights that all signals share."""
        if self.y.shape[0] == 1:
            return self

        def if_shared(a: Array | None) -> Array | None:
            return a if a is not None and a.shape[0] == 1 else None

        backend = backend_of(self.y)
        return self._replace(
            y=backend.xp.broadcast_to(backend.zeros((), self.dtype), (1, self.y.shape[1])),
            sigma=if_shared(self.sigma),
            weights=if_shared(self.weights),
            where=if_shared(self.where),
            masked=tuple(mask for mask in self.masked if mask.shape[0] == 1),
            invalid=if_shared(self.invalid),
        )

    def masks(self) -> list[Array]:
        """Each is True at the points to use."""
        masks = [~mask for mask in self.masked]
        return masks if self.where is None else [*masks, self.where]


class Observations(NamedTuple):
    """A tile of signals and the mask of its valid points. Values at the gaps are never read."""

    samples: Samples
    weights: Weights
    valid: Array  # (signals, points)
    invalid: Array  # (signals,); an infinite y is not flagged here, but makes the sums non-finite

    @classmethod
    def of(cls, samples: Samples, undefined: Array | None = None) -> "Observations":
        """A signal is invalid if it uses a bad value, or a point where a term is `undefined`."""
        backend, y = backend_of(samples.y), samples.y
        wanted, numbers, legal = _conditions(samples)
        valid = _all_of([*wanted, *numbers, y == y])
        count = backend.count(valid)
        legal += [] if undefined is None else [~undefined]
        invalid = backend.zeros(y.shape[:1], backend.xp.bool)
        if legal:
            invalid = uses_any(valid, ~_all_of(legal))
        if samples.invalid is not None:
            invalid = invalid | samples.invalid[:, 0]
        if samples.propagate:
            invalid = invalid | has_nan(samples)
        weights = Weights(
            valid=valid if backend.may_any(count != y.shape[1]) else None,
            sigma=samples.sigma,
            weights=samples.weights,
            count=count,
            dtype=backend.finfo(samples.dtype).real,
        )
        return cls(samples, weights, valid, invalid)

    def y(self) -> Array:
        """y, with zeros at the gaps."""
        backend = backend_of(self.valid)
        y = backend.cast(self.samples.y, self.samples.dtype)
        return y if self.weights.valid is None else backend.keep(self.valid, y)

    def sqrt_weight(self) -> tuple[Array, Array]:
        """√weight over its largest value, and that value, both with a row for each signal."""
        backend, dtype = backend_of(self.valid), self.weights.dtype
        values, scale = self.weights.normalised_sqrt()
        values = backend.cast(self.valid, dtype) if values is None else values
        ones = backend.full((self.valid.shape[0], 1), 1, dtype)
        return backend.xp.broadcast_to(values, self.valid.shape), scale * ones


def uses_any(valid: Array, bad: Array) -> Array:
    """Whether each signal uses a `bad` point. The search is skipped if there are none."""
    backend = backend_of(valid)
    xp = backend.xp
    return backend.if_any(
        bad, lambda: xp.any(valid & bad, axis=-1), lambda: backend.zeros(valid.shape[:1], xp.bool)
    )


def has_nan(samples: Samples) -> Array:
    """Whether each signal has a NaN at a point that nothing else removed."""
    wanted, numbers, _ = _conditions(samples)
    missing = ~_all_of([*numbers, samples.y == samples.y])
    return backend_of(missing).xp.any(_all_of([*wanted, missing]), axis=-1)


def _conditions(samples: Samples) -> tuple[list[Array], list[Array], list[Array]]:
    """Masks of the points not removed on purpose, of those free of NaN, and of legal values."""
    backend = backend_of(samples.y)
    xp, wanted = backend.xp, list(map(operator.invert, samples.masked))
    if samples.where is not None:
        wanted.append(samples.where)
    numbers, legal = [], []
    for x in samples.x:
        finite = xp.isfinite(x.high)
        if backend.may_any(~finite):
            numbers.append(x.high == x.high)
            legal.append(finite)
    if (sigma := samples.sigma) is not None:
        if backend.finfo(sigma.dtype).is_floating:
            wanted.append(sigma != math.inf)
            numbers.append(sigma == sigma)
        legal.append(sigma > 0)
    if (weights := samples.weights) is not None:
        wanted.append(weights != 0)
        numbers.append(weights == weights)
        legal.append((weights > 0) & xp.isfinite(weights))
    return wanted, numbers, legal


_all_of = functools.partial(functools.reduce, operator.and_)


#: Two columns `(signals or 1, 1)`; (-1, 1) for a signal with no x to measure.
Range = tuple[Coordinate, Coordinate]


@compiled
def finite_range(x: Coordinate) -> Range:
    return backend_of(x.high).map_differentiable(_range, x, 16 * x.high.shape[1])


@compiled
def valid_range(samples: Samples) -> Range:
    """The range of x in use: one for all the signals if they share x."""
    samples = samples.shared() if samples.x[0].high.shape[0] == 1 else samples
    return own_ranges(samples)


def own_ranges(samples: Samples) -> Range:
    """The range of the x that each signal of a batch uses."""
    return backend_of(samples.y).map_differentiable(
        lambda tile: own_range(Observations.of(tile)), samples, 32 * samples.y.shape[1]
    )


def own_range(points: Observations) -> Range:
    return _range(points.samples.x[0], points.weights.valid)


def scale_about(ends: Range, origin: Coordinate) -> Array:
    """The furthest that a range lies from `origin`, or 1 if it lies on it; as a constant."""
    backend, (lower, upper) = backend_of(origin.high), ends
    furthest = backend.xp.maximum(abs(lower.minus(origin)), abs(upper.minus(origin)))
    return nonzero(backend.detach(furthest))


def _range(x: Coordinate, valid: Array | None = None) -> Range:
    backend = backend_of(x.high)
    xp, values = backend.xp, x.values
    skipped = ~xp.isfinite(values) if valid is None else ~(valid & xp.isfinite(values))
    any_skipped = backend.may_any(skipped)

    def end(pick: Array, sign: int) -> Coordinate:
        worst = -sign * math.inf
        candidates = xp.where(skipped, worst, values) if any_skipped else values
        high, low = pick(candidates, axis=-1, keepdims=True), None
        if x.low is not None:
            tied = xp.where(candidates != high, worst, x.low)
            low = backend.keep(high != worst, pick(tied, axis=-1, keepdims=True))
        high = xp.where(high == worst, sign, high) if any_skipped else high
        return Coordinate(high=high, low=low, dtype=x.dtype)

    return end(xp.min, -1), end(xp.max, 1)
