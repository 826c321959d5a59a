"""What JAX would run on an NVIDIA GPU, lowered here without one."""

import re

import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support.problems import elementwise

pytestmark = pytest.mark.only("jax-jit")

SIGNALS, POINTS = 6, 97
SEASONS = lsq.Polynomial(1) + lsq.Fourier(1, period=2.5) + lsq.Functions(elementwise("exp"))


def members(fit, x):
    return fit.coef, fit.rss, fit.cov, fit.stderr, fit(x), fit.band(x)


def stack(x, y):
    return x[..., None] + y[..., None] ** np.arange(1, 4, dtype=np.float32)


#: Each takes x and y of shape (SIGNALS, POINTS).
CALLS = {
    "fit, shared x": lambda x, y: members(lsq.fit(x[0], y, SEASONS), x[0]),
    "fit, own x": lambda x, y: members(lsq.fit(x, y, lsq.Chebyshev(3), sigma=x), x),
    "fit, normal": lambda x, y: lsq.fit(x, y, lsq.Legendre(2), method="normal").coef,
    "fit, qr": lambda x, y: lsq.fit(x[0], y, lsq.Polynomial(2), method="qr").derivative(x[0]),
    "fit, l1": lambda x, y: members(lsq.fit(x, y, lsq.Legendre(1), loss="l1"), x),
    "fit, huber": lambda x, y: lsq.fit(x[0], y, lsq.Orthogonal(1), loss="huber").stderr,
    "refine": lambda x, y: (
        lsq.fit(x, y, lsq.Polynomial(2), refine=True).coef,
        lsq.lstsq(stack(x, y), y[..., None], refine=True).x,
    ),
    "select_degree": lambda x, y: members(lsq.select_degree(x[0], y, 3), x[0]),
    "curve_fit": lambda x, y: members(
        lsq.curve_fit(lambda t, a, b: a * t**b, x, y, [y[:, 0], 1]), x
    ),
    "fit_separable": lambda x, y: lsq.fit_separable(lambda t, b: [t**b], x, y, [1]).coef,
    "fit_exponential": lambda x, y: lsq.fit_exponential(x, y).stderr,
    "fit_sinusoid": lambda x, y: lsq.fit_sinusoid(x, y, (1, 2)).coef,
    "periodogram": lambda x, y: lsq.periodogram(x, y, 1, 2, 30).power,
    "basis": lambda x, y: (SEASONS.matrix(x), SEASONS.evaluate(y[:, :5], x)),
    "lstsq": lambda x, y: lsq.lstsq(stack(x, y), y[..., None])[:2],
    "lstsq, wide": lambda x, y: lsq.lstsq(stack(x, y).mT, y[:, :3, None])[:2],
    "fft": lambda x, y: (lsq.fft.fft(x, 96), lsq.fft.irfft(lsq.fft.rfft(y), radix=2)),
    "approximate": lambda x, y: (
        lsq.approximate(
            lambda t: (y[:, :1] + t) ** 3, lsq.Chebyshev(2), xp=array_namespace(y), dtype=y.dtype
        ).coef
    ),
    "pinv": lambda x, y: lsq.pinv(stack(x, y)),
    "gram_schmidt": lambda x, y: lsq.gram_schmidt(stack(x, y)),
}


def lowered_with_gradient(jax, call):
    def loss(x, y):
        return sum(abs(a).sum() for a in jax.tree.leaves(call(x, y)))

    data = jax.ShapeDtypeStruct((SIGNALS, POINTS), np.float32)
    function = jax.jit(jax.value_and_grad(loss, (0, 1)))
    return jax.export.export(function, platforms=["cuda"])(data, data).mlir_module()


def faults(module):
    lines = [line for line in module.splitlines() if not line.startswith("#loc")]
    found = {
        "reduced precision": [s for s in lines if "dot_general" in s and "HIGHEST" not in s],
        "points by points": [s for s in lines if re.search(rf"\D{POINTS}x(\d+x)*{POINTS}x", s)],
        # With 64 bits enabled, JAX passes each Python number as a scalar that it narrows at once.
        "float64": [s for s in lines if re.search(r"\dx(complex<)?f64", s)],
    }
    return {fault: where[0][:200] for fault, where in found.items() if where}


@pytest.mark.parametrize("name", CALLS)
def test_call_and_gradient_lower_for_cuda(backend, name):
    assert faults(lowered_with_gradient(backend.jax, CALLS[name])) == {}


def test_each_fault_would_be_seen(backend):
    module = lowered_with_gradient(backend.jax, lambda x, y: (x.T @ y).astype(np.float64))
    assert len(faults(module)) == 3
