"""Turns the solution of a linear problem into the `Fit` that users see."""

from .._arrays import from_rows, nonzero
from .._backend import Array, backend_of, batch_size, compiled, tree_map
from .._basis import Form
from .._basis.form import report
from .._linalg.status import Status, has_failed, nan_where_failed
from .._result import Fit
from .._samples import Layout
from .model import Model
from .problem import Solution


def assemble(model: Model, solution: Solution, *, absolute_sigma: bool) -> Fit:
    shown, layout = model.form.for_report(), model.layout
    result = _assemble(solution, shown, layout=layout, absolute_sigma=absolute_sigma)
    form = tree_map(lambda a: from_rows(a, layout.batch, spread=False), model.form)
    return result._replace(basis=model.bound, _form=form)


@compiled
def _assemble(solution: Solution, form: Form, *, layout: Layout, absolute_sigma: bool) -> Fit:
    backend, batch = backend_of(solution), layout.batch
    xp, n = backend.xp, solution.coef.shape[1]

    def convert(tile: tuple[Array, Array, Form]) -> tuple[Array, Array]:
        working, status, tile_form = tile
        coef, underflowed = report(tile_form, working[:, None, :])
        if underflowed is not None:
            lost = xp.any(underflowed | ~xp.isfinite(coef), axis=(1, 2))
            status = backend.fill(
                lost & (status == int(Status.OK)), int(Status.OUT_OF_RANGE), status
            )
        return backend.contiguous(
            backend.fill(has_failed(status)[:, None], float("nan"), coef[:, 0, :])
        ), status

    footprint = 8 * n * (8 if batch_size(form) == 1 else 8 + 3 * n)
    coef, status = backend.map_smoothly(convert, (solution.coef, solution.status, form), footprint)
    rank = solution.rank + xp.zeros_like(status)
    dof = solution.count - rank
    if absolute_sigma:
        spread, known = backend.full((1,), 1, solution.rss.dtype), rank == n
    else:
        spread = solution.misfit / xp.sqrt(backend.cast(nonzero(dof), solution.rss.dtype))
        known = (rank == n) & (dof > 0)
    rss = from_rows(nan_where_failed(status, solution.rss), batch)
    return Fit(
        coef=from_rows(coef, batch),
        rss=rss,
        cost=rss,
        rank=from_rows(rank, batch),
        dof=from_rows(dof, batch),
        status=from_rows(status, batch),
        iterations=None,
        basis=None,
        _form=None,
        _working=from_rows(solution.coef, batch, spread=False),
        _factor=from_rows(solution.factor, batch, spread=False),
        _spread=from_rows(spread, batch, spread=False),
        _misfit=from_rows(nan_where_failed(status, solution.misfit), batch),
        _has_errors=from_rows(known, batch),
        _axis=layout.axis,
        _several=layout.several,
    )
