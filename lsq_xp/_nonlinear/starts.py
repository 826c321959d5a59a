"""Fills in the starts that p0 leaves out, from the model's `guess`.

A user's guess gets x and y. A built-in one also gets the weights, the bounds, the given values and
whether the fit resists outliers.
"""

import math
from collections.abc import Sequence
from typing import Any

from .._arrays import read_numbers
from .._backend import Array, backend_of, compiled, tree_map
from .._data import Observations, Samples, with_finite_x
from .problem import NonlinearProblem

_VECTORS = 24  # of points, that a built-in guess holds at once; twice as many if it is robust
#: The lower and upper bounds and the given starts, each `(signals or 1, parameters)`.
_Limits = tuple[Array, Array, Array]


def with_guesses(problem: NonlinearProblem, guess: Any, missing: Sequence[int]) -> NonlinearProblem:
    """The problem with the `missing` starts from the model's `guess`, moved within bounds."""
    backend, (_, n), plan = backend_of(problem.start), problem.start.shape, problem.plan
    xp, samples = backend.xp, backend.detach(problem.samples)
    # A user's guess may close over something that changes, so only ours are compiled and cached.
    run = compiled(_guesses) if getattr(guess, "takes_batches", False) else _guesses
    if samples.y.shape[0] == 0:
        guesses = backend.zeros((0, n), problem.start.dtype)
    else:
        is_limited = problem.lower is not None or len(missing) < n
        guesses = run(
            samples,
            _limits(backend.detach(problem)) if is_limited else None,
            guess=guess,
            n=n,
            several=problem.model.function.several,
            robust=plan.loss.is_robust or plan.clip is not None,
        )
    if problem.lower is not None:
        guesses = xp.minimum(xp.maximum(guesses, problem.lower), problem.upper)
    is_missing = backend.asarray([k in missing for k in range(n)])
    return problem._replace(start=xp.where(is_missing, guesses, problem.start))


def _limits(problem: NonlinearProblem) -> _Limits:
    """A fixed value is both of its bounds. A start that is missing is NaN."""
    backend, given = backend_of(problem.start), problem.start
    is_fixed = backend.asarray([k not in problem.plan.free for k in range(given.shape[1])])
    lower, upper = (
        backend.xp.where(is_fixed & (given == given), given, open_end if side is None else side)
        for side, open_end in ((problem.lower, -math.inf), (problem.upper, math.inf))
    )
    return lower, upper, given


def _guesses(
    samples: Samples, limits: _Limits | None, *, guess: Any, n: int, several: bool, robust: bool
) -> Array:
    backend = backend_of(samples.y)
    xp, dtype = backend.xp, backend.finfo(samples.dtype).real

    def call(function: Any, x: tuple[Array, ...], y: Array, *more: Any, **options: Any) -> Array:
        found = function(x if several else x[0], y, *more, **options)
        shape = (len(found),) if isinstance(found, list | tuple) else getattr(found, "shape", ())
        if (count := math.prod(shape)) != n:
            raise ValueError(f"guess must return the model's {n} parameters, not {count}")
        values = (backend.cast(read_numbers(found[k], "guess", backend), dtype) for k in range(n))
        return xp.stack([xp.broadcast_to(value, y.shape[:-1]) for value in values], axis=-1)

    def of_tile(both: tuple[Samples, _Limits | None]) -> Array:
        tile, limits = both
        x, points = tuple(p.values for p in with_finite_x(tile.x)), Observations.of(tile)
        y = xp.where(points.valid, backend.cast(tile.y, tile.dtype), math.nan)
        if hasattr(guess, "for_fit"):
            sqrt_weight = None if points.weights.is_binary else points.weights.sqrt()
            return call(guess.for_fit, x, y, sqrt_weight, limits, robust=robust)
        if getattr(guess, "takes_batches", False):
            return call(guess, x, y)
        return backend.map_rows(lambda row: call(guess, *tree_map(backend.copy, row)), (x, y))

    footprint = 8 * _VECTORS * (1 + robust) * samples.y.shape[1]
    return backend.map_tiles(of_tile, (samples, limits), footprint)
