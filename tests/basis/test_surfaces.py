"""Tensor products, and polynomials in several variables, against NumPy and SciPy."""

import pickle

import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre, polynomial
from scipy.interpolate import NdBSpline
from scipy.optimize import lsq_linear

import lsq_xp as lsq
from tests.basis.test_sums import SPLINE, STEPS, splines, waves
from tests.support.checks import refused
from tests.support.differences import check_derivatives, differentiable
from tests.support.problems import QUADRATIC, elementwise, right_sides, some_weights, with_gaps

RNG = np.random.default_rng(0)
U, V = RNG.uniform(-1, 2, (2, 120))
OWN_V = V * RNG.uniform(0.8, 1.2, (3, 1))
Y, WEIGHTS = with_gaps(right_sides((3, 120)), 0.1), some_weights((3, 120))
ONE = lsq.Polynomial(0)


def outer(a, b):
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def monomials(u, v, degrees=(0, 1, 2)):
    return np.stack([u ** (d - j) * v**j for d in degrees for j in range(d + 1)], axis=-1)


def harmonics(x):
    return np.column_stack([np.ones_like(x), waves(x)])


CASES = {
    "total degree": (QUADRATIC, monomials),
    "origin": (lsq.Polynomial(3, origin=2), lambda u, v: monomials(u - 2, v - 2, range(4))),
    "picked degrees": (lsq.Polynomial([0, 2]), lambda u, v: monomials(u, v, (0, 2))),
    "powers": (
        lsq.Polynomial(1, origin=3) * QUADRATIC,
        lambda u, v: polynomial.polyvander2d(u - 3, v, (1, 2)),
    ),
    "families": (
        lsq.Chebyshev(2, (-3, 3)) * lsq.Legendre(1, (-4, 4)),
        lambda u, v: outer(chebyshev.chebvander(u / 3, 2), legendre.legvander(v / 4, 1)),
    ),
    "splines": (SPLINE * STEPS, lambda u, v: outer(splines(u), splines(v, STEPS))),
    "a sum as a factor": (
        (lsq.Fourier(1, 0.8) + lsq.Polynomial(1)) * lsq.Polynomial(1),
        lambda u, v: outer(np.column_stack([harmonics(u), u]), polynomial.polyvander(v, 1)),
    ),
    "callables": (
        lsq.Polynomial(1) * lsq.Functions(elementwise("cos"), elementwise("exp")),
        lambda u, v: outer(polynomial.polyvander(u, 1), np.stack([np.cos(v), np.exp(v)], -1)),
    ),
    "additive": (
        SPLINE * ONE + ONE * STEPS,
        lambda u, v: np.hstack([splines(u), splines(v, STEPS)[:, 1:]]),
    ),
    "a dropped product": (
        lsq.Fourier(1, 0.8) * ONE + STEPS * lsq.Polynomial(1),
        lambda u, v: np.hstack(
            [harmonics(u), outer(splines(u, STEPS), polynomial.polyvander(v, 1))[:, 1:]]
        ),
    ),
    "a dropped constant": (
        ONE * STEPS + QUADRATIC,
        lambda u, v: np.hstack([splines(v, STEPS), monomials(u, v, (1, 2))]),
    ),
}


def check(backend, case, v, **options):
    basis, design = CASES[case]
    fit = backend.fit((U, v), Y, basis, weights=WEIGHTS, absolute_sigma=True, **options)
    curves, cov = backend.call(lsq.Fit.__call__, fit, (U, V)), fit.cov
    backend.assert_equal(fit.status, 0)
    for k, own in enumerate(np.broadcast_to(v, Y.shape)):
        use = ~np.isnan(Y[k])
        root = np.sqrt(WEIGHTS[k, use])
        a = design(U, own)[use] * root[:, None]
        inverse, cond = np.linalg.pinv(a), np.linalg.cond(a)
        coef = inverse @ (root * Y[k, use])
        backend.assert_close(fit.coef[k, :], coef, cond=cond)
        backend.assert_close(cov[k, ...], inverse @ inverse.T, cond=cond)
        backend.assert_close(curves[k, :], design(U, V) @ coef, cond=cond)
    assert len(fit.basis) == len(fit.names) == a.shape[1]


def test_a_surface(backend):
    check(backend, "a dropped constant", V)


@pytest.mark.uncompiled
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("v", [V, OWN_V], ids=["shared", "own"])
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_surface(backend, case, v, refine):
    check(backend, case, v, refine=refine)


@pytest.mark.uncompiled
@pytest.mark.parametrize("case", CASES)
def test_matrix_and_evaluate(backend, case):
    basis, design = CASES[case]
    a = design(U, V)
    coef = right_sides((2, a.shape[1]))
    backend.assert_close(backend.call(basis.matrix, (U, V)), a, cond=10)
    backend.assert_close(backend.call(basis.evaluate, coef, (U, V)), coef @ a.T, cond=10)
    grid = backend.call(basis.matrix, (U[:4, None], V[None, :5]))
    backend.assert_close(grid[3, 2, :], design(U[3:4], V[2:3])[0], cond=10)


def test_terms_are_labelled_by_predictor():
    x = U, V, U * U * V**3
    assert lsq.fit(x[:2], Y, QUADRATIC).names == ("1", "x0", "x1", "x0^2", "x0*x1", "x1^2")
    assert lsq.fit(x, Y, QUADRATIC).names[4:] == ("x0^2", "x0*x1", "x0*x2", "x1^2", "x1*x2", "x2^2")
    product = lsq.Polynomial(1) * lsq.Fourier(1, 2, "cos", name="day")
    assert lsq.fit(x[:2], Y, product).names == ("1", "1*day_cos1", "x0*1", "x0*day_cos1")
    assert len(QUADRATIC) == 3
    assert repr((ONE + STEPS) * ONE).startswith("(Polynomial(0) + BSpline(")


def test_three_predictors():
    x, line = tuple(RNG.uniform(-1, 1, (3, 40))), lsq.Polynomial(1)
    a, y = polynomial.polyvander3d(*x, (1, 2, 1)), right_sides((40,))
    fit = pickle.loads(pickle.dumps(lsq.fit(x, y, line * QUADRATIC * line)))
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(a, y, rcond=None)[0], atol=1e-12)
    np.testing.assert_allclose(fit.basis.matrix(tuple(float(p[0]) for p in x)), a[0])


@pytest.mark.uncompiled
def test_complex_and_orthogonal_factors(backend):
    basis = lsq.Fourier(1, 5, "complex") * lsq.Polynomial(1)
    a = outer(np.exp(2j * np.pi / 5 * np.outer(U, [-1, 0, 1])), polynomial.polyvander(V, 1))
    y = right_sides((120,), complex_=True)
    for refine in False, True:
        fit = backend.fit((U, V), y, basis, refine=refine)
        backend.assert_close(fit.coef, np.linalg.lstsq(a, y, rcond=None)[0], cond=10)
    # The constant of orthonormal polynomials is not 1.
    basis = ONE * lsq.Fourier(1, 0.8) + lsq.Orthogonal(1) * lsq.Polynomial(1, origin=3)
    fit = backend.fit((U, V), Y, basis)
    curves = backend.to_numpy(fit((U, V)))
    backend.assert_close(fit.basis.evaluate(fit.coef, (U, V)), curves, cond=100)


def test_a_spline_surface_is_scipys_on_a_large_image():
    """It is evaluated a block of points at a time."""
    rows, columns = np.ogrid[:300, :400]
    along, down = lsq.BSpline(5, domain=(0, 399)), lsq.BSpline([0, 50, 200, 299])
    coef = right_sides((len(along), len(down)))
    points = np.stack(np.broadcast_arrays(columns, rows), axis=-1)
    image = NdBSpline((along.knot_vector, down.knot_vector), coef, 3)(points)
    fit = lsq.fit((columns, rows), image, lsq.BSpline(5) * down, axis=(0, 1))
    np.testing.assert_allclose(fit.coef, coef.ravel(), atol=1e-11)
    np.testing.assert_allclose(fit((columns, rows)), image, atol=1e-12)


@pytest.mark.uncompiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("start", "step"), [((4000, 4000), 1), ((512_000, 4_100_000), 30)])
def test_far_coordinates_cost_a_surface_no_digits(backend, start, step, dtype):
    rows, columns = np.ogrid[:12, :15]
    u, v = (a.ravel() / 7 - 1 for a in np.broadcast_arrays(columns, rows))
    image = (monomials(u, v, range(4)) @ right_sides((10,))).reshape(12, 15)
    x = start[0] + step * columns, start[1] + step * rows
    fit = backend.fit(x, image.astype(dtype), lsq.Polynomial(3), axis=(0, 1))
    backend.assert_equal(fit.status, 0)
    precision = dtype if backend.has_float64 else np.float32
    backend.assert_close(backend.call(fit, x), image, dtype=precision)


def test_refinement_recovers_whole_coefficients_of_a_far_surface():
    u, v = (a.ravel() + 300.0 for a in np.mgrid[:9, :11])
    coef = np.arange(1.0, 11)
    y = monomials(u, v, range(4)) @ coef  # exact, since all are whole numbers below 2⁵³
    plain, refined = (lsq.fit((u, v), y, lsq.Polynomial(3), refine=r).coef for r in (False, True))
    assert np.abs(plain / coef - 1).max() > 1e-6
    np.testing.assert_allclose(refined, coef, rtol=1e-14)


@pytest.mark.uncompiled
def test_a_bad_signal_of_a_surface_spoils_no_other(backend):
    u, v = np.tile(U, (4, 1)), np.tile(V, (4, 1))
    u[1, 0], v[2], v[3, :20] = np.inf, 1.0, np.nan
    with backend.warns():
        fit = backend.fit((u, v), 1 + U - V * U, QUADRATIC)
    backend.assert_equal(fit.status, [0, lsq.Status.NONFINITE, lsq.Status.RANK_DEFICIENT, 0])
    backend.assert_close(fit.coef[::3, :], [[1.0, 1, 0, 0, -1, 0]] * 2, cond=10)


def test_each_predictor_has_its_own_unit():
    from astropy import units as u

    days = np.arange(120)
    dates, depth = np.datetime64("2024-01-01") + days, V * u.km
    y = (1 + 2 * V) * np.cos(2 * np.pi * days / 7)
    weekly = lsq.Fourier(1, np.timedelta64(168, "h"), origin=dates[0])
    fit = lsq.fit((dates, depth), y, weekly * lsq.Polynomial(1, origin=500 * u.m))
    np.testing.assert_allclose(fit.coef, [0, 0, 2, 2, 0, 0], atol=1e-12)
    later = dates.astype("M8[s]"), depth.to(u.m)
    np.testing.assert_allclose(fit(later), y, atol=1e-12)
    np.testing.assert_allclose(fit.basis.evaluate(fit.coef, later), y, atol=1e-12)
    plane = lsq.fit((U * u.s, depth), U - V, lsq.Polynomial(1))
    np.testing.assert_allclose(plane.basis.matrix((2 * u.min, 500 * u.m)), [1, 120, 0.5])


@pytest.mark.parametrize("case", ["total degree", "splines", "callables"])
def test_surfaces_on_dask(case):
    import dask.array as da

    basis, design = CASES[case]
    lazy = lsq.fit((U, da.from_array(OWN_V, (2, 50))), da.from_array(Y, (2, 70)), basis)
    eager = lsq.fit((U, OWN_V), Y, basis)
    assert lazy.names == eager.names
    np.testing.assert_allclose(lazy.stderr.compute(), eager.stderr)
    np.testing.assert_allclose(lazy((U, V)).compute(), eager.coef @ design(U, V).T, atol=1e-9)
    np.testing.assert_allclose(lazy.basis.evaluate(lazy.coef, (U, V)), eager((U, V)), atol=1e-9)


@differentiable
def test_derivatives_of_a_surface(backend):
    def outputs(u, v, y):
        fit = lsq.fit((u, v), y, lsq.Polynomial(1) + lsq.Fourier(1, 5, "sin") * lsq.Polynomial(1))
        return fit.coef, fit((v[:3], u[:3]))

    check_derivatives(backend, outputs, U[:24], V[:24], Y[:, :24], second=False)


def test_bad_calls():
    product, fit = QUADRATIC * QUADRATIC, lsq.fit((U, V), Y, QUADRATIC)
    for x, basis in (U, product), ((U, V, U), product), (U, fit.basis), ((U, V), product + SPLINE):
        with refused("x"):
            lsq.fit(x, Y, basis)
    with refused("x"):
        product.matrix((U, V[:7]))
    with refused("coef"):
        QUADRATIC.evaluate([1, 2, 3], (U, V))
    with refused("origin"):
        lsq.fit((U, V), Y[0], lsq.Polynomial(1, origin=(1, 2)))
    with refused("degree"):
        lsq.fit((U, V) * 10, Y, lsq.Polynomial(500))
    with refused("limit"):
        lsq.BSpline(200) * lsq.BSpline(200)
    with refused("factor"):
        (product + ONE) * ONE
    with refused("derivative"):
        fit.derivative((U, V))
    with pytest.raises(TypeError):
        QUADRATIC * 2


@pytest.mark.uncompiled
@pytest.mark.parametrize("case", ["origin", "powers", "a dropped product", "a dropped constant"])
def test_bounds_and_penalties_act_on_the_reported_terms(backend, case):
    (basis, design), y = CASES[case], right_sides((120,)) + U
    a = design(U, V)
    n, cond = a.shape[1], np.linalg.cond(a)
    bounded = backend.fit((U, V), y, basis, bounds=(-0.05, 0.1))
    backend.assert_close(bounded.coef, lsq_linear(a, y, (-0.05, 0.1), "bvls").x, cond=cond)
    ridge = backend.fit((U, V), y, basis, penalty=lsq.Ridge(3.0, np.eye(n)))
    backend.assert_close(ridge.coef, np.linalg.solve(a.T @ a + 3 * np.eye(n), a.T @ y), cond=cond)


def test_a_smooth_surface_is_penalised_in_both_directions():
    a, y = CASES["splines"][1](U, V), right_sides((120,))
    down, along = np.diff(np.eye(5), axis=0), np.diff(np.eye(3), axis=0)
    penalty = np.kron(down.T @ down, np.eye(3)) + np.kron(np.eye(5), along.T @ along)
    fit = lsq.fit((U, V), y, SPLINE * STEPS, penalty=lsq.Roughness(2.0, order=1))
    np.testing.assert_allclose(fit.coef, np.linalg.solve(a.T @ a + 2 * penalty, a.T @ y))
