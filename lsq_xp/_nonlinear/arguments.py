"""Reads the arguments of a nonlinear fit: its plan, starts, bounds and fixed parameters.

Those given by name are put in the order of the model's signature.
"""

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import NoneType
from typing import Any, NamedTuple

from .._arrays import to_rows, working_type
from .._backend import (
    HOST,
    Array,
    Backend,
    DType,
    Unit,
    backend_of,
    host,
    in_a_task,
    is_foreign,
    read,
)
from .._checks import broadcast_shapes, check_integer, check_real, length_of
from .._data import ByName, Layout, Observations, Samples, by_name, check_labels, read_parameters
from .._linalg.status import Status
from .._linear.options import check_max_iter
from .._losses.clipping import Limits
from .._losses.table import LOSSES, Loss
from .._warnings import warn
from .problem import Plan

MOST_STEPS = 2000
_OPEN_ENDS = -math.inf, math.inf
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a callable, not {value!r:.60}")


def read_plan(
    samples: Samples,
    count: int,
    *,
    absolute_sigma: bool,
    loss: Loss = LOSSES["l2"],
    held: Collection[int] = (),
    tol: Any = None,
    max_iter: Any = None,
    clip: Limits | None = None,
) -> Plan:
    if len(held) == count:
        raise ValueError("fixed holds every parameter, which leaves nothing to fit")
    if tol is None:
        tol = backend_of(samples.y).finfo(samples.dtype).eps ** 0.8
    elif not 0 <= (tol := check_real("tol", tol)) < 1:
        raise ValueError(f"tol must be at least 0 and under 1, but it is {tol}")
    free = tuple(k for k in range(count) if k not in held)
    return Plan(loss, free, tol, check_max_iter(max_iter) or MOST_STEPS, clip, absolute_sigma)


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


# Parameters by name


def defaults_of(model: Callable[..., Any]) -> dict[str, Any]:
    """The model's named arguments after x, each with its default or None."""
    try:
        _x, *parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = (p for p in parameters if p.kind in _POSITIONAL)
    return {p.name: None if p.default is p.empty else p.default for p in named}


def names_of(model: Callable[..., Any], count: int) -> list[str]:
    names = list(defaults_of(model))[:count]
    return names if len(names) == count else [f"p{k}" for k in range(count)]


class Declared(NamedTuple):
    """What lmfit's `Parameter`s in p0 say besides their values, by name or by position."""

    fixed: tuple[str | int, ...] = ()
    limits: tuple[tuple[str | int, float, float], ...] = ()


def unpack_parameters(p0: Any) -> tuple[Any, Declared]:
    """p0 with numbers in place of lmfit's `Parameter`s, which are known by their attributes."""
    if not isinstance(p0, Mapping | list | tuple):
        return p0, Declared()
    entries = dict(p0) if isinstance(p0, Mapping) else dict(enumerate(p0))
    found = {key: entry for key, entry in entries.items() if hasattr(entry, "vary")}
    if not found:
        return p0, Declared()
    for key, entry in found.items():
        if entry.expr:
            raise ValueError(
                f"p0 ties {entry.name} to {entry.expr!r:.60} by expr; write that into the model"
            )
        # lmfit's mark of a value that was never set.
        entries[key] = None if entry.value == -math.inf else entry.value
    fixed = tuple(key for key, entry in found.items() if not entry.vary)
    limits = tuple((key, e.min, e.max) for key, e in found.items() if (e.min, e.max) != _OPEN_ENDS)
    return entries if isinstance(p0, Mapping) else list(entries.values()), Declared(fixed, limits)


def start_in_order(model: Callable[..., Any], p0: Any) -> tuple[Any, tuple[int, ...]]:
    """p0 as an array or a list, and the parameters that are left to the model's `guess`."""
    if (named := by_name(p0)) is not None and not defaults_of(model):
        order = names_of(model, len(named.labels))
        p0 = [named[name] for name in order] if set(order) == set(named.labels) else named.values
    else:
        p0 = _by_label("p0", p0, list(defaults_of(model)))
    if p0 is not None and not isinstance(p0, Mapping):
        if isinstance(p0, list | tuple) and any(entry is None for entry in p0):
            raise TypeError("p0 holds None; give a dict by name to leave a parameter out")
        return p0, ()
    defaults, can_guess = defaults_of(model), callable(getattr(model, "guess", None))
    if not defaults:
        raise TypeError(
            "p0 must be a list or an array, since the model does not name its parameters"
        )
    if p0 is None:
        start = dict.fromkeys(defaults) if can_guess else defaults
    else:
        start = defaults | _known("p0", p0, list(defaults))
    missing = tuple(k for k, value in enumerate(start.values()) if value is None)
    if missing and not can_guess:
        names = ", ".join(list(start)[k] for k in missing)
        raise TypeError(f"p0 needs a start for {names}: the model has no default and no guess")
    return [math.nan if value is None else value for value in start.values()], missing


def bounds_in_order(model: Callable[..., Any], bounds: Any, count: int) -> Any:
    """A pair (lower, upper), from one, from a dict of pairs, or from SciPy's `Bounds`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(side[0] if side.shape == (1,) else side for side in (bounds.lb, bounds.ub))
    names = names_of(model, count)
    if hasattr(bounds, "iloc"):
        bounds = _pairs_by_label(bounds, names)
    if getattr(bounds, "shape", ())[:1] == (2,):
        return bounds[0, ...], bounds[1, ...]
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        sides = (_by_label("bounds", side, names) for side in bounds)
        return tuple(
            list((dict.fromkeys(names, open_end) | _known("bounds", side, names)).values())
            if isinstance(side, Mapping)
            else side
            for side, open_end in zip(sides, _OPEN_ENDS, strict=True)
        )
    if not isinstance(bounds, Mapping):
        return bounds
    pairs = dict.fromkeys(names, (None, None)) | _known("bounds", bounds, names)
    for name, pair in pairs.items():
        if (
            length_of(pair) if isinstance(pair, list | tuple) else getattr(pair, "shape", ())
        ) not in (2, (2,)):
            raise ValueError(f"bounds of {name} must be a pair (lower, upper), not {pair!r:.60}")
    return tuple(
        [open_end if pair[side] is None else pair[side] for pair in pairs.values()]
        for side, open_end in enumerate(_OPEN_ENDS)
    )


def fixed_indices(model: Callable[..., Any], fixed: Any, count: int) -> set[int]:
    names = names_of(model, count)

    def index_of(entry: Any) -> int:
        if isinstance(entry, str):
            _known("fixed", {entry: None}, names)
            return names.index(entry)
        return check_integer("each index in fixed", entry, -count, count - 1) % count

    try:
        if isinstance(fixed, Mapping):
            raise TypeError
        return set(map(index_of, [fixed] if isinstance(fixed, str) else fixed))
    except TypeError:
        raise TypeError(
            f"fixed must list names or indices (their values go in p0), not {fixed!r:.60}"
        ) from None


def _by_label(argument: str, value: Any, names: list[str]) -> Any:
    """A Series or DataFrame with labels of text, as a dict."""
    if (named := by_name(value)) is None:
        return value
    if set(named.labels).isdisjoint(names) and len(named.labels) == len(names):
        warn(
            f"{argument} is read by position, since its labels {', '.join(named.labels):.200} are "
            f"not the parameters {', '.join(names)}; rename them, or pass an array."
        )
        return named.values
    _known(argument, dict.fromkeys(named.labels), names)
    check_labels(argument, named.labels, names)
    return dict(named)


def _pairs_by_label(table: Any, names: list[str]) -> dict[Any, Any]:
    """A Series of pairs, or a DataFrame with a row or a column for each parameter."""
    if table.ndim == 1:
        return dict(table)
    table = table.T if set(table.columns).isdisjoint(names) else table
    return {label: tuple(column) for label, column in table.items()}


def _known(argument: str, given: Mapping[Any, Any], names: list[str]) -> dict[str, Any]:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the parameters are {', '.join(names)}"
        )
    return dict(given)


# Starts and bounds as arrays


def read_start(
    model: Any, p0: Any, bounds: Any, declared: Declared, y: Any, backend: Backend
) -> dict[str, Array]:
    """The start, and the lower and upper bounds if there are any, by name."""
    dtype = _precision_of(y, backend)
    start = read_parameters(p0, "p0", backend, dtype)
    bounds = bounds_in_order(model, bounds, start.shape[-1])
    if bounds is None and not declared.limits:
        return {"p0": start}
    bounds = _OPEN_ENDS if bounds is None else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}")
    lower, upper = (
        read_parameters(side, "bounds", backend, dtype, start.shape[-1]) for side in bounds
    )
    for key, least, most in declared.limits:
        (k,), xp = fixed_indices(model, [key], start.shape[-1]), backend.xp
        own = backend.arange(start.shape[-1]) == k
        lower = xp.where(own & (lower < least), float(least), lower)
        upper = xp.where(own & (upper > most), float(most), upper)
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
        entries = [argument]
        while entries:
            if isinstance(entry := entries.pop(), list | tuple):
                entries += entry
            elif isinstance(entry, Mapping):
                entries += entry.values()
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


def warn_of_negative_counts(samples: Samples, status: Array) -> None:
    """They make a signal `NONFINITE`, so only such a status sets off the search."""
    backend = backend_of(status)
    if in_a_task() or not backend.is_concrete(status):
        return
    if not backend.any(status == int(Status.NONFINITE)):
        return

    def has_negative(tile: Samples) -> Array:
        return backend.xp.any(Observations.of(tile).y() < 0, axis=-1)

    negative = backend.map_tiles(has_negative, backend.detach(samples), 16 * samples.y.shape[1])
    if count := int(backend.xp.count_nonzero(negative)):
        warn(
            f"{count:,} of {status.shape[0]:,} signals are NONFINITE because they have negative "
            "counts, which loss='poisson' cannot fit. To allow for read noise, add its variance "
            "to both y and the model."
        )


def _is_same(a: Unit, b: Unit) -> bool:
    return math.isclose(a.scale, b.scale) and math.isclose(a.offset, b.offset)


def batches_of(arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape[:-1]) for name, array in arrays.items()}


def lay_out(arrays: dict[str, Array], batch: tuple[int, ...], dtype: DType) -> list[Any]:
    """The start, lower and upper bounds, as rows."""
    backend = backend_of(arrays["p0"])
    rows = [backend.take_rows(to_rows(backend.cast(a, dtype), batch)) for a in arrays.values()]
    return [*rows, None, None][:3]


def rounding_of_fixed(p0: Any, fixed: set[int], count: int) -> Array | None:
    """What single precision loses of each fixed parameter, `(..., count)`; None if nothing."""
    errors = []
    for k in range(count):
        given = read(p0[k] if isinstance(p0, list | tuple) else p0, "p0").numbers
        if k not in fixed or is_foreign(given):
            errors.append(HOST.xp.zeros(()))
            continue
        given = given if isinstance(p0, list | tuple) or not given.ndim else given[..., k]
        low = host.split(given, None, 32)[1]
        errors.append(HOST.xp.zeros(()) if low is None else low)
    stacked = HOST.xp.stack(HOST.xp.broadcast_arrays(*errors), axis=-1)
    return stacked if stacked.any() else None
