"""Polynomials defined by a three-term recurrence, on an interval mapped to [-1, 1].

Series are summed by Clenshaw's recurrence (Mathematical Tables and Other Aids to Computation 9,
1955).
"""

from collections.abc import Callable
from typing import Any

from .._arrays import as_divisor, largest, nonzero
from .._backend import Array, DType, Node, Step, backend_of, tree_map
from .._data import Coordinate, Predictors
from .._doubled import Doubled
from .working import WorkingBasis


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

    def map_exactly(self, x: Coordinate) -> Doubled:
        half = backend_of(x).rounded(self.half)
        return (x.exactly() - self.lower.exactly() - Doubled.of(half)) / nonzero(half)


class RecurrenceBasis(WorkingBasis):
    """p₀ = 1 and pₖ₊₁ = aₖ·z·pₖ - cₖ·pₖ₋₁, for Chebyshev's or Legendre's aₖ and cₖ."""

    interval: Interval
    family: str
    degree: int
    _static = ("family", "degree")

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (True,) * (self.degree + 1)

    def recurrence(self, count: int) -> tuple[list[float], list[float]]:
        """aₖ and cₖ for k < `count`."""
        if self.family == "chebyshev":
            return [2.0 if k else 1.0 for k in range(count)], [1.0] * count
        return [(2 * k + 1) / (k + 1) for k in range(count)], [k / (k + 1) for k in range(count)]

    def columns(self, x: Predictors, real: DType) -> Array:
        z = self.interval.map(x[0], real)
        backend = backend_of(z)
        one, twice = backend.full((), 1, real), 2 * z

        def next_term(previous: Array, _: Array, a: Any, c: Any) -> tuple[Array, Array]:
            return (twice, previous) if self.family == "chebyshev" else (a * z, c * previous)

        a, c = self.recurrence(self.degree)
        return backend.recurrence(next_term, one, z, a[1:], c[1:])[: self.degree + 1, ...]

    def exact_columns(self, x: Predictors) -> Doubled:
        z = self.interval.map_exactly(x[0])
        return self.recur_exactly(Doubled.of(backend_of(z).xp.ones_like(z.high)), lambda p: z * p)

    def recur_exactly(self, one: Doubled, times_z: Callable[[Doubled], Doubled]) -> Doubled:
        """Stack the terms, from the recurrence with whole numbers for aₖ·dₖ and cₖ·dₖ."""
        backend, n, dtype = backend_of(one), self.degree + 1, one.high.dtype
        d = [1 if self.family == "chebyshev" else k + 1 for k in range(n)]
        a, c = ([round(v * dk) for v, dk in zip(vs, d, strict=True)] for vs in self.recurrence(n))
        table = backend.asarray([[float(v) for v in vs] for vs in (a, c, d)], dtype)

        def next_term(state: Any, at: Step) -> Any:
            previous, current, terms = state
            a, c = (Doubled.of(table[k, at.j]) for k in (0, 1))
            terms = tree_map(lambda t, new: backend.assign(t, (at.j, ...), new), terms, current)
            return current, (a * times_z(current) - c * previous) / table[2, at.j], terms

        blank = tree_map(lambda a: backend.zeros((n, *a.shape), dtype), one)
        return backend.fori_loop(n, next_term, (tree_map(backend.xp.zeros_like, one), one, blank))[
            2
        ]

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        a, c = self.recurrence(self.degree + 2)
        return clenshaw(coef, self.interval, x[0], order, a[-2::-1], c[:0:-1])

    @property
    def is_chebyshev(self) -> bool:
        return self.family == "chebyshev"

    def extended(self) -> WorkingBasis:
        return self._replace(degree=2 * self.degree)


def clenshaw(coef: Array, interval: Interval, x: Coordinate, order: int, *downward: Any) -> Array:
    """Clenshaw's recurrence bₖ = coefₖ + aₖ·(z - αₖ)·bₖ₊₁ - cₖ₊₁·bₖ₊₂, and its derivatives by x.

    Clenshaw, Math. Tables Aids Comput. 9 (1955). `downward` holds aₖ, cₖ₊₁ and, unless it is
    zero, αₖ, from the highest k down.
    """
    backend = backend_of(coef)
    xp, real = backend.xp, backend.finfo(coef.dtype).real
    z = interval.map(x, real)
    zero = xp.zeros_like(coef[:, :1] * z)
    if order >= coef.shape[1]:
        return zero * z

    def step(state: Any, term: Array, a: Any, c: Any, alpha: Any = None) -> Any:
        last, before = state
        sources = [term, *(d * a * last[d - 1] for d in range(1, order + 1))]
        slope = a * (z if alpha is None else z - alpha)
        new = (s + slope * b1 - c * b2 for s, b1, b2 in zip(sources, last, before, strict=True))
        return tuple(new), last

    # Partial sums can be far smaller or larger than the curve, and leave the range before it does.
    scale = as_divisor(backend.detach(largest(coef)), backend)
    terms, start = (
        xp.flip(xp.matrix_transpose(coef / scale), axis=0)[..., None],
        (zero,) * (order + 1),
    )
    sums, _ = backend.scan(step, (start, start), terms, *downward)
    curve, half = sums[order] * scale, backend.cast(nonzero(interval.half), real)
    for _ in range(order):
        curve = curve / half
    return curve
