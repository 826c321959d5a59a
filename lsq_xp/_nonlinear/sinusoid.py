"""The public `fit_sinusoid`: a scan of the frequencies, then a descent from the best few.

The cost has a minimum near every peak of the Lomb-Scargle periodogram. Each of the highest peaks
starts a fit by variable projection, in which only the frequency is nonlinear, and the least cost
wins. `_convert` turns the multipliers of the sine and the cosine into an amplitude and a phase.
"""

import functools
import math
from typing import Any

from .._backend import Array, Step, backend_of, common_backend, compiled
from .._basis.parameter import Parameter
from .._checks import check_flag
from .._data import Coordinate, Observations, Samples
from .._distributed import distributed
from .._linalg.least_squares import Solution
from .._result import Fit
from .._spectral.lomb_scargle import Series, footprint
from .._spectral.peaks import SIDE, scan
from .arguments import read_plan
from .built_in import jacobian_matrix, origin_and_scale, read_built_in
from .minimise import minimise
from .model import Model
from .outcome import Outcome, blank_outcome
from .problem import NonlinearProblem, Plan
from .solver import as_fit, finish
from .variable_projection import separable_problem


@distributed
def fit_sinusoid(
    x: Any,
    y: Any,
    periods: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    phase: bool = True,
    offset: bool = True,
    origin: Any = 0,
) -> Fit:
    """Fit a·sin(b·(x - origin) + φ) + d to every signal of y. It needs no start.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. y is real.
    periods : (shortest, longest)
        Numbers or durations. The optimum is the global one among these periods, and aliases that
        tie go to the longest.
    phase, offset : bool
        Whether to fit φ and d, or hold them at zero.
    origin : number, date or array with one value per signal

    Returns
    -------
    Fit
        `coef` is (a, b, φ, d), less those switched off. b > 0; with a phase, a ≥ 0 and |φ| ≤ π.
        Their `names` are amplitude, angular_frequency, phase and offset.
        A signal whose span would need over 10⁹ frequencies is `NOT_CONVERGED`.
    """
    periods = _read_periods(periods)
    phase, offset = check_flag("phase", phase), check_flag("offset", offset)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, origin=origin)
    with backend.active():
        samples, layout, zero = read_built_in(
            "fit_sinusoid", backend, x, y, origin, axis=axis, nan_policy=nan_policy, **given
        )
        lengths = (period.read(layout.units[0], difference=True) for period in periods[::-1])
        band = backend.asarray([1 / float(length.numbers) for length in lengths], zero.dtype)
        plan = read_plan(samples, 2 + phase + offset, max_iter=100, absolute_sigma=absolute_sigma)
        found = _solve(samples, zero, band, phase=phase, offset=offset, plan=plan)
        convert = functools.partial(_convert, zero=zero, phase=phase)
        names = ["amplitude", "angular_frequency"] + ["phase"] * phase + ["offset"] * offset
        remedy = "narrow the range of periods"
        return as_fit(*found, layout, convert, remedy, names=names, plan=plan)


def _read_periods(periods: Any) -> tuple[Parameter, Parameter]:
    complaint = f"periods must be numbers or durations (shortest, longest), not {periods!r:.60}"
    try:
        shortest, longest = (Parameter.of(period, "periods", positive=True) for period in periods)
    except (TypeError, ValueError):
        raise ValueError(complaint) from None
    longest = longest.beside(shortest, difference=True)
    if shortest.number is None or longest.number is None or shortest.number >= longest.number:
        raise ValueError(complaint)
    return shortest, longest


def _terms(z: Array, rate: Array, *, phase: bool, offset: bool) -> list[Any]:
    xp = backend_of(z).xp
    return [xp.sin(rate * z), *([xp.cos(rate * z)] if phase else []), *[1.0] * offset]


def _jacobian(z: Array, *parameters: Array, phase: bool, offset: bool) -> list[Any]:
    sin, cos, *constant = _terms(z, parameters[-1], phase=True, offset=offset)
    by_angle = parameters[0] * cos - parameters[1] * sin if phase else parameters[0] * cos
    return [sin, *[cos] * phase, *constant, z * by_angle]


@functools.cache
def _model_of(phase: bool, offset: bool) -> Model:
    terms, jacobian = (
        functools.partial(f, phase=phase, offset=offset) for f in (_terms, _jacobian)
    )
    return Model.built_in(terms, jacobian, 1 + phase + offset)


@compiled
def _solve(
    samples: Samples,
    zero: Coordinate,
    band: Array,
    *,
    phase: bool,
    offset: bool,
    plan: Plan,
) -> tuple[Model, Solution]:
    """The solver sees A·sin Bz + C·cos Bz + d, where z is x within [-1, 1]."""
    backend, real = backend_of(samples.y), samples.dtype
    xp, constant = backend.xp, backend.detach(samples)
    origin, unit = origin_and_scale(constant, 0.5 if phase else zero)
    model = _model_of(phase, offset)._replace(origin=origin, unit=unit)

    def scan_tile(tile: tuple[Samples, Coordinate, Array]) -> tuple[Array, Array]:
        series = Series.of(
            Observations.of(tile[0]), None if phase and offset else tile[1], centre=offset
        )
        return scan(series, tile[2], band, phase, offset)

    size = footprint(samples.y.shape[1], SIDE, 1)
    peaks, scan_status = backend.map_tiles(
        scan_tile, (constant, backend.detach(origin), unit), size
    )
    lower, upper, starts = (
        backend.cast(2 * math.pi * unit * f, real) for f in (band[0], band[1], peaks)
    )
    starts = xp.minimum(xp.maximum(starts, lower), upper)

    def problem_from(start: Array) -> NonlinearProblem:
        return separable_problem(model, samples, plan, start, lower, upper)

    def keep_better(best: Outcome, at: Step) -> Outcome:
        found = minimise(problem_from(starts[:, at.j, None]))
        return backend.where_rows(
            _beats(found, best, samples.y.shape[1]) | (at.j == 0), found, best
        )

    blank = blank_outcome(starts.shape[0], len(plan.free), real, backend)
    outcome = backend.fori_loop(starts.shape[1], keep_better, blank)
    outcome = outcome._replace(status=xp.maximum(outcome.status, scan_status))
    return model, finish(problem_from(starts[:, :1]), outcome)


def _beats(found: Outcome, best: Outcome, points: int) -> Array:
    """Whether the cost is lower, or ties within rounding at a longer period."""
    backend, rate = backend_of(found), found.theta[:, -1]
    eps = backend.finfo(rate.dtype).eps
    margin = 1e3 * eps * (backend.xp.sqrt(found.sums.cost * points) + eps * rate**2)
    longer = rate < best.theta[:, -1]
    return (found.sums.cost < best.sums.cost - margin) | (
        (found.sums.cost <= best.sums.cost + margin) & longer
    )


def _convert(model: Model, working: Array, *, zero: Coordinate, phase: bool) -> tuple[Array, Array]:
    backend, n = backend_of(working), working.shape[1]
    assert model.origin is not None
    assert model.unit is not None
    xp, per_x = backend.xp, 1 / model.unit[:, 0]
    *multipliers, rate = (backend.cast(working[:, k], per_x.dtype) for k in range(n))
    if not phase:
        jacobian = {(0, 0): 1.0, (n - 1, 1): per_x} | ({(1, 2): 1.0} if n == 3 else {})
        coef = [multipliers[0], rate * per_x, *multipliers[1:]]
        return xp.stack(coef, axis=1), jacobian_matrix(jacobian, n, rate)
    sin, cos = multipliers[:2]
    flat = (sin == 0) & (cos == 0)
    sin = xp.where(flat, 1, sin)
    size, shift = xp.hypot(sin, cos), model.origin.minus(zero)[:, 0] * per_x
    turns = (xp.atan2(cos, sin) - rate * shift) / (2 * math.pi)
    angle = 2 * math.pi * (turns - xp.round(turns))
    shift = xp.where(flat, 1, shift)  # then the phase is as undetermined as the rate
    jacobian = {(0, 0): sin / size, (1, 0): cos / size, (n - 1, 1): per_x, (n - 1, 2): -shift}
    jacobian |= {(0, 2): -cos / size / size, (1, 2): sin / size / size}
    jacobian |= {(2, 3): 1.0} if n == 4 else {}
    coef = [backend.keep(~flat, size), rate * per_x, angle, *multipliers[2:]]
    return xp.stack(coef, axis=1), jacobian_matrix(jacobian, n, rate)
