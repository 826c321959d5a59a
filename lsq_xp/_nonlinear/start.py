"""The start of each signal: from its model's `guess`, and as far as the dtype can hold it."""

import math
from collections.abc import Sequence
from typing import Any

from .._arrays import read_numbers
from .._backend import HOST, Array, backend_of, compiled, host, is_foreign, read, tree_map
from .._data import Observations, Samples, with_finite_x
from .problem import NonlinearProblem

_VECTORS = 24  # of points, that a built-in guess holds at once


def with_guesses(problem: NonlinearProblem, guess: Any, missing: Sequence[int]) -> NonlinearProblem:
    """The problem with the `missing` starts filled in, and moved within their bounds."""
    backend, (_, n) = backend_of(problem.start), problem.start.shape
    xp, samples = backend.xp, backend.detach(problem.samples)
    # A user's guess may close over something that changes, so only ours are compiled for good.
    run = compiled(_guesses) if getattr(guess, "takes_batches", False) else _guesses
    if samples.y.shape[0] == 0:
        guesses = backend.zeros((0, n), problem.start.dtype)
    else:
        guesses = run(samples, guess=guess, n=n, several=problem.curve.function.several)
    if problem.lower is not None:
        guesses = xp.minimum(xp.maximum(guesses, problem.lower), problem.upper)
    is_missing = backend.asarray([k in missing for k in range(n)])
    return problem._replace(start=xp.where(is_missing, guesses, problem.start))


def _guesses(samples: Samples, *, guess: Any, n: int, several: bool) -> Array:
    backend = backend_of(samples.y)
    xp, dtype = backend.xp, backend.finfo(samples.dtype).real

    def call(x: tuple[Array, ...], y: Array) -> Array:
        found = guess(x if several else x[0], y)
        shape = (len(found),) if isinstance(found, list | tuple) else getattr(found, "shape", ())
        if (count := math.prod(shape)) != n:
            raise ValueError(f"guess must return the model's {n} parameters, not {count}")
        values = (backend.cast(read_numbers(found[k], "guess", backend), dtype) for k in range(n))
        return xp.stack([xp.broadcast_to(value, y.shape[:-1]) for value in values], axis=-1)

    def of_tile(tile: Samples) -> Array:
        x, points = tuple(p.values for p in with_finite_x(tile.x)), Observations.of(tile)
        y = xp.where(points.valid, backend.cast(tile.y, tile.dtype), math.nan)
        if getattr(guess, "takes_batches", False):
            return call(x, y)
        return backend.map_rows(lambda row: call(*tree_map(backend.copy, row)), (x, y))

    return backend.map_tiles(of_tile, samples, 8 * _VECTORS * samples.y.shape[1])


def rounding_of_fixed(p0: Any, fixed: set[int], count: int) -> Array | None:
    """What single precision loses of each fixed parameter, `(..., count)`; None if nothing."""
    errors = []
    for k in range(count):
        given = read(p0[k] if isinstance(p0, list | tuple) else p0, "p0").numbers
        if k not in fixed or is_foreign(given):
            errors.append(HOST.xp.zeros(()))
            continue
        given = given if isinstance(p0, list | tuple) or not given.ndim else given[..., k]
        low = host.split(given, None, 32)[1]
        errors.append(HOST.xp.zeros(()) if low is None else low)
    stacked = HOST.xp.stack(HOST.xp.broadcast_arrays(*errors), axis=-1)
    return stacked if stacked.any() else None
