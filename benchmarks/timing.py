"""Time several calls in turn, so that a drift in the machine's speed touches them all."""

import time
from collections.abc import Callable, Sequence

# BLAS, OpenMP and XLA workers spin after their last job, on the cores the next call needs.
PAUSE_SECONDS = 0.2
# A quick call is repeated for this long, so that waking those workers is not all it measures.
TURN_SECONDS = 0.05


def best_seconds(calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Each call's shortest time over `repeats` rounds, in which every call takes one turn."""
    rounds = [[take_turn(call) for call in calls] for _ in range(repeats)]
    return [min(turns) for turns in zip(*rounds, strict=True)]


def format_seconds(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.1f} us"
    return f"{seconds * 1e3:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def take_turn(call: Callable[[], object]) -> float:
    time.sleep(PAUSE_SECONDS)
    return repeat(call, TURN_SECONDS)


def repeat(call: Callable[[], object], seconds: float) -> float:
    """Call again and again for that long, and at least once. Returns the mean time."""
    count, elapsed, start = 0, 0.0, time.perf_counter()
    while not count or elapsed < seconds:
        call()
        count += 1
        elapsed = time.perf_counter() - start
    return elapsed / count
