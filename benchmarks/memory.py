"""Peak memory on NumPy beyond the input and the result."""

import gc
import tracemalloc
from collections.abc import Callable
from functools import partial

from benchmarks.records import Settings, Target, Workload
from benchmarks.workloads import BATCHED, WORKLOADS

MB = 10**6
LIMIT_BYTES = 128 * MB
LARGE_BATCH = 1_000_000
LONG_SIGNAL_POINTS = 50_000_000


def run(settings: Settings) -> list[Target]:
    print("\nmemory: peak beyond input and result", flush=True)
    return [
        *(_large_batch(workload, settings) for workload in BATCHED),
        *(_long_signal(WORKLOADS[name], settings) for name in ("shared", "gaps")),
    ]


def _large_batch(workload: Workload, settings: Settings) -> Target:
    batches = [settings.scaled(signals) for signals in (workload.signals, LARGE_BATCH)]
    peak = max(_measure(workload, signals, workload.points)[0] for signals in batches)
    figure = f"{peak / MB:.0f} MB (limit {LIMIT_BYTES // MB} MB)"
    return Target(f"memory, {workload.name}", figure, peak < LIMIT_BYTES)


def _long_signal(workload: Workload, settings: Settings) -> Target:
    points = max(settings.scaled(LONG_SIGNAL_POINTS), workload.points)
    peak, input_bytes = _measure(workload, 1, points)
    ratio = (input_bytes + peak) / input_bytes
    figure = f"{ratio:.2f}x its own x and y in all, at {points:,} points (limit 2x)"
    return Target(f"memory, one long {workload.name}", figure, ratio < 2)


def _measure(workload: Workload, signals: int, points: int) -> tuple[int, int]:
    """Print and return the bytes of working memory and of input at one size."""
    problem = workload.make_problem(signals, points)
    peak, result = working_bytes(partial(workload.whole_result or workload.ours, **problem.arrays))
    size = f"{signals:,} x {points:,}"
    print(f"  {workload.name:<10}{size:>18}{peak / MB:>9.1f} MB, result {result / MB:.0f} MB")
    return peak, sum(array.nbytes for array in problem.arrays.values())


def working_bytes(call: Callable[[], object]) -> tuple[int, int]:
    """The peak bytes of a call beyond its result, and the bytes of that result."""
    # NumPy reports its buffers to tracemalloc from every thread; BLAS's own go unseen.
    tracemalloc.start()
    try:
        answer = call()
        peak = tracemalloc.get_traced_memory()[1]
        gc.collect()
        with_answer = tracemalloc.get_traced_memory()[0]
        # Only what goes with the answer is the result: a cache counts as working memory.
        del answer
        result_bytes = with_answer - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    return peak - result_bytes, result_bytes
