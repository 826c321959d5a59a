"""Turns what a solver found into the `Fit` that users see."""

import functools
import math
from typing import Any, NamedTuple

from .._arrays import from_rows
from .._backend import Array, DType, backend_of, batch_size, compiled, tree_map
from .._basis import Basis, WorkingBasis
from .._basis.working import change_basis, change_basis_exactly
from .._data import Layout
from .._linalg.banded import BandedFactor
from .._linalg.problem import Solution
from .._linalg.status import has_failed, mark_out_of_range, nan_where_failed
from .fit import Fit


class Estimate(NamedTuple):
    """Rows for each signal, or one for all. A failed signal holds zeros, never NaN."""

    coef: Array  # (signals, terms), in the working basis
    factor: Array  # Sᵀ; the covariance is σ̂²·S·Sᴴ
    rss: Array
    residual_norm: Array  # √rss, which stays in range where rss does not
    rank: Array
    count: Array  # of the points used
    status: Array
    low: Array | None = None  # what `coef` misses, after refinement
    cost: Array | None = None  # if it is not the rss
    sigma_hat: Array | None = None  # if it is not √(rss / dof); negative if it is unknown
    iterations: Array | None = None
    #: The trace of the hat matrix, if it is not the rank. With constraints alone it is an integer.
    edf: Array | None = None
    alpha: Array | None = None
    penalty: Array | None = None  # its share of `cost`
    outliers: Array | None = None  # (signals, points)
    #: The norm of √weight × (y - its weighted mean), for R². It is zero for a constant y.
    total_norm: Array | None = None
    constraints: Array | None = None  # C of C·coef = d in the user's terms, (1, p, n)

    @classmethod
    def of(cls, solution: Solution, low: Array | None = None) -> "Estimate":
        x, factor, rss, residual_norm, rank, status, count, total = solution
        low = None if low is None else low[:, 0, :]
        sums, total = (rss[:, 0], residual_norm[:, 0]), None if total is None else total[:, 0]
        return cls(x[:, 0, :], factor, *sums, rank, count, status, low, total_norm=total)

    def narrowed(self, dtype: DType) -> "Estimate":
        """In the precision of y, after a solve in a wider one. A band keeps its digits."""
        backend, factor = backend_of(self.coef), self.factor
        if isinstance(factor, BandedFactor):
            factor = factor._replace(dtype=backend.finfo(dtype).real)
        else:
            factor = backend.cast(factor, dtype)

        def narrow(a: Array) -> Array:
            is_count = backend.xp.isdtype(a.dtype, "integral")
            return a if is_count else backend.cast(a, backend.finfo(dtype).real)

        names = "rss", "residual_norm", "total_norm", "penalty", "edf", "cost", "sigma_hat"
        return self._replace(
            coef=backend.cast(self.coef, dtype),
            factor=factor,
            **{name: tree_map(narrow, getattr(self, name)) for name in names},
        )


def assemble(
    estimate: Estimate,
    working: WorkingBasis,
    basis: Basis | None,
    layout: Layout,
    absolute_sigma: bool,
    **statics: Any,
) -> Fit:
    """`statics` are fields of the fit that say what kind it is."""
    fit = _assemble(
        estimate, working.without_callables(), layout=layout, absolute_sigma=absolute_sigma
    )
    if layout.batch != (1,):
        lay_out = functools.partial(from_rows, batch=layout.batch, broadcast=False)
        working = tree_map(lay_out, working)
    if basis is not None:
        basis = basis._in_units(layout.units)
    return fit._replace(basis=basis, _working_basis=working, _units=layout.units, **statics)


@compiled
def _assemble(
    estimate: Estimate, working: WorkingBasis, *, layout: Layout, absolute_sigma: bool
) -> Fit:
    backend, batch, (signals, n) = backend_of(estimate.coef), layout.batch, estimate.coef.shape
    xp, (coef, status) = backend.xp, _coefficients(estimate, working)
    zeros, failed = backend.zeros((signals,), xp.int32), has_failed(status)
    rank, status = estimate.rank + zeros, status + zeros
    edf, alpha, outliers = estimate.edf, estimate.alpha, estimate.outliers
    if edf is None:
        dof = estimate.count - rank
    else:
        edf = xp.where(edf < 0, 0, edf) + backend.cast(zeros, edf.dtype)
        dof = backend.cast(estimate.count, edf.dtype) - edf
        if alpha is not None:
            # Of a curve through every point it is only rounding, as is the rss that it divides.
            dof = backend.keep(dof > backend.finfo(edf.dtype).eps ** 0.5, dof)
    if alpha is not None:
        alpha = nan_where_failed(status, xp.broadcast_to(alpha, (signals,)))
    if outliers is not None:
        grid = layout.grid or (outliers.shape[1],)
        # In place where that is possible, since the mask is as large as the data.
        outliers = backend.apply_where(
            failed, xp.zeros_like, outliers, outliers, outliers.shape[1], cheap=True
        )
        outliers = xp.reshape(outliers[:, : math.prod(grid)], (signals, *grid))
    if estimate.sigma_hat is not None:
        has_errors = (estimate.sigma_hat >= 0) & ~failed
        sigma_hat = backend.keep(has_errors, estimate.sigma_hat)
    elif absolute_sigma:
        sigma_hat, has_errors = backend.full((1,), 1, estimate.rss.dtype), (rank == n) & ~failed
    else:
        divisor = backend.cast(xp.where(dof > 0, dof, 1), estimate.rss.dtype)
        sigma_hat = estimate.residual_norm / xp.sqrt(divisor)
        has_errors = (rank == n) & (dof > 0) & ~failed
    if alpha is not None:
        edf, dof = (nan_where_failed(status, a) for a in (edf, dof))
    sums = estimate.rss, estimate.cost, estimate.residual_norm
    if backend.may_any(failed):
        coef, sums = tree_map(lambda a: nan_where_failed(status, a), (coef, sums))

    def lay_out(rows: Array) -> Array:
        leading = batch if rows.shape[0] == math.prod(batch) else (1,) * len(batch)
        return xp.reshape(rows, leading + tuple(rows.shape[1:]))

    rss, cost, residual_norm = sums
    return tree_map(
        lay_out,
        Fit(
            coef=backend.contiguous(backend.copy(coef)),
            rss=rss,
            cost=rss if cost is None else cost,
            rank=rank,
            dof=dof,
            status=status,
            iterations=estimate.iterations,
            degree=None,
            variances=None,
            alpha=alpha,
            basis=None,
            _edf=edf,
            _penalty=estimate.penalty,
            _outliers=outliers,
            _total_norm=estimate.total_norm,
            _gram=None,
            _constraints=estimate.constraints,
            _has_scale=None,
            _working_basis=None,
            _working_coef=estimate.coef,
            _factor=estimate.factor,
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


def _coefficients(estimate: Estimate, working: WorkingBasis) -> tuple[Array, Array]:
    """The coefficients of the user's terms, and the statuses with any that left the range."""
    if not working.changes_basis:
        return estimate.coef, estimate.status
    backend, n = backend_of(estimate.coef), estimate.coef.shape[1]

    def convert(tile: tuple[Array, Array | None, Array, WorkingBasis]) -> tuple[Array, Array]:
        rows, low, status, basis = tile
        coef, underflowed = change_basis(basis, rows[:, None, :])
        if low is not None:
            exact = backend.detach((basis, rows[:, None, :], low[:, None, :]))
            coef = change_basis_exactly(coef, *exact)
        lost = backend.xp.any(underflowed | ~backend.xp.isfinite(coef), axis=(1, 2))
        return coef[:, 0, :], mark_out_of_range(status, lost)

    footprint = 8 * n * (8 if batch_size(working) == 1 and estimate.low is None else 8 + 12 * n)
    rows = estimate.coef, estimate.low, estimate.status, working
    return backend.map_differentiable(convert, rows, footprint)
