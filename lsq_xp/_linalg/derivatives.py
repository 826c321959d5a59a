"""Derivatives of a least-squares solution, taken from its optimality condition.

With G = AᴴWA, the solution x and the factor S of K = G⁺ = S·Sᴴ satisfy

    AᴴW(b - Ax) = 0    and    SᴴGS = I.

When the problem moves to A', W', b', one Newton step on each condition moves them by

    K·A'ᴴW'(b' - A'x)    and    ½·S·(I - SᴴG'S).

A Newton step is exact to first order, so its derivative is the solution's. Neither step divides
by a difference of singular values, and neither needs the route that found the solution.

At deficient rank the conditions leave the null space free. The solution of least ‖Dx‖ lies in the
range of D⁻²G: x = D⁻²G·u, with u = K·D²x. As that range turns, x follows it by

    N·D'⁻²G'·u,    where N = I - KG projects on the null space,

and so does each column of S. A solution with its dependent terms at zero has no such term.
"""

from typing import NamedTuple

from .._arrays import adjoint, multiply, nonzero, squared, sum_of_squares
from .._backend import Array, backend_of


class System(NamedTuple):
    """A batch of problems. Vectors are rows, so that a shared A makes one matrix product."""

    columns: Array  # Aᵀ, (batch or 1, n, m)
    root: Array | None  # √W, (batch or 1, 1, m)
    target: Array | None  # bᵀ, (batch, k, m)
    floors: Array | None  # (n,): see `sizes`; None if columns are taken as given
    turning: Array | None  # (batch, 1, 1): of minimum norm, and with a null space

    def weigh(self, rows: Array) -> Array:
        return rows if self.root is None else self.root * rows

    def image(self, rows: Array) -> Array:
        """√W·A·v for each row v."""
        return self.weigh(multiply(rows, self.columns))

    def coimage(self, rows: Array) -> Array:
        """Aᴴ·√W·u for each row u."""
        return multiply(self.weigh(rows), adjoint(self.columns))

    def residual(self, x: Array) -> Array:
        return self.weigh(self.target - multiply(x, self.columns))

    def metric(self) -> Array:
        """D²: each column's squared length, or its floor times the total weight if that is more."""
        if self.floors is None or self.root is None:
            return backend_of(self.columns).full((), 1, self.columns.dtype)
        xp, weights = backend_of(self.columns).xp, self.root * self.root
        lengths = multiply(weights, xp.matrix_transpose(squared(self.columns)))
        floors = self.floors * xp.sum(weights, axis=-1, keepdims=True)
        return nonzero(xp.maximum(lengths, floors))


def factor_step(st: Array, here: System, moved: System) -> Array:
    """The step of Sᵀ, `(batch, rank or more, n)`."""
    images = moved.image(st)
    shrink = multiply(multiply(images, adjoint(images)), st)
    return _turn(st, st, here, moved) - 0.5 * shrink


def solution_step(x: Array, st: Array, here: System, moved: System) -> tuple[Array, Array]:
    """The step of x, `(batch, k, n)`, and the rss: stationary in x, so x may stay behind."""
    residual = moved.residual(x)
    step = _times_k(moved.coimage(residual), st) + _turn(x, st, here, moved)
    return step, sum_of_squares(residual, -1)


def _times_k(rows: Array, st: Array) -> Array:
    return multiply(multiply(rows, adjoint(st)), st)


def _turn(rows: Array, st: Array, here: System, moved: System) -> Array:
    """N·D'⁻²G'·K·D²·v for each row v."""
    backend = backend_of(rows)

    def turn() -> Array:
        u = _times_k(rows * here.metric(), st)
        ranged = moved.coimage(moved.image(u)) / moved.metric()
        return backend.keep(here.turning, ranged - _times_k(here.coimage(here.image(ranged)), st))

    def stay() -> Array:
        return backend.xp.zeros_like(rows)

    if here.turning is None:
        return stay()
    return backend.branch(backend.xp.any(here.turning), turn, stay)
