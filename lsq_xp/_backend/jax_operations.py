"""JAX's primitives: compiled loops of fixed shape, and derivatives by a custom rule."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import jax_rules as rules
from .base import Backend
from .control import Recurrence, Step, T
from .operations import Array, DType
from .tree import leaves

_LONGEST_UNROLLED = 16
_LONGEST_SELECTED = 32
_LONGEST_FUSED = 512  # points, which a fused loop adds up in sequence
_FEW_VALUES = 4096  # for which unrolling gains less than it costs to compile


def on_cpu() -> bool:
    return bool(jax.default_backend() == "cpu")


def _is_small(rows: int, points: int) -> bool:
    """Whether one fused loop beats XLA's batched matrix product."""
    return rows <= _LONGEST_UNROLLED and points <= _LONGEST_FUSED and on_cpu()


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


def _unstacked(a: Array, axis: int) -> list[Array]:
    """With the axis back in front, XLA sees through a stack to the arrays that made it."""
    stack = jnp.moveaxis(a, axis, 0)
    return [stack[k] for k in range(stack.shape[0])]


def _thin_qr(a: Array) -> Any:
    return jnp.linalg.qr(a, mode="reduced")


def _thin_svd(a: Array) -> Any:
    return jnp.linalg.svd(a, full_matrices=False)


class JaxOperations(Backend):
    compiles = has_autodiff = True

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

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        return self.assign(a, index, a[index] - value)

    def rounded(self, a: Array) -> Array:
        return lax.optimization_barrier(a)

    def count(self, mask: Array, axis: int = -1) -> Array:
        # XLA's CPU kernels sum floats far faster than integers, and these sums are exact.
        if not _LONGEST_UNROLLED < mask.shape[axis] < 2**24:
            return super().count(mask, axis)
        return jnp.sum(mask.astype(jnp.float32), axis=axis).astype(jnp.int32)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if axis == -1:
            return super().dot(a, b, axis)
        return rules.outer_sum(a * b, axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def own_inner(self, rows: Array, values: Sequence[Array]) -> Array:
        if not _is_small(rows.shape[1], rows.shape[2]):
            return super().own_inner(rows, values)
        pairs = [(row, side) for row in _unstacked(rows, 1) for side in values]
        return jnp.stack(rules.fused_dots(pairs)).reshape(rows.shape[1], len(values), -1)

    def gram(self, a: Array) -> Array:
        _, m, n = a.shape
        if not _is_small(n * n // 3, m) or self.is_complex(a.dtype) or n == 0:
            return super().gram(a)
        upper = [(i, j) for i in range(n) for j in range(i, n)]
        columns = _unstacked(a, 2)
        dots = rules.fused_dots([(columns[i], columns[j]) for i, j in upper])
        sums = dict(zip(upper, dots, strict=True))
        entries = [sums[min(i, j), max(i, j)] for i in range(n) for j in range(n)]
        return jnp.stack(entries).T.reshape(-1, n, n)

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        return tuple(rules.factorise_each(_thin_svd, a))

    def qr(self, a: Array) -> tuple[Array, Array]:
        return tuple(rules.factorise_each(_thin_qr, a))

    def is_concrete(self, a: Array) -> bool:
        # Inside `jit`, even an operation on a constant gives a tracer.
        return not isinstance(a, jax.core.Tracer) and not isinstance(jnp.any(a), jax.core.Tracer)

    def branch(self, flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        if self.is_concrete(flag):
            return super().branch(flag, if_true, if_false)
        return lax.cond(rules.anywhere(flag), if_true, if_false)

    def if_any(self, mask: Array, work: Callable[[], T], shortcut: Callable[[], T]) -> T:
        return self.branch(jnp.any(mask), work, shortcut)

    def sweep(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        if count == 0:
            return state
        whole = slice(None)
        return lax.fori_loop(0, count, lambda j, s: step(s, Step(j, whole, whole, whole)), state)

    def repeat(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return lax.while_loop(condition, step, state)

    def scan(self, step: Callable[..., T], carry: T, *sequences: Any) -> T:
        if len(sequences[0]) <= _LONGEST_UNROLLED:
            return super().scan(step, carry, *sequences)
        rows = self._as_arrays(sequences, leaves(carry)[0])
        return lax.scan(lambda state, items: (step(state, *items), None), carry, rows)[0]

    def recur(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        if len(sequences[0]) <= _LONGEST_UNROLLED and first.size > _FEW_VALUES:
            return super().recur(step, first, second, *sequences)

        def advance(latest: tuple[Array, Array], items: Any) -> tuple[Any, Array]:
            factor, rest = step(*latest, *items)
            return (latest[1], factor * latest[1] - rest), latest[0]

        # Two idle steps bring out the last terms, and spare a copy of all of them.
        rows = [
            jnp.pad(r, [(0, 2)] + [(0, 0)] * (r.ndim - 1))
            for r in self._as_arrays(sequences, second)
        ]
        return lax.scan(advance, (first, second), rows)[1]

    def _as_arrays(self, sequences: tuple[Any, ...], like: Array) -> list[Array]:
        real = self.real_type(like.dtype)
        return [jnp.asarray(s, real) if isinstance(s, list) else s for s in sequences]

    def compile(self, function: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
        return _jit(function, static)

    def differentiating(self, tree: Any) -> bool:
        return any(isinstance(a, jax.core.Tracer) for a in leaves(tree))

    def detach(self, tree: T) -> T:
        return lax.stop_gradient(tree) if self.differentiating(tree) else tree

    def compile_once(self, function: Callable[..., T]) -> Callable[..., T]:
        return jax.jit(function)

    def linearise(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        def slope(k: int) -> Array:
            def by_one(column: Array) -> Array:
                return function(*columns[:k], column, *columns[k + 1 :])

            return jax.jvp(by_one, (columns[k],), (jnp.ones_like(columns[k]),))[1]

        return [slope(k) for k in range(len(columns))]

    def graft(self, values: T, surrogate: T) -> T:
        return rules.graft(values, surrogate)

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        return rules.implicit(step, solution, problem)
