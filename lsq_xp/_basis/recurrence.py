"""Polynomials defined by a three-term recurrence, on an interval mapped to [-1, 1]."""

from typing import Any

from .._arrays import nonzero
from .._backend import Array, DType, Node, backend_of
from .._samples import Coordinate, Predictors
from .form import Form


class Interval(Node):
    """The affine map of x to z in [-1, 1]."""

    lower: Coordinate
    upper: Coordinate

    @property
    def half(self) -> Array:
        """Half the width. An interval of no width maps its one point to 0."""
        return 0.5 * self.upper.minus(self.lower)

    def map(self, x: Coordinate, real: DType) -> Array:
        half = self.half
        return backend_of(half).cast((x.minus(self.lower) - half) / nonzero(half), real)


class RecurrenceForm(Form):
    """p₀ = 1 and pₖ₊₁ = aₖ·z·pₖ - cₖ·pₖ₋₁, for Chebyshev's or Legendre's aₖ and cₖ."""

    interval: Interval
    family: str
    degree: int
    _static = ("family", "degree")

    @property
    def bounded(self) -> tuple[bool, ...]:
        return (True,) * (self.degree + 1)

    def recurrence(self, count: int) -> tuple[list[float], list[float]]:
        """aₖ and cₖ for k < `count`."""
        if self.family == "chebyshev":
            return [2.0 if k else 1.0 for k in range(count)], [1.0] * count
        return [(2 * k + 1) / (k + 1) for k in range(count)], [k / (k + 1) for k in range(count)]

    def columns(self, x: Predictors, real: DType) -> Array:
        z = self.interval.map(x[0], real)
        backend = backend_of(z)
        ones, twice = backend.xp.broadcast_to(backend.full((), 1, real), z.shape), 2 * z

        def next_term(previous: Array, _: Array, a: Any, c: Any) -> tuple[Array, Array]:
            return (twice, previous) if self.family == "chebyshev" else (a * z, c * previous)

        a, c = self.recurrence(self.degree)
        return backend.recur(next_term, ones, z, a[1:], c[1:])[: self.degree + 1, ...]

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        """Clenshaw's recurrence bₖ = coefₖ + aₖ·z·bₖ₊₁ - cₖ₊₁·bₖ₊₂, and its derivatives by z."""
        backend = backend_of(coef)
        xp, real = backend.xp, backend.real_type(coef.dtype)
        z = self.interval.map(x[0], real)
        zero = xp.zeros_like(coef[:, :1] * z)
        if order > self.degree:
            return zero * z

        def step(state: Any, term: Array, a: Any, c: Any) -> Any:
            last, before = state
            sources = [term, *(d * a * last[d - 1] for d in range(1, order + 1))]
            slope = a * z
            new = (s + slope * b1 - c * b2 for s, b1, b2 in zip(sources, last, before, strict=True))
            return tuple(new), last

        a, c = self.recurrence(self.degree + 2)
        downward = xp.flip(xp.matrix_transpose(coef), axis=0)[..., None]
        start = (zero,) * (order + 1)
        sums, _ = backend.scan(step, (start, start), downward, a[-2::-1], c[:0:-1])
        curve, half = sums[order], backend.cast(nonzero(self.interval.half), real)
        for _ in range(order):
            curve = curve / half
        return curve

    def doubled(self) -> Form | None:
        return self._replace(degree=2 * self.degree) if self.family == "chebyshev" else None
