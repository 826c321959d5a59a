"""Runs an algorithm over a batch: in tiles, on some signals only, or until each has converged.

A *batch* is a tree whose leaves have one row per signal, or a single row that all share. A *tile*
is as many of its signals as are worked on at once. A *footprint* is the working memory that one
signal needs, in bytes.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .library import Array
from .loops import Loops, T
from .threads import heed_interrupt
from .tree import Node, batch_size, leaves, tree_map, with_leaves

MEGABYTE = 2**20
# Gathering the unfinished signals costs about a quarter of a step.
_SHARE_LEFT = 0.75
# An accelerator passes over this in less time than a launch takes, and allocators take memory in
# pieces of about this size, so a smaller tile would be slower and fit no better.
_LEAST_TILE = MEGABYTE
# At some hundred GB/s, a pass over this takes ten times as long as its launch.
_EFFICIENT_TILE = 64 * MEGABYTE
# Of a matrix, that its QR factorisation holds at once: weighted, scaled, in work, Q, and two more.
_COPIES = 6
_BYTES_PER_NUMBER = 24  # in double precision, with two temporaries


class Operand(NamedTuple):
    """An argument of a call whose axes, all but the last `core`, broadcast against the batch."""

    array: Array
    core: int
    #: For Dask's chunks of results, a result for no signals that stands in for them.
    probe: Any = None


class Progress(NamedTuple):
    """The state of an iteration: trees with a row for each signal."""

    #: Frozen once its signal is done. A step that never reads it may start from None.
    answer: Any
    work: Any  # whatever else a step carries over; it may turn to garbage after that
    done: Array


class Executor(Loops):
    #: Whether `map_rows` is as fast as array code.
    vectorises_rows = False

    # Rows

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        """Broadcast all but the last `core` axes of `a` to `batch`, and merge them into one."""
        tail = tuple(a.shape[a.ndim - core :])
        return self.xp.reshape(self.xp.broadcast_to(a, batch + tail), (math.prod(batch), *tail))

    def take_rows(self, batch: T, index: slice | Array | None = None) -> T:
        """Some signals of a batch, or all, as plain arrays: `as_rows` may put off its copy."""

        def take(a: Array) -> Array:
            if a.shape[0] == 1:
                return a
            return a[index, ...] if isinstance(index, slice) else self.xp.take(a, index, axis=0)

        return batch if index is None else tree_map(take, batch)

    def where_rows(self, mask: Array, chosen: T, other: T) -> T:
        """The rows of `chosen` where `mask` holds, and those of `other` elsewhere."""

        def where(a: Array, b: Array) -> Array:
            return a if a is b else self.xp.where(mask[(..., *[None] * (a.ndim - 1))], a, b)

        return tree_map(where, chosen, other)

    # Tiles

    def block_length(self, points: int, footprint: int) -> int:
        """How many `points` of one signal to take at once, if each has that `footprint`."""
        if points * footprint <= 48 * MEGABYTE or points * footprint <= self._tile_bytes():
            return points
        return max(1, self._tile_bytes() // footprint)

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """Apply `function` to each tile, and join the results. What all share stays shared."""
        count = batch_size(batch)
        if count == 1:
            return function(batch)
        size = self._tile_size(count, footprint)
        if count <= size:
            return function(self.take_rows(batch))
        joined = Joined(self, count)
        self._run(
            lambda rows: joined.store(rows, function(self.take_rows(batch, rows))),
            slices_of(count, size),
            size * footprint,
        )
        return joined.result()

    def map_differentiable(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """As `map_tiles`, for a `function` through which derivatives are taken."""
        return self.map_tiles(function, batch, footprint)

    def map_passes(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """Apply a `function` that maps over tiles several times, and keeps `footprint` between."""
        return function(batch)

    def map_rows(self, function: Callable[[Any], T], batch: Any) -> T:
        """Stack `function` of each signal alone, whose leaves then have no axis of rows.

        A signal on which it meets an arithmetic error is NaN, unless it does so on all.
        """
        results: list[Any] = []
        error = None
        for k in range(count := batch_size(batch)):
            heed_interrupt()
            try:
                results.append(function(tree_map(lambda a, k=k: a[k % a.shape[0], ...], batch)))
            except (ArithmeticError, ValueError) as raised:
                results.append(None)
                error = error or raised
        found = [result for result in results if result is not None]
        if count and not found:
            raise error  # type: ignore[misc]
        blank = None if error is None else tree_map(lambda a: a * math.nan, found[0])
        rows = (blank if result is None else result for result in results)
        return tree_map(lambda *parts: self.xp.stack(parts), *rows)

    def is_distributed(self, a: Array) -> bool:
        """Whether `a` lies in chunks or shards, on several workers or devices."""
        return False

    def map_distributed(
        self, call: Callable[..., Any], operands: Sequence[Operand], batch: tuple[int, ...]
    ) -> Any:
        """`call(*arrays)`, for each chunk or shard of the batch, where it lies."""
        return call(*(operand.array for operand in operands))

    # Some signals only

    def apply_where(
        self,
        mask: Array,
        function: Callable[[Any], T],
        batch: Any,
        otherwise: T,
        footprint: int | None = None,
        *,
        cheap: bool = False,
    ) -> T:
        """The rows of `function(batch)` where `mask` holds, written over those of `otherwise`.

        Only those signals pay. A `cheap` function needs no more memory than the tile has, and
        may instead run on all of it, where that costs less than to pick them out. Any other is
        given tiles, by the `footprint_of` its batch unless it names its own.
        """
        count = mask.shape[0]
        if cheap and not self._repays_waiting(mask, batch):
            return self.where_rows(mask, function(batch), otherwise)
        chosen = int(self.xp.count_nonzero(mask))
        if chosen == 0:
            return otherwise
        if cheap and 2 * chosen > count:
            results = function(batch)
            return results if chosen == count else self.where_rows(mask, results, otherwise)
        footprint = footprint or footprint_of(batch, cheap=cheap)
        if chosen == count:
            return self.map_tiles(function, batch, footprint)
        index = self._positions(mask, chosen)
        results = self.map_tiles(lambda i: function(self.take_rows(batch, i)), index, footprint)
        return tree_map(functools.partial(self._overwrite, count, index), otherwise, results)

    def select(
        self,
        mask: Array,
        if_true: Callable[[Any], T],
        if_false: Callable[[Any], T],
        tile: Any,
    ) -> T:
        """Each signal's row of one function or the other. Either may be run on any signal."""
        if self._repays_waiting(mask, tile):
            chosen = int(self.xp.count_nonzero(mask))
            if chosen in (0, mask.shape[0]):
                return (if_true if chosen else if_false)(tile)
            if 2 * chosen < mask.shape[0]:
                mask, if_true, if_false = ~mask, if_false, if_true
        return self.apply_where(~mask, if_false, tile, if_true(tile), cheap=True)

    def iterate(
        self,
        step: Callable[[Any, Progress], Progress],
        constants: Any,
        start: Progress,
        limit: int,
        leave: int = 0,
    ) -> tuple[Any, Array, Array]:
        """Take `step(constants, progress)` until each signal is done, or `limit` times.

        It may stop sooner, once no more than `leave` signals are left.
        Returns the answers, whether each is done, and the steps that each took.
        """
        count, progress, results = start.done.shape[0], start, None
        rows, steps = self.arange(count), self.zeros((count,), self.xp.int32)

        def record() -> Any:
            latest = progress.answer, progress.done, steps
            if results is None:
                return tree_map(self.copy, latest)
            return tree_map(functools.partial(self._overwrite, count, rows), results, latest)

        for _ in range(limit):
            heed_interrupt()
            left = int(self.xp.count_nonzero(~progress.done))
            if left <= leave and progress.answer is not None:
                break
            if 0 < left <= _SHARE_LEFT * rows.shape[0]:
                results, running = record(), self._positions(~progress.done, left)
                kept = self.take_rows((constants, progress, steps, rows), running)
                constants, progress, steps, rows = kept
            progress, steps = self._advance(step, constants, progress, steps)
        return record()

    def _repays_waiting(self, mask: Array, batch: Any) -> bool:
        """A wait may save at least one pass over the batch, less the temporaries of that pass."""
        return self._on_host or self._should_wait(mask.shape[0] * footprint_of(batch) // 3)

    def _advance(
        self, step: Callable[..., Progress], constants: Any, progress: Progress, steps: Array
    ) -> tuple[Progress, Array]:
        answer, work, done = step(constants, progress)
        if progress.answer is not None and self.may_any(progress.done):
            answer = self.where_rows(progress.done, progress.answer, answer)
        steps = steps + self.cast(~progress.done, steps.dtype)
        return Progress(answer, work, done | progress.done), steps

    # What a library may do its own way

    def _tile_bytes(self) -> int:
        return 32 * MEGABYTE

    def _tile_size(self, count: int, footprint: int) -> int:
        """Tiles come out nearly equal."""
        most = max(1, self._tile_bytes() // max(footprint, 1))
        return max(1, -(-count // max(1, -(-count // most))))

    def _run(self, task: Callable[[slice], None], tiles: Sequence[slice], tile_bytes: int) -> None:
        for rows in tiles:
            task(rows)

    def _positions(self, mask: Array, count: int) -> Array:
        """The `count` indices at which a 1-D mask is set."""
        return self.xp.argsort(self.xp.astype(~mask, self.xp.int8), stable=True)[:count]

    def _empty_rows(self, like: Array, count: int) -> Array:
        return self.xp.empty((count, *like.shape[1:]), dtype=like.dtype, device=self.device)

    def _overwrite(self, count: int, index: Array, a: Array, rows: Array) -> Array:
        if rows is a:
            return a
        if a.shape[0] != count:
            a = self.assign(self._empty_rows(a, count), ..., a)
        return self._put_rows(a, index, rows)

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        """`a[index] = rows` for a rising `index`. The standard has no scatter, so this gathers."""
        xp, everyone = self.xp, self.arange(a.shape[0], index.dtype)
        last = self.full((), index.shape[0] - 1, index.dtype)
        source = xp.minimum(self.cast(xp.searchsorted(index, everyone), index.dtype), last)
        return self.where_rows(xp.take(index, source) == everyone, self.take_rows(rows, source), a)


class Joined:
    """Collects the results of tiles, from any thread. A leaf gets rows once two tiles differ."""

    def __init__(self, executor: Executor, count: int) -> None:
        self.executor, self.count, self.lock = executor, count, threading.Lock()
        self.structure: Any = None
        self.arrays: list[Array] = []

    def store(self, rows: slice, tile: Any) -> None:
        parts = leaves(tile)
        with self.lock:
            if self.structure is None:
                self.structure = tree_map(id, tile)
                self.arrays = [a if a.shape[0] == 1 else self._allocate(a) for a in parts]
            for k, (whole, part) in enumerate(zip(self.arrays, parts, strict=True)):
                if whole.shape[0] == 1 and part is not whole:
                    self.arrays[k] = self.executor.assign(self._allocate(part), ..., whole)
        for whole, part in zip(self.arrays, parts, strict=True):
            if part is not whole:
                whole[rows, ...] = part

    def result(self) -> Any:
        return with_leaves(self.structure, self.arrays)

    def _allocate(self, like: Array) -> Array:
        return self.executor._empty_rows(like, self.count)


def footprint_of(batch: Any, *, cheap: bool = True) -> int:
    """What a function of `batch` is taken to need for a signal: some copies of its numbers.

    A `cheap` one copies only the rows that differ between signals. Any other may give a signal its
    own copy of what all share, whose size a record may state as `_signal_bytes`.
    """
    if isinstance(batch, Node) and not cheap and hasattr(batch, "_signal_bytes"):
        return _COPIES * int(batch._signal_bytes())
    if isinstance(batch, Node | tuple):
        parts = batch._flatten()[0] if isinstance(batch, Node) else batch
        return sum(footprint_of(part, cheap=cheap) for part in parts)
    if batch is None or batch.shape[0] == 1:
        return 0
    return _BYTES_PER_NUMBER * math.prod(batch.shape[1:])


def tile_bytes_within(available: int, *, hidden_pool: bool = False) -> int:
    """A tile's share of an accelerator's memory. The rest is for results, and for fragmentation.

    An allocator with a `hidden_pool` may have taken the whole device, and still have room.
    """
    return max(int(available) // 4, _EFFICIENT_TILE if hidden_pool else _LEAST_TILE)


def slices_of(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
