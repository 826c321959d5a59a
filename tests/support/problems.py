"""Seeded inputs. Tests share these shapes and bases so that JAX compiles each call once."""

import numpy as np
from array_api_compat import array_namespace

import lsq_xp as lsq

SIGNALS, POINTS = 8, 24
LINE = lsq.Polynomial(1)
QUADRATIC = lsq.Polynomial(2)
METHODS = ("auto", "normal", "qr", "svd")


def shared_x(points=POINTS):
    """Uneven, unsorted points in [-1, 2], both ends among them."""
    rng = np.random.default_rng(1)
    x = np.linspace(-1, 2, points)
    x[1:-1] += rng.uniform(-1, 1, points - 2) / points
    return rng.permutation(x)


def own_x(batch=(SIGNALS,), points=POINTS):
    """Points with a different range for each signal."""
    rng = np.random.default_rng(2)
    return shared_x(points) * rng.uniform(0.7, 1.3, (*batch, 1)) + rng.uniform(-1, 0, (*batch, 1))


def signals(x, batch=(SIGNALS,), *, seed=3):
    """Noisy parabolas."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.5, 2, (3, *batch, 1)) * rng.choice([-1, 1], (3, *batch, 1))
    return a + b * x + c * x**2 + 0.5 * rng.standard_normal((*batch, x.shape[-1]))


def with_gaps(y, fraction=0.2):
    return np.where(np.random.default_rng(4).random(y.shape) < fraction, np.nan, y)


def some_weights(shape=(SIGNALS, POINTS)):
    return np.random.default_rng(5).uniform(0.25, 4, shape)


def matrices(shape, *, rank=None, cond=5.0, complex_=False, seed=6):
    """A stack whose non-zero singular values fall evenly in logarithm from 1 to 1 / cond."""
    rng = np.random.default_rng(seed)
    *batch, m, n = shape
    rank = min(m, n) if rank is None else rank

    def orthonormal(rows):
        real, imag = rng.standard_normal((2, *batch, rows, rank))
        return np.linalg.qr(real + 1j * imag if complex_ else real)[0]

    return (orthonormal(m) * np.geomspace(1, 1 / cond, rank)) @ np.swapaxes(orthonormal(n), -1, -2)


def right_sides(shape, *, complex_=False):
    real, imag = np.random.default_rng(7).standard_normal((2, *shape))
    return real + 1j * imag if complex_ else real


def elementwise(name):
    """A function such as cos, for a `Functions` term on any backend."""
    return lambda x: getattr(array_namespace(x), name)(x)
