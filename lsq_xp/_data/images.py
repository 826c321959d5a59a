"""Samples that lie along several axes: a grid of points, which the solvers see flattened."""

import math
from typing import Any, TypeAlias

from .._arrays import samples_last
from .._backend import Array, backend_of
from .._checks import check_axis, pad_shape

#: Where the samples lie, counted from the end. A tuple has two entries or more.
Axis: TypeAlias = int | tuple[int, ...]


def check_axes(axis: Any, ndim: int) -> Axis:
    """The `axis` of y, which may be a tuple."""
    if not isinstance(axis, tuple | list):
        return check_axis(axis, ndim, "y")
    axes = tuple([check_axis(entry, ndim, "y") for entry in axis])
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name one or more axes of y, each once, but it is {axis}")
    return axes if len(axes) > 1 else axes[0]


def trailing(axis: Axis) -> Axis:
    """Where the samples lie once they have been moved last."""
    return -1 if isinstance(axis, int) else tuple(range(-len(axis), 0))


def move_last(array: Array, axis: Axis, name: str) -> Array:
    """An array laid out like y, or like one signal of y, with its sample axes last, in order."""
    if isinstance(axis, int):
        return samples_last(array, axis)
    xp, count = backend_of(array).xp, len(axis)
    if 0 < array.ndim < count:
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but axis names {count} axes. In fit, "
            f"curve_fit and fit_separable, which alone take a tuple as axis, {name} needs at least "
            "as many, as np.ogrid gives"
        )
    if array.ndim <= count:
        # The axes of one signal are in y's order, so that `y[0]` and a lone image line up.
        axis = tuple([sorted(axis).index(entry) - count for entry in axis])
    array = xp.reshape(array, pad_shape(array.shape, -min(axis)))
    return array if axis == trailing(axis) else xp.moveaxis(array, axis, trailing(axis))


def move_back(array: Array, axis: Axis) -> Array:
    """Put the last axes where y had its samples."""
    return backend_of(array).xp.moveaxis(array, trailing(axis), axis)


def grid_of(
    arrays: dict[str, Array], axes: tuple[int, ...], y: Array | None = None
) -> tuple[int, ...]:
    """The lengths of the sample axes: y's, or else those that the arrays broadcast to."""
    grid = (1,) * len(axes) if y is None else tuple([y.shape[axis] for axis in axes])
    for name, array in arrays.items():
        own = tuple(move_last(array, axes, name).shape[-len(axes) :])
        if y is None:
            grid = tuple([b if a == 1 else a for a, b in zip(grid, own, strict=True)])
        if any(length not in (1, wanted) for length, wanted in zip(own, grid, strict=True)):
            other = "the rest of x" if y is None else f"y of shape {tuple(y.shape)}"
            raise ValueError(
                f"{name} of shape {tuple(array.shape)} has {own} samples along axis, but {other} "
                f"has {grid}; each length must match, or be 1"
            )
    return grid


def flatten(array: Array, axes: tuple[int, ...], grid: tuple[int, ...]) -> Array:
    """Merge the sample axes into a last one. It is a view if they are adjacent and in order."""
    xp, array = backend_of(array).xp, move_last(array, axes, "an argument")
    batch = tuple(array.shape[: -len(axes)])
    return xp.reshape(xp.broadcast_to(array, batch + grid), (*batch, math.prod(grid)))
