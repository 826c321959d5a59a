"""Penalties and constraints on dense designs, against a dense solve of each signal."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

import lsq_xp as lsq
from lsq_xp import Status
from lsq_xp._linear import smoothing_parameter
from tests.support import dense
from tests.support.checks import refused

RNG = np.random.default_rng(1)
X = np.linspace(2, 5, 40)
V = np.vander(X, 4, increasing=True)
A = RNG.standard_normal((40, 6))
Y = 10 + np.sin(2 * X) + 0.05 * RNG.standard_normal((5, 40))
GAPPY = np.where(RNG.random(Y.shape) < 0.2 * (np.arange(5) > 1)[:, None], np.nan, Y)
WEIGHTS = RNG.uniform(0.5, 2, Y.shape)
ALPHAS = np.array([0, 1e-3, 1, 10, 1e3])
THROUGH = np.array([[1, 3, 9, 27.0], [0, 1, 8, 48]])  # the value at 3, and the slope at 4


def test_ridge_with_an_alpha_for_each_signal(backend):
    def fit(y, weights, alpha):
        return lsq.regress(A, y, intercept=True, weights=weights, penalty=lsq.Ridge(alpha))

    found, design = backend.call(fit, GAPPY, WEIGHTS, ALPHAS), np.c_[np.ones(40), A]
    answers = [
        dense.solve(design, *row, np.eye(7)[1:]) for row in zip(GAPPY, WEIGHTS, ALPHAS, strict=True)
    ]
    dense.assert_answers(backend, found, answers, cond=30)
    backend.assert_close(found.alpha, ALPHAS)
    band = [np.sqrt(np.diag(design @ answer.cov @ design.T)) for answer in answers]
    backend.assert_close(backend.call(lambda fit, a: fit.band(a), found, A), band, cond=30)


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("errors", ["none", "weights", "sigma"])
@pytest.mark.parametrize("own_x", [False, True])
@pytest.mark.parametrize("kind", ["ridge", "matrix", "roughness", "constraints", "both"])
def test_the_users_own_powers_are_restricted(backend, kind, own_x, errors, dtype):
    x = X + own_x * 0.1 * np.arange(5)[:, None]
    rows = {"ridge": np.eye(4)[1:], "matrix": THROUGH, "constraints": None}.get(
        kind, dense.differences(4, 2)
    )
    penalty = {"ridge": lsq.Ridge(0.3), "matrix": lsq.Ridge(0.3, THROUGH), "constraints": None}
    values = np.array([10, -0.3]) + 0.1 * np.arange(5)[:, None]
    constrained = kind in ("constraints", "both")
    given = {"none": {}, "weights": {"weights": WEIGHTS}, "sigma": {"sigma": WEIGHTS[0] ** -0.5}}
    weights = np.broadcast_to({"none": 1, "weights": WEIGHTS, "sigma": WEIGHTS[0]}[errors], Y.shape)
    fit = backend.fit(
        x if own_x else X,
        GAPPY.astype(dtype),
        lsq.Polynomial(3),
        penalty=penalty.get(kind, lsq.Roughness(0.3)),
        constraints=(THROUGH, values) if constrained else None,
        **given[errors],
    )
    answers = [
        dense.solve(
            np.vander(at, 4, increasing=True),
            y,
            w,
            0.3,
            rows,
            (THROUGH, d) if constrained else None,
        )
        for at, y, w, d in zip(x, GAPPY, weights, values, strict=True)
    ]
    dense.assert_answers(backend, fit, answers, 100, dtype if backend.has_float64 else None)


@pytest.mark.float64
@pytest.mark.uncompiled
@pytest.mark.parametrize("alpha", [1e-10, 1e-3, 1e6, 1e14])
def test_more_terms_than_points_at_any_alpha(backend, alpha):
    design = RNG.standard_normal((8, 20))
    fit = backend.call(lsq.regress, design, Y[:, :8], penalty=lsq.Roughness(alpha))
    answers = [dense.solve(design, y, 1, alpha, dense.differences(20, 2)) for y in Y[:, :8]]
    cond = 10 * max(alpha, 1 / alpha) ** 0.5
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_close(fit.coef, [a.coef for a in answers], cond=cond)
    backend.assert_close(fit.edf, [a.edf for a in answers], cond=cond)


@pytest.mark.uncompiled
def test_roughness_spares_the_terms_beside_a_spline(backend):
    basis = lsq.BSpline(8) + lsq.Fourier(1, 0.7)
    fit = backend.fit(X, GAPPY, basis, penalty=lsq.Roughness(5.0))
    spline = BSpline.design_matrix(X, 2 + np.arange(-3, 11) * 3 / 7, 3, extrapolate=True).toarray()
    design = np.c_[spline, np.cos(2 * np.pi * X / 0.7), np.sin(2 * np.pi * X / 0.7)]
    rows = np.c_[dense.differences(10, 2), np.zeros((8, 2))]
    dense.assert_answers(backend, fit, [dense.solve(design, y, 1, 5, rows) for y in GAPPY], 300)


@pytest.mark.uncompiled
def test_complex_signals_and_constraints(backend):
    y, design, constraints = GAPPY + 1j * Y[::-1], A + 1j * A[::-1], (A[:2] - 1j * A[2:4], A[5, :2])
    fit = backend.call(lsq.regress, design, y, penalty=lsq.Ridge(2), constraints=constraints)
    answers = [dense.solve(design, row, 1, 2, np.eye(6), constraints) for row in y]
    dense.assert_answers(backend, fit, answers, cond=30)


def test_repeated_constraints_count_once_and_bad_ones_fail_alone(backend):
    matrix, values = np.array([[1.0] * 6, [2] * 6]), np.array([[1, 2.0]] * 5)
    values[1, 1], values[2, 0] = 3, np.nan
    fit = backend.call(lsq.regress, A, Y, constraints=(matrix, values))
    backend.assert_equal(fit.status, [0, Status.INFEASIBLE, Status.NONFINITE, 0, 0])
    good, coef = [0, 3, 4], backend.to_numpy(fit.coef)
    assert np.isnan(coef[1:3]).all()
    expected = [dense.solve(A, Y[k], constraints=(matrix, values[k])).coef for k in good]
    backend.assert_close(backend.asarray(coef[good]), expected, cond=10)
    np.testing.assert_array_equal(backend.to_numpy(fit.edf)[good], 5)
    np.testing.assert_array_equal(backend.to_numpy(fit.dof)[good], 35)


def test_a_constraint_can_determine_a_deficient_design():
    groups = np.eye(4)[np.arange(40) % 4]
    fit = lsq.regress(groups, Y, intercept=True, constraints=([[0, 1, 1, 1, 1]], [0]))
    means = Y.reshape(5, 10, 4).mean(axis=1)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.coef[:, 1:], means - means.mean(axis=1)[:, None], atol=1e-13)
    with pytest.warns(lsq.FitWarning, match="RANK_DEFICIENT"):
        lsq.regress(groups, Y, intercept=True, constraints=([[0, 1, -1, 0, 0]], [0]))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing(unit):
    scale, constraints = np.array([1, unit, 1, 1, 1 / unit, 1]), (A[:2], A[3, :2])
    plain = lsq.regress(A, GAPPY, constraints=constraints, penalty=lsq.Ridge(2))
    scaled = lsq.regress(
        A * scale,
        GAPPY * unit,
        sigma=unit,
        constraints=(A[:2] * scale, A[3, :2] * unit),
        penalty=lsq.Ridge(2 / unit**2, np.diag(scale)),
    )
    assert scaled.ok.all()
    np.testing.assert_allclose(scaled.coef * scale / unit, plain.coef, rtol=1e-10)
    np.testing.assert_allclose(scaled.edf, plain.edf, rtol=1e-10)


def test_bad_signals_fail_alone():
    y = Y.copy()
    y[0, 1:], y[1, 3], y[4, 2:] = np.nan, np.inf, np.nan
    fit = lsq.regress(A, y, penalty=lsq.Roughness([1, 1, -1, np.nan, 1]))
    np.testing.assert_array_equal(fit.status, [Status.TOO_FEW_POINTS, *[Status.NONFINITE] * 3, 0])
    np.testing.assert_allclose(fit(A)[4, :2], y[4, :2])
    assert lsq.regress(A, Y[:0], penalty=lsq.Ridge("gcv")).alpha.shape == (0,)


@pytest.mark.float64
def test_gcv_finds_each_signals_minimum(backend):
    y = A @ RNG.standard_normal(6) + np.geomspace(0.1, 3, 5)[:, None] * (
        GAPPY - Y + RNG.standard_normal(Y.shape)
    )
    fit = backend.call(lsq.regress, A, y, penalty=lsq.Ridge("gcv"))

    def score(log_alpha, row):
        answer = dense.solve(A, row, 1, np.exp(log_alpha), np.eye(6))
        return answer.rss / answer.dof**2

    best = [minimize_scalar(score, (-3, 3), args=(row,), tol=1e-10).x for row in y]
    alpha = backend.to_numpy(fit.alpha)
    np.testing.assert_allclose(alpha, np.exp(best), rtol=1e-3)
    answers = [dense.solve(A, row, 1, a, np.eye(6)) for row, a in zip(y, alpha, strict=True)]
    dense.assert_answers(backend, fit, answers, cond=30)


@pytest.mark.only("numpy", "torch", "strict-device1")
@pytest.mark.parametrize("terms", [6, 50])
@pytest.mark.parametrize("unit", [1, 1j])
def test_gcv_on_a_shared_design_scores_each_alpha_without_a_solve(
    backend, monkeypatch, terms, unit
):
    rng, rows = np.random.default_rng(3), dense.differences(terms, 2)
    a = rng.standard_normal((40, terms)) + unit * rng.standard_normal((40, terms))
    y = a @ np.sin(np.linspace(0, 3, terms)) + np.c_[[1, 2, 4]] * rng.standard_normal((3, 40))
    trials, search = [], smoothing_parameter._search

    def recording(score_at, ends, *rest):
        places = (ends[0] + t * (ends[1] - ends[0]) for t in (0.3, 0.5, 0.8, 1))
        trials.extend([backend.to_numpy(v) for v in (at, *score_at(at))] for at in places)
        return search(score_at, ends, *rest)

    monkeypatch.setattr(smoothing_parameter, "_search", recording)
    monkeypatch.delattr(smoothing_parameter, "solve_on_constraints")
    penalty = lsq.Ridge("gcv", backend.asarray(rows))
    fit = backend.call(lsq.regress, a, y, weights=WEIGHTS[0], penalty=penalty, compile=False)
    assert trials
    for place, score, dof in trials:
        answers = [dense.solve(a, row, WEIGHTS[0], np.exp(place[0]), rows) for row in y]
        np.testing.assert_allclose(dof, answers[0].dof, rtol=1e-6)
        np.testing.assert_allclose(score, [one.rss**0.5 / one.dof for one in answers], rtol=1e-6)
    backend.assert_equal(fit.status, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gcv_reaches_the_small_alpha_of_precise_data(dtype):
    times = 10.0 * np.arange(1, 65)
    design = np.exp(-times[:, None] / np.geomspace(10, 2000, 20))
    y = design[:, 3] + design[:, 10] + np.random.default_rng(0).normal(0, 1e-3, (6, 64))
    fit = lsq.regress(design, y.astype(dtype), penalty=lsq.Ridge("gcv"))

    def score(alpha, row):
        answer = dense.solve(design, row, 1, alpha, np.eye(20))
        return answer.rss / answer.dof**2

    for alpha, row in zip(fit.alpha, y, strict=True):
        assert score(alpha, row) <= 1.01 * min(score(a, row) for a in np.geomspace(1e-7, 1, 70))


@pytest.mark.parametrize("basis", [lsq.Polynomial(3), lsq.BSpline(6)], ids=repr)
def test_no_signals_with_an_alpha_for_each(basis):
    assert lsq.fit(X, Y[:0], basis, penalty=lsq.Roughness(np.ones(0))).stderr.shape[0] == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dof_and_edf_at_their_ends_are_not_rounding(dtype):
    alpha = np.finfo(dtype).eps
    through = lsq.regress(A[:5], Y[:, :5].astype(dtype), penalty=lsq.Ridge(float(alpha)))
    np.testing.assert_array_equal(through.dof, 0)
    assert np.isnan(through.stderr).all()
    flat = lsq.regress(A, Y.astype(dtype), penalty=lsq.Ridge(np.geomspace(1e12, 1e20, 5)))
    assert (flat.edf >= 0).all()


def test_gcv_at_the_end_of_its_range_is_ok():
    noise = Y - np.linalg.lstsq(A, Y.T)[0].T @ A.T
    fit = lsq.regress(A, np.r_[noise, np.zeros((1, 40)), [A.sum(axis=1)]], penalty=lsq.Ridge("gcv"))
    assert fit.ok.all()
    np.testing.assert_allclose(fit.edf[:5], 0, atol=1e-6)
    np.testing.assert_allclose(fit.coef[-1], 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("alpha", lambda: lsq.Ridge(-1)),
        ("alpha", lambda: lsq.Ridge(np.nan)),
        ("alpha", lambda: lsq.Ridge("aic")),
        ("alpha", lambda: lsq.Roughness(None)),
        ("alpha", lambda: lsq.Roughness(1j)),
        ("order", lambda: lsq.Roughness(1, order=-1)),
        ("matrix", lambda: lsq.Ridge(1, [1, 2])),
        ("matrix", lambda: lsq.Ridge(1, [[np.inf]])),
    ],
)
def test_bad_penalties(argument, call):
    with refused(argument):
        call()


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("penalty", {"penalty": 1.0}),
        ("penalty", {"penalty": lsq.Ridge(1, np.eye(3))}),
        ("penalty", {"penalty": lsq.Ridge(1, 1j * np.eye(6))}),
        ("alpha", {"penalty": lsq.Ridge([1, 2])}),
        ("penalty", {"penalty": lsq.Ridge(1), "loss": "l1"}),
        ("penalty", {"penalty": lsq.Ridge(1), "refine": True}),
        ("gcv", {"penalty": lsq.Ridge("gcv"), "loss": "huber"}),
        ("gcv", {"penalty": lsq.Ridge("gcv"), "quantile": 0.1}),
        ("gcv", {"penalty": lsq.Ridge("gcv"), "bounds": (0, 1)}),
        ("constraints", {"constraints": A[:1]}),
        ("constraints", {"constraints": (A[:2, :5], [0, 0])}),
        ("constraints", {"constraints": (A[:2], [0, 0, 0])}),
        ("constraints", {"constraints": (A[:2], [0, np.nan])}),
        ("constraints", {"constraints": (A[[0, 0]], [0, 1])}),
        ("constraints", {"constraints": (np.ones((1, 6)), [7]), "bounds": (0, 1)}),
        ("constraints", {"constraints": (A[:2], [0, 0]), "loss": "l1"}),
    ],
)
def test_bad_calls(argument, options):
    with refused(argument):
        lsq.regress(A, Y, **options)


@pytest.mark.parametrize(
    ("degree", "points"), [(4, [2000, 2006, 2013, 2020]), (2, [1.7e9, 1.7e9 + 1e5])]
)
def test_single_precision_y_keeps_constraints_that_nearly_coincide(degree, points):
    basis, values = lsq.Polynomial(degree), np.resize([0.5, 0], len(points))
    x, y = np.linspace(points[0], points[-1], 40), Y.astype(np.float32)
    fit = lsq.fit(x, y, basis, constraints=(basis.matrix(points), values))
    np.testing.assert_allclose(fit(points), [values] * 5, atol=1e-4)
    np.testing.assert_array_equal(fit.dof, 40 - (degree + 1) + len(points))


def test_redundant_constraints_in_single_precision_count_once():
    matrix = np.r_[A[:2], A[:1] / 3 + A[1:2] / 7]
    fit = lsq.regress(A, Y, constraints=(np.float32(matrix), np.float32(matrix.sum(axis=1))))
    np.testing.assert_array_equal(fit.dof, 36)


@pytest.mark.parametrize(
    ("rows", "values", "bounds"),
    [([[0, 1, 0], [0, 1, 0]], [1, 1.5], None), ([[0, 1, 1]], [-0.5], (0, None))],
)
def test_a_large_constraint_hides_no_contradiction(rows, values, bounds):
    constraints = [[1, 0, 0], *rows], [1e6, *values]
    with pytest.raises(ValueError, match="cannot be met"):
        lsq.regress(A[:, :3], Y.astype(np.float32), constraints=constraints, bounds=bounds)


def test_constraints_that_cancel_to_nothing_are_not_met(backend):
    basis, x = lsq.Polynomial(3), np.linspace(0, 1, 40) * [[1], [1e3]] + [[0], [1.7e9]]
    constraints = basis.matrix(x[1, :1]) / 1e20, np.zeros(1)
    if not backend.compiles:
        with pytest.raises(ValueError, match="origin"):
            backend.fit(x[1], Y, basis, constraints=constraints)
    backend.assert_equal(
        backend.fit(x, Y[:2], basis, constraints=constraints).status[1:], Status.INFEASIBLE
    )


def test_a_coefficient_that_constraints_nearly_set_has_an_error():
    constraints = [[1, 1, 1, 0], [1, 1.00001, 0, 0]], [1, 0]
    single, double = (
        lsq.regress(A[:, :4], Y.astype(dtype), constraints=constraints) for dtype in ("f4", "f8")
    )
    np.testing.assert_allclose(single.stderr, double.stderr, rtol=1e-4)
