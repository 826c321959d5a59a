"""Checks the data of a call, and lays them out a signal to a row.

The samples may lie along several axes, as the pixels of an image do. They then form a grid, which
the solvers see flattened.
"""

import math
from typing import Any, NamedTuple, TypeAlias

from .._arrays import read_without_times, samples_last, to_rows, working_type
from .._backend import (
    Array,
    Backend,
    DType,
    Reading,
    Unit,
    backend_of,
    host,
    in_a_task,
    leaves,
    read,
    tree_map,
)
from .._checks import broadcast_shapes, check_axis, check_choice, pad_shape
from .._warnings import warn
from .coordinate import Predictors, coordinate_type, on_axis, place, read_real, with_span
from .samples import Samples, has_nan

#: Where the samples lie, counted from the end. A tuple has two entries or more.
Axis: TypeAlias = int | tuple[int, ...]
#: The arguments that are laid out like y.
ALONG_SAMPLES = ("y", "x", "sigma", "weights", "where")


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


#: The unit of each predictor; None for plain numbers.
Units = tuple[Unit | None, ...]


class Layout(NamedTuple):
    """How the caller's arrays were arranged."""

    batch: tuple[int, ...]
    axis: Axis  # of the samples
    several: bool  # x was a tuple of predictors
    own_x: bool  # x had batch axes
    units: Units
    y_unit: Unit | None
    #: The lengths of the sample axes, where the rows do not show them: of an image, or no points.
    grid: tuple[int, ...] = ()


def check_one_predictor(layout: Layout, function: str) -> None:
    """Refuse what makes an image: several axes of samples, or several predictors."""
    if isinstance(layout.axis, tuple):
        raise TypeError(
            f"axis must be an integer for {function}; fit, curve_fit and fit_separable take several"
        )
    if layout.several:
        raise TypeError(f"x is a tuple of predictors, but {function} takes one array")


def check_real_y(samples: Samples) -> None:
    if backend_of(samples.y).finfo(samples.dtype).is_complex:
        raise TypeError("y must be real for this fit, but it is complex")


def is_several(x: Any) -> bool:
    """Whether x is a tuple of predictors, and not one of numbers."""
    return isinstance(x, tuple) and not all(map(host.is_plain, x))


def read_predictors(
    x: Any, backend: Backend, least: DType, fitted: Units | None = None, several: bool = False
) -> tuple[Predictors, tuple[Array, ...], bool, Units]:
    """x on the backend, the masks of its masked elements, whether it was a tuple, and its units.

    Those are the units in which x was `fitted`, if it has been. After a fit of `several`
    predictors, a tuple of numbers is one point.
    """
    several = isinstance(x, tuple) and (several or is_several(x))
    names = [f"x[{i}]" for i in range(len(x))] if several else ["x"]
    readings = list(map(read_real, x if several else [x], names))
    if fitted is not None and len(fitted) == len(readings):
        readings = list(map(on_axis, readings, fitted, names, ["the x of the fit"] * len(names)))
    dtype = coordinate_type(readings, backend, least)
    masks = tuple([host.move(r.mask, backend) for r in readings if r.mask is not None])
    predictors = tuple([place(reading, backend, dtype) for reading in readings])
    return predictors, masks, several, tuple([r.unit and with_span(r) for r in readings])


def read_samples(
    backend: Backend,
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: Any = -1,
    nan_policy: Any,
    other_batches: dict[str, tuple[int, ...]] | None = None,
) -> tuple[Samples, Layout]:
    """The samples of a call. `other_batches` are the shapes of its per-signal options."""
    xp = backend.xp
    check_choice("nan_policy", nan_policy, ("omit", "propagate", "raise"))
    if sigma is not None and weights is not None:
        raise ValueError("give sigma or weights, not both: weights are 1 / sigma**2")
    y, y_mask, y_unit = _read_y(y, backend)
    axes, dtype = check_axes(axis, y.ndim), working_type(y, backend)
    predictors, x_masks, several, units = read_predictors(x, backend, dtype)
    if isinstance(axes, int) and any(p.high.ndim == 0 for p in predictors):
        raise ValueError(f"x must have one value per sample ({y.shape[axes]}), but it is a scalar")
    sigma, sigma_mask = _read_errors(sigma, "sigma", backend, y_unit)
    weights, weights_mask = _read_errors(weights, "weights", backend, y_unit)
    where = None if where is None else _read_where(where, backend)
    masked = tuple(leaves((y_mask, x_masks, sigma_mask, weights_mask)))
    given = {"y": y, "sigma": sigma, "weights": weights, "where": where}
    given |= {f"x[{i}]" if several else "x": p.high for i, p in enumerate(predictors)}

    if isinstance(axes, int):
        axis, points = axes, y.shape[axes]
        grid: tuple[int, ...] = () if points else (0,)
        shapes = {n: _shape_of(n, a, y, axis) for n, a in given.items() if a is not None}
    else:
        given = {name: array for name, array in given.items() if array is not None}
        grid = grid_of(given, axes, y)
        if not several:
            _warn_of_stacked_grid(predictors[0].high, y, grid)
        axis, points = -1, math.prod(grid)
        shapes = {n: (*move_last(a, axes, n).shape[: -len(axes)], points) for n, a in given.items()}
        y, predictors, sigma, weights, where, masked = tree_map(
            lambda a: flatten(a, axes, grid), (y, predictors, sigma, weights, where, masked)
        )
    batch = broadcast_shapes(**{n: s[:-1] for n, s in shapes.items()}, **(other_batches or {}))
    if batch:
        warn_of_columns(shapes)
        name, errors = ("weights", weights) if sigma is None else ("sigma", sigma)
        if errors is not None and errors.ndim > 1 and isinstance(axes, int):
            warn_of_covariance(name, samples_last(errors, axis), shapes["y"])

    def lay_out(array: Array) -> Array:
        array = samples_last(array, axis)
        if array.shape[-1] != points:
            array = xp.broadcast_to(array, (*array.shape[:-1], points))
        return to_rows(array, batch)

    samples = Samples(
        x=predictors,
        y=None,
        sigma=sigma,
        weights=weights,
        where=where,
        masked=masked,
        invalid=None,
        dtype=dtype,
        propagate=nan_policy == "propagate",
    )
    samples = tree_map(lay_out, samples)
    samples = samples._replace(y=backend.as_rows(samples_last(y, axis), batch, 1))
    if points == 0:
        samples = _with_one_gap(samples, backend)
    if nan_policy == "raise":
        refuse_nan(samples, backend)
    own_x = any(p.high.ndim > 1 for p in predictors)
    return samples, Layout(batch, axes, several, own_x, units, y_unit, grid)


def _read_y(value: Any, backend: Backend) -> tuple[Array, Array | None, Unit | None]:
    y = read_without_times(value, "y")
    if y.numbers.ndim == 0:
        raise ValueError("y must have an axis of samples, but it is a scalar")
    mask = None if y.mask is None else host.move(y.mask, backend)
    return host.move(y.numbers, backend), mask, y.unit


def _read_errors(
    value: Any, name: str, backend: Backend, y_unit: Unit | None
) -> tuple[Array | None, Array | None]:
    if value is None:
        return None, None
    errors = read_without_times(value, name)
    if backend_of(errors.numbers).finfo(errors.numbers.dtype).is_complex:
        raise TypeError(f"{name} must be real numbers, but its dtype is {errors.numbers.dtype}")
    if errors.unit is not None and y_unit is not None:
        errors = _in_unit_of_y(errors, errors.unit, y_unit, name)
    if isinstance(value, float | int):
        return host.move_number(value, backend), None
    array = host.move(errors.numbers, backend)
    if backend.xp.isdtype(array.dtype, "bool"):
        array = backend.cast(array, backend.xp.int8)
    return array, None if errors.mask is None else host.move(errors.mask, backend)


def _in_unit_of_y(errors: Reading, own: Unit, y_unit: Unit, name: str) -> Reading:
    if name == "weights":
        # Weights in any other unit, such as exposure times, are only relative.
        inverse_variance = own.dimension == (y_unit**-2).dimension
        return (
            errors.to(y_unit**-2, name, "1 / y²", difference=True) if inverse_variance else errors
        )
    if own.name == "mag" and own.dimension != y_unit.dimension:
        warn(f"sigma is in mag and y in {y_unit.name}, so it is taken as given; convert one.")
        return errors
    return errors.to(y_unit, name, "y", difference=True)


def _read_where(value: Any, backend: Backend) -> Array:
    where = read(value, "where")
    if not backend_of(where.numbers).xp.isdtype(where.numbers.dtype, "bool"):
        raise TypeError(
            "where must be boolean, True at the points to use, but its dtype is "
            f"{where.numbers.dtype}; pass a comparison such as `mask == 0`, with any missing "
            "values filled in"
        )
    return host.move(where.numbers if where.mask is None else where.numbers & ~where.mask, backend)


def warn_of_columns(shapes: dict[str, tuple[int, ...]]) -> None:
    """Warn of a column that was meant to run along the samples. Shapes have the samples last."""
    *batch, points = shapes["y"]
    for name, (*own, length) in shapes.items():
        if name == "y" or length != 1 or not 1 < max(own, default=1) == math.prod(own):
            continue
        fits = math.prod(broadcast_shapes(y=(*batch,), **{name: (*own,)}))
        if max(own) == points and fits > math.prod(batch):
            arrays = name
        elif points == 1 and name.startswith("x") and own == batch:
            arrays = f"{name} and y"
        else:
            continue
        warn(
            f"{name} is a column, whose values lie across the batch and not along the samples, so "
            f"this is a batch of {fits:,} fits. If you meant otherwise, flatten {arrays}."
        )
        return


def warn_of_covariance(name: str, errors: Array, y: tuple[int, ...]) -> None:
    """Warn of a `sigma` or `weights` that is one matrix for a signal. Both have the samples last.

    It is symmetric, and its rows make a batch axis that y lacks. Values that cannot be read are
    judged by their shape.
    """
    points = y[-1]
    if points < 2 or tuple(errors.shape[-2:]) != (points, points) or y[-2:-1] == (points,):
        return
    backend = backend_of(errors)
    if backend.is_concrete(errors := backend.detach(errors)) and 0 not in errors.shape:
        xp, matrix = backend.xp, backend.cast(errors, working_type(errors, backend))
        # An inverse that was computed is symmetric only to about half its digits.
        rounding = math.sqrt(backend.finfo(matrix.dtype).eps) * xp.max(xp.abs(matrix))
        if backend.any(~(xp.abs(matrix - xp.matrix_transpose(matrix)) <= rounding)):
            return
    wanted = "the root of its diagonal" if name == "sigma" else "its diagonal"
    warn(
        f"{name} looks like a {'covariance' if name == 'sigma' else 'weight'} matrix, but each of "
        f"its rows is taken as the {name} of another fit, so this is a batch of {points:,} fits. "
        f"For one fit that ignores the correlations, pass {wanted}. If you meant the batch, "
        "broadcast y to it."
    )


def _shape_of(name: str, array: Array, y: Array, axis: int) -> tuple[int, ...]:
    *batch, length = samples_last(array, axis).shape
    stretches = length == 1 and array.ndim != 1
    if length != y.shape[axis] and not stretches:
        raise ValueError(
            f"{name} of shape {tuple(array.shape)} has {length} samples, but y of shape "
            f"{tuple(y.shape)} has {y.shape[axis]} along axis {axis % y.ndim}; they must match"
            + _likely_remedy(name, tuple(array.shape), tuple(y.shape), axis % y.ndim)
        )
    return (*batch, length)


def _likely_remedy(name: str, shape: tuple[int, ...], y: tuple[int, ...], axis: int) -> str:
    if name != "x" and shape == y[:axis] + y[axis + 1 :]:
        return f". For one value to each signal, give {name} an axis of length one there"
    if len(shape) == 1 and y.count(shape[0]) == 1:
        return f". If the samples lie along axis {y.index(shape[0])}, pass that as axis"
    return ""


def _warn_of_stacked_grid(x: Array, y: Array, grid: tuple[int, ...]) -> None:
    """np.mgrid and np.indices give one array, which is one predictor with a batch axis."""
    if x.ndim == len(grid) + 1 and x.shape[0] == len(grid) and y.shape[-x.ndim :] != x.shape:
        warn(
            f"x is one array of shape {tuple(x.shape)}, so it is one predictor for a batch of "
            f"{len(grid)} fits. For {len(grid)} predictors, as from np.mgrid, pass tuple(x)."
        )


def _with_one_gap(samples: Samples, backend: Backend) -> Samples:
    """Replace an empty sample axis by one missing point, so that no solver needs a special case."""
    padded = tree_map(lambda a: backend.zeros((a.shape[0], 1), a.dtype), samples)
    return padded._replace(where=backend.zeros((1, 1), backend.xp.bool))


def refuse_nan(samples: Samples, backend: Backend) -> None:
    found = backend.map_tiles(has_nan, samples, 32 * samples.y.shape[1])
    if in_a_task() or not backend.is_concrete(found):
        raise ValueError(
            "nan_policy='raise' needs eager arrays, whose values can be read; "
            "use 'propagate' and test `status`"
        )
    if backend.any(found):
        raise ValueError(
            f"x, y, sigma or weights hold NaN in {int(backend.count(found)):,} of "
            f"{found.shape[0]:,} signals, and nan_policy is 'raise'; 'omit' leaves such points out"
        )
