"""One parabola with a fifth of its points thrown upward, under each of the three losses."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lsq_xp as lsq

rng = np.random.default_rng(3)
x = np.linspace(0, 10, 80)
truth = 1 + 1.2 * x - 0.1 * x**2
y = truth + rng.normal(scale=0.2, size=x.size)
y += (rng.random(x.size) < 0.2) * rng.uniform(2, 7, x.size)

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
axes.plot(x, y, "k.", label="data")
axes.plot(x, truth, "k:", label="truth")
for loss in "l2", "huber", "l1":
    fit = lsq.fit(x, y, lsq.Polynomial(2), loss=loss)
    print(f"{loss:>5}: at most {np.abs(fit(x) - truth).max():.2f} from the truth")
    axes.plot(x, fit(x), label=f'loss="{loss}"')
axes.set(xlabel="x", ylabel="y", title="Outliers pull least squares, and hardly the other two")
figure.legend(loc="outside right upper", frameon=False)

picture = Path("build/three_losses.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=110)
print(f"Saved {picture}")
