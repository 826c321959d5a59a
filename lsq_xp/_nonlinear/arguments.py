"""Reads the starts, bounds and stopping rules of a nonlinear fit."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import NoneType
from typing import Any

from .._arrays import to_rows, working_type
from .._backend import Array, Backend, DType, Unit, backend_of, host, in_a_task, read
from .._checks import broadcast_shapes, check_real
from .._data import ByName, Layout, Samples, read_parameters
from .._linear.options import check_max_iter
from .._losses.clipping import Limits
from .._losses.table import LOSSES, Loss
from .._warnings import warn
from .names import bounds_in_order
from .problem import Settings

MOST_STEPS = 2000


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a callable, not {value!r:.60}")


def read_start(model: Any, p0: Any, bounds: Any, y: Any, backend: Backend) -> dict[str, Array]:
    """The start, and the lower and upper bounds if there are any, by name."""
    dtype = _precision_of(y, backend)
    start = read_parameters(p0, "p0", backend, dtype)
    bounds = bounds_in_order(model, bounds, start.shape[-1])
    if bounds is None:
        return {"p0": start}
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}")
    lower, upper = (
        read_parameters(side, "bounds", backend, dtype, start.shape[-1]) for side in bounds
    )
    found = {"p0": start, "bounds[0]": lower, "bounds[1]": upper}
    broadcast_shapes(**batches_of(found))
    start, lower, upper = backend.detach((start, lower, upper))
    # A task may be Dask's probe, whose NaN stands for a bound that is not known yet.
    crossed = lower >= upper if in_a_task() else ~(lower < upper)
    _refuse(crossed, bounds, "bounds must have lower < upper; curve_fit's fixed holds a parameter")
    outside = (start < lower) | (start > upper)
    _refuse(outside, (p0, *bounds), "p0 must lie within bounds; move it or widen them")
    return found


def _refuse(wrong: Array, sources: Sequence[Any], complaint: str) -> None:
    """A mistake that all signals share is a bad call. One signal's own only makes it fail."""
    backend = backend_of(wrong)

    def is_shared(source: Any, k: int) -> bool:
        if isinstance(source, list | tuple):
            return getattr(source[k], "ndim", 0) == 0
        return getattr(source, "ndim", 0) <= 1

    if backend.is_concrete(wrong) and backend.any(wrong):
        shared = (k for k in range(wrong.shape[-1]) if all(is_shared(s, k) for s in sources))
        if which := [k for k in shared if backend.any(wrong[..., k])]:
            raise ValueError(f"{complaint} (parameters {which})")


def _precision_of(y: Any, backend: Backend) -> DType:
    array = read(y, "y").numbers
    return backend.finfo(
        working_type(host.move(array[(slice(0, 0),) * array.ndim], backend), backend)
    ).real


def warn_of_other_units(layout: Layout, **arguments: Any) -> None:
    """A parameter has no unit to convert to, but one in nm beside an x in µm is a mistake."""
    units = [u for u in (*layout.units, layout.y_unit) if u is not None]
    units += [u**-1 for u in layout.units if u is not None]
    for name, argument in arguments.items():
        entries = list(argument.values()) if isinstance(argument, Mapping) else [argument]
        while entries:
            if isinstance(entry := entries.pop(), list | tuple):
                entries += entry
            elif isinstance(entry, ByName):
                entries.append(entry.values)
            elif not isinstance(entry, NoneType | float | int) and not hasattr(entry, "lb"):
                own = read(entry, name).unit
                alike = [u for u in units if own and u.dimension == own.dimension]
                if own and alike and not any(_is_same(u, own) for u in alike):
                    warn(
                        f"{name} has a value in {own.name}, which is taken as given, but the model "
                        f"works in {alike[0].name}; convert it."
                    )
                    return


def _is_same(a: Unit, b: Unit) -> bool:
    return math.isclose(a.scale, b.scale) and math.isclose(a.offset, b.offset)


def batches_of(arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape[:-1]) for name, array in arrays.items()}


def lay_out(arrays: dict[str, Array], batch: tuple[int, ...], dtype: DType) -> list[Any]:
    """The start, lower and upper bounds, as rows."""
    backend = backend_of(arrays["p0"])
    rows = [backend.take_rows(to_rows(backend.cast(a, dtype), batch)) for a in arrays.values()]
    return [*rows, None, None][:3]


def read_settings(
    samples: Samples,
    count: int,
    *,
    loss: Loss = LOSSES["l2"],
    held: Collection[int] = (),
    tol: Any = None,
    max_iter: Any = None,
    clip: Limits | None = None,
) -> Settings:
    if len(held) == count:
        raise ValueError("fixed holds every parameter, which leaves nothing to fit")
    if tol is None:
        tol = backend_of(samples.y).finfo(samples.dtype).eps ** 0.8
    elif not 0 <= (tol := check_real("tol", tol)) < 1:
        raise ValueError(f"tol must be at least 0 and under 1, but it is {tol}")
    free = tuple(k for k in range(count) if k not in held)
    return Settings(loss, free, tol, check_max_iter(max_iter) or MOST_STEPS, clip)


@contextmanager
def progress_bar(wanted: bool, signals: int) -> Iterator[Any]:
    """Yields what to call with each number of finished signals, or None."""
    if not wanted or in_a_task():
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            'progress=True needs tqdm: install it, or lsq_xp\'s extra "progress"'
        ) from None
    with tqdm(total=signals, unit="signal") as bar:
        yield bar.update
        bar.update(signals - bar.n)
