"""Derivatives on a backend, checked against finite differences."""

import functools
import warnings

import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq

#: For tests of derivatives. Eager JAX would compile the same code in many more pieces.
differentiable = pytest.mark.only("jax-jit", "torch")

STEP = 1e-4
TOLERANCE = 1e-7  # the five-point formula leaves about STEP⁴ + eps / STEP, times a condition


def quietly(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        return function(*args)


def gradient(backend, loss, *args):
    """The gradients of a real `loss` by each argument, as ∂/∂real + i·∂/∂imag."""
    if hasattr(backend, "jax"):
        found = backend.call(_grad(backend.jax, loss, len(args)), *args)
        return [np.conj(backend.to_numpy(g)) for g in found]
    tensors = [backend.asarray(a).requires_grad_() for a in args]
    quietly(loss, *tensors).backward()
    return [backend.to_numpy(t.grad) for t in tensors]


@functools.cache
def _grad(jax, loss, count):
    """One function for each loss, so that it is compiled once."""
    return jax.grad(loss, range(count))


def slope(function):
    """The derivative at 0 of a function of one number."""
    near, far = (function(k * STEP) - function(-k * STEP) for k in (1, 2))
    return (8 * near - far) / (12 * STEP)


def random_like(a, rng):
    real, imag = rng.standard_normal((2, *np.shape(a)))
    return real + 1j * imag if np.iscomplexobj(a) else real


def check_derivatives(backend, function, *args, second=True, tolerance=TOLERANCE):
    """Check the derivatives of every array that `function` returns, by every argument.

    First derivatives are held to differences of NumPy's answers. On JAX, forward mode is held to
    the same, and second derivatives to differences of the gradient. Differences of an iterative
    fit also carry its stopping error over STEP, and so need a `tolerance` of their own.
    """
    rng, args = np.random.default_rng(0), [np.asarray(a) for a in args]
    # Each output gets the same share of the loss, so that none can hide behind another.
    mixes = [random_like(a, rng) / np.linalg.norm(a) for a in quietly(function, *args)]
    directions = [random_like(a, rng) * np.where(np.isfinite(a), abs(a) / 4, 0) for a in args]

    def loss(*args):
        xp, pairs = array_namespace(*args), zip(function(*args), mixes, strict=True)
        return xp.real(sum(xp.sum(a * xp.asarray(mix)) for a, mix in pairs) + 0j)

    def moved(t, which=None):
        pairs = enumerate(zip(args, directions, strict=True))
        return [a + t * d if which in (None, k) else a for k, (a, d) in pairs]

    expected = [slope(lambda t, k=k: quietly(loss, *moved(t, k))) for k in range(len(args))]
    scale = np.max(np.abs(expected))
    if hasattr(backend, "jax") and second:
        gradients = _check_second(backend, loss, moved, directions, sum(expected), scale, tolerance)
    else:
        gradients = gradient(backend, loss, *args)
    actual = [np.vdot(g, d).real for g, d in zip(gradients, directions, strict=True)]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def _check_second(backend, loss, moved, directions, expected_slope, scale, tolerance):
    jax = backend.jax

    @jax.jit
    def along(args):
        both = jax.value_and_grad(lambda args: loss(*args))
        return jax.jvp(both, (args,), (directions,))

    (_, gradients), (forward, curvatures) = along(moved(0))
    np.testing.assert_allclose(forward, expected_slope, rtol=0, atol=tolerance * scale)
    for k, actual in enumerate(curvatures):
        expected = slope(lambda t, k=k: np.asarray(along(moved(t))[0][1][k]))
        bound = tolerance * max(np.max(np.abs(expected)), np.max(np.abs(gradients[k])))
        np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, equal_nan=False)
    return [np.conj(g) for g in gradients]
