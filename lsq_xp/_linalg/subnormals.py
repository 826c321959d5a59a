"""Finds the data that a device reads as zero: CuPy and XLA flush subnormal numbers."""

import functools
import operator

from .._backend import Array, Backend, backend_of


def may_be_nonzero(a: Array, backend: Backend) -> Array:
    """`a != 0`, but also True for a flushed number, and then perhaps for -0."""
    patterns = _patterns(a, backend)
    return functools.reduce(operator.or_, [p != 0 for p in patterns]) if patterns else a != 0


def lost_to_flushing(
    a: Array, valid: Array | None, axis: int | tuple[int, ...] = -1
) -> Array | None:
    """Whether flushing costs `a` more than a rounding along `axis`; None where there is none."""
    backend = backend_of(a)
    if not (patterns := _patterns(a, backend)):
        return None
    xp, info = backend.xp, backend.finfo(a.dtype)
    # With the sign cleared, a pattern under 1 / eps has an exponent of zero.
    sizes = [p & (2 ** (info.bits - 1) - 1) for p in patterns]
    flushed = functools.reduce(operator.or_, [(s > 0) & (s < int(1 / info.eps)) for s in sizes])
    large = xp.abs(a) >= info.tiny / info.eps
    if valid is not None:
        flushed, large = flushed & valid, large & valid
    return xp.any(flushed, axis=axis) & ~xp.any(large, axis=axis)


def _patterns(a: Array, backend: Backend) -> list[Array]:
    is_complex = backend.finfo(a.dtype).is_complex
    parts = (backend.xp.real(a), backend.xp.imag(a)) if is_complex else (a,)
    return [p for p in map(backend.bit_patterns, parts) if p is not None]
