"""A basis of the user's own callables."""

import math
from collections.abc import Callable
from typing import Any

from .._arrays import read_numbers
from .._backend import Array, Backend, DType, backend_of, is_foreign, tree_map
from .._checks import check_terms
from .._data import Predictors, fill_gaps
from .base import Basis
from .binding import BatchSpec, Binding
from .working import WorkingBasis, combine

_LONGEST_TRIAL = 2**20


class Functions(Basis):
    """One term for each callable of x.

    A callable is written with the data's own library and acts point by point. It gets x as floats
    with the samples last, for any subset of the signals, or the tuple of them if x is a tuple of
    predictors. One that returns a constant is broadcast.
    """

    functions: tuple[Callable[[Any], Any], ...]
    _static = ("functions",)

    def __init__(self, *functions: Callable[[Any], Any]) -> None:
        if not functions:
            raise ValueError("Functions needs at least one callable")
        check_terms("Functions", len(functions))
        for function in functions:
            if not callable(function):
                raise TypeError(
                    f"Functions takes callables, one to an argument, not {function!r:.60}"
                )
        self.__setstate__({"functions": functions})

    def __repr__(self) -> str:
        return f"Functions({', '.join(self._labels())})"

    def _labels(self) -> tuple[str, ...]:
        names = (getattr(function, "__name__", "") for function in self.functions)
        return tuple(name if name.isidentifier() else f"f{k}" for k, name in enumerate(names))

    def _working_basis(self, spec: BatchSpec) -> "FunctionBasis":
        return FunctionBasis(functions=self.functions, several=spec.several, complex_terms=False)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        # One signal shows whether the terms are complex, and any mistake in them, at once.
        working, backend = self._working_basis(binding), binding.backend
        first = backend.take_rows(binding.samples.x, slice(0, 1))
        trial = tree_map(lambda a: a[:, : min(a.shape[1], _LONGEST_TRIAL)], first)
        dtype = working.columns(trial, binding.dtype).dtype
        return working._replace(complex_terms=backend.finfo(dtype).is_complex), self


class FunctionBasis(WorkingBasis):
    functions: tuple[Callable[[Any], Any], ...]
    several: bool
    complex_terms: bool
    _static = ("functions", "several", "complex_terms")

    @property
    def calls_user(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def bounded(self) -> tuple[bool, ...]:
        return (False,) * len(self.functions)

    @property
    def is_complex(self) -> bool:
        return self.complex_terms

    def columns(self, x: Predictors, real: DType) -> Array:
        backend = backend_of(x)
        argument, shape = as_argument(x, self.several)
        terms = [
            read_result(function(argument), shape, backend, f"term {k} of Functions")
            for k, function in enumerate(self.functions)
        ]
        xp = backend.xp
        any_complex = any(xp.isdtype(term.dtype, "complex floating") for term in terms)
        dtype = backend.finfo(real).complex if any_complex else real
        return xp.stack([backend.cast(term, dtype) for term in terms])

    def tabulated(self, x: Predictors, valid: Array | None) -> WorkingBasis:
        backend, real = backend_of(x), x[0].dtype
        xp, columns = backend.xp, self.columns(x if valid is None else fill_gaps(x, valid), real)
        defined = xp.all(xp.isfinite(columns), axis=0)
        if backend.differentiating(columns) and backend.may_any(~defined):
            # Where a term is undefined, so is its derivative, even times a zero.
            usable = defined if valid is None else defined & valid
            columns = xp.where(defined, self.columns(fill_gaps(x, usable), real), math.nan)
        return TabulatedBasis(values=xp.permute_dims(columns, (1, 0, 2)))

    def without_callables(self) -> WorkingBasis:
        return self._replace(functions=(None,) * len(self.functions))

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        if order:
            raise TypeError("derivative needs built-in bases, but this fit has Functions")
        return combine(coef, self.columns(x, backend_of(coef).finfo(coef.dtype).real))


class TabulatedBasis(WorkingBasis):
    """Terms that are given by their values at the points of a fit: a design matrix."""

    values: Array  # (signals or 1, terms, points)

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def bounded(self) -> tuple[bool, ...]:
        return (False,) * self.values.shape[1]

    def columns(self, x: Predictors, real: DType) -> Array:
        backend = backend_of(self.values)
        dtype = backend.finfo(real).complex if backend.finfo(self.values.dtype).is_complex else real
        return backend.xp.permute_dims(backend.cast(self.values, dtype), (1, 0, 2))


def as_argument(x: Predictors, several: bool) -> tuple[Any, tuple[int, ...]]:
    """x as a user's callable gets it, and the shape `(signals or 1, points)` of its result."""
    values = [p.values for p in x]
    if any(v.shape != values[0].shape for v in values):
        values = backend_of(x).xp.broadcast_arrays(*values)
    shape = tuple(values[0].shape)
    if shape[0] == 1:
        values = [v[0, ...] for v in values]
    return (tuple(values) if several else values[0]), shape


def read_result(value: Any, shape: tuple[int, ...], backend: Backend, name: str) -> Array:
    """What a user's callable returned, as an array of that `shape`."""
    if is_foreign(value) and backend_of(value).xp is not backend.xp:
        raise TypeError(
            f"{name} returned a {type(value).__module__} array, but the data are in "
            f"{backend.xp.__name__}; write it with the data's own library"
        )
    array = read_numbers(value, f"the result of {name}", backend)
    fits = array.ndim <= len(shape) and all(
        got in (1, wanted) for got, wanted in zip(array.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        wanted = shape[1:] if shape[0] == 1 else shape
        raise ValueError(
            f"{name} returned shape {tuple(array.shape)}, but it must return one value per "
            f"point, shape {wanted}, or a constant"
        )
    return backend.xp.broadcast_to(array, shape)
