"""Runs NumPy's tiles on several threads, with BLAS held to one thread each meanwhile."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .blas import BLAS_LIMIT

# Ctrl-C does not always wake a thread that waits on a lock, so the wait has a timeout.
_POLL_SECONDS = 0.02
_IN_A_TASK = contextvars.ContextVar("in_a_task", default=False)
_IN_A_PROBE = contextvars.ContextVar("in_a_probe", default=False)


def in_a_task() -> bool:
    """Whether this is one chunk of a lazy call, which no user is waiting on directly."""
    return _IN_A_TASK.get()


def caller_is_waiting() -> bool:
    """Whether a warning about the arguments would reach whoever passed them."""
    return _IN_A_PROBE.get() or not _IN_A_TASK.get()


@contextmanager
def as_a_probe() -> Iterator[None]:
    """Mark the trial run on an empty batch by which a lazy call checks its arguments."""
    token = _IN_A_PROBE.set(True)
    try:
        yield
    finally:
        _IN_A_PROBE.reset(token)


@contextmanager
def as_a_task() -> Iterator[None]:
    """Keep to one thread: the scheduler that runs this has its own, one for each core."""
    token = _IN_A_TASK.set(True)
    try:
        with BLAS_LIMIT.held():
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


def _held_lock() -> threading.Lock:
    lock = threading.Lock()
    lock.acquire()
    return lock


def run_in_threads(task: Callable[[Any], None], items: Sequence[Any], most: int) -> None:
    """Do `task` for each item on at most `most` threads. An error or Ctrl-C stops them all."""
    if _ERRORS.get():
        # This is already one of a call's threads, and the others have work of their own.
        for item in items:
            heed_interrupt()
            task(item)
        return
    waiting, taking = iter(items), threading.Lock()
    errors: list[BaseException] = []

    def work(busy: threading.Lock) -> None:
        try:
            BLAS_LIMIT.apply_here()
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
            busy.release()

    with BLAS_LIMIT.held() as share:
        count = 0 if in_a_task() else min(share, most, len(items)) - 1
        locks = [_held_lock() for _ in range(count)]
        # Each thread copies the caller's context, which holds NumPy's error state.
        helpers = [
            threading.Thread(target=contextvars.copy_context().run, args=(work, busy))
            for busy in locks
        ]
        try:
            for helper in helpers:
                helper.start()
            contextvars.copy_context().run(work, _held_lock())
            # Bare locks: Ctrl-C inside `join` or `Event.wait` can leave their state wrong.
            for busy in locks:
                while not busy.acquire(timeout=_POLL_SECONDS):
                    continue
        except BaseException as error:
            errors.append(error)
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise next((e for e in errors if isinstance(e, KeyboardInterrupt)), errors[0])
