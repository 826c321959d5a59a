"""Maps of trend and seasonal amplitude from a cloudy cube, with xarray and Dask.

Give it a folder with NDVI.npy, CLM.npy and timestamps.json; without one it simulates a scene.
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import lsq_xp as lsq
import lsq_xp.xarray

YEAR = 365.25


def read(folder: Path) -> xr.DataArray:
    times = np.array(json.loads((folder / "timestamps.json").read_text()), "datetime64[s]")
    ndvi, clouds = (np.load(folder / name)[..., 0] for name in ("NDVI.npy", "CLM.npy"))
    return xr.DataArray(np.where(clouds, np.nan, ndvi), {"time": times}, ("time", "y", "x"))


def simulate() -> xr.DataArray:
    rng, days = np.random.default_rng(0), np.arange(0, 1100, 12)
    years, down, across = days[:, None, None] / YEAR, np.c_[0:1:80j], np.r_[0:1:80j]
    ndvi = 0.5 + 0.1 * (across - 0.5) * years + 0.3 * down * np.cos(2 * np.pi * years)
    ndvi = np.where(rng.random(ndvi.shape) < 0.4, np.nan, rng.normal(ndvi, 0.05))
    return xr.DataArray(ndvi, {"time": np.datetime64("2020-01-01") + days}, ("time", "y", "x"))


cube = (read(Path(sys.argv[1])) if sys.argv[1:] else simulate()).chunk(y=40, x=40)
fit = cube.lsq.fit("time", lsq.Polynomial(1) + lsq.Fourier(2, period=YEAR)).compute()
print(f"{int((fit.status == lsq.Status.OK).sum()):,} of {fit.status.size:,} pixels are OK")

trend = YEAR * fit.coef.sel(term="x", drop=True)
amplitude = np.hypot(*(fit.coef.sel(term=wave, drop=True) for wave in ("cos1", "sin1")))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
image = {"robust": True, "origin": "upper"}
trend.rename("NDVI per year").plot.imshow(ax=left, cmap="BrBG", center=0, **image)
amplitude.rename("NDVI").plot.imshow(ax=right, **image)
left.set(title="Trend", aspect="equal")
right.set(title="Amplitude of the yearly cycle", aspect="equal")

picture = Path("build/cloudy_cube.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=100)
print(f"Saved {picture}")
