"""A batch of signals as it was given, and a tile of it with its validity mask."""

import functools
import math
import operator
from typing import NamedTuple, Self

from .._backend import Array, DType, Node, backend_of
from .coordinate import Predictors
from .weights import Weights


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

    def own_masks(self) -> list[Array]:
        """The masks that differ between signals, True at the points to use."""
        masks = [~mask for mask in self.masked if mask.shape[0] != 1]
        return masks if self.where is None or self.where.shape[0] == 1 else [*masks, self.where]


class Observations(NamedTuple):
    """A tile of signals and the mask of its valid points. Values at the gaps are never read."""

    samples: Samples
    weights: Weights
    valid: Array  # (signals, points)
    invalid: Array  # (signals,); an infinite y is left to show in the arithmetic

    @classmethod
    def of(cls, samples: Samples, undefined: Array | None = None) -> "Observations":
        """A signal is invalid if it uses a bad value, or a point where a term is `undefined`."""
        backend, y = backend_of(samples.y), samples.y
        wanted, numbers, sound = _conditions(samples)
        valid = _all_of([*wanted, *numbers, y == y])
        count = backend.count(valid)
        sound += [] if undefined is None else [~undefined]
        invalid = backend.zeros(y.shape[:1], backend.xp.bool)
        if sound:
            invalid = uses_any(valid, ~_all_of(sound))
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
    """Whether each signal uses a `bad` point. There are seldom any, and then it need not look."""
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
    """Masks of the points not removed on purpose, of those free of NaN, and of sound values."""
    backend = backend_of(samples.y)
    xp, wanted = backend.xp, list(map(operator.invert, samples.masked))
    if samples.where is not None:
        wanted.append(samples.where)
    numbers, sound = [], []
    for x in samples.x:
        finite = xp.isfinite(x.high)
        if backend.may_any(~finite):
            numbers.append(x.high == x.high)
            sound.append(finite)
    if (sigma := samples.sigma) is not None:
        if backend.finfo(sigma.dtype).is_floating:
            wanted.append(sigma != math.inf)
            numbers.append(sigma == sigma)
        sound.append(sigma > 0)
    if (weights := samples.weights) is not None:
        wanted.append(weights != 0)
        numbers.append(weights == weights)
        sound.append((weights > 0) & xp.isfinite(weights))
    return wanted, numbers, sound


_all_of = functools.partial(functools.reduce, operator.and_)
