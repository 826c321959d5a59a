"""The design matrices of a tile of signals, and the products that normal equations need."""

from typing import Self

from .._arrays import adjoint, batch_last, multiply
from .._backend import Array, DType, Node, backend_of, batch_size, tree_map
from .._basis import Form
from .._samples import Points, stand_in, uses_any
from .chebyshev_sums import gram_of_sums, sums_of_rows

_LARGEST_TABLE = 2**22  # elements


class Design(Node):
    """Aᵀ for each signal, or for all, in `columns` `(signals or 1, terms, points)`."""

    columns: Array
    #: Points at which a term is not finite, and was zeroed. Using one spoils a signal.
    broken: Array | None
    #: For a shared design, rows whose weighted sums give every entry of a Gram matrix; then ones.
    table: Array | None
    chebyshev: bool
    _static = ("chebyshev",)

    def block(self, span: slice) -> Self:
        return tree_map(lambda a: a[..., span], self)

    def spoils(self, points: Points) -> Array:
        if self.broken is None:
            return points.spoiled
        return points.spoiled | uses_any(points.used, self.broken)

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
            return backend.inner(backend.conj(self.columns[0, ...]), values)
        return batch_last(backend.row_products(values, adjoint(self.columns)))

    def moments(self, weight: Array | None, weighted_y: Array) -> tuple[Array, Array, Array | None]:
        """The sums from which `gram_of` makes AᴴWA; then AᴴWy, and Σ w if it came for free.

        None is unit weight.
        """
        backend, columns = backend_of(weighted_y), self.columns
        xp = backend.xp
        weight = None if weight is None else backend.cast(weight, columns.dtype)
        if self.table is not None and weight is None:
            return xp.sum(self.table[0, :-1, :], axis=1)[:, None], self.project(weighted_y), None
        if self.table is not None:
            sums = backend.inner(self.table[0, ...], weight)
            return sums[:-1, :], self.project(weighted_y), backend.real(sums[-1, :])
        if self.chebyshev:
            ends = columns[:, 0, :], columns[:, -1, :]
            ends = ends if weight is None else (weight, weight * ends[1])
            sides = [xp.broadcast_to(v, weighted_y.shape) for v in (*ends, weighted_y)]
            products = backend.own_inner(columns, sides)
            first, last, rhs = (products[:, k, :] for k in range(3))
            total = None if weight is None else backend.real(first[0, :])
            return sums_of_rows(first, last), rhs, total
        if weight is None:
            gram = backend.gram(xp.matrix_transpose(columns))
        else:
            gram = multiply(
                backend.conj(columns * weight[:, None, :]), xp.matrix_transpose(columns)
            )
        return batch_last(gram), self.project(weighted_y), None


def gram_of(sums: Array, terms: int, chebyshev: bool) -> Array:
    """AᴴWA, right on and above the diagonal, from a design's sums."""
    if sums.ndim == 3:
        return sums
    if chebyshev:
        return gram_of_sums(sums)
    backend = backend_of(sums)
    xp, pair = backend.xp, backend.arange(terms * terms)
    i, j = pair // terms, pair % terms
    entries = xp.take(sums, i * terms - i * (i + 1) // 2 + j, axis=0)
    return xp.reshape(entries, (terms, terms, sums.shape[1]))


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
    if table is not None:
        table = xp.permute_dims(xp.concat([table, xp.ones_like(table[:1, ...])]), (1, 0, 2))
    columns = xp.permute_dims(columns, (1, 0, 2))
    return Design(columns=columns, broken=broken, table=table, chebyshev=is_chebyshev(form))


def is_chebyshev(form: Form) -> bool:
    return form.doubled() is not None


def _pairwise_products(columns: Array) -> Array:
    """conj(aᵢ)·aⱼ for i ≤ j, row by row."""
    backend, n = backend_of(columns), columns.shape[0]
    pairs = [(i, j) for i in range(n) for j in range(i, n)]
    left, right = (
        backend.xp.take(columns, backend.asarray(list(index)), axis=0)
        for index in zip(*pairs, strict=True)
    )
    return backend.conj(left) * right
