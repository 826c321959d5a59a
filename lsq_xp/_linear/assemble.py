"""Turns the solution of a linear problem into the `Fit` that users see."""

from .._arrays import from_rows, nonzero
from .._backend import Array, backend_of, batch_size, compiled, tree_map
from .._basis import Basis, Form
from .._basis.form import report, sharpen
from .._linalg.status import has_failed, mark_out_of_range, nan_where_failed
from .._result import Fit
from .._samples import Layout
from .solution import Solution


def assemble(
    form: Form, basis: Basis | None, solution: Solution, layout: Layout, absolute_sigma: bool
) -> Fit:
    result = _assemble(solution, form.for_report(), layout=layout, absolute_sigma=absolute_sigma)
    laid_out = tree_map(lambda a: from_rows(a, layout.batch, spread=False), form)
    return result._replace(basis=basis, _form=laid_out)


@compiled
def _assemble(solution: Solution, form: Form, *, layout: Layout, absolute_sigma: bool) -> Fit:
    backend, batch = backend_of(solution), layout.batch
    xp, n = backend.xp, solution.coef.shape[1]

    def convert(tile: tuple[Array, Array | None, Array, Form]) -> tuple[Array, Array]:
        working, low, status, tile_form = tile
        coef, underflowed = report(tile_form, working[:, None, :])
        if low is not None:
            coef = sharpen(coef, *backend.detach((tile_form, working[:, None, :], low[:, None, :])))
        if underflowed is not None:
            lost = xp.any(underflowed | ~xp.isfinite(coef), axis=(1, 2))
            status = mark_out_of_range(status, lost)
        return backend.packed(nan_where_failed(status, coef[:, 0, :])), status

    footprint = 8 * n * (8 if batch_size(form) == 1 and solution.low is None else 8 + 12 * n)
    rows = solution.coef, solution.low, solution.status, form
    coef, status = backend.map_smoothly(convert, rows, footprint)
    rank = solution.rank + xp.zeros_like(status)
    dof = solution.count - rank
    if solution.spread is not None:
        known = (solution.spread >= 0) & ~has_failed(status)
        spread = backend.keep(known, solution.spread)
    elif absolute_sigma:
        spread, known = backend.full((1,), 1, solution.rss.dtype), rank == n
    else:
        spread = solution.misfit / xp.sqrt(backend.cast(nonzero(dof), solution.rss.dtype))
        known = (rank == n) & (dof > 0)
    rss, cost, misfit = tree_map(
        lambda a: from_rows(nan_where_failed(status, a), batch),
        (solution.rss, solution.cost, solution.misfit),
    )
    return Fit(
        coef=from_rows(coef, batch),
        rss=rss,
        cost=rss if cost is None else cost,
        rank=from_rows(rank, batch),
        dof=from_rows(dof, batch),
        status=from_rows(status, batch),
        iterations=tree_map(lambda a: from_rows(a, batch), solution.iterations),
        degree=None,
        variances=None,
        basis=None,
        _form=None,
        _working=from_rows(solution.coef, batch, spread=False),
        _factor=from_rows(solution.factor, batch, spread=False),
        _spread=from_rows(spread, batch, spread=False),
        _misfit=misfit,
        _has_errors=from_rows(known, batch),
        _axis=layout.axis,
        _several=layout.several,
    )
