"""The Python calls of one small fit: most of its time, counted free of the machine's noise."""

import sys
from collections.abc import Callable
from functools import partial

import lsq_xp as lsq
from benchmarks.records import Settings, Target
from benchmarks.workloads.shared_fits import CUBIC, ONE

LIMIT = 400


def run(_settings: Settings) -> list[Target]:
    arrays = ONE.make_problem(ONE.signals, ONE.points).arrays
    fit = partial(lsq.fit, arrays["x"], arrays["y"][0], CUBIC.basis)
    fit()  # the first call also imports modules and fills caches
    calls = count_calls(fit)
    print(f"\ncalls: {calls} Python calls to fit {ONE.description}", flush=True)
    return [Target("calls, one", f"{calls} Python calls (limit {LIMIT})", calls <= LIMIT)]


def count_calls(function: Callable[[], object]) -> int:
    """How often this thread enters a Python function, or resumes a generator."""
    events, outer = [], sys.getprofile()
    sys.setprofile(lambda _frame, event, _argument: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(outer)
    return events.count("call")
