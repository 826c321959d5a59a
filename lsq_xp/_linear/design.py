"""Turns a basis and a penalty into operators: dense ones, or bands for a lone spline."""

import math
from dataclasses import dataclass
from typing import Any

from .._arrays import batch_first, batch_last, identity, largest, multiply, widest_float
from .._backend import Array, DType, backend_of, batch_size, compiled, tree_map
from .._basis import Basis, SplineBasis, WorkingBasis
from .._basis.working import change_of_basis
from .._data import Observations, Predictors, Samples, fill_gaps
from .._linalg.banded_operators import BandedOperator, Differences, IdentityOperator, TableOperator
from .._linalg.least_squares import Bounds, Operator
from .._linalg.operators import ChebyshevOperator, DenseOperator, for_signals
from .penalties import Penalty

# A product with a table costs each point a multiplication for each term, but at ten to twenty
# times the speed of a scatter. It takes some signals to repay making it.
_TABLE_TERMS, _TABLE_SIGNALS = 128, 16
_LARGEST_BAND_TABLE = 2**21  # elements

#: An operator, and the points at which one of its terms is not finite and was zeroed, if any.
Evaluated = tuple[Any, Array | None]


@dataclass(frozen=True)
class Design:
    """How the terms of a batch of fits are stored. It is part of a `Plan`."""

    def at(
        self, basis: Any, x: Predictors, valid: Array | None, real: DType, dtype: DType, rtol: Array
    ) -> Evaluated:
        """The terms at x in `dtype`, for a result whose real type is `real`."""
        raise NotImplementedError

    def for_all(
        self, basis: Any, samples: Samples, real: DType, rtol: Array, signals: int
    ) -> Evaluated:
        """The same for the `samples` that so many `signals` share, with any tables that repay."""
        raise NotImplementedError

    def arrange(self, samples: Samples, shared: Operator | None) -> Samples:
        """A tile in the memory order that suits its operator."""
        return samples

    def penalty(self, penalty: Penalty, basis: Basis, like: Array) -> tuple[Any, int]:
        """L on the user's coefficients, and the number of its rows."""
        raise NotImplementedError

    def working_penalty(self, matrix: Any, basis: WorkingBasis, dtype: DType) -> Operator:
        """That L, on the working coefficients."""
        raise NotImplementedError


@dataclass(frozen=True)
class DenseDesign(Design):
    #: A penalty scales up every column, so a column that is only rounding must be made zero.
    penalised: bool = False

    def at(
        self, basis: Any, x: Predictors, valid: Array | None, real: DType, dtype: DType, rtol: Array
    ) -> Evaluated:
        columns, undefined = _columns(basis, x, valid, dtype)
        if self.penalised:
            backend = backend_of(columns)
            floors = backend.asarray(list(map(float, basis.order_one)), rtol.dtype)
            noise = largest(backend.detach(columns)) < floors[:, None] * rtol[:, None, None]
            return DenseOperator(columns=backend.keep(~noise, columns)), undefined
        if basis.is_chebyshev:
            return ChebyshevOperator(columns=columns, extended=None), undefined
        return DenseOperator(columns=columns), undefined

    def for_all(
        self, basis: Any, samples: Samples, real: DType, rtol: Array, signals: int
    ) -> Evaluated:
        return _shared_dense(samples, basis, rtol, design=self, signals=signals)

    def penalty(self, penalty: Penalty, basis: Basis, like: Array) -> tuple[Any, int]:
        backend = backend_of(like)
        rows = penalty._rows(basis, backend, widest_float(backend))
        count = rows.shape[0]
        rows = rows if count else backend.zeros((1, rows.shape[1]), rows.dtype)
        return DenseOperator(columns=backend.xp.matrix_transpose(rows)[None, ...]), count

    def working_penalty(self, matrix: Any, basis: WorkingBasis, dtype: DType) -> Operator:
        transpose = backend_of(matrix).xp.matrix_transpose
        rows = in_working_terms(transpose(matrix.columns), basis, dtype)
        return DenseOperator(columns=transpose(rows))


@dataclass(frozen=True)
class BandedDesign(Design):
    """One spline, with no penalty or that of the differences of this `order`."""

    order: int

    def at(
        self, basis: Any, x: Predictors, valid: Array | None, real: DType, dtype: DType, rtol: Array
    ) -> Evaluated:
        backend, x = backend_of(x), _filled(x, basis, valid)
        first, values = basis.local(x, backend.finfo(dtype).real)
        defined = backend.xp.all(backend.xp.isfinite(values), axis=0)
        if backend.may_any(~defined):
            values = backend.keep(defined, values)
        matrix = BandedOperator(
            first=_batch_innermost(first),
            values=tuple(_batch_innermost(values[k, ...]) for k in range(basis.degree + 1)),
            terms=basis.terms,
            width=max(basis.degree, self.order, 1) + 1,
            dtype=real,
        )
        return matrix, ~defined

    def for_all(
        self, basis: Any, samples: Samples, real: DType, rtol: Array, signals: int
    ) -> Evaluated:
        backend, m, n = backend_of(samples.y), samples.y.shape[1], basis.terms
        # Only a known x can be seen to lie on the knots.
        on_knots = (
            basis.degree == 1 and m == n and not backend.any(_off_the_knots(samples.x, basis))
        )
        small = n <= _TABLE_TERMS and (basis.degree + 2) * n * m <= _LARGEST_BAND_TABLE
        form = BandedOperator if not small or signals < _TABLE_SIGNALS else TableOperator
        form = IdentityOperator if on_knots else form
        return _shared_band(samples, basis, rtol, design=self, real=real, form=form)

    def arrange(self, samples: Samples, shared: Operator | None) -> Samples:
        if isinstance(shared, TableOperator):  # a matrix product reads either order
            return samples
        return tree_map(_batch_innermost, samples._replace(x=()))._replace(x=samples.x)

    def penalty(self, penalty: Penalty, basis: Basis, like: Array) -> tuple[Any, int]:
        backend, n = backend_of(like), len(basis)
        one = backend.full((1, 1), 1, widest_float(backend))
        return Differences(one=one, order=self.order, terms=n), n - self.order

    def working_penalty(self, matrix: Any, basis: WorkingBasis, dtype: DType) -> Operator:
        return matrix


class BlockedOperator(DenseOperator):
    """A design too long to hold, which is evaluated a block of points at a time."""

    basis: WorkingBasis
    x: Predictors
    valid: Array | None
    rtol: Array
    design: Design
    dtype: DType

    _static = ("design", "dtype")

    def block(self, points: slice) -> Operator:
        x, valid = tree_map(lambda a: a[:, points], (self.x, self.valid))
        matrix, undefined = self.design.at(self.basis, x, valid, self.dtype, self.dtype, self.rtol)
        backend = backend_of(matrix.columns)
        if undefined is None or not backend.may_any(undefined):
            return matrix
        # The solvers find the NaN, in the signals that use such a point.
        used = (undefined if valid is None else undefined & valid)[:, None, :]
        return matrix._replace(columns=backend.xp.where(used, math.nan, matrix.columns))


def in_working_terms(rows: Array, basis: WorkingBasis, dtype: DType) -> Array:
    """Rows `(1, p, n)` that multiply the user's coefficients, for the working ones instead."""
    backend = backend_of(rows)
    if basis.changes_basis:
        change = change_of_basis(basis, rows.shape[2], rows.dtype, backend)
        rows = multiply(rows, backend.xp.matrix_transpose(change))
    return backend.cast(rows, dtype)


def in_working_units(coef: Array, basis: WorkingBasis) -> Array:
    """The user's coefficients as `basis.expand` gives them. Infinite ones stay so."""
    if (root := basis.sqrt_scale()) is None:
        return coef
    backend = backend_of(coef)
    finite, root = backend.xp.isfinite(coef), backend.cast(root, coef.dtype)
    return backend.xp.where(finite, backend.keep(finite, coef) / root / root, coef)


def working_bounds(bounds: Bounds, basis: WorkingBasis, dtype: DType) -> Bounds:
    """Bounds on the user's coefficients, for working ones in `dtype`."""
    backend, n = backend_of(bounds.lower), bounds.lower.shape[1]
    lower, upper = (backend.cast(in_working_units(side, basis), dtype) for side in bounds[:2])
    mixed = [k for k, flag in enumerate(basis.mixed) if flag]
    if not mixed:
        return Bounds(lower, upper, bounds.held)
    change = basis.expand(identity(n, bounds.lower.dtype, backend)[None, ...])
    return Bounds(
        lower, upper, bounds.held, change, backend.asarray([mixed], backend.arange(0).dtype)
    )


def _filled(x: Predictors, basis: WorkingBasis, valid: Array | None) -> Predictors:
    """A gap gets the x of a valid point, so that terms and their derivatives are finite there."""
    if valid is None:
        return x
    shared = batch_size((x, basis)) == 1
    return fill_gaps(x, backend_of(valid).xp.any(valid, axis=0, keepdims=True) if shared else valid)


def _columns(
    basis: WorkingBasis, x: Predictors, valid: Array | None, dtype: DType, terms: int | None = None
) -> tuple[Array, Array | None]:
    """Aᵀ, which is zero at any points where one of its first `terms` is undefined; and those."""
    backend = backend_of(x[0].high)
    xp, undefined = backend.xp, None
    if basis.calls_user:
        basis = basis.tabulated(x)
    columns = basis.columns(_filled(x, basis, valid), backend.finfo(dtype).real)
    # A kernel sees one signal, but gets a shared matrix ready-made.
    if (columns.shape[1] == 1 and not backend.is_kernel) or not basis.is_built_in:
        undefined = ~xp.all(xp.isfinite(columns[:terms, ...]), axis=0)
        if backend.may_any(undefined):
            columns = backend.keep(~undefined, columns)
        else:
            undefined = None
    return xp.permute_dims(backend.cast(columns, dtype), (1, 0, 2)), undefined


@compiled
def _shared_dense(
    samples: Samples, basis: WorkingBasis, rtol: Array, *, design: DenseDesign, signals: int
) -> Evaluated:
    valid, n, dtype = Observations.of(samples).weights.valid, len(basis.order_one), samples.dtype
    if basis.is_chebyshev and not design.penalised:
        columns, undefined = _columns(basis.extended(), samples.x, valid, dtype, terms=n)
        return ChebyshevOperator(columns=columns[:, :n, :], extended=columns), undefined
    matrix, undefined = design.at(basis, samples.x, valid, dtype, dtype, rtol)
    return for_signals(matrix.columns, signals), undefined


@compiled
def _shared_band(
    samples: Samples, basis: SplineBasis, rtol: Array, *, design: Design, real: DType, form: Any
) -> Evaluated:
    valid = Observations.of(samples).weights.valid
    matrix, undefined = design.at(basis, samples.x, valid, real, samples.dtype, rtol)
    return form.of(matrix), undefined


@compiled
def _off_the_knots(x: Predictors, basis: SplineBasis) -> Array:
    first, values = basis.local(x, x[0].dtype)
    point, falling, rising = backend_of(x).arange(basis.terms), values[0, ...], values[1, ...]
    return ~(((first == point) & (rising == 0)) | ((first + 1 == point) & (falling == 0)))


def _batch_innermost(rows: Array) -> Array:
    return batch_first(backend_of(rows).contiguous(batch_last(rows)))
