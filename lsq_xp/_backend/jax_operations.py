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


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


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
        return a.at[index].set(value)

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        return a.at[index].set(a[index] - value)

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

    def is_concrete(self, a: Array) -> bool:
        # Inside `jit`, even an operation on a constant gives a tracer.
        return not isinstance(a, jax.core.Tracer) and not isinstance(jnp.any(a), jax.core.Tracer)

    def branch(self, flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        if self.is_concrete(flag):
            return super().branch(flag, if_true, if_false)
        return lax.cond(rules.anywhere(flag), if_true, if_false)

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
