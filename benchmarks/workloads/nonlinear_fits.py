"""Nonlinear fits of peaks and waves, fused and as array code."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

import lsq_xp as lsq
from benchmarks.libraries import JAX_JIT
from benchmarks.records import Answer, Array, Contender, Problem, Workload
from benchmarks.workloads import by_hand

PEAK_START = [1.0, 0.0, 1.0, 0.0]
TRIPLE_START = np.array([1.2, -5, 0.8, 1.5, 0, 0.8, 1, 4, 0.8, 10, 0])
WAVE_START = np.array([1.5, 0.4, 4, 0.5, 10])
LN2 = float(np.log(2))
SPOT_TOLERANCE = 1e-4
LOOP_SLICE = 500


def peak(x: Array, height: Array, centre: Array, width: Array, offset: Array) -> Array:
    return height * array_namespace(x).exp(-0.5 * ((x - centre) / width) ** 2) + offset


def spot(xy: Array, height: Array, x0: Array, y0: Array, width: Array, offset: Array) -> Array:
    squares = (xy[0] - x0) ** 2 + (xy[1] - y0) ** 2
    return height * array_namespace(xy[0]).exp(-squares / (2 * width**2)) + offset


def triple(x: Array, *p: Array) -> Array:
    """Three pseudo-Voigts, each a height, a centre and a half width, on a line."""
    total = p[9] + p[10] * x
    for height, centre, width in zip(p[0:9:3], p[1:9:3], p[2:9:3], strict=True):
        square = ((x - centre) / width) ** 2
        total = total + 0.5 * height * (1 / (1 + square) + array_namespace(x).exp(-LN2 * square))
    return total


def wave(x: Array, height: Array, rate: Array, omega: Array, phase: Array, offset: Array) -> Array:
    xp = array_namespace(x)
    return height * xp.exp(-rate * x) * xp.cos(omega * x + phase) + offset


def _waves(signals: int, points: int) -> Problem:
    rng, x = np.random.default_rng(13), np.linspace(0, 5, points)
    truth = WAVE_START + rng.uniform(-1, 1, (signals, 5)) * [0.5, 0.15, 0.2, 0.3, 0.2]
    y = wave(x, *truth.T[..., None]) + rng.normal(scale=0.05, size=(signals, points))
    return Problem({"y": y}, shared={"x": x})


def _waves_in_a_loop(x: Array, y: Array) -> Answer:
    from scipy.optimize import curve_fit

    def model(
        x: Array, height: float, rate: float, omega: float, phase: float, offset: float
    ) -> Array:
        return height * np.exp(-rate * x) * np.cos(omega * x + phase) + offset

    return {"coef": np.array([curve_fit(model, x, signal, WAVE_START)[0] for signal in y])}


def _triples(signals: int, points: int) -> Problem:
    rng, x = np.random.default_rng(11), np.linspace(-10, 10, points)
    truth = TRIPLE_START + rng.uniform(-1, 1, (signals, 11)) * [*[0.3, 0.4, 0.2] * 3, 0.1, 0.005]
    y = triple(x, *truth.T[..., None]) + rng.normal(scale=0.05, size=(signals, points))
    return Problem({"y": y}, shared={"x": x})


def _with_options(signals: int, points: int) -> Problem:
    peaks, rng = _peaks(signals, points), np.random.default_rng(12)
    y = peaks.per_signal["y"]
    gappy, weights = np.where(rng.random(y.shape) < 0.1, np.nan, y), rng.uniform(0.5, 2, y.shape)
    return Problem({"y": y, "gappy": gappy, "weights": weights}, peaks.shared)


def _peaks(signals: int, points: int) -> Problem:
    rng, x = np.random.default_rng(8), np.linspace(-5, 5, points)
    truth = rng.uniform([0.8, -0.8, 0.7, -0.2], [2, 0.8, 1.4, 0.2], (signals, 4))
    y = peak(x, *truth.T[..., None]) + rng.normal(scale=0.05, size=(signals, points))
    return Problem({"y": y}, shared={"x": x})


def _blanks(signals: int, points: int) -> Problem:
    peaks = _peaks(signals, points)
    y = peaks.per_signal["y"].copy()
    y[50::100] = np.random.default_rng(10).normal(scale=0.05, size=y[50::100].shape)
    return Problem({"y": y, "without": peaks.per_signal["y"]}, peaks.shared)


def _peaks_beside_blanks(x: Array, y: Array) -> Answer:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        return _peak_answer(lsq.curve_fit(peak, x, y, PEAK_START).coef[::100, :])


def _spots(signals: int, _points: int) -> Problem:
    rng, xy = np.random.default_rng(9), np.indices((5, 5)).reshape(2, 25).astype(np.float32)
    truth = rng.uniform([400, 1.5, 1.5, 0.9, 8], [600, 2.5, 2.5, 1.1, 12], (signals, 5))
    y = spot(xy, *truth.T[..., None]) + rng.normal(scale=5, size=(signals, 25))
    start = truth * rng.uniform(0.9, 1.1, truth.shape)
    return Problem({"y": y.astype(np.float32), "start": start.astype(np.float32)}, {"xy": xy})


def _peaks_by_optimistix(x: Array, y: Array) -> Answer:
    import jax
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def one(signal: Array) -> Array:
        start = jax.numpy.array(PEAK_START)
        return optimistix.least_squares(
            lambda p, _: peak(x, *p) - signal, solver, start, throw=False
        ).value

    return _peak_answer(jax.vmap(one)(y))


def _peaks_in_a_loop(x: Array, y: Array) -> Answer:
    from scipy.optimize import curve_fit

    def model(x: Array, height: float, centre: float, width: float, offset: float) -> Array:
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + offset

    return _peak_answer(np.array([curve_fit(model, x, signal, PEAK_START)[0] for signal in y]))


def _peak_answer(coef: Array) -> Answer:
    return {"coef": coef[:, :2], "width": abs(coef[:, 2]), "offset": coef[:, 3]}


def _our_spots(xy: Array, y: Array, start: Array, **options: Any) -> Answer:
    return _spot_answer(
        lsq.curve_fit(spot, (xy[0], xy[1]), y, start, tol=SPOT_TOLERANCE, **options).coef
    )


def _spot_answer(coef: Array) -> Answer:
    return {"height": coef[:, 0], "shape": coef[:, 1:4]}


def _spots_in_a_loop(xy: Array, y: Array, start: Array) -> Answer:
    from scipy.optimize import curve_fit

    def model(xy: Array, height: float, x0: float, y0: float, width: float, offset: float) -> Array:
        return height * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * width**2)) + offset

    loose = {"ftol": SPOT_TOLERANCE, "xtol": SPOT_TOLERANCE}
    pairs = zip(y, start.astype(float), strict=True)
    coef = np.array([curve_fit(model, xy, signal, p0, **loose)[0] for signal, p0 in pairs])
    return _spot_answer(coef)


PEAKS = Workload(
    name="peaks",
    description="Gaussian + offset, from one common start",
    signals=20_000,
    points=64,
    make_problem=_peaks,
    ours=lambda x, y: _peak_answer(lsq.curve_fit(peak, x, y, PEAK_START).coef),
    whole_result=lambda x, y: lsq.curve_fit(peak, x, y, PEAK_START),
    rivals=(
        Contender(
            "Numba by hand",
            lambda x, y: _peak_answer(by_hand.fit("peak", x, y, PEAK_START)),
            requires=("numba",),
        ),
        Contender(
            "optimistix LM, vmapped",
            _peaks_by_optimistix,
            JAX_JIT,
            max_signals=2_000,
            requires=("optimistix",),
        ),
        Contender(
            "curve_fit in a loop", _peaks_in_a_loop, max_signals=LOOP_SLICE, requires=("scipy",)
        ),
    ),
    floor=1,
    aim=2,
    tolerance=1e-4,
)

BLANKS = Workload(
    name="blanks",
    description="peaks with one signal in 100 only noise, against our own peaks",
    signals=20_000,
    points=64,
    make_problem=_blanks,
    ours=lambda x, y, without: _peaks_beside_blanks(x, y),
    rivals=(Contender("without blanks", lambda x, y, without: _peaks_beside_blanks(x, without)),),
    floor=0.7,
    aim=0.9,
    scaling_checks=False,
    tolerance=PEAKS.tolerance,
)

SPOTS = Workload(
    name="spots",
    description="2-D Gaussians of 5 x 5 in float32, from starts within 10%",
    signals=100_000,
    points=25,
    make_problem=_spots,
    ours=_our_spots,
    rivals=(
        Contender(
            "Numba by hand",
            lambda xy, y, start: _spot_answer(by_hand.fit("spot", xy, y, start, SPOT_TOLERANCE)),
            requires=("numba",),
        ),
        Contender(
            "curve_fit in a loop", _spots_in_a_loop, max_signals=LOOP_SLICE, requires=("scipy",)
        ),
    ),
    floor=1,
    aim=2.5,
    tolerance=1e-3,
    scaling_checks=False,
)

TRIPLE = Workload(
    name="triple",
    description="three pseudo-Voigts on a line, 11 parameters",
    signals=5_000,
    points=256,
    make_problem=_triples,
    ours=lambda x, y, **options: {
        "coef": lsq.curve_fit(triple, x, y, TRIPLE_START, **options).coef
    },
    rivals=(
        Contender(
            "Numba by hand",
            lambda x, y: {"coef": by_hand.fit("triple", x, y, TRIPLE_START)},
            requires=("numba",),
        ),
    ),
    floor=1,
    aim=2,
    tolerance=1e-6,
    scaling_checks=False,
)

WAVES = Workload(
    name="waves",
    description="a damped cosine + offset, from one common start",
    signals=20_000,
    points=64,
    make_problem=_waves,
    ours=lambda x, y: {"coef": lsq.curve_fit(wave, x, y, WAVE_START).coef},
    rivals=(
        Contender(
            "curve_fit in a loop", _waves_in_a_loop, max_signals=LOOP_SLICE, requires=("scipy",)
        ),
    ),
    floor=None,
    aim=1,
    tolerance=1e-5,
    scaling_checks=False,
)


def _our_peaks(x: Array, y: Array, **options: Any) -> Answer:
    return _peak_answer(lsq.curve_fit(peak, x, y, PEAK_START, **options).coef)


def _typical(answer: Answer) -> Answer:
    """Gaps and weights change each answer, but hardly their mean."""
    return {"width": answer["width"].mean(keepdims=True)}


OPTIONS = Workload(
    name="options",
    description="peaks with 10% gaps, own weights and bounds, against our own peaks",
    signals=20_000,
    points=64,
    make_problem=_with_options,
    ours=lambda x, y, gappy, weights: _typical(
        _our_peaks(x, gappy, weights=weights, bounds=([0, -5, 0.1, -1], [9, 5, 5, 1]))
    ),
    rivals=(Contender("plain peaks", lambda x, y, gappy, weights: _typical(_our_peaks(x, y))),),
    floor=0.5,
    aim=0.8,
    tolerance=0.02,
    scaling_checks=False,
)

AS_ARRAY_CODE = tuple(
    replace(
        fused,
        name=f"{fused.name}-arrays",
        description=f"{fused.name} with compile=False",
        ours=partial(ours, compile=False),
        rivals=fused.rivals[:1],
        whole_result=None,
        floor=0.22,
        aim=0.5,
        scaling_checks=False,
    )
    for fused, ours in ((PEAKS, _our_peaks), (SPOTS, _our_spots), (TRIPLE, TRIPLE.ours))
)
