"""The scalar program of one signal: typed operations, reductions, scans and loops.

| `op` | Meaning |
|---|---|
| "constant" | `value` |
| "input" | Column `value[1]` of input `value[0]`, or the current point of that row of it |
| "points", "point" | The number of points, and the index of the current one |
| "sum", "max", "min" | Of its argument over the points. NaN wins |
| "fmax", "fmin" | The same, where NaN is ignored |
| "state", "result" | Variable `value[1]` of the `Loop` `value[0]`, inside it and after it |
| "carry", "scanned" | Variable, and output, `value[1]` of the `Scan` `value[0]` |
| "call", "returned" | A run of the `Kernel` `value` on the arguments; its output `value` |
| "cast" | Between the two precisions |
| Any other | The function of that name in the array API or in C |
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from .graph import POINT, SIGNAL, Expression, in_order

BOOL, SINGLE, DOUBLE = 1, 32, 64  # the kinds of value, by their bits
REDUCTIONS = ("sum", "max", "min", "fmax", "fmin")
TRUTHS = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not")
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "abs": abs,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "logical_not": operator.not_,
    "cast": float,
    "logical_and": min,
    "logical_or": max,
}
# LLVM takes about a second to compile ten thousand values.
_MOST_VALUES = 60_000


class UnsupportedError(ValueError):
    """Array code that no kernel can run."""


class TooLargeError(UnsupportedError):
    pass


class Value(Expression):
    __slots__ = ("kind", "scope")
    args: tuple["Value", ...]
    kind: int
    scope: "Loop | None"  # the innermost loop in which it is computed


class Loop:
    """`state = first; while state[0]: state = following`.

    Where signals share a vector, it runs until the first variable is false for all of them.
    A variable may have a value for each point.
    """

    def __init__(self, parent: "Loop | None", first: Sequence[Value], *, rare: bool) -> None:
        self.parent, self.first, self.rare = parent, list(first), rare
        self.state: list[Value] = []
        self.following: list[Value] = []
        self.results: list[Value] = []


class Scan:
    """`state = first`, then for each point in turn: keep the `outputs`, and `state = following`."""

    def __init__(self, first: Sequence[Value], *, reverse: bool) -> None:
        self.first, self.reverse = list(first), reverse
        self.state: list[Value] = []
        self.following: list[Value] = []
        self.outputs: list[Value] = []
        self.results: list[Value] = []


class Input(NamedTuple):
    """An array `(signals, columns)`, or `(signals, columns, points)` if it lies `along` them."""

    kind: int
    shared: bool  # it has one row for all the signals
    columns: int
    along: bool


class Kernel:
    """Its `outputs` have the kind `real`, as do the integers among its values."""

    def __init__(self, real: int) -> None:
        self.real, self.count = real, 0
        self.inputs: list[Input] = []
        self.outputs: list[Value] = []
        #: Outputs of any kind with a value for each point.
        self.rows: list[Value] = []
        self.scope: Loop | None = None
        self.known: dict[Any, Value] = {}
        self.constants: dict[Any, Value] = {}

    def constant(self, number: float, kind: int) -> Value:
        key = repr(float(number)), kind
        if key not in self.constants:
            self.constants[key] = self._new("constant", (), float(number), kind, 0, None)
        return self.constants[key]

    def input(self, given: Input) -> list[Value]:
        self.inputs.append(given)
        varies, which = SIGNAL | (POINT if given.along else 0), len(self.inputs) - 1
        columns = range(given.columns)
        return [self._new("input", (), (which, k), given.kind, varies, None) for k in columns]

    def points(self) -> Value:
        return self._leaf("points", SIGNAL)

    def point(self) -> Value:
        return self._leaf("point", SIGNAL | POINT)

    def _leaf(self, op: str, varies: int) -> Value:
        if op not in self.constants:
            self.constants[op] = self._new(op, (), None, self.real, varies, None)
        return self.constants[op]

    def cast(self, a: Value, kind: int) -> Value:
        if a.kind == kind:
            return a
        if kind == BOOL:
            return self.apply("logical_not", self.apply("equal", a, self.constant(0, a.kind)))
        if a.kind == BOOL:
            return self.apply("where", a, self.constant(1, kind), self.constant(0, kind))
        return self.apply("cast", a, kind=kind)

    def apply(self, op: str, *args: Value, kind: int | None = None) -> Value:
        """The operands have one kind, but for the condition of "where"."""
        kind = kind or (BOOL if op in TRUTHS else args[-1].kind)
        if (simpler := self._simplified(op, args, kind)) is not None:
            return simpler
        if op in ("add", "multiply") and args[0].index > args[1].index:
            args = args[::-1]
        key = op, kind, *[a.index for a in args]
        if key not in self.known:
            varies = SIGNAL
            for arg in args if op not in REDUCTIONS else ():
                varies |= arg.varies
            self.known[key] = self._new(op, args, None, kind, varies, self.scope)
        return self.known[key]

    def call(self, routine: "Kernel", args: Sequence[Value]) -> list[Value]:
        """The outputs of a kernel without points or loops, whose inputs are single values."""
        used = sorted(a.value[0] for a in in_order(routine.outputs) if a.op == "input")
        given = tuple(args[k] for k in used)
        run = self._new("call", given, routine, self.real, SIGNAL, self.scope)
        return [
            self.constant(a.value, a.kind)
            if a.op == "constant"
            else self._new("returned", (run,), k, a.kind, SIGNAL, self.scope)
            for k, a in enumerate(routine.outputs)
        ]

    @contextmanager
    def loop(
        self, first: Sequence[Value], along: Sequence[bool], *, rare: bool = False
    ) -> Iterator[Loop]:
        """What is made inside belongs to the loop, whose `following` must be set there.

        `along` tells which variables have a value for each point.
        """
        loop, outer = Loop(self.scope, first, rare=rare), self.known

        def variables(op: str) -> list[Value]:
            return [
                self._new(op, (), (loop, k), a.kind, SIGNAL | POINT * along[k], self.scope)
                for k, a in enumerate(first)
            ]

        self.scope, self.known = loop, dict(outer)
        loop.state = variables("state")
        yield loop
        self.scope, self.known = loop.parent, outer
        loop.results = variables("result")

    @contextmanager
    def scan(self, first: Sequence[Value], *, reverse: bool) -> Iterator[Scan]:
        """Its `following` and `outputs` must be set inside, by element-wise operations."""
        scan = Scan(first, reverse=reverse)

        def variables(op: str, like: Sequence[Value], args: tuple[Value, ...]) -> list[Value]:
            return [
                self._new(op, args, (scan, k), a.kind, SIGNAL | POINT, self.scope)
                for k, a in enumerate(like)
            ]

        scan.state = variables("carry", first, ())
        yield scan
        scan.results = variables("scanned", scan.outputs, (*first, *scan.following, *scan.outputs))

    def _simplified(self, op: str, args: tuple[Value, ...], kind: int) -> Value | None:
        """Fold constants, where that changes no result: zero times NaN is still NaN."""
        fixed = [a.op == "constant" for a in args]
        if op == "where":
            if fixed[0]:
                return args[1 if args[0].value else 2]
            return args[1] if args[1] is args[2] else None
        if op in ("logical_and", "logical_or") and args[0] is args[1]:
            return args[0]
        if op == "logical_not" and args[0].op == op:
            return args[0].args[0]
        if not any(fixed):
            return None
        if all(fixed) and op in _FOLDED:
            return self.constant(_FOLDED[op](*(a.value for a in args)), kind)
        if op == "sum" and not args[0].equals(0):
            return self.apply("multiply", args[0], self.cast(self.points(), kind))
        if op in REDUCTIONS:
            return args[0]
        constant, other = args[fixed.index(True)], args[-1 - fixed.index(True)]
        neutral, absorbing = _ELEMENTS.get(op, (math.nan, math.nan))
        if constant.value == absorbing:
            return constant
        one_sided = op in ("subtract", "divide")
        return other if constant.value == neutral and not (one_sided and fixed[0]) else None

    def _new(
        self,
        op: str,
        args: tuple[Value, ...],
        value: Any,
        kind: int,
        varies: int,
        scope: Loop | None,
    ) -> Value:
        if self.count >= _MOST_VALUES:
            raise TooLargeError(f"its kernel would have over {_MOST_VALUES:,} operations")
        node, self.count = Value(op, args, value, varies, self.count), self.count + 1
        node.kind, node.scope = kind, scope
        return node


#: The neutral and the absorbing element of an operation.
_ELEMENTS = {
    "add": (0, math.nan),
    "subtract": (0, math.nan),
    "multiply": (1, math.nan),
    "divide": (1, math.nan),
    "logical_and": (1, 0),
    "logical_or": (0, 1),
}
