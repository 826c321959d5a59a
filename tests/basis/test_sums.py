"""Names, `sum`, the constant that a spline holds, and the matrices that penalties use."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import lsq_xp as lsq
from lsq_xp._backend import HOST
from tests.support.checks import refused
from tests.support.problems import shared_x, signals, with_gaps

X = shared_x()
SPLINE = lsq.BSpline(4, degree=2, domain=(-2, 3))
STEPS = lsq.BSpline([-2, 0.2, 0.9, 3], degree=0)


def splines(x, basis=SPLINE):
    return BSpline(basis.knot_vector, np.eye(len(basis)), basis.degree)(x)


def waves(x):
    return np.stack([np.cos(np.pi * x / 0.4), np.sin(np.pi * x / 0.4)], axis=-1)


def test_named_parts_keep_their_labels_apart():
    periods = {"M2": 0.52, "K1": 0.997}
    tides = sum(lsq.Fourier(1, period, name=name) for name, period in periods.items())
    assert tides == lsq.Fourier(1, 0.52, name="M2") + lsq.Fourier(1, 0.997, name="K1")
    assert tides != lsq.Fourier(1, 0.52) + lsq.Fourier(1, 0.997)
    fit = lsq.fit(X, signals(X), tides)
    assert fit.names == ("1", "M2_cos1", "M2_sin1", "K1_cos1", "K1_sin1")
    assert "name='K1'" in repr(fit.basis)


@pytest.mark.parametrize(
    ("family", "argument", "last"),
    [
        (lsq.Polynomial, 2, "a_x^2"),
        (lsq.Chebyshev, 2, "a_T2"),
        (lsq.Legendre, 2, "a_P2"),
        (lsq.Orthogonal, 2, "a_p2"),
        (lsq.BSpline, 2, "a_B3"),
        (lsq.Functions, np.cos, "a_cos"),
    ],
)
def test_every_family_takes_a_name(family, argument, last):
    fit = lsq.fit(X, signals(X), family(argument, name="a"))
    assert (fit.names[-1], fit.basis.name) == (last, "a")
    for name in "", 3:
        with refused("name"):
            family(argument, name=name)


def test_only_zero_can_start_a_sum():
    with pytest.raises(TypeError):
        1 + SPLINE


SUMS = {
    "spline first": (SPLINE + lsq.Fourier(1, 0.8), lambda x: [splines(x), waves(x)]),
    "spline later": (
        lsq.Fourier(1, 0.8) + SPLINE,
        lambda x: [x[:, None] ** 0, waves(x), splines(x)[:, 1:]],
    ),
    "two splines": (STEPS + SPLINE, lambda x: [splines(x, STEPS), splines(x)[:, 1:]]),
    "shifted powers": (
        lsq.Fourier(1, 0.8, "sin") + STEPS + lsq.Polynomial(2, origin=-3),
        lambda x: [waves(x)[:, 1:], splines(x, STEPS), (x[:, None] + 3) ** [1, 2]],
    ),
}


@pytest.mark.uncompiled
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("x", [X, X * np.linspace(0.95, 1.05, 8)[:, None]], ids=["shared", "own"])
@pytest.mark.parametrize("case", SUMS)
def test_a_spline_holds_the_constant(backend, case, x, refine):
    (basis, columns), y = SUMS[case], with_gaps(signals(x), 0.1)
    fit = backend.fit(x, y, basis, refine=refine, absolute_sigma=True)
    for k, (points, values) in enumerate(zip(np.broadcast_to(x, y.shape), y, strict=True)):
        a, values = np.hstack(columns(points))[~np.isnan(values)], values[~np.isnan(values)]
        inverse, cond = np.linalg.pinv(a), np.linalg.cond(a)
        backend.assert_close(fit.coef[k, :], inverse @ values, cond=cond)
        backend.assert_close(fit.cov[k, ...], inverse @ inverse.T, cond=cond)
    backend.assert_close(backend.call(basis.matrix, X), np.hstack(columns(X)), cond=10)


def second(n):
    return np.diff(np.eye(n), 2, axis=0)


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("basis", "expected"),
    [
        (lsq.Legendre(3), second(4)),
        (lsq.Legendre(1), np.zeros((0, 2))),
        (SPLINE + lsq.Fourier(1, 2), np.pad(second(5), [(0, 0), (0, 2)])),
        (lsq.Fourier(1, 2) + SPLINE, np.pad(second(5)[:, 1:], [(0, 0), (3, 0)])),
        (lsq.Legendre(2) * SPLINE, np.kron(np.eye(3), second(5))),
        (SPLINE * STEPS, np.vstack([np.kron(second(5), np.eye(3)), np.kron(np.eye(5), second(3))])),
    ],
    ids=range(6),
)
def test_differences_run_over_each_spline(basis, expected):
    np.testing.assert_array_equal(basis._differences(2, HOST, np.float64), expected)
