"""How our time on NumPy grows with ten times the signals, and ten times the points."""

from functools import partial

import lsq_xp as lsq
from benchmarks.records import Settings, Target, Workload
from benchmarks.timing import best_seconds, format_seconds
from benchmarks.workloads import BATCHED, WORKLOADS

FACTOR = 10
LIMIT = 12
SPLINE_SIGNALS, SPLINE_POINTS = 200, 10_000


def run(settings: Settings) -> list[Target]:
    print(f"\ngrowth: time at the usual size, then with {FACTOR}x the signals, and the points")
    return [*(_measure(workload, settings) for workload in BATCHED), _by_knots(settings)]


def _by_knots(settings: Settings) -> Target:
    """A smoother with its errors: ten times the knots, on the same points."""
    problem = WORKLOADS["pspline"].make_problem(settings.scaled(SPLINE_SIGNALS), SPLINE_POINTS)
    x, y = problem.arrays["x"], problem.arrays["y"]

    def smooth(knots: int) -> None:
        lsq.fit(x, y, lsq.BSpline(knots), penalty=lsq.Roughness(10.0)).band(x)

    counts = SPLINE_POINTS // FACTOR, SPLINE_POINTS
    few, many = best_seconds([partial(smooth, knots) for knots in counts], settings.repeats)
    figure = f"{many / few:.1f}x from {counts[0]:,} to {counts[1]:,} knots (limit {LIMIT}x)"
    return Target("growth, knots", figure, many / few <= LIMIT)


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
