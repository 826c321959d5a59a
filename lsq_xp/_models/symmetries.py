"""The changes of a model's parameters that leave its curve as it is.

Each is a signed permutation and a shift, so it carries the covariance along exactly. `preferred`
says which form a fit reports. `alternative` is the form to try if a guess contradicts the limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._backend import Array, backend_of
from .._nonlinear.symmetry import Change
from .limits import Limits


@dataclass(frozen=True)
class Width:
    """A parameter that enters only by its square. It is reported as positive."""

    index: int

    def preferred(self, p: Sequence[Array], start: Sequence[Array]) -> tuple[Array, Change]:
        return p[self.index] < 0, self.alternative(p, ())

    def alternative(self, p: Sequence[Array], known: Sequence[Limits]) -> Change:
        return Change({self.index: (self.index, -1, 0.0)})


@dataclass(frozen=True)
class Levels:
    """The two levels of a step trade places if its slope changes sign.

    The bottom is reported as the lower, unless the start had them the other way.
    """

    bottom: int
    top: int
    slope: int

    def preferred(self, p: Sequence[Array], start: Sequence[Array]) -> tuple[Array, Change]:
        turned = (p[self.bottom] > p[self.top]) & (start[self.bottom] <= start[self.top])
        return turned, self.alternative(p, ())

    def alternative(self, p: Sequence[Array], known: Sequence[Limits]) -> Change:
        bottom, top, slope = self.bottom, self.top, self.slope
        return Change({bottom: (top, 1, 0.0), top: (bottom, 1, 0.0), slope: (slope, -1, 0.0)})


@dataclass(frozen=True)
class HalfTurn:
    """An angle of period π. It is reported within π/2 of zero, or of a start beyond ±π/4."""

    angle: int

    def preferred(self, p: Sequence[Array], start: Sequence[Array]) -> tuple[Array, Change]:
        backend, k = backend_of(p[0]), self.angle
        middle = backend.keep(abs(start[k]) > math.pi / 4, start[k])
        turns = backend.xp.round((middle - p[k]) / math.pi)
        return turns != 0, Change({k: (k, 1, math.pi * turns)})

    def alternative(self, p: Sequence[Array], known: Sequence[Limits]) -> Change:
        k = self.angle
        return Change({k: (k, 1, _half_turns(p[k], known[k]))})


@dataclass(frozen=True)
class QuarterTurn:
    """It swaps the axes of an ellipse. A fit reports them in the roles that its start gave them."""

    first: int
    second: int
    angle: int

    def preferred(self, p: Sequence[Array], start: Sequence[Array]) -> None:
        return None

    def alternative(self, p: Sequence[Array], known: Sequence[Limits]) -> Change:
        first, second, k = self.first, self.second, self.angle
        turn = math.pi / 2 + _half_turns(p[k] + math.pi / 2, known[k])
        return Change({first: (second, 1, 0.0), second: (first, 1, 0.0), k: (k, 1, turn)})


Symmetry = Width | Levels | HalfTurn | QuarterTurn


def _half_turns(angle: Array, limits: Limits) -> Array:
    """The multiple of π that takes `angle` within the limits, or nearest to them."""
    xp = backend_of(angle).xp
    turns = (limits.clip(xp.zeros_like(angle)) - angle) / math.pi
    near = xp.round(turns)
    far = near + xp.sign(turns - near)
    nearer = limits.excess(angle + math.pi * far) < limits.excess(angle + math.pi * near)
    return math.pi * xp.where(nearer, far, near)
