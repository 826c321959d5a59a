"""A model as the solver and the result see it."""

from collections.abc import Callable, Sequence
from typing import Any

from .._arrays import multiply
from .._backend import HOST, Array, backend_of, batch_size
from .._basis import WorkingBasis
from .._basis.functions import as_argument, read_result
from .._data import Coordinate, Predictors

# Words in an error that show a model written for another library.
_OF_NUMPY, _OF_OTHERS = ("numpy", "ufunc"), ("tensor", "tracer")


class Curve(WorkingBasis):
    """`function(x, *parameters)`, or a sum of the `linear` terms that it returns.

    The multipliers of those terms come first among the parameters.
    """

    function: Callable[..., Any]
    jac: Callable[..., Any] | None
    linear: int
    several: bool
    #: A built-in model sees (x - origin) / unit, on which its parameters are well-conditioned.
    origin: Coordinate | None
    unit: Array | None
    #: Once fitted: a step for differences by each parameter, and the Jacobian of those reported.
    steps: Array | None
    reporting: Array | None  # (signals, parameters²)
    _static = ("function", "jac", "linear", "several")

    @classmethod
    def of(
        cls, function: Any, *, jac: Any = None, linear: int = 0, several: bool = False
    ) -> "Curve":
        unset = dict.fromkeys(["origin", "unit", "steps", "reporting"])
        return cls(function=function, jac=jac, linear=linear, several=several, **unset)

    @property
    def calls_user(self) -> bool:
        return self.origin is None

    def argument(self, x: Predictors) -> Predictors:
        if self.origin is None:
            return x
        return (x[0]._replace(high=x[0].minus(self.origin) / self.unit, low=None),)

    def values(self, x: Predictors, parameters: Sequence[Array]) -> Array:
        """The model at an `argument`. Each parameter is `(signals, 1)`."""
        if not self.linear:
            return self._read(self._call(self.function, x, parameters), x, parameters, "model")
        terms = self.terms(x, parameters)
        return sum(
            (c * term for c, term in zip(parameters[1:], terms[1:], strict=False)),
            parameters[0] * terms[0],
        )

    def terms(self, x: Predictors, parameters: Sequence[Array]) -> list[Array]:
        returned = self._call(self.function, x, parameters[self.linear :])
        return self._read_each(returned, x, parameters, "columns", self.linear)

    def given_jacobian(self, x: Predictors, parameters: Sequence[Array]) -> list[Array]:
        returned = self._call(self.jac, x, parameters)
        return self._read_each(returned, x, parameters, "jac", len(parameters))

    def count_terms(self, x: Predictors, nonlinear: Sequence[Array]) -> int:
        return len(_as_sequence(self._call(self.function, x, nonlinear), "columns"))

    def _call(self, function: Any, x: Predictors, parameters: Sequence[Array]) -> Any:
        try:
            return function(as_argument(x, self.several)[0], *parameters)
        except (TypeError, RuntimeError, ValueError) as error:
            hints = _OF_OTHERS if backend_of(x) is HOST else _OF_OTHERS + _OF_NUMPY
            if not any(hint in f"{type(error)} {error}".lower() for hint in hints):
                error.add_note(
                    f"The model was called with x and {len(parameters)} parameters from p0, each "
                    "of shape (signals, 1)."
                )
                raise
            library = backend_of(x).xp.__name__.removeprefix("array_api_compat.")
            raise TypeError(
                f"the model failed on {library} arrays; write it with the functions of {library}, "
                "and without converting its arguments to numbers"
            ) from error

    def _read(self, value: Any, x: Predictors, parameters: Sequence[Array], name: str) -> Array:
        backend = backend_of(x)
        shape = batch_size(tuple(parameters)), max(p.high.shape[1] for p in x)
        if isinstance(value, int | float):
            value = backend.full((), value, parameters[0].dtype)
        if getattr(value, "shape", None) != shape or type(value) is not type(parameters[0]):
            value = read_result(value, shape, backend, name)
        if backend.finfo(value.dtype).is_complex:
            raise TypeError(f"{name} must return real numbers, but it returned {value.dtype}")
        return backend.cast(value, parameters[0].dtype)

    def _read_each(
        self, returned: Any, x: Predictors, parameters: Sequence[Array], name: str, count: int
    ) -> list[Array]:
        if len(returned := _as_sequence(returned, name)) != count:
            raise ValueError(f"{name} must return {count} arrays, but it returned {len(returned)}")
        return [self._read(value, x, parameters, name) for value in returned]

    # What a `Fit` asks of its working basis

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        if order:
            raise TypeError("derivative needs built-in bases, but this is a nonlinear fit")
        backend = backend_of(coef)
        return backend.copy(self.values(self.argument(x), _columns_of(coef, x)))

    def jacobian(self, coef: Array, x: Predictors) -> Array:
        backend, x, parameters = backend_of(coef), self.argument(x), _columns_of(coef, x)
        if self.jac is not None:
            return backend.xp.stack(self.given_jacobian(x, parameters))
        jacobian = backend.jacobian(lambda *p: self.values(x, p), parameters)
        if jacobian is None:
            assert self.steps is not None
            jacobian = []
            for k, step in enumerate(_columns_of(self.steps, x)):
                ends = parameters[k] + step, parameters[k] - step
                up, down = (
                    self.values(x, [*parameters[:k], end, *parameters[k + 1 :]]) for end in ends
                )
                jacobian.append(backend.keep(step > 0, (up - down) / (ends[0] - ends[1])))
        return backend.xp.stack(jacobian)

    def expand(self, rows: Array, low: Array | None = None) -> Array:
        assert self.reporting is not None
        n = rows.shape[2]
        return multiply(rows, backend_of(rows).xp.reshape(self.reporting, (-1, n, n)))

    def sqrt_scale(self) -> Array | None:
        if self.reporting is None:
            return None
        return backend_of(self.reporting).full((1, 1), 1, self.reporting.dtype)

    def without_callables(self) -> WorkingBasis:
        return self._replace(function=None, jac=None)


def _as_sequence(returned: Any, name: str) -> Sequence[Any]:
    if not isinstance(returned, list | tuple) or not returned:
        raise TypeError(
            f"{name} must return a list or tuple of arrays, but it returned {returned!r:.60}"
        )
    return returned


def _columns_of(rows: Array, x: Predictors) -> list[Array]:
    xp, signals = backend_of(rows).xp, batch_size((rows, x))
    return [xp.broadcast_to(rows[:, k : k + 1], (signals, 1)) for k in range(rows.shape[1])]
