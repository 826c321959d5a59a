"""The records that describe a benchmark and its outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Self

import numpy as np

from benchmarks.libraries import NUMPY, Library

Array = Any
# Arrays by name, signals first. Contenders are compared on the names they have in common.
Answer = dict[str, Array]


@dataclass(frozen=True)
class Problem:
    """A workload's input, as the keyword arguments of each contender."""

    per_signal: dict[str, np.ndarray]
    shared: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.shared | self.per_signal

    def first(self, signals: int) -> Self:
        sliced = {name: array[:signals] for name, array in self.per_signal.items()}
        return type(self)(sliced, self.shared)


class Role(Enum):
    OURS = "ours"
    PEER = "peer"
    # Written by hand for one workload: what the processor can do, which no library offers.
    C = "C"
    # Shown for scale, but never the rival that a floor is measured against.
    CONTEXT = "context"


@dataclass(frozen=True)
class Contender:
    """One way to solve a workload. All of `solve` is timed; moving its input is not."""

    name: str
    solve: Callable[..., Answer]
    library: Library = NUMPY
    role: Role = Role.PEER
    # A slow contender solves only this many, and its time is scaled up to the batch.
    max_signals: int | None = None
    # Distributions beside the library's own, each as "name" or "name>=1.2".
    requires: tuple[str, ...] = ()
    # In place of the workload's, for a contender that only approaches the answer.
    tolerance: float | None = None
    # Any other reason why it cannot run here, asked once its distributions are known to be there.
    why_not: Callable[[], str | None] = lambda: None
    # For Role.C: our throughput to reach, as a multiple of this contender's.
    floor: float | None = None
    aim: float | None = None


@dataclass(frozen=True)
class Workload:
    """A job, its rivals, and our throughput to reach as a multiple of the fastest peer's."""

    name: str
    description: str
    signals: int
    points: int
    make_problem: Callable[[int, int], Problem]
    ours: Callable[..., Answer]
    rivals: tuple[Contender, ...]
    floor: float | None  # None where the figure is only reported
    aim: float
    # What `ours` runs on. The floor holds in full there.
    library: Library = NUMPY
    also_under_jit: bool = False
    needs_data: bool = False  # the folder that LSQ_XP_DATA names
    scaling_checks: bool = True  # of memory and growth
    # The call's whole result, where `ours` returns only the part that the peers have too.
    whole_result: Callable[..., Any] | None = None
    # The largest difference between two answers, relative to the largest value in ours.
    tolerance: float = 1e-8
    # How long `ours` is repeated before it is timed: a small fit gets a kernel only by repetition.
    warm_up_seconds: float = 0


@dataclass(frozen=True)
class Settings:
    scale: float
    repeats: int
    with_peers: bool

    def scaled(self, size: float) -> int:
        return max(1, round(size * self.scale))


@dataclass(frozen=True)
class Target:
    """A measured figure beside the bound it has to keep."""

    name: str
    figure: str
    met: bool

    def __str__(self) -> str:
        return f"  {'met' if self.met else 'MISSED':<8}{self.name:<30}{self.figure}"
