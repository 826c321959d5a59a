"""Runs NumPy's tiles on several threads, with BLAS held to one thread each meanwhile."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _BlasLoan:
    """BLAS's thread count is global: the first caller takes it, and the last gives it back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers: set[object] = set()
        self.threads = 1
        self.limiter: Any = None

    @contextmanager
    def borrow(self) -> Iterator[int]:
        """Yield this caller's share of the threads that BLAS was allowed."""
        caller = object()
        try:
            with self.lock:
                self.callers.add(caller)
                if self.limiter is None:
                    allowed = [library["num_threads"] for library in _blas().info()]
                    self.threads = min([*allowed, cores()])
                    self.limiter = _blas().limit(limits=1)
                share = max(1, self.threads // len(self.callers))
            yield share
        finally:
            with self.lock:
                self.callers.discard(caller)
                if not self.callers:
                    self.give_back()

    def give_back(self) -> None:
        if self.limiter is not None:
            self.limiter.restore_original_limits()
            self.limiter = None

    def after_fork(self) -> None:
        """The threads that held the loan do not exist in a child."""
        self.lock = threading.Lock()
        self.callers = set()
        self.give_back()


_LOAN = _BlasLoan()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOAN.after_fork)


_IN_A_TASK = contextvars.ContextVar("in_a_task", default=False)


def in_a_task() -> bool:
    """Whether this is one piece of a lazy call, which no user is waiting on directly."""
    return _IN_A_TASK.get()


@contextmanager
def as_a_task() -> Iterator[None]:
    """Keep to one thread: the scheduler that runs this has its own, one for each core."""
    token = _IN_A_TASK.set(True)
    try:
        with _LOAN.borrow():
            yield
    finally:
        _IN_A_TASK.reset(token)


#: The errors so far of each `run_in_threads` that this code is running under.
_ERRORS = contextvars.ContextVar[tuple[list[BaseException], ...]]("errors", default=())


class _Abandoned(BaseException):
    """Unwinds a task whose result is no longer wanted."""


def heed_interrupt() -> None:
    """Give up if another thread of this call has failed: Ctrl-C reaches only the main one."""
    if any(_ERRORS.get()):
        raise _Abandoned


def run_in_threads(task: Callable[[Any], None], items: Sequence[Any], most: int) -> None:
    """Do `task` for each item on at most `most` threads. An error or Ctrl-C stops them all."""
    waiting, taking = iter(items), threading.Lock()
    errors: list[BaseException] = []

    def work(finished: threading.Event) -> None:
        try:
            _ERRORS.set((*_ERRORS.get(), errors))
            while True:
                heed_interrupt()
                with taking:
                    item = next(waiting, None)
                if item is None:
                    return
                task(item)
        except BaseException as error:
            errors.append(error)
        finally:
            finished.set()

    with _LOAN.borrow() as share:
        count = 0 if in_a_task() else min(share, most, len(items)) - 1
        finished = [threading.Event() for _ in range(count)]
        # Each thread copies the caller's context, which holds NumPy's error state.
        helpers = [
            threading.Thread(target=contextvars.copy_context().run, args=(work, event))
            for event in finished
        ]
        try:
            for helper in helpers:
                helper.start()
            contextvars.copy_context().run(work, threading.Event())
            # Not `join`, which after Ctrl-C may take a running thread for finished.
            for event in finished:
                event.wait()
        except BaseException as error:
            errors.append(error)
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise next((e for e in errors if isinstance(e, KeyboardInterrupt)), errors[0])
