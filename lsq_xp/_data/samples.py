"""Checks the data of a call, and lays it out a signal to a row."""

from typing import Any, NamedTuple

from .._arrays import samples_last, to_rows, working_type
from .._backend import Array, Backend, DType, backend_of, host, in_a_task, leaves, tree_map
from .._checks import broadcast_shapes, check_axis, check_choice
from .coordinate import Predictors, coordinate_type, place, read_real
from .observations import Samples, has_nan


class Layout(NamedTuple):
    """How the caller's arrays were arranged."""

    batch: tuple[int, ...]
    axis: int  # of the samples, counted from the end
    several: bool  # x was a tuple of predictors
    own_x: bool  # x had batch axes


def check_one_predictor(layout: Layout, function: str) -> None:
    if layout.several:
        raise TypeError(f"x is a tuple of predictors, but {function} takes one array")


def check_real_y(samples: Samples) -> None:
    if backend_of(samples.y).finfo(samples.dtype).is_complex:
        raise TypeError("y must be real for this fit, but it is complex")


def read_predictors(
    x: Any, backend: Backend, least: DType
) -> tuple[Predictors, tuple[Array, ...], bool]:
    """x on the backend, the masks of its masked elements, and whether it was several predictors."""
    several = isinstance(x, tuple) and not all(map(host.is_plain, x))
    names = [f"x[{i}]" for i in range(len(x))] if several else ["x"]
    readings = [read_real(*named) for named in zip(x if several else [x], names, strict=True)]
    dtype = coordinate_type(readings, backend, least)
    masks = tuple(host.move(r.mask, backend) for r in readings if r.mask is not None)
    return tuple(place(reading, backend, dtype) for reading in readings), masks, several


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
    y, y_mask = _read_y(y, backend)
    axis, dtype = check_axis(axis, y.ndim, "y"), working_type(y, backend)
    predictors, x_masks, several = read_predictors(x, backend, dtype)
    if any(p.high.ndim == 0 for p in predictors):
        raise ValueError(f"x must have one value per sample ({y.shape[axis]}), but it is a scalar")
    sigma, sigma_mask = _read_errors(sigma, "sigma", backend)
    weights, weights_mask = _read_errors(weights, "weights", backend)
    given = {"y": y, "sigma": sigma, "weights": weights, "where": _read_where(where, backend)}
    given |= {f"x[{i}]" if several else "x": p.high for i, p in enumerate(predictors)}

    points = y.shape[axis]
    batches = {n: _batch_of(n, a, y, axis) for n, a in given.items() if a is not None}
    batch = broadcast_shapes(**batches, **(other_batches or {}))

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
        where=given["where"],
        masked=tuple(leaves((y_mask, x_masks, sigma_mask, weights_mask))),
        invalid=None,
        dtype=dtype,
        propagate=nan_policy == "propagate",
    )
    samples = tree_map(lay_out, samples)
    samples = samples._replace(y=backend.as_rows(samples_last(y, axis), batch, 1))
    if points == 0:
        samples = _with_one_gap(samples, backend)
    if nan_policy == "raise":
        _refuse_nan(samples, backend)
    return samples, Layout(batch, axis, several, any(p.high.ndim > 1 for p in predictors))


def _read_y(value: Any, backend: Backend) -> tuple[Array, Array | None]:
    y, mask = host.read(value, "y")
    if host.time_kind(y):
        raise TypeError(f"y must hold numbers, but it holds times ({y.dtype})")
    if y.ndim == 0:
        raise ValueError("y must have an axis of samples, but it is a scalar")
    return host.move(y, backend), None if mask is None else host.move(mask, backend)


def _read_errors(value: Any, name: str, backend: Backend) -> tuple[Array | None, Array | None]:
    if value is None:
        return None, None
    array, mask = host.read(value, name)
    source = backend_of(array)
    if host.time_kind(array) or source.xp.isdtype(array.dtype, "complex floating"):
        raise TypeError(f"{name} must be real numbers, but its dtype is {array.dtype}")
    if isinstance(value, float | int):
        return host.move_number(value, backend), None
    array = host.move(array, backend)
    if backend.xp.isdtype(array.dtype, "bool"):
        array = backend.cast(array, backend.xp.int8)
    return array, None if mask is None else host.move(mask, backend)


def _read_where(value: Any, backend: Backend) -> Array | None:
    if value is None:
        return None
    array, mask = host.read(value, "where")
    if host.time_kind(array) or not backend_of(array).xp.isdtype(array.dtype, "bool"):
        raise TypeError(
            f"where must be boolean, True at the points to use, but its dtype is {array.dtype}; "
            "pass a comparison such as `mask == 0`, with any missing values filled in"
        )
    return host.move(array if mask is None else array & ~mask, backend)


def _batch_of(name: str, array: Array, y: Array, axis: int) -> tuple[int, ...]:
    *batch, length = samples_last(array, axis).shape
    stretches = length == 1 and array.ndim != 1
    if length != y.shape[axis] and not stretches:
        raise ValueError(
            f"{name} of shape {tuple(array.shape)} has {length} samples, but y of shape "
            f"{tuple(y.shape)} has {y.shape[axis]} along axis {axis % y.ndim}; they must match"
        )
    return tuple(batch)


def _with_one_gap(samples: Samples, backend: Backend) -> Samples:
    """No points at all are the same as one that is missing, which needs no special cases."""
    padded = tree_map(lambda a: backend.zeros((a.shape[0], 1), a.dtype), samples)
    return padded._replace(where=backend.zeros((1, 1), backend.xp.bool))


def _refuse_nan(samples: Samples, backend: Backend) -> None:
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
