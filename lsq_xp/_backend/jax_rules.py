"""Operations whose derivative, or behaviour under `vmap`, JAX has to be told."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .library import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(step: Callable[..., Any], solution: Any, problem: Any) -> Any:
    return solution


@implicit.defjvp
def _implicit_jvp(step: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    # The rule calls the function it defines, so it can be differentiated again, to any order.
    solution, problem = implicit(step, *primals), primals[1]
    towards = functools.partial(step, solution, problem)
    return solution, jax.jvp(towards, (problem,), (tangents[1],))[1]


@jax.custom_jvp
def with_tangents_of(values: Any, _surrogate: Any) -> Any:
    # The surrogate goes unused, so it costs nothing unless a derivative is taken.
    return values


@with_tangents_of.defjvp
def _with_tangents_of_jvp(primals: Any, tangents: Any) -> Any:
    return with_tangents_of(*primals), tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def outer_sum(a: Array, axis: int) -> Array:
    """A sum that XLA leaves as a plain loop: its CPU library is slow along an outer axis."""
    return lax.reduce(a, jnp.zeros((), a.dtype), lambda x, y: x - (-y), (a.ndim + axis,))


@outer_sum.defjvp
def _outer_sum_jvp(axis: int, primals: Any, tangents: Any) -> Any:
    return outer_sum(primals[0], axis), jnp.sum(tangents[0], axis)


@jax.custom_jvp
def fused_dots(pairs: list[tuple[Array, Array]]) -> list[Array]:
    """Σ a·b along the last axis for every pair, in one loop that stores none of their operands."""
    terms = tuple(a * b for a, b in pairs)
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    last = (terms[0].ndim - 1,)
    return list(lax.reduce(terms, zeros, lambda x, y: tuple(map(jnp.add, x, y)), last))


@fused_dots.defjvp
def _fused_dots_jvp(primals: Any, tangents: Any) -> Any:
    both = zip(primals[0], tangents[0], strict=True)
    return fused_dots(*primals), [jnp.sum(a * db + da * b, axis=-1) for (a, b), (da, db) in both]


def in_turn(factorise: Callable[[Array], Any], stack: Array) -> Any:
    """`factorise` of a stack, which reaches LAPACK a matrix at a time, even in `vmap`.

    Given a stack, jaxlib blocks a thread of XLA's pool until the others have done the work, so
    as many such calls at once as there are cores wait for each other for ever.
    """
    one = jax.custom_batching.sequential_vmap(factorise)
    return jax.vmap(one)(stack) if len(stack) != 1 else tuple(a[None] for a in one(stack[0]))


@functools.partial(jax.jit, static_argnums=0)
def factorise_each(factorise: Callable[[Array], Any], stack: Array) -> Any:
    on_cpu = functools.partial(in_turn, factorise)
    return lax.platform_dependent(stack, cpu=on_cpu, default=factorise)


@jax.custom_batching.custom_vmap
def anywhere(mask: Array) -> Array:
    """Whether anything is set, across a `vmap` too: a branch for each row would run both sides."""
    flat = mask.reshape(-1)
    if flat.size == 0:
        return jnp.any(flat)
    # XLA splits a plain reduction into several kernels, each to compile, but not one of a pair.
    halves = flat[: (flat.size + 1) // 2], flat[flat.size // 2 :]
    either = lax.reduce(halves, (False, False), lambda a, b: (a[0] | b[0], a[1] | b[1]), (0,))
    return either[0] | either[1]


@anywhere.def_vmap
def _anywhere_batched(_size: int, _batched: Any, masks: Array) -> tuple[Array, bool]:
    return anywhere(masks), False
