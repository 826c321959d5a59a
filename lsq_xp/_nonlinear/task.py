"""A batch of nonlinear fits, and a tile of it made ready for the solver."""

import functools
import operator
from typing import NamedTuple

from .._arrays import batch_first, batch_last, largest, nonzero, sum_of_squares
from .._backend import Array, Node, backend_of
from .._linalg.factorise import factorise, rounding_of, scale_columns, solve
from .._samples import Predictors, Samples, screen, stand_in
from .curve import Curve


class Settings(NamedTuple):
    loss: str
    free: tuple[int, ...]  # the parameters that are not fixed
    tol: float
    max_iter: int


class Job(Node):
    """The leaves have a row for each signal, or one for all."""

    curve: Curve
    samples: Samples
    start: Array  # (signals or 1, parameters)
    lower: Array | None
    upper: Array | None
    scale: Array | None  # Huber's, (signals or 1, 1)
    settings: Settings
    _static = ("settings",)


class Task(Node):
    """A tile, with zeros at its gaps. A θ holds the free parameters, `(free, signals)`."""

    curve: Curve
    x: Predictors
    y: Array
    root: Array  # √weight / unit, (signals, points or 1)
    unit: Array  # (signals,): of √weight × y, which keeps sums of squares in range
    used: Array | None
    count: Array
    spoiled: Array
    start: Array
    lower: Array | None
    upper: Array | None
    scale: Array | None
    settings: Settings
    _static = ("settings",)

    @classmethod
    def of(cls, job: Job) -> "Task":
        backend, points = backend_of(job.start), screen(job.samples)
        xp, y, x = backend.xp, points.y(), job.samples.x
        finite = functools.reduce(operator.and_, (xp.isfinite(p.high) for p in x))
        peak = backend.detach(largest(y))
        start = xp.broadcast_to(job.start, (y.shape[0], job.start.shape[1]))
        spoiled = points.spoiled | ~xp.isfinite(peak[:, 0]) | ~xp.all(xp.isfinite(start), axis=1)
        if job.lower is not None:
            spoiled = spoiled | ~xp.all((job.lower <= start) & (start <= job.upper), axis=1)
        root, heaviest = xp.ones_like(peak), xp.ones_like(peak)
        tiny = backend.limits(y.dtype).tiny
        peak = backend.fill((peak > 0) & (peak < tiny), tiny, nonzero(peak))
        if job.settings.loss == "poisson":
            # The deviance grows as y does, not as its square.
            spoiled, peak = spoiled | xp.any(y < 0, axis=1), xp.sqrt(peak)
        if points.weighted:
            heaviest = nonzero(backend.detach(largest(points.root())))
            root = points.root(heaviest)
        peak = backend.fill(spoiled[:, None], 1, peak)
        return cls(
            curve=job.curve,
            x=job.curve.argument(stand_in(x, finite) if backend.maybe_any(~finite) else x),
            y=y,
            root=root / peak,
            unit=(heaviest * peak)[:, 0],
            used=None if points.complete else points.used,
            count=points.tally(),
            spoiled=spoiled,
            start=backend.fill(~xp.isfinite(start), 1, start),
            lower=job.lower,
            upper=job.upper,
            scale=None if job.scale is None else job.scale / heaviest / peak,
            settings=job.settings,
        )

    def energy(self) -> Array:
        """The weighted sum of squares of y."""
        if self.settings.loss == "poisson":
            return backend_of(self.y).xp.sum(self.root * self.y * self.root, axis=-1)
        return sum_of_squares(self.root * self.y, -1)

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
        return values if self.used is None else backend_of(values).keep(self.used, values)

    def evaluate(self, theta: Array) -> Array:
        return self.at_points(self.curve.values(self.x, self.parameters(theta)))

    def confine(self, theta: Array) -> Array:
        if self.lower is None:
            return theta
        xp = backend_of(theta).xp
        return xp.minimum(xp.maximum(theta, self.free_part(self.lower)), self.free_part(self.upper))

    def project(self, theta: Array) -> tuple[Array, Array]:
        """θ with the best multipliers for any linear terms, and the model there, as constants."""
        backend, linear = backend_of(theta), self.curve.linear
        if not linear:
            return theta, backend.detach(self.evaluate(theta))
        xp = backend.xp
        terms = xp.stack(
            [self.at_points(t) for t in self.curve.terms(self.x, self.parameters(theta))], axis=1
        )
        terms = backend.detach(terms)
        columns, sizes, _ = scale_columns(terms * self.root[:, None, :], self.root, 0)
        cutoff = backend.full((1,), rounding_of(linear, theta.dtype, backend), theta.dtype)
        factors = factorise(batch_last(columns), cutoff, "qr")
        scaled, _ = solve(factors, batch_last(self.y * self.root)[:, None, :])
        multipliers = scaled[:, 0, :] / batch_last(sizes)
        fitted = backend.row_products(batch_first(multipliers), terms)
        return xp.concat([multipliers, theta[linear:, :]]), fitted


def separable_job(
    curve: Curve,
    samples: Samples,
    settings: Settings,
    start: Array,
    lower: Array | None = None,
    upper: Array | None = None,
) -> Job:
    """A job from the start and bounds of the nonlinear parameters alone."""
    backend = backend_of(start)

    def extend(rows: Array | None, value: float) -> Array | None:
        if rows is None:
            return None
        return backend.xp.concat(
            [backend.full((rows.shape[0], curve.linear), value, rows.dtype), rows], axis=1
        )

    return Job(
        curve=curve,
        samples=samples,
        start=extend(start, 0),
        lower=extend(lower, -float("inf")),
        upper=extend(upper, float("inf")),
        scale=None,
        settings=settings,
    )
