"""Rules for integrals over a domain that is cut at its breakpoints.

The tanh-sinh rule is that of Takahasi and Mori, Publ. RIMS 9 (1974).
"""

import math
from typing import NamedTuple

from .._backend import HOST, Array, backend_of, constant_table


class Rule(NamedTuple):
    """∫ g·w dx ≈ Σ weights·g(x)."""

    x: Array
    weights: Array
    #: The nodes that would have rounded to an end of their piece.
    at_edge: Array | None = None


@constant_table
def _tanh_sinh(count: int, bits: int) -> Array:
    """For half of the rule on [0, 1]: distances from the nearer end, down to eps², and weights."""
    xp = HOST.xp
    step = math.asinh(2 * (52 if bits == 64 else 23) * math.log(2) / math.pi) / count
    t = step * (HOST.arange(count, xp.float64) + 0.5)
    distance = 1 / (1 + xp.exp(math.pi * xp.sinh(t)))
    return xp.stack([distance, step * math.pi * xp.cosh(t) * distance * (1 - distance)])


def double_exponential(edges: Array, count: int, *, chebyshev: bool) -> Rule:
    """The tanh-sinh rule, with about `count` nodes between each two `edges`.

    Its error falls exponentially for an integrand that is smooth inside each piece, whatever it
    does at the ends. The `chebyshev` weight is absorbed by integrating over θ, where z = -cos θ.
    """
    backend = backend_of(edges)
    xp, bits = backend.xp, backend.finfo(edges.dtype).bits
    table = _tanh_sinh(backend, edges.dtype, count // 2, bits)
    distance, weights = table[0, :], table[1, :]
    ends = _angles(edges) if chebyshev else edges
    left, right = ends[:-1, None], ends[1:, None]
    x = xp.concat([left + (right - left) * distance, right - (right - left) * distance], axis=1)
    weights = (right - left) * xp.concat([weights, weights])
    if chebyshev:
        x, weights = _at_angles(edges, x), weights * (edges[-1] - edges[0]) / 2

    # At an edge itself, a function may be singular or belong to the other piece.
    left, right = backend.detach((edges[:-1, None], edges[1:, None]))
    below, above = x <= left, x >= right
    x = xp.where(below, xp.nextafter(left, right), xp.where(above, xp.nextafter(right, left), x))
    return Rule(*(xp.reshape(a, (-1,)) for a in (x, weights, below | above)))


def midpoints(edges: Array, count: int) -> Rule:
    """The midpoint rule, whose error falls exponentially for a smooth periodic integrand."""
    backend, width = backend_of(edges), edges[-1] - edges[0]
    share = (backend.arange(count, edges.dtype) + 0.5) / count
    return Rule(edges[0] + width * share, width / count)


def chebyshev_nodes(edges: Array, count: int) -> Rule:
    """The midpoint rule in θ, from the upper end down: Gauss's rule for the Chebyshev weight."""
    backend = backend_of(edges)
    angles = (count - 0.5 - backend.arange(count, edges.dtype)) * (math.pi / count)
    return Rule(_at_angles(edges, angles), (edges[-1] - edges[0]) * (math.pi / 2 / count))


def _angles(edges: Array) -> Array:
    backend = backend_of(edges)
    xp, inner = backend.xp, edges[1:-1]
    angles = 2 * xp.atan2(xp.sqrt(inner - edges[0]), xp.sqrt(edges[-1] - inner))
    zero = backend.zeros((1,), edges.dtype)
    return xp.concat([zero, angles, zero + math.pi])


def _at_angles(edges: Array, angles: Array) -> Array:
    return edges[0] + (edges[-1] - edges[0]) * backend_of(edges).xp.sin(angles / 2) ** 2
