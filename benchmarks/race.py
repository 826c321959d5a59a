"""Run a workload's contenders: check that their answers agree, then time them."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.records import Answer, Contender, Problem, Workload
from benchmarks.timing import best_seconds, repeat


@dataclass(frozen=True)
class Result:
    contender: Contender
    signals: int
    # Scaled up to the whole batch when `signals` is only a slice of it.
    seconds: float
    compile_seconds: float | None
    # Relative to the first contender's answer; None where there was nothing to compare.
    difference: float | None


@dataclass(frozen=True)
class _Entry:
    contender: Contender
    signals: int
    call: Callable[[], Answer]
    compile_seconds: float | None

    def answer(self) -> Answer:
        to_numpy = self.contender.library.to_numpy
        return {name: to_numpy(array) for name, array in self.call().items()}


def race(
    workload: Workload,
    contenders: list[Contender],
    signals: int,
    repeats: int,
    warm_up_seconds: float = 0,
) -> list[Result]:
    """Time every contender on one problem. Exits if any answer differs from the first's."""
    problem = workload.make_problem(signals, workload.points)
    entries = [_enter(contender, problem, signals) for contender in contenders]

    if warm_up_seconds:
        repeat(entries[0].call, warm_up_seconds)
    # These calls also warm every contender up.
    reference = entries[0].answer()
    differences = [None, *(_check(workload, entry, reference) for entry in entries[1:])]

    times = best_seconds([entry.call for entry in entries], repeats)
    return [
        Result(
            entry.contender,
            entry.signals,
            seconds * signals / entry.signals,
            entry.compile_seconds,
            difference,
        )
        for entry, seconds, difference in zip(entries, times, differences, strict=True)
    ]


def relative_difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.max(np.abs(found - expected)) / np.max(np.abs(expected)))


def _enter(contender: Contender, problem: Problem, signals: int) -> _Entry:
    library = contender.library
    signals = min(signals, contender.max_signals or signals)
    arrays = {name: library.load(array) for name, array in problem.first(signals).arrays.items()}
    start = time.perf_counter()
    call = library.bind(contender.solve, arrays)
    compile_seconds = time.perf_counter() - start if library.compiles else None
    return _Entry(contender, signals, call, compile_seconds)


def _check(workload: Workload, entry: _Entry, reference: Answer) -> float | None:
    """The largest relative difference of an entry's answer from the reference."""
    differences, tolerance = [], entry.contender.tolerance or workload.tolerance
    for name, found in entry.answer().items():
        expected = reference[name][: entry.signals]
        complaint = f"{workload.name}: {entry.contender.name} disagrees with lsq_xp on {name}"
        if found.shape != expected.shape:
            raise SystemExit(f"{complaint}: shape {found.shape}, not {expected.shape}")
        difference = relative_difference(found, expected)
        if not difference <= tolerance:  # NaN must fail too
            raise SystemExit(f"{complaint}: by {difference:.1e}, over {tolerance:g}")
        differences.append(difference)
    return max(differences, default=None)
