"""Small arrays of a kernel's values, with the array API, so that array code can be traced.

The batch has one signal. An axis of length `POINTS` stands for all its points, however many: it
holds one value, and a reduction along it is a loop of the kernel.
"""

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import HOST
from .kernel import BOOL, TRUTHS, Kernel, Value

_xp = HOST.xp
# A prime larger than any number of parameters in a kernel, so that no other axis has this length.
POINTS = 251
_UNARY = "abs acos asin asinh atan cos cosh erf erfc exp expm1 log log1p sin sinh sqrt tan tanh"
_TYPES = "bool int8 int32 float32 float64 complex64 complex128 finfo isdtype"
_BINARY = "add atan2 divide equal less less_equal logical_and logical_or multiply pow subtract"


class Traced:
    """`values` is a NumPy array of objects."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, backend: Any, values: Any, dtype: Any) -> None:
        self.traced_by, self.dtype = backend, _xp.dtype(dtype)
        self.values = values if isinstance(values, _xp.ndarray) else _xp.full((), values, object)
        self.shape, self.ndim = self.values.shape, self.values.ndim

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return xp

    def __getitem__(self, index: Any) -> "Traced":
        return self.holding(self.values[index])

    def holding(self, values: Any) -> "Traced":
        return Traced(self.traced_by, values, self.dtype)

    def __neg__(self) -> "Traced":
        return elementwise("multiply", self, -1)

    def __abs__(self) -> "Traced":
        return elementwise("abs", self)

    def __invert__(self) -> "Traced":
        return elementwise("logical_not", self)

    def __gt__(self, other: Any) -> "Traced":
        return elementwise("less", other, self)

    def __ge__(self, other: Any) -> "Traced":
        return elementwise("less_equal", other, self)

    def __ne__(self, other: object) -> Any:
        return ~elementwise("equal", self, other)

    def __pow__(self, power: Any) -> "Traced":
        special = {2: lambda: self * self, 0.5: lambda: elementwise("sqrt", self)}  # type: ignore[operator]
        return special.get(power, lambda: elementwise("pow", self, power))()

    def __bool__(self) -> bool:
        raise TypeError("a kernel's values are not known while it is traced")


def _define(dunder: str, op: str, *, reflected: bool = True) -> None:
    setattr(Traced, f"__{dunder}__", lambda a, b: elementwise(op, a, b))
    if reflected:
        setattr(Traced, f"__r{dunder}__", lambda a, b: elementwise(op, b, a))


for (
    _names
) in "add:add sub:subtract mul:multiply truediv:divide and:logical_and or:logical_or".split():  # noqa: SIM905
    _define(*_names.split(":"))
for _dunder, _op in ("lt", "less"), ("le", "less_equal"), ("eq", "equal"):
    _define(_dunder, _op, reflected=False)
Traced.__floordiv__ = lambda a, b: elementwise("floor", a / b)  # type: ignore[operator]


def kind_of(dtype: Any, kernel: Kernel) -> int:
    return BOOL if dtype.kind == "b" else 8 * dtype.itemsize if dtype.kind == "f" else kernel.real


def _mapped(function: Callable[..., Value], *arrays: Any) -> Any:
    """`function` of each element, and only once along the points."""
    shape = _xp.broadcast_shapes(*(a.shape for a in arrays))
    if POINTS not in shape:
        return _xp.frompyfunc(function, len(arrays), 1)(*arrays)
    once = (a[tuple(slice(1 if n == POINTS else None) for n in a.shape) + (...,)] for a in arrays)  # noqa: RUF005
    return _xp.broadcast_to(_xp.frompyfunc(function, len(arrays), 1)(*once), shape)


def constant(backend: Any, numbers: Any, dtype: Any) -> Traced:
    numbers, kernel = _xp.asarray(numbers, dtype), backend.kernel
    make = functools.partial(kernel.constant, kind=kind_of(numbers.dtype, kernel))
    return Traced(backend, _mapped(make, numbers), numbers.dtype)


def astype(a: Traced, dtype: Any, copy: bool = True) -> Traced:
    kernel, dtype = a.traced_by.kernel, _xp.dtype(dtype)
    if (kind := kind_of(dtype, kernel)) == kind_of(a.dtype, kernel):
        return Traced(a.traced_by, a.values, dtype)
    return Traced(a.traced_by, _mapped(functools.partial(kernel.cast, kind=kind), a.values), dtype)


def _promoted(operands: Sequence[Any], backend: Any = None) -> list[Traced]:
    """The operands in their widest type. As in NumPy, a Python number does not widen an array."""
    arrays = [a for a in operands if isinstance(a, Traced)]
    backend = backend or arrays[0].traced_by
    dtypes = [a.dtype for a in arrays] or [_xp.dtype(backend.real)]
    dtype = max(dtypes, key=lambda t: ("bif".index(t.kind), t.itemsize))
    numbers = [a for a in operands if not isinstance(a, Traced | bool)]
    if (
        dtype.kind != "f"
        and numbers
        and (dtype.kind == "b" or any(isinstance(a, float) for a in numbers))
    ):
        dtype = backend.real
    return [
        astype(a, dtype) if isinstance(a, Traced) else constant(backend, a, dtype) for a in operands
    ]


def elementwise(op: str, *operands: Any) -> Traced:
    arrays = _promoted(operands)
    backend = arrays[0].traced_by
    values = _mapped(functools.partial(backend.kernel.apply, op), *(a.values for a in arrays))
    return Traced(backend, values, bool if op in TRUTHS else arrays[0].dtype)


def where(condition: Traced, a: Any, b: Any) -> Traced:
    backend = condition.traced_by
    a, b = _promoted((a, b), backend)
    choose = functools.partial(backend.kernel.apply, "where")
    return a.holding(_mapped(choose, condition.values, a.values, b.values))


def _maximum(a: Any, b: Any) -> Traced:
    return where((a >= b) | (a != a), a, b)


def _minimum(a: Any, b: Any) -> Traced:
    return where((a <= b) | (a != a), a, b)


def _reduction(op: str, combine: Callable[..., Traced], empty: float) -> Callable[..., Traced]:
    def reduce(a: Traced, axis: int, keepdims: bool = False) -> Traced:
        rows, backend = _xp.moveaxis(a.values, axis, 0), a.traced_by
        if len(rows) == POINTS:
            numbers = (
                astype(a.holding(rows[0, ...]), backend.real)
                if a.dtype.kind == "b"
                else a.holding(rows[0, ...])
            )
            total = numbers.holding(
                _mapped(functools.partial(backend.kernel.apply, op), numbers.values)
            )
            total = astype(total, a.dtype)
        elif len(rows):
            total = functools.reduce(combine, (a.holding(rows[k, ...]) for k in range(len(rows))))
        else:
            total = constant(backend, _xp.full(rows.shape[1:], empty), a.dtype)
        return total.holding(_xp.expand_dims(total.values, axis)) if keepdims else total

    return reduce


def _rearranging(function: Callable[..., Any]) -> Callable[..., Traced]:
    return lambda a, *args, **options: a.holding(function(a.values, *args, **options))


def _joining(function: Callable[..., Any]) -> Callable[..., Traced]:
    def join(arrays: Sequence[Traced], axis: int = 0) -> Traced:
        arrays = _promoted(arrays)
        return arrays[0].holding(function([a.values for a in arrays], axis=axis))

    return join


def _take(a: Traced, index: Traced, axis: int) -> Traced:
    return a.holding(_xp.take(a.values, [int(k.value) for k in index.values], axis=axis))


def _full_like(a: Traced, value: float) -> Traced:
    return constant(a.traced_by, _xp.full(a.shape, value), a.dtype)


xp: Any = types.ModuleType("traced")
vars(xp).update(
    {op: functools.partial(elementwise, op) for op in f"{_UNARY} {_BINARY} logical_not".split()},
    **{name: getattr(_xp, name) for name in _TYPES.split()},
    **{
        name: _rearranging(getattr(_xp, name))
        for name in ("broadcast_to", "permute_dims", "matrix_transpose", "reshape")
    },
    inf=math.inf,
    astype=astype,
    where=where,
    maximum=_maximum,
    minimum=_minimum,
    isfinite=lambda a: abs(a) < math.inf,
    real=lambda a: a,
    sum=_reduction("sum", lambda a, b: a + b, 0),
    max=_reduction("max", _maximum, -math.inf),
    min=_reduction("min", _minimum, math.inf),
    any=_reduction("max", lambda a, b: a | b, False),
    all=_reduction("min", lambda a, b: a & b, True),
    stack=_joining(_xp.stack),
    concat=_joining(_xp.concat),
    take=_take,
    full_like=_full_like,
    zeros_like=functools.partial(_full_like, value=0),
    ones_like=functools.partial(_full_like, value=1),
    linalg=types.SimpleNamespace(diagonal=_rearranging(_xp.linalg.diagonal)),
)
