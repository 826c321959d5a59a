"""Batches of signals for Hypothesis to draw.

It draws the structure, which shrinks to a legible failure. A drawn seed gives the values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st

BATCHES = st.sampled_from([(3,), (2, 2), (), (1,), (2, 1, 2)])
# Hypothesis mixes the integers from 100 up that it finds in the library's source into its draws.
# Two smaller parts keep the examples the same when that source changes.
SEEDS = st.builds(lambda high, low: 100 * high + low, st.integers(0, 99), st.integers(0, 99))


def dtypes(backend):
    return st.sampled_from(["float64", "float32"] if backend.has_float64 else ["float32"])


@dataclass(frozen=True)
class Signals:
    """A row for each signal; a 1-D array is shared. `batch` and `axis` give a call's layout."""

    x: np.ndarray
    y: np.ndarray
    options: dict  # any of sigma, weights and where
    batch: tuple
    axis: int = -1
    x_unit: float = 1.0
    y_unit: float = 1.0
    sigma_unit: float = 1.0

    @property
    def eps(self):
        return float(np.finfo(self.y.dtype).eps)

    @property
    def root_weights(self):
        """In double precision, and zero where y is missing."""
        root = np.sqrt(self.options.get("weights", 1.0), dtype=float) / self.options.get("sigma", 1)
        return np.where(np.isnan(self.y), 0, root)

    @property
    def size(self):
        """The weighted norm of each signal."""
        return np.linalg.norm(self.root_weights * np.nan_to_num(self.y), axis=-1)

    def changed(self, change):
        options = {name: change(value) for name, value in self.options.items()}
        return replace(self, x=change(self.x), y=change(self.y), options=options)

    def alone(self, row):
        one = self.changed(lambda a: a[row] if a.ndim == 2 else a)
        return replace(one, y=one.y[None], batch=(), axis=-1)

    def laid_out(self, a, unit=1.0):
        a = a if unit == 1 else a * a.dtype.type(unit)
        return a if a.ndim == 1 else np.moveaxis(a.reshape(*self.batch, -1), -1, self.axis)

    def samples(self):
        """The arguments x and y, and the keywords, of a call."""
        units = {"sigma": self.sigma_unit, "weights": self.sigma_unit**-2, "where": 1}
        options = {name: self.laid_out(a, units[name]) for name, a in self.options.items()}
        x, y = self.laid_out(self.x, self.x_unit), self.laid_out(self.y, self.y_unit)
        return x, y, options | {"axis": self.axis}


@dataclass(frozen=True)
class Recipe:
    dtype: str
    batch: tuple
    points: int
    axis: int = -1
    own_x: bool = False
    gaps: str = "none"
    weighting: str = "none"
    noise: float = 0.1
    seed: int = 0

    def make(self, curves, fewest):
        """Noisy `curves(x, rng, count)` for x near [-1, 1], each with `fewest` points or more."""
        rng = np.random.default_rng(self.seed)
        shape = count, points = math.prod(self.batch), fewest + self.points
        x = np.linspace(-1, 1, points) + rng.uniform(-0.8, 0.8, points) / points
        if self.own_x:
            x = x * rng.uniform(0.7, 1.2, (count, 1)) + rng.uniform(-0.2, 0.2, (count, 1))
        x = x.astype(self.dtype)
        y = curves(x.astype(float), rng, count) + self.noise * rng.standard_normal(shape)
        y[self._missing(rng, count, points)] = np.nan
        options = {}
        if self.weighting != "none":
            whose, name = self.weighting.split()
            values = 10 ** rng.uniform(-0.5, 0.5, shape if whose == "own" else points)
            options[name] = values.astype(self.dtype)
        return Signals(x, y.astype(self.dtype), options, self.batch, self.axis)

    def _missing(self, rng, count, points):
        # A third of the signals stay whole, so that one batch takes several solvers.
        lost = rng.integers(0, self.points + 1, (count, 1)) * (np.arange(count) % 3 < 2)[:, None]
        place = np.broadcast_to(np.arange(points), (count, points))
        if self.gaps == "scattered":
            return rng.permuted(place, axis=-1) < lost
        # A run at an end is the one that spoils the conditioning.
        start = (points - lost) * rng.choice([0, 0.5, 1], (count, 1))
        return (start <= place) & (place < start + lost) & (self.gaps == "runs")


@st.composite
def recipes(draw, backend, noises):
    batch = draw(BATCHES)
    weightings = ["own sigma", "none", "own weights", "shared sigma", "shared weights"]
    return Recipe(
        dtype=draw(dtypes(backend)),
        batch=batch,
        points=draw(st.sampled_from([20, 0, 1, 7, 33, 64])),
        axis=draw(st.integers(-len(batch) - 1, len(batch))),
        own_x=draw(st.booleans()),
        gaps=draw(st.sampled_from(["runs", "scattered", "none"])),
        weighting=draw(st.sampled_from(weightings)),
        noise=draw(st.sampled_from(noises)),
        seed=draw(SEEDS),
    )
