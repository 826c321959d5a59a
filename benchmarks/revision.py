"""Runs in a process of its own, to time one revision of lsq_xp for `compare`.

The workloads import lsq_xp, so they are imported only once `load` has said where it is.
An old revision must be able to import them, so they use newer names only inside their functions.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks import timing
from benchmarks.libraries import JAX_JIT
from benchmarks.records import Answer, Settings, Workload

_prepared: list[Callable[[], Answer]] = []


class Case(NamedTuple):
    name: str
    under_jit: bool
    tolerance: float

    def __str__(self) -> str:
        return self.name + " under jax.jit" * self.under_jit


def load(source: Path) -> None:
    sys.path.insert(0, str(source))
    import lsq_xp

    if not Path(lsq_xp.__file__).is_relative_to(source):
        raise ImportError(f"lsq_xp came from {lsq_xp.__file__}, not from {source}")


def _groups() -> dict[str, list[Workload]]:
    from benchmarks import shapes
    from benchmarks.workloads import WORKLOADS

    singles = {name: [workload] for name, workload in WORKLOADS.items()}
    return singles | {"shapes": [shape.workload() for shape in shapes.SHAPES]}


def cases(names: list[str] | None) -> list[Case]:
    """What there is to time under those names; by default every workload."""
    from benchmarks.machine import is_installed, why_not

    groups, found = _groups(), []
    for name in names or [name for name in groups if name != "shapes"]:
        if name not in groups:
            raise SystemExit(f"No benchmark named {name!r}; choose from {', '.join(groups)}")
        for workload in groups[name]:
            if reason := why_not(workload):
                print(f"Skipped {workload.name}: {reason}", flush=True)
                continue
            found.append(Case(workload.name, False, workload.tolerance))
            if workload.also_under_jit and is_installed(JAX_JIT.name):
                found.append(Case(workload.name, True, workload.tolerance))
    return found


def prepare(case: Case, settings: Settings) -> Answer:
    """Make the case's input, compile it if need be, and return its answer."""
    _prepared.clear()
    workload = next(one for group in _groups().values() for one in group if one.name == case.name)
    library = JAX_JIT if case.under_jit else workload.library
    problem = workload.make_problem(settings.scaled(workload.signals), workload.points)
    arrays = {name: library.load(array) for name, array in problem.arrays.items()}
    _prepared.append(library.bind(workload.ours, arrays))
    if workload.warm_up_seconds:
        timing.repeat(_prepared[0], workload.warm_up_seconds * settings.scale)
    return {name: library.to_numpy(array) for name, array in _prepared[0]().items()}


def take_turn() -> float:
    return timing.take_turn(_prepared[0])
