"""The derivatives of a graph by its parameters, in reverse mode.

Griewank and Walther, Evaluating Derivatives, chapter 3. Each adjoint is kept as a factor for each
signal times a factor for each point, so that most multiplications happen once for a signal.

The chain rule sums a product of partial derivatives over every path through the graph. Where the
model is finite, such a product is NaN only if a factor of zero meets one that is infinite or
undefined: a branch not taken, a root of x = 0, an exponential that overflowed in a denominator.
That path moves nothing, so it counts as zero, and leaves the other paths as they are.
"""

import math
from collections.abc import Callable, Sequence

from .graph import POINT, SIGNAL, Expression, in_order
from .symbols import Trace, is_truth

#: A derivative: its factor that is the same at every point, and the rest.
Product = tuple[Expression, Expression]


def _cosine_of(do: Callable[..., Expression], sine: Expression) -> Expression:
    return do("sqrt", do("multiply", do("subtract", 1, sine), do("add", 1, sine)))


def _bell(do: Callable[..., Expression], a: Expression) -> Expression:
    return do("exp", do("negative", do("square", a)))


def _by_base(do: Callable[..., Expression], f: Expression, a: Expression, b: Expression) -> object:
    """a ** (b - 1), from f = a ** b by a division, which is far cheaper than another power."""
    at_zero = do("where", do("less", b, 1), math.inf, do("equal", b, 1))
    return do("where", do("equal", a, 0), at_zero, do("divide", f, a))


def _by_exponent(do: Callable[..., Expression], f: Expression, a: Expression) -> list[Expression]:
    return [f, do("log", do("where", do("equal", a, 0), 1, a))]  # 0**b is smooth in b


def _atan2(do: Callable[..., Expression], a: Expression, b: Expression) -> list[list[object]]:
    scale = do("reciprocal", do("add", do("square", a), do("square", b)))
    return [[b, scale], [-1, a, scale]]


#: From a result f and its arguments, the factors of its derivative by each argument.
_PARTIALS: dict[str, Callable[..., list[list[object]]]] = {
    "add": lambda do, f, a, b: [[], []],
    "subtract": lambda do, f, a, b: [[], [-1]],
    "multiply": lambda do, f, a, b: [[b], [a]],
    "divide": lambda do, f, a, b: [[do("reciprocal", b)], [-1, f, do("reciprocal", b)]],
    "pow": lambda do, f, a, b: [[b, _by_base(do, f, a, b)], [*_by_exponent(do, f, a)]],
    "where": lambda do, f, test, a, b: [[], [test], [do("logical_not", test)]],
    "abs": lambda do, f, a: [[do("where", do("less", a, 0), -1, 1)]],
    "sqrt": lambda do, f, a: [[0.5, do("reciprocal", f)]],
    "exp": lambda do, f, a: [[f]],
    "expm1": lambda do, f, a: [[do("exp", a)]],
    "log": lambda do, f, a: [[do("reciprocal", a)]],
    "log1p": lambda do, f, a: [[do("reciprocal", do("add", a, 1))]],
    "sin": lambda do, f, a: [[do("cos", a)]],
    "cos": lambda do, f, a: [[-1, do("sin", a)]],
    "tan": lambda do, f, a: [[do("add", 1, do("square", f))]],
    "sinh": lambda do, f, a: [[do("cosh", a)]],
    "cosh": lambda do, f, a: [[do("sinh", a)]],
    "tanh": lambda do, f, a: [[do("subtract", 1, do("square", f))]],
    "asin": lambda do, f, a: [[do("reciprocal", _cosine_of(do, a))]],
    "acos": lambda do, f, a: [[-1, do("reciprocal", _cosine_of(do, a))]],
    "asinh": lambda do, f, a: [[do("reciprocal", do("cosh", f))]],
    "atan": lambda do, f, a: [[do("reciprocal", do("add", 1, do("square", a)))]],
    "atan2": lambda do, f, a, b: _atan2(do, a, b),
    "erf": lambda do, f, a: [[2 / math.sqrt(math.pi), _bell(do, a)]],
    "erfc": lambda do, f, a: [[-2 / math.sqrt(math.pi), _bell(do, a)]],
}


def derivatives(
    trace: Trace, output: Expression, parameters: Sequence[Expression]
) -> list[Product]:
    """The derivative of `output` by each parameter."""
    do, one, nodes = trace.operation, trace.constant(1), in_order([output])
    adjoints: dict[int, Product] = {output.index: (one, one)}
    defined, regular = {one.index}, _is_regular(nodes)

    def or_zero(a: Expression) -> Expression:
        if not (regular or a.op == "constant" or a.index in defined):
            defined.add((a := do("where", do("equal", a, a), a, 0)).index)
        return a

    def plus(a: Expression, b: Expression) -> Expression:
        defined.add((total := do("add", or_zero(a), or_zero(b))).index)
        return total

    def add(a: Product, b: Product) -> Product:
        if a[1] is b[1]:
            return plus(a[0], b[0]), a[1]
        if a[0] is b[0]:
            return a[0], plus(a[1], b[1])
        return one, plus(do("multiply", *a), do("multiply", *b))

    for node in reversed(nodes):
        if (adjoint := adjoints.get(node.index)) is None or node.op not in _PARTIALS:
            continue
        for arg, factors in zip(node.args, _PARTIALS[node.op](do, node, *node.args), strict=True):
            if arg.varies & SIGNAL and not is_truth(arg):
                term = _times(trace, adjoint, factors)
                known = adjoints.get(arg.index)
                adjoints[arg.index] = term if known is None else add(known, term)

    found = [adjoints.get(p.index, (trace.constant(0), one)) for p in parameters]
    # The solver also reads NaN as zero, but in a second pass, which a branch would always need.
    if any(node.op == "where" for node in nodes):
        return [(or_zero(scale), or_zero(rest)) for scale, rest in found]
    return found


def _is_regular(nodes: Sequence[Expression]) -> bool:
    """Whether no path can meet NaN while the value is finite: only sums and products, which keep an
    infinity, take in what may overflow, and nothing has a singular derivative.
    """
    unbounded: set[int] = set()
    for node in nodes:
        inherits = any(arg.index in unbounded for arg in node.args)
        scales = node.op == "divide" and not node.args[1].varies & POINT
        scales = scales and node.args[1].index not in unbounded
        if node.op in ("input", "constant", "add", "subtract", "multiply") or scales:
            unbounded |= {node.index} if inherits else set()
        elif inherits or node.op not in ("divide", "exp", "sin", "cos"):
            return False
        else:
            unbounded.add(node.index)
    return True


def _times(trace: Trace, product: Product, factors: Sequence[object]) -> Product:
    scale, rest = product
    for factor in factors:
        if isinstance(factor, Expression) and factor.varies & POINT:
            rest = trace.operation("multiply", rest, factor)
        else:
            scale = trace.operation("multiply", scale, factor)
    return scale, rest
