"""Runs the two banded solvers over the tiles of a batch, and gives each signal its status."""

from ..._arrays import per_signal, widest_float
from ..._backend import Array, backend_of, compiled, tree_map
from ..._basis import SplineBasis
from ..._data import Samples
from ..._linalg.banded import BandedFactor
from ..._linalg.status import REJECTED, Status, has_failed
from ..._result import Estimate
from .derivatives import with_derivatives
from .design import shared_design
from .normal_equations import solve_normal_equations
from .problem import BandedProblem, Smoothed, SplineFits
from .qr import solve_by_qr


def solve_banded(
    samples: Samples, basis: SplineBasis, alpha: Array | None, *, order: int, method: str
) -> Estimate:
    """Fit a spline with the penalty `alpha`·‖Δ^order coef‖², or with none.

    `alpha` is `(signals or 1, 1)`, and `order` 0 is a ridge. Unless `method` is `"qr"` or `"svd"`,
    only the signals that the normal equations reject go to QR.
    """
    backend = backend_of(samples.y)
    if alpha is None or order >= basis.terms:
        # With so few terms there are no differences.
        order, weight = 0, None if alpha is None else 0 * alpha
    else:
        weight = alpha
    fits = SplineFits(samples=samples, basis=basis, alpha=weight, design=None, order=order)
    fixed, by_qr = backend.detach(fits), method in ("qr", "svd")
    if not by_qr:
        real = widest_float(backend)
        fixed = fixed._replace(design=shared_design(fixed.samples, fixed.basis, real))
    differentiable = backend.differentiating(fits) and samples.y.shape[0] > 0
    estimate = _solve_fits(fixed, by_qr=by_qr, narrow=not differentiable)
    if differentiable:
        estimate = compiled(with_derivatives)(fits, estimate).narrowed(samples.dtype)
    if alpha is None:
        return estimate
    alpha = backend.cast(alpha[:, 0], estimate.rss.dtype)
    return estimate._replace(cost=estimate.rss + estimate.penalty, alpha=alpha)


@compiled
def _solve_fits(fits: SplineFits, *, by_qr: bool, narrow: bool) -> Estimate:
    """Unless `narrow`, the results keep the precision in which they were found."""
    backend, width = backend_of(fits.samples.y), fits.width
    if fits.samples.y.shape[0] == 0:
        return _empty(fits)
    qr_footprint = fits.footprint(4 * width + 6, 2 * width**2 + 6 * width)

    def solve_tile(tile: SplineFits) -> Estimate:
        problem = BandedProblem.of(tile)
        if by_qr:
            found = solve_by_qr(tile)
        else:
            found = solve_normal_equations(problem)
            rejected = (found.status == REJECTED) & ~problem.invalid & ~problem.too_few_points()
            found = backend.apply_where(rejected, solve_by_qr, tile, found, qr_footprint)
        estimate = _with_status(problem, found)
        return estimate.narrowed(tile.samples.dtype) if narrow else estimate

    local = fits.design is None
    footprint = fits.footprint(3 + 2 * width * local, 2 * width + 1)
    return backend.map_tiles(solve_tile, fits, qr_footprint if by_qr else footprint)


def _with_status(problem: BandedProblem, found: Smoothed) -> Estimate:
    """Add what the points imply to a solver's own status, and zero what failed."""
    backend, dtype = backend_of(found.status), problem.fits.samples.dtype
    xp, invalid, too_few = backend.xp, problem.invalid, problem.too_few_points()
    if found.coef.dtype != dtype:
        overflows = ~xp.all(xp.isfinite(backend.cast(found.coef, dtype)), axis=1)
        invalid = invalid | (overflows & ~too_few)
    status = xp.where(too_few & ~has_failed(found.status), int(Status.TOO_FEW_POINTS), found.status)
    status = xp.where(invalid, int(Status.NONFINITE), status)
    answer, failed = found[:-1], has_failed(status)
    if backend.may_any(failed):
        answer = tree_map(lambda a: backend.keep(per_signal(~failed, a), a), answer)
    coef, factor, norm, penalty_norm, total_norm, edf, rank = answer
    coef = backend.contiguous(coef)  # a tile is transposed much faster than the whole batch
    estimate = Estimate(coef, factor, norm * norm, norm, rank, problem.count, status)
    estimate = estimate._replace(total_norm=total_norm)
    if problem.sqrt_alpha is None:
        return estimate
    return estimate._replace(edf=edf, penalty=penalty_norm * penalty_norm)


def _empty(fits: SplineFits) -> Estimate:
    backend, dtype, n = backend_of(fits.samples.y), fits.samples.dtype, fits.basis.terms
    real = backend.finfo(dtype).real
    band = (backend.zeros((n, 1), widest_float(backend)),) * fits.width
    sums, none = backend.zeros((0,), real), backend.zeros((0,), backend.xp.int32)
    coef, factor = backend.zeros((0, n), dtype), BandedFactor.of(band, real)
    estimate = Estimate(coef, factor, sums, sums, none, none, none)
    return estimate if fits.alpha is None else estimate._replace(edf=sums, penalty=sums)
