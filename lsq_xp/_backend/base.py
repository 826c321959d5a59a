"""The eager backend, and how it divides a batch. The others specialise it."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .control import Control, T
from .operations import Array
from .tree import leaves, tree_map

MEGABYTE = 2**20


class Part(NamedTuple):
    """An argument of a call whose axes, all but the last `core`, broadcast against the batch."""

    array: Array
    core: int
    #: For Dask's blocks of results, a result for no signals that stands in for them.
    probe: Any = None


class Backend(Control):
    """A *batch* is a tree whose leaves have one row per signal, or a single row that all share."""

    #: Whether `map_parts` divides a tile, which then holds little of its points at once.
    splits_tiles = False
    #: Whether its arrays are only recipes, which another backend computes piece by piece.
    lazy = False

    # Chunks and shards

    def is_spread(self, a: Array) -> bool:
        """Whether `a` lies in pieces, on several workers or devices."""
        return False

    def map_pieces(
        self, call: Callable[..., Any], parts: Sequence["Part"], batch: tuple[int, ...]
    ) -> Any:
        """`call(*arrays)`, for each piece of the batch where that piece lies."""
        return call(*(part.array for part in parts))

    def to_host(self, a: Array) -> Array:
        """For plots alone."""
        return np.asarray(a)

    # Tiles

    def tile_bytes(self) -> int:
        """The working memory that one tile should take."""
        return 32 * MEGABYTE

    def part_bytes(self) -> float:
        """The working memory of each part into which `map_parts` divides a tile."""
        return math.inf

    def block_bytes(self) -> float:
        """The working memory past which one signal is taken in blocks of points."""
        return 48 * MEGABYTE

    def tile_size(self, count: int, footprint: int) -> int:
        """Signals per tile, when each needs `footprint` bytes. Tiles come out nearly equal."""
        most = max(1, self.tile_bytes() // max(footprint, 1))
        return max(1, -(-count // max(1, -(-count // most))))

    def take_rows(self, batch: T, index: slice | Array) -> T:
        def take(a: Array) -> Array:
            if a.shape[0] == 1:
                return a
            return a[index, ...] if isinstance(index, slice) else self.xp.take(a, index, axis=0)

        return tree_map(take, batch)

    def all_rows(self, batch: T) -> T:
        """A batch as plain arrays, where `as_rows` has put off merging its axes."""
        return batch

    def empty_rows(self, like: Array, count: int) -> Array:
        """Room for `count` rows like those of a tile, and in the same order in memory."""
        return self.xp.empty((count, *like.shape[1:]), dtype=like.dtype, device=self.device)

    def own_rows(self, a: Array, count: int) -> Array:
        """`a` with a writable row for each of `count` signals, even if they share one."""
        if a.shape[0] == count:
            return a
        return self.assign(self.zeros((count, *a.shape[1:]), a.dtype), ..., a)

    def put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        """`a[index] = rows` for a rising `index`. The standard has no scatter, so this gathers."""
        xp = self.xp
        everyone = self.arange(a.shape[0], index.dtype)
        last = self.full((), index.shape[0] - 1, index.dtype)
        source = xp.minimum(self.cast(xp.searchsorted(index, everyone), index.dtype), last)
        hit = xp.reshape(xp.take(index, source) == everyone, (-1,) + (1,) * (a.ndim - 1))
        return xp.where(hit, self.take_rows(rows, source), a)

    def positions(self, mask: Array) -> Array:
        """The indices at which a 1-D mask is set."""
        order = self.xp.argsort(self.xp.astype(~mask, self.xp.int8), stable=True)
        return order[: int(self.count(mask))]

    def run(self, task: Callable[[slice], None], spans: Sequence[slice], footprint: int) -> None:
        """Do `task` for every span, in any order. Each takes `footprint` bytes."""
        for span in spans:
            task(span)

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """Apply `function` to a batch, a tile of signals at a time, and join the results."""
        count = batch_size(batch)
        size = self.tile_size(count, footprint)
        if count <= size:
            return function(batch if count == 1 else self.all_rows(batch))
        joined: list[Any] = []
        allocating = threading.Lock()

        def task(span: slice) -> None:
            tile = function(self.take_rows(batch, span))
            with allocating:
                if not joined:
                    joined.append(tree_map(lambda a: self.empty_rows(a, count), tile))
            for whole, part in zip(leaves(joined[0]), leaves(tile), strict=True):
                whole[span, ...] = part

        self.run(task, spans_of(count, size), size * footprint)
        return joined[0]

    def map_smoothly(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """As `map_tiles`, for a `function` through which derivatives are taken."""
        if self.differentiating(batch):
            # A tape keeps every intermediate anyway, and writes in place would slow its replay.
            return function(batch)
        return self.map_tiles(function, batch, footprint)

    def map_slabs(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """Apply a `function` that makes several passes over tiles, in bounded memory if need be.

        Between its passes, it keeps `footprint` bytes for each signal.
        """
        return function(batch)

    def map_parts(
        self, function: Callable[[Any], T], tile: Any, footprint: int, wanted: Array | None = None
    ) -> T:
        """Apply `function`, whose results have the batch last, to a tile in smaller parts.

        Work on the points wants few signals at a time, and work on the terms many. Results
        need be right only for the `wanted` signals.
        """
        return function(tile)

    def redo(
        self, function: Callable[[Any], T], batch: Any, footprint: int, chosen: Array, results: T
    ) -> T:
        """Overwrite the `chosen` rows of `results` with those of `function`; only they pay."""
        count = chosen.shape[0]
        index = self.positions(chosen)
        if index.shape[0] == count:
            return self.map_tiles(function, batch, footprint)

        latest = [tree_map(lambda a: self.own_rows(a, count), results)]

        def task(span: slice) -> None:
            rows = index[span]
            tile = function(self.take_rows(batch, rows))
            latest[0] = tree_map(lambda a, new: self.put_rows(a, rows, new), latest[0], tile)

        size = self.tile_size(index.shape[0], footprint)
        self.run(task, spans_of(index.shape[0], size), size * footprint)
        return latest[0]


def batch_size(batch: Any) -> int:
    """The number of signals in a batch."""
    for a in leaves(batch):
        if a.shape[0] != 1:
            return int(a.shape[0])
    return 1


def spans_of(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
