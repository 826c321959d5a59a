"""Linear combinations of the coefficients, worked out in the working basis.

The coefficients of powers of a far x are large and cancel, and have lost digits that the working
ones keep. So c is carried into the working basis, in the widest precision, and applied there.
"""

from typing import Any, NamedTuple

from .._arrays import identity, largest, multiply, nonzero, norm, to_rows, widest_float
from .._backend import Array, DType, Node, backend_of, compiled, leaves, tree_map
from .._basis import WorkingBasis
from .._data import Coordinate
from .._linalg.least_squares import Factor

# A combination with fewer than three digits left is not given.
_MOST_ROUNDING = 1e-3


class Combinations(NamedTuple):
    """The rows of c in the working basis, each divided by its `size`."""

    rows: Array  # (signals or 1, k, n)
    size: Array  # (signals or 1, k)
    rounding: Array  # of the `rows`


def working_rows(fit: Any) -> WorkingBasis:
    """The working basis of a fit, with its batch axes merged."""
    batch = tuple(fit.status.shape)
    return tree_map(lambda a: to_rows(a, batch), fit._working_basis.without_callables())


def widest_like(array: Array) -> DType:
    backend = backend_of(array)
    info = backend.finfo(widest_float(backend))
    return info.complex if backend.finfo(array.dtype).is_complex else info.real


def in_working_basis(basis: WorkingBasis, c: Array) -> Combinations:
    """In the precision of c, or that of the basis if it is wider."""
    backend, n = backend_of(c), c.shape[1]
    floats = (a.dtype for a in leaves(basis) if backend.finfo(a.dtype).is_floating)
    wide = backend.xp.result_type(c.dtype, *floats)
    xp, info = backend.xp, backend.finfo(wide)
    rows = backend.cast(c, wide)[None, ...]
    sizes = 0 * xp.abs(rows)
    if basis.changes_basis:
        basis = _widened(basis, info.real)
        units = basis.sqrt_scale()
        assert units is not None
        units = backend.keep(rows != 0, units[:, None, :])
        terms = xp.matrix_transpose(basis.expand(identity(n, info.real, backend)[None, ...]))
        # A term that is out of range spoils only the rows that use it.
        finite, rows = xp.isfinite(terms), rows * units * units
        terms = backend.keep(finite, terms)
        spoilt = multiply(xp.abs(rows), backend.cast(~finite, info.real)) > 0
        sizes = xp.where(spoilt, xp.inf, multiply(xp.abs(rows), xp.abs(terms)))
        rows = multiply(rows, backend.cast(terms, wide))
    size = nonzero(backend.detach(largest(rows)))
    return Combinations(rows / size, size[..., 0], backend.detach(info.eps * (sizes / size)))


def _widened(tree: Any, wide: DType) -> Any:
    """The same basis, which now does its arithmetic in that precision."""
    if isinstance(tree, tuple):
        return tuple(_widened(part, wide) for part in tree)
    if not isinstance(tree, Node):
        return None if tree is None else backend_of(tree).cast(tree, wide)
    tree = tree._replace(**{name: _widened(getattr(tree, name), wide) for name in tree._children})
    return tree._replace(dtype=wide) if isinstance(tree, Coordinate) else tree


@compiled
def combine(
    coef: Array,
    working_coef: Array | None,
    factor: Factor,
    scales: Array,
    basis: WorkingBasis,
    c: Array,
) -> tuple[Array, Array]:
    """c·coef `(signals, k)`, and ‖Sᵀc‖ times each of the `scales`, `(signals, k, scales)`.

    There is no `working_coef` if `coef` is not linear in it. What has cancelled is NaN.
    """
    backend, (k, n) = backend_of(c), c.shape
    xp, info = backend.xp, backend.finfo(coef.dtype)
    wide = xp.result_type(widest_like(c), coef.dtype)

    def apply(rows: Array, values: Array) -> Array:
        return multiply(values[:, None, :], xp.matrix_transpose(rows))[:, 0, :]

    def of_tile(tile: Any) -> tuple[Array, Array]:
        coef, working, factor, scales, basis = tile
        # A coefficient that overflowed spoils only the combinations that use it.
        finite, given = xp.isfinite(coef), backend.cast(c, wide)[None, ...]
        coef = backend.cast(backend.keep(finite, coef), wide)
        value, terms = apply(given, coef), apply(xp.abs(given), xp.abs(coef))
        lost = apply(xp.abs(given), backend.cast(~finite, terms.dtype)) > 0
        if not basis.changes_basis:
            deviations = backend.cast(factor.deviations(backend.cast(c, dtype)), terms.dtype)
            size = xp.ones_like(deviations)
        else:
            rows, size, rounding = in_working_basis(basis, backend.cast(c, widest_like(c)))
            lost = lost | ~xp.all(rounding <= _MOST_ROUNDING, axis=-1)
            rows, size = backend.keep(xp.isfinite(rows), rows), xp.where(xp.isfinite(size), size, 1)
            columns = xp.matrix_transpose(backend.cast(rows, dtype))
            deviations = norm(xp.matrix_transpose(multiply(factor.dense(), columns)))
            deviations = backend.cast(deviations, terms.dtype)
            if working is not None:
                working = backend.cast(working, wide)
                # Where `coef` cancels no more than they do, it may have been refined or bounded.
                cancels = terms > 2 * size * apply(xp.abs(rows), xp.abs(working))
                value = xp.where(cancels, size * apply(backend.cast(rows, wide), working), value)
        errors = deviations[..., None] * backend.cast(scales, terms.dtype)[:, None, :]
        errors = backend.cast(errors * size[..., None], info.real)
        return xp.where(lost, xp.nan, backend.cast(value, dtype)), errors

    dtype, footprint = coef.dtype, factor.footprint(rows=k) + 64 * n * k * basis.changes_basis
    return backend.map_differentiable(
        of_tile, (coef, working_coef, factor, scales, basis), footprint
    )
