"""What a basis needs to know of a call in order to take its form."""

import functools

from .._arrays import from_rows, nonzero, to_rows
from .._backend import Array, Backend, DType, backend_of, compiled, host, tree_map
from .._samples import Coordinate, Layout, Samples, place, screen
from .parameter import Parameter

Range = tuple[Coordinate, Coordinate]


class Site:
    """The backend, precision and batch for which a basis is evaluated."""

    def __init__(
        self, backend: Backend, dtype: DType, batch: tuple[int, ...], several: bool
    ) -> None:
        self.backend, self.dtype, self.batch, self.several = backend, dtype, batch, several

    def place(self, parameter: Parameter, *, positive: bool = False) -> Coordinate:
        """A parameter as a column `(signals or 1, 1)`."""
        backend = self.backend
        placed = place(parameter.read(), backend, self.dtype)
        if parameter.rest is not None:
            placed = placed._replace(
                low=backend.cast(host.move(parameter.rest, backend), self.dtype)
            )
        placed = tree_map(lambda a: to_rows(a[..., None], self.batch), placed)
        placed = backend.all_rows(placed)
        if parameter.array is None:
            return placed
        valid = backend.xp.isfinite(placed.values)
        valid = valid & (placed.values > 0) if positive else valid
        return placed._replace(high=self.replace_invalid(~valid, placed.values))

    def replace_invalid(self, invalid: Array, values: Array) -> Array:
        return self.backend.fill(invalid, float("nan"), values)


class Survey(Site):
    """The site of a fit. It measures x on request, and notes what the bases find out."""

    def __init__(self, samples: Samples, layout: Layout, frame: Range | None = None) -> None:
        super().__init__(backend_of(samples.y), samples.x[0].dtype, layout.batch, layout.several)
        self.samples, self.own_x = samples, layout.own_x
        #: The rounding error of the terms, where x itself is too coarse for them.
        self.noise: Array | None = None
        self.given_frame, self.has_frame = frame, False

    def replace_invalid(self, invalid: Array, values: Array) -> Array:
        # NaN in one signal's terms would reach the gradient of a shared x.
        earlier = self.samples.spoiled
        spoiled = invalid if earlier is None else earlier | invalid
        self.samples = self.samples._replace(spoiled=spoiled)
        return self.backend.fill(invalid, 1, values)

    def add_noise(self, noise: Array) -> None:
        self.noise = noise if self.noise is None else self.noise + noise

    @functools.cached_property
    def finite_range(self) -> Range:
        """The least and greatest finite x."""
        return _finite_range(self.samples.x[0])

    @functools.cached_property
    def used_range(self) -> Range:
        """As `finite_range`, over the points in use; for a shared x, those that any may use."""
        return common_range(self.backend.detach(self.samples))

    def frame(self) -> Range:
        """The interval for a hidden, well-conditioned choice of terms."""
        self.has_frame = True
        return self.given_frame or self.used_range

    def as_parameter(self, measured: Coordinate) -> Parameter:
        """A measurement of x, with the batch's shape if x had one."""
        array, rest = tree_map(
            lambda a: host.frozen_copy(from_rows(a[:, 0], self.batch if self.own_x else ())),
            (measured.values, measured.low),
        )
        return Parameter(scalar=None, array=array, rest=rest)


def place_option(
    option: Parameter, samples: Samples, layout: Layout, *, positive: bool = False
) -> tuple[Samples, Coordinate]:
    """An option of a fit as a column, and the samples with those spoiled whose own is invalid."""
    survey = Survey(samples, layout)
    column = survey.place(option, positive=positive)
    return survey.samples, column


def reach_of(span: Range, origin: Coordinate) -> Array:
    """The furthest that a range lies from `origin`, or 1 if it lies on it; as a constant."""
    backend, (lower, upper) = backend_of(origin), span
    reach = backend.xp.maximum(abs(lower.minus(origin)), abs(upper.minus(origin)))
    return nonzero(backend.detach(reach))


@compiled
def _finite_range(x: Coordinate) -> Range:
    return backend_of(x).map_smoothly(lambda tile: _range(tile, None), x, 64 * x.high.shape[1])


@compiled
def common_range(samples: Samples) -> Range:
    """The range of x in use: one for all the signals if they share x."""
    samples = samples.shared_part() if samples.x[0].high.shape[0] == 1 else samples
    return backend_of(samples).map_smoothly(own_range, samples, 64 * samples.y.shape[1])


def own_range(tile: Samples) -> Range:
    """The range of the x that each signal uses."""
    points = screen(tile)
    return _range(tile.x[0], None if points.complete else points.used)


def _range(x: Coordinate, used: Array | None) -> Range:
    """The ends of each row, or (-1, 1) for a row with no finite x."""
    backend = backend_of(x)
    xp, values = backend.xp, x.values
    skipped = ~xp.isfinite(values) if used is None else ~(used & xp.isfinite(values))
    any_skipped = backend.maybe_any(skipped)

    def end(pick: Array, sign: int) -> Coordinate:
        worst = -sign * float("inf")
        candidates = backend.fill(skipped, worst, values) if any_skipped else values
        high, low = pick(candidates, axis=-1, keepdims=True), None
        empty = high == worst
        if x.low is not None:
            tied = backend.fill(candidates != high, worst, x.low)
            low = backend.keep(~empty, pick(tied, axis=-1, keepdims=True))
        return Coordinate(high=backend.fill(empty, sign, high), low=low, dtype=x.dtype)

    return end(xp.min, -1), end(xp.max, 1)
