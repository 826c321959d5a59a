"""What the built-in nonlinear models share: an origin, and a scale on which x is of order one."""

from typing import Any

from .._backend import Array, Backend, backend_of
from .._basis.binding import place_option
from .._basis.parameter import Parameter
from .._data import (
    Coordinate,
    Layout,
    Samples,
    check_one_predictor,
    check_real_y,
    own_ranges,
    read_samples,
    scale_about,
)


def read_built_in(
    name: str, backend: Backend, x: Any, y: Any, origin: Any, **options: Any
) -> tuple[Samples, Layout, Coordinate]:
    parameter = Parameter.of(origin, "origin")
    batches = parameter.batch()
    samples, layout = read_samples(backend, x, y, other_batches=batches, **options)
    check_real_y(samples)
    check_one_predictor(layout, name)
    samples, zero = place_option(parameter, samples, layout)
    return samples, layout, zero


def origin_and_scale(samples: Samples, anchor: Coordinate | float) -> tuple[Coordinate, Array]:
    """An origin, and the furthest that each signal's x lies from it.

    The origin is the `anchor`, or else that share of the way along the signal's own x.
    """
    lower, upper = own_ranges(samples)
    if isinstance(anchor, float):
        anchor = lower._replace(high=lower.values + anchor * upper.minus(lower))
    return anchor, scale_about((lower, upper), anchor)


def jacobian_matrix(entries: dict[tuple[int, int], Any], n: int, like: Array) -> Array:
    """A stack `(signals, n, n)` from its entries [solver's parameter, reported parameter]."""
    xp = backend_of(like).xp
    zero = xp.zeros_like(like)
    flat = [zero + entries.get((i, j), 0.0) for i in range(n) for j in range(n)]
    return xp.reshape(xp.stack(flat, axis=1), (like.shape[0], n, n))
