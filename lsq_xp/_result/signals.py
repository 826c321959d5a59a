"""Brings the data and the fit of a few signals to the host, to be drawn."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._backend import HOST, Array, Reading, backend_of, host, read
from .._checks import broadcast_shapes
from .._data import move_last, on_axis, read_real
from .._linalg.status import Status

_DEFAULT_SIGNALS = 3
# Values of the terms that are worked out at once, for the band of a finely drawn curve.
_MOST_VALUES = 2**22


class Signal(NamedTuple):
    """Host arrays that all have the shape of the samples, and the fit of this signal alone."""

    label: str
    x: tuple[Array, ...]
    y: Array
    clipped: Array
    fit: Any

    def at(self, x: tuple[Array, ...], member: str = "__call__") -> Array:
        """The real part of the curve or `band` at any points."""
        xp, fit = HOST.xp, self.fit
        units = fit._units if len(fit._units) == len(x) else (None,) * len(x)
        pieces = -(-x[0].size * min(fit.coef.shape[-1], 1000) // _MOST_VALUES)
        # A model may need all the points of a signal together.
        pieces = 1 if fit._working_basis.calls_user else max(pieces, 1)
        values = []
        for piece in zip(*(xp.array_split(p.ravel(), pieces) for p in x), strict=True):
            given = tuple(Reading(p, unit=unit) for p, unit in zip(piece, units, strict=True))
            values.append(row(getattr(fit, member)(given if fit._several else given[0]), (), 1))
        return xp.concat(values).real.reshape(x[0].shape)


def read_signals(fit: Any, x: Any, y: Any, signals: Any) -> Iterator[Signal]:
    xp, axis, batch = HOST.xp, fit._axis, tuple(fit.status.shape)
    core = 1 if isinstance(axis, int) else len(axis)
    y = move_last(read(y, "y").filled(), axis, "y")
    if fit._takes_rows:
        working = (fit if fit._chunks is None else fit._chunks.probe)._working_basis
        predictors, x_core = working.predictors_of(x), 1
    else:
        predictors, x_core = _read_predictors(fit, x), core
    for name, arrays, axes in ("y", [y], core), ("x", predictors, x_core):
        for array in arrays:
            own = tuple(array.shape[: array.ndim - axes])
            if broadcast_shapes(**{"the fit": batch, name: own}) != batch:
                raise ValueError(f"{name} has a batch of {own}, but the fit has {batch}")
    for index in indices(signals, batch):
        one, values = fit[index], row(y, index, core).real
        one = one if one._chunks is None else one._chunks.only()
        try:
            at = [row(p, index, x_core).astype(float) for p in predictors]
            at = [p.reshape(values.shape) if x_core < core else p for p in at]
            values, *at = xp.broadcast_arrays(values, *at)
        except ValueError:
            raise ValueError("x and y must have the same samples, as they had in the fit") from None
        clipped = xp.zeros(values.shape, bool)
        if one._outliers is not None:
            clipped = row(one._outliers, (), core)
            if clipped.shape != values.shape:
                raise ValueError("y must have the samples of the fit, to show which were clipped")
        one = one._replace(_axis=-1, _takes_rows=False, _several=fit._several or fit._takes_rows)
        yield Signal(label(one.status, index), tuple(at), values, clipped, one)


def _read_predictors(fit: Any, x: Any) -> list[Array]:
    if fit._several and not (isinstance(x, tuple) and len(x) == len(fit._units)):
        raise TypeError(f"x must be a tuple of {len(fit._units)} predictors, as it was in the fit")
    return [
        move_last(on_axis(read_real(p, "x"), unit, "x", "the x of the fit").numbers, fit._axis, "x")
        for p, unit in zip(x if fit._several else [x], fit._units, strict=True)
    ]


def indices(signals: Any, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    xp, count = HOST.xp, math.prod(batch)
    if signals is None:
        signals = range(min(count, _DEFAULT_SIGNALS))
    try:
        listed = [signals] if isinstance(signals, tuple) or host.is_plain(signals) else signals
        flat = [
            xp.ravel_multi_index(s, batch) if isinstance(s, tuple) else range(count)[s]
            for s in listed
        ]
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"signals must be indices into the batch {batch}, not {signals!r:.60}"
        ) from None
    return [tuple(map(int, xp.unravel_index(k, batch))) for k in flat]


def row(array: Array, index: tuple[int, ...], core: int) -> Array:
    """One signal's part of an array that broadcasts against the batch."""
    backend, sizes = backend_of(array), array.shape[: array.ndim - core]
    own = index[len(index) - len(sizes) :]
    with backend.active():
        part = array[(*(0 if size == 1 else k for size, k in zip(sizes, own, strict=True)), ...)]
        return backend.to_host(part)


def label(status: Array, index: tuple[int, ...]) -> str:
    code = Status(int(row(status, index, 0)))
    name = f"signal {', '.join(map(str, index))}".strip()
    return name if code == Status.OK else f"{name} ({code.name})"
