"""The design matrices of a tile of signals, and the products that normal equations need."""

from .._arrays import adjoint, batch_last, multiply
from .._backend import Array, DType, Node, backend_of, batch_size
from .._basis import Form
from .._samples import Points, stand_in

_LARGEST_TABLE = 2**22  # elements


class Design(Node):
    """Aᵀ for each signal, or for all, in `columns` `(signals or 1, terms, points)`."""

    columns: Array
    #: Points at which a term is not finite, and was zeroed. Using one spoils a signal.
    broken: Array | None
    #: For a shared design, rows whose weighted sums give every entry of a Gram matrix.
    table: Array | None
    chebyshev_table: bool
    _static = ("chebyshev_table",)

    def spoils(self, points: Points) -> Array:
        backend = backend_of(self.columns)
        if self.broken is None or not backend.maybe_any(self.broken):
            return points.spoiled
        return points.spoiled | backend.xp.any(self.broken & points.used, axis=-1)

    def apply(self, coef: Array, like: Array) -> Array:
        """A·c `(signals, points)`, for `coef` `(terms, signals)`."""
        backend = backend_of(coef)
        rows = backend.xp.matrix_transpose(coef)
        if self.columns.shape[0] == 1:
            return backend.matmul(rows, self.columns[0, ...], like=like)
        return backend.row_products(rows, self.columns)

    def project(self, values: Array) -> Array:
        """Aᴴ·v `(terms, signals)`, for `values` `(signals, points)`."""
        backend = backend_of(values)
        if self.columns.shape[0] == 1:
            return batch_last(backend.matmul(values, adjoint(self.columns[0, ...])))
        return batch_last(backend.row_products(values, adjoint(self.columns)))

    def gram(self, weight: Array | None) -> Array:
        """AᴴWA `(terms, terms, signals)`, right on and above the diagonal. None is unit weight."""
        backend = backend_of(self.columns)
        xp, n = backend.xp, self.columns.shape[1]
        if self.table is None or weight is None:
            weighted = self.columns if weight is None else self.columns * weight[:, None, :]
            gram = multiply(backend.conj(weighted), xp.matrix_transpose(self.columns))
            return backend.contiguous(batch_last(gram))
        weight = backend.cast(weight, self.table.dtype)
        sums = backend.matmul(self.table[0, ...], xp.matrix_transpose(weight))
        i, j = backend.arange(n)[:, None], backend.arange(n)

        def entries(index: Array) -> Array:
            return xp.reshape(
                xp.take(sums, xp.reshape(index, (-1,)), axis=0), (n, n, sums.shape[1])
            )

        if self.chebyshev_table:
            return entries(i + j) + entries(xp.abs(i - j))
        return entries(i * n - i * (i + 1) // 2 + j)


def build_design(form: Form, points: Points, dtype: DType, *, signals: int) -> Design:
    """The design for `points`. If it is shared, it will serve that many `signals`."""
    backend, x = backend_of(points.used), points.samples.x
    xp, real = backend.xp, backend.real_type(dtype)
    shared = batch_size((x, form)) == 1
    usable = None if points.complete else points.used
    if shared and usable is not None and usable.shape[0] != 1:
        usable = xp.any(usable, axis=0, keepdims=True)

    # A gap gets the x of a point in use, so that terms and their derivatives are finite there.
    columns, broken = form.columns(x if usable is None else stand_in(x, usable), real), None
    if shared or form.calls_user:
        broken = ~xp.all(xp.isfinite(columns), axis=0)
        if backend.maybe_any(broken):
            usable = ~broken if usable is None else usable & ~broken
            if backend.differentiating(columns):
                columns = form.columns(stand_in(x, usable), real)
            columns = backend.keep(~broken, columns)
    columns = backend.cast(columns, dtype)

    n, _, m = columns.shape
    table, doubled = None, form.doubled()
    if shared and signals > 2 and doubled is not None:
        table = 0.5 * doubled.columns(x if usable is None else stand_in(x, usable), real)
    elif shared and doubled is None and signals > n / 2 and n * n * m <= 2 * _LARGEST_TABLE:
        table = _pairwise_products(columns)
    return Design(
        columns=xp.permute_dims(columns, (1, 0, 2)),
        broken=broken,
        table=None if table is None else xp.permute_dims(backend.cast(table, dtype), (1, 0, 2)),
        chebyshev_table=doubled is not None,
    )


def _pairwise_products(columns: Array) -> Array:
    """conj(aᵢ)·aⱼ for i ≤ j, row by row."""
    backend, n = backend_of(columns), columns.shape[0]
    pairs = [(i, j) for i in range(n) for j in range(i, n)]
    left, right = (
        backend.xp.take(columns, backend.asarray(list(index)), axis=0)
        for index in zip(*pairs, strict=True)
    )
    return backend.conj(left) * right
