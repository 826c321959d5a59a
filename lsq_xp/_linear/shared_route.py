"""The route for signals that share their x and weights and have no gaps of their own.

The design is factorised once, and each signal is projected on the columns of Q.
"""

from .._arrays import adjoint, batch_first, batch_last, largest, sum_of_squares
from .._backend import Array, backend_of, batch_size, compiled
from .._linalg.factorise import back_substitute, factorise
from .._linalg.normal import drift_of, out_of_scale, rss_by_difference
from .._linalg.status import PENDING, Status, status_from
from .._samples import Samples, screen
from .careful_route import scale_columns
from .problem import Problem, Solution

_PROBES = 16


def is_shared(problem: Problem) -> bool:
    samples = problem.samples
    common = problem.design, problem.cutoff, samples.sigma, samples.weights, samples.spoiled
    return problem.design is not None and batch_size(common) == 1


@compiled
def is_worthwhile(problem: Problem) -> Array:
    """Whether enough signals are free of gaps of their own.

    On the host, one among a few probes will do. An accelerator would have to wait again to sort
    the signals, so there it takes all.
    """
    backend, samples = backend_of(problem.cutoff), problem.samples
    xp, signals = backend.xp, samples.y.shape[0]
    usable = screen(samples.shared_part()).used
    if backend.on_host:
        samples = backend.take_rows(samples, slice(None, None, max(1, signals // _PROBES)))

    def has_own_gaps(tile: Samples) -> Array:
        return xp.any(usable & ~screen(tile).used, axis=-1)

    gappy = backend.map_tiles(has_own_gaps, samples, problem.footprint(1, 0))
    return ~xp.all(gappy) if backend.on_host else ~xp.any(gappy)


@compiled
def solve_shared(problem: Problem, *, method: str) -> Solution:
    backend, dtype = backend_of(problem.cutoff), problem.samples.dtype
    xp = backend.xp
    points = screen(problem.samples.shared_part())
    design = problem.design_at(points)
    root, count = points.root(), backend.count(points.used)
    columns, sizes, finite = scale_columns(
        design.columns * root[:, None, :], root, problem.floors()
    )
    factors = factorise(batch_last(columns), problem.cutoff, method)
    unusable = design.spoils(points) | ~finite | (count < problem.terms)

    q, qh = factors.q[..., 0], backend.contiguous(adjoint(factors.q[..., 0]))
    drift = drift_of(q.shape[1], q)

    def project(part: Samples) -> tuple[Array, Array, Array]:
        y = backend.cast(part.y, dtype)
        plain = y if points.complete else backend.keep(points.used, y)
        y = plain * root if points.weighted else plain
        # A NaN or an infinity in y shows in the rss, so clean data needs no scan.
        z, energy = backend.matmul(y, qh), sum_of_squares(y, -1)
        rss, cancelled = rss_by_difference(energy, sum_of_squares(z, -1), drift)
        if drift > 1 or backend.maybe_any(cancelled):
            residual = backend.deduct(backend.matmul(z, q, like=y), ..., y)
            rss = xp.where(cancelled, sum_of_squares(residual, -1), rss)
            z = z - backend.matmul(residual, qh) if drift > 1 else z
        unsure = out_of_scale(rss, energy, lambda: largest(plain)[:, 0] > 0)
        if batch_size((part.where, part.masked)) > 1 or part.y.shape[0] == 1:
            unsure = unsure | xp.any(points.used & ~screen(part).used, axis=-1)
        return batch_last(z), rss, unsure

    def solve_tile(tile: Samples) -> tuple[Array, Array, Array]:
        z, rss, unsure = backend.map_parts(project, tile, problem.footprint(1, 0))
        coef = batch_first(back_substitute(factors, z[..., None])[..., 0]) / sizes
        unsure = unsure | unusable | ~xp.isfinite(xp.sum(coef, axis=-1))
        deficient = factors.rank < problem.terms
        return coef, rss, status_from((deficient, Status.RANK_DEFICIENT), (unsure, PENDING))

    footprint = problem.footprint(1 if backend.splits_tiles else 4, 0)
    coef, rss, status = backend.map_tiles(solve_tile, problem.samples, footprint)
    factor = xp.matrix_transpose(batch_first(factors.inverse)) / sizes[:, None, :]
    return Solution(coef, factor, rss, xp.sqrt(rss), factors.rank, count, status)
