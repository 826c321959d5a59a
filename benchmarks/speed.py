"""Report a workload's times, and hold ours to its floor."""

import numpy as np

from benchmarks.libraries import JAX_JIT
from benchmarks.machine import is_installed, why_not
from benchmarks.race import Result, race
from benchmarks.records import Answer, Contender, Role, Settings, Target, Workload
from benchmarks.timing import format_seconds

JIT_SHARE_OF_FLOOR = 0.5


def run(workload: Workload, settings: Settings) -> list[Target]:
    signals = settings.scaled(workload.signals)
    print(f"\n{workload.name}: {signals:,} x {workload.points}, {workload.description}", flush=True)

    if reason := why_not(workload):
        print(f"  skipped: {reason}")
        return []

    contenders = []
    for contender in _contenders(workload, settings):
        needs = (contender.library.name, *contender.requires)
        if missing := [need for need in needs if not is_installed(need)]:
            print(f"  skipped {contender.name}: needs {' and '.join(missing)}")
        else:
            contenders.append(contender)

    results = race(workload, contenders, signals, settings.repeats)
    peers = [result for result in results if result.contender.role is Role.PEER]
    fastest_peer = min(peers, key=lambda result: result.seconds, default=None)
    _print_table(results, fastest_peer, signals)
    if workload.floor is None or fastest_peer is None:
        return []
    ours = [result for result in results if result.contender.role is Role.OURS]
    return [_target(workload, result, fastest_peer) for result in ours]


def _read_once(**arrays: np.ndarray) -> Answer:
    # A dot product, because BLAS spreads it over the cores and a NumPy sum takes only one.
    for array in arrays.values():
        np.vdot(array, array)
    return {}


def _contenders(workload: Workload, settings: Settings) -> list[Contender]:
    ours = [Contender("lsq_xp", workload.ours, workload.library, Role.OURS)]
    if workload.also_under_jit:
        ours.append(Contender("lsq_xp under jax.jit", workload.ours, JAX_JIT, Role.OURS))
    rivals = [one for one in workload.rivals if settings.with_peers or one.role is not Role.PEER]
    return [*ours, *rivals, Contender("reading the input once", _read_once, role=Role.CONTEXT)]


def _print_table(results: list[Result], fastest_peer: Result | None, signals: int) -> None:
    baseline = fastest_peer or results[0]
    print(f"  {'':<46}{'time':>10}{'speed':>10}{'differs':>9}")
    for result in results:
        notes = []
        if result is fastest_peer:
            notes.append("fastest peer")
        if result.signals < signals:
            notes.append(f"scaled from {result.signals:,}")
        if result.compile_seconds is not None:
            notes.append(f"compiled in {result.compile_seconds:.1f} s")
        difference = "" if result.difference is None else f"{result.difference:.0e}"
        row = (
            f"  {result.contender.role.value:<8}{result.contender.name:<38}"
            f"{format_seconds(result.seconds):>10}{baseline.seconds / result.seconds:>9.2f}x"
            f"{difference:>9}  {', '.join(notes)}"
        )
        print(row.rstrip())


def _target(workload: Workload, ours: Result, fastest_peer: Result) -> Target:
    name, floor, aim = workload.name, workload.floor, f", aim {workload.aim:g}x"
    if ours.contender.library is not workload.library:
        name, floor, aim = f"{name} under jax.jit", floor * JIT_SHARE_OF_FLOOR, ""
    ratio = fastest_peer.seconds / ours.seconds
    figure = f"{ratio:.2f}x {fastest_peer.contender.name} (floor {floor:g}x{aim})"
    return Target(name, figure, ratio >= floor)
