"""A program that sends itself SIGINT during a long call, and prints what happened next.

Work is measured as the calls of Python functions that a helper thread makes. Unlike time, that is
the same on any machine, and it lets the signal be sent from deep inside the helper's tile.
"""

import faulthandler
import json
import signal
import sys
import threading
import time

import numpy as np
from threadpoolctl import threadpool_limits

import lsq_xp as lsq
from lsq_xp._backend.threads import run_in_threads
from tests.support.problems import QUADRATIC, shared_x, signals, with_gaps
from tests.support.threads import PATIENCE, blas_threads, large_fit_is_right

#: Enough to finish a short tile, or some tens of steps in a long one. Every call here has many
#: times this left to do when the signal comes.
ALLOWANCE = 20_000
X = shared_x()


def copies(y, count):
    return np.broadcast_to(y, (count, y.size))


def linear():
    lsq.fit(X, copies(with_gaps(signals(X, ())), 20_000_000), QUADRATIC)


def l1():
    lsq.fit(X, copies(signals(X, ()), 300_000), QUADRATIC, loss="l1")


def runaways():
    # No finite rate fits a step at the last point, so these use up their iterations.
    x = np.linspace(0, 3, 100)
    y = copies(1.0 * (x == 3), 1_200)
    lsq.curve_fit(lambda x, a, b: a * np.exp(b * x), x, y, [1, 1])


def periodogram():
    lsq.periodogram(X, signals(X, (2,)), 0, 100, 10_000_000, harmonics=3)


def sinusoid():
    lsq.fit_sinusoid(X, signals(X, (60,)), (1e-6, 1))


def lopsided_sinusoid():
    # The scan grows with the span of x, so only the first tile, the helper's, is long.
    x = np.vstack([X, copies(1e-6 * X, 59)])
    lsq.fit_sinusoid(x, signals(X, (60,)), (1e-6, 1))


# Each call, and the work that one helper does before the signal.
CALLS = {
    "linear": (linear, 3_000),
    "l1": (l1, 5_000),
    "runaways": (runaways, 30_000),  # past the first, brief descent
    "periodogram": (periodogram, 3_000),
    "sinusoid": (sinusoid, 3_000),
    "lopsided_sinusoid": (lopsided_sinusoid, 3_000),
}


class Watch:
    """A profiler for helper threads, which sends the signal and counts the work after it."""

    def __init__(self, head_start, await_idle_caller):
        self.head_start, self.await_idle_caller = head_start, await_idle_caller
        self.helper = threading.local()
        self.work_after = None

    def __call__(self, _frame, event, _argument):
        if event != "call":
            return
        if self.work_after is None:
            self.helper.work = getattr(self.helper, "work", 0) + 1
            if self.helper.work == self.head_start:
                self.interrupt()
            return
        self.work_after += 1
        if self.work_after > ALLOWANCE:
            raise SystemExit  # the verdict is in, and the rest could take minutes

    def interrupt(self):
        while self.await_idle_caller and not caller_is_idle():
            time.sleep(0.01)
        self.work_after = 0
        # The system may hand a signal to any thread. Handed to this one, it wakes no other.
        signal.raise_signal(signal.SIGINT)
        # The caller has its turn to react, so that a busy machine does not add to the count.
        time.sleep(0.2)


def caller_is_idle():
    frame = sys._current_frames()[threading.main_thread().ident]
    return frame.f_code is run_in_threads.__code__


def helpers_running():
    # Not `is_alive`, which an interrupted `join` turns false for a thread that still runs.
    return len(sys._current_frames()) - 1


def main(name):
    call, head_start = CALLS[name]
    watch = Watch(head_start, await_idle_caller=call is lopsided_sinusoid)
    # A process that was started in the background inherits an order to ignore SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # A new helper then keeps the interpreter until it has taken the first tile.
    sys.setswitchinterval(1)
    threadpool_limits(2, user_api="blas")
    report = {"interrupted": False, "blas_before": blas_threads()}

    threading.setprofile(watch)
    try:
        call()
    except KeyboardInterrupt:
        report["interrupted"] = True
    report |= {"helpers_running": helpers_running(), "blas_after": blas_threads()}
    threading.setprofile(None)

    while helpers_running():
        time.sleep(0.01)
    report["work_after"] = watch.work_after
    return report | {"next_is_right": large_fit_is_right(), "blas_at_last": blas_threads()}


if __name__ == "__main__":
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    json.dump(main(sys.argv[1]), sys.stdout)
