"""Batches large enough for NumPy to split into tiles and threads, against a loop on a sample."""

from dataclasses import replace

import numpy as np
import pytest

from tests.properties.draws import Recipe
from tests.properties.jobs import Decay, Degree, Linear, Outcome, Periodogram, assert_agree

pytestmark = pytest.mark.only("numpy")

CUBIC = Linear("Chebyshev", 3)
# The counts are odd, so that the last tile is short.
LARGE = {
    "shared": (CUBIC, Recipe("float64", (30_011,), 59, noise=1e-3)),
    "cube": (Linear("Polynomial", 6), Recipe("float32", (101, 199), 56, axis=1, gaps="runs")),
    "long": (Linear("sum", 1), Recipe("float64", (13,), 60_000, axis=0, gaps="scattered")),
    "own x": (CUBIC, Recipe("float32", (9,), 60_000, own_x=True, weighting="own sigma")),
    "l1": (Linear("Legendre", 2, "l1"), Recipe("float64", (1_501,), 60, gaps="scattered")),
    "huber": (Linear("Legendre", 2, "huber"), Recipe("float64", (2_003,), 52, gaps="scattered")),
    "select_degree": (Degree("Orthogonal", 4), Recipe("float64", (7_001,), 57, gaps="runs")),
    "curve_fit": (Decay(), Recipe("float64", (5_003,), 56, gaps="scattered")),
    "periodogram": (Periodogram(1, 30), Recipe("float64", (2_003,), 59, own_x=True)),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_split_batch_equals_its_loop(backend, name):
    job, recipe = LARGE[name]
    signals = recipe.make(job.curves, job.fewest)
    batch = job.outcome(backend, signals, signals)
    chosen = np.linspace(0, len(signals.y) - 1, 5).astype(int)
    alone = [signals.alone(row) for row in chosen]
    loop = zip(*(job.outcome(backend, one, one) for one in alone), strict=True)
    sample = replace(signals.changed(lambda a: a[chosen] if a.ndim == 2 else a), batch=(5,))
    actual = Outcome(*(member[chosen] for member in batch))
    assert_agree(job, sample, actual, Outcome(*map(np.vstack, loop)))
