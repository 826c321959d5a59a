"""CuPy's functions, by kind. To add one, name it here: `cupy-signatures` checks that it exists."""

import numpy as np

from ._array import (
    kernel,
    ndarray,
    on_array,
    operand,
    quietly,
    require_array,
    supported,
    unwrap,
    view,
    wrap,
)
from ._simulation import launch, synchronise, thread
from ._traffic import spanned
from .cuda.device import POOL

_ELEMENTWISE = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and bitwise_or
    bitwise_xor cbrt ceil conj conjugate copysign cos cosh divide equal exp exp2 expm1 floor
    floor_divide fmax fmin fmod frexp greater greater_equal hypot invert isfinite isinf isnan ldexp
    left_shift less less_equal log log10 log1p log2 logaddexp logical_and logical_not logical_or
    logical_xor matmul maximum minimum multiply negative nextafter not_equal positive power
    reciprocal remainder right_shift sign signbit sin sinh sqrt square subtract tan tanh trunc
"""
_OF_AN_ARRAY = """
    all angle any argmax argmin argsort clip copy count_nonzero cumprod cumsum diff dot full_like
    isclose isin max mean median min nan_to_num ones_like outer prod roll round searchsorted sinc
    sort std sum take take_along_axis tensordot tile trace tril triu var zeros_like
"""
if hasattr(np, "cumulative_sum"):  # from NumPy 2.1
    _OF_AN_ARRAY += "cumulative_prod cumulative_sum"
_OTHER_KERNELS = "arange concatenate einsum eye full linspace meshgrid ones stack zeros"
# The size of the result depends on the values, so the host waits for them.
_WAITING = "argwhere bincount flatnonzero nonzero unique"
_VIEWS = """
    broadcast_to diagonal expand_dims flip imag matrix_transpose moveaxis ravel real reshape
    squeeze swapaxes transpose
"""


@quietly
def array(obj, dtype=None, copy=True, order="K", ndmin=0):
    if type(obj) is ndarray:
        suits = obj._device == thread.device and (dtype is None or obj.dtype == dtype)
        if not copy and suits and obj.ndim >= ndmin:
            return obj
        values = np.array(obj._values, dtype, order=order, ndmin=ndmin)
        launch("copy", spanned(obj._values), values.nbytes)
    else:
        values = np.array(obj, dtype, order=order, ndmin=ndmin)
        thread.tally.uploads += 1
        thread.tally.bytes_written += values.nbytes
        thread.tally.devices.add(thread.device)
    supported(values.dtype)
    return wrap(values)


def _empty(shape, dtype=float, order="C"):
    # Pooled memory holds whatever was there before, so nothing may count on zeros.
    thread.tally.devices.add(thread.device)
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 113, dtype, order))


def _empty_like(a, dtype=None):
    return _empty(require_array(a).shape, a.dtype if dtype is None else dtype)


def _broadcast_arrays(*arrays):
    shape = np.broadcast_shapes(*(require_array(a).shape for a in arrays))
    return [wrap(np.broadcast_to(a._values, shape), a._device) for a in arrays]


def _where(condition, *choices):
    return kernel("where", np.where, argument=operand, waits=not choices)(condition, *choices)


def _repeat(a, repeats, axis=None):
    if type(repeats) is ndarray:
        synchronise("repeat")
    return kernel("repeat", np.repeat)(a, repeats, axis)


@quietly
def _add_at(a, indices, values):
    np.add.at(unwrap(a), unwrap(indices), operand(values))
    launch("add.at", spanned(indices._values) + 2 * values.nbytes, values.nbytes)


def _dtype_of(value):
    return value.dtype if type(value) is ndarray else value


FUNCTIONS = {
    **{name: kernel(name, getattr(np, name), argument=operand) for name in _ELEMENTWISE.split()},
    **{name: on_array(kernel(name, getattr(np, name))) for name in _OF_AN_ARRAY.split()},
    **{name: kernel(name, getattr(np, name)) for name in _OTHER_KERNELS.split()},
    **{name: on_array(kernel(name, getattr(np, name), waits=True)) for name in _WAITING.split()},
    **{name: view(name, getattr(np, name)) for name in _VIEWS.split()},
    "array": array,
    "asarray": lambda a, dtype=None, order=None: array(a, dtype, False, order or "K"),
    "ascontiguousarray": view("ascontiguousarray", np.ascontiguousarray),
    "asnumpy": lambda a: a.get() if type(a) is ndarray else np.asarray(a),
    "broadcast_arrays": _broadcast_arrays,
    "can_cast": lambda from_, to, casting="safe": np.can_cast(_dtype_of(from_), to, casting),
    "empty": _empty,
    "empty_like": _empty_like,
    "get_default_memory_pool": lambda: POOL,
    "is_available": lambda: True,
    "repeat": on_array(_repeat),
    "result_type": lambda *values: np.result_type(*map(_dtype_of, values)),
    "where": on_array(_where),
}
FUNCTIONS["add"].at = _add_at

# What CuPy takes from NumPy unchanged.
_SHARED = """
    bool_ broadcast_shapes complex128 complex64 complexfloating dtype e finfo float16 float32
    float64 floating iinfo inf int16 int32 int64 int8 integer intp isdtype issubdtype nan newaxis
    pi signedinteger uint16 uint32 uint64 uint8 unsignedinteger
"""
SHARED = {name: getattr(np, name) for name in _SHARED.split()}
