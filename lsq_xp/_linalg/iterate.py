"""Drives every signal of a tile to convergence. An algorithm supplies only its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import per_signal
from .._backend import Array, backend_of, heed_interrupt, tree_map

# An eager backend drops the finished signals once no more than this share is left.
_LEFT = 0.75


class Progress(NamedTuple):
    """Trees with a row for each signal."""

    answer: Any  # frozen once its signal is done
    work: Any  # whatever else a step carries over; it may turn to garbage after that
    done: Array


def converge(
    step: Callable[[Any, Progress], Progress], constants: Any, start: Progress, limit: int
) -> tuple[Any, Array, Array]:
    """Take `step(constants, progress)` until each signal is done, or `limit` times.

    Returns the answers, whether each is done, and the steps that each took.
    """
    backend = backend_of(start.done)
    steps = backend.zeros(start.done.shape, backend.xp.int32)
    run = _masking if backend.compiles else _dropping
    return run(functools.partial(_advance, step), constants, start, steps, limit)


def _advance(step: Any, constants: Any, progress: Progress, steps: Array) -> tuple[Progress, Array]:
    backend = backend_of(steps)
    answer, work, done = step(constants, progress)
    if backend.maybe_any(progress.done):
        answer = choose(progress.done, progress.answer, answer)
    steps = steps + backend.cast(~progress.done, steps.dtype)
    return Progress(answer, work, done | progress.done), steps


def _masking(advance: Any, constants: Any, progress: Progress, steps: Array, limit: int) -> Any:
    """A compiled loop has fixed shapes, so finished signals stay in it."""
    backend = backend_of(steps)
    progress, steps = backend.repeat(
        lambda state: backend.xp.any(~state[0].done & (state[1] < limit)),
        lambda state: advance(constants, *state),
        (progress, steps),
    )
    return progress.answer, progress.done, steps


def _dropping(advance: Any, constants: Any, progress: Progress, steps: Array, limit: int) -> Any:
    backend, count = backend_of(steps), steps.shape[0]
    rows, results = backend.arange(count), None

    def record() -> Any:
        latest = progress.answer, progress.done, steps
        if results is None:
            return tree_map(lambda a: backend.copy(backend.own_rows(a, count)), latest)
        return tree_map(lambda a, new: backend.put_rows(a, rows, new), results, latest)

    for _ in range(limit):
        heed_interrupt()
        left = int(backend.count(~progress.done))
        if left == 0:
            break
        if left <= _LEFT * rows.shape[0]:
            results, running = record(), backend.positions(~progress.done)
            kept = backend.take_rows((constants, progress, steps, rows), running)
            constants, progress, steps, rows = kept
        progress, steps = advance(constants, progress, steps)
    return record()


def choose(mask: Array, chosen: Any, other: Any) -> Any:
    """The rows of `chosen` where `mask` holds, and those of `other` elsewhere."""
    xp = backend_of(mask).xp
    return tree_map(lambda a, b: xp.where(per_signal(mask, a), a, b), chosen, other)
