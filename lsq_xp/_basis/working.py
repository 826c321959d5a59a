"""A basis made ready for arithmetic: on one backend, and well-conditioned."""

from typing import TypeVar

from .._arrays import identity
from .._backend import Array, Backend, DType, Node, backend_of, batch_size, tree_map
from .._data import Predictors, Range
from .._doubled import Doubled

#: Coefficients, in working or in doubled precision.
Rows = TypeVar("Rows", Array, Doubled)


class WorkingBasis(Node):
    """The terms that a fit solves for. Leaves have a row for each signal, or one for all."""

    @property
    def calls_user(self) -> bool:
        """Whether terms are the user's own code, which may return anything and is never cached."""
        return False

    @property
    def is_built_in(self) -> bool:
        """Whether every term is ours, and so is finite at the x of a valid point."""
        return True

    @property
    def is_chebyshev(self) -> bool:
        return False

    @property
    def changes_basis(self) -> bool:
        """Whether the user's terms differ from these; see `expand` and `sqrt_scale`."""
        return False

    @property
    def mixed(self) -> tuple[bool, ...]:
        """For each of the user's coefficients, whether `expand` makes it from several of these."""
        return (False,) * len(self.order_one)

    @property
    def working_domain(self) -> Range | None:
        """The domain of the Chebyshev series that replaces powers. It affects only rounding."""
        return None

    @property
    def order_one(self) -> tuple[bool, ...]:
        """For each term, whether it is of order one, so that a tiny column is only noise."""
        raise NotImplementedError

    @property
    def is_complex(self) -> bool:
        return False

    def columns(self, x: Predictors, real: DType) -> Array:
        """The terms at x, `(terms, signals or 1, points)`, in the precision `real`."""
        raise NotImplementedError

    def exact_columns(self, x: Predictors) -> Doubled:
        """The terms at x in doubled precision, as far as the basis can give it."""
        return Doubled.of(self.columns(x, x[0].dtype))

    def constant_term(self) -> Array | float:
        """The value of the built-in constant term."""
        return 1.0

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        """Σ coef·term at x, or its derivative of that `order`. `coef` is `(signals, terms)`."""
        raise NotImplementedError

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        """As `series`, but by one matrix product where all the signals share the terms."""
        if order == 0 and batch_size((self, x)) == 1 and coef.shape[0] > 1:
            return combine(coef, self.jacobian(coef, x))
        return self.series(coef, x, order)

    def jacobian(self, coef: Array, x: Predictors) -> Array:
        """The derivatives of the curve by its coefficients, laid out as `columns`."""
        return self.columns(x, backend_of(coef).finfo(coef.dtype).real)

    def expand(self, rows: Rows) -> Rows:
        """Coefficients `(signals, k, terms)` as those of the user's terms, but for `sqrt_scale`.

        One row for all the signals gives a row for each, if their terms differ.
        """
        return rows

    def sqrt_scale(self) -> Array | None:
        """The square root of the factor that completes `expand`, `(signals or 1, terms)`."""
        return None

    def without_callables(self) -> "WorkingBasis":
        """These terms without the user's callables, which a change of basis does not need."""
        return self

    def on_domain(self, domain: Range) -> "WorkingBasis":
        """These terms with another `working_domain`."""
        return self

    def tabulated(self, x: Predictors) -> "WorkingBasis":
        """These terms at x alone, with the values of the user's callables in their place."""
        return self

    def extended(self) -> "WorkingBasis":
        """For Chebyshev polynomials, those up to twice the degree."""
        raise NotImplementedError


def combine(coef: Array, columns: Array) -> Array:
    """Σ coef·column, for `coef` `(signals, terms)` and `columns` as a basis gives them."""
    backend = backend_of(coef)
    xp = backend.xp
    dtype = xp.result_type(coef.dtype, columns.dtype)
    coef, columns = backend.cast(coef, dtype), backend.cast(columns, dtype)
    if columns.shape[1] == 1:
        return backend.matmul(coef, columns[:, 0, :])
    return backend.dot(xp.matrix_transpose(coef)[..., None], columns, -3)


def change_basis(
    basis: WorkingBasis, rows: Array, low: Array | None = None
) -> tuple[Array, Array | None]:
    """Coefficients `(signals, k, terms)` in the user's terms, and which of them underflowed."""
    units = basis.sqrt_scale()
    if units is None:
        return rows, None
    backend = backend_of(rows)
    xp, limits = backend.xp, backend.finfo(rows.dtype)
    # Convert in the precision of x. Apply the scale as two square roots, since it may overflow.
    wide = xp.result_type(rows.dtype, units.dtype)
    high, low = tree_map(lambda a: backend.cast(a, wide), (rows, low))
    expanded = basis.expand(high) if low is None else basis.expand(Doubled.of(high, low)).high
    converted = backend.cast(expanded * units[:, None, :] * units[:, None, :], rows.dtype)
    noise = 8 * limits.eps * xp.max(xp.abs(rows), axis=-1, keepdims=True)
    shrunk = (units < 1)[:, None, :] & (xp.abs(converted) < limits.tiny)
    return converted, shrunk & (xp.abs(expanded) > noise)


def change_of_basis(basis: WorkingBasis, terms: int, dtype: DType, backend: Backend) -> Array:
    """`(signals or 1, terms, terms)`, whose row k is working term k in the user's terms."""
    return change_basis(basis, identity(terms, dtype, backend)[None, ...])[0]


def change_basis_exactly(reported: Array, basis: WorkingBasis, rows: Array, low: Array) -> Array:
    """`reported`, with its derivatives, but with the digits that `rows + low` give it."""
    backend = backend_of(reported)
    correction = change_basis(basis, rows, low)[0] - backend.detach(reported)
    return reported + backend.keep(backend.xp.isfinite(correction), correction)
