"""Every function under the transforms of `torch.func`, and in forward mode."""

import numpy as np
import pytest
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support import reference
from tests.support.calls import CALLS, X, Y, flat
from tests.support.differences import quietly, slope
from tests.support.problems import LINE, QUADRATIC, right_sides

pytestmark = [pytest.mark.only("torch"), pytest.mark.float64]
every_call = pytest.mark.parametrize("name", CALLS)
# The differences of an iterative fit carry its stopping error.
TOLERANCE = 1e-5


def close(backend, actual, expected, tolerance=1e-9):
    expected = expected if isinstance(expected, np.ndarray) else backend.to_numpy(expected)
    bound = tolerance * np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    np.testing.assert_allclose(backend.to_numpy(actual), expected, rtol=0, atol=bound)


@every_call
def test_every_mode_agrees_with_differences(backend, name):
    func, forward_ad = backend.torch.func, backend.torch.autograd.forward_ad
    y, direction = backend.asarray(Y[0]), backend.asarray(right_sides(Y[0].shape) / 100)

    def along(t):
        return flat(CALLS[name](y + t * direction))

    zero, one = backend.asarray(0.0), backend.asarray(1.0)
    expected = slope(lambda t: backend.to_numpy(along(t)))
    assert np.any(expected != 0)
    assert not along(zero).requires_grad
    close(backend, func.jvp(along, (zero,), (one,))[1], expected, TOLERANCE)
    close(backend, func.jacfwd(along)(zero), expected, TOLERANCE)
    close(backend, func.jacrev(along)(zero), expected, TOLERANCE)
    with backend.torch.no_grad(), forward_ad.dual_level():
        found = forward_ad.unpack_dual(along(forward_ad.make_dual(zero, one))).tangent
    close(backend, found, expected, TOLERANCE)


@every_call
def test_vmap_and_its_gradients_equal_a_loop(backend, name):
    torch, ys = backend.torch, backend.asarray(Y)

    def loss(y):
        values = flat(CALLS[name](y))
        return values.square().sum(), values

    gradients, values = torch.func.vmap(torch.func.grad(loss, has_aux=True))(ys)
    taped = ys.clone().requires_grad_()
    torch.func.vmap(loss)(taped)[0].sum().backward()
    for k, y in enumerate(ys):
        total, expected = loss(y := y.clone().requires_grad_())
        total.backward()
        close(backend, values[k], expected, 1e-7)
        close(backend, gradients[k], y.grad, 1e-6)
        close(backend, taped.grad[k], y.grad, 1e-6)


@pytest.mark.parametrize("loss", ["l2", "huber", "l1"])
def test_each_call_of_a_vmap_takes_its_own_solver_and_status(backend, loss):
    x, y = np.tile(X, (5, 1)), np.tile(Y[0], (5, 1, 1))
    y[1, 0, ::2], y[2, 1, 2:], y[3, 0, 4], x[4] = np.nan, np.nan, np.inf, X > 1
    y[1, 1, 8:] = np.nan

    def call(x, y):
        fit = lsq.fit(x, y, lsq.Polynomial(3), loss=loss)
        return fit.status, fit.rank, fit(x), fit.cost

    x, y = backend.asarray(x), backend.asarray(y)
    mapped = backend.torch.func.vmap(call)(x, y)
    for k in range(4 if loss == "l1" else 5):  # the last has no unique L1 curve
        for actual, expected in zip(mapped, quietly(call, x[k], y[k]), strict=True):
            close(backend, actual[k], expected, 1e-7)


def test_what_a_callable_closes_over_is_mapped_and_differentiated(backend):
    func, y = backend.torch.func, backend.asarray(Y[0])

    def call(rate):
        decay = lsq.Functions(lambda x: array_namespace(x).exp(-rate * x))
        linear = lsq.fit(X, y, decay + lsq.Fourier(1, period=5 * rate))
        curve = lsq.curve_fit(lambda x, a, b: a * (-rate * x).exp() + b, X, y, [1, 0])
        return flat([linear.coef, linear.stderr, curve.coef, curve.stderr])

    rates = backend.asarray([0.8, 1.3])
    expected = np.stack([slope(lambda t, r=r: backend.to_numpy(call(r + t))) for r in rates])
    close(backend, func.vmap(func.jacfwd(call))(rates), expected, TOLERANCE)
    close(backend, func.vmap(func.jacrev(call))(rates), expected, TOLERANCE)
    mapped = func.jvp(func.vmap(call), (rates,), (backend.xp.ones_like(rates),))[1]
    close(backend, mapped, expected, TOLERANCE)


def test_a_solution_that_the_calls_of_a_vmap_share_is_counted_once(backend):
    torch, ys = backend.torch, backend.asarray(Y)

    def loss(x, mapping):
        def errors(y):
            return lsq.fit(x, y, QUADRATIC, absolute_sigma=True).stderr

        return mapping(errors)(ys).sum()

    def loop(function):
        return lambda ys: torch.stack([function(y) for y in ys])

    for derivative in torch.func.grad, torch.func.jacfwd:
        found = (derivative(loss)(backend.asarray(X), m) for m in (torch.func.vmap, loop))
        close(backend, *found)


def test_forward_mode_on_a_line(backend):
    x = backend.asarray(np.arange(5.0))
    _, tangent = backend.torch.func.jvp(lambda y: lsq.fit(x, y, LINE).coef, (x,), (x,))
    backend.assert_close(tangent, [0.0, 1.0])


def test_hessian_of_the_rss_is_twice_the_residual_projector(backend):
    torch, y, a = backend.torch, backend.asarray(Y[0, 0]), reference.powers(X, 2)
    jacfwd, jacrev = torch.func.jacfwd, torch.func.jacrev
    expected = 2 * (np.eye(len(X)) - a @ np.linalg.pinv(a))

    def rss(y):
        return lsq.fit(X, y, QUADRATIC).rss

    for hessian in torch.func.hessian(rss), jacrev(jacrev(rss)), jacrev(jacfwd(rss)):
        close(backend, hessian(y), expected)
    close(backend, torch.autograd.functional.hessian(rss, y), expected)
    with pytest.raises(NotImplementedError, match="forward mode twice"):
        jacfwd(jacfwd(rss))(y)


def test_a_table_made_inside_a_transform_serves_later_calls(backend):
    torch, y = backend.torch, backend.asarray(right_sides((2, 77)))
    torch.func.vmap(torch.func.grad(lambda y: lsq.fft.fft(y).abs().sum()))(y)
    backend.assert_close(lsq.fft.fft(y), np.fft.fft(backend.to_numpy(y)))
