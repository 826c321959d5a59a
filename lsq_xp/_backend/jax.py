"""JAX: compiled loops of fixed shape, and derivatives by a custom rule."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .base import MEGABYTE, Array, Backend, DType, Step, T, batch_size
from .tree import leaves, register_with_jax, tree_map

_LONGEST_UNROLLED = 16


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(step: Callable[..., Any], solution: Any, problem: Any) -> Any:
    return solution


@_implicit.defjvp
def _implicit_jvp(step: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    # The rule calls the function it defines, so it can be differentiated again, to any order.
    solution, problem = _implicit(step, *primals), primals[1]
    # Recomputing the step on the way back is cheaper than storing its intermediates.
    towards = functools.partial(jax.checkpoint(step, prevent_cse=False), solution, problem)
    return solution, jax.jvp(towards, (problem,), (tangents[1],))[1]


class JaxBackend(Backend):
    compiles = True

    @classmethod
    def of(cls, array: Array) -> "JaxBackend":
        register_with_jax()
        # No device: a tracer has none, and new arrays follow the operands that they meet.
        return cls(jnp, None)

    def default_float(self) -> DType:
        return jax.dtypes.canonicalize_dtype(jnp.float64)

    def has_float64(self) -> bool:
        return bool(self.default_float() == jnp.float64)

    def workspace(self, a: Array) -> Array:
        return a

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        return a.at[index].set(value)

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        return a.at[index].set(a[index] - value)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def is_concrete(self, a: Array) -> bool:
        # Inside `jit`, even an operation on a constant gives a tracer.
        return not isinstance(a, jax.core.Tracer) and not isinstance(jnp.any(a), jax.core.Tracer)

    def branch(self, flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        if self.is_concrete(flag):
            return super().branch(flag, if_true, if_false)
        return lax.cond(flag, if_true, if_false)

    def sweep(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        if count == 0:
            return state
        whole = slice(None)
        return lax.fori_loop(0, count, lambda j, s: step(s, Step(j, whole, whole, whole, j)), state)

    def scan(
        self, step: Callable[..., tuple[T, Any]], carry: T, *sequences: Any
    ) -> tuple[T, list[Any]]:
        if len(sequences[0]) <= _LONGEST_UNROLLED:
            return super().scan(step, carry, *sequences)
        real = self.real_type(next(leaves(carry)).dtype)
        rows = [jnp.asarray(s, real) if isinstance(s, list) else s for s in sequences]
        carry, outs = lax.scan(lambda state, items: step(state, *items), carry, rows)
        return carry, [outs]

    def compile(self, function: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
        return _jit(function, static)

    def differentiating(self, tree: Any) -> bool:
        return any(isinstance(a, jax.core.Tracer) for a in leaves(tree))

    def detach(self, tree: T) -> T:
        return lax.stop_gradient(tree) if self.differentiating(tree) else tree

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        return _implicit(step, solution, problem)

    def tile_bytes(self) -> int:
        if jax.default_backend() == "cpu":
            return 16 * MEGABYTE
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

    def redo(
        self, function: Callable[[Any], T], batch: Any, footprint: int, chosen: Array, results: T
    ) -> T:
        count = chosen.shape[0]
        if count == 0:
            return results
        size = self.tile_size(count, footprint)
        (index,) = jnp.nonzero(chosen, size=-(-count // size) * size, fill_value=count)
        total = self.count(chosen)

        def next_tile(state: tuple[Array, T]) -> tuple[Array, T]:
            start, latest = state
            rows = lax.dynamic_slice_in_dim(index, start, size)
            tile = function(self.take_rows(batch, rows))
            latest = tree_map(lambda a, new: a.at[rows].set(new, mode="drop"), latest, tile)
            return start + size, latest

        # A loop, not a branch: under `vmap` a branch would always run.
        results = tree_map(lambda a: jnp.broadcast_to(a, (count, *a.shape[1:])), results)
        return lax.while_loop(lambda s: s[0] < total, next_tile, (jnp.int32(0), results))[1]
