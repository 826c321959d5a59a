"""Reads the penalty, bounds and constraints of a linear fit, and puts them on its signals."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._arrays import identity, read_numbers, to_rows, widest_float
from .._backend import (
    HOST,
    Array,
    Backend,
    backend_of,
    batch_size,
    common_backend,
    compiled,
    in_a_task,
    leaves,
    with_leaves,
)
from .._basis import Basis, WorkingBasis
from .._checks import check_terms
from .._data import ByName, by_name, check_labels, in_order, read_parameters
from .._linalg.bounds import sides_reached
from .._linalg.constraints import Held
from .._linalg.least_squares import Bounds, Constraints, Solution
from .._result.names import unique
from .design import working_bounds
from .feasibility import cancels_in, independent_rows, is_crossed, nearest_to_feasible
from .penalties import Penalty
from .problem import Problem

_NO_BOUNDS = -math.inf, math.inf


class Restrictions(NamedTuple):
    """As the user gave them, on the backend and in the widest precision."""

    penalty: Penalty | None
    bounds: tuple[Array, Array] | None  # each (..., n or 1)
    constraints: tuple[Array, Array] | None  # (p, n) and (..., p)
    #: Of each side of the bounds and of C, where it was given by name.
    labels: tuple[tuple[str, ...] | None, ...]
    #: The precision in which C and d were given.
    eps: tuple[float, float]
    #: False if the bounds were seen, before any were traced, to be equal nowhere.
    may_hold: bool

    @classmethod
    def read(
        cls, penalty: Penalty | None, bounds: Any, constraints: Any, backend: Backend
    ) -> "Restrictions":
        lower, upper = _sides_of(bounds)
        matrix, values = _pair("constraints", constraints, "(C, d)")
        named = [by_name(part) for part in (lower, upper, matrix)]
        lower, upper, matrix = (
            part if one is None else one.values
            for part, one in zip((lower, upper, matrix), named, strict=True)
        )
        labels, eps = tuple(None if one is None else one.labels for one in named), (0.0, 0.0)
        if constraints is not None:
            check_terms("constraints", max(getattr(matrix, "shape", ()), default=0))
            matrix, values = (read_numbers(a, "constraints", backend) for a in (matrix, values))
            eps = _eps_of(matrix), _eps_of(values)
        sides = None if lower is upper is None else _read_bounds(lower, upper, backend)
        return cls(
            penalty,
            sides,
            None if constraints is None else _checked_constraints(matrix, values),
            labels,
            eps,
            sides is not None and _may_be_equal((lower, upper), sides, labels[0] == labels[1]),
        )

    def for_terms(self, basis: Basis) -> "Restrictions":
        """With what was given by name in the order of the terms, which leaves the others free."""

        def ordered(argument: str, values: Array, labels: Any, fill: float) -> Array:
            if labels is None:
                return values
            names = unique(basis._labels())
            check_labels(argument, labels, names)
            return in_order(values, labels, names, fill)

        bounds, constraints = self.bounds, self.constraints
        if bounds is not None:
            lower, upper = map(ordered, ["bounds"] * 2, bounds, self.labels, _NO_BOUNDS)
            bounds = _checked_bounds(lower, upper)
        if constraints is not None:
            constraints = ordered("constraints", constraints[0], self.labels[2], 0), constraints[1]
        return self._replace(bounds=bounds, constraints=constraints, labels=(None,) * 3)

    def batches(self) -> dict[str, tuple[int, ...]]:
        """The batch shapes of what may differ between signals."""
        arrays = dict(zip(("bounds[0]", "bounds[1]"), self.bounds or (), strict=False))
        arrays |= {"constraints[1]": self.constraints[1]} if self.constraints else {}
        shapes = {name: tuple(array.shape[:-1]) for name, array in arrays.items()}
        return shapes | (self.penalty._batches() if self.penalty else {})

    def apply(
        self, problem: Problem, basis: Basis, batch: tuple[int, ...]
    ) -> tuple[Problem, Array | None]:
        """The restricted problem, and which of its signals, if any, are infeasible."""
        if self.penalty is not None:
            problem = _with_penalty(problem, self.penalty, basis, batch)
        if self.constraints is not None:
            problem = _with_constraints(problem, *self.constraints, batch)
        if self.bounds is not None:
            problem = _with_bounds(problem, self.bounds, batch, may_hold=self.may_hold)
        if problem.bounds is None and problem.constraints is None:
            return problem, None
        backend = problem.backend
        infeasible = backend.zeros((1,), backend.xp.bool)
        if problem.bounds is not None:
            infeasible = backend.xp.any(is_crossed(*problem.bounds[:2]), axis=-1)
        if problem.constraints is not None:
            problem, infeasible = self._meet_constraints(problem, problem.constraints, infeasible)
        if problem.samples.invalid is not None:
            infeasible = infeasible & ~problem.samples.invalid[:, 0]
        return _unbounded_where_failed(_failing(problem, infeasible[:, None])), infeasible

    def _meet_constraints(
        self, problem: Problem, constraints: Constraints, crossed: Array
    ) -> tuple[Problem, Array]:
        """With a feasible start and no redundant row; and the signals that have no such start."""
        backend, basis = backend_of(crossed), problem.basis
        given, eps = backend.detach(constraints), backend.finfo(problem.samples.dtype).eps
        nearest = functools.partial(nearest_to_feasible, eps=eps, own_eps=max(self.eps))
        start, unmet = nearest((given, backend.detach(problem.bounds)))
        lost = backend.zeros((1,), backend.xp.bool)
        if basis.changes_basis:
            lost = cancels_in(
                backend.detach(basis.without_callables()), given.matrix, eps=self.eps[0]
            )
            if lost.shape[0] == 1 and not in_a_task() and _surely_any(lost):
                raise ValueError(
                    "constraints on powers of an x so far from zero are lost in rounding; give the "
                    "Polynomial an origin near the data"
                )
        infeasible = crossed | unmet
        # It is an error if what the signals share is at fault.
        if self.constraints and self.constraints[1].ndim == 1:
            own_bounds = any(side.ndim > 1 for side in self.bounds or ())
            shared = nearest((given, None))[1] if own_bounds else infeasible
            if _surely_any(shared):
                within = "" if own_bounds or problem.bounds is None else " within the bounds"
                raise ValueError(f"constraints cannot be met: no coefficients{within} satisfy all")
        needed = independent_rows(given.matrix, eps=self.eps[0])
        constraints = Constraints(
            backend.keep(needed[..., None], constraints.matrix),
            constraints.values,
            None if problem.bounds is None else start,
        )
        return problem._replace(constraints=constraints), infeasible | lost


def equations_of(problem: Problem) -> Array | None:
    """The matrix of the constraints, and a row for each coefficient that equal bounds may hold."""
    bounds, constraints = problem.bounds, problem.constraints
    if bounds is not None and bounds.held is not None:
        unit = identity(problem.plan.terms, bounds.lower.dtype, problem.backend)[None, ...]
        constraints = Held(bounds.held, bounds.lower, unit).as_constraints(constraints)
    return None if constraints is None else constraints.matrix


def on_bounds(coef: Array, bounds: Bounds, basis: WorkingBasis, solution: Solution) -> Array:
    """The reported `coef`, exactly on any bound that a change of basis has rounded it off."""
    backend, shape = backend_of(coef), tuple(coef.shape)
    rows = backend.xp.reshape(coef, tuple(solution.coef.shape))
    exact = _on_bounds(backend.detach((rows, solution.coef, bounds, basis.without_callables())))
    return backend.custom_jvp(backend.xp.reshape(exact, shape), coef)


@compiled
def _on_bounds(batch: tuple[Array, Array, Bounds, WorkingBasis]) -> Array:
    backend, n = backend_of(batch[0]), batch[0].shape[1]
    xp = backend.xp

    def of_tile(tile: tuple[Array, Array, Bounds, WorkingBasis]) -> Array:
        coef, x, bounds, basis = tile
        at_lower, at_upper = sides_reached(working_bounds(bounds, basis, x.dtype), x)
        lower, upper = (backend.cast(side, coef.dtype) for side in bounds[:2])
        exact = xp.where(at_upper | (coef > upper), upper, coef)
        exact = xp.where(at_lower | (coef < lower), lower, exact)
        return xp.where(coef == coef, exact, coef)

    return backend.map_tiles(of_tile, batch, 64 * n * (1 if batch_size(batch[3]) == 1 else n))


def _pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    if value is None:
        return None, None
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{name} must be a pair {form}, not {value!r:.60}")
    return value[0], value[1]


def _limits(name: str, value: Any) -> tuple[Any, Any]:
    """A pair, or an array with two rows. The rows of a frame have labels, so it is not one."""
    if getattr(value, "shape", ())[:1] == (2,) and not hasattr(value, "iloc"):
        return value[0, ...], value[1, ...]
    return _pair(name, value, "(lower, upper)")


def _sides_of(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if not isinstance(bounds, Mapping):
        return _limits("bounds", bounds)
    pairs = [_limits(f"bounds[{name!r}]", pair) for name, pair in bounds.items()]
    sides = [ByName(values=list(side), labels=tuple(bounds)) for side in zip(*pairs, strict=True)]
    return (sides[0], sides[1]) if sides else (None, None)


def _read_bounds(lower: Any, upper: Any, backend: Backend) -> tuple[Array, Array]:
    def read_side(side: Any, none: float) -> Array:
        if isinstance(side, list | tuple):
            side = [none if entry is None else entry for entry in side]
        return read_parameters(
            none if side is None else side, "bounds", backend, widest_float(backend)
        )

    return read_side(lower, -math.inf), read_side(upper, math.inf)


def _may_be_equal(given: tuple[Any, Any], sides: tuple[Array, Array], aligned: bool) -> bool:
    """Whether any lower bound may equal its upper one. Under `jit`, only those `given` can tell."""
    # Every chunk of a lazy call has to give a result of the same form.
    if in_a_task():
        return True
    if common_backend(bounds=given) is HOST:
        sides = _read_bounds(given[0], given[1], HOST)
    backend = backend_of(sides)
    lower, upper = backend.detach(sides)
    if aligned and all(
        1 in pair or pair[0] == pair[1]
        for pair in zip(lower.shape[::-1], upper.shape[::-1], strict=False)
    ):
        return backend.may_any(lower == upper)
    return all(backend.may_any(backend.xp.isfinite(side)) for side in (lower, upper))


def _checked_bounds(lower: Array, upper: Array) -> tuple[Array, Array]:
    if len({lower.shape[-1], upper.shape[-1]} - {1}) > 1:
        raise ValueError(
            f"bounds has {lower.shape[-1]} lower values and {upper.shape[-1]} upper ones; give "
            "one for each term, or a scalar"
        )
    shared = [side for side in backend_of(lower).detach((lower, upper)) if side.ndim == 1]
    if any(not in_a_task() and _surely_any(side != side) for side in shared):
        raise ValueError("bounds must not be NaN; an infinite bound is none")
    if len(shared) == 2 and _surely_any(is_crossed(*shared)):
        raise ValueError("bounds must have lower <= upper for each term, with a number between")
    return lower, upper


def _eps_of(a: Array) -> float:
    """Integers are as exact as the widest floats."""
    backend = backend_of(a)
    is_float = backend.xp.isdtype(a.dtype, ("real floating", "complex floating"))
    return backend.finfo(a.dtype if is_float else widest_float(backend)).eps


def _checked_constraints(matrix: Array, values: Array) -> tuple[Array, Array] | None:
    backend = backend_of(matrix)
    matrix = matrix[None, :] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (values.ndim and values.shape[-1] != matrix.shape[0]):
        raise ValueError(
            "constraints must be C of shape (p, n) and d of shape (p,) or (*batch, p), but their "
            f"shapes are {tuple(matrix.shape)} and {tuple(values.shape)}"
        )
    if matrix.shape[0] == 0:
        return None
    info = backend.finfo(widest_float(backend))
    is_complex = any(backend.finfo(a.dtype).is_complex for a in (matrix, values))
    matrix, values = (
        backend.cast(a, info.complex if is_complex else info.real) for a in (matrix, values)
    )
    values = values if values.ndim else backend.xp.broadcast_to(values, matrix.shape[:1])
    shared = backend.detach((matrix, values) if values.ndim == 1 else (matrix,))
    if not in_a_task() and any(_surely_any(~backend.xp.isfinite(a)) for a in shared):
        raise ValueError("constraints must be finite, but they hold NaN or infinity")
    return matrix, values


def _with_penalty(
    problem: Problem, penalty: Penalty, basis: Basis, batch: tuple[int, ...]
) -> Problem:
    backend, n = problem.backend, problem.plan.terms
    xp, alpha = backend.xp, penalty._alpha_rows(backend, batch, problem.rtol.dtype)
    sound = (alpha >= 0) & xp.isfinite(alpha)
    problem = _failing(problem, ~sound)._replace(alpha=xp.where(sound, alpha, 1))
    matrix, rows = problem.plan.design.penalty(penalty, basis, alpha)
    (entries,) = leaves(matrix)
    _check_complex("penalty", entries, problem)
    finite = xp.isfinite(entries)
    problem = _failing(_needing(problem, n - rows), xp.reshape(~xp.all(finite), (1, 1)))
    return problem._replace(penalty=with_leaves(matrix, [backend.keep(finite, entries)]))


def _with_constraints(
    problem: Problem, matrix: Array, values: Array, batch: tuple[int, ...]
) -> Problem:
    backend = backend_of(matrix)
    xp, values = backend.xp, backend.take_rows(to_rows(values, batch))
    _check_columns("constraints[0]", matrix, problem.plan.terms)
    _check_complex("constraints", matrix, problem)
    sound = xp.all(xp.isfinite(matrix)) & xp.all(xp.isfinite(values), axis=-1, keepdims=True)
    problem = _needing(_failing(problem, ~sound), problem.min_points - matrix.shape[0])
    matrix = backend.keep(xp.isfinite(matrix), matrix)[None, ...]
    return problem._replace(constraints=Constraints(matrix, backend.keep(sound, values)))


def _with_bounds(
    problem: Problem, sides: tuple[Array, Array], batch: tuple[int, ...], *, may_hold: bool
) -> Problem:
    backend, n = backend_of(sides), problem.plan.terms
    xp = backend.xp
    if backend.finfo(problem.samples.dtype).is_complex:
        raise TypeError("bounds need real coefficients, but y or the terms are complex")
    for k, side in enumerate(sides):
        _check_columns(f"bounds[{k}]", side, n, scalar=True)
    lower, upper = (
        backend.take_rows(to_rows(xp.broadcast_to(a, (*a.shape[:-1], n)), batch)) for a in sides
    )
    unknown = xp.any((lower != lower) | (upper != upper), axis=-1, keepdims=True)
    bounds = Bounds(lower, upper, lower == upper if may_hold else None)
    return _needing(_failing(problem, unknown), 1)._replace(bounds=bounds)


def _unbounded_where_failed(problem: Problem) -> Problem:
    bounds, invalid = problem.bounds, problem.samples.invalid
    if bounds is None or invalid is None:
        return problem
    xp = problem.backend.xp
    lower, upper = (
        xp.where(invalid, -math.inf, bounds.lower),
        xp.where(invalid, math.inf, bounds.upper),
    )
    return problem._replace(bounds=bounds._replace(lower=lower, upper=upper))


def _failing(problem: Problem, signals: Array) -> Problem:
    """The same problem, of which those `signals` `(signals or 1, 1)` are not to be solved."""
    if not backend_of(signals).may_any(signals):
        return problem
    invalid = signals if problem.samples.invalid is None else signals | problem.samples.invalid
    return problem._replace(samples=problem.samples._replace(invalid=invalid))


def _needing(problem: Problem, points: int) -> Problem:
    return problem._replace(min_points=max(points, 1))


def _check_columns(name: str, a: Array, n: int, *, scalar: bool = False) -> None:
    if a.shape[-1] != n and not (scalar and a.shape[-1] == 1):
        raise ValueError(
            f"{name} has shape {tuple(a.shape)}, but its last axis must have an entry for each of "
            f"the {n} terms"
        )


def _check_complex(name: str, a: Array, problem: Problem) -> None:
    finfo = backend_of(a).finfo
    if finfo(a.dtype).is_complex and not finfo(problem.samples.dtype).is_complex:
        raise TypeError(f"{name} must be real for a real y, but its dtype is {a.dtype}")


def _surely_any(mask: Array) -> bool:
    return backend_of(mask).is_concrete(mask) and backend_of(mask).any(mask)
