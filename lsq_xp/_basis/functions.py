"""A basis of the user's own callables."""

import math
from collections.abc import Callable
from typing import Any

from .._backend import Array, DType, backend_of, batch_size, tree_map
from .._checks import check_terms
from .._data import Predictors, fill_gaps, with_finite_x
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .callables import UserFunction, probe_of
from .working import WorkingBasis, combine

_PROBED = 8  # signals


class Functions(Basis):
    """One term for each callable of x.

    A callable is a function of the whole x of one signal, written with the data's own library. It
    gets x as floats, or a tuple of them if x is a tuple of predictors. One that returns a constant
    is broadcast. Terms are labelled by the names of the callables, after `name` if it is given.
    """

    functions: tuple[Callable[[Any], Any], ...]
    _static = ("functions",)

    def __init__(self, *functions: Callable[[Any], Any], name: str | None = None) -> None:
        if not functions:
            raise ValueError("Functions needs at least one callable")
        check_terms("Functions", len(functions))
        for function in functions:
            if not callable(function):
                raise TypeError(
                    f"Functions takes callables, one to an argument, not {function!r:.60}"
                )
        self.__setstate__({"functions": functions, "name": check_name(name)})

    def __repr__(self) -> str:
        return f"Functions({', '.join(self._own_labels())}{self._name_argument()})"

    def _own_labels(self) -> tuple[str, ...]:
        names = (getattr(function, "__name__", "") for function in self.functions)
        return tuple(name if name.isidentifier() else f"f{k}" for k, name in enumerate(names))

    def _working_basis(self, spec: BatchSpec) -> "FunctionBasis":
        terms = (
            UserFunction(function, f"term {k} of Functions", spec.several)
            for k, function in enumerate(self.functions)
        )
        return FunctionBasis(functions=tuple(terms), complex_terms=False)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        # A few signals show whether the terms are complex, and any mistake in them, at once.
        working, backend, x = self._working_basis(binding), binding.backend, binding.samples.x
        rows = backend.take_rows(x, slice(0, min(_PROBED, batch_size(x))))
        probe = probe_of((_as_arguments(rows), ()))
        if batch_size(x) > 1:
            checked = [function.checked(probe) for function in working.functions]
            min(checked, key=lambda f: bool(f.at_once)).warn_if_slow(batch_size(x), backend)
        first = tree_map(lambda a: a[:1, :], probe[0])
        is_complex = (backend.finfo(f(first, ())[0].dtype).is_complex for f in working.functions)
        return working._replace(complex_terms=any(is_complex)), self


class FunctionBasis(WorkingBasis):
    functions: tuple[UserFunction, ...]
    complex_terms: bool
    _static = ("functions", "complex_terms")

    @property
    def calls_user(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (False,) * len(self.functions)

    @property
    def is_complex(self) -> bool:
        return self.complex_terms

    def columns(self, x: Predictors, real: DType) -> Array:
        backend = backend_of(x)
        arguments = _as_arguments(x)
        terms = [function(arguments, ())[0] for function in self.functions]
        xp = backend.xp
        any_complex = any(xp.isdtype(term.dtype, "complex floating") for term in terms)
        dtype = backend.finfo(real).complex if any_complex else real
        return xp.stack([backend.cast(term, dtype) for term in terms])

    def tabulated(self, x: Predictors) -> WorkingBasis:
        backend, real = backend_of(x), x[0].dtype
        xp, columns = backend.xp, self.columns(x, real)
        defined = xp.all(xp.isfinite(columns), axis=0)
        if backend.differentiating(columns) and backend.may_any(~defined):
            # Where a term is undefined, so is its derivative, even times a zero.
            safe = self.columns(fill_gaps(x, defined), real)
            columns = xp.where(defined, safe, math.nan)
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
    def order_one(self) -> tuple[bool, ...]:
        return (False,) * self.values.shape[1]

    def columns(self, x: Predictors, real: DType) -> Array:
        backend = backend_of(self.values)
        dtype = backend.finfo(real).complex if backend.finfo(self.values.dtype).is_complex else real
        return backend.xp.permute_dims(backend.cast(self.values, dtype), (1, 0, 2))


def _as_arguments(x: Predictors) -> tuple[Array, ...]:
    return tuple(p.values for p in with_finite_x(x))
