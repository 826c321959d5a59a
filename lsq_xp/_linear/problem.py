"""A linear fit as its routes see it."""

from collections.abc import Iterator
from typing import Self

from .._backend import Array, Node, backend_of, batch_size, compiled, heed_interrupt, spans_of
from .._basis import Form
from .._linalg.factorise import rounding_of
from .._linalg.normal import drift_of, short_sum
from .._samples import Points, Samples, screen
from .design import Design, build_design, is_chebyshev


class Problem(Node):
    """A batch of linear fits. It holds its `design`, or the `form` that builds one per tile."""

    samples: Samples
    form: Form | None
    design: Design | None
    #: Singular values of the scaled design under this count as zero, `(signals or 1,)`.
    cutoff: Array
    bounded: tuple[bool, ...]
    fewest: int  # points, under which a signal fails
    stride: int  # points that a pass adds up at once
    chebyshev: bool
    _static = ("bounded", "fewest", "stride", "chebyshev")

    @property
    def terms(self) -> int:
        return len(self.bounded)

    def floors(self) -> Array:
        """The least typical size of each term: 1 if it is bounded, so as not to inflate noise."""
        backend = backend_of(self.cutoff)
        return backend.asarray([float(flag) for flag in self.bounded], self.cutoff.dtype)

    def drift(self) -> float:
        """How much worse than a short sum a pass over the points may round."""
        return drift_of(max(self.stride, self.samples.y.shape[1] // self.stride), self.cutoff)

    def block_length(self) -> int:
        """The most points of a signal whose design fits in memory."""
        if self.design is not None:
            return int(self.samples.y.shape[1])
        return _block_length(self.samples, self.terms)

    def footprint(self, vectors: float, matrices: float = 4) -> int:
        """Bytes per signal, for that many vectors of points and matrices of terms."""
        elements = vectors * self.block_length() + matrices * self.terms**2
        return int(backend_of(self.cutoff).itemsize(self.samples.dtype) * elements)

    def design_at(self, points: Points, *, tabulate: bool = False) -> Design:
        if self.design is not None:
            return self.design
        assert self.form is not None
        # Only Chebyshev's sums have one shape with a table and without, as every part needs.
        signals = points.used.shape[0] if tabulate and self.chebyshev else 1
        return build_design(self.form, points, points.samples.dtype, signals=signals)

    def blocks(self, length: int) -> Iterator[Self]:
        """The problem on each run of that many points."""
        spans = spans_of(self.samples.y.shape[1], length)
        if len(spans) == 1:
            yield self
            return
        for span in spans:
            heed_interrupt()
            design = None if self.design is None else self.design.block(span)
            yield self._replace(samples=self.samples.block(span), design=design)


def _block_length(samples: Samples, terms: int) -> int:
    backend, points = backend_of(samples.y), samples.y.shape[1]
    per_point = backend.itemsize(samples.dtype) * (4 * terms + 4)
    if points * per_point <= backend.block_bytes():
        return int(points)
    return min(points, max(4 * terms, backend.tile_bytes() // per_point))


def _stride(form: Form, samples: Samples) -> int:
    """Short runs of many signals make better matrix products than long ones, and round less."""
    backend, (signals, points) = backend_of(samples.y), samples.y.shape
    longest, short = _block_length(samples, len(form.bounded)), short_sum(backend, samples.dtype)
    # A user's callable may count on whole signals, so it is cut only for want of memory.
    calls_again = form.calls_user and (batch_size((samples.x, form)) > 1 or longest < points)
    if longest <= short or calls_again or not backend.splits_tiles:
        return longest
    itemsize = backend.itemsize(samples.dtype)
    together = max(1, min(signals, backend.tile_bytes() // (longest * itemsize)))
    most = min(longest, max(short, int(backend.part_bytes()) // (16 * itemsize * together)))
    return -(-points // -(-points // most))


def pose(form: Form, samples: Samples, noise: Array | None = None) -> Problem:
    """`noise` is the rounding error of the terms, where x itself is too coarse for them."""
    backend = backend_of(samples.y)
    if form.is_complex:
        samples = samples._replace(dtype=backend.complex_type(samples.dtype))
    real, eps = backend.real_type(samples.dtype), backend.limits(samples.dtype).eps
    # Unlike NumPy's, the cut-off does not grow with the points: the rounding of a column does not.
    cutoff = backend.full((1,), rounding_of(len(form.bounded), real, backend), real)
    if noise is not None:
        noise = backend.cast(noise[:, 0], real)
        cutoff = cutoff + backend.fill(~(noise < eps**0.5), eps**0.5, noise)
    return Problem(
        samples=samples,
        form=form,
        design=None,
        cutoff=cutoff,
        bounded=form.bounded,
        fewest=len(form.bounded),
        stride=_stride(form, samples),
        chebyshev=is_chebyshev(form),
    )


def with_design(problem: Problem) -> Problem:
    """The problem with its design built now, unless each tile should build its own."""
    backend, samples, form = backend_of(problem.cutoff), problem.samples, problem.form
    assert form is not None
    signals, points = samples.y.shape
    shared = batch_size((samples.x, form)) == 1
    # A user's callable stays out of compiled code, where a changed closure would go unseen.
    early = form.calls_user and (backend.compiles or backend.records_gradients())
    if not early and not (shared and problem.block_length() == points):
        return problem
    tabulate = _tabulate if form.calls_user else compiled(_tabulate)
    design = tabulate(form, samples.shared_part() if shared else samples, signals=signals)
    return problem._replace(form=None, design=design)


def _tabulate(form: Form, samples: Samples, *, signals: int) -> Design:
    return build_design(form, screen(samples), samples.dtype, signals=signals)
