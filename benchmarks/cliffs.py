"""What a small change in a call costs, where it could send the fit down a far slower path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import lsq_xp as lsq
from benchmarks.memory import MB, working_bytes
from benchmarks.race import relative_difference
from benchmarks.records import Array, Settings, Target
from benchmarks.timing import best_seconds, format_seconds
from benchmarks.workloads import problems

TOLERANCE = 1e-8
FEWEST_POINTS = 32  # along an axis, at any scale


@dataclass(frozen=True)
class Cliff:
    """Two calls that return coefficients, and how many times as long the second may take."""

    name: str
    description: str
    plain: Callable[[], Array]
    changed: Callable[[], Array]
    limit: float
    same_answer: bool = False
    limit_bytes: int | None = None


def _surface(settings: Settings) -> Cliff:
    side = max(round(1024 * settings.scale**0.5), FEWEST_POINTS)
    rows, columns = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    image = np.random.default_rng(13).normal(problems.OFFSET, problems.NOISE, (side, side))
    image += problems.wave(rows) * problems.cubic(columns)

    def fit(penalty: lsq.Roughness | None) -> Array:
        basis = lsq.BSpline(8) * lsq.BSpline(8)
        return lsq.fit((rows, columns), image, basis, axis=(0, 1), penalty=penalty).coef

    description = f"a spline surface on {side:,} x {side:,}, then with Roughness(1)"
    calls = partial(fit, None), partial(fit, lsq.Roughness(1))
    return Cliff("surface", description, *calls, limit=2, limit_bytes=200 * MB)


def _search(settings: Settings) -> Cliff:
    signals = settings.scaled(100)
    x, y = problems.shared_x(signals, 1_000).arrays.values()

    def fit(alpha: float | str) -> Array:
        basis = lsq.BSpline(100) + lsq.Fourier(1, period=0.1)
        return lsq.fit(x, y, basis, penalty=lsq.Roughness(alpha)).coef

    description = f'{signals:,} x 1,000, a spline and a harmonic, then with "gcv"'
    return Cliff("gcv", description, partial(fit, 1), partial(fit, "gcv"), limit=10)


def _idle_bounds(settings: Settings) -> Cliff:
    points = max(settings.scaled(1_500), FEWEST_POINTS)
    x, y = problems.shared_x(1, points).arrays.values()

    def fit(bounds: tuple[float, float] | None) -> Array:
        return lsq.fit(x, y, lsq.BSpline(x, 1), penalty=lsq.Roughness(10), bounds=bounds).coef

    description = f"Whittaker's smoother of 1 x {points:,}, then with bounds that do not bind"
    calls = partial(fit, None), partial(fit, (0, 2 * problems.OFFSET))
    return Cliff("bounds", description, *calls, limit=3, same_answer=True)


def _wide_ridge(settings: Settings) -> Cliff:
    designs, points, terms, rng = settings.scaled(8), 25, 256, np.random.default_rng(14)
    design = rng.standard_normal((designs, points, terms))
    y = rng.standard_normal((designs, 5, points))

    def dual_form() -> Array:
        return np.linalg.solve(design @ design.mT + np.eye(points), y.mT).mT @ design

    def regress() -> Array:
        return lsq.regress(design[:, None], y, penalty=lsq.Ridge(1)).coef

    description = f"{designs} ridges of {points} x {terms} by NumPy's dual form, then by regress"
    return Cliff("ridge", description, dual_form, regress, limit=30, same_answer=True)


def run(settings: Settings) -> list[Target]:
    print("\ncliffs: the time of a plain call, and then with one change", flush=True)
    cliffs = (make(settings) for make in (_surface, _search, _idle_bounds, _wide_ridge))
    return [target for cliff in cliffs for target in _measure(cliff, settings)]


def _measure(cliff: Cliff, settings: Settings) -> list[Target]:
    name, expected, found = f"cliff, {cliff.name}", cliff.plain(), cliff.changed()
    if cliff.same_answer and not (difference := relative_difference(found, expected)) <= TOLERANCE:
        raise SystemExit(f"{name}: the answers differ by {difference:.1e}, over {TOLERANCE:g}")

    before, after = best_seconds([cliff.plain, cliff.changed], settings.repeats)
    times = f"{format_seconds(before):>10}{format_seconds(after):>10}"
    print(f"  {cliff.name:<8}{times}  {cliff.description}", flush=True)
    figure = f"takes {after / before:.1f}x as long (limit {cliff.limit:g}x)"
    targets = [Target(name, figure, after <= cliff.limit * before)]
    if cliff.limit_bytes is not None:
        peak, _ = working_bytes(cliff.changed)
        figure = f"{peak / MB:.0f} MB (limit {cliff.limit_bytes // MB} MB)"
        targets.append(Target(f"{name}, memory", figure, peak <= cliff.limit_bytes))
    return targets
