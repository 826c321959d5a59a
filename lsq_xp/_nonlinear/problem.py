"""A batch of nonlinear fits, and a tile of it made ready for the solver."""

import functools
import operator
from typing import NamedTuple

from .._arrays import (
    batch_last,
    largest,
    nonzero,
    sum_of_squares,
    vecmat,
)
from .._backend import Array, Node, backend_of
from .._data import Observations, Predictors, Samples, fill_gaps
from .._linalg.matrices import Matrix
from .._linalg.problem import LeastSquares, default_rtol
from .._linalg.solve import solve
from .curve import Curve


class Settings(NamedTuple):
    loss: str
    free: tuple[int, ...]  # the parameters that are not fixed
    tol: float
    max_iter: int


class NonlinearProblem(Node):
    """The leaves have a row for each signal, or one for all."""

    curve: Curve
    samples: Samples
    start: Array  # (signals or 1, parameters)
    lower: Array | None
    upper: Array | None
    scale: Array | None  # Huber's, (signals or 1, 1)
    settings: Settings
    _static = ("settings",)


class NonlinearTile(Node):
    """A tile, with zeros at its gaps. A θ holds the free parameters, `(free, signals)`."""

    curve: Curve
    x: Predictors
    y: Array
    sqrt_weight: Array  # √weight / unit, (signals, points or 1)
    unit: Array  # (signals,): of √weight × y, which keeps sums of squares in range
    valid: Array | None
    count: Array
    invalid: Array
    start: Array
    lower: Array | None
    upper: Array | None
    scale: Array | None
    settings: Settings
    _static = ("settings",)

    @classmethod
    def of(cls, problem: NonlinearProblem) -> "NonlinearTile":
        backend, points = backend_of(problem.start), Observations.of(problem.samples)
        xp, y, x = backend.xp, points.y(), problem.samples.x
        finite = functools.reduce(operator.and_, (xp.isfinite(p.high) for p in x))
        peak = backend.detach(largest(y))
        start = xp.broadcast_to(problem.start, (y.shape[0], problem.start.shape[1]))
        invalid = points.invalid | ~xp.isfinite(peak[:, 0]) | ~xp.all(xp.isfinite(start), axis=1)
        if problem.lower is not None:
            invalid = invalid | ~xp.all((problem.lower <= start) & (start <= problem.upper), axis=1)
        sqrt_weight, heaviest = xp.ones_like(peak), xp.ones_like(peak)
        tiny = backend.finfo(y.dtype).tiny
        peak = xp.where((peak > 0) & (peak < tiny), tiny, nonzero(peak))
        if problem.settings.loss == "poisson":
            # The deviance grows as y does, not as its square.
            invalid, peak = invalid | xp.any(y < 0, axis=1), xp.sqrt(peak)
        if not points.weights.is_binary:
            sqrt_weight, heaviest = points.sqrt_weight()
        peak = xp.where(invalid[:, None], 1, peak)
        return cls(
            curve=problem.curve,
            x=problem.curve.argument(fill_gaps(x, finite) if backend.may_any(~finite) else x),
            y=y,
            sqrt_weight=sqrt_weight / peak,
            unit=(heaviest * peak)[:, 0],
            valid=points.weights.valid,
            count=points.weights.count,
            invalid=invalid,
            start=xp.where(~xp.isfinite(start), 1, start),
            lower=problem.lower,
            upper=problem.upper,
            scale=None if problem.scale is None else problem.scale / heaviest / peak,
            settings=problem.settings,
        )

    def y_norm2(self) -> Array:
        """The weighted sum of squares of y."""
        if self.settings.loss == "poisson":
            return backend_of(self.y).xp.sum(self.sqrt_weight * self.y * self.sqrt_weight, axis=-1)
        return sum_of_squares(self.sqrt_weight * self.y, -1)

    def free_part(self, rows: Array) -> Array:
        """The θ of `(signals or 1, parameters)`."""
        return backend_of(rows).xp.stack([rows[:, k] for k in self.settings.free])

    def parameters(self, theta: Array) -> list[Array]:
        free = self.settings.free
        return [
            theta[free.index(k), :, None] if k in free else self.start[:, k : k + 1]
            for k in range(self.start.shape[1])
        ]

    def at_points(self, values: Array) -> Array:
        return values if self.valid is None else backend_of(values).keep(self.valid, values)

    def evaluate(self, theta: Array) -> Array:
        return self.at_points(self.curve.values(self.x, self.parameters(theta)))

    def confine(self, theta: Array) -> Array:
        if self.lower is None:
            return theta
        xp = backend_of(theta).xp
        return xp.minimum(xp.maximum(theta, self.free_part(self.lower)), self.free_part(self.upper))

    def project(self, theta: Array) -> tuple[Array, Array]:
        """θ with the best multipliers for any linear terms, and the model there, as constants.

        This is variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).
        """
        backend, linear = backend_of(theta), self.curve.linear
        if not linear:
            return theta, backend.detach(self.evaluate(theta))
        xp = backend.xp
        terms = xp.stack(
            [self.at_points(t) for t in self.curve.terms(self.x, self.parameters(theta))], axis=1
        )
        terms = backend.detach(terms)
        weight = self.sqrt_weight[:, None, :]
        rtol = default_rtol(linear, backend.finfo(theta.dtype).eps)
        problem = LeastSquares.given(
            Matrix(columns=terms * weight), (terms.shape[2], linear), theta.dtype, rtol, backend
        )
        problem = problem._replace(b=self.y[:, None, :] * weight, bounded=(False,) * linear)
        multipliers = solve(problem, "qr").x[:, 0, :]
        return xp.concat([batch_last(multipliers), theta[linear:, :]]), vecmat(multipliers, terms)


def separable_problem(
    curve: Curve,
    samples: Samples,
    settings: Settings,
    start: Array,
    lower: Array | None = None,
    upper: Array | None = None,
) -> NonlinearProblem:
    """A problem from the start and bounds of the nonlinear parameters alone."""
    backend = backend_of(start)

    def extend(rows: Array | None, value: float) -> Array | None:
        if rows is None:
            return None
        return backend.xp.concat(
            [backend.full((rows.shape[0], curve.linear), value, rows.dtype), rows], axis=1
        )

    return NonlinearProblem(
        curve=curve,
        samples=samples,
        start=extend(start, 0),
        lower=extend(lower, -float("inf")),
        upper=extend(upper, float("inf")),
        scale=None,
        settings=settings,
    )
