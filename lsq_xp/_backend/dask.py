"""Dask: one task for each chunk of the batch, which runs the plain call on NumPy or CuPy."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat as compat
import array_api_compat.dask.array as xp
import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import normalize_token, tokenize
from dask.utils import parse_bytes

from .base import Backend
from .executor import Operand
from .library import Array, is_foreign
from .snapshot import with_snapshots
from .threads import as_a_probe, as_a_task
from .tree import Node, leaves, with_leaves


def _node_token(node: Node) -> Any:
    """Hash a record by value. Dask would hash its pickle, which depends on object identity too."""
    return normalize_token((type(node), vars(node)))


normalize_token.register(Node, _node_token)


class Chunks:
    """The result for each chunk, as an array of objects, and a `probe` result for no signals."""

    def __init__(self, array: Array, probe: Any) -> None:
        self.array, self.probe = array, probe

    def member(self, name: str | None = None) -> Any:
        """The whole result, or its attribute `name`, with lazy arrays for those of the batch."""
        probe = self.probe if name is None else getattr(self.probe, name)
        arrays = enumerate(leaves(probe))
        return with_leaves(probe, (self._lazily(_Pick(name, k), a) for k, a in arrays))

    def compute(self, arrays: Sequence[Array]) -> list[Array]:
        """Lazy arrays that come from these chunks, which are computed once for all of them."""
        return list(da.compute(*arrays))

    def only(self) -> Any:
        """The computed result, where there is one chunk."""
        return self.array.to_delayed().flat[0].compute()

    def select(self, coordinates: Sequence[Array]) -> "Chunks":
        """The results at `coordinates`, which has an array for each axis, all of the new shape.

        The new chunks end wherever the old one that they draw on changes.
        """
        rank, shape = self.array.ndim, coordinates[0].shape
        coordinates = [_distinct(c) for c in coordinates[:rank]]
        starts = [np.cumsum((0, *sizes[:-1])) for sizes in self.array.chunks]
        owners = [
            np.searchsorted(s, c, "right") - 1 for s, c in zip(starts, coordinates, strict=True)
        ]
        edges = [_edges(owners, axis, size) for axis, size in enumerate(shape)]
        name, graph = f"lsq-select-{tokenize(self.array, coordinates, shape)}", {}
        for block in np.ndindex(*(len(e) - 1 for e in edges)):
            spans = [slice(e[k], e[k + 1]) for e, k in zip(edges, block, strict=True)]
            own = [_within(c, spans) for c in coordinates]
            source = [int(_within(o, spans).flat[0]) if 0 not in shape else 0 for o in owners]
            index = tuple(c - s[k] for c, s, k in zip(own, starts, source, strict=True))
            sizes = tuple(span.stop - span.start for span in spans)
            graph[(name, *block)] = _Select(index, sizes), (self.array.name, *source)
        layers = HighLevelGraph.from_collections(name, graph, dependencies=[self.array])
        chunks = tuple(tuple(np.diff(e).tolist()) for e in edges)
        array = da.Array(layers, name, chunks, meta=np.empty((0,) * len(shape), object))
        return type(self)(array, self.probe[(slice(None), *[0] * rank, *[None] * len(shape))])

    def _lazily(self, pick: "_Pick", probe: Array) -> Array:
        batch = tuple(range(self.array.ndim))
        if probe.shape[:1] != (0,) or probe.ndim <= len(batch):
            return self._shared(pick, probe)
        core = dict(enumerate(probe.shape[1 + len(batch) :], len(batch)))
        meta = _filled(probe, (0,) * (probe.ndim - 1), 0)
        axes = *batch, *core
        return da.blockwise(
            pick, axes, self.array, batch, new_axes=core, meta=meta, token=pick.label
        )

    def _shared(self, pick: "_Pick", probe: Array) -> Array:
        return probe


class _LazilyShared(Chunks):
    """Where a shared input was lazy too, so that the probe saw only a placeholder."""

    def _shared(self, pick: "_Pick", probe: Array) -> Array:
        meta = _filled(probe, (0,) * probe.ndim, 0)
        first = self.array.to_delayed(optimize_graph=False).flat[0]
        key = f"{pick.label}-{tokenize(pick, first.key)}"
        return da.from_delayed(dask.delayed(pick)(first, dask_key_name=key), probe.shape, meta=meta)


class _Pick:
    def __init__(self, name: str | None, leaf: int) -> None:
        self.name, self.leaf = name, leaf
        # The start of its keys. Dask's default is the `repr`, which holds an address.
        self.label = f"lsq-{name or 'result'}"

    def __call__(self, result: Any) -> Array:
        array = leaves(result if self.name is None else getattr(result, self.name))[self.leaf]
        return array if is_foreign(array) else np.asarray(array)

    def __dask_tokenize__(self) -> Any:
        return "lsq_xp.pick", self.name, self.leaf


class _Select:
    """Takes the signals of one new chunk, of that `shape`, from an old one."""

    def __init__(self, index: tuple[Array, ...], shape: tuple[int, ...]) -> None:
        self.index, self.shape = index, shape

    def __call__(self, result: Any) -> Any:
        if not self.index:
            return result[(None,) * len(self.shape)]
        return result[tuple(np.broadcast_to(c, self.shape) for c in self.index)]


def _distinct(a: Array) -> Array:
    """`a` with length one along the axes where it was broadcast."""
    return a[(*(slice(0, 1 if stride == 0 else None) for stride in a.strides), ...)]


def _within(a: Array, spans: Sequence[slice]) -> Array:
    return a[(*(slice(None) if n == 1 else s for n, s in zip(a.shape, spans, strict=True)), ...)]


def _edges(owners: Sequence[Array], axis: int, size: int) -> list[int]:
    """The ends of an axis, and each place along it where any of the `owners` changes."""
    changes = (np.nonzero(np.diff(o, axis=axis))[axis] + 1 for o in owners)
    return [0, *sorted({int(k) for found in changes for k in np.unique(found)}), size]


class _Task:
    """A class, so that Dask passes the call's arguments on without looking inside them."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call = call

    def __call__(self, *nested: Any) -> Any:
        chunks = tuple(map(_only_chunk, nested))
        if any(map(compat.is_cupy_array, leaves(chunks))):
            from .cupy import on_one_device

            chunks = on_one_device(chunks)
        with as_a_task():
            return self.call(*chunks)

    def __dask_tokenize__(self) -> Any:
        return "lsq_xp.task", normalize_token(self.call)


def _only_chunk(nested: Any) -> Any:
    """Dask lists the chunks along each core axis, of which there is one."""
    while isinstance(nested, list):
        (nested,) = nested
    return nested


class DaskBackend(Backend):
    lazy = True

    @classmethod
    def of(cls, array: Array) -> "DaskBackend":
        return cls(xp, "cpu")

    def is_concrete(self, a: Array) -> bool:
        return False

    def is_distributed(self, a: Array) -> bool:
        return True

    def map_distributed(
        self, call: Callable[..., Any], operands: Sequence[Operand], batch: tuple[int, ...]
    ) -> Any:
        chunk_types = {type(_like(p)) for p in operands if isinstance(p.array, da.Array)}
        for array, _, _ in operands:
            if is_foreign(array) and not isinstance(array, (da.Array, *chunk_types)):
                raise TypeError(
                    f"a call with Dask arrays cannot also take a {type(array).__module__} array, "
                    "unless their chunks are of that kind"
                )
            if np.isnan(array.shape).any():
                raise ValueError(
                    "a Dask array has chunks of unknown size; call its compute_chunk_sizes()"
                )
        # A call on no signals finds any mistake at once, and the shapes and types of the result.
        task = _Task(with_snapshots(call))
        with as_a_probe():
            probe = task(*(_placeholder(a, len(batch), k == 0) for k, a in enumerate(operands)))
        axes, arguments = tuple(range(len(batch))), []
        chunks = _within_chunk_size(_batch_chunks(operands, batch), operands, probe)
        for k, (array, core, of_results) in enumerate(operands):
            rank = array.ndim - core
            own = [
                c if n != 1 else (1,)
                for c, n in zip(chunks[len(batch) - rank :], array.shape, strict=False)
            ]
            split = (*own, *[-1] * core)
            if of_results is not None:
                array = _split_results(array, tuple(own))
            elif isinstance(array, da.Array):
                array = array.rechunk(split)
            else:
                array = da.from_array(array, split, asarray=False)
            arguments += [
                array,
                (*axes[len(batch) - rank :], *(-1 - k - len(operands) * i for i in range(core))),
            ]
        meta = np.empty((0,) * len(batch), object)
        array = da.blockwise(task, axes, *arguments, concatenate=False, meta=meta, token="lsq")
        guessed = any(
            isinstance(p.array, da.Array) and p.array.ndim == p.core for p in operands[1:]
        )
        chunked = (_LazilyShared if guessed else Chunks)(array, probe)
        return (
            probe._of_chunks(chunked, chunked.member)
            if hasattr(probe, "_of_chunks")
            else chunked.member()
        )


def _batch_chunks(operands: Sequence[Operand], batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Along each axis, the chunks of the first Dask array that spans it."""
    chunks: list[tuple[int, ...]] = [(size,) for size in batch]
    for array, core, _ in reversed(operands):
        if isinstance(array, da.Array):
            for back in range(1, array.ndim - core + 1):
                if array.shape[-core - back] == batch[-back]:
                    chunks[-back] = array.chunks[-core - back]
    return chunks


def _within_chunk_size(
    chunks: list[tuple[int, ...]], operands: Sequence[Operand], probe: Any
) -> list[tuple[int, ...]]:
    """The chunks of the batch, split to Dask's chunk size if an array of a task would outgrow it.

    That happens where the samples are joined, or where the result is larger than the data. Chunks
    that the caller made larger still are kept, unless they grow.
    """
    limit = dask.config.get("array.chunk-size")
    limit = parse_bytes(limit) if isinstance(limit, str) else limit
    per_signal, given = _bytes_per_signal(probe), 0
    for array, core, of_results in operands:
        rank = array.ndim - core
        itemsize = array.dtype.itemsize if of_results is None else _bytes_per_signal(of_results)
        if math.prod(array.shape[:rank]) > 1:
            per_signal = max(per_signal, itemsize * math.prod(array.shape[rank:]))
        if isinstance(array, da.Array):
            given = max(given, itemsize * math.prod(array.chunksize))
    widths = [max(sizes) for sizes in chunks]
    if per_signal * math.prod(widths) <= max(limit, given):
        return chunks
    # The first axes are split first, so that the pieces of a chunk are contiguous.
    signals, split = max(limit // per_signal, 1), []
    for axis, sizes in enumerate(chunks):
        most = max(signals // math.prod(widths[axis + 1 :]), 1)
        split.append(tuple(piece for size in sizes for piece in _pieces(size, most)))
    return split


def _bytes_per_signal(probe: Any) -> int:
    """In the largest array of a result for no signals."""
    arrays = (a for a in leaves(probe) if a.shape[:1] == (0,))
    return max((a.dtype.itemsize * math.prod(a.shape[1:]) for a in arrays), default=0)


def _pieces(size: int, most: int) -> list[int]:
    """As few lengths as make up `size`. All but the last are equal, which Zarr needs."""
    if size <= most:
        return [size]
    length = math.ceil(size / math.ceil(size / most))
    return [min(length, size - start) for start in range(0, size, length)]


def _split_results(results: Array, chunks: tuple[tuple[int, ...], ...]) -> Array:
    """The results of a call in smaller chunks. Dask cannot split them: each is one object."""
    if chunks == results.chunks:
        return results
    axes = []
    for old, new in zip(results.chunks, chunks, strict=True):
        old_starts, starts = (np.cumsum((0, *sizes[:-1])) for sizes in (old, new))
        owners = np.searchsorted(old_starts, starts, "right") - 1
        offsets = (starts - old_starts[owners]).tolist()
        spans = (slice(start, start + size) for start, size in zip(offsets, new, strict=True))
        axes.append(list(zip(owners.tolist(), spans, strict=True)))
    name, graph = f"lsq-split-{tokenize(results, chunks)}", {}
    for block in np.ndindex(*map(len, chunks)):
        source, index = zip(*(axis[k] for axis, k in zip(axes, block, strict=True)), strict=True)
        graph[(name, *block)] = operator.itemgetter(index), (results.name, *source)
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[results])
    return da.Array(layers, name, chunks, meta=results._meta)


def _placeholder(operand: Operand, rank: int, leading: bool) -> Any:
    """The operand for a batch with one more axis in front, of length zero."""
    array, core, probe = operand
    if probe is not None:
        return probe
    tail = array.shape[array.ndim - core :]
    if leading or array.ndim > core:
        return _filled(_like(operand), (0, *[1] * rank, *tail), 1)
    # The value is not known yet, so use one that passes every check of the arguments.
    return _filled(_like(operand), tail, np.nan if array.dtype.kind == "f" else 1)


def _like(operand: Operand) -> Array:
    """An array of the library and dtype that a task will find in the operand."""
    array, _, probe = operand
    if probe is not None:
        return leaves(probe)[0]
    return array._meta if isinstance(array, da.Array) else array


def _filled(like: Array, shape: tuple[int, ...], value: float) -> Array:
    """An array with the library and dtype of `like`."""
    library = compat.array_namespace(like) if is_foreign(like) else np
    return library.full(shape, value, dtype=like.dtype)
