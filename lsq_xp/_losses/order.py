"""The order statistics of each signal's points."""

from .._backend import Array, backend_of


def order_statistics(values: Array, among: Array, *ranks: Array) -> list[Array]:
    """The order statistics `(signals,)` of each row's `values`, counting only those `among`."""
    backend = backend_of(values)
    xp = backend.xp
    index = xp.stack(ranks, axis=1)
    found = backend.order_statistics(values, among, xp.where(index < 0, 0, index))
    found = backend.keep(xp.isfinite(found), found)
    return [found[:, k] for k in range(len(ranks))]


def least_nonzero(size: Array) -> Array:
    """The least positive value in each row, or 1."""
    backend = backend_of(size)
    least = backend.xp.min(backend.xp.where(size == 0, float("inf"), size), axis=-1)
    return backend.xp.where(least == float("inf"), 1, least)
