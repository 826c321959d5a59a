"""`jit`, `vmap`, pytrees, and JAX's default of 32 bits."""

import re

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    QUADRATIC,
    matrices,
    own_x,
    right_sides,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

pytestmark = pytest.mark.only("jax", "jax-jit")


@pytest.mark.parametrize("make_x", [shared_x, own_x])
def test_vmap_over_signals_equals_the_loop(backend, make_x):
    def one(x, y):
        fit = lsq.fit(x, y, QUADRATIC)
        return fit, fit.stderr

    x = make_x()
    y = with_gaps(signals(x))
    answer = reference.loop(reference.powers(x, 2), y)
    fit, stderr = backend.call(backend.jax.vmap(one, (None if x.ndim == 1 else 0, 0)), x, y)
    assert_fit_equals(backend, fit, answer)
    backend.assert_close(stderr, answer.stderr, cond=answer.cond)


def test_vmap_over_periods_equals_the_loop(backend):
    x, periods = shared_x(), np.array([2.0, 2.5, 3.0])
    y = signals(x, ())
    answer = reference.loop(reference.fourier(x, 1, periods), np.tile(y, (3, 1)))
    scan = backend.jax.vmap(lambda period: lsq.fit(x, y, lsq.Fourier(1, period=period)).coef)
    backend.assert_close(backend.call(scan, periods), answer.coef, cond=answer.cond)


def test_vmap_over_matrices_equals_the_loop(backend):
    a, b = matrices((3, 6, 3)), right_sides((3, 6))
    a[1] = matrices((6, 3), rank=2)
    inverse = np.linalg.pinv(a, rcond=1e-12)
    solve = backend.jax.vmap(lambda a, b: (lsq.lstsq(a, b, rtol=1e-12), lsq.pinv(a, rtol=1e-12)))
    solution, actual = backend.call(solve, a, b)
    backend.assert_close(solution.x, reference.curve(inverse, b), cond=5)
    backend.assert_equal(solution.rank, [3, 2, 3])
    backend.assert_close(actual, inverse, cond=5)


def test_fit_is_a_pytree_of_arrays(backend):
    x, weights = shared_x(), some_weights()
    y = with_gaps(signals(x))
    leaves, structure = backend.jax.tree.flatten(backend.fit(x, y, QUADRATIC, weights=weights))
    assert leaves
    assert all(isinstance(leaf, backend.jax.Array) for leaf in leaves)
    rebuilt = backend.jax.tree.unflatten(structure, leaves)
    assert_fit_equals(backend, rebuilt, reference.loop(reference.powers(x, 2), y, weights))


@pytest.mark.only("jax-jit")
def test_fits_of_different_data_share_one_compilation(backend):
    traces = []

    @backend.jax.jit
    def middle(fit):
        traces.append(repr(fit))
        return fit(0.5)

    for shift in 0, 1:
        middle(backend.fit(shared_x() + shift, signals(shared_x(), seed=shift), QUADRATIC))
    assert len(traces) == 1


def test_without_x64_results_are_float32_and_host_x_keeps_its_digits(backend):
    x, y = 1.7e9 + 60 * np.arange(5.0), np.array([10, 13, 16, 19, 22], np.float32)

    def slope_and_curve(y):
        fit = lsq.fit(x, y, lsq.Polynomial(1))
        return fit.coef[1], fit(x)

    with backend.jax.enable_x64(False):
        slope, curve = backend.call(slope_and_curve, y)
    assert slope.dtype == curve.dtype == np.float32
    backend.assert_close(slope, 0.05, dtype="float32")
    backend.assert_close(curve, y, dtype="float32")


def test_settings_are_left_as_found(backend):
    before = dict(backend.jax.config.values)
    backend.fit(shared_x(), signals(shared_x()), QUADRATIC)
    assert dict(backend.jax.config.values) == before


def ranks_given_to_lapack(jax, call, *arrays):
    """How many axes the first operand has, in each call of LAPACK."""
    module = jax.export.export(jax.jit(call), platforms=["cpu"])(*arrays).mlir_module()
    return {shape.count("x") for shape in re.findall(r"@lapack_.* : \(tensor<((?:\d+x)*)", module)}


@pytest.mark.only("jax-jit")
@pytest.mark.parametrize(
    "call",
    [
        lambda a: lsq.pinv(a),
        lambda a: lsq.lstsq(a, a[..., :1], method="svd").x,
        lambda a: lsq.fit(a[..., 0], a[..., 1], QUADRATIC).coef,
    ],
    ids=["pinv", "lstsq", "fit"],
)
def test_lapack_is_never_given_a_stack(backend, call):
    # Two such calls at once can deadlock XLA's threads on two cores, but only now and then.
    jax, a = backend.jax, matrices((2, 5, 8, 3))
    slope = jax.grad(lambda a: call(a).sum())
    assert ranks_given_to_lapack(jax, call, a) == {2}
    assert ranks_given_to_lapack(jax, jax.vmap(slope), a) == {2}
    assert ranks_given_to_lapack(jax, jax.numpy.linalg.qr, a) == {4}
