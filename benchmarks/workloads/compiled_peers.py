"""Packages that fit many signals in compiled code: nrt, vam.whittaker and whitsmooth-rust."""

import array
import functools
import importlib
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from benchmarks.records import Answer, Array, Contender
from benchmarks.workloads.models import Model

TUNING = {"huber": 1.345, "bisquare": 4.685}
# As many values of log₁₀ α as the grid of our own search has.
V_CURVE_GRID = array.array("d", np.linspace(-1, 5, 25))
# whitsmooth-rust has no test of convergence. More rounds than these bring it no nearer to us.
ROUNDS = 6
# Its divided differences are half of the plain second differences, and the penalty squares them.
TO_DIVIDED_DIFFERENCES = 4


def nanlstsq(model: Model) -> Contender:
    def solve(x: Array, y: Array) -> Answer:
        from nrt.stats import nanlstsq

        with _one_blas_thread():
            return {"coef": nanlstsq(np.ascontiguousarray(model.matrix(x)), y.T).T}

    return Contender("nrt, nanlstsq", solve, requires=("nrt",))


def rirls(model: Model, loss: str) -> Contender:
    def solve(x: Array, y: Array) -> Answer:
        from nrt.fit_methods import rirls

        design, (weights, scale) = np.ascontiguousarray(model.matrix(x)), _weights_and_scale(loss)
        with _one_blas_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot cache")
            return {"coef": rirls(design, y.T, weights, TUNING[loss], scale)[0].T}

    # It stops once no coefficient rises, though some may still fall. Run on, it agrees to 1e-10.
    return Contender("nrt, rirls", solve, requires=("nrt",), tolerance=1e-2)


def ws2d(alpha: float) -> Contender:
    def solve(x: Array, y: Array) -> Answer:
        from vam.whittaker import ws2d

        return _each_signal(lambda signal, weights: ws2d(signal, alpha, weights), y)

    return _of_vam("vam.whittaker, in a loop", solve)


def v_curve() -> Contender:
    def solve(x: Array, y: Array) -> Answer:
        from vam.whittaker import ws2doptv

        return _each_signal(lambda signal, weights: ws2doptv(signal, weights, V_CURVE_GRID)[0], y)

    # Another criterion than ours chooses α, so the curves are only alike.
    return _of_vam("vam.whittaker, V-curve, in a loop", solve, tolerance=0.02)


def whitsmooth(alpha: float) -> Contender:
    solve = partial(_whitsmooth, "whittaker_solve_f64", alpha)
    return Contender("whitsmooth-rust", solve, requires=("whitsmooth-rust",))


def robust_whitsmooth(alpha: float) -> Contender:
    solve = partial(
        _whitsmooth, "robust_whittaker_irls_f64", alpha, iterations=ROUNDS, merge_x_tol=None
    )
    # Its scale is not quite ours, so the curves are only alike. Least squares would differ by 0.1.
    name = f"whitsmooth-rust, {ROUNDS} rounds"
    return Contender(name, solve, requires=("whitsmooth-rust",), tolerance=0.03)


def _whitsmooth(function: str, alpha: float, x: Array, y: Array, **options: Any) -> Answer:
    import whitsmooth_rust

    smooth, steps = getattr(whitsmooth_rust, function), np.arange(len(x), dtype=float)
    lam = TO_DIVIDED_DIFFERENCES * alpha
    return {"coef": smooth(steps, y, lam=lam, ridge=0.0, normalize=None, **options)}


def _of_vam(name: str, solve: Callable[..., Answer], tolerance: float | None = None) -> Contender:
    needs = ("vam.whittaker",)
    return Contender(name, solve, requires=needs, why_not=_why_not_vam, tolerance=tolerance)


def _why_not_vam() -> str | None:
    # Its wheels for Linux call __log_finite, which a recent glibc does not give them.
    try:
        importlib.import_module("vam.whittaker")
    except ImportError as error:
        return f"install it with `--no-binary vam.whittaker`, since it fails to import: {error}"
    return None


def _each_signal(smooth: Callable[[Array, Array], Any], y: Array) -> Answer:
    present, smoothed = y == y, np.empty_like(y)
    for row, signal, weights in zip(smoothed, np.where(present, y, 0), present * 1.0, strict=True):
        row[:] = smooth(signal, weights)
    return {"coef": smoothed}


@functools.cache
def _weights_and_scale(loss: str) -> tuple[Any, Any]:
    """nrt has no Huber weights, and its own scale is about the median where ours is about zero."""
    import numba
    from nrt.stats import bisquare

    huber = numba.njit(lambda residuals, c: c / np.maximum(np.abs(residuals), c))
    scale = numba.njit(lambda residuals, c: np.median(np.abs(residuals)) / c)
    return {"huber": huber, "bisquare": bisquare}[loss], scale


def _one_blas_thread() -> AbstractContextManager[Any]:
    """As nrt's manual advises, since it has threads of its own."""
    return _blas().limit(limits=1)


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # whose BLAS Numba calls
    return ThreadpoolController().select(user_api="blas")
