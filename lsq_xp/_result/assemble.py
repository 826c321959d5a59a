"""Turns what a solver found into the `Fit` that users see."""

import functools
import math
import operator
from typing import Any

from .._arrays import from_rows
from .._backend import Array, backend_of, batch_size, compiled, tree_map
from .._basis import Basis, WorkingBasis
from .._basis.working import change_basis, change_basis_exactly
from .._data import Layout
from .._linalg.least_squares import Solution
from .._linalg.status import has_failed, mark_out_of_range, nan_where_failed
from .fit import Fit


def assemble(
    solution: Solution,
    working: WorkingBasis,
    basis: Basis | None,
    layout: Layout,
    absolute_sigma: bool,
    **statics: Any,
) -> Fit:
    """`statics` are fields of the fit that say what kind it is."""
    fit = _assemble(
        solution,
        working.without_callables(),
        layout=layout,
        absolute_sigma=absolute_sigma,
    )
    if layout.batch != (1,):
        lay_out = functools.partial(from_rows, batch=layout.batch, broadcast=False)
        working = tree_map(lay_out, working)
    if basis is not None:
        basis = basis._in_units(layout.units)
    return fit._replace(basis=basis, _working_basis=working, _units=layout.units, **statics)


@compiled
def _assemble(
    solution: Solution, working: WorkingBasis, *, layout: Layout, absolute_sigma: bool
) -> Fit:
    backend, batch, (signals, n) = backend_of(solution.coef), layout.batch, solution.coef.shape
    xp, (coef, status) = backend.xp, _coefficients(solution, working)
    zeros, failed = backend.zeros((signals,), xp.int32), has_failed(status)
    rank, status = solution.rank + zeros, status + zeros
    edf, alpha, outliers = solution.edf, solution.alpha, solution.outliers
    if edf is None:
        dof = solution.count - rank
    else:
        edf = xp.where(edf < 0, 0, edf) + backend.cast(zeros, edf.dtype)
        dof = backend.cast(solution.count, edf.dtype) - edf
        if alpha is not None:
            # Of a curve through every point it is only rounding, as is the rss that it divides.
            dof = backend.keep(dof > backend.finfo(edf.dtype).eps ** 0.5, dof)
    if alpha is not None:
        alpha = nan_where_failed(status, xp.broadcast_to(alpha[:, 0], (signals,)))
    if outliers is not None:
        grid = layout.grid or (outliers.shape[1],)
        # In place where that is possible, since the mask is as large as the data.
        outliers = backend.apply_where(failed, xp.zeros_like, outliers, outliers, cheap=True)
        outliers = xp.reshape(outliers[:, : math.prod(grid)], (signals, *grid))
    if solution.sigma_hat is not None:
        has_errors = (solution.sigma_hat >= 0) & ~failed
        sigma_hat = backend.keep(has_errors, solution.sigma_hat)
    elif absolute_sigma:
        sigma_hat, has_errors = backend.full((1,), 1, solution.rss.dtype), (rank == n) & ~failed
    else:
        divisor = backend.cast(xp.where(dof > 0, dof, 1), solution.rss.dtype)
        sigma_hat = solution.residual_norm / xp.sqrt(divisor)
        has_errors = (rank == n) & (dof > 0) & ~failed
    has_scale = None
    if solution.undetermined is not None:
        has_scale, has_errors = has_errors, has_errors & ~xp.any(solution.undetermined, axis=1)
    if alpha is not None:
        edf, dof = (nan_where_failed(status, a) for a in (edf, dof))
    sums = solution.rss, solution.cost, solution.residual_norm
    if backend.may_any(failed):
        coef, sums = tree_map(lambda a: nan_where_failed(status, a), (coef, sums))

    def lay_out(rows: Array) -> Array:
        leading = batch if rows.shape[0] == math.prod(batch) else (1,) * len(batch)
        return xp.reshape(rows, leading + tuple(rows.shape[1:]))

    rss, cost, residual_norm = sums
    return tree_map(
        lay_out if batch else operator.itemgetter((0, ...)),
        Fit(
            coef=backend.contiguous(backend.copy(coef)),
            rss=rss,
            cost=rss if cost is None else cost,
            rank=rank,
            dof=dof,
            status=status,
            iterations=solution.iterations,
            degree=None,
            variances=None,
            alpha=alpha,
            basis=None,
            _edf=edf,
            _penalty=solution.penalty,
            _outliers=outliers,
            _total_norm=solution.total_norm,
            _data_norm=solution.data_norm,
            _scale=solution.scale,
            _undetermined=solution.undetermined,
            _gram=None,
            _constraints=None,
            _has_scale=has_scale,
            _working_basis=None,
            _working_coef=solution.coef,
            _factor=solution.factor,
            _sigma_hat=sigma_hat,
            _residual_norm=residual_norm,
            _has_errors=has_errors,
            _axis=layout.axis,
            _several=layout.several,
            _units=layout.units,
            _scaled=not absolute_sigma,
            _absolute_sigma=absolute_sigma,
        ),
    )


def _coefficients(solution: Solution, working: WorkingBasis) -> tuple[Array, Array]:
    """The coefficients of the user's terms, and the statuses with any that left the range."""
    if not working.changes_basis:
        return solution.coef, solution.status
    backend, n = backend_of(solution.coef), solution.coef.shape[1]

    def convert(tile: tuple[Array, Array | None, Array, WorkingBasis]) -> tuple[Array, Array]:
        rows, low, status, basis = tile
        coef, underflowed = change_basis(basis, rows[:, None, :])
        if low is not None:
            exact = backend.detach((basis, rows[:, None, :], low[:, None, :]))
            coef = change_basis_exactly(coef, *exact)
        lost = backend.xp.any(underflowed | ~backend.xp.isfinite(coef), axis=(1, 2))
        return coef[:, 0, :], mark_out_of_range(status, lost)

    footprint = 8 * n * (8 if batch_size(working) == 1 and solution.low is None else 8 + 12 * n)
    rows = solution.coef, solution.low, solution.status, working
    return backend.map_differentiable(convert, rows, footprint)
