"""What a linear fit does, in order: clip, choose α, solve least squares, then follow its loss."""

from .._backend import Array, Progress, backend_of, compiled
from .._basis.spline import SplineBasis
from .._data import Range, Samples
from .._linalg.status import has_failed
from .._result import Estimate
from .banded import solve_banded
from .derivatives import differentiable, moving_domain
from .design import LinearProblem
from .gcv import choose_alpha
from .options import Options
from .refine import refine_fits
from .regression import Regression, weigh
from .restricted import solve_restricted
from .robust.clipping import dropped_points
from .robust.reweighting import solve_by_reweighting
from .robust.solve import solve_robustly
from .solve import solve_fits


def estimate_fits(fits: Regression, options: Options) -> tuple[Estimate, Range | None]:
    """The estimates, and the domain of their polynomials if it is not the one that they had."""
    backend = backend_of(fits.design.rtol)
    if options.clip is not None:
        rounds = options._replace(clip=None, refine=False, centred=False)
        outliers = _find_outliers(backend.detach(fits), options=rounds, limits=options.clip)
        fits = fits._replace(samples=fits.samples.without(outliers))
        estimate, domain = estimate_fits(fits, options._replace(clip=None))
        return estimate._replace(outliers=outliers), domain
    if options.gcv:
        fits = fits._replace(alpha=_choose_alpha(backend.detach(fits)))

    plain, domain = fits.is_plain, None
    if plain:
        estimate, fits, domain = _least_squares(fits, options)
    else:
        estimate = _solve(fits)
    if options.loss == "l1" or (options.loss == "huber" and plain):
        estimate = solve_robustly(
            fits.plain,
            estimate,
            fits.scale if options.loss == "huber" else None,
            loss=options.loss,
            limit=options.max_iter,
            quantile=options.quantile,
        )
    elif options.loss != "l2" or options.quantile != 0.5:
        # The factors are the largest arrays, so one set is kept: the first, or that of the weights.
        kept = {} if options.loss == "l2" else {"factor": estimate.factor}
        estimate = estimate._replace(factor=None)
        estimate = _reweight(fits, estimate, options=options)._replace(**kept)
    return estimate if fits.alpha is None else estimate._replace(alpha=fits.alpha[:, 0]), domain


def _solve(fits: Regression) -> Estimate:
    if not fits.banded:
        return solve_restricted(fits)
    basis = fits.design.basis
    assert isinstance(basis, SplineBasis)
    return solve_banded(fits.samples, basis, fits.alpha, order=fits.order, method=fits.method)


def _least_squares(fits: Regression, options: Options) -> tuple[Estimate, Regression, Range | None]:
    """Plain least squares, which may move the domain of the fits' polynomials."""
    backend, min_norm, low = backend_of(fits.design.rtol), fits.method in ("auto", "svd"), None
    problem = LinearProblem(fits.samples, fits.design)
    solution, domain = solve_fits(
        backend.detach(problem),
        method=fits.method,
        exact_rss=options.exact_rss,
        turns=options.turns,
        centred=options.centred and not backend.differentiating(problem),
    )
    common = fits.design.basis.working_domain
    if domain := common and _final_domain(common, domain, fits.samples, solution.status, min_norm):
        fits = fits.on_domain(domain)
        problem = fits.plain
    if options.refine:
        solution, low = refine_fits(backend.detach(problem), solution)
    if backend.differentiating(problem):
        solution = differentiable(problem, solution, min_norm=min_norm)
    return Estimate.of(solution, low), fits, domain


def _final_domain(
    common: Range, found: Range | None, samples: Samples, status: Array, min_norm: bool
) -> Range | None:
    """The domain of the polynomials that were solved for, unless it is the `common` one."""
    backend, own = backend_of(status), None
    if found is not None and found[0].high.shape[0] > 1:
        own = found[1].minus(found[0]) != common[1].minus(common[0])
    if own is None or not backend.any(own):
        found = own = None
    if min_norm and backend.differentiating(samples.x):
        return moving_domain(samples, found or common, own, status)
    return found


@compiled
def _choose_alpha(fits: Regression) -> Array:
    backend = backend_of(fits.design.rtol)
    return backend.map_tiles(lambda tile: choose_alpha(tile, _solve), fits, fits.footprint(4))


@compiled
def _reweight(fits: Regression, start: Estimate, *, options: Options) -> Estimate:
    backend, dtype = backend_of(start), fits.samples.dtype
    # The points that hold a far quantile lie too near the curve for float32 to tell their side.
    solved = fits.in_double_precision() if options.loss == "l2" else fits

    def of_tile(tile: tuple[Regression, Estimate]) -> Estimate:
        estimate = solve_by_reweighting(
            *tile, _solve, options.loss, options.quantile, options.max_iter
        )
        known = options.loss == "l2" and options.absolute_sigma
        estimate = estimate._replace(sigma_hat=None) if known else estimate
        return estimate if solved is fits else estimate.narrowed(dtype)

    return backend.map_differentiable(of_tile, (solved, start), solved.footprint(16))


@compiled
def _find_outliers(fits: Regression, *, options: Options, limits: tuple[float, float]) -> Array:
    """Fit and drop points until none is dropped. Each round drops one at least, so it ends."""
    backend, m = backend_of(fits.design.rtol), fits.samples.y.shape[1]
    xp = backend.xp

    def next_round(tile: Regression, progress: Progress) -> Progress:
        tile = tile._replace(samples=tile.samples.without(progress.answer))
        estimate, domain = estimate_fits(tile, options)
        points = tile.design.observe(tile.samples)
        residual = tile.on_domain(domain).residuals(points, estimate.coef)
        in_use = points.valid & ~has_failed(estimate.status)[:, None]
        y, fewest = weigh(points, points.y()), tile.design.min_points
        dropped = dropped_points(residual, y, in_use, tile.scale, limits, fewest)
        return Progress(progress.answer | dropped, None, ~xp.any(dropped, axis=-1))

    def of_tile(tile: Regression) -> Array:
        none = backend.zeros(tile.samples.y.shape, xp.bool)
        return backend.iterate(next_round, tile, Progress(none, None, none[:, 0]), m)[0]

    return backend.map_tiles(of_tile, fits, fits.footprint(8))
