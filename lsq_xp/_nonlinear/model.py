"""A model as the solver and the result see it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._arrays import multiply
from .._backend import Array, backend_of, batch_size
from .._basis import WorkingBasis
from .._basis.callables import UserFunction, extreme_rows, probe_of
from .._compile.program import Program
from .._data import Coordinate, Predictors
from .differences import Line, central_difference, first_step, where_undefined

Columns = Sequence[Array]  # parameters, each (signals, 1)


class Model(WorkingBasis):
    """`function(x, *parameters)`, or a sum of the `linear` terms that it returns.

    The multipliers of those terms come first among the parameters.
    """

    function: UserFunction
    jac: UserFunction | None
    #: The traced model, with its derivatives by the free parameters. It lasts for one fit.
    program: Program | None
    autodiff: bool  # the backend can differentiate `function`
    linear: int
    complex_values: bool
    #: A built-in model sees (x - origin) / unit, on which its parameters are well-conditioned.
    origin: Coordinate | None
    unit: Array | None
    #: Once fitted, the Jacobian of the parameters that are reported, `(signals, parameters²)`.
    reporting: Array | None
    _static = ("function", "jac", "program", "autodiff", "linear", "complex_values")

    @classmethod
    def of(cls, function: UserFunction, jac: UserFunction | None = None, **fields: Any) -> "Model":
        unset: dict[str, Any] = dict.fromkeys(["program", "origin", "unit", "reporting"])
        plain: dict[str, Any] = {"autodiff": False, "linear": 0, "complex_values": False}
        return cls(function=function, jac=jac, **unset | plain | fields)

    @classmethod
    def built_in(
        cls, function: Callable[..., Any], jac: Callable[..., Any], linear: int
    ) -> "Model":
        model = UserFunction(function, "model", listed=linear > 0, at_once=True)
        return cls.of(model, UserFunction(jac, "jac", listed=True, at_once=True), linear=linear)

    @property
    def calls_user(self) -> bool:
        return self.origin is None

    def argument(self, x: Predictors) -> tuple[Array, ...]:
        if self.origin is None:
            return tuple(p.values for p in x)
        return (x[0].minus(self.origin) / self.unit,)

    def values(self, x: tuple[Array, ...], parameters: Columns) -> Array:
        """The model at an `argument`, `(signals, points)`."""
        if self.program is not None:
            return self._as_values(self.program.values(x, parameters), x, parameters)
        if not self.linear:
            return self._call(self.function, x, parameters, parameters, 1)[0]
        products = zip(parameters, self.terms(x, parameters), strict=False)
        first, *others = (multiplier * term for multiplier, term in products)
        return sum(others, first)

    def terms(self, x: tuple[Array, ...], parameters: Columns) -> list[Array]:
        return self._call(self.function, x, parameters[self.linear :], parameters, self.linear)

    def given_jacobian(self, x: tuple[Array, ...], parameters: Columns) -> list[Array]:
        assert self.jac is not None
        return self._call(self.jac, x, parameters, parameters, len(parameters))

    def _call(
        self,
        function: UserFunction,
        x: tuple[Array, ...],
        given: Columns,
        every: Columns,
        count: int,
    ) -> list[Array]:
        backend = backend_of(x)
        try:
            results = function(x, given)
        except (ArithmeticError, ValueError):
            if function.at_once is not False:
                raise
            # It ran on the probe, so the error comes from these parameters: the step must fail.
            results = [backend.full((1, 1), math.nan, every[0].dtype)] * count
        if len(results) != count:
            raise ValueError(f"{function.name} must return {count} arrays, not {len(results)}")
        if not self.complex_values and any(backend.finfo(a.dtype).is_complex for a in results):
            raise TypeError(f"{function.name} must return real numbers, since y is real")
        return [self._as_values(a, x, every) for a in results]

    def _as_values(self, a: Array, x: tuple[Array, ...], parameters: Columns) -> Array:
        backend = backend_of(a)
        info, signals = backend.finfo(parameters[0].dtype), parameters[0].shape[0]
        a = backend.cast(a, info.complex if self.complex_values else info.real)
        return backend.xp.broadcast_to(a, (signals, max(p.shape[1] for p in x)))

    # What a `Fit` asks of its working basis

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        if order:
            raise TypeError("derivative needs built-in bases, but this is a nonlinear fit")
        model, points, parameters = self._at(coef, x)
        return backend_of(coef).copy(model.values(points, parameters))

    def jacobian(self, coef: Array, x: Predictors) -> Array:
        backend, (model, points, parameters) = backend_of(coef), self._at(coef, x)

        def by_differences(k: int) -> Array:
            def along(data: Any, value: Array) -> Array:
                return model.values(data[0], [*data[1][:k], value, *data[1][k + 1 :]])

            line = Line((points, tuple(parameters)), parameters[k], values)
            return central_difference(along, line, first_step(parameters[k]))[0]

        def at(theta: Array) -> Array:
            return model.values(points, backend.xp.unstack(theta[..., None]))

        values, theta = model.values(points, parameters), backend.xp.stack(parameters)[..., 0]
        if model.jac is not None:
            columns = where_undefined(at, theta, values, model.given_jacobian(points, parameters))
        elif model.autodiff and backend.has_autodiff:
            exact = backend.jacobian(lambda *p: model.values(points, p), parameters)
            columns = where_undefined(at, theta, values, exact)
        else:
            columns = list(map(by_differences, range(len(parameters))))
        stack = backend.xp.stack(columns)
        return backend.keep(stack == stack, stack)

    def _at(self, coef: Array, x: Predictors) -> tuple["Model", tuple[Array, ...], list[Array]]:
        """The model, its argument and its parameters. The model is checked again for a new x."""
        backend, points, model = backend_of(coef), self.argument(x), self
        shape = batch_size((coef, x)), 1
        columns = [backend.xp.broadcast_to(coef[:, k, None], shape) for k in range(coef.shape[1])]
        for name, skipped in (("function", self.linear), ("jac", 0)) if self.calls_user else ():
            if (function := getattr(self, name)) is None:
                continue
            probe = points, tuple(columns[skipped:])
            if function.at_once and shape[0] > 1 and backend.is_concrete(backend.detach(coef)):
                rows = extreme_rows(columns, points[0].shape[1])
                function = function.checked(backend.take_rows(backend.detach(probe), rows))
            probe = probe_of(probe)
            function = function.checked(probe, shape[0] if function.at_once else 1)
            model = model._replace(**{name: function})
        return model, points, columns

    @property
    def changes_basis(self) -> bool:
        return self.reporting is not None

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
