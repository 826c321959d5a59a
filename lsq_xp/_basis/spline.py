"""B-splines, by the recurrence of Cox and de Boor (J. Approx. Theory 6, 1972)."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

from .._arrays import from_rows, gather, nonzero
from .._backend import Array, DType, backend_of, common_backend, leaves, tree_map
from .._checks import broadcast_shapes, check_integer, length_of
from .._data import Coordinate, Predictors, place, read_real
from .._data.coordinate import coordinate_type
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .chebyshev import read_domain
from .parameter import Parameter
from .working import WorkingBasis

MAX_SPLINE_TERMS = 1_000_000
# B-splines of degree k have a condition number near 2ᵏ, which here is all of single precision.
_MAX_DEGREE = 20
_STANDARD = read_domain((-1.0, 1.0))


class BSpline(Basis):
    """The B-splines B₀, B₁, … of a piecewise polynomial: breakpoints + degree - 1 terms.

    Parameters
    ----------
    knots : int or 1-D array
        The number of evenly spaced breakpoints over `domain`, ends included, or the breakpoints
        themselves: numbers or dates, strictly increasing.
    degree : int
        Of each piece, from 0 (steps) to 20. Pieces join with `degree - 1` continuous derivatives.
    domain : (lower, upper), optional
        The first and last breakpoint, if `knots` is a number. Each end is a number, a date, or
        has one value per signal. A fit fills a missing domain with the range of the finite x, per
        signal when x is; elsewhere it means [-1, 1].
    name : str, optional
        A prefix for the labels of the terms.

    Notes
    -----
    Outside the domain the end pieces go on, so that
    `scipy.interpolate.BSpline(basis.knot_vector, coef, degree)` is the same curve everywhere.

    The terms add up to 1, so a spline holds the constant. On its own it may have a million
    terms, and is fitted in time and memory that are linear in the points and the terms.
    `BSpline(x, degree=1)` with a `Roughness` penalty is Whittaker's smoother.
    """

    degree: int
    _count: int  # of the breakpoints
    _breakpoints: Parameter | None  # unless they are evenly spaced
    _domain: tuple[Parameter, Parameter] | None
    _static = ("degree", "_count")

    def __init__(
        self, knots: Any, degree: int = 3, domain: Any = None, *, name: str | None = None
    ) -> None:
        degree = check_integer("degree", degree, least=0, most=_MAX_DEGREE)
        is_count = not isinstance(knots, list | tuple | range) and not getattr(knots, "ndim", 0)
        count = check_integer("knots", knots, least=2) if is_count else length_of(knots)
        if count + degree - 1 > MAX_SPLINE_TERMS:
            raise ValueError(
                f"knots asks for {count + degree - 1:,} terms, and the limit for a spline is "
                f"{MAX_SPLINE_TERMS:,}"
            )
        if not is_count and domain is not None:
            raise ValueError(
                "domain goes with a number of knots; breakpoints that are given have their own ends"
            )
        breakpoints = None if is_count else _read_breakpoints(knots)
        self.__setstate__(
            {
                "degree": degree,
                "name": check_name(name),
                "_count": count if breakpoints is None else leaves(breakpoints)[0].shape[0],
                "_breakpoints": breakpoints,
                "_domain": None if domain is None else read_domain(domain),
            }
        )

    @property
    def domain(self) -> tuple[Any, Any] | None:
        """The first and last breakpoint."""
        if self._breakpoints is not None:
            return self._breakpoints.value[0], self._breakpoints.value[-1]
        return self._domain and (self._domain[0].value, self._domain[1].value)

    @property
    def knot_vector(self) -> Array:
        """The breakpoints, and `degree` more knots past each end, at that end's spacing.

        These are plain numbers, in the unit of x if there was a fit; dates count days since
        1970-01-01. A domain for each signal gives `(*batch, knots)`.
        """
        backend = common_backend(basis=self)
        given = self._domain or (_STANDARD if self._breakpoints is None else (self._breakpoints,))
        units = self._units or (given[0].unit,)
        with backend.active():
            dtype = coordinate_type([p.read(p.unit) for p in given], backend, backend.xp.float32)
            batch = broadcast_shapes(**self._own_batches())
            spec = BatchSpec(backend, dtype, batch, False, units)
            return from_rows(self._working_basis(spec).knot_vector(), batch)

    def __len__(self) -> int:
        """The number of terms."""
        return self._count + self.degree - 1

    def __repr__(self) -> str:
        knots = self._count if self._breakpoints is None else self._breakpoints
        degree = "" if self.degree == 3 else f", degree={self.degree}"
        domain = f", domain={self._domain}" if self._domain else ""
        return f"BSpline({knots}{degree}{domain}{self._name_argument()})"

    def _own_labels(self) -> tuple[str, ...]:
        return tuple(f"B{k}" for k in range(len(self)))

    def _is_spline(self) -> bool:
        return True

    def _own_batches(self) -> dict[str, tuple[int, ...]]:
        return super()._own_batches() if self._breakpoints is None else {}

    def _with_operands(self, part: Callable[[Array, int], Any]) -> Basis:
        return tree_map(lambda a: part(a, int(self._breakpoints is not None)), self)

    def _working_basis(self, spec: BatchSpec) -> "SplineBasis":
        self._need_one_predictor(spec)
        if self._breakpoints is not None:
            return self._on(_place_breakpoints(self._breakpoints, spec))
        standard = (end._replace(unit=spec.unit) for end in _STANDARD)
        lower, upper = (spec.place(end) for end in self._domain or standard)
        if self._domain and leaves(self._domain):
            crossed = upper.minus(lower) < 0
            upper = upper._replace(high=spec.replace_invalid(crossed, upper.values))
        return self._on((lower, upper))

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        if self._domain is not None or self._breakpoints is not None:
            return super()._bind(binding)
        self._need_one_predictor(binding)
        lower, upper = binding.finite_range()
        filled = self._replace(_domain=(binding.as_parameter(lower), binding.as_parameter(upper)))
        return self._on((lower, upper)), filled

    def _on(self, knots: Coordinate | tuple[Coordinate, Coordinate]) -> "SplineBasis":
        return SplineBasis(knots=knots, intervals=self._count - 1, degree=self.degree)


def _read_breakpoints(knots: Any) -> Parameter:
    reading = read_real(knots, "knots")
    numbers, backend = reading.numbers, backend_of(reading.numbers)
    if numbers.ndim != 1 or numbers.shape[0] < 2:
        raise ValueError(
            "knots must be an integer, or a 1-D array of two or more breakpoints, but its shape "
            f"is {tuple(numbers.shape)}"
        )
    if not backend.lazy and backend.is_concrete(numbers):
        with backend.active():
            placed = place(reading, backend, coordinate_type([reading], backend, numbers.dtype))
            if backend.any(~backend.xp.isfinite(placed.values)):
                raise ValueError("knots must be finite, but some are infinite or missing")
            if backend.any(falls := _spacings(placed) <= 0):
                k = int(backend.xp.argmax(backend.cast(falls, backend.xp.int8)))
                raise ValueError(
                    f"knots must be strictly increasing, but knots[{k + 1}] is not above "
                    f"knots[{k}]; sort them, and drop any that repeat"
                )
    return Parameter.of(reading, "knots")


def _place_breakpoints(breakpoints: Parameter, spec: BatchSpec) -> Coordinate:
    """As a row. Traced ones could not be checked before, so bad ones here fail every signal."""
    placed = place(breakpoints.read(spec.unit), spec.backend, spec.dtype)
    row, xp = tree_map(lambda a: a[None, :], placed), spec.backend.xp
    spacings = _spacings(row)
    invalid = ~xp.all(xp.isfinite(spacings) & (spacings > 0), axis=-1, keepdims=True)
    return row._replace(high=spec.replace_invalid(invalid, row.values))


def _spacings(knots: Coordinate) -> Array:
    later, earlier = (tree_map(operator.itemgetter((..., s)), knots) for s in _NEIGHBOURS)
    return later.minus(earlier)


_NEIGHBOURS = slice(1, None), slice(None, -1)


class SplineBasis(WorkingBasis):
    """B-splines, of which `degree + 1` neighbours are not zero at any one point."""

    #: The breakpoints `(1, intervals + 1)`, or the first and last of evenly spaced ones.
    knots: Coordinate | tuple[Coordinate, Coordinate]
    intervals: int
    degree: int
    _static = ("intervals", "degree")

    @property
    def terms(self) -> int:
        return self.intervals + self.degree

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (True,) * self.terms

    def knot_vector(self) -> Array:
        """`(signals or 1, terms + degree + 1)`."""
        backend, degree = backend_of(self.knots), self.degree
        if isinstance(self.knots, tuple):
            (lower, upper), spacing = self.knots, self._even_spacing()
            steps = backend.arange(self.terms + degree + 1, lower.dtype) - degree
            from_upper = upper.values + (steps - self.intervals) * spacing
            return backend.xp.where(
                steps < self.intervals, lower.values + steps * spacing, from_upper
            )
        inner, spacings = self.knots.values, _spacings(self.knots)
        steps = backend.arange(degree, self.knots.dtype)
        before = inner[:, :1] + (steps - degree) * spacings[:, :1]
        after = inner[:, -1:] + (steps + 1) * spacings[:, -1:]
        return backend.xp.concat([before, inner, after], axis=1)

    def local(self, x: Predictors, real: DType, order: int = 0) -> tuple[Array, Array]:
        """The terms that are not zero at x, or their derivatives of that `order`.

        Returns the index of each point's first such term, `(signals or 1, points)`, and the values
        of that term and the next `degree`, `(degree + 1, signals or 1, points)`.
        """
        backend, degree = backend_of(x), self.degree
        xp = backend.xp
        first, u, spacing, knots = self._locate(x[0], jumps=order >= degree)
        u, knots = backend.cast(u, real), backend.cast(knots, real)
        values = (0 * u + float(order <= degree))[None, ...]  # NaN where x is
        zero = xp.zeros_like(values)
        for k in range(1, degree + 1):
            left, right = knots[degree - k : degree, ...], knots[degree : degree + k, ...]
            shares = values / (right - left)
            if k > degree - order:
                rising = k * shares / backend.cast(spacing, real)
                falling = -rising
            else:
                rising, falling = shares * (u - left), shares * (right - u)
            values = xp.concat([falling, zero]) + xp.concat([zero, rising])
        return first, values

    def columns(self, x: Predictors, real: DType, order: int = 0) -> Array:
        first, values = self.local(x, real, order)
        backend = backend_of(values)
        terms = backend.arange(self.terms, first.dtype)[:, None, None]
        columns = backend.zeros((), real)
        for k in range(self.degree + 1):
            columns = backend.xp.where(terms == first + k, values[k, ...], columns)
        return columns

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        first, values = self.local(x, backend_of(coef).finfo(coef.dtype).real, order)
        products = (gather(coef, first + k) * values[k, ...] for k in range(self.degree + 1))
        return functools.reduce(operator.add, products)

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        return self.series(coef, x, order)

    def _even_spacing(self) -> Array:
        lower, upper = self.knots  # type: ignore[misc]
        return upper.minus(lower) / self.intervals

    def _locate(self, x: Coordinate, *, jumps: bool) -> tuple[Array, Array, Array, Array]:
        """Each point's interval, its position there, the interval's length, and the nearby knots.

        Positions count from the start of the interval, in units of its length, and so do the
        `2·degree` knots. Where the curve `jumps`, a point on a breakpoint belongs to its right.
        """
        backend, degree = backend_of(x), self.degree
        xp = backend.xp
        if isinstance(self.knots, tuple):
            lower, spacing = self.knots[0], nonzero(self._even_spacing())
            position = x.minus(lower) / spacing
            steps = xp.floor(backend.detach(position))
            if jumps and x.low is None and lower.low is None:
                # Rounding must not put a point on the other side of a knot of `knot_vector`.
                steps = xp.round(backend.detach(position))
                knot = lower.values + backend.rounded(steps * spacing)
                steps = xp.where(x.values < knot, steps - 1, steps)
            steps = self._clamp(steps)
            knots = backend.arange(2 * degree, x.dtype)[:, None, None] - (degree - 1)
            return backend.cast(steps, backend.arange(0).dtype), position - steps, spacing, knots

        breakpoints, sought = backend.detach((self.knots, x))
        if x.low is None and breakpoints.low is None:
            table, sought = breakpoints.values, sought.values
        else:
            lower = tree_map(lambda a: a[:, :1], breakpoints)
            table, sought = breakpoints.minus(lower), sought.minus(lower)
        found = xp.searchsorted(table[0, :], backend.contiguous(sought), side="right")
        first = self._clamp(backend.cast(found, backend.arange(0).dtype) - 1)
        spacings = nonzero(_spacings(self.knots))
        spacing = gather(spacings, first)
        position = x.minus(tree_map(lambda a: gather(a, first), self.knots)) / spacing

        def distances(sign: int) -> list[Array]:
            steps = (gather(spacings, self._clamp(first + sign * k)) for k in range(1, degree))
            return list(itertools.accumulate((s / spacing for s in steps), initial=0 * spacing))

        knots = xp.stack([*(-d for d in distances(-1)[::-1]), *(1 + d for d in distances(1))])
        return first, position, spacing, knots

    def _clamp(self, interval: Array) -> Array:
        """The nearest interval that exists; for NaN, the first."""
        xp, last = backend_of(interval).xp, self.intervals - 1
        return xp.where(interval > last, last, xp.where(interval > 0, interval, 0))
