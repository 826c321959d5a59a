"""What a basis needs to know of a call in order to become a working basis."""

import copy
import functools
from collections.abc import Callable
from typing import Self, TypeVar

from .._arrays import from_rows, to_rows
from .._backend import Array, Backend, DType, backend_of, host, tree_map
from .._data import Coordinate, Layout, Range, Samples, Units, finite_range, place, valid_range
from .parameter import Parameter

T = TypeVar("T")


class BatchSpec:
    """The backend, precision and batch for which a basis is evaluated."""

    def __init__(
        self, backend: Backend, dtype: DType, batch: tuple[int, ...], several: bool, units: Units
    ) -> None:
        self.backend, self.dtype, self.batch, self.several = backend, dtype, batch, several
        self.units, self.unit = units, units[0]

    def for_each_predictor(self, function: Callable[[int, Self], T]) -> tuple[T, ...]:
        """`function(k, spec)`, with the spec that a basis of the k-th predictor alone needs."""
        return tuple(self._for_predictor(k, function) for k in range(len(self.units)))

    def _for_predictor(self, k: int, function: Callable[[int, Self], T]) -> T:
        return function(k, self._with_unit_of(k))

    def _with_unit_of(self, k: int) -> Self:
        one = copy.copy(self)
        one.several, one.units, one.unit = False, self.units[k : k + 1], self.units[k]
        return one

    def place(self, parameter: Parameter, *, positive: bool = False) -> Coordinate:
        """A parameter as a column `(signals or 1, 1)`. A `positive` one is a length along x."""
        backend = self.backend
        placed = place(parameter.read(self.unit, difference=positive), backend, self.dtype)
        placed = tree_map(lambda a: to_rows(a[..., None], self.batch), placed)
        placed = backend.take_rows(placed)
        if parameter.array is None:
            return placed
        valid = backend.xp.isfinite(placed.values)
        valid = valid & (placed.values > 0) if positive else valid
        return placed._replace(high=self.replace_invalid(~valid, placed.values))

    def replace_invalid(self, invalid: Array, values: Array) -> Array:
        return self.backend.xp.where(invalid, float("nan"), values)


class Binding(BatchSpec):
    """The samples that a basis is to be fitted to, and the range of their x."""

    def __init__(self, samples: Samples, layout: Layout) -> None:
        dtype = samples.x[0].dtype
        super().__init__(backend_of(samples.y), dtype, layout.batch, layout.several, layout.units)
        self.samples, self.own_x = samples, layout.own_x
        #: The rounding error of the terms, where x itself is too coarse for them.
        self.rounding_error: Array | None = None

    def _for_predictor(self, k: int, function: Callable[[int, Self], T]) -> T:
        one, x = self._with_unit_of(k), self.samples.x
        vars(one).pop("valid_range", None)
        # Put predictor k first, where a basis reads it. The others stay: a gap in any is a gap.
        one.samples = self.samples._replace(x=(x[k], *x[:k], *x[k + 1 :]))
        result = function(k, one)
        self.samples, self.rounding_error = one.samples._replace(x=x), one.rounding_error
        return result

    def replace_invalid(self, invalid: Array, values: Array) -> Array:
        # NaN in one signal's terms would reach the gradient of a shared x.
        earlier = self.samples.invalid
        self.samples = self.samples._replace(
            invalid=invalid if earlier is None else earlier | invalid
        )
        return self.backend.xp.where(invalid, 1, values)

    def add_rounding_error(self, error: Array) -> None:
        self.rounding_error = error if self.rounding_error is None else self.rounding_error + error

    def finite_range(self) -> Range:
        """The least and greatest finite x."""
        return finite_range(self.samples.x[0])

    @functools.cached_property
    def valid_range(self) -> Range:
        """As `finite_range`, over the points in use; for a shared x, those that any may use."""
        return valid_range(self.backend.detach(self.samples))

    def as_parameter(self, measured: Coordinate) -> Parameter:
        """A measurement of x, with the batch's shape if x had one."""
        batch = self.batch if self.own_x else ()
        array, rest = [
            None if a is None else host.frozen_copy(from_rows(a[:, 0], batch))
            for a in (measured.values, measured.low)
        ]
        return Parameter(scalar=None, array=array, rest=rest, name="domain", unit=self.unit)


def place_option(
    option: Parameter, samples: Samples, layout: Layout, *, positive: bool = False
) -> tuple[Samples, Coordinate]:
    """An option of a fit as a column, and the samples, which fail where it is invalid."""
    binding = Binding(samples, layout)
    column = binding.place(option, positive=positive)
    return binding.samples, column
