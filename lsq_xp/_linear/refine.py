"""`refine=True` for a fit: refinement against terms that are themselves in doubled precision."""

from .._arrays import largest, nonzero
from .._backend import Array, backend_of, compiled, tree_map
from .._basis import Form
from .._linalg.iterate import choose
from .._linalg.refine import refine_solutions
from .._linalg.status import has_failed
from .._samples import Samples, screen, stand_in, uses_any
from .solution import Solution


def refine_fit(form: Form, samples: Samples, solution: Solution) -> Solution:
    run = _refine if form.calls_user else compiled(_refine)
    return run(*backend_of(solution).detach((form, samples, solution)))


def _refine(form: Form, samples: Samples, solution: Solution) -> Solution:
    backend, (n, m) = backend_of(solution), (solution.coef.shape[1], samples.y.shape[1])
    footprint = 16 * n * m * backend.itemsize(samples.dtype)
    coef, low, misfit = backend.map_tiles(_refine_tile, (form, samples, solution), footprint)
    return solution._replace(coef=coef, low=low, misfit=misfit, rss=misfit * misfit)


def _refine_tile(tile: tuple[Form, Samples, Solution]) -> tuple[Array, ...]:
    form, samples, solution = tile
    backend, good = backend_of(solution), ~has_failed(solution.status)
    points = screen(samples.only(good))
    x = points.samples.x
    if not points.complete and (x[0].high.shape[0] > 1 or form.calls_user):
        x = stand_in(x, points.used)
    columns = backend.detach(form.exact_columns(x)).narrowed(samples.dtype)
    columns = tree_map(lambda a: backend.xp.permute_dims(a, (1, 0, 2)), columns)
    finite = backend.xp.isfinite(columns.high) & backend.xp.isfinite(columns.low)
    columns = tree_map(lambda a: backend.keep(finite, a), columns)
    unit = nonzero(largest(points.root()))
    coef, misfit = refine_solutions(
        columns,
        points.root(unit)[:, None, :],
        points.y()[:, None, :],
        solution.factor * unit[..., None],
        solution.coef[:, None, :],
    )
    refined = coef.high[:, 0, :], coef.low[:, 0, :], (misfit * unit)[:, 0]
    # Doubled precision overflows a little sooner than plain, and then the plain answer stands.
    lost = uses_any(points.used, ~backend.xp.all(finite, axis=1)) | ~backend.xp.isfinite(refined[2])
    return choose(
        lost, (solution.coef, backend.xp.zeros_like(refined[1]), solution.misfit), refined
    )
