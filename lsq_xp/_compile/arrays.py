"""Small arrays of a kernel's values, with the array API, so that array code can be traced.

The batch has one signal. An array may have one axis of length `POINTS`, along which it holds a
single value that stands for every point. That axis may be moved, broadcast, reduced or scanned.
Anything else that is done to it raises, as does any function that is not here.
"""

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import HOST
from .kernel import BOOL, TRUTHS, Kernel, UnsupportedError, Value
from .points import POINTS, refuse

_xp = HOST.xp
_UNARY = (
    "abs acos asin asinh atan cos cosh erf erfc exp expm1 floor log log1p round sin sinh sqrt tan "
    "tanh"
)
_TYPES = "bool int8 int32 float32 float64 complex64 complex128 finfo isdtype result_type"
_BINARY = "add atan2 divide equal less less_equal logical_and logical_or multiply pow subtract"


class Traced:
    """`values` is a NumPy array of objects, with a length of one along any `axis` of points."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, backend: Any, values: Any, dtype: Any, axis: int | None = None) -> None:
        self.traced_by, self.dtype, self.axis = backend, _xp.dtype(dtype), axis
        self.values = values if isinstance(values, _xp.ndarray) else _xp.full((), values, object)
        self.ndim, shape = self.values.ndim, self.values.shape
        self.shape = shape if axis is None else (*shape[:axis], POINTS, *shape[axis + 1 :])

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return xp

    def __getitem__(self, index: Any) -> "Traced":
        return self.holding(self.values[index], self.axis_after(index))

    def axis_after(self, index: Any) -> int | None:
        """Where the points lie in `self[index]`, which must keep them all."""
        entries = list(index) if isinstance(index, tuple) else [index]
        if not all(e is None or e is ... or isinstance(e, int | slice) for e in entries):
            refuse("an index that is computed")
        if self.axis is None:
            return None
        rest = [slice(None)] * (self.ndim - sum(e is not None and e is not ... for e in entries))
        at = entries.index(...) if ... in entries else len(entries)
        entries[at : at + 1] = rest
        place = [k for k, e in enumerate(entries) if e is not None][self.axis]
        if entries[place] != slice(None):
            refuse("an index along the points")
        return sum(not isinstance(e, int) for e in entries[:place])

    def holding(self, values: Any, axis: int | None) -> "Traced":
        return Traced(self.traced_by, values, self.dtype, axis)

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

    def __floordiv__(self, other: Any) -> "Traced":
        floor = elementwise("floor", elementwise("divide", self, other))
        return Traced(self.traced_by, floor.values, _promoted((self, other))[0].dtype, floor.axis)

    def __pow__(self, power: Any) -> "Traced":
        if isinstance(power, Traced) or power not in (0.5, 1, 2):
            return elementwise("pow", self, power)
        if power == 0.5:
            return elementwise("sqrt", self)
        return self if power == 1 else elementwise("multiply", self, self)

    def __bool__(self) -> bool:
        raise UnsupportedError("a kernel's values are not known while it is traced")


def _define(dunder: str, op: str, *, reflected: bool = True) -> None:
    setattr(Traced, f"__{dunder}__", lambda a, b: elementwise(op, a, b))
    if reflected:
        setattr(Traced, f"__r{dunder}__", lambda a, b: elementwise(op, b, a))


_OPERATORS = "add:add sub:subtract mul:multiply truediv:divide and:logical_and or:logical_or"
for _names in _OPERATORS.split():
    _define(*_names.split(":"))
for _dunder, _op in ("lt", "less"), ("le", "less_equal"), ("eq", "equal"):
    _define(_dunder, _op, reflected=False)


# Element by element


def kind_of(dtype: Any, kernel: Kernel) -> int:
    if dtype.kind == "c":
        refuse("complex numbers")
    return BOOL if dtype.kind == "b" else 8 * dtype.itemsize if dtype.kind == "f" else kernel.real


def stored(shape: Sequence[Any]) -> tuple[tuple[int, ...], int | None]:
    """The shape of the values behind an array of that `shape`, and its axis of points."""
    axes = [k for k, length in enumerate(shape) if length is POINTS]
    if len(axes) > 1:
        refuse("two axes of points")
    return tuple(1 if length is POINTS else length for length in shape), next(iter(axes), None)


def _common_axis(arrays: Sequence[Traced], shape: tuple[int, ...]) -> int | None:
    """Where the points lie once the arrays are broadcast to values of that `shape`."""
    axes = {a.axis + len(shape) - a.ndim for a in arrays if a.axis is not None}
    if len(axes) > 1 or any(shape[axis] != 1 for axis in axes):
        refuse("broadcasting the points against another axis")
    return next(iter(axes), None)


def mapped(function: Callable[..., Value], dtype: Any, *arrays: Traced) -> Traced:
    values = _xp.frompyfunc(function, len(arrays), 1)(*(a.values for a in arrays))
    axis = _common_axis(arrays, getattr(values, "shape", ()))
    return Traced(arrays[0].traced_by, values, dtype, axis)


def constant(backend: Any, numbers: Any, dtype: Any) -> Traced:
    if numbers is POINTS:
        return astype(Traced(backend, backend.kernel.points(), _xp.int32), dtype)
    numbers, kernel = _xp.asarray(numbers, dtype), backend.kernel
    make = functools.partial(kernel.constant, kind=kind_of(numbers.dtype, kernel))
    return Traced(backend, _xp.frompyfunc(make, 1, 1)(numbers), numbers.dtype)


def astype(a: Traced, dtype: Any, copy: bool = True) -> Traced:
    kernel, dtype = a.traced_by.kernel, _xp.dtype(dtype)
    if a.dtype.kind == "f" and dtype.kind in "iu":
        a = mapped(functools.partial(kernel.apply, "trunc"), a.dtype, a)
    if (kind := kind_of(dtype, kernel)) == kind_of(a.dtype, kernel):
        return Traced(a.traced_by, a.values, dtype, a.axis)
    return mapped(functools.partial(kernel.cast, kind=kind), dtype, a)


def _promoted(operands: Sequence[Any], backend: Any = None) -> list[Traced]:
    """The operands in their widest type. As in NumPy, a Python number does not widen an array."""
    arrays = [a for a in operands if isinstance(a, Traced)]
    backend = backend or arrays[0].traced_by
    dtypes = [a.dtype for a in arrays] or [_xp.dtype(backend.real)]
    dtype = max(dtypes, key=lambda t: ("bif".index(t.kind), t.itemsize))
    numbers = [a for a in operands if not isinstance(a, Traced | bool)]
    fractional = dtype.kind == "b" or any(isinstance(a, float) for a in numbers)
    dtype = backend.real if dtype.kind != "f" and numbers and fractional else dtype
    return [
        astype(a, dtype) if isinstance(a, Traced) else constant(backend, a, dtype) for a in operands
    ]


def elementwise(op: str, *operands: Any) -> Traced:
    arrays = _promoted(operands)
    backend, dtype = arrays[0].traced_by, arrays[0].dtype
    if op.startswith("logical_") != (dtype.kind == "b"):
        if op != "equal":
            refuse(f"{op} of {dtype}")
        arrays = [astype(a, backend.real) for a in arrays]
    if dtype.kind != "f" and op not in ("add", "subtract", "multiply", "abs"):
        dtype = backend.real
    apply = functools.partial(backend.kernel.apply, op)
    return mapped(apply, bool if op in TRUTHS else dtype, *arrays)


def where(condition: Traced, a: Any, b: Any) -> Traced:
    backend = condition.traced_by
    a, b = _promoted((a, b), backend)
    return mapped(functools.partial(backend.kernel.apply, "where"), a.dtype, condition, a, b)


def _maximum(a: Any, b: Any) -> Traced:
    a, b = _promoted((a, b))
    return where((a >= b) | (a != a), a, b)


def _minimum(a: Any, b: Any) -> Traced:
    a, b = _promoted((a, b))
    return where((a <= b) | (a != a), a, b)


def _hypot(a: Any, b: Any) -> Any:
    """Without squaring the larger, which could overflow or underflow."""
    a, b = abs(a), abs(b)
    larger: Any = where(a < b, b, a)
    smaller: Any = where(a < b, a, b)
    ratio = smaller / where(larger == 0, 1, larger)
    return larger * (1 + ratio * ratio) ** 0.5


def sparse_product(a: Traced, b: Traced) -> Traced:
    """a·b as BLAS may form it: a constant zero, as in a triangle, hides even a NaN."""
    a, b = _promoted((a, b))

    def multiply(*factors: Value) -> Value:
        zeros = (factor for factor in factors if factor.equals(0))
        return next(zeros, None) or a.traced_by.kernel.apply("multiply", *factors)

    return mapped(multiply, a.dtype, a, b)


# Reductions


def reduction(op: str, combine: Callable[..., Traced], empty: float) -> Callable[..., Traced]:
    """`op` serves along the points, and `combine` along any other axis."""

    def along(a: Traced, axis: int) -> Traced:
        backend, before = a.traced_by, (slice(None),) * axis
        if axis == a.axis:
            terms = a.holding(a.values, None)
            terms = astype(terms, backend.real) if a.dtype.kind == "b" else terms
            total = mapped(functools.partial(backend.kernel.apply, op), terms.dtype, terms)
            return astype(total, a.dtype)
        if a.shape[axis] == 0:
            return backend.full((*a.shape[:axis], 1, *a.shape[axis + 1 :]), empty, a.dtype)
        parts = (a[(*before, slice(k, k + 1))] for k in range(a.shape[axis]))
        return functools.reduce(combine, parts)

    def reduce(a: Traced, axis: Any = None, keepdims: bool = False, dtype: Any = None) -> Traced:
        given = range(a.ndim) if axis is None else axis if isinstance(axis, tuple) else [axis]
        axes = [k % a.ndim for k in given]
        total = functools.reduce(along, axes, a if dtype is None else astype(a, dtype))
        dropped = (0 if k in axes else slice(None) for k in range(a.ndim))
        return total if keepdims else total[(*dropped, ...)]

    return reduce


def _cumulative_sum(a: Traced, axis: int, dtype: Any = None) -> Traced:
    sums: list[Any] = list(_unstack(a, axis))
    for k in range(1, len(sums)):
        sums[k] = sums[k - 1] + sums[k]
    return _stack(sums, axis)


# Rearrangements


def _broadcast_to(a: Traced, shape: Sequence[Any]) -> Traced:
    lengths, axis = stored(shape)
    if a.axis is not None and a.axis + len(shape) - a.ndim != axis:
        refuse("broadcasting the points to another length")
    return a.holding(_xp.broadcast_to(a.values, lengths), axis)


def _broadcast_arrays(*arrays: Traced) -> list[Traced]:
    values = _xp.broadcast_arrays(*(a.values for a in arrays))
    axis = _common_axis(arrays, values[0].shape)
    return [a.holding(own, axis) for a, own in zip(arrays, values, strict=True)]


def _permute_dims(a: Traced, axes: Sequence[int]) -> Traced:
    axes = [k % a.ndim for k in axes]
    return a.holding(a.values.transpose(axes), None if a.axis is None else axes.index(a.axis))


def _reshape(a: Traced, shape: Sequence[Any]) -> Traced:
    lengths, axis = stored(shape)
    if (axis is None) != (a.axis is None):
        refuse("reshaping the points")
    values = a.values.reshape(lengths)
    if math.prod(values.shape[:axis]) != math.prod(a.values.shape[: a.axis]):
        refuse("reshaping the points")
    return a.holding(values, axis)


def _across(a: Traced, axis: int) -> int:
    if axis % a.ndim == a.axis:
        refuse("rearranging the points")
    return axis % a.ndim


def _concat(arrays: Sequence[Traced], axis: int = 0) -> Traced:
    first, *_ = arrays = _promoted(arrays)
    if any(a.axis != first.axis for a in arrays):
        refuse("joining the points to another axis")
    return first.holding(_xp.concat([a.values for a in arrays], _across(first, axis)), first.axis)


def _stack(arrays: Sequence[Traced], axis: int = 0) -> Traced:
    axis %= arrays[0].ndim + 1
    return _concat([a[(*[slice(None)] * axis, None, ...)] for a in arrays], axis)


def _unstack(a: Traced, axis: int = 0) -> tuple[Traced, ...]:
    axis = _across(a, axis)
    return tuple(a[(*[slice(None)] * axis, k, ...)] for k in range(a.shape[axis]))


def _take(a: Traced, index: Traced, axis: int) -> Traced:
    if index.axis is not None or any(k.op != "constant" for k in index.values):
        refuse("an index that is computed")
    places = _xp.asarray([k.value for k in index.values], int)
    return a.holding(_xp.take(a.values, places, axis=_across(a, axis)), a.axis)


def _diagonal(a: Traced) -> Traced:
    return a.holding(_xp.diagonal(a.values, 0, _across(a, -2), _across(a, -1)), a.axis)


def _triu(a: Traced, k: int = 0) -> Traced:
    rows, columns = (a.traced_by.arange(length) for length in a.shape[-2:])
    return where(rows[:, None] + k <= columns, a, 0)


def _full_like(a: Traced, value: float) -> Traced:
    return a.traced_by.full(a.shape, value, a.dtype)


class _MissingError(UnsupportedError, AttributeError):
    pass


def _missing(name: str) -> None:
    raise _MissingError(f"a kernel does not support {name}")


xp: Any = types.ModuleType("traced")
vars(xp).update(
    {op: functools.partial(elementwise, op) for op in f"{_UNARY} {_BINARY} logical_not".split()},
    **{name: getattr(_xp, name) for name in _TYPES.split()},
    __getattr__=_missing,
    inf=math.inf,
    nan=math.nan,
    astype=astype,
    where=where,
    maximum=_maximum,
    minimum=_minimum,
    hypot=_hypot,
    isfinite=lambda a: abs(a) < math.inf,
    real=lambda a: a,
    sum=reduction("sum", lambda a, b: a + b, 0),
    max=reduction("max", _maximum, -math.inf),
    min=reduction("min", _minimum, math.inf),
    any=reduction("fmax", lambda a, b: a | b, False),
    all=reduction("fmin", lambda a, b: a & b, True),
    cumulative_sum=_cumulative_sum,
    broadcast_to=_broadcast_to,
    broadcast_arrays=_broadcast_arrays,
    permute_dims=_permute_dims,
    matrix_transpose=lambda a: _permute_dims(a, (*range(a.ndim - 2), -1, -2)),
    reshape=_reshape,
    flip=lambda a, axis: a.holding(_xp.flip(a.values, _across(a, axis)), a.axis),
    stack=_stack,
    unstack=_unstack,
    concat=_concat,
    take=_take,
    triu=_triu,
    full_like=_full_like,
    zeros_like=functools.partial(_full_like, value=0),
    ones_like=functools.partial(_full_like, value=1),
    linalg=types.SimpleNamespace(diagonal=_diagonal),
)
