"""Bases are immutable, and refuse bad arguments and sizes past the limit."""

import tracemalloc

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Chebyshev, Fourier, Functions, Legendre, Polynomial
from tests.support.checks import refused

X = np.arange(5.0)

BAD_BASES = {
    "negative degree": ("degree", lambda: Polynomial(-1)),
    "fractional degree": ("degree", lambda: Chebyshev(1.5)),
    "text for a degree": ("degree", lambda: Legendre("2")),
    "no powers": ("degree|powers?", lambda: Polynomial([])),
    "negative power": ("degree|powers?", lambda: Polynomial([0, -1])),
    "repeated power": ("degree|powers?", lambda: Polynomial([1, 1])),
    "infinite origin": ("origin", lambda: Polynomial(1, origin=np.inf)),
    "empty domain": ("domain", lambda: Chebyshev(2, domain=(1, 1))),
    "infinite domain": ("domain", lambda: Chebyshev(2, domain=(0, np.inf))),
    "domain with three ends": ("domain", lambda: Legendre(2, domain=(0, 1, 2))),
    "scalar domain": ("domain", lambda: Legendre(2, domain=1)),
    "negative harmonics": ("harmonics", lambda: Fourier(-1, 1)),
    "no sines": ("harmonics", lambda: Fourier(0, 1, kind="sin")),
    "zero period": ("period", lambda: Fourier(1, 0)),
    "negative period": ("period", lambda: Fourier(1, -2)),
    "nan period": ("period", lambda: Fourier(1, np.nan)),
    "unknown kind": ("kind", lambda: Fourier(1, 1, kind="tan")),
    "no functions": ("Functions", Functions),
    "number for a function": ("callables?", lambda: Functions(np.sin, 1.0)),
}


@pytest.mark.parametrize(("argument", "make"), BAD_BASES.values(), ids=BAD_BASES)
def test_error_names_the_argument(argument, make):
    with refused(argument):
        make()


def test_only_a_basis_can_be_added():
    with pytest.raises(TypeError):
        Polynomial(1) + 1


def test_evaluate_refuses_the_wrong_number_of_coefficients():
    with refused("coef"):
        Polynomial(2).evaluate(np.ones(2), X)


@pytest.mark.parametrize(
    ("argument", "basis"),
    [("period", Fourier(1, np.full(4, 7.0))), ("domain", Chebyshev(1, domain=(0, np.ones(4))))],
)
def test_values_per_signal_must_match_the_batch(argument, basis):
    with refused(argument):
        lsq.fit(X, np.ones((3, 5)), basis)


TOO_LARGE = {
    "polynomial": lambda: Polynomial(10_000),
    "enormous": lambda: Polynomial(10**12),
    "chebyshev": lambda: Chebyshev(10_000),
    "legendre": lambda: Legendre(10**12),
    "fourier": lambda: Fourier(5_000, 1),
    "sum": lambda: Chebyshev(6_000) + Fourier(3_000, 1),
}


@pytest.mark.parametrize("make", TOO_LARGE.values(), ids=TOO_LARGE)
def test_more_than_ten_thousand_terms_are_refused_before_any_allocation(make):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"10[,_]?000\b"):
            lsq.fit(X, X, make())
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_ten_thousand_terms_are_allowed():
    np.testing.assert_allclose(Chebyshev(9_999).matrix(np.ones(1)), np.ones((1, 10_000)))


@pytest.mark.parametrize(
    ("basis", "name"),
    [(Polynomial(1), "origin"), (Chebyshev(1), "domain"), (Fourier(1, 2), "period")],
)
def test_bases_are_immutable(basis, name):
    with pytest.raises(AttributeError):
        setattr(basis, name, 3)


def test_changing_the_list_of_powers_does_not_change_the_basis():
    picked = [0, 2]
    basis = Polynomial(picked)
    picked[1] = 3
    np.testing.assert_array_equal(basis.matrix(np.array([2.0])), [[1, 4]])
