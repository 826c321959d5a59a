"""Derivatives of a least-squares solution, taken from its optimality condition.

With G = AᴴWA, the solution x and the factor S of K = G⁺ = S·Sᴴ satisfy

    AᴴW(b - Ax) = 0    and    SᴴGS = I.

When the problem moves to A', W', b', one Newton step on each condition moves them by

    K·A'ᴴW'(b' - A'x)    and    S·Φ(I - SᴴG'S),

where Φ takes the upper triangle, with half the diagonal.

A Newton step is exact to first order, so its derivative is the solution's. Neither step divides
by a difference of singular values, and neither needs the solver that found the solution.

At deficient rank the conditions leave the null space free. The solution of least ‖Dx‖ lies in the
range of D⁻²G: x = D⁻²G·u, with u = K·D²x. As that range turns, x follows it by

    N·D'⁻²G'·u,    where N = I - KG projects on the null space,

and so does each column of S. A solution with its dependent terms at zero has no such term.

Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973), derive the same for the pseudo-inverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import adjoint, largest, multiply, nonzero, squared, sum_of_squares, upper_half
from .._backend import Array, backend_of, tree_map
from .problem import LeastSquares, Solution, normalise
from .status import has_failed

#: Takes a tile and its `good` signals, which alone have valid points in the problem returned.
ProblemOf = Callable[[Any, Array], LeastSquares]


class _Inputs(NamedTuple):
    data: Any
    good: Array
    #: The solutions of minimum norm that have a null space; None if there can be none.
    turning: Array | None
    factor: Array | None = None


def with_derivatives(
    problem_of: ProblemOf, data: Any, solution: Solution, min_norm: Array | None, footprint: int
) -> Solution:
    """The same `solution` of the batch `data`, with its derivatives by that data.

    `min_norm` marks the signals whose solution has minimum norm, should their rank be deficient.
    """
    backend, good = backend_of(solution.x), ~has_failed(solution.status)
    xp, n = backend.xp, solution.x.shape[2]
    turning = None if min_norm is None else (good & min_norm & (solution.rank < n))[:, None, None]

    def in_tiles(step: Callable[..., Any]) -> Callable[..., Any]:
        def on_tile(tile: tuple[Any, _Inputs, _Inputs]) -> Any:
            found, here, moved = tile
            systems = (
                _System.of(problem_of(inputs.data, inputs.good), inputs) for inputs in (here, moved)
            )
            return step(found, *systems)

        return lambda *batch: backend.map_differentiable(on_tile, batch, footprint)

    x, factor, rss, residual_norm = tree_map(
        lambda a: xp.broadcast_to(a, (good.shape[0], *a.shape[1:])), solution[:4]
    )
    factor = backend.implicit(factor, in_tiles(_factor_step), _Inputs(data, good, turning))
    x, rss, residual_norm = backend.implicit(
        (x, rss, residual_norm), in_tiles(_solution_step), _Inputs(data, good, turning, factor)
    )
    return solution._replace(x=x, factor=factor, rss=rss, residual_norm=residual_norm)


class _System(NamedTuple):
    """A tile over constant scales, which keep its derivatives in range. A shared A stays shared."""

    columns: Array  # Aᵀ
    sqrt_weight: Array | None  # (signals, 1, m)
    b: Array | None
    floors: Array | None
    turning: Array | None
    factor: Array | None
    column_scale: Array  # (signals or 1, 1, n or 1)
    weight_scale: Array | float  # (signals, 1, 1)
    b_scale: Array | None  # (signals, k, 1)

    @classmethod
    def of(cls, problem: LeastSquares, inputs: _Inputs) -> "_System":
        backend, columns, floors = problem.backend, problem.matrix.columns, None
        if columns.shape[0] != 1:
            columns = backend.keep(inputs.good[:, None, None], columns)
        if problem.bounded is None:
            scale = largest(backend.detach(columns), (1, 2))
        else:
            floors = problem.column_floors()
            scale = largest(backend.detach(columns)) * (1 - floors[:, None])
        columns, scale = columns / nonzero(scale), backend.xp.matrix_transpose(nonzero(scale))
        sqrt_weight, weight_scale = tree_map(
            lambda a: a if isinstance(a, float) else a[:, None, :],
            problem.weights.normalised_sqrt(),
        )
        b, b_scale = (None, None) if problem.b is None else normalise(problem.rhs(), backend)
        factor = None if inputs.factor is None else inputs.factor * weight_scale * scale
        return cls(
            columns, sqrt_weight, b, floors, inputs.turning, factor, scale, weight_scale, b_scale
        )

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


def _factor_step(factor: Array, here: _System, moved: _System) -> Array:
    """The step of Sᵀ. It keeps a triangular S triangular."""
    factor = factor * here.weight_scale * here.column_scale
    q = moved.apply(factor)
    lower = adjoint(upper_half(multiply(q, adjoint(q))))
    step = _turn(factor, factor, here, moved) - multiply(lower, factor)
    return step / here.column_scale / here.weight_scale


def _solution_step(solution: tuple[Array, ...], here: _System, moved: _System) -> tuple[Array, ...]:
    """The steps of x, the rss and its root. The rss is stationary in x, so x may stay behind."""
    x, _, residual_norm = solution
    if moved.b is None or here.b_scale is None:
        # A⁺ = S·(A·S)ᴴ holds all along, so it serves as its own step.
        inverse = multiply(adjoint(moved.apply(moved.factor)), moved.factor)
        return inverse / here.column_scale, None, None
    x = x / here.b_scale * here.column_scale
    residual = moved.weigh(moved.b - multiply(x, moved.columns))
    step = _times_k(moved.adjoint(residual), here.factor) + _turn(x, here.factor, here, moved)
    rss, scale = sum_of_squares(residual, -1), (here.weight_scale * here.b_scale)[..., 0]
    # d√rss = d(rss) / 2√rss, taken as zero at an exact fit.
    half_reciprocal = backend_of(rss).keep(residual_norm > 0, 0.5 / nonzero(residual_norm / scale))
    return (
        step / here.column_scale * here.b_scale,
        rss * scale * scale,
        rss * half_reciprocal * scale,
    )


def _times_k(rows: Array, factor: Array) -> Array:
    return multiply(multiply(rows, adjoint(factor)), factor)


def _turn(rows: Array, factor: Array, here: _System, moved: _System) -> Array:
    """N·D'⁻²G'·K·D²·v for each row v."""
    backend = backend_of(rows)

    def turn() -> Array:
        u = _times_k(rows * here.metric(), factor)
        ranged = moved.adjoint(moved.apply(u)) / moved.metric()
        return backend.keep(
            here.turning, ranged - _times_k(here.adjoint(here.apply(ranged)), factor)
        )

    def stay() -> Array:
        return backend.xp.zeros_like(rows)

    return stay() if here.turning is None else backend.if_any(here.turning, turn, stay)
