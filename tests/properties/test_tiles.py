"""Batches large enough for NumPy to split into tiles and threads, against a loop on a sample."""

from dataclasses import replace

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend import numpy as numpy_backend
from tests.properties.draws import Recipe
from tests.properties.jobs import (
    RESTRICTIONS,
    Decay,
    Degree,
    Linear,
    Outcome,
    Periodogram,
    Restricted,
    assert_agree,
)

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
    **{
        option: (Restricted(option), Recipe("float64", (6_007,), 57, gaps="scattered"))
        for option in RESTRICTIONS
    },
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


@pytest.mark.parametrize("kept_bytes", [1, 5_000])
def test_bounding_its_memory_changes_no_nonlinear_fit(backend, monkeypatch, kept_bytes):
    def decay(x, size, rate):
        return size * np.exp(-rate * x)

    rng, x = np.random.default_rng(0), np.linspace(0, 2, 4_000)
    truth = rng.uniform(1, 2, (2, 5, 1, 9))
    # With the samples in the middle, only a copy could merge the batch axes.
    y = decay(x[:, None], *truth) + rng.normal(scale=0.01, size=(5, x.size, 9))
    y[2, :, 3], y[4, ::2, 8] = np.nan, np.nan
    start = np.moveaxis(1.1 * truth[:, :, 0], 0, -1)
    whole = lsq.curve_fit(decay, x, y, start, axis=1)
    monkeypatch.setattr(numpy_backend, "_BETWEEN_PASSES_BYTES", kept_bytes)
    split = lsq.curve_fit(decay, x, y, start, axis=1)

    assert whole.ok.sum() == 44
    for member in "status", "dof", "coef", "rss", "stderr":
        np.testing.assert_allclose(getattr(split, member), getattr(whole, member), rtol=1e-7)
