"""The bytes that a GPU's kernels would read and write, counted on the simulation of CuPy."""

import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.processes import in_fresh_process
from benchmarks.records import Settings, Target
from benchmarks.workloads import WORKLOADS

SIMULATED = Path(__file__).resolve().parents[1] / "tests" / "support" / "simulated"
KB = 1000
# Enough that the work on the shared x does not show in a signal's share.
SIGNALS = 100_000
#: The limit and the aim, in kB read and written for each signal. None is only reported.
BOUNDS = {"shared": (12, 5), "gaps": (65, 20), "spots": None}


class Traffic(NamedTuple):
    kb_read: float  # for each signal
    kb_written: float
    launches: int  # for the whole batch
    waits: int


def run(settings: Settings) -> list[Target]:
    signals, targets = settings.scaled(SIGNALS), []
    print(f"\ntraffic: kB for each of {signals:,} signals, on the simulation of CuPy")
    print(f"  {'':<10}{'read':>9}{'written':>9}{'both':>9}{'launches':>10}{'waits':>7}", flush=True)
    for name, bounds in BOUNDS.items():
        # The simulation stands in for `cupy`, which the other checks must not find.
        read, written, launches, waits = in_fresh_process(_count, name, signals)
        both = read + written
        print(f"  {name:<10}{read:>9.1f}{written:>9.1f}{both:>9.1f}{launches:>10}{waits:>7}")
        if bounds is not None:
            limit, aim = bounds
            figure = f"{both:.1f} kB a signal (limit {limit} kB, aim {aim} kB)"
            targets.append(Target(f"traffic, {name}", figure, both <= limit))
    return targets


def _count(name: str, signals: int) -> Traffic:
    sys.path.insert(0, str(SIMULATED))
    import cupy

    workload = WORKLOADS[name]
    arrays = workload.make_problem(signals, workload.points).arrays
    arrays = {key: cupy.asarray(array) for key, array in arrays.items()}
    with cupy._simulation.counting() as tally:
        workload.ours(**arrays)
    return Traffic(
        tally.bytes_read / (KB * signals),
        tally.bytes_written / (KB * signals),
        tally.operations.total(),
        tally.synchronisations.total(),
    )
