"""Chooses the routes of a least-squares fit, signal by signal."""

import functools
from collections.abc import Callable

from .._linalg.ladder import climb
from .._linalg.status import PENDING
from .careful_route import solve_carefully
from .fft_route import solve_by_fft
from .gram_route import solve_by_gram
from .model import Model
from .problem import with_design
from .shared_route import is_shared, is_worthwhile, solve_shared
from .solution import Solution, unsolved

Route = Callable[[Solution | None], Solution]


def first_attempt(model: Model, method: str) -> tuple[Solution, list[Route]]:
    """Solve by the fastest route that applies. Also returns the other fast routes, if any."""
    backend = model.survey.backend
    problem = backend.detach(model.problem)
    gram: list[Route] = [functools.partial(solve_by_gram, problem)] * (method in ("auto", "normal"))
    signals = problem.samples.y.shape[0]

    def unshared() -> tuple[Solution, list[Route]]:
        return gram[0](None) if gram else unsolved(problem), []

    if signals == 0:
        return unsolved(problem), []
    if model.turns:
        solution = solve_by_fft(problem, turns=model.turns)
        return solution, [lambda rest: solve_by_gram(with_design(problem), rest)]
    if not is_shared(problem):
        return unshared()
    shared = functools.partial(solve_shared, problem, method=method)
    if signals == 1:
        return shared(), []
    worthwhile = is_worthwhile(problem)
    if backend.is_concrete(worthwhile):
        return (shared(), gram) if bool(worthwhile) else unshared()
    return backend.branch(worthwhile, shared, lambda: unsolved(problem)), gram


def solve_the_rest(
    model: Model, solution: Solution, routes: list[Route], method: str
) -> tuple[Model, Solution]:
    """Settle what is still pending. The model that is returned may have other frames."""
    backend, samples = model.survey.backend, model.survey.samples
    solution = climb(routes, solution)
    pending = solution.status == PENDING
    if not backend.any(pending):
        return model, solution
    shares_frame = model.survey.has_frame and samples.x[0].high.shape[0] < samples.y.shape[0]
    # Frames of their own change the shapes, which a trace has to know beforehand.
    if shares_frame and backend.is_concrete(pending) and not backend.differentiating(model.problem):
        model = model.with_own_frames(pending)
    problem = backend.detach(model.problem)
    routes = [functools.partial(solve_carefully, problem, method=method)]
    # One more route would cost more to compile than it saves.
    if method == "auto" and not backend.compiles and samples.y.shape[0] > 1:
        routes.insert(0, functools.partial(solve_by_gram, problem, twice=True))
    return model, climb(routes[1:], routes[0](solution))
