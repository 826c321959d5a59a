"""Finds the fastest way to evaluate a user's model that still gives the model's own values.

A model is written for one signal. It may also work on a whole tile at once, or on symbols, which
gives its derivatives and lets a kernel be compiled. Each such shortcut is compared with plain calls
on a few signals, the probe: once at the start, and again at the solution.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from .._backend import Array, backend_of, batch_size, leaves
from .._basis.callables import Arguments, UserFunction, agrees, extreme_rows, probe_of
from .._compile.program import Program
from .._data import with_finite_x
from .._linalg.least_squares import Solution
from .._linalg.status import has_failed
from .kernel import NotFusedError, check_fusable
from .model import Model
from .problem import NonlinearProblem, within_bounds

_PROBED = 8  # signals, spread over the batch


def prepared(problem: NonlinearProblem) -> NonlinearProblem:
    """The problem, with a model that is traced, or vectorised, wherever that gives its values."""
    model, backend, signals = problem.model, backend_of(problem.start), batch_size(problem)
    probe = x, parameters = _probe(problem, problem.start, perturbed=True)
    function = model.function.checked((x, parameters[model.linear :]), signals)
    model = model._replace(function=function, jac=model.jac and model.jac.checked(probe, signals))
    expected = model.values(x, parameters)
    if model.jac is not None:
        model.given_jacobian(x, parameters)
    elif backend.has_autodiff:
        model = model._replace(autodiff=_has_derivatives(model, probe))
    elif not model.complex_values:
        with contextlib.suppress(NotFusedError):
            model = _traced(model, probe, expected, problem.plan.free)
    slowest = min(filter(None, (function, model.jac)), key=lambda f: bool(f.at_once))
    if model.program is None or model.linear:
        slowest.warn_if_slow(signals, backend)
    return problem._replace(model=model)


def for_fusing(problem: NonlinearProblem) -> NonlinearProblem:
    """A `prepared` problem with its model traced, or else the reason why it cannot be fused."""
    check_fusable(problem)
    backend, model = backend_of(problem.start), problem.model._replace(jac=None)
    if model.program is None:
        probe = _probe(problem, problem.start, perturbed=True)
        expected = model.values(*probe)
        if backend.differentiating((problem, expected)) or not all(
            map(backend.is_concrete, leaves(problem))
        ):
            raise NotFusedError("a kernel gives no derivatives, and takes part in no transform")
        model = _traced(model, probe, expected, problem.plan.free)
    return problem._replace(model=model)


def signal_by_signal(problem: NonlinearProblem, solution: Solution) -> NonlinearProblem | None:
    """The problem without its shortcuts, if at the solution they do not give the model's values.

    A model may mix its signals only for some parameters, and those of a start seldom differ much.
    """
    model, backend, coef = problem.model, backend_of(solution), solution.coef
    functions = {name: getattr(model, name) for name in ("function", "jac")}
    fast = model.program is not None or any(f and f.at_once for f in functions.values())
    if not fast or coef.shape[0] == 0 or not backend.is_concrete(backend.detach(coef)):
        return None
    if model.program is None or model.linear:
        # The zeros of a failed signal would hide the extremes that mix with the others.
        start = within_bounds(problem.start, None, None)
        coef = backend.where_rows(has_failed(solution.status), start, coef)
    probe = x, parameters = _extremes(problem, coef)
    for name, skipped in ("function", model.linear), ("jac", 0):
        if functions[name] is not None and functions[name].at_once:
            functions[name] = functions[name].checked((x, parameters[skipped:]))
    plain = model._replace(program=None, **functions)
    same = plain.function == model.function and plain.jac == model.jac
    if model.program is not None:
        is_true = agrees(
            lambda a: [model.values(*a)], probe, [plain.values(x, parameters)], own=True
        )
        same = is_true and (same or not model.linear)
    if same:
        return None
    plain.function.warn_if_slow(batch_size(problem), backend)
    return problem._replace(model=plain._replace(autodiff=False))


def as_static(model: Model, problem: NonlinearProblem) -> Model | None:
    """The model with callables that compare by what they compute now; None if that is unknown."""
    backend, probe = backend_of(problem.start), _probe(problem, problem.start, perturbed=False)

    def results(arguments: Arguments) -> Any:
        given = [] if model.jac is None else model.given_jacobian(*arguments)
        return model.values(*arguments), given

    if (fingerprint := backend.fingerprint(results, probe)) is None:
        return None

    def frozen(function: UserFunction | None) -> UserFunction | None:
        return function and dataclasses.replace(
            function, function=_Frozen(function.function, fingerprint)
        )

    return model._replace(function=frozen(model.function), jac=frozen(model.jac))


@dataclasses.dataclass(frozen=True)
class _Frozen:
    function: Callable[..., Any] = dataclasses.field(compare=False)
    fingerprint: str

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _probe(problem: NonlinearProblem, theta: Array, *, perturbed: bool) -> Arguments:
    """A few signals at parameters that are finite, and within their bounds."""
    backend, signals = backend_of(theta), batch_size(problem)
    batch = backend.detach((problem.samples.x, theta, problem.lower, problem.upper))
    if signals > _PROBED:
        batch = backend.take_rows(batch, backend.arange(_PROBED) * ((signals - 1) // (_PROBED - 1)))
    x, theta, lower, upper = backend.take_rows(batch)
    theta = within_bounds(theta, lower, upper)
    columns = tuple(theta[:, k : k + 1] for k in range(theta.shape[1]))
    bounds = [
        (column, column) if k not in problem.plan.free else _columns((lower, upper), k)
        for k, column in enumerate(columns)
    ]
    return probe_of(
        (problem.model.argument(with_finite_x(x)), columns), bounds if perturbed else None
    )


def _extremes(problem: NonlinearProblem, theta: Array) -> Arguments:
    backend, batch = backend_of(theta), (problem.samples.x, theta, problem.lower, problem.upper)
    rows = extreme_rows(
        [theta[:, k, None] for k in range(theta.shape[1])], problem.samples.y.shape[1]
    )
    x, theta, lower, upper = backend.take_rows(backend.detach(batch), rows)
    theta = within_bounds(theta, lower, upper)
    return problem.model.argument(with_finite_x(x)), tuple(
        theta[:, k, None] for k in range(theta.shape[1])
    )


def _columns(rows: tuple[Array | None, ...], k: int) -> Any:
    return tuple(None if a is None else a[:, k : k + 1] for a in rows)


def _has_derivatives(model: Model, probe: Arguments) -> bool:
    """Not if it is called signal by signal in Python, where `float()` would hide a derivative."""
    backend, (x, parameters) = backend_of(probe), probe
    if backend.vectorises_rows:
        return True
    if not model.function.checked((x, parameters[model.linear :])).at_once:
        return not all(map(backend.is_concrete, (*x, *parameters)))
    try:
        backend.jacobian(lambda *p: model.values(x, p), parameters)
    except (RuntimeError, TypeError):
        return False  # it goes through NumPy
    return True


def _traced(model: Model, probe: Arguments, expected: Array, free: tuple[int, ...]) -> Model:
    function, linear = model.function, model.linear

    def values(x: list[Any], *parameters: Any) -> Any:
        found = function.function(tuple(x) if function.several else x[0], *parameters[linear:])
        return sum(map(lambda c, term: c * term, parameters, found)) if linear else found

    try:
        traced = model._replace(program=Program(values, probe[0], len(probe[1]), free))
    except Exception as error:
        raise NotFusedError(f"the model cannot be traced, because of this: {error}") from error
    if not agrees(lambda a: [traced.values(*a)], probe, [expected], own=True):
        raise NotFusedError("its trace does not give the model's own values")
    return traced
