"""Problems on which a solver is tempted to stop early, or to run away."""

import numpy as np
import pytest
from scipy import optimize

import lsq_xp as lsq
from benchmarks import convergence, minpack
from lsq_xp import Status
from tests.support.differences import quietly
from tests.support.nist import cos, exp, sin

pytestmark = pytest.mark.uncompiled
both_precisions = pytest.mark.parametrize(
    "dtype", [pytest.param("f8", marks=pytest.mark.float64), "f4"]
)


def peak(x, height, centre, width, floor):
    return floor + height * exp(-0.5 * ((x - centre) / width) ** 2)


def by_differences(model):
    """The same model, which can be vectorised but not traced."""
    return lambda x, *p: np.asarray(model(x, *p))


@pytest.fixture(params=["exact", "differences", "fused"])
def solve(request, backend):
    if request.param != "exact" and backend.xp is not np:
        pytest.skip("these ways to solve are tried on NumPy's arrays")
    if request.param == "fused":
        pytest.importorskip("llvmlite")

    def call(model, *args, **options):
        model = by_differences(model) if request.param == "differences" else model
        options["compile"] = request.param == "fused"
        fit = quietly(lambda: backend.call(lsq.curve_fit, model, *args, **options))
        return fit._replace(
            **{n: backend.to_numpy(getattr(fit, n)) for n in ("coef", "cost", "status")}
        )

    return call


@pytest.mark.float64
def test_a_parameter_far_from_zero(solve):
    x = 1.7e9 + np.linspace(0, 0.01, 21)
    y = peak(x, 1, 1.7e9 + 0.004, 0.001, 0)
    fit = solve(lambda x, centre: peak(x, 1, centre, 0.001, 0), x, y, [1.7e9 + 0.005])
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coef - 1.7e9, [0.004], atol=5e-7)


@pytest.mark.float64
@pytest.mark.parametrize("fixed", [(), (1,)])
def test_a_parameter_that_single_precision_cannot_hold(solve, fixed):
    x = 2459000 + np.linspace(0, 8, 41)
    y = peak(x, 1, 2459004.1, 1, 0).astype("f4")
    assert solve(peak, x, y, [1, 2459004.1, 1, 0], fixed=fixed).status == Status.OUT_OF_RANGE
    assert solve(peak, x - 2459000, y, [1, 4.1, 1, 0], fixed=fixed).status == Status.OK


def test_a_peak_on_a_pedestal_in_single_precision(solve):
    x = np.linspace(-5, 5, 101)
    y = (peak(x, 20, 0.4, 0.6, 30000) + np.random.default_rng(0).normal(size=(40, 101))).astype(
        "f4"
    )
    fit = solve(peak, x.astype("f4"), y, [15, 0, 1, 30000])
    np.testing.assert_array_equal(fit.status, Status.OK)
    for coef, row in zip(fit.coef, y.astype(float) - 30000, strict=True):
        expected, cov = optimize.curve_fit(peak, x, row, [20, 0.4, 0.6, 1])
        assert np.all(abs(coef - [0, 0, 0, 30000] - expected) < 0.1 * np.sqrt(np.diag(cov)))


@both_precisions
@pytest.mark.parametrize(("strays", "deviance"), [([50], 10.15), ([5, 50], 15.4)])
def test_poisson_from_a_background_of_zero(solve, dtype, strays, deviance):
    x, y = np.arange(64, dtype=dtype), np.zeros(64, dtype)
    y[28:37], y[strays] = [2, 5, 12, 18, 20, 18, 12, 5, 2], 1
    fit = solve(peak, x, y, [20, 32, 2, 0], loss="poisson", bounds=(0, np.inf))
    assert fit.status == Status.OK
    assert round(float(fit.cost), len(str(deviance)) - 3) == deviance


@both_precisions
def test_a_poisson_optimum_where_the_model_touches_zero(solve, dtype):
    x, y = np.arange(1, 11, dtype=dtype), np.array([0, 0, 0, 1, 2, 2, 5, 4, 7, 8], dtype)
    fit = solve(lambda x, a, b: a + b * x, x, y, [1, 1], loss="poisson")
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coef, [-29 / 45, 29 / 45], rtol=np.finfo(dtype).eps ** 0.4)


@both_precisions
def test_an_unbounded_poisson_background_stops_at_zero(solve, dtype):
    x, y = np.arange(30, dtype=dtype), np.zeros(30, dtype)
    y[12:17] = 2, 9, 14, 8, 1
    fit = solve(peak, x, y, [10, 15, 2, 1], loss="poisson")
    bounded = solve(peak, x, y, [10, 15, 2, 1], loss="poisson", bounds=(0, np.inf))
    assert fit.status == bounded.status == Status.OK
    np.testing.assert_allclose(fit.coef, bounded.coef, atol=30 * np.finfo(dtype).eps ** 0.4)


@pytest.mark.float64
def test_more_steps_never_cost_more(solve):
    def model(x, c, a, b, k, q):
        return c + a * exp(-k * x) + b * exp(-q * x)

    x, start = np.arange(0.0, 321, 10), [0.5, 1.5, 1, 0.01, 0.02]
    y = model(x, 0.3754, 1.9358, -1.4647, 0.01287, 0.02212).round(3)
    fits = [solve(model, x, y, start, max_iter=n) for n in (1, 2, 3, 5, 8, 20, 31, 40, None)]
    assert np.all(np.diff([np.sum((y - model(x, *start)) ** 2), *(f.cost for f in fits)]) <= 0)
    assert fits[-1].status == Status.OK
    assert fits[-1].cost < 33 * 0.0005**2


@pytest.mark.float64
@pytest.mark.parametrize("angle", [0, 0.2])
def test_a_parameter_without_effect_stays_put(solve, angle):
    def ellipse(xy, a, b, turn):
        u, v = xy[0] * cos(turn) + xy[1] * sin(turn), xy[1] * cos(turn) - xy[0] * sin(turn)
        return exp(-(u**2) / (2 * a**2) - v**2 / (2 * b**2))

    xy = tuple(np.indices((7, 7)).reshape(2, 49) - 3.0)
    y = ellipse(xy, *np.array([2, 1, 0.5]))
    fit = solve(ellipse, xy, y, [1.5, 1.5, angle])
    assert fit.cost < 1e-8
    assert abs(fit.coef[2]) < 4 * np.pi
    idle = solve(lambda x, a, b: a * x + 0 * b, xy[0], 2 * xy[0], [1, 7])
    assert (idle.status, idle.coef[1]) == (Status.RANK_DEFICIENT, 7)


@pytest.mark.float64
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_scaling_or_shifting_changes_nothing(solve, unit):
    x = np.linspace(-5, 5, 50)
    y = peak(x, 2, 0.4, 0.6, 1) + np.random.default_rng(0).normal(scale=0.1, size=(6, 50))
    plain, scale = solve(peak, x, y, [1, 0, 1, 0]), np.array([1 / unit, unit, unit, 1 / unit])
    for shift in np.zeros(4), np.array([0, 2459000, 0, 1e5]):
        start = (np.array([1, 0, 1, 0]) + shift) * scale
        moved = solve(peak, (x + shift[1]) * unit, (y + shift[3]) / unit, start)
        np.testing.assert_array_equal(moved.status, Status.OK)
        np.testing.assert_allclose(moved.coef / scale - shift, plain.coef, atol=1e-6)


@pytest.mark.only("numpy")
def test_blank_signals_give_up_early_and_disturb_no_other(backend):
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 60)
    y = peak(x, np.c_[np.arange(1000) >= 10], 0.3, 1, 0) + rng.normal(scale=0.05, size=(1000, 60))
    fit = quietly(lsq.curve_fit, peak, x, y, [1, 0, 1, 0])
    assert fit.iterations.max() < 300
    np.testing.assert_allclose(
        fit.coef[10:], lsq.curve_fit(peak, x, y[10:], [1, 0, 1, 0]).coef, atol=1e-9
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", convergence.CASES, ids=lambda case: case.name)
def test_a_sample_of_the_study_against_scipy(case, dtype):
    as_good, improved, flagged = convergence.study(case, dtype, 25)
    assert as_good >= 24 / 25
    assert improved == flagged == 0


# These take hundreds of steps from their far starts, and are left to the benchmark.
SLOW = "Meyer", "Chebyquad"


@pytest.mark.parametrize(
    "problem", [p for p in minpack.PROBLEMS if p.name not in SLOW], ids=lambda p: p.name
)
def test_minpack_against_scipy(problem):
    runs = convergence.minpack_runs(problem, "traced")
    assert [(run.reached, run.improvable) for run in runs] == [(True, False)] * 3


@pytest.mark.parametrize("problem", minpack.PROBLEMS, ids=lambda p: p.name)
def test_minpack_problems_have_their_published_minima(problem):
    found = optimize.least_squares(problem.residuals, problem.x0, ftol=1e-12, gtol=1e-12)
    np.testing.assert_allclose(2 * found.cost, problem.least, rtol=1e-5, atol=1e-15)


@pytest.mark.float64
def test_a_large_residual_freezes_no_parameter(solve):
    def brown_dennis(t, a, b, c, d):
        return (a + b * t - exp(t)) ** 2 + (c + d * sin(t) - cos(t)) ** 2

    t, start = np.arange(1, 21) / 5, [25, 5, -5, -1]
    fit = solve(brown_dennis, t, 0 * t, start, max_iter=100)
    peer = optimize.least_squares(lambda p: brown_dennis(t, *p), start, ftol=1e-14, xtol=1e-14)
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.cost, 2 * peer.cost, rtol=1e-10)


@pytest.mark.float64
def test_a_column_of_rounding_stops_no_other_parameter(solve):
    def box(t, a, b, c):
        return exp(-a * t) - exp(-b * t) - c * (exp(-t) - exp(-10 * t))

    t, start = np.arange(1, 11) / 10, [0, 100, 200]
    fit = solve(box, t, 0 * t, start)
    peer = optimize.least_squares(lambda p: box(t, p[0], np.inf, p[1]), start[::2])
    assert fit.cost <= 2 * peer.cost * (1 + 1e-9)


@pytest.mark.parametrize(
    ("dtype", "noise"), [pytest.param("f8", 1e-6, marks=pytest.mark.float64), ("f4", 1e-2)]
)
def test_a_start_beside_a_maximum(solve, dtype, noise):
    x = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    y = np.random.default_rng(0).normal(np.cos(x), noise, (8, 40)).astype(dtype)
    fit = solve(lambda x, phase: cos(x + phase), x.astype(dtype), y, [np.pi])
    np.testing.assert_array_equal(fit.status, Status.OK)
    np.testing.assert_allclose(np.sin(fit.coef / 2), 0, atol=noise)


@pytest.mark.float64
@pytest.mark.parametrize(
    ("model", "start"),
    [
        (lambda x, a, s: a * exp(-((s * x) ** 2)), [1, 0]),
        (lambda x, a, k: a**2 * exp(-k * x), [0, 1]),
        (lambda x, a, s: (a * x + s * s + 1) ** 0.5, [1, 0]),
        (lambda x, a, k: a * exp(-k * x), [1, -5]),
    ],
)
def test_starts_at_a_stationary_point_or_far_away(solve, model, start):
    x = np.linspace(0, 4, 40)
    fit = solve(model, x, model(x, 3, 1), start)
    assert fit.status == Status.OK
    np.testing.assert_allclose(abs(fit.coef), [3, 1])


@pytest.mark.only("numpy")
@pytest.mark.parametrize("background", [0, 0.05])
def test_dark_spots_without_bounds(backend, background):
    xy, model = tuple(np.indices((7, 7)).reshape(2, 49) * 1.0), lsq.models.gaussian_2d
    y = np.random.default_rng(0).poisson(model(xy, 30, 3, 3, 1, background), size=(20, 49))
    free = lsq.curve_fit(model, xy, y, loss="poisson")
    bounded = lsq.curve_fit(model, xy, y, loss="poisson", bounds={"offset": (0, None)})
    assert np.all(free.cost <= bounded.cost + 1e-9)
    assert free(xy).min() > -1e-9


@pytest.mark.parametrize(
    ("dtype", "dip"), [pytest.param("f8", 1e-11, marks=pytest.mark.float64), ("f4", 1e-5)]
)
def test_many_empty_pixels_pull_no_curve_below_zero(solve, dtype, dip):
    def spot(xy, height, u, v, width, floor):
        return floor + height * exp(-((xy[0] - u) ** 2 + (xy[1] - v) ** 2) / (2 * width**2))

    xy = tuple(np.indices((9, 9), dtype).reshape(2, 81))
    y = np.random.default_rng(0).poisson(spot(xy, 15, 4, 4, 1, 0.01), (12, 81)).astype(dtype)
    fit = solve(spot, xy, y, [10, 4, 4, 1.2, 0.1], loss="poisson")
    np.testing.assert_array_equal(fit.status, Status.OK)
    assert abs(spot(xy, *fit.coef.T[..., None].astype(float)).min()) < dip


@pytest.mark.only("numpy")
def test_the_penalty_of_a_negative_mean_hides_no_parameter(backend):
    def parabola(x, a, b, c):
        return a + b * x + c * x * x

    x = np.linspace(1, 2, 300)
    y = np.random.default_rng(0).poisson(100 * np.maximum(x - 1.5, 0), (20, 300))
    double, single = (
        quietly(lambda t=t: lsq.curve_fit(parabola, x, y.astype(t), [1, 1, 1], loss="poisson"))
        for t in ("f8", "f4")
    )
    assert double.ok.all()
    assert single.ok.sum() >= 18
    np.testing.assert_array_less(single.cost[single.ok], double.cost[single.ok] + 0.01)


def test_a_signal_of_zeros_determines_no_rate_under_the_bisquare(solve):
    x, starts = np.linspace(0, 4, 20, dtype="f4"), np.random.default_rng(0).uniform(0.5, 3, (30, 2))
    y = np.zeros((30, 20), "f4")
    fit = solve(lambda x, a, k: a * exp(-k * x), x, y, starts, loss="bisquare")
    np.testing.assert_array_equal(fit.status, Status.RANK_DEFICIENT)


def test_no_counts_at_all_are_no_fault_of_the_dtype():
    fit = quietly(
        lambda: lsq.curve_fit(lambda x, a: a, np.arange(9), np.zeros(9), [1], loss="poisson")
    )
    assert fit.status != Status.OUT_OF_RANGE
    np.testing.assert_allclose(fit.coef, 0, atol=1e-10)


@both_precisions
def test_equal_bounds_of_one_signal_fix_its_parameter(backend, dtype):
    x = np.linspace(-5, 5, 40, dtype=dtype)
    y = np.random.default_rng(0).normal(peak(x, 2, 0, 1, 0.25), 0.1, (2, 40)).astype(dtype)
    lower, upper = np.full((2, 4), -9.0), np.full((2, 4), 9.0)
    lower[0, 3] = upper[0, 3] = 0.25
    fit = backend.call(lsq.curve_fit, peak, x, y, [1, 0, 1, 0.25], bounds=(lower, upper))
    _, cov = optimize.curve_fit(lambda x, *p: peak(x, *p, 0.25), x, y[0], [1, 0, 1])
    backend.assert_equal(fit.status, Status.OK)
    backend.assert_equal(fit.dof, [37, 36])
    expected = [*np.sqrt(np.diag(cov)), 0]
    np.testing.assert_allclose(backend.to_numpy(fit.stderr)[0], expected, rtol=1e-3)
