"""The order statistics of each signal's points."""

from collections.abc import Sequence
from typing import Any

from .._backend import Array, backend_of


def order_statistics(values: Array, among: Array, *ranks: Array) -> list[Array]:
    """The order statistics `(signals,)` of each row's `values`, counting only those `among`."""
    return _found_by(backend_of(values).order_statistics, values, among, ranks)


def middles(values: Array, among: Array, count: Array) -> list[Array]:
    """The two whose mean is the median of the `count` values."""
    ranks = (count - 1) // 2, count // 2
    return _found_by(backend_of(values).neighbouring_order_statistics, values, among, ranks)


def _found_by(method: Any, values: Array, among: Array, ranks: Sequence[Array]) -> list[Array]:
    backend = backend_of(values)
    xp = backend.xp
    index = xp.stack(ranks, axis=1)
    found = method(values, among, xp.where(index < 0, 0, index))
    found = backend.keep(xp.isfinite(found), found)
    return [found[:, k] for k in range(len(ranks))]


def least_nonzero(size: Array) -> Array:
    """The least positive value in each row, or 1."""
    backend = backend_of(size)
    least = backend.xp.min(backend.xp.where(size == 0, float("inf"), size), axis=-1)
    return backend.xp.where(least == float("inf"), 1, least)
