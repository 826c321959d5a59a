"""`curve_fit` against a loop of SciPy, in a seeded Monte Carlo study and on MINPACK's problems.

The study's starts are such as users guess. Costs are recomputed in float64 from each solver's
coefficients. SciPy always works in float64.
"""

import importlib.util
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import lsq_xp as lsq
from benchmarks import minpack
from benchmarks.records import Array, Settings, Target

SIGNALS = 400
AS_GOOD, FLAGGED = 0.97, 0.02
#: Two costs are the same if they differ by less than this share of the variance of one point:
#: a hundredth of a standard error in float64, and a tenth in float32.
SAME = {np.float64: 1e-4, np.float32: 1e-2}
#: A smaller sum of squares counts as zero in MINPACK's problems, whose terms are of order one.
EXACT = 1e-24
TIGHT = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}


@dataclass(frozen=True)
class Case:
    name: str
    model: Callable[..., Array]
    x: Any
    truth: tuple[list[float], list[float]]  # the range of each parameter
    noise: float | None  # None for counts
    start: Callable[[Array], list[Any]]
    bounds: tuple[list[float], list[float]] | None = None
    blank: float = 0.0  # the share of signals whose first parameter is zero

    def signals(self, count: int) -> Array:
        rng = np.random.default_rng(sum(self.name.encode()))
        truth = rng.uniform(*self.truth, (count, len(self.truth[0])))
        truth[rng.random(count) < self.blank, 0] = 0
        mean = self.model(self.x, *truth.T[..., None])
        if self.noise is None:
            return rng.poisson(mean).astype(float)
        return mean + rng.normal(scale=self.noise, size=mean.shape)

    def residuals(self, p: Array, y: Array) -> Array:
        mean = self.model(self.x, *p)
        if self.noise is not None:
            return y - mean
        logs = y * np.log(np.where(y > 0, y, 1) / np.maximum(mean, 1e-300))
        return np.sign(y - mean) * np.sqrt(2 * np.abs(logs - (y - np.maximum(mean, 0))))


def peak(x: Array, height: Array, centre: Array, width: Array, floor: Array) -> Array:
    return floor + height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def two_peaks(x: Array, *p: Array) -> Array:
    return peak(x, *p[:3], peak(x, *p[3:]))


def two_decays(x: Array, a: Array, k: Array, b: Array, q: Array, c: Array) -> Array:
    return a * np.exp(-k * x) + b * np.exp(-q * x) + c


def dose_response(x: Array, span: Array, bottom: Array, log_ec50: Array, hill: Array) -> Array:
    return bottom + span / (1 + 10 ** (hill * (log_ec50 - x)))


def damped_wave(x: Array, a: Array, k: Array, omega: Array, phase: Array, c: Array) -> Array:
    return a * np.exp(-k * x) * np.cos(omega * x + phase) + c


def spot(xy: Any, height: Array, u: Array, v: Array, width: Array, floor: Array) -> Array:
    return floor + height * np.exp(-((xy[0] - u) ** 2 + (xy[1] - v) ** 2) / (2 * width**2))


AXIS, PIXELS = np.linspace(-5, 5, 101), tuple(np.indices((7, 7)).reshape(2, 49).astype(float))
SPOT_BOUNDS = [0, 0, 0, 0.3, 0], [np.inf, 6, 6, 4, np.inf]
CASES = (
    Case(
        "overlapping peaks",
        two_peaks,
        AXIS,
        ([0.7, -1.6, 0.5, 0.5, 0.6, 0.5, 0], [1.5, -0.6, 0.9, 1.2, 1.6, 0.9, 0.3]),
        0.03,
        lambda y: [y.max(1), -1, 1, y.max(1) / 2, 1, 1, 0],
    ),
    Case(
        "two exponentials",
        two_decays,
        np.linspace(0, 10, 100),
        ([1, 2, 1, 0.2, 0], [3, 5, 3, 0.6, 0.5]),
        0.02,
        lambda y: [y[:, 0] / 2, 1, y[:, 0] / 2, 0.1, 0],
    ),
    Case(
        "dose-response",
        dose_response,
        np.repeat(np.linspace(-9, -4, 11), 2),
        ([50, -5, -8, 0.7], [110, 5, -5, 2]),
        4,
        lambda y: [100, 0, -6.5, 1],
        ([0, -20, -10, 0.2], [150, 20, -3, 5]),
        blank=0.2,
    ),
    Case(
        "damped waves",
        damped_wave,
        np.linspace(0, 10, 150),
        ([1, 0.1, 2.6, -1.5, -0.3], [2, 0.5, 3.4, 1.5, 0.3]),
        0.1,
        lambda y: [abs(y).max(1), 0.1, 3, 0, 0],
    ),
    Case(
        "bright Poisson spots",
        spot,
        PIXELS,
        ([200, 2.3, 2.3, 0.9, 5], [900, 3.7, 3.7, 1.4, 30]),
        None,
        lambda y: [y.max(1), 3, 3, 1, y.min(1)],
        SPOT_BOUNDS,
    ),
    Case(
        "dark Poisson spots",
        spot,
        PIXELS,
        ([5, 2.3, 2.3, 0.9, 0], [20, 3.7, 3.7, 1.4, 0.1]),
        None,
        lambda y: [y.max(1), 3, 3, 1, y.min(1)],
        SPOT_BOUNDS,
    ),
    Case(
        "a peak on a pedestal",
        peak,
        AXIS,
        ([15, -0.6, 0.5, 30000], [25, 0.6, 0.8, 30100]),
        1,
        lambda y: [15, 0, 1, np.median(y, 1)],
    ),
    Case(
        "peaks with blanks",
        peak,
        AXIS,
        ([0.8, -0.8, 0.7, -0.2], [2, 0.8, 1.4, 0.2]),
        0.05,
        lambda y: [1, 0, 1, 0],
        blank=0.05,
    ),
)


def _by_scipy(case: Case, y: Array, start: Array, **options: Any) -> tuple[float, bool]:
    """Its cost, NaN if it fails, and whether each error is under a third of its parameter."""
    from scipy.optimize import least_squares

    # These are the calls that `scipy.optimize.curve_fit` makes.
    options |= {"bounds": case.bounds} if case.bounds else {"method": "lm", "x_scale": "jac"}
    found = least_squares(case.residuals, start, args=(y,), **options)
    sizes = np.abs(case.truth).max(axis=0)
    _, singular, vt = np.linalg.svd(found.jac * sizes, full_matrices=False)
    sigma = 1 if case.noise is None else np.sqrt(2 * found.cost / (len(y) - len(start)))
    errors = sigma * np.linalg.norm(vt / singular[:, None], axis=0)
    return 2 * found.cost if found.success else np.nan, bool(errors.max() < 1 / 3)


def study(case: Case, dtype: type, count: int, fuse: bool = False) -> tuple[float, int, float]:
    """The share no worse than SciPy, the `OK` that polishing improves, and the share flagged."""
    y = case.signals(count).astype(dtype).astype(float)
    start = np.stack(np.broadcast_arrays(*case.start(y), y[:, 0])[:-1], axis=1).astype(float)
    x = (
        tuple(a.astype(dtype) for a in case.x)
        if isinstance(case.x, tuple)
        else case.x.astype(dtype)
    )
    options = {"bounds": case.bounds, "loss": "l2" if case.noise else "poisson", "compile": fuse}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = lsq.curve_fit(case.model, x, y.astype(dtype), start, **options)
        coef = fit.coef.astype(float)
        coef = np.clip(coef, *case.bounds) if case.bounds else coef
        ours = np.array(
            [np.sum(case.residuals(p, row) ** 2) for p, row in zip(coef, y, strict=True)]
        )
        theirs, determined = np.array(
            [_by_scipy(case, *pair) for pair in zip(y, start, strict=True)]
        ).T
        polished = [
            _by_scipy(case, *pair, **TIGHT)[0] for pair in zip(y[fit.ok], coef[fit.ok], strict=True)
        ]
    same, solved = SAME[dtype] * ours / y.shape[1], np.isfinite(theirs)
    as_good = np.mean((ours <= theirs + same)[solved])
    improved = int(np.sum(np.array(polished) < (ours - same)[fit.ok]))
    return float(as_good), improved, float(np.mean(~fit.ok[solved & (determined > 0)]))


class Run(NamedTuple):
    """One of MINPACK's problems from one start."""

    cost: float
    status: lsq.Status
    steps: int
    theirs: float  # NaN if SciPy's "lm" does not converge
    evaluations: int  # by SciPy
    reached: bool  # their cost or less, if they have one
    improvable: bool  # `OK`, though SciPy lowers the cost from there


def minpack_runs(problem: minpack.Problem, way: str) -> list[Run]:
    """From each multiple of x0. `way` is "traced", "differences" or "fused"."""
    from scipy.optimize import least_squares

    def untraceable(x: Array, *p: Array) -> Array:
        return np.asarray(problem.model(x, *p))

    def by_scipy(start: Array, **options: Any) -> tuple[float, int]:
        found = least_squares(problem.residuals, start, method="lm", x_scale="jac", **options)
        return 2 * found.cost if found.success and np.isfinite(found.cost) else np.nan, found.nfev

    starts, runs = np.array([problem.start(factor) for factor in minpack.FACTORS]), []
    model = untraceable if way == "differences" else problem.model
    y = np.tile(problem.y, (len(starts), 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = lsq.curve_fit(model, problem.x, y, starts, compile=way == "fused")
        for start, coef, code, steps in zip(
            starts, fit.coef, fit.status, fit.iterations, strict=True
        ):
            cost, status = float(np.sum(problem.residuals(coef) ** 2)), lsq.Status(code)
            least = cost * (1 - SAME[np.float64] / len(problem.y)) - EXACT
            theirs, evaluations = by_scipy(start)
            reached = bool(np.isnan(theirs) or least <= theirs)
            improvable = status == lsq.Status.OK and by_scipy(coef, **TIGHT)[0] < least
            runs.append(Run(cost, status, int(steps), theirs, evaluations, reached, improvable))
    return runs


def _minpack(fuses: bool) -> list[Target]:
    ways = ("traced", "differences", "fused")[: 2 + fuses]
    print("\nconvergence: MINPACK's problems; cost, status, and steps or SciPy's evaluations")
    print(f"  {'':32}{'SciPy':>17}" + "".join(f"{way:>34}" for way in ways))
    found: dict[str, list[Run]] = {way: [] for way in ways}
    for problem in minpack.PROBLEMS:
        columns = [minpack_runs(problem, way) for way in ways]
        for factor, *runs in zip(minpack.FACTORS, *columns, strict=True):
            line = f"  {problem.name:26}{factor:3} x0{runs[0].theirs:12.6g}{runs[0].evaluations:5}"
            for way, one in zip(ways, runs, strict=True):
                line += f"{one.cost:14.6g} {one.status.name:14}{one.steps:5}"
                found[way].append(one)
            print(line, flush=True)
    targets = []
    for way, runs in found.items():
        missed, improvable = sum(not r.reached for r in runs), sum(r.improvable for r in runs)
        figure = f"{missed} of {len(runs)} runs over SciPy's cost, {improvable} improvable"
        targets.append(Target(f"MINPACK, {way}", figure, not missed and not improvable))
    return targets


def run(settings: Settings) -> list[Target]:
    fuses = importlib.util.find_spec("llvmlite") is not None
    return _monte_carlo(settings, fuses) + _minpack(fuses)


def _monte_carlo(settings: Settings, fuses: bool) -> list[Target]:
    count, targets = max(8, settings.scaled(SIGNALS)), []
    print(f"\nconvergence: {count} signals of each kind, against a loop of SciPy")
    print(f"  {'':38}{'cost no higher':>16}{'OK but improvable':>20}{'flagged':>10}")
    ways = (False, True) if fuses else (False,)
    for case in CASES:
        for dtype, fuse in itertools.product(SAME, ways):
            as_good, improved, flagged = study(case, dtype, count, fuse)
            name = f"{case.name}, {dtype.__name__}{', fused' * fuse}"
            print(f"  {name:38}{as_good:16.1%}{improved:20}{flagged:10.1%}", flush=True)
            figure = f"{as_good:.1%} no higher, {improved} improvable, {flagged:.1%} flagged"
            targets.append(
                Target(name, figure, as_good >= AS_GOOD and not improved and flagged <= FLAGGED)
            )
    return targets
