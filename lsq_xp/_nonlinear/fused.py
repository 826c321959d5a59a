"""The whole fit as one kernel, traced from the code that the array backends run."""

import functools
from collections.abc import Callable
from typing import Any

from .._backend import Array, Backend, backend_of, batch_size, leaves, tree_map
from .._compile.fusion import compiler_of, fused
from .._data import Coordinate, with_finite_x
from .._result import Estimate
from .clipping import Attempt, as_in_rounds, fit_with_clipping
from .estimate import estimate_of
from .flushing import is_faint, mark_flushed
from .minimise import descend
from .problem import NonlinearProblem

# Values of the Jacobian, for which array code takes a good part of the time to compile a kernel.
_WORTH_COMPILING = 2_000_000
_MOST_PARAMETERS = 16  # the steps unroll to n³ operations
# Signals that share a vector wait for each other, so those that take more steps go again together.
_FIRST_STEPS = 24
_MOST_STEPS = 2**24  # that float32 can count
# Bytes that a tile is taken to need for each point and step. It keeps calls short, for Ctrl-C.
_BYTES_PER_STEP = 2
_BYTES_TO_CLIP = 64  # for each point: the curve, its residuals, their order and some masks


class NotFusedError(Exception):
    """Says what prevents a kernel."""


def is_worthwhile(problem: NonlinearProblem) -> bool:
    signals, points = problem.samples.y.shape
    return signals > 1 and signals * points * (len(problem.settings.free) + 1) >= _WORTH_COMPILING


def check_fusable(problem: NonlinearProblem) -> None:
    backend = backend_of(problem.start)
    if backend.compiler is None:
        raise NotFusedError("it needs arrays of NumPy, of CuPy, or of PyTorch on the CPU")
    if reason := compiler_of(backend).missing():
        raise NotFusedError(reason)
    if problem.curve.complex_values:
        raise NotFusedError("y is complex")
    if problem.start.shape[1] > _MOST_PARAMETERS:
        raise NotFusedError(f"the model has over {_MOST_PARAMETERS} parameters")


def solve_fused(
    problem: NonlinearProblem, absolute_sigma: bool, report: Callable[[int], object] | None
) -> Estimate:
    program = problem.curve.program
    assert program is not None

    def solve(both: tuple[NonlinearProblem, tuple[Array, ...]]) -> Estimate:
        curve = both[0].curve._replace(program=program.with_tables(both[1]))
        return _solve(both[0]._replace(curve=curve), absolute_sigma, report)

    return backend_of(problem.start).on_compiler(solve, (problem, tuple(program.tables)))


def _solve(
    problem: NonlinearProblem, absolute_sigma: bool, report: Callable[[int], object] | None
) -> Estimate:
    backend, points = backend_of(problem.start), problem.samples.y.shape[1]
    limit = min(problem.settings.max_iter, _MOST_STEPS)

    clips = problem.settings.clip is not None

    def run(tile: NonlinearProblem, steps: int) -> tuple[Estimate, Array]:
        def fit(rows: NonlinearProblem) -> Attempt:
            estimate, unfinished, faint = kernel(*_arguments(rows, steps, backend))
            estimate = mark_flushed(rows.samples, estimate, faint, unfinished)
            return Attempt(estimate, estimate.coef, unfinished)

        # A kernel keeps nothing for each point, so the rounds of clipping are array code.
        return fit_with_clipping(fit, tile)

    def first_pass(tile: NonlinearProblem) -> tuple[Estimate, Array]:
        found = run(tile, first)
        if report is not None:
            report(found[1].shape[0])
        return found

    # Two signals show which arrays differ between them. A tile of one has the same layout.
    sample = backend.take_rows(problem, slice(0, 2))
    sample = as_in_rounds(sample) if clips else sample
    function = functools.partial(_traced_fit, _without_arrays(sample), absolute_sigma)
    arguments = _arguments(sample, limit, backend)
    assert problem.curve.program is not None
    settings = problem.settings._replace(max_iter=0, clip=None)
    key = problem.curve.program.key, settings, absolute_sigma, _structure(sample)
    kernel = fused(function, *arguments, problem.start.dtype, key)

    first, n = limit if backend.has_lone_lanes else min(limit, _FIRST_STEPS), problem.start.shape[1]
    size = 16 * (n + 4) ** 2 + _BYTES_PER_STEP * _FIRST_STEPS * points
    size += _BYTES_TO_CLIP * points if clips else 0
    estimate, postponed = backend.map_tiles(first_pass, problem, size)
    if first == limit:
        return estimate
    return backend.apply_where(
        postponed, lambda tile: run(tile, limit)[0], problem, estimate, 16 * size
    )


def _arguments(tile: NonlinearProblem, steps: int, backend: Backend) -> tuple[Any, Any]:
    """The arrays along the points, and the others."""
    samples, program, real = tile.samples, tile.curve.program, tile.start.dtype
    assert program is not None
    # The model sees a finite x, and the x as given marks the gaps.
    x = tuple(p.values for p in with_finite_x(samples.x))
    marks = tuple(p.values for p in samples.x)
    # Filling one predictor's gaps may unshare the others, and every tile must have one layout.
    x = tuple(backend.xp.broadcast_to(p, (batch_size(marks), p.shape[1])) for p in x)
    y = backend.cast(samples.y, real)
    along = (
        y,
        x,
        marks,
        samples.sigma,
        samples.weights,
        samples.where,
        samples.masked,
        tuple(program.tables),
    )
    limit = backend.full((1, 1), steps, real)
    return along, (
        tile.start,
        tile.lower,
        tile.upper,
        tile.scale,
        tile.rounding,
        samples.invalid,
        limit,
    )


def _traced_fit(
    like: NonlinearProblem, absolute_sigma: bool, along: Any, across: Any
) -> tuple[Estimate, Array, Array]:
    y, x, marks, sigma, weights, where, masked, tables = along
    start, lower, upper, scale, rounding, invalid, limit = across
    samples = like.samples._replace(
        y=y,
        x=tuple(Coordinate(high=p, low=None, dtype=p.dtype) for p in marks),
        sigma=sigma,
        weights=weights,
        where=where,
        masked=masked,
        invalid=invalid,
        dtype=y.dtype,
    )
    assert like.curve.program is not None
    problem = like._replace(
        curve=like.curve._replace(program=like.curve.program.with_tables(tables)),
        samples=samples,
        start=start,
        lower=lower,
        upper=upper,
        scale=scale,
        rounding=rounding,
    )
    outcome = descend(problem, limit=limit[:, 0], x=x)
    return estimate_of(problem, outcome, absolute_sigma), outcome.unfinished, is_faint(samples)


def _without_arrays(problem: NonlinearProblem) -> NonlinearProblem:
    return tree_map(lambda _: 0, problem)


def _structure(problem: NonlinearProblem) -> tuple[Any, ...]:
    """Which of the optional arrays there are."""
    samples = problem.samples
    optional = samples.sigma, samples.weights, samples.where, samples.invalid, problem.lower
    counts = (len(leaves(a)) for a in (*optional, problem.scale, problem.rounding, samples.masked))
    return *counts, len(samples.x), samples.propagate
