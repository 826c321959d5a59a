"""Lomb-Scargle periodograms of real, ragged light curves."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lsq_xp as lsq
from benchmarks import light_curves
from benchmarks.records import Answer, Array, Contender, Problem, Workload


def _problem(signals: int, _points: int) -> Problem:
    curves = light_curves.read(Path(os.environ["LSQ_XP_DATA"]))[:3]
    rows = np.arange(signals) % len(curves[0])
    return Problem({name: a[rows] for name, a in zip(("t", "y", "error"), curves, strict=True)})


def _unpadded(*curves: Array) -> Iterator[Array]:
    return (curve[:, ~np.isnan(curve[0])] for curve in np.stack(curves, axis=1))


def _nifty(t: Array, y: Array, error: Array) -> Answer:
    from nifty_ls import lombscargle

    fmin, fmax, count = light_curves.GRID
    grid = {"fmin": fmin, "fmax": fmax, "Nf": count, "nthreads": 1}
    curves = map(np.ascontiguousarray, _unpadded(t, y, error))
    return {"power": np.array([lombscargle(*curve, **grid).power for curve in curves])}


def _astropy(t: Array, y: Array, error: Array) -> Answer:
    from astropy.timeseries import LombScargle

    grid = np.linspace(*light_curves.GRID)
    peers = (LombScargle(*curve) for curve in _unpadded(t, y, error))
    return {"power": np.array([peer.power(grid, method="cython") for peer in peers])}


PERIODS = Workload(
    name="periods",
    description="ragged light curves, 69,519 frequencies",
    signals=483,
    points=56,
    make_problem=_problem,
    ours=lambda t, y, error: {
        "power": lsq.periodogram(t, y, *light_curves.GRID, sigma=error).power
    },
    rivals=(
        Contender("nifty-ls", _nifty, max_signals=50, requires=("nifty-ls",), tolerance=1e-4),
        Contender("astropy, exact", _astropy, max_signals=3, requires=("astropy",)),
    ),
    floor=3,
    aim=10,
    needs_data=True,
    scaling_checks=False,
)
