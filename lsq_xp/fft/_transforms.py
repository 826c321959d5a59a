"""The public transforms, and their building blocks: roots of unity, DFT matrix, bit reversal."""

from typing import Any

from .._arrays import read_numbers, requested_type, working_type
from .._backend import (
    Array,
    Backend,
    DType,
    backend_of,
    common_backend,
    compiled,
    requested_backend,
)
from .._checks import check_axis, check_choice, check_integer, length_of
from .._distributed import distributed
from ._any_length import inverse_real_transform, real_transform, transform
from ._butterflies import next_power_of_two, reversed_bits, roots

MAX_LENGTH = 2**30
_TILE_VECTORS = 16  # enough for the padded stages of Bluestein's transform
_FORWARD_EXPONENTS = {"backward": 0.0, "ortho": 0.5, "forward": 1.0}
MAX_MATRIX = 2**15


@distributed
def fft(
    x: Any,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = "backward",
    *,
    radix: int | None = None,
) -> Array:
    """The discrete Fourier transform Σⱼ xⱼ·exp(-2πi·jk/n) of every signal along `axis`.

    Parameters
    ----------
    x : array
        Real or complex. Single precision stays single. A NaN spoils its own signal alone.
    n : int, optional
        The length of the transform; x is cropped, or padded with zeros, to it. Every length up
        to 2³⁰ is exact.
    axis : int
    norm : {"backward", "ortho", "forward"}
        Which direction is divided by n; `"ortho"` divides both by √n.
    radix : {None, 2}
        2 takes the classic radix-2 transform. By default, stages are merged into small matrix
        products, which is faster.
    """
    return _along_axis("fft", x, n, axis, norm, radix)


@distributed
def ifft(
    x: Any,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = "backward",
    *,
    radix: int | None = None,
) -> Array:
    """The inverse of `fft`, with the same arguments."""
    return _along_axis("ifft", x, n, axis, norm, radix)


@distributed
def rfft(
    x: Any,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = "backward",
    *,
    radix: int | None = None,
) -> Array:
    """The first n // 2 + 1 values of `fft`, which determine the rest, for a real x."""
    return _along_axis("rfft", x, n, axis, norm, radix)


@distributed
def irfft(
    x: Any,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = "backward",
    *,
    radix: int | None = None,
) -> Array:
    """The inverse of `rfft`. `n` is the length of the result, by default 2·(m - 1) for m values."""
    return _along_axis("irfft", x, n, axis, norm, radix)


def _along_axis(kind: str, x: Any, n: Any, axis: Any, norm: Any, radix: Any) -> Array:
    norm = check_choice("norm", "backward" if norm is None else norm, tuple(_FORWARD_EXPONENTS))
    if radix is not None and check_integer("radix", radix) != 2:
        raise ValueError(f"radix must be 2 or None, not {radix}")
    backend = common_backend(x=x)
    with backend.active():
        if isinstance(x, range):
            check_integer("the length of x", length_of(x), most=MAX_LENGTH)
        x = read_numbers(x, "x", backend)
        if x.ndim == 0:
            raise ValueError("x must have an axis to transform, but it is a scalar")
        axis = check_axis(axis, x.ndim, "x")
        if kind == "rfft" and backend.xp.isdtype(x.dtype, "complex floating"):
            raise TypeError(f"x must be real for rfft, but its dtype is {x.dtype}; use fft")
        name = "n" if n is not None else f"n, which here follows from x of shape {tuple(x.shape)},"
        if n is None:
            n = 2 * (x.shape[axis] - 1) if kind == "irfft" else x.shape[axis]
        n = check_integer(name, n, least=1, most=MAX_LENGTH)
        exponent = _FORWARD_EXPONENTS[norm]
        scale = n ** -(1 - exponent if kind.startswith("i") else exponent)
        return _apply(x, kind=kind, n=n, axis=axis, scale=scale, radix=radix and 2)


@compiled
def _apply(x: Array, *, kind: str, n: int, axis: int, scale: float, radix: int | None) -> Array:
    backend = backend_of(x)
    xp, real = backend.xp, backend.finfo(working_type(x, backend)).real
    source, target = (
        real if kind == name else backend.finfo(real).complex for name in ("rfft", "irfft")
    )
    taken, given = (n // 2 + 1 if kind == name else n for name in ("irfft", "rfft"))

    def transform_tile(rows: Array) -> Array:
        rows = backend.contiguous(backend.cast(rows, source))
        if rows.shape[1] < taken:
            padding = backend.zeros((rows.shape[0], taken - rows.shape[1]), source)
            rows = xp.concat([rows, padding], axis=1)
        if kind == "rfft":
            rows = real_transform(rows, radix)
        elif kind == "irfft":
            rows = inverse_real_transform(rows, n, radix)
        else:
            rows = transform(rows, -1 if kind == "fft" else +1, radix)
        # A transform of one point would otherwise hand back the caller's own array.
        return backend.contiguous(rows * scale if scale != 1 or n == 1 else rows)

    x = xp.moveaxis(x, axis, -1)[..., : min(taken, x.shape[axis])]
    batch = tuple(x.shape[:-1])
    if 0 in batch:
        return xp.moveaxis(backend.zeros((*batch, given), target), -1, axis)
    footprint = _TILE_VECTORS * n * 2 * backend.finfo(real).itemsize
    rows = backend.map_tiles(transform_tile, backend.as_rows(x, batch, 1), footprint)
    return xp.moveaxis(xp.reshape(rows, (*batch, given)), -1, axis)


def roots_of_unity(n: int, *, xp: Any = None, device: Any = None, dtype: DType = None) -> Array:
    """exp(+2πik/n) for k = 0 … n - 1, in the library `xp`, which is NumPy by default."""
    n = check_integer("n", n, least=1, most=MAX_LENGTH)
    backend = requested_backend(xp, device)
    with backend.active():
        return backend.copy(roots(backend, _complex_type(backend, dtype), n, n, +1))


def dft_matrix(
    n: int, *, sign: int = -1, xp: Any = None, device: Any = None, dtype: DType = None
) -> Array:
    """The n × n matrix exp(sign·2πi·jk/n). By default, its product with x is `fft(x)`."""
    n = check_integer("n", n, least=1, most=MAX_MATRIX)
    if check_integer("sign", sign) not in (-1, 1):
        raise ValueError(f"sign must be -1 or +1, not {sign}")
    backend = requested_backend(xp, device)
    with backend.active():
        xp, k = backend.xp, backend.arange(n)
        omega = roots(backend, _complex_type(backend, dtype), n, n, sign)
        return xp.reshape(xp.take(omega, xp.reshape(k[:, None] * k % n, (-1,))), (n, n))


def bit_reversal(n: int, *, xp: Any = None, device: Any = None) -> Array:
    """The indices 0 … n - 1, each with its bits reversed. n is a power of two."""
    n = check_integer("n", n, least=1, most=MAX_LENGTH)
    if n != next_power_of_two(n):
        raise ValueError(f"n must be a power of two, not {n}")
    backend = requested_backend(xp, device)
    with backend.active():
        return backend.copy(reversed_bits(backend, None, n))


def _complex_type(backend: Backend, dtype: DType) -> DType:
    return backend.finfo(requested_type(dtype, backend)).complex
