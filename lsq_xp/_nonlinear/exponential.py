"""The public `fit_exponential`, by variable projection or as a straight line through ln y.

The solver sees A·exp(C·z) + d, where z is x shifted and scaled to be of order one. A and d are
linear, so only C needs a start, which is the best of a grid of rates. `_convert` then takes (A, C)
to the user's origin and unit of x, and gives the Jacobian that carries the covariance along.
"""

import functools
from typing import Any

from .._arrays import largest, nonzero, norm, sum_of_squares
from .._backend import Array, Step, backend_of, common_backend, compiled
from .._checks import check_choice, check_flag
from .._data import Coordinate, Samples
from .._distributed import distributed
from .._linalg.centring import root_of
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import Solution
from .._linalg.status import has_failed
from .._result import Fit
from .arguments import read_plan
from .built_in import jacobian_matrix, origin_and_scale, read_built_in
from .minimise import footprint
from .model import Model
from .problem import NonlinearProblem, NonlinearTile, Plan
from .solver import as_fit, solve_by_arrays
from .variable_projection import separable_problem

# The rates, per half of the range of x, among which the descent's start is chosen.
_RATES = [sign * rate for rate in (0.1, 0.6, 1.5, 3.5, 8.0, 20.0, 50.0, 150.0) for sign in (-1, 1)]


@distributed
def fit_exponential(
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    amplitude: bool = True,
    offset: bool = False,
    origin: Any = 0,
    method: str = "nonlinear",
) -> Fit:
    """Fit a·exp(c·(x - origin)) + d to every signal of y. It needs no start.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. y is real.
    amplitude, offset : bool
        Whether to fit a and d, or hold them at 1 and 0.
    origin : number, date or array with one value per signal
    method : {"nonlinear", "log"}
        `"log"` fits a straight line through ln y with the weights as given, which is a different
        problem. It takes no offset, y ≤ 0 is `NONFINITE`, `cost` is in ln y and `rss` in y.

    Returns
    -------
    Fit
        `coef` is (a, c, d), less those switched off. Their `names` are amplitude, rate and offset.
    """
    amplitude, offset = check_flag("amplitude", amplitude), check_flag("offset", offset)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    if check_choice("method", method, ("nonlinear", "log")) == "log" and offset:
        raise ValueError("method='log' cannot fit an offset; use method='nonlinear'")
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, origin=origin)
    with backend.active():
        samples, layout, zero = read_built_in(
            "fit_exponential", backend, x, y, origin, axis=axis, nan_policy=nan_policy, **given
        )
        plan = read_plan(
            samples, 1 + amplitude + offset, max_iter=200, absolute_sigma=absolute_sigma
        )
        if method == "log":
            found = _solve_by_logarithms(samples, zero, amplitude=amplitude, plan=plan)
        else:
            found = _solve_by_descent(samples, zero, amplitude=amplitude, offset=offset, plan=plan)
        report = functools.partial(_convert, zero=zero, amplitude=amplitude)
        names = ["amplitude"] * amplitude + ["rate"] + ["offset"] * offset
        remedy = "no finite rate may be best; use curve_fit with bounds"
        return as_fit(*found, layout, report, remedy, names=names, plan=plan)


# The model


def _growth(z: Array, rate: Array, offset: Array | float = 0.0) -> Array:
    return backend_of(z).xp.exp(rate * z) + offset


def _growth_jacobian(z: Array, rate: Array, *offset: Array) -> list[Any]:
    return [z * _growth(z, rate), *[1.0] * len(offset)]


def _term(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate)]


def _term_and_constant(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate), 1.0]


def _jacobian(z: Array, size: Array, *others: Array) -> list[Any]:
    growth = _growth(z, others[-1])
    return [growth, *[1.0] * (len(others) - 1), size * z * growth]


def _model_of(amplitude: bool, offset: bool) -> Model:
    """The solver's parameters are (A, d, C) or, without an amplitude, (C, d)."""
    if not amplitude:
        return Model.built_in(_growth, _growth_jacobian, 0)
    return Model.built_in(_term_and_constant if offset else _term, _jacobian, 1 + offset)


def _convert(
    model: Model, working: Array, *, zero: Coordinate, amplitude: bool
) -> tuple[Array, Array]:
    backend, n = backend_of(working), working.shape[1]
    assert model.origin is not None
    assert model.unit is not None
    xp, per_x = backend.xp, 1 / model.unit[:, 0]
    values = [backend.cast(working[:, k], per_x.dtype) for k in range(n)]
    if not amplitude:
        coef = xp.stack([values[0] * per_x, *values[1:]], axis=1)
        return coef, jacobian_matrix({(0, 0): per_x, (1, 1): 1.0}, n, values[0])
    size, *offset, rate = values
    shift = model.origin.minus(zero)[:, 0] * per_x
    half = xp.exp(-rate * shift / 2)
    jacobian = {(0, 0): half * half, (n - 1, 0): -shift * size * half * half, (n - 1, 1): per_x}
    coef = xp.stack([size * half * half, rate * per_x, *offset], axis=1)
    return coef, jacobian_matrix(jacobian | ({(1, 2): 1.0} if offset else {}), n, rate)


# Least squares in y


@compiled
def _solve_by_descent(
    samples: Samples,
    zero: Coordinate,
    *,
    amplitude: bool,
    offset: bool,
    plan: Plan,
) -> tuple[Model, Solution]:
    backend, constant = backend_of(samples.y), backend_of(samples.y).detach(samples)
    origin, unit = origin_and_scale(constant, 0.5 if amplitude else zero)
    model = _model_of(amplitude, offset)._replace(origin=origin, unit=unit)
    problem = separable_problem(
        model,
        samples,
        plan,
        backend.zeros((1, len(plan.free) - model.linear), samples.dtype),
    )

    def choose_start(tile: NonlinearProblem) -> Array:
        return _best_rate(NonlinearTile.of(tile), amplitude, offset)

    rate = backend.map_tiles(choose_start, backend.detach(problem), footprint(problem))
    if amplitude:
        # Count from the end where the curve is largest, so that its amplitude stays in range.
        end = backend.xp.where(rate > 0, unit, -unit)
        model = model._replace(origin=origin._replace(high=origin.values + end))
    start = backend.xp.concat([rate, 0 * rate], axis=1) if offset and not amplitude else rate
    problem = separable_problem(model, samples, plan, start)
    return model, solve_by_arrays(problem)


def _best_rate(tile: NonlinearTile, amplitude: bool, offset: bool) -> Array:
    backend, real = backend_of(tile.y), tile.y.dtype
    xp, rates = backend.xp, backend.asarray(_RATES, real)
    sqrt_weight = xp.broadcast_to(tile.sqrt_weight, tile.y.shape)
    level = sqrt_weight / nonzero(norm(sqrt_weight))[:, None]

    def weighted(values: Array) -> Array:
        values = sqrt_weight * values
        return values - level * backend.dot(level, values, -1)[:, None] if offset else values

    y, z = weighted(tile.y), tile.at_points(backend.cast(tile.x[0], real))

    def tried(rate: Array) -> tuple[Array, Array]:
        term = weighted(xp.exp(rate * z - xp.abs(rate) * float(amplitude)))
        if amplitude:
            term = term / nonzero(norm(term))[:, None]
            term = term * backend.dot(term, y, -1)[:, None]
        rss = sum_of_squares(y - term, -1)
        return xp.where(rss != rss, float("inf"), rss), rate + xp.zeros_like(y[:, :1])

    def keep_better(best: tuple[Array, Array], at: Step) -> tuple[Array, Array]:
        found = tried(rates[at.j])
        return backend.where_rows(found[0] < best[0], found, best)

    first = rates[0]
    if not amplitude:
        # Far from the origin, no grid of rates is fine enough; the line through ln y is.
        relative = sqrt_weight / nonzero(largest(sqrt_weight))
        along = backend.keep(tile.y > 0, relative * z)
        logs = relative * xp.log(xp.where(~(tile.y > 0), 1, tile.y))
        first = (backend.dot(along, logs, -1) / nonzero(sum_of_squares(along, -1)))[:, None]
    return backend.fori_loop(len(_RATES), keep_better, tried(first))[1]


# A straight line through ln y


def _line(z: Array, first: Array, second: Array | None = None) -> Array:
    return first * z if second is None else first + second * z


def _line_jacobian(z: Array, *parameters: Array) -> list[Any]:
    return [1.0, z][-len(parameters) :]


@compiled
def _solve_by_logarithms(
    samples: Samples, zero: Coordinate, *, amplitude: bool, plan: Plan
) -> tuple[Model, Solution]:
    backend = backend_of(samples.y)
    xp, y = backend.xp, backend.cast(backend.take_rows(samples.y), samples.dtype)
    # Gaps stay gaps; any other y without a logarithm becomes infinite, which fails its signal.
    positive = (y > 0) & xp.isfinite(y)
    logs = xp.where(
        positive,
        xp.log(xp.where(~positive, 1, y)),
        xp.where(y == y, float("inf"), backend.detach(y)),
    )
    origin, unit = origin_and_scale(backend.detach(samples), 0.5 if amplitude else zero)
    line = Model.built_in(_line, _line_jacobian, 0)._replace(origin=origin, unit=unit)
    problem = separable_problem(
        line, samples._replace(y=logs), plan, backend.full((1, 1 + amplitude), 1, y.dtype)
    )
    solution = solve_by_arrays(problem)
    model, coef = _model_of(amplitude, False)._replace(origin=origin, unit=unit), solution.coef
    if amplitude:
        jacobian = xp.concat([xp.exp(coef[:, :1]), xp.ones_like(coef[:, 1:])], axis=1)
        coef = xp.concat([jacobian[:, :1], coef[:, 1:]], axis=1)
        factor = DenseFactor(rows=solution.factor.dense() * jacobian[:, None, :])
        solution = solution._replace(coef=coef, factor=factor)

    def norms_of(both: tuple[NonlinearProblem, Array]) -> tuple[Array, Array]:
        tile = NonlinearTile.of(both[0])
        fitted = tile.evaluate(xp.matrix_transpose(both[1]))
        residual_norm = norm(tile.sqrt_weight * (tile.y - fitted))
        return residual_norm * tile.unit, root_of(tile.total_squares()) * tile.unit

    in_y = problem._replace(model=model, samples=samples.only(~has_failed(solution.status)))
    residual_norm, total = backend.map_differentiable(norms_of, (in_y, coef), footprint(problem))
    return model, solution._replace(
        rss=residual_norm * residual_norm, residual_norm=residual_norm, total_norm=total
    )
