"""Bounds that do not bind, that hold a coefficient, or that leave more than one optimum."""

import itertools
import warnings

import mpmath
import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import lsq_xp as lsq
from lsq_xp import Status
from tests.support import dense
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable

RNG = np.random.default_rng(6)
YEARS, X = np.linspace(2000, 2020, 30), np.linspace(1, 4, 30)
NOISE = RNG.normal(0, 0.1, (4, 30))
Y = 1 + 0.5 * X + 0.3 * X**2 + NOISE
GAPPY = np.where(RNG.random(Y.shape) < 0.1, np.nan, Y)
POWERS, PARABOLA = np.vander(X, 3, increasing=True), lsq.Polynomial(2)


def quietly(backend, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        return backend.call(*arguments, **options)


def assert_same(backend, fit, expected, cond, dtype=None):
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_equal(fit.rank, backend.to_numpy(expected.rank))
    np.testing.assert_allclose(backend.to_numpy(fit.dof), backend.to_numpy(expected.dof), 1e-5)
    for name in "coef", "stderr", "rss", "tvalues":
        values = backend.to_numpy(getattr(expected, name))
        scale = np.nan_to_num(abs(values).max(axis=0))
        backend.assert_close(getattr(fit, name), values, cond=cond, scale=scale, dtype=dtype)


# Bounds that do not bind


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    ("x", "basis", "options"),
    [
        (YEARS, PARABOLA, {}),
        (1.7e9 + X, PARABOLA, {}),
        (YEARS, lsq.Polynomial(4), {"where": np.arange(30) < [[7], [30], [30], [30]]}),
        (YEARS, lsq.Fourier(1, 7) + PARABOLA, {}),
        ((YEARS, 500 + NOISE[0]), PARABOLA, {}),
        (YEARS, PARABOLA, {"loss": "huber"}),
        (YEARS, PARABOLA, {"penalty": lsq.Ridge(1e-3)}),
        (YEARS, PARABOLA, {"constraints": ([0, 0, 1], 0.01)}),
    ],
    ids=["years", "seconds", "short", "sum", "surface", "huber", "ridge", "constraints"],
)
def test_idle_bounds_give_the_plain_fit(backend, x, basis, options):
    y = Y.astype(np.float32)
    plain, fit = (
        backend.call(lsq.fit, x, y, basis, **options, **more)
        for more in ({}, {"bounds": (-1e30, 1e30)})
    )
    assert_same(backend, fit, plain, cond=10, dtype=np.float32)


@pytest.mark.uncompiled
def test_idle_bounds_do_not_restore_a_rank_lost_to_rounding(backend):
    design = np.vander(YEARS, 4).astype(np.float32)
    fit = quietly(backend, lsq.regress, design, Y.astype(np.float32), bounds=(-1e30, 1e30))
    backend.assert_equal(fit.status, Status.RANK_DEFICIENT)
    assert np.isnan(backend.to_numpy(fit.stderr)).all()


# Polynomials far from zero


def exact_optimum(x, y, lower, upper):
    """The coefficients that meet Karush, Kuhn and Tucker's conditions, and which are at a bound."""
    n = len(lower)
    with mpmath.workdps(90):
        a = mpmath.matrix([[mpmath.mpf(float(v)) ** k for k in range(n)] for v in x])
        gram, rhs = a.T * a, a.T * mpmath.matrix(y.tolist())
        ends = ([None, *filter(np.isfinite, pair)] for pair in zip(lower, upper, strict=True))
        for held in itertools.product(*ends):
            matrix, values = gram.copy(), rhs.copy()
            for j in (j for j in range(n) if held[j] is not None):
                matrix[j, :], values[j] = mpmath.eye(n)[j, :], float(held[j])
            found = mpmath.lu_solve(matrix, values)
            pull = np.array(list(rhs - gram * found), float)
            at_bound = np.array([value is not None for value in held])
            coef = np.where(at_bound, held, list(found)).astype(float)
            could_move = np.where(pull > 0, coef < upper, coef > lower)
            if ((lower <= coef) & (coef <= upper) & ~(at_bound & could_move)).all():
                return coef, at_bound, np.array(list(a * found), float)
    raise AssertionError("there is no optimum")


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(k, marks=pytest.mark.uncompiled) for k in (0, *range(2, 12)))]
)
def test_bounds_on_far_powers_keep_their_digits(backend, seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    x = np.float32([50, 2000, 1e5, -10][seed % 4] + np.arange(30))
    y = np.float32(rng.normal(size=(2, n)) @ np.vander(np.linspace(-1, 1, 30), n).T + NOISE[:2])
    size = np.float32(abs(lsq.fit(x, y[0], lsq.Polynomial(n - 1)).coef) / 2).astype(float)
    kind = np.roll(np.arange(4), seed // 2)[:n]
    lower = np.choose(kind, [0, -np.inf, -size, -np.inf])
    upper = np.choose(kind, [np.inf, np.inf, size, 0])
    fit = backend.call(lsq.fit, x, y, lsq.Polynomial(n - 1), bounds=(list(lower), list(upper)))
    answers = (exact_optimum(x, row, lower, upper) for row in y)
    coef, at_bound, curve = map(np.array, zip(*answers, strict=True))
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit(backend.asarray(x)), curve, cond=3, dtype=np.float32)
    backend.assert_close(fit.coef, coef, cond=30, scale=abs(coef), dtype=np.float32)
    np.testing.assert_array_equal(backend.to_numpy(fit.coef)[at_bound], coef[at_bound])


@pytest.mark.only("numpy")
@pytest.mark.parametrize("start", [1, 2000])
@pytest.mark.parametrize(
    "basis",
    [
        lsq.Fourier(2, 7) + PARABOLA,
        lsq.BSpline(3, 0) + lsq.Polynomial(1),
        lsq.Polynomial([0, 3]) + lsq.Polynomial(1),
        PARABOLA * lsq.BSpline(2, 1),
    ],
    ids=repr,
)
def test_bounds_on_sums_and_products(backend, basis, start):
    x = YEARS - 2000 + start
    x = (x, NOISE[0]) if "*" in repr(basis) else x
    fit = lsq.fit(x, 9 * NOISE, basis, bounds=(0, np.inf))
    matrix = fit.basis.matrix(x)
    size = np.linalg.norm(matrix, axis=0)
    coef = np.array([nnls(matrix / size, y)[0] for y in 9 * NOISE])
    backend.assert_close(fit.coef * size, coef, cond=1e5)
    np.testing.assert_array_equal(fit.coef == 0, coef == 0)


# Equal bounds


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "huber"},
        {"quantile": 0.3},
        {"clip": 2.5},
        {"penalty": lsq.Ridge(0.1)},
        {"weights": X, "absolute_sigma": True},
    ],
    ids=" ".join,
)
def test_equal_bounds_are_a_constraint(backend, options):
    fit = backend.call(lsq.fit, X, GAPPY, PARABOLA, bounds={"x": (0.5, 0.5)}, **options)
    expected = backend.call(lsq.fit, X, GAPPY, PARABOLA, constraints=([0, 1, 0], 0.5), **options)
    assert_same(
        backend, fit, expected, cond=1e5 if "loss" in options and backend.has_float64 else 100
    )
    backend.assert_equal(fit.coef[:, 1], 0.5)
    backend.assert_equal(fit.stderr[:, 1], 0)
    assert np.isnan(backend.to_numpy(fit.pvalues)[:, 1]).all()


@pytest.mark.parametrize("polynomial", [pytest.param(True, marks=pytest.mark.uncompiled), False])
def test_each_signal_holds_its_own(backend, polynomial):
    held = np.array([[0, 1, 0], [0, 0, 0], [1, 0, 1], [0, 0, 1]], bool)
    values = np.array([1, 0.5, 0.25])
    bounds = np.where(held, values, -9), np.where(held, values, 9)
    if polynomial:
        fit = backend.call(lsq.fit, X, GAPPY, PARABOLA, bounds=bounds)
    else:
        fit = backend.call(lsq.regress, POWERS, GAPPY, bounds=bounds)
    answers = [
        dense.solve(POWERS, y, constraints=(np.eye(3)[h], values[h]) if h.any() else None)
        for y, h in zip(GAPPY, held, strict=True)
    ]
    dense.assert_answers(backend, fit, answers, cond=100)
    np.testing.assert_array_equal(backend.to_numpy(fit.stderr) == 0, held)
    np.testing.assert_array_equal(np.isnan(backend.to_numpy(fit.pvalues)), held)
    outer = backend.to_numpy(fit.contrast([1, 0, 1]).pvalue)
    np.testing.assert_array_equal(np.isnan(outer), held[:, 0] & held[:, 2])


@pytest.mark.uncompiled
@pytest.mark.parametrize("constraints", [None, ([[1, 1, 1]], [1.9])])
def test_a_held_coefficient_beside_one_at_a_bound(backend, constraints):
    bounds = {"x": (0.5, 0.5), "x^2": (None, 0.25)}
    fit = backend.call(lsq.fit, X, Y, PARABOLA, bounds=bounds, constraints=constraints)
    first = np.full(4, 1.15) if constraints else np.mean(Y - 0.5 * X - 0.25 * X**2, axis=1)
    backend.assert_close(fit.coef, np.c_[first, [[0.5, 0.25]] * 4], cond=30)
    backend.assert_equal(fit.dof, 29 if constraints else 28)


@pytest.mark.uncompiled
def test_holding_a_reference_level_determines_the_others(backend):
    design = np.c_[np.ones(30), np.eye(3)[np.arange(30) % 3]]
    fit = backend.call(lsq.regress, design, Y, bounds={"x1": (0, 0)})
    answers = [dense.solve(design, y, constraints=(np.eye(4)[1:2], [0])) for y in Y]
    dense.assert_answers(backend, fit, answers, cond=30)


@pytest.mark.uncompiled
@differentiable
@pytest.mark.parametrize("origin", [1, 2000])
@pytest.mark.parametrize("held", [False, True])
def test_derivatives_of_a_bounded_polynomial(backend, origin, held):
    def outputs(x, y, limit):
        bounds = {"x": (limit[0], limit[0] if held else None)}
        fit = lsq.fit(x + origin, y, PARABOLA, bounds=bounds)
        return fit.coef, fit.rss, fit.stderr

    check_derivatives(backend, outputs, X[::3], Y[:2, ::3], np.array([2.0]))


# More than one optimum


@pytest.mark.uncompiled
def test_two_exact_answers_are_not_ok(backend):
    design, y = np.array([[1.0, 0, 1], [0, 1, 1]]), np.array([[2.0, 3], [2, 0], [0, 0], [-1, 3]])
    fit = quietly(backend, lsq.regress, design, y, bounds=(0, np.inf))
    backend.assert_equal(fit.status, [Status.RANK_DEFICIENT, 0, 0, 0])
    backend.assert_close(fit.coef[1:, :], [[2, 0, 0], [0, 0, 0], [0, 3, 0]], cond=3)


def has_other_optima(matrix, coef, bounds):
    """Whether any coefficient can vary while `matrix` times them stays the same."""
    ends = (
        linprog(sign * row, A_eq=matrix, b_eq=matrix @ coef, bounds=bounds)
        for row, sign in itertools.product(np.eye(len(coef)), (1, -1))
    )
    return any(end.status == 3 or abs(end.x - coef).max() > 1e-5 for end in ends)


@pytest.mark.only("numpy")
@pytest.mark.parametrize("seed", range(9))
def test_uniqueness_against_linear_programming(backend, seed):
    """Small integers make repeated columns, exact fits and multipliers of zero."""
    rng, n = np.random.default_rng(seed), 4
    bounds, options = [(0, np.inf), (0, 1)][seed % 2], {}
    if seed % 3 == 2:
        x = rng.integers(-2, 3, 3).astype(float)
        matrix = design = np.vander(x, n, increasing=True)
    else:
        matrix = design = rng.integers(-1, 3, (2, n)).astype(float)
    if seed % 3 == 1:
        matrix, options = np.r_[design, np.ones((1, n))], {"constraints": (np.ones(n), 1)}
    y = np.r_[rng.integers(0, 2, (4, n)) @ design.T, rng.integers(-3, 4, (4, len(design)))]
    call = (lsq.fit, x, y, lsq.Polynomial(n - 1)) if seed % 3 == 2 else (lsq.regress, design, y)
    fit = quietly(backend, *call, bounds=bounds, **options)
    others = np.array([has_other_optima(matrix, coef, bounds) for coef in fit.coef])
    np.testing.assert_array_equal(fit.status, others * Status.RANK_DEFICIENT)


# Forms


@pytest.mark.uncompiled
def test_bounds_as_one_array(backend):
    lower, upper = np.array([0, 0.6, 0]), np.array([2, 1, 0.25])
    expected = lsq.regress(POWERS, Y, bounds=(lower, upper)).coef
    fit = backend.call(lsq.regress, POWERS, Y, bounds=np.array([lower, upper]))
    backend.assert_close(fit.coef, expected, cond=100)
    by_name = {"x": np.array([0.6, 1]), "x^2": np.array([0, 0.25]), "1": (0, 2)}
    np.testing.assert_allclose(lsq.fit(X, Y, PARABOLA, bounds=by_name).coef, expected)
    with refused("bounds"):
        lsq.regress(POWERS, Y, bounds=np.c_[lower, upper])


@pytest.mark.only("numpy")
@pytest.mark.parametrize("form", ["shared", "own", "lazy"])
def test_an_array_of_bounds_on_dask(backend, form):
    da = pytest.importorskip("dask.array", reason="needs the ecosystem's packages")
    bounds = np.array([[0, 0.5, 0], [2, 0.5, 0.25]])
    if form != "shared":
        # Only the last chunk holds a coefficient.
        bounds = bounds[:, None, :] + np.array([-1, 1])[:, None, None] * [[1], [1], [1], [0]]
    expected = lsq.fit(X, Y, PARABOLA, bounds=tuple(bounds))
    bounds = da.from_array(bounds, chunks=2) if form == "lazy" else bounds
    fit = lsq.fit(X, da.from_array(Y, chunks=(2, -1)), PARABOLA, bounds=bounds)
    for name in "coef", "dof", "stderr", "pvalues":
        np.testing.assert_allclose(getattr(fit, name).compute(), getattr(expected, name), 1e-8)
