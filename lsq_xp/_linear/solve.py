"""Chooses the routes of a least-squares fit, signal by signal."""

import functools
from collections.abc import Callable

from .._backend import backend_of
from .careful_route import solve_carefully
from .gram_route import solve_by_gram
from .problem import Problem, Solution, unsolved
from .shared_route import is_shared, is_worthwhile, solve_shared

Route = Callable[[Solution | None], Solution]


def first_attempt(problem: Problem, method: str) -> tuple[Solution, list[Route]]:
    """Solve by the fastest route that applies. Also returns the routes for what stays pending."""
    backend = backend_of(problem.cutoff)
    routes: list[Route] = [functools.partial(solve_carefully, problem, method=method)]
    if method in ("auto", "normal"):
        routes.insert(0, functools.partial(solve_by_gram, problem))
    if problem.samples.y.shape[0] == 0:
        return unsolved(problem), []
    if not is_shared(problem):
        return routes[0](None), routes[1:]

    shared = functools.partial(solve_shared, problem, method=method)
    if problem.samples.y.shape[0] == 1:
        return shared(), routes[-1:]
    worthwhile = is_worthwhile(problem)
    if backend.is_concrete(worthwhile):
        return (shared(), routes) if bool(worthwhile) else (routes[0](None), routes[1:])
    return backend.branch(worthwhile, shared, lambda: unsolved(problem)), routes
