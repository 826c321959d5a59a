"""How our time on NumPy grows with ten times the signals, and ten times the points."""

from functools import partial

from benchmarks.records import Settings, Target, Workload
from benchmarks.timing import best_seconds, format_seconds
from benchmarks.workloads import BATCHED

FACTOR = 10
LIMIT = 12


def run(settings: Settings) -> list[Target]:
    print(f"\ngrowth: time at the usual size, then with {FACTOR}x the signals, and the points")
    return [_measure(workload, settings) for workload in BATCHED]


def _measure(workload: Workload, settings: Settings) -> Target:
    signals, points = settings.scaled(workload.signals), workload.points
    sizes = [(signals, points), (FACTOR * signals, points), (signals, FACTOR * points)]
    calls = [partial(workload.ours, **workload.make_problem(*size).arrays) for size in sizes]
    times = best_seconds(calls, settings.repeats)
    columns = "".join(f"{format_seconds(seconds):>12}" for seconds in times)
    print(f"  {workload.name:<10}{f'{signals:,} x {points:,}':>18}{columns}", flush=True)

    by_signals, by_points = times[1] / times[0], times[2] / times[0]
    figure = f"{by_signals:.1f}x with signals, {by_points:.1f}x with points (limit {LIMIT}x)"
    return Target(f"growth, {workload.name}", figure, max(by_signals, by_points) <= LIMIT)
