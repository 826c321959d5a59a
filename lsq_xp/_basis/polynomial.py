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
from .product import ProductBasis, count_terms, factor_terms
from .recurrence import Interval, RecurrenceBasis
from .working import Rows, WorkingBasis, combine


class Polynomial(Basis):
    """Powers of x - `origin`, from the lowest up.

    If x is a tuple of predictors, the terms are the products of that total degree, in the order
    1, x₀, x₁, x₀², x₀x₁, x₁², … `len` counts the terms for one predictor, but that of a fit's
    `basis` counts them all. `Polynomial(2) * Polynomial(2)` has degree 2 in each instead.

    Parameters
    ----------
    degree : int or sequence of int
        The highest power, or the powers to use: `Polynomial([0, 2])` is a + b·x².
    origin : number, date or array with one value per signal
        With several predictors it is one number or date, for all of them.
    name : str, optional
        A prefix for the labels of the terms.

    Notes
    -----
    A fit is solved and evaluated in Chebyshev polynomials on the range of x, and only `coef` and
    `cov` are converted. Picked powers cannot be shifted, so they are only scaled.
    """

    powers: tuple[int, ...]
    _origin: Parameter
    _variables: int | None = None  # once a fit has had a tuple of predictors
    _static = ("powers", "_variables")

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
        if self._variables is None:
            return tuple(_power("x", k) for k in self.powers)
        return tuple(
            "*".join(_power(f"x{i}", k) for i, k in enumerate(term) if k) or "1"
            for term in factor_terms((self.degree + 1,) * self._variables, self.powers)
        )

    def _constant(self) -> int | None:
        return 0 if self.powers[0] == 0 else None

    def _predictors(self) -> int | None:
        return self._variables

    def _for_predictors(self, count: int) -> "Polynomial":
        if self._variables is not None:
            return self
        if self._origin.array is not None and self._origin.array.ndim:
            raise ValueError(
                "with a tuple of predictors, origin must be one number for all of them, but its "
                f"shape is {tuple(self._origin.array.shape)}; subtract each origin from its "
                "predictor"
            )
        check_terms(f"degree, for {count} predictors,", count_terms(count, self.powers))
        return self._replace(_variables=count)

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        if spec.several or self._variables is not None:
            self._for_predictors(len(spec.units))._need_predictors(spec)
            factors = spec.for_each_predictor(lambda _, one: self._factor()._working_basis(one))
            return ProductBasis(factors=factors, degrees=self.powers)
        unit = spec.backend.full((1, 1), 1, spec.dtype)
        return PowerBasis(origin=spec.place(self._origin), unit=unit, powers=self.powers)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        shifted = self._is_complete()
        if not binding.several and self._variables is None:
            return self._on_range(binding, shifted), self
        basis = self._for_predictors(len(binding.units))
        basis._need_predictors(binding)
        factor = self._factor()
        factors = binding.for_each_predictor(lambda _, one: factor._on_range(one, shifted))
        return ProductBasis(factors=factors, degrees=self.powers), basis

    def _on_range(self, binding: Binding, shifted: bool) -> WorkingBasis:
        origin, (lower, upper) = binding.place(self._origin), binding.valid_range
        if not shifted:
            unit = scale_about((lower, upper), origin)
            return PowerBasis(origin=origin, unit=unit, powers=self.powers)
        interval = Interval(lower=lower, upper=upper)
        return ShiftedChebyshevBasis(
            interval=interval, origin=origin, family="chebyshev", degree=self.degree
        )

    def _factor(self) -> "Polynomial":
        """All the powers that one of several predictors needs."""
        return self._replace(powers=tuple(range(self.degree + 1)), _variables=None)


def _power(symbol: str, k: int) -> str:
    return {0: "1", 1: symbol}.get(k, f"{symbol}^{k}")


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
    def order_one(self) -> tuple[bool, ...]:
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
    def mixed(self) -> tuple[bool, ...]:
        return (True,) * self.degree + (False,)

    @property
    def working_domain(self) -> Range:
        return self.interval.lower, self.interval.upper

    def on_domain(self, domain: Range) -> WorkingBasis:
        return self._replace(interval=Interval(lower=domain[0], upper=domain[1]))

    def expand(self, rows: Rows) -> Rows:
        if isinstance(rows, Doubled):
            return self._expand_exactly(rows)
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

    def _expand_exactly(self, rows: Doubled) -> Doubled:
        backend, shift = backend_of(rows), self.interval.map_exactly(self.origin)
        xp, n = backend.xp, self.degree + 1
        zero = xp.zeros_like(shift.high)
        one = Doubled.of(zero + backend.cast(backend.arange(n) == 0, zero.dtype))

        def times_z(p: Doubled) -> Doubled:
            return tree_map(lambda a: xp.concat([zero, a[:, : n - 1]], axis=1), p) + shift * p

        polynomials = self.recur_exactly(one, times_z)
        polynomials = tree_map(lambda a: xp.permute_dims(a, (1, 0, 2))[:, None, ...], polynomials)
        return (polynomials * rows[..., None]).sum(axis=-2)

    def sqrt_scale(self) -> Array:
        return _sqrt_scale(nonzero(self.interval.half), range(self.degree + 1))


def _sqrt_scale(unit: Array, powers: Sequence[int]) -> Array:
    return unit ** backend_of(unit).asarray([-k / 2 for k in powers], unit.dtype)
