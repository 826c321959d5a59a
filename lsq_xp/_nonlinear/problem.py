"""A batch of nonlinear fits, its plan, and a tile of it made ready for the solver.

A `NonlinearProblem` holds the data as given. A `NonlinearTile` holds some of its signals with the
gaps filled, and with weights divided by a unit in which the largest |√weight × y| is at most one.
"""

from typing import NamedTuple

from .._arrays import as_divisor, largest, sum_of_squares
from .._backend import Array, Node, backend_of
from .._data import Observations, Samples, with_finite_x
from .._linalg.centring import total_squares
from .._linalg.subnormals import lost_to_flushing
from .._losses.clipping import Limits
from .._losses.order import least_nonzero
from .._losses.table import Loss
from .model import Model


class Plan(NamedTuple):
    """Every decision that needs no values. Compiled code is cached by it."""

    loss: Loss
    free: tuple[int, ...]  # the parameters that are not fixed
    tol: float
    max_iter: int
    clip: Limits | None
    absolute_sigma: bool


class NonlinearProblem(Node):
    """The leaves have a row for each signal, or one for all."""

    model: Model
    samples: Samples
    start: Array  # (signals or 1, parameters)
    lower: Array | None
    upper: Array | None
    scale: Array | None  # of the residuals, (signals or 1, 1)
    rounding: Array | None = None  # the fixed parameters as given, less their rounded `start`
    plan: Plan
    _static = ("plan",)

    def with_fixed(self, theta: Array) -> Array:
        """All the parameters, from the free ones `(signals, free)`."""
        backend, free, n = backend_of(theta), self.plan.free, self.start.shape[1]
        if len(free) == n:
            return theta
        source = backend.asarray([free.index(k) if k in free else 0 for k in range(n)])
        is_free = backend.asarray([k in free for k in range(n)])
        return backend.xp.where(is_free, backend.xp.take(theta, source, axis=1), self.start)


def within_bounds(start: Array, lower: Array | None, upper: Array | None) -> Array:
    """A start at which the model may be called, even for a signal that has no valid one."""
    xp = backend_of(start).xp
    start = xp.where(xp.isfinite(start), start, 1)
    if lower is None:
        return start
    return xp.where(start < lower, lower, xp.where(start > upper, upper, start))


class NonlinearTile(Node):
    """A tile, with zeros at its gaps. A θ holds the free parameters, `(free, signals)`.

    A complex point counts as two: the real parts come first, and then the imaginary ones.
    """

    model: Model
    x: tuple[Array, ...]
    y: Array
    sqrt_weight: Array  # √weight / unit, (signals, points or 1)
    unit: Array  # (signals,): of √weight × y, which keeps sums of squares in range
    y_norm2: Array  # in that unit
    least: Array  # the least |√weight × y| above zero, in that unit; None for least squares
    valid: Array | None
    count: Array
    invalid: Array
    flushed: Array | None  # y is so small that the device reads it as zero
    start: Array
    lower: Array | None
    upper: Array | None
    scale: Array | None
    plan: Plan
    _static = ("plan",)

    @classmethod
    def of(cls, problem: NonlinearProblem, x: tuple[Array, ...] | None = None) -> "NonlinearTile":
        """`x` is the model's argument, if that is at hand."""
        backend, points = backend_of(problem.start), Observations.of(problem.samples)
        xp, y, valid, count = backend.xp, points.y(), points.weights.valid, points.weights.count
        flushed = lost_to_flushing(y, valid)
        sqrt_weight = heaviest = backend.full((1, 1), 1, problem.start.dtype)
        if not points.weights.is_binary:
            sqrt_weight, heaviest = points.sqrt_weight()
        elif valid is not None:
            sqrt_weight = backend.cast(valid, heaviest.dtype)
        if problem.model.complex_values:
            y, count = _as_real(y), 2 * count
            valid, sqrt_weight = (_twice(a, y.shape[1] // 2) for a in (valid, sqrt_weight))
        peak, tiny = backend.detach(largest(y)), backend.finfo(y.dtype).tiny
        start = xp.broadcast_to(problem.start, (y.shape[0], problem.start.shape[1]))
        allowed = within_bounds(start, problem.lower, problem.upper)
        invalid = points.invalid | ~xp.isfinite(peak[:, 0]) | xp.any(allowed != start, axis=1)
        if problem.lower is not None:
            invalid = invalid | ~xp.all(problem.lower <= problem.upper, axis=1)
        peak = as_divisor(xp.where((peak > 0) & (peak < tiny), tiny, peak), backend)
        peak = xp.where(invalid[:, None], 1, peak)
        sqrt_weight, least = sqrt_weight * (1 / peak), None
        y_norm2 = sum_of_squares(sqrt_weight * y, -1)
        if problem.plan.loss.of_counts:
            counts, eps = backend.detach(y) / peak, backend.finfo(y.dtype).eps
            invalid, y_norm2 = invalid | xp.any(y < 0, axis=1), xp.sum(counts, axis=1)
            least = xp.min(xp.where(counts > 0, counts, 1), axis=1, keepdims=True)
            least = xp.where(least < eps * eps, eps * eps, least)  # its reciprocal stays in range
        elif problem.plan.loss.is_robust:
            least = least_nonzero(backend.detach(xp.abs(sqrt_weight * y)))[:, None]
        return cls(
            model=problem.model,
            x=x or problem.model.argument(with_finite_x(problem.samples.x)),
            y=y,
            sqrt_weight=sqrt_weight,
            unit=(heaviest * peak)[:, 0],
            y_norm2=y_norm2,
            least=least,
            valid=valid,
            count=count,
            invalid=invalid,
            flushed=flushed,
            start=allowed,
            lower=problem.lower,
            upper=problem.upper,
            scale=None if problem.scale is None else problem.scale / heaviest / peak,
            plan=problem.plan,
        )

    def total_squares(self) -> Array:
        """The weighted sum of squares of y about its mean, in the tile's unit."""
        if not self.model.complex_values:
            return total_squares(self.y, self.sqrt_weight)
        half = self.y.shape[1] // 2
        weight = self.sqrt_weight[:, : min(half, self.sqrt_weight.shape[1])]
        return total_squares(self.y[:, :half], weight) + total_squares(self.y[:, half:], weight)

    def free_part(self, rows: Array) -> Array:
        """The θ of `(signals or 1, parameters)`."""
        return backend_of(rows).xp.stack([rows[:, k] for k in self.plan.free])

    def bounds(self) -> tuple[Array, Array] | None:
        return (
            None if self.lower is None else (self.free_part(self.lower), self.free_part(self.upper))
        )

    def movable(self) -> Array | None:
        """False where a signal's two bounds are equal, which fixes that parameter."""
        return None if self.lower is None else self.free_part(self.lower < self.upper)

    def parameters(self, theta: Array) -> list[Array]:
        free = self.plan.free
        return [
            theta[free.index(k), :, None] if k in free else self.start[:, k : k + 1]
            for k in range(self.start.shape[1])
        ]

    def at_points(self, values: Array) -> Array:
        """Values of the model, laid out as y."""
        values = _as_real(values) if self.model.complex_values else values
        return values if self.valid is None else backend_of(values).keep(self.valid, values)

    def evaluate(self, theta: Array) -> Array:
        return self.at_points(self.model.values(self.x, self.parameters(theta)))

    def exact_jacobian(self, theta: Array) -> list[Array] | None:
        """From `jac` or the backend's autodiff, if there is either."""
        backend, free = backend_of(theta), self.plan.free
        if self.model.jac is not None:
            jacobian = self.model.given_jacobian(self.x, self.parameters(theta))
            return [self.at_points(jacobian[k]) for k in free]
        parameters = self.parameters(theta)

        # The parameters stay apart. In one array, the others would have tangents of zero, and 0·∞
        # would spoil every column at a point where one has no derivative.
        def values(*moved: Array) -> Array:
            every = [moved[free.index(k)] if k in free else p for k, p in enumerate(parameters)]
            return self.at_points(self.model.values(self.x, every))

        return backend.jacobian(values, [parameters[k] for k in free])


def _as_real(values: Array) -> Array:
    xp = backend_of(values).xp
    return xp.concat([xp.real(values), xp.imag(values)], axis=1)


def _twice(a: Array | None, points: int) -> Array | None:
    return a if a is None or a.shape[1] != points else backend_of(a).xp.concat([a, a], axis=1)
