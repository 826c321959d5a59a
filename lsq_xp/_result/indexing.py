"""Takes part of the batch of a `Fit`."""

import math
from typing import Any

from .._arrays import from_rows, to_rows
from .._backend import HOST, Array, backend_of, host, is_foreign, read, tree_map
from .._data import Axis


def select(fit: Any, index: Any) -> Any:
    batch = tuple(fit.status.shape)
    entries = tuple(map(_read_entry, index if isinstance(index, tuple) else (index,)))
    if not any(entry is ... for entry in entries):
        entries = (*entries, ...)
    try:
        if fit._chunks is None:
            with backend_of(fit.status).active():
                part = _take(fit, _positions(fit.status, entries))
        else:
            chunks = fit._chunks.select(_coordinates(batch, entries))
            part = chunks.probe._of_chunks(chunks, chunks.member)
    except IndexError as error:
        raise IndexError(f"the index does not suit the fit's batch {batch}: {error}") from None
    return part._with_axis(_moved_axis(fit._axis, entries, len(batch), part.status.ndim))


def _read_entry(entry: Any) -> Any:
    """An entry of an index as an array, unless it is a slice, None or an ellipsis."""
    if entry is None or entry is ... or isinstance(entry, slice):
        return entry
    if isinstance(entry, str):
        raise TypeError(f"a fit is indexed by signal; for a coefficient, use params[{entry!r}]")
    if isinstance(entry, list | int):
        return HOST.asarray(entry, int if entry == [] else None)
    array = read(entry, "index").numbers
    if backend_of(array).lazy:
        raise TypeError("the index of a fit cannot be a Dask array; compute it first")
    return array


def _is_array(entry: Any) -> bool:
    return hasattr(entry, "dtype")


def _on_host(entries: tuple[Any, ...]) -> tuple[Any, ...]:
    """An integer stays one, so that what it indexes is not copied."""
    arrays = (backend_of(e).to_host(e) if is_foreign(e) else e for e in entries)
    return tuple(a[()] if _is_array(a) else a for a in arrays)


def _positions(status: Array, entries: tuple[Any, ...]) -> Array:
    """The number of each chosen signal, counted through the whole batch."""
    backend, count = backend_of(status), math.prod(status.shape)
    if not any(map(is_foreign, entries)):
        found = HOST.arange(count).reshape(status.shape)[_on_host(entries)]
        return backend.asarray(found.copy(), backend.arange(0).dtype)
    moved = (backend.asarray(e) if _is_array(e) and not is_foreign(e) else e for e in entries)
    return backend.xp.reshape(backend.arange(count), status.shape)[tuple(moved)]


def _coordinates(batch: tuple[int, ...], entries: tuple[Any, ...]) -> tuple[Array, ...]:
    """Where each chosen signal lies along each axis. Slices give views, which take no memory."""
    xp, entries = HOST.xp, _on_host(entries)
    grids = xp.indices(batch or (1,), sparse=True)
    return tuple(xp.broadcast_to(grid if batch else 0, batch)[entries] for grid in grids)


def _take(fit: Any, positions: Array) -> Any:
    backend, batch, shape = backend_of(positions), tuple(fit.status.shape), tuple(positions.shape)
    xp = backend.xp
    flat = xp.reshape(positions, (-1,))

    def take(array: Array, core: int, broadcast: bool) -> Array:
        rows = to_rows(array, batch, core)
        return from_rows(backend.take_rows(rows, flat), shape, broadcast=broadcast)

    def of_fit(array: Array) -> Array:
        return take(array, array.ndim - len(batch), tuple(array.shape[: len(batch)]) == batch)

    def of_basis(array: Array, core: int) -> Array:
        if array.ndim <= core:
            return array
        if is_foreign(array) or backend is HOST:
            return take(array, core, True)
        return take(host.move(array, backend), core, True)

    basis = None if fit.basis is None else fit.basis._with_operands(of_basis)
    return tree_map(of_fit, fit._replace(basis=None))._replace(basis=basis)


def _moved_axis(axis: Axis, entries: tuple[Any, ...], rank: int, new_rank: int) -> Axis:
    """Where the samples lie among the batch axes that are left."""

    def width(entry: Any) -> int:
        if _is_array(entry) and backend_of(entry).xp.isdtype(entry.dtype, "bool"):
            return int(entry.ndim)
        return int(entry is not None and entry is not ...)

    # The old axis that each new one comes from. Those of all the arrays stand at the first.
    sources: list[int] = []
    at, first = 0, None
    for entry in entries:
        span = rank - sum(map(width, entries)) if entry is ... else width(entry)
        if not _is_array(entry):
            sources += [at] if entry is None else range(at, at + span)
        elif first is None and entry.ndim:
            first = at
        at += span
    sources += [first or 0] * (new_rank - len(sources))

    axes = (axis,) if isinstance(axis, int) else axis
    moved = []
    for own in axes:
        later = sum(other > own for other in axes)
        after = -own - 1 - later  # batch axes
        moved.append(-1 - later - sum(after > 0 and s >= rank - after for s in sources))
    return moved[0] if isinstance(axis, int) else tuple(moved)
