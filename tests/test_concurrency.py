"""Calls are safe beside other threads, across a fork, and under Ctrl-C."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lsq_xp as lsq
from lsq_xp._backend.blas import cores
from tests.support import interrupted, reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import QUADRATIC, matrices, own_x, shared_x, signals, with_gaps
from tests.support.processes import run_program
from tests.support.threads import PATIENCE

X = shared_x()


@pytest.mark.eager
def test_calls_from_several_threads_keep_apart(backend):
    batches = [with_gaps(signals(X, seed=seed)) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda y: backend.fit(X, y, QUADRATIC), batches))
    for fit, y in zip(fits, batches, strict=True):
        assert_fit_equals(backend, fit, reference.loop(reference.powers(X, 2), y))


@pytest.mark.parametrize("callers", [1, 4])
def test_large_calls_leave_blas_thread_counts_as_found(callers):
    y, a = with_gaps(signals(X, (60_000,))), matrices((5_000, 12, 4))

    def work(_):
        return lsq.fit(X, y, QUADRATIC).coef, lsq.pinv(a)

    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(callers) as pool:
            results = list(pool.map(work, range(2 * callers)))
        assert threadpool_info() == before
    for coef, _ in results[1:]:
        np.testing.assert_allclose(coef, results[0][0], atol=1e-12)


def test_blas_thread_counts_return_though_the_first_caller_is_not_the_last():
    before, after = run_program("overlapping")
    assert after == before


def test_failing_callable_leaves_blas_thread_counts_as_found():
    def broken(x):
        raise ZeroDivisionError

    x = np.tile(X, (60_000, 1))
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with pytest.raises(ZeroDivisionError):
            lsq.fit(x, x, lsq.Functions(broken))
        assert threadpool_info() == before


def large_calls(seed):
    """Calls of several tiles each. Seeds share shapes but not answers, so a mix-up would show."""
    rng = np.random.default_rng(seed)
    y, x = signals(X, (30_000,), seed=seed), own_x((10_000,))
    gappy, a = with_gaps(y), rng.normal(size=(8_000, 12, 4))
    waves = np.sin(rng.uniform(3, 5, (5_000, 1)) * X) + 0.01 * y[:5_000]
    decays = np.exp(-rng.uniform(0.5, 1, (6_000, 1)) * X) + 0.001 * y[:6_000]

    def decay(x, a, b):
        return a * np.exp(-b * x)

    return {
        "gaps": lambda: lsq.fit(X, gappy, QUADRATIC).stderr,
        "own x": lambda: lsq.fit(x, y[:10_000], lsq.Chebyshev(4)).coef,
        "l1": lambda: lsq.fit(X, y[:2_500], QUADRATIC, loss="l1").cost,
        "select_degree": lambda: lsq.select_degree(X, gappy[:10_000], 4).variances,
        "curve_fit": lambda: lsq.curve_fit(decay, X, decays, [1, 1]).coef,
        "fit_sinusoid": lambda: lsq.fit_sinusoid(X, waves[:60], (1, 3)).coef,
        "periodogram": lambda: lsq.periodogram(X, waves[:500], 0.1, 1, 100).power,
        "lstsq": lambda: lsq.lstsq(a, y[:8_000, :12, None]).x,
        "pinv": lambda: lsq.pinv(a, method="svd"),
        "fft": lambda: lsq.fft.fft(y[:3_000], 31),
    }


def test_different_large_calls_at_once_give_the_answers_of_lone_calls():
    calls = [item for seed in (0, 1) for item in large_calls(seed).items()]
    together = threading.Barrier(len(calls), timeout=PATIENCE)

    def with_the_others(call):
        together.wait()
        return call()

    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(len(calls)) as pool:
            futures = [pool.submit(with_the_others, call) for _, call in calls]
        assert threadpool_info() == before
    for (name, call), future in zip(calls, futures, strict=True):
        np.testing.assert_allclose(future.result(), call(), rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.fixture(scope="module")
def forks():
    if not hasattr(os, "fork"):
        pytest.skip("this system cannot fork")
    return run_program("forked")


@pytest.mark.parametrize("when", ["during", "after", "after a new limit"])
def test_a_forked_child_can_fit_and_has_blas_thread_counts_as_found(forks, when):
    found, child = forks[when]
    assert child == {"blas": found, "is_right": True, "blas_after": found}


@pytest.fixture(scope="module", params=interrupted.CALLS)
def ctrl_c(request):
    """What followed Ctrl-C in each kind of long call."""
    if os.name != "posix":
        pytest.skip("only on POSIX can a process send itself a SIGINT")
    if cores() < 2:
        pytest.skip("on one core a call has no helper thread to stop")
    return run_program("interrupted", request.param)


def test_ctrl_c_stops_a_long_call_promptly(ctrl_c):
    assert ctrl_c["interrupted"]
    assert ctrl_c["work_after"] <= interrupted.ALLOWANCE, "a helper thread worked on"


def test_ctrl_c_leaves_no_thread_running(ctrl_c):
    assert ctrl_c["interrupted"]
    assert ctrl_c["helpers_running"] == 0


def test_ctrl_c_leaves_blas_as_found_and_the_next_call_works(ctrl_c):
    assert ctrl_c["blas_after"] == ctrl_c["blas_at_last"] == ctrl_c["blas_before"]
    assert ctrl_c["next_is_right"]
