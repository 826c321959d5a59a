"""Derivatives on a backend, checked against finite differences."""

import functools
import warnings

import numpy as np
import pytest
from array_api_compat import array_namespace, device

import lsq_xp as lsq

#: For tests of derivatives. Eager JAX would compile the same code in many more pieces.
differentiable = pytest.mark.only("jax-jit", "torch")

STEP = 1e-4
TOLERANCE = 1e-7  # the five-point formula leaves about STEP⁴ + eps / STEP, times a condition


def quietly(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        return function(*args)


def need_float64(backend):
    if not backend.has_float64:
        pytest.skip("derivatives are compared in float64, which the device lacks")


def gradient(backend, loss, *args):
    """The gradients of a real `loss` by each argument, as ∂/∂real + i·∂/∂imag."""
    need_float64(backend)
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

    First derivatives are held to differences of NumPy's answers. Forward mode is held to
    the same, and second derivatives to differences of the gradient. Differences of an iterative
    fit also carry its stopping error over STEP, and so need a `tolerance` of their own.
    """
    need_float64(backend)
    rng, args = np.random.default_rng(0), [np.asarray(a) for a in args]
    # Each output gets the same share of the loss, so that none can hide behind another.
    mixes = [random_like(a, rng) / np.linalg.norm(a) for a in quietly(function, *args)]
    directions = [random_like(a, rng) * np.where(np.isfinite(a), abs(a) / 4, 0) for a in args]

    def loss(*args):
        xp, pairs = array_namespace(*args), zip(function(*args), mixes, strict=True)
        return xp.real(sum(xp.sum(a * xp.asarray(mix, device=device(a))) for a, mix in pairs) + 0j)

    def moved(t, which=None):
        pairs = enumerate(zip(args, directions, strict=True))
        return [a + t * d if which in (None, k) else a for k, (a, d) in pairs]

    expected = [slope(lambda t, k=k: quietly(loss, *moved(t, k))) for k in range(len(args))]
    scale = np.max(np.abs(expected))
    if second:
        gradients = _check_second(backend, loss, moved, directions, sum(expected), scale, tolerance)
    else:
        gradients = gradient(backend, loss, *args)
    actual = [np.vdot(g, d).real for g, d in zip(gradients, directions, strict=True)]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def _along(backend, loss, directions):
    """The gradients at a point, and the derivatives of the loss and of them along `directions`."""
    if hasattr(backend, "jax"):
        jax = backend.jax

        @jax.jit
        def along(args):
            both = jax.value_and_grad(lambda args: loss(*args))
            (_, gradients), (forward, curvatures) = jax.jvp(both, (args,), (directions,))
            return [g.conj() for g in gradients], forward, [c.conj() for c in curvatures]

        return lambda args, _second=True: jax.device_get(along(args))

    def along(args, second=True):
        if not second:
            return gradient(backend, loss, *args), None, None
        func = backend.torch.func
        both = func.grad_and_value(lambda args: quietly(loss, *args))
        at, towards = ([backend.asarray(a) for a in arrays] for arrays in (args, directions))
        (gradients, _), (curvatures, forward) = func.jvp(both, (at,), (towards,))
        gradients, curvatures = (list(map(backend.to_numpy, g)) for g in (gradients, curvatures))
        return gradients, backend.to_numpy(forward), curvatures

    return along


def _check_second(backend, loss, moved, directions, expected_slope, scale, tolerance):
    along = _along(backend, loss, directions)
    gradients, forward, curvatures = along(moved(0))
    np.testing.assert_allclose(forward, expected_slope, rtol=0, atol=tolerance * scale)
    gradients_at = functools.cache(lambda t: along(moved(t), False)[0])
    for k, actual in enumerate(curvatures):
        expected = slope(lambda t, k=k: gradients_at(t)[k])
        bound = tolerance * max(np.max(np.abs(expected)), np.max(np.abs(gradients[k])))
        np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, equal_nan=False)
    return gradients_at(0)
