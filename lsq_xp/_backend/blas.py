"""Holds BLAS to one thread while our own threads run, and leaves it as it was found."""

import functools
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# Read once, as BLAS does. A Dask cluster later sets it to 1 in this process, but for its workers.
_OMP_NUM_THREADS = os.environ.get("OMP_NUM_THREADS", "")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _allowed_cores() -> int:
    """The cores that OMP_NUM_THREADS allows. Some BLAS, such as Accelerate, report no count."""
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


class _ThreadLimit:
    """Limits BLAS to one thread from the first caller's entry to the last one's exit.

    Some BLAS libraries keep one thread count for the process, and others one for each thread.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers: set[object] = set()
        self.original: list[int] = []

    @contextmanager
    def held(self) -> Iterator[int]:
        """Yield this caller's share of the threads that BLAS was allowed."""
        caller = object()
        try:
            with self.lock:
                if not self.callers:
                    self.original = [library.num_threads for library in _libraries()]
                self.callers.add(caller)
                self._limit()
                allowed = min([*filter(None, self.original), _allowed_cores()])
                share = max(1, allowed // len(self.callers))
            yield share
        finally:
            with self.lock:
                if caller in self.callers:
                    self.callers.remove(caller)
                    self._restore()

    def apply_here(self) -> None:
        """Apply the limit in a worker thread, which may have a count of its own."""
        with self.lock:
            self._limit()

    def after_fork(self) -> None:
        """The threads that held the limit do not exist in a child process."""
        self.lock = threading.Lock()
        if self.callers:
            self.callers = set()
            self._restore()

    def _limit(self) -> None:
        _set_threads([1] * len(self.original))

    def _restore(self) -> None:
        _set_threads(self.original)
        if self.callers:
            # The other callers still need the limit. Setting it from a new thread changes the
            # process's counts, but leaves this thread's own restored.
            other = threading.Thread(target=self._limit)
            other.start()
            other.join()


BLAS_LIMIT = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BLAS_LIMIT.after_fork)
