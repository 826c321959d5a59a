"""Stand-ins for a model's arguments, which record what is done to them in a graph.

They take part in the protocols of NumPy and of the array API. Anything that needs a value, or
that is not elementwise, raises `UntraceableError`.
"""

import functools
import math
from collections.abc import Callable, Container
from types import ModuleType
from typing import Any

from .._backend import HOST, is_foreign
from .graph import POINT, Expression, Graph, in_order

_UNARY = "abs acos asin atan cos cosh exp expm1 log log1p sin sinh sqrt tan tanh asinh"
_BINARY = "add subtract multiply divide less less_equal equal atan2 logical_and logical_or"
_ALIASES = {"absolute": "abs", "fabs": "abs", "power": "pow", "float_power": "pow"}
_ALIASES |= {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_ALIASES |= {"true_divide": "divide", "invert": "logical_not", "clamp": "clip"}
_ALIASES |= {"bitwise_and": "logical_and", "bitwise_or": "logical_or"}
#: SciPy's functions, which the array API lacks. A node keeps the one that the model called.
SPECIAL = ("erf", "erfc")
_TRUTHS = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not")
# Arithmetic on two masks gives a mask, as in NumPy.
_OF_MASKS = {"add": "logical_or", "maximum": "logical_or"}
_OF_MASKS |= {"multiply": "logical_and", "minimum": "logical_and"}
# Each multiplication rounds once, so higher powers are left to `pow`.
_HIGHEST_PRODUCT = 4
_PLAIN_POWERS = {0.5, *range(_HIGHEST_PRODUCT + 1)}
# These simplify a graph, or let it share a term that a formula spells twice, such as 2πfx.
_CONSTANTS = {0, 1, -1, math.pi, 2 * math.pi, math.e}
# A longer graph takes more time to walk, in Python, than differences of the model would.
_MOST_NODES = 5000


class UntraceableError(TypeError):
    pass


def is_truth(a: Expression) -> bool:
    return a.op in _TRUTHS


class Trace(Graph):
    """A graph, with the numbers and the arrays of one value per point that its model uses.

    Each use of a number is an input of its own, so the graph is the same whatever their values.
    """

    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points
        self.tables: list[Any] = []
        self.numbers: list[float] = []
        #: The first thing that was refused. A model that catches the error takes another path.
        self.refusal: str | None = None

    def lift(self, operand: Any, constants: Container[float] = _CONSTANTS) -> Expression:
        if isinstance(operand, Symbol):
            return operand.node
        operand = HOST.xp.asarray(operand) if isinstance(operand, list | tuple) else operand
        is_array = is_foreign(operand) or type(operand) is HOST.xp.ndarray
        if is_array and tuple(operand.shape) == (self.points,):
            self.tables.append(operand if is_foreign(operand) else operand.copy())
            table = self.input(("table", len(self.tables) - 1), POINT)
            return self.apply("less", 0, table) if "bool" in str(operand.dtype) else table
        if (
            getattr(operand, "shape", ()) != ()
            or "complex" in f"{type(operand)}{getattr(operand, 'dtype', '')}"
        ):
            raise UntraceableError(f"an operand that is no real number or row: {operand!r:.60}")
        if (number := float(operand)) in constants:
            return self.constant(number)
        self.numbers.append(number)
        return self.input(("number", len(self.numbers) - 1), 0)

    def call(self, name: str, *operands: Any, function: Any = None) -> "Symbol":
        if len(self.nodes) > _MOST_NODES:
            raise UntraceableError(f"more than {_MOST_NODES} operations")
        is_power = _ALIASES.get(name, name) == "pow"
        args = [
            self.lift(a, _PLAIN_POWERS if is_power and k else _CONSTANTS)
            for k, a in enumerate(operands)
        ]
        return Symbol(self, self.operation(name, *args, function=function))

    def with_constants(self, output: Expression) -> tuple["Trace", Expression]:
        """A new graph of `output` that holds the numbers, and so shares equal terms."""
        new, nodes = Trace(self.points), dict[int, Expression]()
        for node in in_order([output]):
            if node.args:
                made = new.apply(node.op, *[nodes[a.index] for a in node.args], value=node.value)
            elif node.op == "constant":
                made = new.constant(node.value)
            elif node.value[0] == "number":
                made = new.constant(self.numbers[node.value[1]])
            else:
                made = new.input(node.value, node.varies)
            nodes[node.index] = made
        return new, nodes[output.index]

    def operation(self, name: str, *args: Any, function: Any = None) -> Expression:
        """A function by its name in NumPy or the array API, built from the graph's operations."""
        name, do = _ALIASES.get(name, name), self.operation
        args = tuple(a if isinstance(a, Expression) else self.constant(a) for a in args)
        if name == "where":
            return self.apply(name, self._truth(args[0]), *map(self._number, args[1:]))
        if name.startswith("logical_") and name in _TRUTHS:
            return self.apply(name, *map(self._truth, args))
        if name in _OF_MASKS and all(map(is_truth, args)):
            return self.apply(_OF_MASKS[name], *args)
        args = tuple(map(self._number, args))
        if name in _UNARY.split() or name in _BINARY.split():
            return self.apply(name, *args)
        if name in SPECIAL and function is not None:
            return self.apply(name, *args, value=function)
        if name == "pow":
            return self._power(*args)
        if name not in _DERIVED:
            raise UntraceableError(name)
        return _DERIVED[name](do, *args)

    def _number(self, a: Expression) -> Expression:
        return self.apply("where", a, 1, 0) if is_truth(a) else a

    def _truth(self, a: Expression) -> Expression:
        return a if is_truth(a) else self.apply("logical_not", self.apply("equal", a, 0))

    def _power(self, a: Expression, b: Expression) -> Expression:
        if b.equals(0.5):
            return self.apply("sqrt", a)
        if b.op != "constant" or b.value not in _PLAIN_POWERS:
            return self.apply("pow", a, b)
        return functools.reduce(
            functools.partial(self.apply, "multiply"), [a] * int(b.value), self.constant(1)
        )


def _extreme(order: str) -> Callable[..., Expression]:
    # As in NumPy, a NaN on either side is the result.
    return lambda do, a, b: do(
        "where", do("logical_or", do(order, a, b), do("not_equal", a, a)), a, b
    )


_DERIVED: dict[str, Callable[..., Expression]] = {
    "negative": lambda do, a: do("multiply", a, -1),
    "positive": lambda do, a: a,
    "square": lambda do, a: do("multiply", a, a),
    "reciprocal": lambda do, a: do("divide", 1, a),
    "greater": lambda do, a, b: do("less", b, a),
    "greater_equal": lambda do, a, b: do("less_equal", b, a),
    "not_equal": lambda do, a, b: do("logical_not", do("equal", a, b)),
    "maximum": _extreme("greater_equal"),
    "minimum": _extreme("less_equal"),
    "sign": lambda do, a: do("where", do("less", a, 0), -1, do("less", 0, a)),
    "exp2": lambda do, a: do("pow", 2, a),
    "log2": lambda do, a: do("divide", do("log", a), math.log(2)),
    "log10": lambda do, a: do("divide", do("log", a), math.log(10)),
    "exp10": lambda do, a: do("pow", 10, a),
    "cbrt": lambda do, a: do("multiply", do("sign", a), do("pow", do("abs", a), 1 / 3)),
    "hypot": lambda do, a, b: do("sqrt", do("add", do("square", a), do("square", b))),
    "acosh": lambda do, a: do(
        "asinh", do("sqrt", do("multiply", do("subtract", a, 1), do("add", a, 1)))
    ),
    "atanh": lambda do, a: do(
        "multiply", do("subtract", do("log1p", a), do("log1p", do("negative", a))), 0.5
    ),
    "rad2deg": lambda do, a: do("multiply", a, 180 / math.pi),
    "degrees": lambda do, a: do("multiply", a, 180 / math.pi),
    "deg2rad": lambda do, a: do("multiply", a, math.pi / 180),
    "radians": lambda do, a: do("multiply", a, math.pi / 180),
    "expit": lambda do, a: do("divide", 1, do("add", 1, do("exp", do("negative", a)))),
}


class Symbol:
    """An argument of a model, or something computed from one."""

    __array_priority__ = 1000
    __hash__ = None  # type: ignore[assignment]
    device = "cpu"

    def __init__(self, trace: Trace, node: Expression, dtype: Any = None) -> None:
        self.trace, self.node, self.dtype = trace, node, dtype or HOST.xp.dtype(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.trace.points,) if self.node.varies & POINT else ()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if "out" in options:
            self._refuse(f"{ufunc.__name__} into a plain array; make that with zeros_like(x)")
        if method != "__call__" or options:
            self._refuse(f"{ufunc.__name__}.{method} with {list(options)}")
        return self.trace.call(ufunc.__name__, *operands, function=ufunc)

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return getattr(NAMESPACE, function.__name__)(*args, **options)

    @classmethod
    def __torch_function__(
        cls, function: Any, _types: Any, args: Any = (), options: Any = None
    ) -> Any:
        name = function.__name__.removeprefix("special_").strip("_")
        name = {
            "sigmoid": "expit",
            "clamp": "clip",
            "mul": "multiply",
            "sub": "subtract",
            "div": "divide",
        }.get(name, name)
        if name in SPECIAL:
            return args[0].trace.call(name, *args, function=function)
        return getattr(NAMESPACE, name)(*args, **options or {})

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return NAMESPACE

    def _refuse(self, what: str) -> Any:
        self.trace.refusal = self.trace.refusal or what
        raise UntraceableError(what)

    def __bool__(self) -> bool:
        return self._refuse("a test of a value, as in an `if`, `min` or `max`")

    def __float__(self) -> float:
        return self._refuse("a conversion to a number, as by `float` or `math`")

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self._refuse("a conversion to a plain array, as by `asarray`")

    def __getitem__(self, *_: Any) -> Any:
        return self._refuse("an index, or a loop over the points")

    __int__ = __index__ = __float__
    __iter__ = __setitem__ = __getitem__

    def __len__(self) -> int:
        return self.trace.points if self.ndim else self._refuse("the length of a number")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getattr__(self, name: str) -> Any:
        """The methods of an array are the functions of the same name."""
        if name not in ("astype", "clip", "clamp", "copy", "pow", "square", *_UNARY.split()):
            raise AttributeError(f"a traced array has no attribute {name!r}")
        return functools.partial(getattr(NAMESPACE, _ALIASES.get(name, name)), self)


def _define(dunder: str, name: str) -> None:
    def in_place(a: Symbol, b: Any) -> Symbol:
        # As in NumPy, `a += b` changes an array in place, but rebinds a scalar.
        if not a.ndim:
            return a.trace.call(name, a, b)
        a.node = a.trace.call(name, a, b).node
        return a

    setattr(Symbol, f"__{dunder}__", lambda a, *others: a.trace.call(name, a, *others))
    if dunder in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
        setattr(Symbol, f"__r{dunder}__", lambda a, b: a.trace.call(name, b, a))
        setattr(Symbol, f"__i{dunder}__", in_place)


_OPERATORS = (
    "add:add sub:subtract mul:multiply truediv:divide pow:pow neg:negative pos:positive abs:abs "
    "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal and:logical_and "
    "or:logical_or invert:logical_not"
)
for _pair in _OPERATORS.split():
    _define(*_pair.split(":"))


class _Namespace(ModuleType):
    """The functions of the array API, and of NumPy, for symbols."""

    float64 = HOST.xp.float64
    pi, e, inf, nan = math.pi, math.e, math.inf, math.nan

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        if name.startswith("_"):
            raise AttributeError(name)

        def function(*operands: Any, **options: Any) -> Any:
            symbol = next((a for a in operands if isinstance(a, Symbol)), None)
            if symbol is None:
                return getattr(HOST.xp, name)(*operands, **options)
            if options:
                raise UntraceableError(f"{name} with {list(options)}")
            try:
                return symbol.trace.call(name, *operands)
            except TypeError as error:
                raise UntraceableError(f"{name}: {error}") from None

        return function

    def clip(self, a: Any, *ends: Any, **named: Any) -> Symbol:
        given = dict(zip(("min", "max"), ends, strict=False))
        given |= {name.removeprefix("a_"): end for name, end in named.items()}
        if given.keys() - {"min", "max"}:
            raise UntraceableError(f"clip with {list(named)}")
        a = a if given.get("min") is None else self.maximum(a, given["min"])
        return a if given.get("max") is None else self.minimum(a, given["max"])

    def asarray(self, a: Any, dtype: Any = None) -> Any:
        return a if dtype is None or not isinstance(a, Symbol) else self.astype(a, dtype)

    def astype(self, a: Symbol, dtype: Any) -> Symbol:
        """A trace is evaluated in the precision of the fit, so this only makes a mask numbers."""
        if HOST.xp.dtype(dtype) != HOST.xp.float64:
            raise UntraceableError(f"a conversion to {dtype}")
        return a.trace.call("positive", a)

    def copy(self, a: Symbol) -> Symbol:
        return Symbol(a.trace, a.node)

    def full_like(self, a: Symbol, value: Any, dtype: Any = None) -> Symbol:
        # Not `0 * a + value`, which would be NaN wherever `a` is.
        value = Symbol(a.trace, a.trace.lift(value))
        return self.asarray(a.trace.call("where", a.trace.call("equal", a, a), value, value), dtype)

    def zeros_like(self, a: Symbol, dtype: Any = None) -> Symbol:
        return self.full_like(a, 0, dtype)

    def ones_like(self, a: Symbol, dtype: Any = None) -> Symbol:
        return self.full_like(a, 1, dtype)


NAMESPACE = _Namespace("symbols")
