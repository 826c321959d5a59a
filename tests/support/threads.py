"""What tests of threads set going, and observe."""

import threading

import numpy as np
from threadpoolctl import threadpool_info

import lsq_xp as lsq
from tests.support.problems import QUADRATIC, own_x, shared_x, with_gaps

#: Seconds after which a wait is taken for a hang.
PATIENCE = 60


def blas_threads():
    return [found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"]


def large_fit_is_right():
    """Whether a fit of several tiles, with gaps, finds the parabolas that it was given."""
    x = shared_x()
    coef = np.random.default_rng(0).normal(size=(60_000, 3))
    fit = lsq.fit(x, with_gaps(coef @ np.vander(x, 3, increasing=True).T), QUADRATIC)
    return np.allclose(fit.coef, coef)


def start_a_paused_fit(pool):
    """Bring a large fit to the middle of a tile, and return the function that lets it finish."""
    inside, resume = threading.Event(), threading.Event()

    def term(x):
        if x.ndim > 1 and len(x) > 100:  # a tile, and not the few signals that check the term
            inside.set()
            resume.wait(PATIENCE)
        return x

    def finish():
        resume.set()
        np.testing.assert_allclose(call.result().coef, 3)

    x = own_x((60_000,))
    call = pool.submit(lsq.fit, x, 3 * x, lsq.Functions(term))
    assert inside.wait(PATIENCE)
    return finish
