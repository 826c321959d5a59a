"""Small array operations that the array API lacks."""

import math
from typing import Any

from ._backend import Array, Backend, DType, backend_of, host
from ._checks import pad_shape


def read_numbers(value: Any, name: str, backend: Backend) -> Array:
    """An array of numbers on the backend. A masked element becomes NaN."""
    array, mask = host.read(value, name)
    if host.time_kind(array):
        raise TypeError(f"{name} must hold numbers, but it holds times ({array.dtype})")
    return host.move(host.with_nan(array, mask), backend)


def requested_type(dtype: Any, backend: Backend) -> DType:
    """A `dtype` argument, checked; by default the backend's own float."""
    xp = backend.xp
    if dtype is None:
        return backend.default_float()
    for known in xp.float32, xp.float64, xp.complex64, xp.complex128:
        if backend.is_named(dtype, known):
            if backend.limits(known).bits == 64 and not backend.has_float64():
                raise ValueError(f"dtype is {dtype}, but the device has no double precision")
            return known
    raise TypeError(f"dtype must be one of the library's floating-point types, not {dtype!r:.60}")


def working_type(array: Array, backend: Backend) -> DType:
    """The type in which to compute with `array`: single or double, real or complex."""
    xp = backend.xp
    if xp.isdtype(array.dtype, ("bool", "integral")):
        return backend.default_float()
    if xp.isdtype(array.dtype, "complex floating"):
        return xp.complex64 if xp.finfo(array.dtype).bits <= 32 else xp.complex128
    return xp.float32 if xp.finfo(array.dtype).bits <= 32 else xp.float64


def to_rows(array: Array, batch: tuple[int, ...], core: int = 1) -> Array:
    """Merge the batch axes into one. What all signals share keeps a single row."""
    backend = backend_of(array)
    shared = math.prod(array.shape[: array.ndim - core]) == 1
    if shared:
        return backend.xp.reshape(array, (1, *array.shape[array.ndim - core :]))
    return backend.as_rows(array, batch, core)


def from_rows(rows: Array, batch: tuple[int, ...], *, spread: bool = True) -> Array:
    """Undo `to_rows`. Unless `spread`, a shared row gets batch axes of length one."""
    backend = backend_of(rows)
    xp, tail = backend.xp, tuple(rows.shape[1:])
    if rows.shape[0] == math.prod(batch):
        return xp.reshape(backend.all_rows(rows), batch + tail)
    shared = xp.reshape(rows, pad_shape(tail, len(batch) + len(tail)))
    return xp.broadcast_to(shared, batch + tail) if spread else shared


def samples_last(array: Array, axis: int) -> Array:
    """An array laid out like y, with the sample axis moved last. A 1-D one runs along it."""
    xp = backend_of(array).xp
    if array.ndim == 0:
        return xp.reshape(array, (1,))
    if array.ndim == 1 or axis == -1:
        return array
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
    return backend.real(backend.conj(a) * a)


def sum_of_squares(a: Array, axis: int) -> Array:
    backend = backend_of(a)
    return backend.real(backend.dot(backend.conj(a), a, axis))


def largest(a: Array, axis: Any = -1) -> Array:
    """max |a|, keeping the axes; 0 where they are empty, and NaN if a value is."""
    backend = backend_of(a)
    reduce = backend.xp.sum if 0 in a.shape else backend.xp.max
    return reduce(backend.xp.abs(a), axis=axis, keepdims=True)


def nonzero(divisor: Array) -> Array:
    """`divisor` with ones for its zeros, to divide by where the numerator vanishes too."""
    return backend_of(divisor).fill(divisor == 0, 1, divisor)


def norm(a: Array) -> Array:
    """The 2-norm along the last axis. It never overflows midway, and has slope 0 at 0."""
    backend = backend_of(a)
    scale = backend.detach(largest(a))
    scale = backend.fill(~backend.xp.isfinite(scale), 1, nonzero(scale))
    squares = sum_of_squares(a / scale, -1)
    return backend.fill(squares == 0, 0, backend.xp.sqrt(nonzero(squares))) * scale[..., 0]


def multiply(rows: Array, matrices: Array) -> Array:
    """`rows @ matrices` for stacks, as one plain product when there is only one matrix."""
    backend = backend_of(rows)
    if matrices.shape[0] != 1:
        return backend.matmul(rows, matrices)
    xp, (count, k, inner) = backend.xp, rows.shape
    product = backend.matmul(xp.reshape(rows, (count * k, inner)), matrices[0, ...])
    return xp.reshape(product, (count, k, matrices.shape[2]))


def join(pieces: list[Array], axis: int = 0) -> Array:
    """Concatenate, without a copy where there is one piece."""
    return pieces[0] if len(pieces) == 1 else backend_of(pieces[0]).xp.concat(pieces, axis=axis)
