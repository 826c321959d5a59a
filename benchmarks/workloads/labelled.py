"""A Dask-backed cube with gaps, through xarray."""

from functools import partial
from typing import Any

from benchmarks.records import Answer, Array, Contender, Workload
from benchmarks.workloads import problems

DEGREE = 3


def _chunked(x: Array, y: Array) -> Any:
    import xarray as xr

    return xr.DataArray(y, {"x": x}, ("pixel", "x")).chunk(pixel=-(-len(y) // 8))


def _ours(x: Array, y: Array) -> Answer:
    import lsq_xp.xarray

    return {"coef": _chunked(x, y).lsq.fit("x", lsq_xp.Polynomial(DEGREE)).coef.values}


def _polyfit(x: Array, y: Array) -> Answer:
    found = _chunked(x, y).polyfit("x", DEGREE, skipna=True)
    return {"coef": found.polyfit_coefficients.values[::-1].T}


DASK = Workload(
    name="dask",
    description="a cubic with 20% NaN, on Dask's threads through xarray",
    signals=80_000,
    points=256,
    make_problem=partial(problems.shared_x_with_gaps, curve=problems.cubic),
    ours=_ours,
    rivals=(Contender("xarray.polyfit", _polyfit, max_signals=8_000),),
    floor=8,
    aim=40,
    scaling_checks=False,
)
