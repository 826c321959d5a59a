"""Tries routes from the fastest to the surest, each on the signals that the last left pending."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from .._backend import backend_of
from .status import PENDING

T = TypeVar("T", bound=Any)


def climb(routes: Iterable[Callable[[T], T]], solution: T) -> T:
    """Pass `solution` through `routes` until no signal's `status` is pending."""
    backend = backend_of(solution.status)
    for route in routes:
        if not backend.any(solution.status == PENDING):
            break
        solution = route(solution)
    return solution


def settle_pending(
    solve_tile: Callable[[Any], T], batch: Any, footprint: int, previous: T | None
) -> T:
    """Solve the signals that `previous` left pending, or all if this is the first route."""
    backend = backend_of(batch)
    if previous is None:
        return backend.map_tiles(solve_tile, batch, footprint)
    return backend.redo(solve_tile, batch, footprint, previous.status == PENDING, previous)
