"""JAX arrays sharded over several CPU devices, which takes a process of its own."""

import pytest

from tests.support.processes import run_python

SCRIPT = """
import re

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import lsq_xp as lsq

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
mesh = Mesh(np.array(jax.devices()), ("signals",))
x = np.linspace(0, 1, 20)
y = np.random.default_rng(0).normal(size=(32, 20))
y[::3, 4] = np.nan
rows = NamedSharding(mesh, PartitionSpec("signals"))


def members(y):
    fit = lsq.fit(x, y, lsq.Chebyshev(2))
    grid = x.reshape(4, 5)
    images = lsq.fit(grid, y.reshape(32, 4, 5), lsq.Chebyshev(2), axis=(2, 1))
    return fit.coef, fit.stderr, fit(x), lsq.fft.rfft(fit(x)), images(grid)


sharded = jax.device_put(y, rows)
compiled = jax.jit(members).lower(sharded).compile()
assert not re.search("all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text())
for found in members(sharded), compiled(sharded):
    for actual, expected in zip(found, members(y), strict=True):
        assert actual.sharding.is_equivalent_to(rows, actual.ndim), actual.sharding
        np.testing.assert_allclose(actual, expected, atol=1e-12)
"""


@pytest.mark.only("jax")
def test_a_sharded_batch_stays_sharded_with_no_gather(backend, tmp_path):
    run_python("-c", SCRIPT, cwd=tmp_path)
