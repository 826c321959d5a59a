"""Every basis has the terms it promises, alone and in a fit."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre

import lsq_xp as lsq
from lsq_xp import Chebyshev, Fourier, Functions, Legendre, Polynomial
from tests.support import reference
from tests.support.checks import assert_fit_equals
from tests.support.problems import (
    METHODS,
    SIGNALS,
    elementwise,
    own_x,
    right_sides,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)
from tests.support.reference import fourier, mapped, powers

DOMAIN = (-2.5, 2.5)


def join(*designs):
    return np.concatenate(designs, axis=-1)


# Each basis with its design matrix. JAX runs the first group, which holds every family.
EVERYWHERE = {
    "legendre+fourier": (
        Legendre(2, domain=(-2, 3)) + Fourier(2, period=1.7, origin=0.25),
        lambda x: join(
            legendre.legvander(mapped(x, (-2, 3)), 2), fourier(x - 0.25, 2, 1.7)[..., 1:]
        ),
    ),
    "picked-powers+complex": (
        Polynomial([1, 3]) + Fourier(1, period=1.7, kind="complex"),
        lambda x: join(powers(x, 3)[..., [1, 3]], fourier(x, 1, 1.7, "complex")),
    ),
    "sin+chebyshev+cos": (
        Fourier(1, 1.7, kind="sin") + Chebyshev(1, domain=DOMAIN) + Fourier(2, 2.1, kind="cos"),
        lambda x: join(
            fourier(x, 1, 1.7, "sin"), powers(x / 2.5, 1), fourier(x, 2, 2.1, "cos")[..., 1:]
        ),
    ),
}
BUILT_IN = EVERYWHERE | {
    "constant": (Polynomial(0), lambda x: powers(x, 0)),
    "cubic": (Polynomial(3), lambda x: powers(x, 3)),
    "cubic-origin": (Polynomial(3, origin=0.5), lambda x: powers(x - 0.5, 3)),
    "even-powers": (Polynomial([0, 2]), lambda x: powers(x, 2)[..., [0, 2]]),
    "powers-origin": (Polynomial([1, 2], origin=-1), lambda x: powers(x + 1, 2)[..., 1:]),
    "chebyshev": (Chebyshev(3, (-2, 3)), lambda x: chebyshev.chebvander(mapped(x, (-2, 3)), 3)),
    "chebyshev-0": (Chebyshev(0, DOMAIN), lambda x: powers(x, 0)),
    "legendre": (Legendre(3, DOMAIN), lambda x: legendre.legvander(x / 2.5, 3)),
    "fourier": (Fourier(2, period=3), lambda x: fourier(x, 2, 3)),
    "cos": (Fourier(3, 5, kind="cos"), lambda x: fourier(x, 3, 5, "cos")),
    "sin": (Fourier(3, 5, kind="sin", origin=0.3), lambda x: fourier(x - 0.3, 3, 5, "sin")),
    "complex": (Fourier(2, 3, "complex", 0.3), lambda x: fourier(x - 0.3, 2, 3, "complex")),
    "trend+seasons": (
        Polynomial(1) + Fourier(2, 1.7),
        lambda x: join(powers(x, 1), fourier(x, 2, 1.7)[..., 1:]),
    ),
    "seasons+trend": (
        Fourier(1, 1.7) + Polynomial(2),
        lambda x: join(fourier(x, 1, 1.7), powers(x, 2)[..., 1:]),
    ),
    "sin+trend": (
        Fourier(1, 1.7, kind="sin") + Polynomial(2),
        lambda x: join(fourier(x, 1, 1.7, "sin"), powers(x, 2)),
    ),
    "seasons+chebyshev": (
        Fourier(1, 1.7) + Chebyshev(2, DOMAIN),
        lambda x: join(fourier(x, 1, 1.7), chebyshev.chebvander(x / 2.5, 2)[..., 1:]),
    ),
    "trend+complex": (
        Polynomial(1) + Fourier(1, 1.7, kind="complex"),
        lambda x: join(powers(x, 1), fourier(x, 1, 1.7, "complex")[..., [0, 2]]),
    ),
    "complex+trend": (
        Fourier(1, 1.7, kind="complex") + Polynomial(1),
        lambda x: join(fourier(x, 1, 1.7, "complex"), x[..., None]),
    ),
}
ALL = BUILT_IN | {
    "functions": (
        Functions(lambda x: 2.0, elementwise("sin"), elementwise("exp")),
        lambda x: np.stack([np.full_like(x, 2), np.sin(x), np.exp(x)], axis=-1),
    ),
    "line+functions": (
        Polynomial(1) + Functions(elementwise("cos")),
        lambda x: join(powers(x, 1), np.cos(x)[..., None]),
    ),
}


def over(bases):
    cases = [
        pytest.param(*case, id=name, marks=() if name in EVERYWHERE else pytest.mark.uncompiled)
        for name, case in bases.items()
    ]
    return pytest.mark.parametrize(("basis", "terms"), cases)


@over(ALL)
@pytest.mark.parametrize("make_x", [pytest.param(shared_x, marks=pytest.mark.uncompiled), own_x])
def test_matrix_and_evaluate_follow_the_definition(backend, basis, terms, make_x):
    x = make_x()
    design = terms(x)
    coef = right_sides((SIGNALS, design.shape[-1]), complex_=np.iscomplexobj(design))
    matrix, values = backend.call(lambda c, x: (basis.matrix(x), basis.evaluate(c, x)), coef, x)
    backend.assert_close(matrix, design)
    backend.assert_close(values, reference.curve(design, coef))


@over(ALL)
def test_terms_keep_single_precision(backend, basis, terms):
    x = shared_x().astype(np.float32)
    design = terms(x.astype(float))
    matrix = backend.call(basis.matrix, x)
    assert backend.to_numpy(matrix).dtype == (np.complex64 if np.iscomplexobj(design) else x.dtype)
    backend.assert_close(matrix, design, dtype="float32")


@pytest.mark.uncompiled
@over(ALL)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", ["clean", "gaps", "own-x"])
def test_coefficients_and_covariance_belong_to_the_terms(backend, basis, terms, method, layout):
    x = own_x() if layout == "own-x" else shared_x()
    y, weights = (
        (signals(x), None) if layout == "clean" else (with_gaps(signals(x)), some_weights())
    )
    answer = reference.loop(terms(x), y, 1.0 if weights is None else weights)
    if method == "normal":
        answer = answer._replace(cond=answer.cond**2)
    fit = backend.fit(x, y, basis, weights=weights, method=method)
    assert_fit_equals(backend, fit, answer)
    backend.assert_close(fit.cov, answer.cov, cond=answer.cond * 3)


@over(ALL)
def test_fitted_curve_and_band_belong_to_the_terms(backend, basis, terms):
    def members(x, y, new):
        fit = lsq.fit(x, y, basis)
        return fit.coef, fit(new), fit.band(new), fit.basis.evaluate(fit.coef, new)

    x, new = shared_x(), np.linspace(-1, 2, 7)
    y, design = with_gaps(signals(x)), terms(new)
    answer = reference.loop(terms(x), y)
    coef, curve, band, evaluated = backend.call(members, x, y, new)

    backend.assert_close(coef, answer.coef, cond=answer.cond)
    backend.assert_close(curve, reference.curve(design, answer.coef), cond=answer.cond)
    backend.assert_close(evaluated, reference.curve(design, answer.coef), cond=answer.cond)
    variance = np.sum((design @ answer.cov) * design.conj(), axis=-1).real
    backend.assert_close(band, np.sqrt(variance), cond=answer.cond)


@pytest.mark.uncompiled
@over(BUILT_IN)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivative_equals_that_of_a_fine_interpolant(backend, basis, terms, order):
    x, new = shared_x(), np.linspace(-1, 1, 7)
    y = signals(x, ())
    answer = reference.loop(terms(x), y)
    interpolant = chebyshev.chebinterpolate(lambda z: terms(2 * z) @ answer.coef, 48)
    expected = chebyshev.chebval(new / 2, chebyshev.chebder(interpolant, order, scl=0.5))

    actual = backend.to_numpy(backend.fit(x, y, basis).derivative(backend.asarray(new), order))
    # Each differentiation of the interpolant multiplies its rounding by about its degree.
    error = 100 * (np.finfo(backend.real).eps * answer.cond + np.finfo(float).eps * 48**order)
    np.testing.assert_allclose(actual, expected, atol=error * max(1, np.abs(expected).max()))


def test_sum_keeps_the_constant_of_a_functions_basis():
    one = Functions(lambda x: 1.0)
    np.testing.assert_array_equal((Polynomial(1) + one).matrix(np.array([3.0])), [[1, 3, 1]])
    np.testing.assert_array_equal((one + Polynomial(1)).matrix(np.array([3.0])), [[1, 1, 3]])


def test_sum_drops_the_same_constants_however_it_is_grouped():
    a, b, c, x = Polynomial(1), Fourier(1, 3), Fourier(1, 7), shared_x()
    expected = join(powers(x, 1), fourier(x, 1, 3)[:, 1:], fourier(x, 1, 7)[:, 1:])
    for total in (a + b) + c, a + (b + c):
        np.testing.assert_allclose(total.matrix(x), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("family", "value"), [(Chebyshev, chebyshev.chebval), (Legendre, legendre.legval)]
)
def test_high_degree_on_the_default_domain_equals_numpy(family, value):
    x, coef = np.linspace(-1, 1, 51), right_sides((201,))
    np.testing.assert_allclose(family(200).evaluate(coef, x), value(x, coef), atol=1e-11)
