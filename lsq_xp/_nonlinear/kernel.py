"""The whole fit as one kernel, traced from the code that the array backends run.

`_traced_fit` calls `descend` and `summarise` on arrays of symbols that stand for one signal. The
kernel is cached by the traced model, the plan and the layout of its arguments. The model's numbers
are an argument, so new values need no new kernel. So is the limit on steps: one kernel serves a
short pass over all signals and a long one over the slow.
"""

import functools
from collections.abc import Callable
from typing import Any

from .._arrays import largest
from .._backend import Array, Backend, backend_of, batch_size, leaves, tree_map
from .._compile.fusion import compiler_of, fused
from .._data import Coordinate, Observations, Samples, with_finite_x
from .._linalg.least_squares import Solution
from .._linalg.status import Status, has_failed
from .._linalg.subnormals import lost_to_flushing
from .minimise import Attempt, descend, with_clipping
from .outcome import summarise
from .problem import NonlinearProblem

# Entries of the Jacobian. For so many, array code takes a good part of the time of a compilation.
_WORTH_COMPILING = 2_000_000
# A kernel cannot store the residuals of more points, and a median then evaluates the model some
# twenty times.
_MOST_ROBUST_POINTS = 2**15
_MOST_PARAMETERS = 16  # the steps unroll to n³ operations
# Signals that share a vector wait for each other, so any that need more steps than this are
# left to a second pass.
_FIRST_STEPS = 24
_MOST_COUNTED = 2**24  # steps; a kernel counts them in floats, which may be float32
# Bytes that a tile is taken to need for each point and step. It keeps calls short, for Ctrl-C.
_BYTES_PER_STEP = 2
_BYTES_TO_CLIP = 64  # for each point: the curve, its residuals, their order and some masks
_BYTES_TO_MARK = 32  # for each point: y with its gaps filled, its bit patterns and a few masks


class NotFusedError(Exception):
    """Says what prevents a kernel."""


def is_worthwhile(problem: NonlinearProblem) -> bool:
    signals, points = problem.samples.y.shape
    if problem.plan.loss.is_robust and points > _MOST_ROBUST_POINTS:
        return False
    return signals > 1 and signals * points * (len(problem.plan.free) + 1) >= _WORTH_COMPILING


def check_fusable(problem: NonlinearProblem) -> None:
    backend = backend_of(problem.start)
    if backend.compiler is None:
        raise NotFusedError("it needs arrays of NumPy, of CuPy, or of PyTorch on the CPU")
    if reason := compiler_of(backend).missing():
        raise NotFusedError(reason)
    if problem.model.complex_values:
        raise NotFusedError("y is complex")
    if problem.start.shape[1] > _MOST_PARAMETERS:
        raise NotFusedError(f"the model has over {_MOST_PARAMETERS} parameters")


def solve_by_kernel(problem: NonlinearProblem, report: Callable[[int], object] | None) -> Solution:
    program = problem.model.program
    assert program is not None

    def solve(both: tuple[NonlinearProblem, tuple[Array, ...]]) -> Solution:
        model = both[0].model._replace(program=program.with_tables(both[1]))
        return _solve(both[0]._replace(model=model), report)

    return backend_of(problem.start).on_compiler(solve, (problem, tuple(program.tables)))


def _solve(problem: NonlinearProblem, report: Callable[[int], object] | None) -> Solution:
    backend, points = backend_of(problem.start), problem.samples.y.shape[1]
    limit = min(problem.plan.max_iter, _MOST_COUNTED)

    clips = problem.plan.clip is not None

    def run(tile: NonlinearProblem, steps: int) -> tuple[Solution, Array]:
        def fit(rows: NonlinearProblem) -> Attempt:
            solution, unfinished, tiny = kernel(*_arguments(rows, steps, backend))
            solution = _mark_flushed(rows.samples, solution, tiny, unfinished)
            return Attempt(solution, solution.coef, unfinished)

        # A kernel keeps nothing for each point, so the rounds of clipping are array code.
        return with_clipping(fit, tile)

    def first_pass(tile: NonlinearProblem) -> tuple[Solution, Array]:
        found = run(tile, first)
        if report is not None:
            report(found[1].shape[0])
        return found

    # Two signals show which arrays differ between them. A tile of one has the same layout.
    sample = backend.take_rows(problem, slice(0, 2))
    sample = _as_in_rounds(sample) if clips else sample
    function = functools.partial(_traced_fit, _without_arrays(sample))
    arguments = _arguments(sample, limit, backend)
    assert problem.model.program is not None
    plan = problem.plan._replace(max_iter=0, clip=None)
    key = problem.model.program.key, plan, _structure(sample)
    kernel = fused(function, *arguments, problem.start.dtype, key)

    first = limit if backend.has_thread_per_signal else min(limit, _FIRST_STEPS)
    n = problem.start.shape[1]
    size = 16 * (n + 4) ** 2 + _BYTES_PER_STEP * _FIRST_STEPS * points
    size += _BYTES_TO_CLIP * points if clips else 0
    solution, postponed = backend.map_tiles(first_pass, problem, size)
    if first == limit:
        return solution
    return backend.apply_where(
        postponed, lambda tile: run(tile, limit)[0], problem, solution, 16 * size
    )


def _arguments(tile: NonlinearProblem, steps: int, backend: Backend) -> tuple[Any, Any]:
    """The arrays along the points, and the others."""
    samples, program, real = tile.samples, tile.model.program, tile.start.dtype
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
    settings = backend.asarray([[steps, *program.numbers]], real)
    return along, (
        tile.start,
        tile.lower,
        tile.upper,
        tile.scale,
        tile.rounding,
        samples.invalid,
        settings,
    )


def _traced_fit(like: NonlinearProblem, along: Any, across: Any) -> tuple[Solution, Array, Array]:
    y, x, marks, sigma, weights, where, masked, tables = along
    start, lower, upper, scale, rounding, invalid, settings = across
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
    assert like.model.program is not None
    limit, *numbers = (settings[:, k : k + 1] for k in range(settings.shape[1]))
    program = like.model.program.with_tables(tables).with_numbers(numbers)
    problem = like._replace(
        model=like.model._replace(program=program),
        samples=samples,
        start=start,
        lower=lower,
        upper=upper,
        scale=scale,
        rounding=rounding,
    )
    outcome = descend(problem, limit=limit[:, 0], x=x)
    return summarise(problem, outcome), outcome.unfinished, _is_tiny(samples)


def _without_arrays(problem: NonlinearProblem) -> NonlinearProblem:
    return tree_map(lambda _: 0, problem)


def _structure(problem: NonlinearProblem) -> tuple[Any, ...]:
    """Which of the optional arrays there are."""
    samples = problem.samples
    optional = samples.sigma, samples.weights, samples.where, samples.invalid, problem.lower
    counts = (len(leaves(a)) for a in (*optional, problem.scale, problem.rounding, samples.masked))
    return *counts, len(samples.x), samples.propagate


def _as_in_rounds(problem: NonlinearProblem) -> NonlinearProblem:
    """The problem as `fit` gets it: with a mask and a start for each signal."""
    backend, shape = backend_of(problem.start), problem.samples.y.shape
    return problem._replace(
        samples=problem.samples.without(backend.zeros(shape, backend.xp.bool)),
        start=backend.xp.broadcast_to(problem.start, (shape[0], problem.start.shape[1])),
    )


def _is_tiny(samples: Samples) -> Array:
    """Whether all of a signal is so small that `lost_to_flushing` must look at it."""
    y = Observations.of(samples).y()
    info = backend_of(y).finfo(y.dtype)
    return largest(y)[:, 0] < info.tiny / info.eps


def _mark_flushed(samples: Samples, solution: Solution, tiny: Array, unfinished: Array) -> Solution:
    """Marks the signals whose y was flushed to zero, which a kernel cannot tell from zero.

    Array code reads the bit patterns of those that are `tiny`.
    """
    backend = backend_of(tiny)
    if backend.bit_patterns(solution.coef) is None:
        return solution

    def mark(rows: tuple[Samples, Array, Array]) -> Array:
        points, status, going = Observations.of(rows[0]), *rows[1:]
        lost = lost_to_flushing(points.y(), points.weights.valid)
        assert lost is not None
        marked = lost & ~going & ~has_failed(status)
        return backend.xp.where(marked, int(Status.OUT_OF_RANGE), status)

    batch, size = (samples, solution.status, unfinished), _BYTES_TO_MARK * samples.y.shape[1]
    return solution._replace(status=backend.apply_where(tiny, mark, batch, solution.status, size))
