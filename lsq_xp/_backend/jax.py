"""JAX: a compiled loop over tiles of one shape."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import jax_rules as rules
from .base import MEGABYTE, Part, batch_size
from .control import T
from .jax_operations import JaxOperations, on_cpu
from .operations import Array
from .shards import is_sharded, map_shards
from .tree import leaves, register_with_jax, tree_map, with_leaves

_PARTS = 16  # of a tile, when only some of its signals are wanted


class JaxBackend(JaxOperations):
    @classmethod
    def of(cls, array: Array) -> "JaxBackend":
        register_with_jax()
        # No device: a tracer has none, and new arrays follow the operands that they meet.
        return cls(jnp, None)

    def is_spread(self, a: Array) -> bool:
        return is_sharded(a)

    def map_pieces(
        self, call: Callable[..., Any], parts: Sequence[Part], batch: tuple[int, ...]
    ) -> Any:
        return map_shards(call, parts, batch)

    def tile_bytes(self) -> int:
        if on_cpu():
            return 8 * MEGABYTE
        memory = jax.local_devices()[0].memory_stats() or {}
        return int(memory.get("bytes_limit", 4096 * MEGABYTE)) // 4

    def block_bytes(self) -> float:
        return math.inf

    def take_rows(self, batch: T, index: slice | Array) -> T:
        return tree_map(lambda a: a if a.shape[0] == 1 else a.at[index].get(mode="clip"), batch)

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        count = batch_size(batch)
        size = self.tile_size(count, footprint)
        if count <= size:
            return function(batch)

        def tile_at(start: Array) -> T:
            def cut(a: Array) -> Array:
                return a if a.shape[0] == 1 else lax.dynamic_slice_in_dim(a, start, size)

            return function(tree_map(cut, batch))

        def store(k: Array, joined: T) -> T:
            # The last tile overlaps its neighbour, so that every tile has one shape.
            start = jnp.minimum(k * size, count - size)

            def write(whole: Array, part: Array) -> Array:
                part = jnp.broadcast_to(part, (size, *part.shape[1:]))
                return lax.dynamic_update_slice_in_dim(whole, part, start, 0)

            return tree_map(write, joined, tile_at(start))

        shapes = jax.eval_shape(tile_at, 0)
        blank = tree_map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
        return lax.fori_loop(0, -(-count // size), store, blank)

    def map_smoothly(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        # The transpose of a slice is as large as the batch, so here the tiles are a reshape.
        count = batch_size(batch)
        most = self.tile_size(count, footprint)
        if count <= most:
            return function(batch)
        size = next((k for k in range(most, most // 2, -1) if count % k == 0), most)

        def split(a: Array) -> Array:
            if count % size:
                a = jnp.concatenate([a, a[: -count % size]])
            return a.reshape(-1, size, *a.shape[1:])

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def apply(own: list[Array | None]) -> T:
            arrays = (
                a if part is None else part for a, part in zip(leaves(batch), own, strict=True)
            )
            tile = function(with_leaves(batch, arrays))
            return tree_map(lambda a: jnp.broadcast_to(a, (size, *a.shape[1:])), tile)

        tiles = lax.map(apply, [None if a.shape[0] == 1 else split(a) for a in leaves(batch)])
        return tree_map(lambda a: a.reshape(-1, *a.shape[2:])[:count], tiles)

    def map_parts(
        self, function: Callable[[Any], T], tile: Any, footprint: int, wanted: Array | None = None
    ) -> T:
        count = batch_size(tile)
        if wanted is None or count < _PARTS**2 or not on_cpu():
            return function(tile)

        def by_rows(part: Any) -> T:
            return tree_map(lambda a: jnp.moveaxis(a, -1, 0), function(part))

        blank = tree_map(jnp.zeros_like, jax.eval_shape(by_rows, tile))
        rows = self._redo(by_rows, tile, count // _PARTS, wanted, blank)
        return tree_map(lambda a: jnp.moveaxis(a, 0, -1), rows)

    def redo(
        self, function: Callable[[Any], T], batch: Any, footprint: int, chosen: Array, results: T
    ) -> T:
        count = chosen.shape[0]
        if count == 0:
            return results
        return self._redo(function, batch, self.tile_size(count, footprint), chosen, results)

    def _redo(
        self, function: Callable[[Any], T], batch: Any, size: int, chosen: Array, results: T
    ) -> T:
        count, total = chosen.shape[0], self.count(chosen)

        def chosen_first() -> Array:
            return jnp.sort(jnp.where(chosen, jnp.arange(count, dtype=jnp.int32), count))

        index = lax.cond(
            rules.anywhere(total > 0), chosen_first, lambda: jnp.zeros(count, jnp.int32)
        )

        def next_tile(state: tuple[Array, T]) -> tuple[Array, T]:
            start, latest = state
            rows = lax.dynamic_slice_in_dim(index, start, size)
            tile = function(self.take_rows(batch, rows))
            latest = tree_map(lambda a, new: a.at[rows].set(new, mode="drop"), latest, tile)
            return start + size, latest

        results = tree_map(lambda a: jnp.broadcast_to(a, (count, *a.shape[1:])), results)
        return lax.while_loop(lambda s: s[0] < total, next_tile, (jnp.int32(0), results))[1]
