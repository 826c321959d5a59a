"""`approximate` against series that are known in closed form."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy import integrate, special

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import elementwise

EXP, TAU = elementwise("exp"), 2 * np.pi


def approximate(backend, f, basis, **options):
    """On the backend, and compiled if it traces."""

    def call(one):
        device = None if backend.traced else backend.device
        where = {"xp": backend.xp, "device": device, "dtype": one.dtype}
        return lsq.approximate(lambda x: one * f(x), basis, **where, **options)

    return backend.call(call, np.ones(()))


def assert_within(backend, actual, expected, bound):
    """`bound` is for double precision, and grows with eps."""
    bound *= np.finfo(backend.real).eps / np.finfo(float).eps
    np.testing.assert_allclose(backend.to_numpy(actual), expected, rtol=0, atol=bound)


@pytest.mark.parametrize("degree", [16, 100])
def test_chebyshev_coefficients_of_exp_are_bessel_values(backend, degree):
    result = approximate(backend, EXP, lsq.Chebyshev(degree))
    expected = special.iv(np.arange(degree + 1), 1) * np.r_[1, [2] * degree]
    assert_within(backend, result.coef, expected, 1e-14)
    assert_within(backend, result(np.array([-1, 0.3])), np.exp([-1, 0.3]), 1e-13)
    assert_within(backend, result.error, 0, 1e-13)
    backend.assert_equal(result.status, lsq.Status.OK)


@pytest.mark.only("numpy", "torch")
def test_sawtooth_to_200_harmonics(backend):
    result = approximate(backend, lambda x: x / TAU, lsq.Fourier(200, TAU), domain=(0, TAU))
    k = np.arange(1, 201)
    expected = np.r_[0.5, np.column_stack([0 * k, -1 / (np.pi * k)]).ravel()]
    assert_within(backend, result.coef, expected, 1e-12)
    assert_within(backend, result(0.0), 0.5, 1e-12)
    assert_within(backend, result.error**2, special.polygamma(1, 201) / np.pi, 1e-12)


def test_a_batch_of_square_waves_with_their_jump(backend):
    def waves(x):
        xp = array_namespace(x)
        return xp.stack([x / xp.abs(x), xp.abs(x), x * xp.nan])

    result = approximate(backend, waves, lsq.Fourier(5, TAU, "sin"), breakpoints=[0])
    k = np.arange(1, 6)
    assert_within(backend, result.coef, [4 / np.pi * (k % 2) / k, 0 * k, np.nan * k], 1e-14)
    backend.assert_equal(result.status, [0, 0, lsq.Status.NONFINITE])


def test_orthogonality_integrals():
    """The error of the best multiple of another term is the norm of the term itself."""
    terms = lsq.Chebyshev(4)
    for basis, weight in (terms, "chebyshev"), (lsq.Fourier(3, TAU), "uniform"):
        domain = (-1, 1) if weight == "chebyshev" else (-np.pi, np.pi)
        norms = np.r_[2, [1] * (len(basis) - 1)] * (np.pi / 2 if weight == "chebyshev" else np.pi)
        for k in range(len(basis)):
            one = lsq.Functions(lambda x, k=k, basis=basis: basis.matrix(x)[:, k])
            result = lsq.approximate(
                lambda x, basis=basis: basis.matrix(x).T, one, domain=domain, weight=weight
            )
            others = np.arange(len(basis)) != k
            np.testing.assert_allclose(result.coef[:, 0], ~others, atol=1e-14)
            np.testing.assert_allclose(result.error**2, norms * others, atol=1e-13)


@pytest.mark.uncompiled
@pytest.mark.parametrize("harmonics", [3, 40])
def test_real_and_complex_series_agree(backend, harmonics):
    def f(x):
        return EXP(array_namespace(x).cos(x - 1))

    k = np.arange(-harmonics, harmonics + 1)
    waves = special.iv(k, 1) * np.exp(-1j * k)
    full, cos, both = (
        approximate(backend, f, lsq.Fourier(harmonics, TAU, kind)).coef
        for kind in ("full", "cos", "complex")
    )
    up = waves[harmonics + 1 :]
    assert_within(backend, both, waves, 1e-14)
    assert_within(backend, full[1::2], 2 * up.real, 1e-14)
    assert_within(backend, full[2::2], -2 * up.imag, 1e-14)
    assert_within(backend, cos, np.r_[waves[harmonics].real, 2 * up.real], 1e-14)


@pytest.mark.uncompiled
def test_a_weight_and_a_singular_end(backend):
    log = elementwise("log")
    result = approximate(backend, log, lsq.Polynomial(2), domain=(0, 2), weight=lambda x: 1 + x)
    powers = np.arange(3)
    gram = [
        [integrate.quad(lambda x, p=i + j: x**p * (1 + x), 0, 2)[0] for i in powers] for j in powers
    ]
    rhs = [sum(2**p / p * (np.log(2) - 1 / p) for p in (k + 1, k + 2)) for k in powers]
    assert_within(backend, result.coef, np.linalg.solve(gram, rhs), 1e-12)


def test_a_kink_needs_its_breakpoint():
    def kink(x):
        return abs(x - 2.3)

    with pytest.warns(lsq.FitWarning, match="breakpoints"):
        rough = lsq.approximate(kink, lsq.Chebyshev(3), domain=(2, 3))
    exact = lsq.approximate(kink, lsq.Chebyshev(3), domain=(2, 3), breakpoints=[3, 2.3, 2.3])
    assert (rough.status, exact.status) == (lsq.Status.NOT_CONVERGED, lsq.Status.OK)
    assert exact.basis.domain == (2, 3)
    cut = [np.arccos(-0.4)]
    mean = integrate.quad(lambda t: kink(2.5 + np.cos(t) / 2), 0, np.pi, points=cut)[0] / np.pi
    np.testing.assert_allclose(exact.coef[0], mean, rtol=1e-14)
    np.testing.assert_allclose(rough.coef, exact.coef, atol=1e-7)


def test_a_weight_too_steep_to_sample_warns():
    with pytest.warns(lsq.FitWarning, match="NOT_CONVERGED"):
        lsq.approximate(np.exp, lsq.Legendre(2), weight=lambda x: (1 - x * x) ** -0.5)


def test_float32():
    result = lsq.approximate(np.exp, lsq.Legendre(1), dtype=np.float32)
    assert result.coef.dtype == np.float32
    np.testing.assert_allclose(result.coef, [np.sinh(1), 3 / np.e], rtol=1e-6)


@differentiable
def test_derivatives_by_the_function_and_the_domain(backend):
    def outputs(rate, upper):
        where = {"xp": array_namespace(rate), "dtype": rate.dtype, "domain": (0, upper)}
        result = lsq.approximate(lambda x: EXP(rate[:, None] * x), lsq.Chebyshev(2), **where)
        return result.coef, result.error

    check_derivatives(backend, outputs, [0.5, -1.0], 2.0, second=False)


@pytest.mark.only("jax")
def test_vmap_and_eager_grad_with_the_default_points(backend):
    def mean(rate):
        return lsq.approximate(lambda x: backend.xp.exp(rate * x), lsq.Legendre(0)).coef[0]

    rates = np.array([1.0, 2.0])
    backend.assert_close(backend.call(backend.jax.vmap(mean), rates), np.sinh(rates) / rates)
    backend.assert_close(backend.jax.grad(mean)(1.0), 1 / np.e)


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("f", {"f": [1, 2]}),
        ("f", {"f": lambda x: x[:, None] * [1, 2]}),
        ("basis", {"basis": 3}),
        ("domain", {"domain": (1, 1)}),
        ("domain", {"domain": (0, np.inf)}),
        ("domain", {"domain": 3}),
        ("domain", {"domain": (0, np.ones(2))}),
        ("breakpoints", {"breakpoints": [2]}),
        ("breakpoints", {"breakpoints": [np.nan]}),
        ("weight", {"weight": "legendre"}),
        ("weight", {"weight": lambda x: x}),
        ("weight", {"weight": lambda x: 0}),
        ("weight", {"weight": lambda x: x[:3]}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.approximate(**{"f": np.exp, "basis": lsq.Legendre(2)} | options)


def test_a_fast_wave_is_not_taken_for_its_alias():
    result = lsq.approximate(lambda x: np.cos(1024 * x), lsq.Fourier(16, TAU))
    np.testing.assert_allclose(result.coef, 0, atol=1e-12)
    np.testing.assert_allclose(result.error, np.sqrt(np.pi), rtol=1e-12)


def test_large_coefficients_that_cancel_still_converge():
    gaussian = {"domain": (-10, 10), "weight": lambda x: np.exp(-x * x)}
    result = lsq.approximate(np.cos, lsq.Polynomial(6), **gaussian)
    hermite = np.exp(-0.25) * np.array([1, 0, -1 / 8, 0, 1 / 384, 0, -1 / 46080])
    np.testing.assert_allclose(result.coef, np.polynomial.hermite.herm2poly(hermite), atol=1e-11)


@pytest.mark.only("jax-jit")
def test_a_trace_reports_a_rule_that_was_too_coarse(backend):
    result = approximate(backend, lambda x: backend.xp.sin(600 * x), lsq.Legendre(2))
    backend.assert_equal(result.status, lsq.Status.NOT_CONVERGED)
