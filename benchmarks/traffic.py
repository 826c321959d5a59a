"""The bytes that a GPU's kernels would read and write, counted on the simulation of CuPy."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import registers
from benchmarks.processes import in_fresh_process
from benchmarks.records import Settings, Target
from benchmarks.workloads import WORKLOADS

SIMULATED = Path(__file__).resolve().parents[1] / "tests" / "support" / "simulated"
KB = 1000
# Enough that the work on the shared x does not show in a signal's share.
SIGNALS = 100_000
#: The limit and the aim, in kB read and written for each signal.
BOUNDS = {"shared": (12, 5), "gaps": (65, 20), "spots": (3, 0.5)}


class Traffic(NamedTuple):
    kb_read: float  # for each signal
    kb_written: float
    launches: int  # for the whole batch
    waits: int


def run(settings: Settings) -> list[Target]:
    signals, targets = settings.scaled(SIGNALS), []
    print(f"\ntraffic: kB for each of {signals:,} signals, on the simulation of CuPy")
    print(f"  {'':<10}{'read':>9}{'written':>9}{'both':>9}{'launches':>10}{'waits':>7}", flush=True)
    for name, (limit, aim) in BOUNDS.items():
        # The simulation stands in for `cupy`, which the other checks must not find.
        read, written, launches, waits = in_fresh_process(_count, name, signals)
        both = read + written
        print(f"  {name:<10}{read:>9.2f}{written:>9.2f}{both:>9.2f}{launches:>10}{waits:>7}")
        figure = f"{both:.2f} kB a signal (limit {limit} kB, aim {aim} kB)"
        targets.append(Target(f"traffic, {name}", figure, both <= limit))
    _print_registers(settings)
    return targets


def _print_registers(settings: Settings) -> None:
    print("\nfused kernels: registers of a thread, and bytes of spill stores / loads", flush=True)
    if registers.nvrtc() is None:
        print(f"  skipped: needs {registers.WHEEL}, on Linux")
        return
    if settings.scale < 1:
        print("  skipped: a reduced --scale would not shorten the compiling")
        return
    architectures = registers.ARCHITECTURES
    print(f"  {'':<10}", *(f"{name:>20}" for name in architectures))
    for name, source in in_fresh_process(_sources).items():
        usages = (registers.usage_of(source, each) for each in architectures)
        cells = (f"{count}, {stores} / {loads}" for count, stores, loads in usages)
        print(f"  {name:<10}", *(f"{cell:>20}" for cell in cells), flush=True)


def _simulated_cupy() -> Any:
    sys.path.insert(0, str(SIMULATED))
    import cupy

    return cupy


def _sources() -> dict[str, str]:
    cupy = _simulated_cupy()
    fits = registers.fits(cupy)
    return {name: registers.source_launched_by(fit, cupy) for name, fit in fits.items()}


def _count(name: str, signals: int) -> Traffic:
    cupy, workload = _simulated_cupy(), WORKLOADS[name]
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
