"""A batch of nonlinear fits, and a tile of it made ready for the solver."""

from typing import NamedTuple

from .._arrays import as_divisor, batch_last, largest, sum_of_squares
from .._backend import Array, Node, backend_of
from .._data import Observations, Samples, with_finite_x
from .._linalg.centring import total_squares
from .._linalg.matrices import Matrix
from .._linalg.problem import LeastSquares, default_rtol
from .._linalg.solve import solve
from .._linalg.subnormals import lost_to_flushing
from .._losses.clipping import Limits
from .._losses.scale import least_nonzero
from .._losses.table import Loss
from .curve import Curve
from .differences import Line, central_difference

#: A column of the Jacobian, as a factor `(signals, 1)` or None, times an array over the points.
Column = tuple[Array | None, Array]


class Settings(NamedTuple):
    loss: Loss
    free: tuple[int, ...]  # the parameters that are not fixed
    tol: float
    max_iter: int
    clip: Limits | None = None


class NonlinearProblem(Node):
    """The leaves have a row for each signal, or one for all."""

    curve: Curve
    samples: Samples
    start: Array  # (signals or 1, parameters)
    lower: Array | None
    upper: Array | None
    scale: Array | None  # of the residuals, (signals or 1, 1)
    rounding: Array | None = None  # what `start` misses of the fixed parameters as given
    settings: Settings
    _static = ("settings",)

    def with_fixed(self, theta: Array) -> Array:
        """All the parameters, from the free ones `(signals, free)`."""
        backend, free, n = backend_of(theta), self.settings.free, self.start.shape[1]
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

    curve: Curve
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
    settings: Settings
    _static = ("settings",)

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
        if problem.curve.complex_values:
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
        if problem.settings.loss.of_counts:
            counts, eps = backend.detach(y) / peak, backend.finfo(y.dtype).eps
            invalid, y_norm2 = invalid | xp.any(y < 0, axis=1), xp.sum(counts, axis=1)
            least = xp.min(xp.where(counts > 0, counts, 1), axis=1, keepdims=True)
            least = xp.where(least < eps * eps, eps * eps, least)  # its reciprocal stays in range
        elif problem.settings.loss.is_robust:
            least = least_nonzero(backend.detach(xp.abs(sqrt_weight * y)))[:, None]
        return cls(
            curve=problem.curve,
            x=x or problem.curve.argument(with_finite_x(problem.samples.x)),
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
            settings=problem.settings,
        )

    def total_squares(self) -> Array:
        """The weighted sum of squares of y about its mean, in the tile's unit."""
        if not self.curve.complex_values:
            return total_squares(self.y, self.sqrt_weight)
        half = self.y.shape[1] // 2
        weight = self.sqrt_weight[:, : min(half, self.sqrt_weight.shape[1])]
        return total_squares(self.y[:, :half], weight) + total_squares(self.y[:, half:], weight)

    def free_part(self, rows: Array) -> Array:
        """The θ of `(signals or 1, parameters)`."""
        return backend_of(rows).xp.stack([rows[:, k] for k in self.settings.free])

    def bounds(self) -> tuple[Array, Array] | None:
        return (
            None if self.lower is None else (self.free_part(self.lower), self.free_part(self.upper))
        )

    def parameters(self, theta: Array) -> list[Array]:
        free = self.settings.free
        return [
            theta[free.index(k), :, None] if k in free else self.start[:, k : k + 1]
            for k in range(self.start.shape[1])
        ]

    def at_points(self, values: Array) -> Array:
        """Values of the model, laid out as y."""
        values = _as_real(values) if self.curve.complex_values else values
        return values if self.valid is None else backend_of(values).keep(self.valid, values)

    def evaluate(self, theta: Array) -> Array:
        return self.at_points(self.curve.values(self.x, self.parameters(theta)))

    def exact_jacobian(self, theta: Array) -> list[Array] | None:
        """From `jac` or the backend's autodiff, if there is either."""
        backend, free = backend_of(theta), self.settings.free
        if self.curve.jac is not None:
            jacobian = self.curve.given_jacobian(self.x, self.parameters(theta))
            return [self.at_points(jacobian[k]) for k in free]
        parameters = self.parameters(theta)

        # The parameters stay apart. In one array, the others would have tangents of zero, and 0·∞
        # would spoil every column at a point where one has no derivative.
        def model(*moved: Array) -> Array:
            every = [moved[free.index(k)] if k in free else p for k, p in enumerate(parameters)]
            return self.at_points(self.curve.values(self.x, every))

        return backend.jacobian(model, [parameters[k] for k in free])

    def with_jacobian(self, theta: Array, steps: Array) -> tuple[Array, list[Column], Array]:
        """The model and its Jacobian as constants, and better `steps` for any differences."""
        backend, curve = backend_of(theta), self.curve
        if curve.program is not None:
            values, products = curve.program.with_derivatives(self.x, self.parameters(theta))
            values = backend.xp.broadcast_to(backend.cast(values, theta.dtype), self.y.shape)
            return self.at_points(values), [*products], steps
        values = backend.detach(self.evaluate(theta))
        if curve.jac is not None or curve.autodiff:
            return (
                values,
                [(None, backend.detach(c)) for c in self.exact_jacobian(theta) or ()],
                steps,
            )
        columns, better = zip(
            *(self._difference(theta, values, steps, k) for k in range(theta.shape[0])), strict=True
        )
        return values, [(None, column) for column in columns], backend.xp.stack(better)[..., 0]

    def _difference(self, theta: Array, values: Array, steps: Array, k: int) -> tuple[Array, Array]:
        index = self.settings.free[k]

        def along(data: tuple[NonlinearTile, tuple[Array, ...]], value: Array) -> Array:
            tile, parameters = data
            moved = [*parameters[:index], value, *parameters[index + 1 :]]
            return backend_of(value).detach(tile.at_points(tile.curve.values(tile.x, moved)))

        bounds = (None if a is None else a[:, index, None] for a in (self.lower, self.upper))
        line = Line((self, tuple(self.parameters(theta))), theta[k, :, None], values, *bounds)
        return central_difference(along, line, steps[k, :, None])

    def project(self, theta: Array) -> Array:
        """θ with the best multipliers for any linear terms.

        This is variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).
        """
        backend, linear = backend_of(theta), self.curve.linear
        if not linear:
            return theta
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
        return xp.concat([batch_last(multipliers), theta[linear:, :]])


def _as_real(values: Array) -> Array:
    xp = backend_of(values).xp
    return xp.concat([xp.real(values), xp.imag(values)], axis=1)


def _twice(a: Array | None, points: int) -> Array | None:
    return a if a is None or a.shape[1] != points else backend_of(a).xp.concat([a, a], axis=1)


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
        rounding=None,
        settings=settings,
    )
