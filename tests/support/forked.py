"""A program that forks during a call and after it, and prints what each child found."""

import json
import multiprocessing
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from tests.support.threads import PATIENCE, blas_threads, large_fit_is_right, start_a_paused_fit


def look_around():
    return {"blas": blas_threads(), "is_right": large_fit_is_right(), "blas_after": blas_threads()}


def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(look_around).get(PATIENCE)


def in_a_child_during_a_call():
    with ThreadPoolExecutor(1) as pool:
        finish = start_a_paused_fit(pool)
        try:
            assert set(blas_threads()) <= {1}, "the fork must come while BLAS is held"
            found = in_a_child()
        finally:
            finish()
    return found


def main():
    # Python warns of any fork beside threads, which is the very thing to be tried.
    warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
    # No limit is set yet: threadpoolctl may heed only the first thread that sets one.
    report = {"during": (blas_threads(), in_a_child_during_a_call())}
    report["after"] = report["during"][0], in_a_child()
    # A child must not go back to the count that an earlier call found.
    threadpool_limits(1, user_api="blas")
    report["after a new limit"] = blas_threads(), in_a_child()
    return report


if __name__ == "__main__":
    json.dump(main(), sys.stdout)
