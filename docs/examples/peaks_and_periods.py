"""A thousand noisy peaks in one call, and a light curve folded at the period that was found."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lsq_xp as lsq


def peak(x: np.ndarray, height: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


rng = np.random.default_rng(0)
x = np.linspace(-5, 5, 60)
truth = rng.uniform([1, -2, 0.5], [3, 2, 1.2], (1000, 3))
y = peak(x, *truth.T[..., None]) + rng.normal(scale=0.1, size=(1000, 60))
peaks = lsq.curve_fit(peak, x, y, [y.max(axis=1), x[y.argmax(axis=1)], 1])
print(peaks)

# A simulated star, seen on 70 nights of three years.
days = np.sort(rng.choice(1100, 70, replace=False)) + rng.uniform(-0.15, 0.15, 70)
turn = 2 * np.pi * days / 0.5731
magnitude = 17 - 0.3 * np.sin(turn) - 0.12 * np.sin(2 * turn) + rng.normal(scale=0.03, size=70)
period = 1 / lsq.periodogram(days, magnitude, 1 / 1.2, 1 / 0.2, 100_000, harmonics=2).best_frequency
star = lsq.fit(days, magnitude, lsq.Fourier(2, period))
print(f"Period found: {period:.5f} days; the true one is 0.5731.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for k, curve in enumerate(peaks(x)[:4]):
    left.plot(x, y[k], ".", x, curve, color=f"C{k}")
left.set(xlabel="x", ylabel="y", title="4 of 1,000 peaks")
phase = np.linspace(0, 1, 200)
right.plot(days / period % 1, magnitude, "k.", phase, star(phase * period))
right.set(xlabel="phase", ylabel="magnitude", title=f"Folded at {period:.4f} days")
right.invert_yaxis()

picture = Path("build/peaks_and_periods.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=110)
print(f"Saved {picture}")
