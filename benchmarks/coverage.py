"""A seeded study of how often the 95% interval of a parameter holds its true value.

The noise is normal and independent, or that of counts. Only the signals that are `OK` and have an
error count. The table is printed in Markdown, for the manual.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Array, Settings, Target

SIGNALS = 2000
POINTS = 10, 30, 200
#: Under this, an interval misses well over twice as often as it says.
LEAST = 0.88
SLOPE, RATE, FREQUENCY = 2.0, 1.5, 8.0
LINE, QUADRATIC = lsq.Polynomial(1), lsq.Polynomial(2)

#: Draws signals at x, given unit noise and a generator, and fits them.
Experiment = Callable[[Array, Array, np.random.Generator], lsq.Fit]


@dataclass(frozen=True)
class Case:
    name: str
    experiment: Experiment
    truth: float = SLOPE  # of the second parameter
    #: Whether to judge the curve at the middle of x instead, whose truth is `truth`.
    of_curve: bool = False


def _line(basis: lsq.Basis = LINE, **options: object) -> Experiment:
    return lambda x, noise, _: lsq.fit(x, 1 + SLOPE * x + noise, basis, **options)


def _weighted(absolute_sigma: bool) -> Experiment:
    def experiment(x: Array, noise: Array, rng: np.random.Generator) -> lsq.Fit:
        sigma = rng.uniform(0.3, 3, noise.shape)
        y = 1 + SLOPE * x + sigma * noise
        return lsq.fit(x, y, LINE, sigma=sigma, absolute_sigma=absolute_sigma)

    return experiment


def _gaps(x: Array, noise: Array, rng: np.random.Generator) -> lsq.Fit:
    return lsq.fit(x, 1 + SLOPE * x + noise, LINE, where=rng.random(noise.shape) > 0.3)


def _wild(**options: object) -> Experiment:
    def experiment(x: Array, noise: Array, rng: np.random.Generator) -> lsq.Fit:
        return _line(**options)(x, np.where(rng.random(noise.shape) < 0.05, 20, 1) * noise, rng)

    return experiment


def _rounded(**options: object) -> Experiment:
    return lambda x, noise, _: lsq.fit(x, np.round(100 + 0.6 * noise), LINE, **options)


def _smoother(alpha: float | str, **options: object) -> Experiment:
    def experiment(x: Array, noise: Array, _: np.random.Generator) -> lsq.Fit:
        y = np.sin(2 * np.pi * x) + 0.3 * noise
        return lsq.fit(x, y, lsq.BSpline(8), penalty=lsq.Roughness(alpha), **options)

    return experiment


def _degree(x: Array, noise: Array, _: np.random.Generator) -> lsq.Fit:
    return lsq.select_degree(x, 1 + SLOPE * x + 0.1 * noise, 4)


def _decay(x: Array, amplitude: Array, rate: Array) -> Array:
    return amplitude * np.exp(-rate * x)


def _curve(**options: object) -> Experiment:
    return lambda x, noise, _: lsq.curve_fit(
        _decay, x, _decay(x, 10, RATE) + 0.5 * noise, [8, 1], **options
    )


def _counts(x: Array, noise: Array, rng: np.random.Generator) -> lsq.Fit:
    y = rng.poisson(_decay(x, 30, RATE), noise.shape)
    return lsq.curve_fit(_decay, x, y, [20, 1], loss="poisson")


def _exponential(x: Array, noise: Array, _: np.random.Generator) -> lsq.Fit:
    return lsq.fit_exponential(x, _decay(x, 10, RATE) + 0.5 * noise)


def _sinusoid(x: Array, noise: Array, _: np.random.Generator) -> lsq.Fit:
    return lsq.fit_sinusoid(x, np.sin(FREQUENCY * x + 1) + 0.2 * noise, (0.4, 2))


def _expectile(q: float) -> float:
    """That of unit normal noise, by reweighting a fine grid."""
    z, value = np.linspace(-8, 8, 16001), 0.0
    for _ in range(50):
        value = np.average(z, weights=np.exp(-z * z / 2) * np.where(z > value, q, 1 - q))
    return float(value)


CASES = (
    Case("Least squares", _line()),
    Case("`sigma`", _weighted(absolute_sigma=False)),
    Case("`absolute_sigma`", _weighted(absolute_sigma=True)),
    Case("30% gaps", _gaps),
    Case("`bounds`, near the truth", _line(bounds={"x": (SLOPE - 0.2, np.inf)})),
    Case("`constraints`", _line(QUADRATIC, constraints=([[1, 1, 1]], [1 + SLOPE]))),
    Case("`Roughness(0.1)`", _smoother(0.1), 0, of_curve=True),
    Case('`Roughness("gcv")`', _smoother("gcv"), 0, of_curve=True),
    Case("`select_degree`", _degree, 1 + SLOPE / 2, of_curve=True),
    *(Case(f'`"{loss}"`', _line(loss=loss)) for loss in ("huber", "bisquare", "l1")),
    *(Case(f'`"{loss}"`, 5% wild', _wild(loss=loss)) for loss in ("huber", "bisquare", "l1")),
    Case('`"huber"`, whole numbers', _rounded(loss="huber"), 0),
    *(Case(f'`"l1"`, `quantile={q}`', _line(loss="l1", quantile=q)) for q in (0.25, 0.1, 0.01)),
    *(Case(f"`quantile={q}`", _line(quantile=q)) for q in (0.1, 0.01)),
    *(
        Case(
            f"`quantile={q}`, `Roughness(0.1)`",
            _smoother(0.1, quantile=q),
            0.3 * _expectile(q),
            of_curve=True,
        )
        for q in (0.1, 0.01)
    ),
    *(Case(f"`clip={limit}`", _line(clip=limit)) for limit in (3, 2.5, 2)),
    Case("`clip=(None, 2)`", _line(clip=(None, 2))),
    Case("`clip=3`, 5% wild", _wild(clip=3)),
    Case("`clip=3`, whole numbers", _rounded(clip=3), 0),
    Case("`curve_fit`", _curve(), RATE),
    Case('`curve_fit`, `"poisson"`', _counts, RATE),
    Case('`curve_fit`, `"huber"`', _curve(loss="huber"), RATE),
    Case("`fit_exponential`", _exponential, -RATE),
    Case("`fit_sinusoid`", _sinusoid, FREQUENCY),
)


def study(case: Case, points: int, signals: int) -> tuple[float, float]:
    """The share of the intervals that hold the truth, and the share of signals that have one."""
    rng, x = np.random.default_rng([points, *case.name.encode()]), np.linspace(0, 1, points)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        fit = case.experiment(x, rng.normal(size=(signals, points)), rng)
    index = 0 if case.of_curve else 1
    low, high = fit.conf_int()[:, index].T
    if case.of_curve:
        half = (high - low) / 2 / fit.stderr[:, index] * fit.band([0.5])[:, 0]
        low, high = fit([0.5])[:, 0] + [-half, half]
    given = fit.ok & np.isfinite(high - low)
    held = given & (low <= case.truth) & (case.truth <= high)
    return held.sum() / given.sum() if given.any() else np.nan, given.mean()


def _is_short(coverage: float, intervals: float) -> bool:
    """By more than two standard errors of the study."""
    return intervals > 0 and coverage < LEAST - 2 * np.sqrt(LEAST * (1 - LEAST) / intervals)


def _cell(coverage: float, given: float) -> str:
    if given < 0.05:
        return "NaN"
    return f"{coverage:.0%}" + (f" of {given:.0%}" if given < 0.98 else "")


def run(settings: Settings) -> list[Target]:
    signals, short = max(20, settings.scaled(SIGNALS)), []
    print(f"\ncoverage: how often a 95% interval holds the truth, in {signals} signals")
    print("| Fit |", *(f"{points} points |" for points in POINTS))
    print("|---" * (1 + len(POINTS)) + "|")
    for case in CASES:
        found = [study(case, points, signals) for points in POINTS]
        print(f"| {case.name} |", *(f"{_cell(*pair)} |" for pair in found), flush=True)
        if any(_is_short(coverage, given * signals) for coverage, given in found):
            short.append(case.name)
    figure = f"clearly under {LEAST:.0%}: {', '.join(short) or 'none'}"
    return [Target("coverage", figure, not short)]
