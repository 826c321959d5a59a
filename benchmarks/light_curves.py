"""The r-band light curves of 483 RR Lyrae stars (Sesar et al. 2010, ApJ 708, 717)."""

import tarfile
from pathlib import Path

import numpy as np

#: The lowest and highest frequency, per day, and how many to search.
GRID = 1 / 1.2, 1 / 0.2, 69_519


def read(folder: Path) -> tuple[np.ndarray, ...]:
    """Times, magnitudes and errors, padded with NaN, and the published periods."""
    stars, periods = np.loadtxt(folder / "rrlyrae" / "table2.dat.gz", usecols=(0, 2), unpack=True)
    with tarfile.open(folder / "rrlyrae" / "table1.tar.gz") as archive:
        tables = {
            Path(member.name).stem: np.loadtxt(archive.extractfile(member), usecols=(8, 9, 10))
            for member in archive
            if member.name.endswith(".dat")
        }
    curves = [tables[f"{star:.0f}"] for star in stars]
    curves = [c[(c[:, 1] > 0) & (c[:, 1] < 50) & (c[:, 2] < 50)] for c in curves]
    padded = np.full((3, len(curves), max(map(len, curves))), np.nan)
    for k, curve in enumerate(curves):
        padded[:, k, : len(curve)] = curve.T
    return *padded, periods
