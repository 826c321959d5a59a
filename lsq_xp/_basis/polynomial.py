"""Powers of x in the user's own units, solved as Chebyshev polynomials."""

import math
from collections.abc import Sequence
from typing import Any

from .._arrays import multiply, nonzero
from .._backend import Array, DType, backend_of, tree_map
from .._checks import check_degree, check_terms, length_of
from .._data import Coordinate, Predictors, Range, scale_about
from .._doubled import Doubled
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .parameter import Parameter
from .recurrence import Interval, RecurrenceBasis
from .working import WorkingBasis, combine


class Polynomial(Basis):
    """Powers of x - `origin`, from the lowest up.

    Parameters
    ----------
    degree : int or sequence of int
        The highest power, or the powers to use: `Polynomial([0, 2])` is a + b·x².
    origin : number, date or array with one value per signal
    name : str, optional
        A prefix for the labels of the terms.

    Notes
    -----
    A fit is solved and evaluated in Chebyshev polynomials on the range of x, and only `coef` and
    `cov` are converted. Picked powers cannot be shifted, so they are only scaled.
    """

    powers: tuple[int, ...]
    _origin: Parameter
    _static = ("powers",)

    def __init__(
        self, degree: int | Sequence[int], origin: Any = 0, *, name: str | None = None
    ) -> None:
        self.__setstate__(
            {
                "powers": _read_powers(degree),
                "_origin": Parameter.of(origin, "origin"),
                "name": check_name(name),
            }
        )

    @property
    def degree(self) -> int:
        """The highest power."""
        return self.powers[-1]

    @property
    def origin(self) -> Any:
        """Where x is counted from."""
        return self._origin.value

    def __repr__(self) -> str:
        origin = "" if self._origin.number == 0 else f", origin={self._origin}"
        degree = self.degree if self._is_complete() else list(self.powers)
        return f"Polynomial({degree}{origin}{self._name_argument()})"

    def _is_complete(self) -> bool:
        return len(self.powers) == self.degree + 1

    def _own_labels(self) -> tuple[str, ...]:
        return tuple({0: "1", 1: "x"}.get(k, f"x^{k}") for k in self.powers)

    def _constant(self) -> int | None:
        return 0 if self.powers[0] == 0 else None

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        self._need_one_predictor(spec)
        unit = spec.backend.full((1, 1), 1, spec.dtype)
        return PowerBasis(origin=spec.place(self._origin), unit=unit, powers=self.powers)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        self._need_one_predictor(binding)
        origin = binding.place(self._origin)
        if self._is_complete() and not binding.keeps_terms:
            lower, upper = binding.valid_range
            interval = Interval(lower=lower, upper=upper)
            working = ShiftedChebyshevBasis(
                interval=interval, origin=origin, family="chebyshev", degree=self.degree
            )
            return working, self
        unit = scale_about(binding.valid_range, origin)
        return PowerBasis(origin=origin, unit=unit, powers=self.powers), self


def _read_powers(degree: Any) -> tuple[int, ...]:
    if not isinstance(degree, list | tuple | range) and not getattr(degree, "ndim", 0):
        return tuple(range(check_degree("degree", degree) + 1))
    check_terms("degree", length_of(degree))
    powers = sorted(check_degree("each power in degree", k) for k in degree)
    if not powers or len(set(powers)) < len(powers):
        raise ValueError(f"degree must list one or more distinct powers, not {degree!r:.60}")
    return tuple(powers)


class PowerBasis(WorkingBasis):
    """Chosen powers of (x - origin) / unit."""

    origin: Coordinate
    unit: Array
    powers: tuple[int, ...]
    _static = ("powers",)

    @property
    def changes_basis(self) -> bool:
        return True

    @property
    def bounded(self) -> tuple[bool, ...]:
        return (False,) * len(self.powers)

    def columns(self, x: Predictors, real: DType, order: int = 0) -> Array:
        backend = backend_of(x)
        z = backend.cast(x[0].minus(self.origin) / self.unit, real)
        terms = [z ** (k - order) if k > order else backend.xp.ones_like(z) for k in self.powers]
        if order:
            terms = [
                float(math.perm(k, order)) * t for k, t in zip(self.powers, terms, strict=True)
            ]
        return backend.xp.stack(terms)

    def exact_columns(self, x: Predictors) -> Doubled:
        z = (x[0].exactly() - self.origin.exactly()) / self.unit
        xp = backend_of(z).xp
        terms = [Doubled.of(xp.ones_like(z.high))]
        for _ in range(self.powers[-1]):
            terms.append(terms[-1] * z)
        return tree_map(lambda *parts: xp.stack(parts), *(terms[k] for k in self.powers))

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        backend = backend_of(coef)
        real = backend.finfo(coef.dtype).real
        curve = combine(coef, self.columns(x, real, order))
        for _ in range(min(order, self.powers[-1])):
            curve = curve / backend.cast(self.unit, real)
        return curve

    def sqrt_scale(self) -> Array:
        return _sqrt_scale(self.unit, self.powers)


class ShiftedChebyshevBasis(RecurrenceBasis):
    """Chebyshev polynomials on an interval, standing in for the powers of x - origin."""

    origin: Coordinate

    @property
    def changes_basis(self) -> bool:
        return True

    @property
    def working_domain(self) -> Range:
        return self.interval.lower, self.interval.upper

    def on_domain(self, domain: Range) -> WorkingBasis:
        return self._replace(interval=Interval(lower=domain[0], upper=domain[1]))

    def expand(self, rows: Array, low: Array | None = None) -> Array:
        if low is not None:
            return self._expand_exactly(Doubled.of(rows, low))
        # With v = (x - origin) / half, z = v + shift. Run the recurrence on polynomials in v.
        backend, half = backend_of(rows), self.interval.half
        xp = backend.xp
        shift = (self.origin.minus(self.interval.lower) - half) / nonzero(half)
        zero = backend.zeros((shift.shape[0], self.degree + 1), shift.dtype)
        one = zero + backend.cast(backend.arange(self.degree + 1) == 0, shift.dtype)

        def next_term(previous: Array, current: Array, a: Any, c: Any) -> tuple[Array, Array]:
            times_v = xp.concat([zero[:, :1], current[:, :-1]], axis=1)
            return a * shift, c * previous - a * times_v

        terms = backend.recurrence(next_term, zero, one, *self.recurrence(self.degree))
        polynomials = xp.permute_dims(terms[1:, ...], (1, 0, 2))
        return multiply(rows, backend.cast(polynomials, rows.dtype))

    def _expand_exactly(self, rows: Doubled) -> Array:
        backend, shift = backend_of(rows), self.interval.map_exactly(self.origin)
        xp, n = backend.xp, self.degree + 1
        zero = xp.zeros_like(shift.high)
        one = Doubled.of(zero + backend.cast(backend.arange(n) == 0, zero.dtype))

        def times_z(p: Doubled) -> Doubled:
            return tree_map(lambda a: xp.concat([zero, a[:, : n - 1]], axis=1), p) + shift * p

        polynomials = self.recur_exactly(one, times_z)
        polynomials = tree_map(lambda a: xp.permute_dims(a, (1, 0, 2))[:, None, ...], polynomials)
        return (polynomials * rows[..., None]).sum(axis=-2).high

    def sqrt_scale(self) -> Array:
        return _sqrt_scale(nonzero(self.interval.half), range(self.degree + 1))


def _sqrt_scale(unit: Array, powers: Sequence[int]) -> Array:
    return unit ** backend_of(unit).asarray([-k / 2 for k in powers], unit.dtype)
