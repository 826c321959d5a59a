"""The derivatives of a graph by its parameters, in reverse mode.

Griewank and Walther, Evaluating Derivatives, chapter 3. Each adjoint is kept as a factor for each
signal times a factor for each point, so that most multiplications happen once for a signal.
"""

import math
from collections.abc import Callable, Sequence

from .graph import POINT, SIGNAL, Expression, in_order
from .symbols import Trace

#: A derivative: its factor that is the same at every point, and the rest.
Product = tuple[Expression, Expression]


def _root_of_one_plus(do: Callable[..., Expression], sign: int, a: Expression) -> Expression:
    return do("sqrt", do("add", 1, do("multiply", do("square", a), sign)))


def _bell(do: Callable[..., Expression], a: Expression) -> Expression:
    return do("exp", do("negative", do("square", a)))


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
    "pow": lambda do, f, a, b: [[b, do("pow", a, do("subtract", b, 1))], [*_by_exponent(do, f, a)]],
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
    "asin": lambda do, f, a: [[do("reciprocal", _root_of_one_plus(do, -1, a))]],
    "acos": lambda do, f, a: [[-1, do("reciprocal", _root_of_one_plus(do, -1, a))]],
    "asinh": lambda do, f, a: [[do("reciprocal", _root_of_one_plus(do, 1, a))]],
    "atan": lambda do, f, a: [[do("reciprocal", do("add", 1, do("square", a)))]],
    "atan2": lambda do, f, a, b: _atan2(do, a, b),
    "erf": lambda do, f, a: [[2 / math.sqrt(math.pi), _bell(do, a)]],
    "erfc": lambda do, f, a: [[-2 / math.sqrt(math.pi), _bell(do, a)]],
}


def derivatives(
    trace: Trace, output: Expression, parameters: Sequence[Expression]
) -> list[Product]:
    """The derivative of `output` by each parameter. A branch not taken adds zero, and never NaN."""
    do, one, zero = trace.operation, trace.constant(1), trace.constant(0)
    # A node has one adjoint for each set of `where` branches that leads to it, under its mask.
    adjoints: dict[int, dict[Expression | None, Product]] = {output.index: {None: (one, one)}}

    def expanded(product: Product) -> Expression:
        return do("multiply", *product)

    def add(a: Product, b: Product) -> Product:
        if a[1] is b[1]:
            return do("add", a[0], b[0]), a[1]
        return (
            (a[0], do("add", a[1], b[1]))
            if a[0] is b[0]
            else (one, do("add", *map(expanded, (a, b))))
        )

    def accumulate(node: Expression, mask: Expression | None, term: Product) -> None:
        if node.varies & SIGNAL:
            terms = adjoints.setdefault(node.index, {})
            terms[mask] = add(terms[mask], term) if mask in terms else term

    for node in reversed(in_order([output])):
        for mask, adjoint in adjoints.get(node.index, {}).items():
            if node.op == "where":
                taken = node.args[0], do("logical_not", node.args[0])
                for branch, own in zip(node.args[1:], taken, strict=True):
                    accumulate(
                        branch, own if mask is None else do("logical_and", mask, own), adjoint
                    )
            elif node.op in _PARTIALS:
                partials = _PARTIALS[node.op](do, node, *node.args)
                for arg, factors in zip(node.args, partials, strict=True):
                    accumulate(arg, mask, _times(trace, adjoint, factors))

    def total(parameter: Expression) -> Product:
        found = None
        for mask, term in adjoints.get(parameter.index, {}).items():
            term = term if mask is None else (one, do("where", mask, expanded(term), 0))
            found = term if found is None else add(found, term)
        return found or (zero, one)

    return list(map(total, parameters))


def _times(trace: Trace, product: Product, factors: Sequence[object]) -> Product:
    scale, rest = product
    for factor in factors:
        if isinstance(factor, Expression) and factor.varies & POINT:
            rest = trace.operation("multiply", rest, factor)
        else:
            scale = trace.operation("multiply", scale, factor)
    return scale, rest
