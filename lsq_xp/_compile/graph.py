"""A graph of elementwise operations, in which equal subexpressions are one node."""

import operator
from collections.abc import Iterable
from typing import Any, TypeVar

#: What a node varies with, as bits.
SIGNAL, POINT = 1, 2
_FOLDED = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}


class Expression:
    """`op` is a function of the array API, or "constant" or "input" with a `value`."""

    __slots__ = ("args", "index", "op", "value", "varies")

    def __init__(
        self, op: str, args: tuple["Expression", ...], value: Any, varies: int, index: int
    ) -> None:
        self.op, self.args, self.value, self.varies, self.index = op, args, value, varies, index

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.value == number


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[Any, Expression] = {}

    def constant(self, value: float) -> Expression:
        return self._node("constant", (), float(value), 0)

    def input(self, name: Any, varies: int) -> Expression:
        return self._node("input", (), name, varies)

    def apply(self, op: str, *operands: Expression | float, value: Any = None) -> Expression:
        """The node for `op`, less any arithmetic that leaves every operand exactly as it is."""
        args = tuple(a if isinstance(a, Expression) else self.constant(a) for a in operands)
        if op in _FOLDED and args[0].op == args[1].op == "constant":
            return self.constant(_FOLDED[op](args[0].value, args[1].value))
        if op in ("add", "multiply"):
            args = tuple(sorted(args, key=lambda a: (a.op == "constant", a.index)))
        neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "pow": 1}.get(op)
        if neutral is not None and args[1].equals(neutral):
            return args[0]
        varies = 0
        for arg in args:
            varies |= arg.varies
        return self._node(op, args, value, varies)

    def _node(self, op: str, args: tuple[Expression, ...], value: Any, varies: int) -> Expression:
        key = op, tuple(a.index for a in args), repr(value)
        if key not in self.nodes:
            self.nodes[key] = Expression(op, args, value, varies, len(self.nodes))
        return self.nodes[key]


E = TypeVar("E", bound=Expression)


def in_order(outputs: Iterable[E]) -> list[E]:
    """Every node that the outputs need, each after its arguments."""
    found: dict[int, E] = {}
    waiting: list[Any] = list(outputs)
    while waiting:
        if (node := waiting.pop()).index not in found:
            found[node.index] = node
            waiting += node.args
    return [found[index] for index in sorted(found)]
