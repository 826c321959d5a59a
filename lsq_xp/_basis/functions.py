"""A basis of the user's own callables."""

from collections.abc import Callable
from typing import Any

from .._backend import Array, Backend, DType, backend_of, host, is_foreign, tree_map
from .._checks import check_terms
from .._samples import Predictors
from .base import Basis
from .form import Form, combine
from .survey import Site, Survey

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

    def _form(self, site: Site) -> "FunctionForm":
        return FunctionForm(functions=self.functions, several=site.several, complex_terms=False)

    def _bind(self, survey: Survey) -> tuple[Form, Basis]:
        # One signal shows whether the terms are complex, and any mistake in them, at once.
        form, backend = self._form(survey), survey.backend
        first = backend.take_rows(survey.samples.x, slice(0, 1))
        trial = tree_map(lambda a: a[:, : min(a.shape[1], _LONGEST_TRIAL)], first)
        dtype = form.columns(trial, survey.dtype).dtype
        return form._replace(complex_terms=backend.is_complex(dtype)), self


class FunctionForm(Form):
    functions: tuple[Callable[[Any], Any], ...]
    several: bool
    complex_terms: bool
    _static = ("functions", "several", "complex_terms")

    @property
    def calls_user(self) -> bool:
        return True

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
        dtype = backend.complex_type(real) if any_complex else real
        return xp.stack([backend.cast(term, dtype) for term in terms])

    def for_report(self) -> Form:
        return self._replace(functions=(None,) * len(self.functions))

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        if order:
            raise TypeError("derivative needs built-in bases, but this fit has Functions")
        return combine(coef, self.columns(x, backend_of(coef).real_type(coef.dtype)))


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
    array = host.move(host.with_nan(*host.read(value, f"the result of {name}")), backend)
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
