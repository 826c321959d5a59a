"""A batch of signals, and which of their points are in use."""

import functools
import operator
from typing import NamedTuple, Self

from .._backend import Array, DType, Node, backend_of, tree_map
from .coordinate import Predictors


class Samples(Node):
    """The data of a fit as given: every leaf is `(signals or 1, points)`, and y has every row."""

    x: Predictors
    y: Array
    sigma: Array | None
    weights: Array | None
    where: Array | None
    masked: tuple[Array, ...]
    #: Signals that a per-signal option has already made `NONFINITE`, `(signals or 1, 1)`.
    spoiled: Array | None
    dtype: DType
    propagate: bool
    _static = ("dtype", "propagate")

    def block(self, span: slice) -> Self:
        """A run of points of every signal."""
        cut = tree_map(lambda a: a[:, span], self._replace(spoiled=None))
        return cut._replace(spoiled=self.spoiled)

    def only(self, signals: Array) -> Self:
        """The same samples, with every point of the other signals a gap."""
        chosen = signals[:, None]
        return self._replace(where=chosen if self.where is None else chosen & self.where)

    def shared_part(self) -> Self:
        """One signal of zeros, with only the gaps and weights that all signals share."""
        if self.y.shape[0] == 1:
            return self

        def shared(a: Array | None) -> Array | None:
            return a if a is not None and a.shape[0] == 1 else None

        backend = backend_of(self.y)
        return self._replace(
            y=backend.xp.broadcast_to(backend.zeros((), self.dtype), (1, self.y.shape[1])),
            sigma=shared(self.sigma),
            weights=shared(self.weights),
            where=shared(self.where),
            masked=tuple(mask for mask in self.masked if mask.shape[0] == 1),
            spoiled=shared(self.spoiled),
        )


class Points(NamedTuple):
    """A tile of signals after screening. Values at the gaps are never to be read."""

    samples: Samples
    used: Array  # (signals, points)
    spoiled: Array  # (signals,); an infinite y is left to show in the arithmetic
    complete: bool  # known to have no gaps

    @property
    def weighted(self) -> bool:
        return self.samples.sigma is not None or self.samples.weights is not None

    def tally(self) -> Array:
        """The number of points in use."""
        backend, (signals, points) = backend_of(self.used), self.used.shape
        if self.complete:
            return backend.full((signals,), points, backend.xp.int32)
        return backend.count(self.used)

    def y(self) -> Array:
        """y, with zeros at the gaps."""
        backend = backend_of(self.used)
        y = backend.cast(self.samples.y, self.samples.dtype)
        return y if self.complete else backend.keep(self.used, y)

    def weight(self) -> Array:
        """The weights, with zeros at the gaps."""
        backend, (sigma, weights) = backend_of(self.used), self._errors()
        real = backend.real_type(self.samples.dtype)
        if not self.weighted:
            return backend.cast(self.used, real)
        weights = weights if sigma is None else 1 / (sigma * sigma)
        return backend.keep(self.used, backend.cast(weights, real))

    def root(self, unit: Array | float = 1.0) -> Array:
        """√weight / `unit`, with zeros at the gaps, in its values and its derivatives."""
        backend, (sigma, weights) = backend_of(self.used), self._errors()
        real = backend.real_type(self.samples.dtype)
        if sigma is not None:
            root = 1 / backend.fill(~self.used, 1, sigma * unit)
        elif weights is not None:
            root = backend.xp.sqrt(backend.fill(~self.used, 1, weights)) / unit
        else:
            return backend.cast(self.used, real) / unit
        return backend.keep(self.used, backend.cast(root, real))

    def _errors(self) -> tuple[Array, Array]:
        """sigma and weights, in their own precision where that is more than y's."""
        backend = backend_of(self.used)
        xp, real = backend.xp, backend.real_type(self.samples.dtype)
        sigma, weights = (
            a if a is None or a.dtype == xp.float64 else backend.cast(a, real)
            for a in (self.samples.sigma, self.samples.weights)
        )
        return sigma, weights


def screen(samples: Samples) -> Points:
    """Find the points in use, and the signals that a bad value among them spoils."""
    backend = backend_of(samples.y)
    xp, y = backend.xp, samples.y
    wanted, numbers, valid = _conditions(samples)
    used = _all_of([*wanted, *numbers, y == y])

    spoiled = backend.zeros((y.shape[0],), xp.bool)
    if samples.spoiled is not None:
        spoiled = spoiled | samples.spoiled[:, 0]
    for sound in valid:
        spoiled = spoiled | uses_any(used, ~sound)
    if samples.propagate:
        spoiled = spoiled | has_nan(samples)
    return Points(samples, used, spoiled, complete=backend.surely_all(used))


def uses_any(used: Array, bad: Array) -> Array:
    """Whether each signal uses a `bad` point. There are seldom any, and then it need not look."""
    backend = backend_of(used)
    xp = backend.xp
    return backend.if_any(
        bad, lambda: xp.any(used & bad, axis=-1), lambda: backend.zeros(used.shape[:1], xp.bool)
    )


def has_nan(samples: Samples) -> Array:
    """Whether each signal has a NaN at a point that nothing else removed."""
    wanted, numbers, _ = _conditions(samples)
    missing = ~_all_of([*numbers, samples.y == samples.y])
    return backend_of(missing).xp.any(_all_of([*wanted, missing]), axis=-1)


def _conditions(samples: Samples) -> tuple[list[Array], list[Array], list[Array]]:
    """Masks of the points not removed on purpose, of those free of NaN, and of valid values."""
    backend = backend_of(samples.y)
    xp, infinity = backend.xp, float("inf")
    wanted = [~mask for mask in samples.masked]
    if samples.where is not None:
        wanted.append(samples.where)
    numbers, valid = [], []
    for x in samples.x:
        finite = xp.isfinite(x.high)
        if not backend.surely_all(finite):
            numbers.append(x.high == x.high)
            valid.append(finite)
    if (sigma := samples.sigma) is not None:
        if xp.isdtype(sigma.dtype, "real floating"):
            wanted.append(sigma != infinity)
            numbers.append(sigma == sigma)
        valid.append(sigma > 0)
    if (weights := samples.weights) is not None:
        wanted.append(weights != 0)
        numbers.append(weights == weights)
        valid.append((weights > 0) & xp.isfinite(weights))
    return wanted, numbers, valid


def _all_of(masks: list[Array]) -> Array:
    return functools.reduce(operator.and_, masks)
