"""Time our code on another library and device, with the transfers apart. No floor applies."""

import time

from benchmarks.devices import OnDevice
from benchmarks.libraries import NUMPY
from benchmarks.race import race
from benchmarks.records import Contender, Role, Settings, Workload
from benchmarks.timing import format_seconds


def run(workload: Workload, library: OnDevice, settings: Settings) -> None:
    signals = settings.scaled(workload.signals)
    print(f"\n{workload.name}: {signals:,} x {workload.points}, {workload.description}", flush=True)
    if workload.library.name not in (NUMPY.name, library.name):
        print(f"  skipped: runs only on {workload.library.name}")
        return

    contenders = [Contender(f"lsq_xp on {library.name}", workload.ours, library, Role.OURS)]
    if workload.library is NUMPY:
        # First, so that the device's answer is checked against it.
        contenders.insert(0, Contender("lsq_xp on numpy", workload.ours, role=Role.CONTEXT))
    for result in race(workload, contenders, signals, settings.repeats):
        notes = []
        if result.difference is not None:
            notes.append(f"differs by {result.difference:.0e}")
        if result.compile_seconds is not None:
            notes.append(f"compiled in {result.compile_seconds:.1f} s")
        _print_row(result.contender.name, result.seconds, ", ".join(notes))

    upload, download = _transfer_seconds(workload, library, signals, settings.repeats)
    _print_row("input to the device", upload)
    _print_row("answer to the host", download)


def _transfer_seconds(
    workload: Workload, library: OnDevice, signals: int, repeats: int
) -> tuple[float, float]:
    arrays = workload.make_problem(signals, workload.points).arrays
    uploads, downloads, call = [], [], None
    for _ in range(repeats):
        start = time.perf_counter()
        loaded = {name: library.load(array) for name, array in arrays.items()}
        uploads.append(time.perf_counter() - start)

        call = call or library.bind(workload.ours, loaded)
        # A new answer each time, because JAX keeps the host copy of an array that it has sent.
        answer = call()
        start = time.perf_counter()
        for array in answer.values():
            library.to_numpy(array)
        downloads.append(time.perf_counter() - start)
    return min(uploads), min(downloads)


def _print_row(name: str, seconds: float, note: str = "") -> None:
    print(f"  {name:<24}{format_seconds(seconds):>10}  {note}".rstrip(), flush=True)
