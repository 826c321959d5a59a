"""JAX: a compiled loop over tiles of one shape, and derivatives by custom rules."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from . import jax_rules as rules
from .executor import MEGABYTE, Operand, Progress, footprint_of, tile_bytes_within
from .jax_kernels import JaxKernels, on_cpu
from .library import Array
from .loops import T
from .shards import is_sharded, map_shards
from .tree import batch_size, leaves, register_with_jax, tree_map, with_leaves

# A compiled loop has one shape however few signals want it, so it takes this share of them at most.
_GATHERED_SHARE = 1 / 16
_GATHERED_ON_CPU = 32  # signals, enough to fill its vector units


class JaxBackend(JaxKernels):
    has_autodiff = True
    vectorises_rows = True

    @classmethod
    def of(cls, array: Array) -> "JaxBackend":
        register_with_jax()
        return _JAX

    def take_rows(self, batch: T, index: slice | Array | None = None) -> T:
        if index is None:
            return batch
        return tree_map(lambda a: a if a.shape[0] == 1 else a.at[index].get(mode="clip"), batch)

    def block_length(self, points: int, footprint: int) -> int:
        return points

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        count = batch_size(batch)
        size = self._tile_size(count, footprint)
        if count <= size:
            return function(batch)

        @jax.jit
        def tile_at(start: Array) -> T:
            def cut(a: Array) -> Array:
                return a if a.shape[0] == 1 else lax.dynamic_slice_in_dim(a, start, size)

            return _with_rows(function(tree_map(cut, batch)), size)

        def store(state: tuple[Array, T]) -> tuple[Array, T]:
            # The last tile overlaps its neighbour: slices that would overrun are moved back.
            start, joined = state
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return start + size, tree_map(write, joined, tile_at(start))

        first = jnp.zeros((), jnp.uint32)
        blank = _zeros_like(tile_at.eval_shape(first), count)
        return lax.while_loop(lambda state: state[0] < count, store, (first, blank))[1]

    def map_differentiable(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        # The transpose of a slice is as large as the batch, so here the tiles are a reshape.
        count = batch_size(batch)
        most = self._tile_size(count, footprint)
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
            return _with_rows(function(with_leaves(batch, arrays)), size)

        tiles = lax.map(apply, [None if a.shape[0] == 1 else split(a) for a in leaves(batch)])
        return tree_map(lambda a: a.reshape(-1, *a.shape[2:])[:count], tiles)

    def map_rows(self, function: Callable[[Any], T], batch: Any) -> T:
        rows = tree_map(lambda a: a[0] if a.shape[0] == 1 else a, batch)
        axes = with_leaves(batch, (None if a.shape[0] == 1 else 0 for a in leaves(batch)))
        return jax.vmap(function, in_axes=(axes,), axis_size=batch_size(batch))(rows)

    def fingerprint(self, function: Callable[[Any], Any], arguments: Any) -> str | None:
        def with_derivatives(arguments: Any) -> Any:
            return jax.jvp(function, (arguments,), (arguments,))

        if self.differentiating((arguments, jnp.zeros(()) + 1)):
            return None
        # A new function each time, since JAX would remember the trace of one that it has seen.
        traced = jax.make_jaxpr(with_derivatives)(arguments)
        text, constants = str(traced), list(_constants_of(traced))
        # The text does not say what a callback into Python does, or what a mutable array holds.
        if "callback" in text or traced.effects or self.differentiating(tuple(constants)):
            return None
        digest = hashlib.sha256(text.encode())
        for a in constants:
            is_key = jnp.issubdtype(jax.typeof(a).dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(a) if is_key else a).tobytes())
        return digest.hexdigest()

    def is_distributed(self, a: Array) -> bool:
        return is_sharded(a)

    def map_distributed(
        self, call: Callable[..., Any], operands: Sequence[Operand], batch: tuple[int, ...]
    ) -> Any:
        return map_shards(call, operands, batch)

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
        count = mask.shape[0]
        if count == 0:
            return otherwise
        otherwise = _with_rows(otherwise, count)
        most = max(_GATHERED_ON_CPU, 0 if on_cpu() else int(count * _GATHERED_SHARE))
        size = min(self._tile_size(count, footprint or footprint_of(batch, cheap=cheap)), most)
        if cheap or count <= size:
            return self.if_any(
                mask, lambda: self.where_rows(mask, function(batch), otherwise), lambda: otherwise
            )

        def next_rows(state: tuple[Array, T]) -> tuple[Array, T]:
            chosen, rows = lax.top_k(state[0], size)
            results = function(self.take_rows(batch, rows))
            rows = jnp.where(chosen > 0, rows, count)
            return tree_map(lambda a, new: a.at[rows].set(new, mode="drop"), state, (0.0, results))

        start = mask.astype(jnp.float32), otherwise
        return lax.while_loop(lambda state: rules.anywhere(state[0] > 0), next_rows, start)[1]

    def select(
        self,
        mask: Array,
        if_true: Callable[[Any], T],
        if_false: Callable[[Any], T],
        tile: Any,
    ) -> T:
        count = mask.shape[0]
        traced = jax.jit(lambda: _with_rows(if_true(tile), count))
        results = self.if_any(mask, traced, lambda: _zeros_like(traced.eval_shape(), count))
        return self.apply_where(~mask, if_false, tile, results, cheap=True)

    def iterate(
        self,
        step: Callable[[Any, Progress], Progress],
        constants: Any,
        start: Progress,
        limit: int,
        leave: int = 0,
    ) -> tuple[Any, Array, Array]:
        if start.answer is None:
            # With a blank answer the first step is one like the others, and is compiled with them.
            shapes = jax.eval_shape(step := jax.jit(step), constants, start).answer
            start = start._replace(answer=_zeros_like(shapes, start.done.shape[0]))
            step = functools.partial(_without_answer, step)
        # A compiled loop has fixed shapes, so finished signals stay in it.
        progress, steps = lax.while_loop(
            lambda state: jnp.sum(~state[0].done & (state[1] < limit)) > leave,
            lambda state: self._advance(step, constants, *state),
            (start, jnp.zeros(start.done.shape, jnp.int32)),
        )
        return progress.answer, progress.done, steps

    def _tile_bytes(self) -> int:
        if on_cpu():
            return 8 * MEGABYTE
        memory = jax.local_devices()[0].memory_stats() or {}
        limit = memory.get("bytes_limit", 4096 * MEGABYTE)
        return tile_bytes_within(limit - memory.get("bytes_in_use", 0))

    # Derivatives

    def traces_closures(self) -> bool:
        return True

    def differentiating(self, tree: Any) -> bool:
        return any(isinstance(a, jax.core.Tracer) for a in leaves(tree))

    def detach(self, tree: T) -> T:
        return lax.stop_gradient(tree) if self.differentiating(tree) else tree

    def jacobian(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        def derivative(k: int) -> Array:
            def by_one(column: Array) -> Array:
                return function(*columns[:k], column, *columns[k + 1 :])

            return jax.jvp(by_one, (columns[k],), (jnp.ones_like(columns[k]),))[1]

        return [derivative(k) for k in range(len(columns))]

    def custom_jvp(self, values: T, surrogate: T) -> T:
        return rules.with_tangents_of(values, surrogate)

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        return rules.implicit(step, solution, problem)


def _constants_of(part: Any) -> Iterator[Array]:
    """The values in a jaxpr and in those within it, which its text rounds or leaves out."""
    if isinstance(part, core.ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, core.Jaxpr):
        part = [part.outvars, *([e.invars, *e.params.values()] for e in part.eqns)]
    if isinstance(part, core.Literal):
        yield part.val
    elif isinstance(part, jax.Array | np.ndarray):
        yield part
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _constants_of(item)


def _without_answer(step: Callable[..., Progress], constants: Any, progress: Progress) -> Progress:
    """The same arguments as at the start, so that JAX has the trace already."""
    return step(constants, progress._replace(answer=None))


def _with_rows(batch: T, count: int) -> T:
    return tree_map(lambda a: jnp.broadcast_to(a, (count, *a.shape[1:])), batch)


def _zeros_like(shapes: T, count: int) -> T:
    return tree_map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)


# No device: a tracer has none, and new arrays follow the operands that they meet.
_JAX = JaxBackend(jnp, None)
