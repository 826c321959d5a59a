"""A traced model with its derivatives, which any array library can evaluate."""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import Array, backend_of, host
from .differentiate import derivatives
from .graph import POINT, SIGNAL, Expression, in_order
from .symbols import Symbol, Trace, UntraceableError, is_truth

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
}


class Program:
    """`function(x, *parameters)`, where x is a list of predictors. It raises what that raises."""

    def __init__(
        self, function: Callable[..., Any], x: Sequence[Array], count: int, free: Sequence[int]
    ) -> None:
        trace = Trace(x[0].shape[-1])
        parameters = [trace.input(("parameter", k), SIGNAL) for k in range(count)]
        predictors = [Symbol(trace, trace.input(("x", k), POINT)) for k in range(len(x))]
        result = function(predictors, *(Symbol(trace, p) for p in parameters))
        if trace.refusal is not None:
            raise UntraceableError(trace.refusal)
        value = trace.operation("positive", trace.lift(result))
        backend = backend_of(x[0])
        self.tables = [
            backend.cast(host.move(t, backend), x[0].dtype)[None, :] for t in trace.tables
        ]
        #: What a kernel takes as an input. Array code has them as constants.
        self.numbers: Sequence[Any] = trace.numbers
        self._trace, self._value, self._free = trace, value, free
        self._values, self._both = _schedules(_outputs(*trace.with_constants(value), free))

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal only for programs that compute the same from equal inputs, tables and numbers."""
        nodes = in_order([self._value])
        formula = [(a.index, a.op, repr(a.value), *[b.index for b in a.args]) for a in nodes]
        return tuple(formula), tuple(self._free)

    def with_numbers(self, numbers: Sequence[Array]) -> "Program":
        """The program that reads its numbers from these arrays, each `(1, 1)`."""
        new, outputs = copy.copy(self), _outputs(self._trace, self._value, self._free)
        new.numbers, (new._values, new._both) = numbers, _schedules(outputs)
        return new

    def with_tables(self, tables: Sequence[Array]) -> "Program":
        new = copy.copy(self)
        new.tables = list(tables)
        return new

    def values(self, x: Sequence[Array], parameters: Sequence[Array]) -> Array:
        return self._values.run(self._inputs(x, parameters))[0]

    def with_derivatives(
        self, x: Sequence[Array], parameters: Sequence[Array]
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """The values, and each derivative as a factor for each signal and one for each point."""
        value, *factors = self._both.run(self._inputs(x, parameters))
        return value, list(zip(factors[::2], factors[1::2], strict=True))

    def _inputs(self, x: Sequence[Array], parameters: Sequence[Array]) -> dict[str, Sequence[Any]]:
        return {"x": x, "parameter": parameters, "table": self.tables, "number": self.numbers}


def _outputs(trace: Trace, value: Expression, free: Sequence[int]) -> list[Expression]:
    """The value, and the two factors of its derivative by each free parameter."""
    products = derivatives(trace, value, [trace.input(("parameter", k), SIGNAL) for k in free])
    return [value, *(factor for product in products for factor in product)]


def _schedules(outputs: list[Expression]) -> tuple["_Schedule", "_Schedule"]:
    """For the value alone, and with its derivatives."""
    scalings = _scalings(outputs[0])
    return _Schedule(outputs[:1], scalings), _Schedule(outputs, scalings)


def _scalings(value: Expression) -> set[int]:
    """The divisions that may be one for each signal, and a multiplication for each point.

    That rounds otherwise, so it is not for a quotient that decides a branch.
    """
    nodes = in_order([value])
    compared = {node.index for node in in_order(filter(is_truth, nodes))}
    quotients = (a for a in nodes if a.op == "divide" and a.varies & POINT)
    return {a.index for a in quotients if a.args[1].varies == SIGNAL} - compared


class _Schedule:
    def __init__(self, outputs: list[Expression], scalings: set[int]) -> None:
        self.outputs, self.nodes, self.scalings = outputs, in_order(outputs), scalings
        last_use = {a.index: node.index for node in self.nodes for a in node.args}
        for output in outputs:
            last_use.pop(output.index, None)
        self.dead: dict[int, list[int]] = {}
        for index, user in last_use.items():
            self.dead.setdefault(user, []).append(index)

    def run(self, inputs: dict[str, Sequence[Array]]) -> list[Array]:
        """Temporaries are dropped after their last use, so that the next can reuse their cache."""
        like = inputs["parameter"][0]
        backend = backend_of(like)
        found: dict[int, Any] = {}

        def as_array(a: Any) -> Array:
            return backend.full((1, 1), a, like.dtype) if isinstance(a, float) else a

        for node in self.nodes:
            args = [found[a.index] for a in node.args]
            if node.op == "constant":
                value = node.value
            elif node.op == "input":
                value = inputs[node.value[0]][node.value[1]]
            elif node.index in self.scalings:
                value = args[0] * (1 / args[1])
            elif node.op in _OPERATORS and node.varies:
                value = _OPERATORS[node.op](*args)
            else:
                function = getattr(backend.xp, node.op, node.value)
                value = function(*map(as_array, args))
            found[node.index] = value
            for index in self.dead.get(node.index, ()):
                del found[index]
        return [as_array(found[output.index]) for output in self.outputs]
