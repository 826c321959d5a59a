"""A Zarr cube larger than its workers' memory: fitted, written back, and again with one killed."""

import logging
import os
import signal
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Settings, Target

CUBE_BYTES = 4 * 10**9
TIMES, COLUMNS, CHUNK_ROWS = 250, 1000, 20
BASIS = lsq.Polynomial(1) + lsq.Fourier(2, period=365.25)
DATES = np.datetime64("2020-01-01", "ns") + np.arange(TIMES) * np.timedelta64(6, "D")


def cloudy(block: np.ndarray, block_id: tuple[int, ...] = (0,)) -> np.ndarray:
    rng = np.random.default_rng(block_id)
    values = rng.random(block.shape, dtype=np.float32).astype(float)
    values += np.cos(2 * np.pi * 6 * np.arange(TIMES) / 365.25)[:, None, None]
    values[rng.random(block.shape, dtype=np.float32) < 0.2] = np.nan
    return values


def run(settings: Settings) -> list[Target]:
    import dask.array as da
    import xarray as xr
    from distributed import Client, LocalCluster

    import lsq_xp.xarray  # noqa: F401 (registers the accessor)

    rows = settings.scaled(CUBE_BYTES / (8 * TIMES * COLUMNS))
    print(f"\ncube: {TIMES} x {rows:,} x {COLUMNS:,} in Zarr, two workers of 1 GB", flush=True)
    blank = da.empty((TIMES, rows, COLUMNS), chunks=(TIMES, CHUNK_ROWS, COLUMNS))
    values = xr.DataArray(
        blank.map_blocks(cloudy, dtype=float), {"time": DATES}, ("time", "y", "x")
    )
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(**workers, **local) as cluster,
        Client(cluster) as client,
    ):
        folder = Path(name)
        uncompressed = {"values": {"compressors": None}}
        values.to_dataset(name="values").to_zarr(
            folder / "cube", consolidated=False, encoding=uncompressed
        )
        cube = xr.open_zarr(folder / "cube", consolidated=False)["values"]
        sample = {"y": [0, rows // 2, rows - 1]}
        expected = lsq.fit(DATES, cube.isel(sample).values, BASIS, axis=0).coef

        seconds = _fit_and_write(client, cube, folder / "calm", kill_after=None)
        _fit_and_write(client, cube, folder / "killed", kill_after=seconds / 2)
        calm, killed = (
            xr.open_zarr(folder / n, consolidated=False).coef.values for n in ("calm", "killed")
        )
    error = np.max(np.abs(calm[sample["y"]] - expected)) / np.max(np.abs(expected))
    same = np.array_equal(calm, killed)
    return [
        Target("cube", f"{seconds:.0f} s, {error:.0e} from the fit in memory", error < 1e-10),
        Target(
            "cube, one worker killed", "the same result" if same else "a different result", same
        ),
    ]


def _fit_and_write(client: Any, cube: Any, path: Path, kill_after: float | None) -> float:
    victim = next(iter(client.run(os.getpid).values()))
    start = time.perf_counter()
    writing = client.compute(
        cube.lsq.fit("time", BASIS).to_zarr(path, compute=False, consolidated=False)
    )
    if kill_after is not None:
        time.sleep(kill_after)
        if writing.done():
            raise SystemExit("cube: the fit ended before a worker could be killed")
        os.kill(victim, signal.SIGKILL)
    writing.result()
    return time.perf_counter() - start
