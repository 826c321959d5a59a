"""JAX's kernels and loops: compiled, and of fixed shape."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import jax_rules as rules
from .base import Backend
from .library import Array, DType
from .loops import Recurrence, Step, Sweep, T
from .tree import leaves

_LONGEST_UNROLLED = 16
_LONGEST_SELECTED = 32
_LONGEST_FUSED = 512  # points, which a fused loop adds up in sequence
_MOST_FUSED = 48  # sums, which one loop can hold in registers
_FEW_VALUES = 4096  # for which unrolling gains less than it costs to compile


def on_cpu() -> bool:
    return bool(jax.default_backend() == "cpu")


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


def _rows_of(a: Array) -> list[Array]:
    """The slices along axis 1. Moving it first lets XLA cancel the `stack` that built `a`."""
    stack = jnp.moveaxis(a, 1, 0)
    return [stack[k] for k in range(stack.shape[0])]


def _thin_qr(a: Array) -> Any:
    return tuple(jnp.linalg.qr(a, mode="reduced"))


def _thin_svd(a: Array) -> Any:
    return tuple(jnp.linalg.svd(a, full_matrices=False))


class JaxKernels(Backend):
    def default_float(self) -> DType:
        return jax.dtypes.canonicalize_dtype(jnp.float64)

    def has_float64(self) -> bool:
        return bool(self.default_float() == jnp.float64)

    def copy(self, a: Array) -> Array:
        return a

    def workspace(self, a: Array) -> Array:
        return a

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        moving = [k for k, item in enumerate(index) if isinstance(item, jax.Array)]
        if len(moving) != 1 or index[moving[0]].ndim or a.shape[moving[0]] > _LONGEST_SELECTED:
            return a.at[index].set(value)
        # XLA copies a whole array to scatter into it; a selection fuses with its neighbours.
        (axis,) = moving
        assert all(item in (slice(None), ...) for item in index[:axis] + index[axis + 1 :])
        row = jnp.broadcast_to(value, a.shape[:axis] + a.shape[axis + 1 :]).astype(a.dtype)
        here = lax.broadcasted_iota(index[axis].dtype, a.shape, axis) == index[axis]
        return jnp.where(here, jnp.expand_dims(row, axis), a)

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        return self.assign(a, index, a[index] - value)

    def rounded(self, a: Array) -> Array:
        return lax.optimization_barrier(a)

    def bit_patterns(self, a: Array) -> Array | None:
        if a.dtype not in (jnp.float32, jnp.float64):
            return None
        return lax.bitcast_convert_type(a, jnp.int32 if a.dtype == jnp.float32 else jnp.int64)

    def count(self, mask: Array, axis: int = -1) -> Array:
        # XLA's CPU kernels sum floats far faster than integers, and these sums are exact.
        if not _LONGEST_UNROLLED < mask.shape[axis] < 2**24:
            return jnp.sum(mask, axis=axis, dtype=jnp.int32)
        return jnp.sum(mask.astype(jnp.float32), axis=axis).astype(jnp.int32)

    def segment_sums(self, values: Array, segments: Array, count: int) -> Array:
        batch = values.shape[1]
        index = segments[:, 0] if segments.shape[1] == 1 else (segments, jnp.arange(batch))
        return jnp.zeros((count, batch), values.dtype).at[index].add(values)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if axis == -1:
            return super().dot(a, b, axis)
        return rules.outer_sum(a * b, axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def inner(self, a: Array, b: Array) -> Array:
        (k, m), n = a.shape[-2:], b.shape[-2]
        pairs = [(i, j) for i in range(k) for j in range(i if a is b else 0, n)]
        few = k > 1 and len(pairs) <= _MOST_FUSED and m <= _LONGEST_FUSED
        if not (few and a.ndim == 3 and len(a) == len(b) > 1 and on_cpu()):
            return super().inner(a, b)
        # One fused loop beats XLA's batched product of small matrices.
        left, right = _rows_of(a), _rows_of(b)
        dots = rules.fused_dots([(left[i], right[j]) for i, j in pairs])
        sums = dict(zip(pairs, dots, strict=True))
        entries = [sums[(i, j) if (i, j) in sums else (j, i)] for i in range(k) for j in range(n)]
        return jnp.stack(entries).T.reshape(-1, k, n)

    def qr(self, a: Array) -> tuple[Array, Array]:
        return tuple(rules.factorise_each(_thin_qr, a))

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        if a.shape[1] == a.shape[2]:
            return tuple(rules.factorise_each(_thin_svd, a))
        # On CUDA the thin SVD of a tall matrix builds all of U, so there the QR must come first.
        lapack = functools.partial(rules.in_turn, _thin_svd)
        return tuple(lax.platform_dependent(a, cpu=lapack, default=super().svd))

    def is_concrete(self, a: Array) -> bool:
        # Inside `jit`, even an operation on a constant gives a tracer.
        return not isinstance(a, jax.core.Tracer) and not isinstance(jnp.any(a), jax.core.Tracer)

    def if_any(
        self, mask: Array, work: Callable[[], T], shortcut: Callable[[], T], saving: int = 0
    ) -> T:
        if self.is_concrete(mask):
            return super().if_any(mask, work, shortcut)
        return lax.cond(rules.anywhere(mask), work, shortcut)

    def fori_loop(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        if count == 0:
            return state
        whole = slice(None)
        return lax.fori_loop(0, count, lambda j, s: step(s, Step(j, whole, whole)), state)

    def while_loop(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return lax.while_loop(condition, step, state)

    def scan(self, step: Callable[..., T], carry: T, *sequences: Any) -> T:
        if len(sequences[0]) <= _LONGEST_UNROLLED:
            return super().scan(step, carry, *sequences)
        rows = self._as_arrays(sequences, leaves(carry)[0])
        return lax.scan(lambda state, items: (step(state, *items), None), carry, rows)[0]

    def recurrence(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        if len(sequences[0]) <= _LONGEST_UNROLLED and second.size > _FEW_VALUES:
            return super().recurrence(step, first, second, *sequences)

        def advance(latest: tuple[Array, Array], items: Any) -> tuple[Any, Array]:
            factor, rest = step(*latest, *items)
            return (latest[1], factor * latest[1] - rest), latest[0]

        # A step outputs the older of its two terms, so two padding steps output the last two.
        # Concatenating them instead would copy every term.
        rows = [
            jnp.pad(r, [(0, 2)] + [(0, 0)] * (r.ndim - 1))
            for r in self._as_arrays(sequences, second)
        ]
        return lax.scan(advance, (jnp.broadcast_to(first, second.shape), second), rows)[1]

    def sweep(
        self, step: Sweep, carry: Any, rows: Sequence[Array], *, reverse: bool = False
    ) -> tuple[Array, ...]:
        _, stacks = lax.scan(lambda state, items: step(state, *items), carry, rows, reverse=reverse)
        return tuple(stacks)

    def _as_arrays(self, sequences: tuple[Any, ...], like: Array) -> list[Array]:
        real = self.finfo(like.dtype).real
        return [jnp.asarray(s, real) if isinstance(s, list) else s for s in sequences]

    def compile(self, function: Callable[..., T], static: tuple[str, ...] | None = None) -> Any:
        return jax.jit(function) if static is None else _jit(function, static)
