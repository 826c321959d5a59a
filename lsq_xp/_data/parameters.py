"""Reads an argument that has a value for each parameter: a start, or one side of the bounds."""

from typing import Any

from .._arrays import read_numbers
from .._backend import Array, Backend, DType
from .._checks import broadcast_shapes, check_terms, length_of


def read_parameters(
    value: Any, name: str, backend: Backend, dtype: DType, count: int | None = None
) -> Array:
    """An array `(..., n)` from one, from a list of n entries, or from a scalar for all."""
    check_terms(name, length_of(value))
    xp = backend.xp

    def real(entry: Any) -> Array:
        array = read_numbers(entry, name, backend)
        if xp.isdtype(array.dtype, "complex floating"):
            raise TypeError(f"{name} must be real, but its dtype is {array.dtype}")
        return backend.cast(array, dtype)

    if not isinstance(value, list | tuple):
        array = real(value)
        if array.ndim == 0:
            array = xp.broadcast_to(array, (count or 1,))
    elif any(isinstance(entry, list | tuple) for entry in value):
        raise TypeError(
            f"{name} is a nested list, which is ambiguous; give an array of shape (..., n), or a "
            "list of n scalars or batch-shaped arrays"
        )
    elif not value:
        raise ValueError(f"{name} must hold at least one parameter, but it is empty")
    else:
        entries = [real(entry) for entry in value]
        shape = broadcast_shapes(**{f"{name}[{k}]": tuple(e.shape) for k, e in enumerate(entries)})
        array = xp.stack([xp.broadcast_to(entry, shape) for entry in entries], axis=-1)
    if array.shape[-1] != (count or array.shape[-1] or 1):
        wanted = f"the {count} of p0" if count else "at least one"
        raise ValueError(f"{name} holds {array.shape[-1]} parameters, but it must hold {wanted}")
    return array
