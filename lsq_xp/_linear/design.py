"""The design matrices of a tile of signals, and the products that normal equations need."""

from .._arrays import adjoint, batch_last, multiply
from .._backend import Array, DType, Node, backend_of, batch_size
from .._basis import Form
from .._samples import Points, stand_in
from .chebyshev_sums import gram_of_sums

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
            matrix = backend.contiguous(adjoint(self.columns[0, ...]))
            return batch_last(backend.matmul(values, matrix))
        return batch_last(backend.row_products(values, adjoint(self.columns)))

    def weighted_sums(self, weight: Array | None) -> Array:
        """AᴴWA `(terms, terms, signals)`, or the sums of the table. None is unit weight."""
        backend = backend_of(self.columns)
        xp = backend.xp
        if self.table is not None:
            table = self.table[0, ...]
            if weight is None:
                return xp.sum(table, axis=1, keepdims=True)
            table = backend.contiguous(xp.matrix_transpose(table))
            return batch_last(backend.matmul(backend.cast(weight, table.dtype), table))
        if weight is None:
            return batch_last(backend.gram(xp.matrix_transpose(self.columns)))
        weighted = backend.conj(self.columns * weight[:, None, :])
        return batch_last(multiply(weighted, xp.matrix_transpose(self.columns)))

    def gram(self, sums: Array) -> Array:
        """AᴴWA, right on and above the diagonal, from its `weighted_sums`."""
        if self.table is None:
            return sums
        if self.chebyshev_table:
            return gram_of_sums(sums)
        backend, n = backend_of(sums), self.columns.shape[1]
        xp, pair = backend.xp, backend.arange(n * n)
        i, j = pair // n, pair % n
        entries = xp.take(sums, i * n - i * (i + 1) // 2 + j, axis=0)
        return xp.reshape(entries, (n, n, sums.shape[1]))


def build_design(form: Form, points: Points, dtype: DType, *, signals: int) -> Design:
    """The design for `points`. If it is shared, it will serve that many `signals`."""
    backend, x = backend_of(points.used), points.samples.x
    xp, real = backend.xp, backend.real_type(dtype)
    shared = batch_size((x, form)) == 1
    usable = None if points.complete else points.used
    if shared and usable is not None and usable.shape[0] != 1:
        usable = xp.any(usable, axis=0, keepdims=True)

    doubled = form.doubled() if shared and signals > 2 else None
    tabulated, n = doubled or form, len(form.bounded)

    # A gap gets the x of a point in use, so that terms and their derivatives are finite there.
    columns, broken = tabulated.columns(x if usable is None else stand_in(x, usable), real), None
    if shared or form.calls_user:
        broken = ~xp.all(xp.isfinite(columns[:n, ...]), axis=0)
        if backend.maybe_any(broken):
            usable = ~broken if usable is None else usable & ~broken
            if form.calls_user and backend.differentiating(columns):
                columns = tabulated.columns(stand_in(x, usable), real)
            columns = backend.keep(~broken, columns)
    columns, table = backend.cast(columns, dtype), None
    if doubled is not None:
        columns, table = columns[:n, ...], 0.5 * columns
    elif shared and signals > max(2, n / 2) and n * n * columns.shape[2] <= 2 * _LARGEST_TABLE:
        table = _pairwise_products(columns)
    return Design(
        columns=xp.permute_dims(columns, (1, 0, 2)),
        broken=broken,
        table=None if table is None else xp.permute_dims(table, (1, 0, 2)),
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
