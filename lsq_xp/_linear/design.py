"""Turns a basis and a tile of observations into a least-squares problem."""

import math
from typing import NamedTuple, Self

from .._backend import Array, DType, Node, backend_of, batch_size, compiled, tree_map
from .._basis import WorkingBasis
from .._data import Observations, Predictors, Range, Samples, fill_gaps, uses_any
from .._linalg.matrices import ChebyshevMatrix, Matrix, SharedMatrix
from .._linalg.problem import LeastSquares, default_rtol

_LARGEST_TABLE = 2**23  # elements, in the products of all pairs of terms


class Design(Node):
    """The terms of a batch of fits. Each tile evaluates its own, unless all share one `matrix`."""

    basis: WorkingBasis
    matrix: Matrix | None
    #: The points at which a term of `matrix` is not finite, and was zeroed.
    undefined: Array | None
    rtol: Array  # (signals or 1,)
    bounded: tuple[bool, ...]
    min_points: int
    block_length: int
    _static = ("bounded", "min_points", "block_length")

    @classmethod
    def of(cls, basis: WorkingBasis, samples: Samples, error: Array | None = None) -> Self:
        """`error` is the rounding error of the terms, where x itself is too coarse for them."""
        backend, m, bounded = backend_of(samples.y), samples.y.shape[1], basis.bounded
        xp, info, n = backend.xp, backend.finfo(samples.dtype), len(bounded)
        rtol = backend.full((1,), default_rtol(n, info.eps), info.real)
        if error is not None:
            error = backend.cast(error[:, 0], info.real)
            rtol = rtol + xp.where(error < info.eps**0.5, error, info.eps**0.5)
        length = min(m, max(4 * n, backend.block_length(m, info.itemsize * (4 * n + 4))))
        if not basis.is_built_in:
            length = m  # a callable sees all the points of a signal, and a matrix is there already
            # In compiled code a changed closure would go unseen, and so would its derivatives.
            if backend.traces_closures() or batch_size(samples.x) == 1:
                basis = basis.tabulated(samples.x)
        return cls(
            basis=basis,
            matrix=None,
            undefined=None,
            rtol=rtol,
            bounded=bounded,
            min_points=n,
            block_length=length,
        )

    def with_shared_matrix(self, samples: Samples) -> Self:
        """This design, evaluated once for all if its signals share x and the terms."""
        signals, m = samples.y.shape
        if signals == 1 or self.block_length < m or batch_size((samples.x, self.basis)) != 1:
            return self
        matrix, undefined = _shared_matrix(samples.shared(), self.basis, signals=signals)
        return self._replace(matrix=matrix, undefined=undefined)

    def on_domain(self, domain: Range) -> Self:
        return self._replace(basis=self.basis.on_domain(domain), matrix=None, undefined=None)

    def observe(self, samples: Samples) -> Observations:
        return Observations.of(samples, self.undefined)

    def as_problem(self, points: Observations, *, whole: bool = False) -> LeastSquares:
        """The problem of a tile. A long signal comes in blocks, unless it is wanted `whole`."""
        samples, valid, invalid = points.samples, points.weights.valid, points.invalid
        m, dtype, matrix = samples.y.shape[1], samples.dtype, self.matrix
        length = m if whole else self.block_length
        if length < m:
            matrix = _BlockedMatrix(
                columns=None, basis=self.basis, x=samples.x, valid=valid, dtype=dtype
            )
        elif matrix is None:
            matrix, undefined = _evaluate(self.basis, samples.x, valid, dtype)
            if undefined is not None:
                invalid = invalid | uses_any(points.valid, undefined)
        return LeastSquares(
            matrix=matrix,
            b=samples.y[:, None, :],
            weights=points.weights,
            invalid=invalid,
            rtol=self.rtol,
            bounded=self.bounded,
            min_points=self.min_points,
            shape=(m, len(self.bounded)),
            block_length=length,
            dtype=dtype,
            backend=backend_of(invalid),
        )


class LinearProblem(NamedTuple):
    """A batch of linear fits."""

    samples: Samples
    design: Design

    def as_problem(self, good: Array) -> LeastSquares:
        """The whole problem of a tile, in which only the `good` signals have valid points."""
        return self.design.as_problem(Observations.of(self.samples.only(good)), whole=True)

    def footprint(self, vectors: int, copies: int = 1, *, whole: bool = False) -> int:
        """Bytes per signal, for that many vectors of points and `copies` of its own matrix."""
        samples, design = self
        m, n = samples.y.shape[1] if whole else design.block_length, len(design.bounded)
        own = n * copies * (type(design.matrix) not in (SharedMatrix, ChebyshevMatrix))
        itemsize = backend_of(design.rtol).finfo(samples.dtype).itemsize
        return itemsize * ((vectors + own) * m + 4 * n * n)


class _BlockedMatrix(Matrix):
    """A design too long to hold, which is evaluated a block of points at a time."""

    basis: WorkingBasis
    x: Predictors
    valid: Array | None
    dtype: DType
    _static = ("dtype",)

    def block(self, points: slice) -> Matrix:  # type: ignore[override]
        x, valid = tree_map(lambda a: a[:, points], (self.x, self.valid))
        matrix, undefined = _evaluate(self.basis, x, valid, self.dtype)
        backend = backend_of(matrix.columns)
        if undefined is None or not backend.may_any(undefined):
            return matrix
        # The solvers find the NaN, in the signals that use such a point.
        used = (undefined if valid is None else undefined & valid)[:, None, :]
        return matrix._replace(columns=backend.xp.where(used, math.nan, matrix.columns))


@compiled
def _shared_matrix(shared: Samples, basis: WorkingBasis, *, signals: int) -> tuple[Matrix, Array]:
    """With the tables that give many Gram matrices in one product, if they repay their making."""
    valid, n = Observations.of(shared).weights.valid, len(basis.bounded)
    if basis.is_chebyshev:
        extended, undefined = _evaluate(basis.extended(), shared.x, valid, shared.dtype, terms=n)
        columns = extended.columns
        return ChebyshevMatrix(columns=columns[:, :n, :], extended=columns), undefined
    matrix, undefined = _evaluate(basis, shared.x, valid, shared.dtype)
    if repays_table(signals, matrix.columns):
        matrix = SharedMatrix.of(matrix.columns)
    return matrix, undefined


def repays_table(signals: int, columns: Array) -> bool:
    """Whether so many signals with weights of their own gain by the products of shared columns."""
    _, n, m = columns.shape
    return bool(2 * signals > n and n * n * m <= _LARGEST_TABLE)


def _evaluate(
    basis: WorkingBasis, x: Predictors, valid: Array | None, dtype: DType, terms: int | None = None
) -> tuple[Matrix, Array | None]:
    """The design matrix, zero at any points where one of its first `terms` is undefined."""
    backend, shared = backend_of(x[0].high), batch_size((x, basis)) == 1
    xp, undefined = backend.xp, None
    if basis.calls_user:
        basis = basis.tabulated(x)
    if valid is not None:
        # A gap gets the x of a valid point, so that terms and their derivatives are finite there.
        x = fill_gaps(x, xp.any(valid, axis=0, keepdims=True) if shared else valid)
    columns = basis.columns(x, backend.finfo(dtype).real)
    if shared or not basis.is_built_in:
        undefined = ~xp.all(xp.isfinite(columns[:terms, ...]), axis=0)
        if backend.may_any(undefined):
            columns = backend.keep(~undefined, columns)
        else:
            undefined = None
    columns = xp.permute_dims(backend.cast(columns, dtype), (1, 0, 2))
    if basis.is_chebyshev:
        return ChebyshevMatrix(columns=columns, extended=None), undefined
    return Matrix(columns=columns), undefined
