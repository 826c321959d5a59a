"""A linear fit as its routes see it, and what they return."""

from collections.abc import Iterator
from typing import NamedTuple

from .._arrays import per_signal
from .._backend import Array, Node, backend_of, batch_size, compiled, spans_of
from .._basis import Form
from .._linalg.status import PENDING, Status, status_from
from .._samples import Points, Samples, screen
from .design import Design, build_design


class Problem(Node):
    """A batch of linear fits. It holds its `design`, or the `form` that builds one per tile."""

    samples: Samples
    form: Form | None
    design: Design | None
    #: Singular values of the scaled design under this count as zero, `(signals or 1,)`.
    cutoff: Array
    bounded: tuple[bool, ...]
    fewest: int  # points, under which a signal fails
    _static = ("bounded", "fewest")

    @property
    def terms(self) -> int:
        return len(self.bounded)

    def floors(self) -> Array:
        """The least typical size of each term: 1 if it is bounded, so as not to inflate noise."""
        backend = backend_of(self.cutoff)
        return backend.asarray([float(flag) for flag in self.bounded], self.cutoff.dtype)

    def block_length(self) -> int:
        """How many points of a signal to take at once."""
        backend, points = backend_of(self.cutoff), self.samples.y.shape[1]
        per_point = backend.itemsize(self.samples.dtype) * (4 * self.terms + 4)
        if self.design is not None or points * per_point <= backend.block_bytes():
            return int(points)
        return min(points, max(4 * self.terms, backend.tile_bytes() // per_point))

    def footprint(self, vectors: float, matrices: float = 4) -> int:
        """Bytes per signal, for that many vectors of points and matrices of terms."""
        elements = vectors * self.block_length() + matrices * self.terms**2
        return int(backend_of(self.cutoff).itemsize(self.samples.dtype) * elements)

    def design_at(self, points: Points) -> Design:
        if self.design is not None:
            return self.design
        assert self.form is not None
        return build_design(self.form, points, points.samples.dtype, signals=1)

    def blocks(self) -> Iterator[Points]:
        """A pass over the points of a tile. Only long signals come in more than one block."""
        spans = spans_of(self.samples.y.shape[1], self.block_length())
        for span in spans:
            yield screen(self.samples.block(span) if len(spans) > 1 else self.samples)


def pose(form: Form, samples: Samples, noise: Array | None = None) -> Problem:
    """`noise` is the rounding error of the terms, where x itself is too coarse for them."""
    backend = backend_of(samples.y)
    if form.is_complex:
        samples = samples._replace(dtype=backend.complex_type(samples.dtype))
    real, eps = backend.real_type(samples.dtype), backend.limits(samples.dtype).eps
    # Unlike NumPy's, the cut-off does not grow with the points: the rounding of a column does not.
    cutoff = backend.full((1,), 4 * (len(form.bounded) + 2) * eps, real)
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


class Solution(NamedTuple):
    """Rows for each signal, or one for all. A failed signal holds zeros, never NaN."""

    coef: Array  # (signals, terms), in the well-conditioned form
    factor: Array  # Sᵀ, with (AᴴWA)⁺ = S·Sᴴ
    rss: Array
    misfit: Array  # √rss, which stays in range where rss does not
    rank: Array
    count: Array  # of the points used
    status: Array
    low: Array | None = None  # what `coef` misses, after refinement
    cost: Array | None = None  # if it is not the rss
    spread: Array | None = None  # the factor's multiplier, if not from the rss; < 0 if unknown
    iterations: Array | None = None


def unsolved(problem: Problem) -> Solution:
    backend, n, dtype = backend_of(problem.cutoff), problem.terms, problem.samples.dtype
    int32, real, signals = backend.xp.int32, problem.cutoff.dtype, problem.samples.y.shape[0]
    return Solution(
        coef=backend.zeros((signals, n), dtype),
        factor=backend.zeros((1, n, n), dtype),
        rss=backend.zeros((signals,), real),
        misfit=backend.zeros((signals,), real),
        rank=backend.zeros((1,), int32),
        count=backend.zeros((1,), int32),
        status=backend.full((signals,), PENDING, int32),
    )


def settle(
    found: Solution, fewest: int, *, spoiled: Array, unsure: Array | None = None
) -> Solution:
    """Give a tile its statuses, and zeros where there is no answer."""
    backend, terms = backend_of(spoiled), found.coef.shape[1]
    short = found.count < fewest
    status = status_from(
        (found.rank < terms, Status.RANK_DEFICIENT),
        *([] if unsure is None else [(unsure, PENDING)]),
        (short, Status.TOO_FEW_POINTS),
        (spoiled, Status.NONFINITE),
    )
    failed = short | spoiled
    if backend.maybe_any(failed):
        blanked = (backend.keep(per_signal(~failed, a), a) for a in found[:5])
        found = Solution._make([*blanked, *found[5:]])
    return found._replace(status=status)
