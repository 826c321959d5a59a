"""Partial sums of a square wave's Fourier series. They close in, yet always overshoot the jump."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lsq_xp as lsq

x = np.linspace(-np.pi, np.pi, 4001)
figure, axes = plt.subplots(figsize=(9, 4.5), layout="constrained")
axes.plot(x, np.sign(x), color="black", linewidth=1, label="square wave")
for harmonics in 1, 5, 25:
    series = lsq.approximate(np.sign, lsq.Fourier(harmonics, 2 * np.pi, "sin"), breakpoints=[0])
    print(f"{harmonics:2} harmonics: error {series.error:.3f}, peak {series(x).max():.3f}")
    axes.plot(x, series(x), label=f"up to sin {harmonics}x")
axes.set(xlabel="x", ylabel="partial sum", title="The Fourier series of a square wave")
axes.legend(frameon=False)

picture = Path("build/square_wave.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=110)
print(f"Saved {picture}")
