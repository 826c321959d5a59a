"""Small array operations that the array API lacks."""

import math
from typing import Any

from ._backend import Array, Backend, DType, Reading, backend_of, host, read
from ._checks import pad_shape


def read_numbers(value: Any, name: str, backend: Backend) -> Array:
    """An array of numbers on the backend. A masked element becomes NaN."""
    return host.move(read_without_times(value, name).filled(), backend)


def read_without_times(value: Any, name: str) -> Reading:
    reading = read(value, name)
    if reading.unit is not None and reading.unit.is_time:
        raise TypeError(f"{name} must hold numbers, but it holds times ({reading.unit.name})")
    return reading


def widest_float(backend: Backend) -> DType:
    return backend.xp.float64 if backend.has_float64() else backend.xp.float32


def requested_type(dtype: Any, backend: Backend) -> DType:
    """A `dtype` argument, checked; by default the backend's own float."""
    xp = backend.xp
    if dtype is None:
        return backend.default_float()
    for known in xp.float32, xp.float64, xp.complex64, xp.complex128:
        if host.is_dtype(dtype, known):
            if backend.finfo(known).bits == 64 and not backend.has_float64():
                raise ValueError(f"dtype is {dtype}, but the device has no double precision")
            return known
    raise TypeError(f"dtype must be one of the library's floating-point types, not {dtype!r:.60}")


def working_type(array: Array, backend: Backend) -> DType:
    """The type in which to compute with `array`: single or double, real or complex."""
    info = backend.finfo(array.dtype)
    if not info.is_floating:
        return backend.default_float()
    return info.complex if info.is_complex else info.real


def to_rows(array: Array, batch: tuple[int, ...], core: int = 1) -> Array:
    """Merge the batch axes into one. What all signals share keeps a single row."""
    backend = backend_of(array)
    shared = math.prod(array.shape[: array.ndim - core]) == 1
    if shared:
        return backend.xp.reshape(array, (1, *array.shape[array.ndim - core :]))
    return backend.as_rows(array, batch, core)


def from_rows(rows: Array, batch: tuple[int, ...], *, broadcast: bool = True) -> Array:
    """Undo `to_rows`. Unless `broadcast`, a shared row gets batch axes of length one."""
    if not batch:
        return rows[0, ...]
    backend, tail = backend_of(rows), tuple(rows.shape[1:])
    xp = backend.xp
    if rows.shape[0] == math.prod(batch):
        return xp.reshape(rows if rows.shape[0] == 1 else backend.take_rows(rows), batch + tail)
    shared = xp.reshape(rows, (1,) * len(batch) + tail)
    return xp.broadcast_to(shared, batch + tail) if broadcast else shared


def samples_last(array: Array, axis: int) -> Array:
    """An array laid out like y, with the sample axis moved last. A 1-D one runs along it."""
    if array.ndim == 1 or (array.ndim and axis == -1):
        return array
    xp = backend_of(array).xp
    if array.ndim == 0:
        return xp.reshape(array, (1,))
    return xp.moveaxis(xp.reshape(array, pad_shape(array.shape, -axis)), axis, -1)


def per_signal(values: Array, like: Array) -> Array:
    """One value for each signal, with axes added so that it broadcasts against the rows `like`."""
    return values[(..., *[None] * (like.ndim - values.ndim))]


def batch_last(a: Array) -> Array:
    return backend_of(a).xp.permute_dims(a, (*range(1, a.ndim), 0))


def batch_first(a: Array) -> Array:
    return backend_of(a).xp.permute_dims(a, (a.ndim - 1, *range(a.ndim - 1)))


def adjoint(a: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    backend = backend_of(a)
    return backend.conj(backend.xp.matrix_transpose(a))


def identity(size: int, dtype: DType, backend: Backend) -> Array:
    index = backend.arange(size)
    return backend.cast(index[:, None] == index, dtype)


def squared(a: Array) -> Array:
    """|a|², real."""
    backend = backend_of(a)
    return backend.xp.real(backend.conj(a) * a)


def sum_of_squares(a: Array, axis: int) -> Array:
    backend = backend_of(a)
    return backend.xp.real(backend.dot(backend.conj(a), a, axis))


def largest(a: Array, axis: Any = -1) -> Array:
    """max |a|, keeping the axes; 0 where they are empty, and NaN if a value is."""
    backend = backend_of(a)
    reduce = backend.xp.sum if 0 in a.shape else backend.xp.max
    return reduce(backend.xp.abs(a), axis=axis, keepdims=True)


def nonzero(divisor: Array) -> Array:
    """`divisor` with ones for its zeros, to divide by where the numerator vanishes too."""
    return backend_of(divisor).xp.where(divisor == 0, 1, divisor)


def as_divisor(magnitude: Array, backend: Backend) -> Array:
    """A `magnitude` to scale by: 1 for 0, and never so large that its reciprocal is subnormal.

    XLA divides by a broadcast value through its reciprocal, and flushes subnormals to zero.
    """
    xp, most = backend.xp, 0.5 / backend.finfo(magnitude.dtype).tiny
    return xp.where(magnitude > most, most, xp.where(magnitude == 0, 1, magnitude))


def norm(a: Array) -> Array:
    """The 2-norm along the last axis. It never overflows midway, and has derivative 0 at 0."""
    backend = backend_of(a)
    xp, scale = backend.xp, as_divisor(backend.detach(largest(a)), backend)
    squares = sum_of_squares(a / scale, -1)
    zero = squares == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, squares))) * scale[..., 0]


def multiply(rows: Array, matrices: Array, like: Array = None) -> Array:
    """`rows @ matrices` for stacks. With only one matrix it is one product, laid out as `like`."""
    backend, (count, k, inner) = backend_of(rows), rows.shape
    if matrices.shape[0] != 1 or count == 1:
        return backend.matmul(rows, matrices)
    xp, like = backend.xp, like[:, 0, :] if like is not None and k == 1 else None
    product = backend.matmul(xp.reshape(rows, (count * k, inner)), matrices[0, ...], like)
    return xp.reshape(product, (count, k, matrices.shape[2]))


def vecmat(rows: Array, matrices: Array) -> Array:
    """Each row of `(batch, p)` times its own matrix of `(batch, p, q)`."""
    return multiply(rows[:, None, :], matrices)[:, 0, :]


def gather(a: Array, index: Array) -> Array:
    """`a[signal, index]` for rows `a` and `index`, either of which all signals may share."""
    xp = backend_of(a).xp
    if index.shape[0] == 1:
        return xp.take(a, index[0, :], axis=1)
    if a.shape[0] == 1:
        return xp.reshape(xp.take(a[0, :], xp.reshape(index, (-1,)), axis=0), index.shape)
    return xp.take_along_axis(a, index, axis=1)


def upper_half(a: Array) -> Array:
    """The upper triangle of the last two axes, with half of the diagonal."""
    backend = backend_of(a)
    index = backend.arange(a.shape[-1])
    return backend.xp.where(index[:, None] == index, 0.5 * a, backend.xp.triu(a))


def replace_where(mask: Array, value: float, a: Array) -> Array:
    """`value` where a `mask` that is seldom set holds, and `a` elsewhere; maybe `a` itself."""
    backend = backend_of(a)
    return backend.xp.where(mask, value, a) if backend.may_any(mask) else a
