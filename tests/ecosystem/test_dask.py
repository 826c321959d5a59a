"""Lazy calls equal eager ones, keep their chunks, and compute nothing early."""

import importlib
import os
import queue
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import lsq_xp as lsq
from lsq_xp._backend import leaves
from tests.nonlinear.test_curve_fit import decay, decay_terms
from tests.support.checks import refused
from tests.support.problems import LINE, QUADRATIC, right_sides, with_gaps

X = np.linspace(0, 4, 50)
Y = with_gaps(3 * np.exp(-X) + 0.05 * right_sides((6, 8, 50)))
PER_SIGNAL = np.linspace(2, 3, 48).reshape(6, 8)
STACK = right_sides((6, 8, 5, 3))


@pytest.fixture
def da():
    # Imported late, since only the NumPy suite has Dask.
    return importlib.import_module("dask.array")


def members(fit, x=X):
    found = fit.coef, fit.stderr, fit.cov, fit.rss, fit.dof, fit.status, fit.ok, fit.iterations
    return *found, fit(x), fit.band(x), fit(x[1] if x.ndim == 1 else 0.5)


def own_x(lazy):
    x = lazy(X * PER_SIGNAL[..., None])
    fit = lsq.fit(x, lazy(Y), lsq.Chebyshev(2) + lsq.Fourier(1, lazy(PER_SIGNAL)), sigma=1 + X)
    return *members(fit, x), fit.derivative(X), fit.basis.evaluate(fit.coef, X)


def time_first(lazy):
    dates, y = np.datetime64("2024-01-01") + np.arange(50), np.moveaxis(Y, -1, 0)
    return members(lsq.fit(dates, lazy(y), LINE, axis=0, where=y > 0, loss="l1"), dates)


def degrees(lazy):
    fit = lsq.select_degree(X, lazy(Y), 4)
    return *members(fit), fit.degree, fit.variances, fit.basis.matrix(X)


CALLS = {
    "fit": lambda lazy: members(lsq.fit(X, lazy(Y), LINE)),
    "one signal": lambda lazy: members(lsq.fit(X, lazy(Y[0, 0]), LINE)),
    "masked": lambda lazy: lsq.fit(X, lazy(np.ma.masked_less(Y, 0)), LINE).coef,
    "lazy x": lambda lazy: lsq.fit(lazy(X), lazy(Y), lsq.Legendre(2)).basis.domain,
    "eager fit": lambda lazy: lsq.fit(X, Y, LINE)(lazy(X * PER_SIGNAL[..., None])),
    "own x": own_x,
    "time first": time_first,
    "select_degree": degrees,
    "curve_fit": lambda lazy: members(
        lsq.curve_fit(decay, X, lazy(Y), [lazy(PER_SIGNAL), 1], bounds=(0, [PER_SIGNAL + 5, 9]))
    ),
    "lazy start": lambda lazy: (
        lsq.curve_fit(
            decay, X, lazy(Y), [lazy(X).max(), 1], bounds=([2, 0], [9, lazy(X).max()])
        ).coef
    ),
    "fit_separable": lambda lazy: members(lsq.fit_separable(decay_terms, X, lazy(Y), [1])),
    "fit_exponential": lambda lazy: members(lsq.fit_exponential(X, lazy(Y), origin=PER_SIGNAL)),
    "fit_sinusoid": lambda lazy: (
        lsq.fit_sinusoid(X, lazy(np.sin(5 * X) + Y[:2, :2] / 9), (1, 2)).coef
    ),
    "periodogram": lambda lazy: lsq.periodogram(X, lazy(Y), 0.1, 2, 6),
    "lstsq": lambda lazy: (lsq.lstsq(lazy(STACK), X[:5]), lsq.lstsq(STACK[0, 0], lazy(STACK))),
    "pinv": lambda lazy: (lsq.pinv(lazy(STACK)), lsq.gram_schmidt(lazy(STACK))),
    "fft": lambda lazy: (lsq.fft.rfft(lazy(STACK), 7, axis=1), lsq.fft.ifft(lazy(STACK))),
}


@pytest.mark.parametrize("name", CALLS)
def test_lazy_equals_eager(da, no_computing, name):
    with no_computing():
        lazy = CALLS[name](lambda a: da.from_array(a, (2, 4, 20, 2)[: a.ndim], asarray=False))
    lazy, expected = leaves(lazy), leaves(CALLS[name](lambda a: a))
    assert isinstance(lazy[-1], da.Array)
    for promised, actual, wanted in zip(lazy, da.compute(*lazy), expected, strict=True):
        assert (promised.shape, promised.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-10)


def keys_of(result):
    return [a.name for a in leaves(result) if hasattr(a, "dask")]


@pytest.mark.parametrize("name", CALLS)
def test_equal_calls_have_equal_keys(da, name):
    def keys():
        return keys_of(CALLS[name](lambda a: da.from_array(a.copy(), 4, asarray=False)))

    with importlib.import_module("dask").config.set({"tokenize.ensure-deterministic": True}):
        assert keys() == keys()


def test_keys_follow_the_values_of_the_arguments_and_not_their_identity(da):
    def key(x=X, basis=LINE, **options):
        return lsq.fit(x, da.from_array(Y, 4), basis, **options).coef.name

    def decaying(rate):
        return lsq.Functions(lambda x: np.exp(-rate * x))

    season = lsq.Fourier(1, 2.0)
    assert key(X + 1, sigma=X + 1) == key(same := X + 1, sigma=same)
    assert key(basis=season + season) == key(basis=lsq.Fourier(1, 2.0) + lsq.Fourier(1, 2.0))
    assert key(basis=decaying(1)) == key(basis=decaying(1))
    bases = QUADRATIC, lsq.Legendre(1), lsq.Chebyshev(1), season, lsq.Fourier(1, 3.0)
    different = [
        *(key(), key(2 * X), key(loss="l1"), key(sigma=X + 1), key(weights=X + 1), key(sigma=2)),
        *(key(where=X > 1), key(np.ma.masked_less(X, 1)), key(np.ma.masked_less(X, 2))),
        *(key(basis=basis) for basis in (*bases, decaying(1), decaying(2))),
        *(key(basis=decaying(np.array(rate))) for rate in (1.0, 2.0)),
    ]
    assert len(set(different)) == len(different)


def test_the_batch_keeps_its_chunks_and_each_is_fitted_once(da, no_computing):
    calls = queue.Queue()  # a list would be copied with the function

    def term(x):
        calls.put(None)
        return x

    with no_computing():
        fit = lsq.fit(X, da.from_array(Y, (2, 4, 50)), lsq.Functions(term, np.cos))
        assert "batch=(6, 8)" in repr(fit)
    assert fit.coef.chunks == ((2, 2, 2), (4, 4), (2,))
    calls.queue.clear()
    fit.coef.compute()
    alone = calls.qsize()
    da.compute(fit.coef, fit.stderr, fit.rss, fit.status)
    assert calls.qsize() == 2 * alone > 0


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("x", {"x": X[1:]}),
        ("nan_policy", {"nan_policy": "raise"}),
        ("sigma", {"sigma": np.ones((5, 1, 50))}),
    ],
)
def test_a_bad_call_fails_at_once(da, no_computing, argument, options):
    with no_computing(), refused(argument):
        lsq.fit(**{"x": X, "y": da.from_array(Y, 4), "basis": LINE} | options)


# A cluster leaves its workers' limits on threads in the environment, for later tests to inherit.
@mock.patch.dict(os.environ)
def test_on_a_cluster_with_one_thread_to_a_task(da):
    from distributed import Client, LocalCluster

    def blas_threads(x):
        return x * max(
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        )

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "env": {"OPENBLAS_NUM_THREADS": "2"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        fit = lsq.fit(X, da.from_array(Y, (2, 4, 25)), lsq.Functions(lambda x: 1, blas_threads))
        coef, curve = da.compute(fit.coef, fit(X))
    expected = lsq.fit(X, Y, LINE)
    np.testing.assert_allclose(coef, expected.coef, rtol=1e-12)
    np.testing.assert_allclose(curve, expected(X), atol=1e-12)
