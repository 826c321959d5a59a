"""Attaches the derivatives of `_linalg.derivatives` to a fit, in units that keep them in range."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import largest, nonzero
from .._backend import Array, backend_of, compiled
from .._linalg.derivatives import System, factor_step, solution_step
from .._linalg.status import Status, has_failed
from .._samples import screen
from .model import Model
from .problem import Problem
from .solution import Solution


class _Inputs(NamedTuple):
    problem: Problem
    good: Array
    turning: Array | None
    factor: Array | None = None


class _Units(NamedTuple):
    """The largest √weight, term and |y| of each signal, as constants."""

    root: Array  # (signals, 1, 1)
    terms: Array  # (signals or 1, 1, terms)
    y: Array  # (signals, 1, 1)


def differentiable(model: Model, solution: Solution, method: str) -> tuple[Model, Solution]:
    """The same values, with derivatives by whatever in `model` is being differentiated."""
    backend, min_norm = model.survey.backend, method in ("auto", "svd")
    if not backend.differentiating(model.problem):
        return model, solution
    # Only a solution of minimum norm depends on the frame that it was found in.
    if min_norm and model.survey.has_frame and backend.differentiating(model.survey.samples.x):
        deficient = solution.status == int(Status.RANK_DEFICIENT)
        model = model.with_moving_frame(backend.xp.any(deficient))
    return model, with_derivatives(model.problem, solution, min_norm=min_norm)


@compiled
def with_derivatives(problem: Problem, solution: Solution, *, min_norm: bool) -> Solution:
    backend = backend_of(solution)
    good = ~has_failed(solution.status)
    turning = (good & (solution.rank < problem.terms))[:, None, None] if min_norm else None
    coef, factor, rss, misfit = (
        backend.xp.broadcast_to(a, (good.shape[0], *a.shape[1:])) for a in solution[:4]
    )
    factor = backend.implicit(factor, in_tiles(_factor_step), _Inputs(problem, good, turning))
    coef, rss, misfit = backend.implicit(
        (coef, rss, misfit), in_tiles(_coef_step), _Inputs(problem, good, turning, factor)
    )
    return solution._replace(coef=coef, factor=factor, rss=rss, misfit=misfit)


def in_tiles(step: Callable[..., Any]) -> Callable[..., Any]:
    """A Newton step that takes a tile of signals at a time. Its inputs have a `problem`."""

    def tiled(solution: Any, here: Any, moved: Any) -> Any:
        problem = here.problem
        own = problem.design is None or problem.design.columns.shape[0] > 1
        footprint = problem.footprint(8 + 4 * problem.terms * own)
        return backend_of(solution).map_smoothly(
            lambda t: step(*t), (solution, here, moved), footprint
        )

    return tiled


def _system(inputs: _Inputs) -> tuple[System, _Units]:
    """The problem in its own units, with nothing left of its gaps and failed signals."""
    problem, backend = inputs.problem, backend_of(inputs.good)
    xp, samples = backend.xp, problem.samples
    good = inputs.good[:, None]
    points = screen(samples.only(inputs.good))
    design = problem.design_at(points)

    root_unit = nonzero(backend.detach(largest(points.root())))
    y = points.y()
    y_unit = nonzero(backend.detach(largest(y)))
    columns = design.columns
    if columns.shape[0] != 1:
        columns = backend.keep(good[..., None], columns)
    floors = problem.floors()
    term_units = nonzero(backend.detach(largest(columns)) * (1 - floors[:, None]))
    system = System(
        columns=columns / term_units,
        root=points.root(root_unit)[:, None, :],
        target=(y / y_unit)[:, None, :],
        floors=floors,
        turning=inputs.turning,
    )
    return system, _Units(root_unit[..., None], xp.matrix_transpose(term_units), y_unit[..., None])


def _factor_step(factor: Array, here: _Inputs, moved: _Inputs) -> Array:
    (start, units), (end, _) = _system(here), _system(moved)
    return factor_step(factor * units.root * units.terms, start, end) / units.terms / units.root


def _coef_step(solution: tuple[Array, ...], here: _Inputs, moved: _Inputs) -> tuple[Array, ...]:
    coef, _, misfit = solution
    (start, units), (end, _) = _system(here), _system(moved)
    factor = here.factor * units.root * units.terms
    step, rss = solution_step(coef[:, None, :] / units.y * units.terms, factor, start, end)
    unit, rss = (units.root * units.y)[:, 0, 0], rss[:, 0]
    # d√rss = d(rss) / 2√rss, taken as zero at an exact fit.
    slope = backend_of(rss).keep(misfit > 0, 0.5 / nonzero(misfit / unit))
    return (step / units.terms * units.y)[:, 0, :], rss * unit * unit, rss * slope * unit
