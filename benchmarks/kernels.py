"""Whether a linear fit chooses well between a kernel and array code, and how soon one is ready."""

import time
from functools import partial
from typing import NamedTuple

from benchmarks import shapes
from benchmarks.machine import is_installed
from benchmarks.processes import in_fresh_process
from benchmarks.race import race
from benchmarks.records import Contender, Role, Settings, Target
from benchmarks.shapes import Shape
from benchmarks.timing import format_seconds

#: The default's time over that of the better choice. Ratios drift by nearly this between runs.
SLOWER_LIMIT = 1.3
READY_LIMIT = 1.0  # seconds

#: Shapes on either side of each choice: few and many signals, points and terms.
SHAPES = [
    Shape(),
    Shape(signals=1),
    Shape(signals=100_000, points=8, terms=2),
    Shape(gaps=0.001),
    Shape(gaps=0.2),
    Shape(gaps=0.2, signals=100),
    Shape(gaps=0.2, signals=100, points=100_000),
    Shape(gaps=0.2, terms=20),
    Shape(gaps=0.2, signals=2_000, points=1_000, terms=50),
    Shape(gaps=0.2, samples_first=True),
    Shape(gaps=0.3, long_gap=True),
    Shape(own_x=True),
    Shape(own_x=True, terms=20),
    Shape(weights=True),
]


class Times(NamedTuple):
    """Seconds with each value of `compile`, once warm."""

    default: float
    arrays: float
    kernel: float | None = None
    first: float | None = None  # the first call with `compile=True`
    refusal: str = ""  # why there is no kernel

    @property
    def slower(self) -> float:
        return self.default / min(self.arrays, self.kernel or self.arrays)


def run(settings: Settings) -> list[Target]:
    if not is_installed("llvmlite"):
        print("\nkernels: skipped, since it needs llvmlite")
        return []
    print("\nkernels: time with each value of `compile`, and the first result with True")
    print(f"  {'':<50}{'None':>10}{'True':>10}{'False':>10}{'slower':>9}{'first':>10}", flush=True)
    measured = {}
    for shape in SHAPES:
        # One kernel may serve several shapes, so only a new process shows what a first one costs.
        times = measured[shape] = in_fresh_process(_measure, shape, settings)
        default, arrays, kernel, first = (format_seconds(t) if t else "-" for t in times[:4])
        row = f"{default:>10}{kernel:>10}{arrays:>10}{times.slower:>8.2f}x{first:>10}"
        print(f"  {shape!s:<50}{row}  {times.refusal}".rstrip(), flush=True)
    return targets(measured)


def targets(measured: dict[Shape, Times]) -> list[Target]:
    worst = max(measured, key=lambda shape: measured[shape].slower)
    slower = measured[worst].slower
    figure = (
        f"takes {slower:.2f}x as long as the better choice (limit {SLOWER_LIMIT:g}x) at {worst}"
    )
    choice = Target("kernels, default", figure, slower <= SLOWER_LIMIT)

    waits = {shape: t.first - t.kernel for shape, t in measured.items() if t.first and t.kernel}
    if not waits:
        return [choice, Target("kernels, first result", "no shape has a kernel", met=False)]
    worst = max(waits, key=waits.get)
    figure = f"{waits[worst]:.2f} s more than a warm call (limit {READY_LIMIT:g} s) at {worst}"
    return [choice, Target("kernels, first result", figure, waits[worst] < READY_LIMIT)]


def _measure(shape: Shape, settings: Settings) -> Times:
    workload, signals = shape.workload(), settings.scaled(shape.signals)

    def seconds(*choices: bool | None) -> list[float]:
        contenders = [
            Contender(f"compile={choice}", partial(workload.ours, compile=choice), role=Role.OURS)
            for choice in choices
        ]
        return [result.seconds for result in race(workload, contenders, signals, settings.repeats)]

    arrays = shapes.make_problem(shape, signals, shape.points).arrays
    start = time.perf_counter()
    try:
        workload.ours(**arrays, compile=True)
    except ValueError as refusal:
        return Times(*seconds(None, False), refusal=str(refusal))
    first = time.perf_counter() - start
    return Times(*seconds(None, False, True), first)
