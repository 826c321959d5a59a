"""Derivatives of a least-squares solution, taken from its optimality condition.

With G = AᴴWA, the solution x and the factor S of K = G⁺ = S·Sᴴ satisfy

    AᴴW(b - Ax) = 0    and    SᴴGS = I.

When the problem moves to A', W', b', one Newton step on each condition moves them by

    K·A'ᴴW'(b' - A'x)    and    S·Φ(I - SᴴG'S),

where Φ takes the upper triangle, with half the diagonal.

A Newton step is exact to first order, so its derivative is the solution's. Neither step divides
by a difference of singular values, and neither needs the solver that found the solution.

At deficient rank the conditions leave the null space free. The solution of least ‖Dx‖ lies in the
range of D⁻²G: x = D⁻²G·u, with u = K·D²x. As that range moves, x follows it by

    N·D'⁻²G'·u,    where N = I - KG projects on the null space,

and so does each column of S. A solution with its dependent terms at zero has no such term.

Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973), derive the same for the pseudo-inverse.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._arrays import adjoint, largest, multiply, nonzero, squared, sum_of_squares, upper_half
from .._backend import Array, backend_of, tree_map
from .centring import root_of
from .least_squares import LeastSquares, Solution, normalise
from .status import has_failed


class Inputs(NamedTuple):
    """What a step sees: a tile of the data, and its solution with the derivatives it has so far."""

    data: Any
    solution: Solution

    @property
    def good(self) -> Array:
        return ~has_failed(self.solution.status)


def attach(
    step: Callable[[Any, Inputs, Inputs], Any],
    fields: Sequence[str],
    batch: Inputs,
    footprint: int,
    new_values: Sequence[Any] | None = None,
) -> Inputs:
    """The same values, of which those `fields` now have the derivatives of a `step`.

    `step(values, here, moved)` is differentiated by `moved`, and its own value is never used. The
    fields may take `new_values`, while the step still sees the old.
    """
    solution = batch.solution
    backend, signals = backend_of(solution.status), solution.status.shape[0]
    values = tree_map(
        lambda a: backend.xp.broadcast_to(a, (signals, *a.shape[1:])),
        tuple(new_values or (getattr(solution, name) for name in fields)),
    )

    def in_tiles(*trees: Any) -> Any:
        return backend.map_differentiable(lambda tile: step(*tile), trees, footprint)

    values = backend.implicit(values, in_tiles, batch)
    return batch._replace(solution=solution._replace(**dict(zip(fields, values, strict=True))))


class _System(NamedTuple):
    """A tile over constant scales, which keep its derivatives in range. A shared A stays shared."""

    columns: Array  # Aᵀ
    sqrt_weight: Array | None  # (signals, 1, m)
    b: Array | None
    floors: Array | None
    column_scale: Array  # (signals or 1, 1, n or 1)
    weight_scale: Array | float  # (signals, 1, 1)

    @classmethod
    def of(cls, problem: LeastSquares) -> "_System":
        problem = problem.stacked()
        backend, columns, floors = problem.backend, problem.matrix.columns, None
        if columns.shape[0] != 1 and problem.invalid is not None:
            columns = backend.keep(~problem.invalid[:, None, None], columns)
        if problem.order_one is None:
            scale = largest(backend.detach(columns), (1, 2))
        else:
            floors = problem.column_floors()
            scale = largest(backend.detach(columns)) * (1 - floors[:, None])
        columns, scale = columns / nonzero(scale), backend.xp.matrix_transpose(nonzero(scale))
        sqrt_weight, weight_scale = tree_map(
            lambda a: a if isinstance(a, float) else a[:, None, :],
            problem.weights.normalised_sqrt(),
        )
        b = None if problem.b is None else problem.rhs()
        return cls(columns, sqrt_weight, b, floors, scale, weight_scale)

    def weigh(self, rows: Array) -> Array:
        return rows if self.sqrt_weight is None else self.sqrt_weight * rows

    def apply(self, rows: Array) -> Array:
        """√W·A·v for each row v."""
        return self.weigh(multiply(rows, self.columns))

    def adjoint(self, rows: Array) -> Array:
        """Aᴴ·√W·u for each row u."""
        return multiply(self.weigh(rows), adjoint(self.columns))

    def metric(self) -> Array | float:
        """D²: each column's squared length, or its floor times the total weight if that is more."""
        if self.floors is None:
            return 1.0
        xp = backend_of(self.columns).xp
        weights = self.weigh(self.weigh(xp.ones_like(xp.real(self.columns[:1, :1, :]))))
        lengths = multiply(weights, xp.matrix_transpose(squared(self.columns)))
        return nonzero(xp.maximum(lengths, self.floors * xp.sum(weights, axis=-1, keepdims=True)))


def factor_step(
    factor: Array, start: LeastSquares, end: LeastSquares, min_norm: Array | None
) -> Array:
    """The step of a dense Sᵀ. It keeps a triangular S triangular."""
    here, moved = _System.of(start), _System.of(end)
    factor = factor * here.weight_scale * here.column_scale
    q = moved.apply(factor)
    lower = adjoint(upper_half(multiply(q, adjoint(q))))
    step = _null_space_term(factor, factor, here, moved, min_norm) - multiply(lower, factor)
    return step / here.column_scale / here.weight_scale


def solution_step(
    x: Array, factor: Array, start: LeastSquares, end: LeastSquares, min_norm: Array | None
) -> Array:
    here, moved = _System.of(start), _System.of(end)
    factor = factor * here.weight_scale * here.column_scale
    b, unit = normalise(moved.b, end.backend)
    x = x / unit * here.column_scale
    residual = moved.weigh(b - multiply(x, moved.columns))
    step = _times_k(moved.adjoint(residual), factor)
    return (step + _null_space_term(x, factor, here, moved, min_norm)) / here.column_scale * unit


def pseudo_inverse(factor: Array, problem: LeastSquares) -> Array:
    """A⁺ = S·(A·S)ᴴ holds all along, so it serves as its own step."""
    system = _System.of(problem)
    factor = factor * system.column_scale
    return multiply(adjoint(system.apply(factor)), factor) / system.column_scale


def sums_of_squares(x: Array, problem: LeastSquares) -> tuple[Array, Array]:
    """The rss and its root, likewise. The root has derivative zero at an exact fit."""
    b, unit = normalise(problem.rhs(), problem.backend)
    residual = b - problem.matrix.apply(x / unit)
    sqrt_weight, heaviest = problem.weights.normalised_sqrt()
    residual = residual if sqrt_weight is None else sqrt_weight[:, None, :] * residual
    squares, scale = sum_of_squares(residual, -1), heaviest * unit[..., 0]
    return squares * scale * scale, root_of(squares) * scale


def _times_k(rows: Array, factor: Array) -> Array:
    return multiply(multiply(rows, adjoint(factor)), factor)


def _null_space_term(
    rows: Array, factor: Array, here: _System, moved: _System, min_norm: Array | None
) -> Array:
    """N·D'⁻²G'·K·D²·v for each row v, in the deficient signals whose solution has `min_norm`."""
    backend = backend_of(rows)

    def term() -> Array:
        assert min_norm is not None
        u = _times_k(rows * here.metric(), factor)
        ranged = moved.adjoint(moved.apply(u)) / moved.metric()
        projected = ranged - _times_k(here.adjoint(here.apply(ranged)), factor)
        return backend.keep(min_norm[:, None, None], projected)

    def none() -> Array:
        return backend.xp.zeros_like(rows)

    return none() if min_norm is None else backend.if_any(min_norm, term, none)
