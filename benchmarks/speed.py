"""Report a workload's times, and hold ours to its floors: against the libraries, and against C."""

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
        if reason := _why_not(contender):
            print(f"  skipped {contender.name}: {reason}")
        else:
            contenders.append(contender)

    warm_up_seconds = workload.warm_up_seconds * settings.scale
    results = race(workload, contenders, signals, settings.repeats, warm_up_seconds)
    ours, peers, in_c = (
        [result for result in results if result.contender.role is role]
        for role in (Role.OURS, Role.PEER, Role.C)
    )
    fastest_peer = min(peers, key=lambda result: result.seconds, default=None)
    _print_table(results, fastest_peer, signals)
    targets = []
    if workload.floor is not None and fastest_peer is not None:
        targets += [_against_library(workload, result, fastest_peer) for result in ours]
    for peer in in_c:
        name, bounds = f"{workload.name} against C", (peer.contender.floor, peer.contender.aim)
        targets.append(_target(name, ours[0], peer, *bounds))
    return targets


def _why_not(contender: Contender) -> str | None:
    needs = (contender.library.name, *contender.requires)
    if missing := [need for need in needs if not is_installed(need)]:
        return f"needs {' and '.join(missing)}"
    return contender.why_not()


def _read_once(**arrays: np.ndarray) -> Answer:
    # A dot product, because BLAS spreads it over the cores and a NumPy sum takes only one.
    for array in arrays.values():
        np.vdot(array, array)
    return {}


def _contenders(workload: Workload, settings: Settings) -> list[Contender]:
    ours = [Contender("lsq_xp", workload.ours, workload.library, Role.OURS)]
    if workload.also_under_jit:
        ours.append(Contender("lsq_xp under jax.jit", workload.ours, JAX_JIT, Role.OURS))
    rivals = [one for one in workload.rivals if settings.with_peers or one.role is Role.CONTEXT]
    return [*ours, *rivals, Contender("reading the input once", _read_once, role=Role.CONTEXT)]


def _print_table(results: list[Result], fastest_peer: Result | None, signals: int) -> None:
    baseline = fastest_peer or results[0]
    print(f"  {'':<46}{'time':>10}{'speed':>10}{'differs':>9}")
    for result in results:
        notes = []
        if result is fastest_peer:
            notes.append("fastest peer")
        if result.contender.role is Role.C:
            notes.append(f"we reach {result.seconds / results[0].seconds:.2f}x of it")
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


def _against_library(workload: Workload, ours: Result, peer: Result) -> Target:
    if ours.contender.library is workload.library:
        return _target(workload.name, ours, peer, workload.floor, workload.aim)
    name = f"{workload.name} under jax.jit"
    return _target(name, ours, peer, workload.floor * JIT_SHARE_OF_FLOOR, None)


def _target(name: str, ours: Result, peer: Result, floor: float, aim: float | None) -> Target:
    ratio = peer.seconds / ours.seconds
    bounds = f"floor {floor:g}x" + ("" if aim is None else f", aim {aim:g}x")
    return Target(name, f"{ratio:.2f}x {peer.contender.name} ({bounds})", ratio >= floor)
