"""Holds BLAS to one thread while our own threads run, and leaves it as it was found."""

import functools
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# Read once, as BLAS does: starting a Dask cluster sets it to 1 here, meaning only its workers.
_OMP_NUM_THREADS = os.environ.get("OMP_NUM_THREADS", "")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _allowed_cores() -> int:
    """OMP_NUM_THREADS holds even where BLAS cannot be asked for its count, as Accelerate cannot."""
    # OpenMP reads a list, with a count for each level of nesting.
    outermost = _OMP_NUM_THREADS.partition(",")[0].strip()
    return min(int(outermost) or cores(), cores()) if outermost.isdecimal() else cores()


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@functools.cache
def has_small_gemm() -> bool:
    """Whether BLAS multiplies small matrices without packing them, as OpenBLAS does on AVX-512."""
    kernels = {getattr(library, "architecture", None) for library in _libraries()}
    return bool(kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"})


def _set_threads(counts: Sequence[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # Otherwise threadpoolctl 3.8 ignores every other thread for as long as this one lives.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


class _Loan:
    """The first caller notes the counts. A count may be the process's, or each thread's own."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers: set[object] = set()
        self.found: list[int] = []

    @contextmanager
    def borrow(self) -> Iterator[int]:
        """Yield this caller's share of the threads that BLAS was allowed."""
        caller = object()
        try:
            with self.lock:
                if not self.callers:
                    self.found = [library.num_threads for library in _libraries()]
                self.callers.add(caller)
                self._limit()
                allowed = min([*filter(None, self.found), _allowed_cores()])
                share = max(1, allowed // len(self.callers))
            yield share
        finally:
            with self.lock:
                if caller in self.callers:
                    self.callers.remove(caller)
                    self._give_back()

    def join_in(self) -> None:
        """For a thread that works for a caller."""
        with self.lock:
            self._limit()

    def after_fork(self) -> None:
        """The threads that held the loan do not exist in a child."""
        self.lock = threading.Lock()
        if self.callers:
            self.callers = set()
            self._give_back()

    def _limit(self) -> None:
        _set_threads([1] * len(self.found))

    def _give_back(self) -> None:
        _set_threads(self.found)
        if self.callers:
            # From another thread, this reaches only the counts that the other callers share.
            other = threading.Thread(target=self._limit)
            other.start()
            other.join()


LOAN = _Loan()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=LOAN.after_fork)
