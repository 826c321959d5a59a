"""How long a model that has not been seen before takes to trace and compile into a kernel."""

import importlib.util
import time
from collections.abc import Callable

import lsq_xp as lsq
from benchmarks.records import Array, Settings, Target
from benchmarks.workloads import nonlinear_fits as fits

LIMIT = 1.0  # seconds


def run(_settings: Settings) -> list[Target]:
    if not importlib.util.find_spec("llvmlite"):
        print("\nnew-model: skipped, since it needs llvmlite")
        return []
    peaks, spots, triples = (
        w.make_problem(8, w.points).arrays for w in (fits.PEAKS, fits.SPOTS, fits.TRIPLE)
    )
    calls = {
        "peaks": (fits.peak, peaks["x"], peaks["y"], fits.PEAK_START),
        "spots": (fits.spot, tuple(spots["xy"]), spots["y"], spots["start"]),
        "triple": (fits.triple, triples["x"], triples["y"], fits.TRIPLE_START),
    }
    print("\nnew-model: the first fused call, on 8 signals")
    targets = []
    for name, (model, *arguments) in calls.items():
        start = time.perf_counter()
        lsq.curve_fit(_unseen(model), *arguments, compile=True)
        seconds = time.perf_counter() - start
        print(f"  {name:8}{seconds:6.2f} s", flush=True)
        targets.append(
            Target(f"new model, {name}", f"{seconds:.2f} s (limit {LIMIT:g} s)", seconds < LIMIT)
        )
    return targets


def _unseen(model: Callable[..., Array]) -> Callable[..., Array]:
    """Nearly the same model, for which no other benchmark has left a kernel."""
    return lambda x, *parameters: 1.001 * model(x, *parameters)
