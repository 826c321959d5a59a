"""The working basis of several predictors: products of one term in each."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._arrays import identity, multiply
from .._backend import Array, DType, backend_of, batch_size, tree_map
from .._data import Predictors
from .._doubled import Doubled
from .working import Rows, WorkingBasis, combine


@functools.lru_cache(maxsize=32)
def factor_terms(
    sizes: tuple[int, ...], degrees: tuple[int, ...] | None = None
) -> tuple[tuple[int, ...], ...]:
    """For each product, the index of its term in each factor.

    These are all the products, with the last factor running fastest; or those whose indices add
    up to one of the `degrees`, in the order 1, x₀, x₁, x₀², x₀x₁, x₁², …
    """
    if degrees is None:
        return tuple(itertools.product(*map(range, sizes)))
    factors = range(len(sizes))
    return tuple(
        tuple(map(chosen.count, factors))
        for degree in degrees
        for chosen in itertools.combinations_with_replacement(factors, degree)
    )


class ProductBasis(WorkingBasis):
    """Products of the `factors`, of which the k-th is a function of the k-th predictor."""

    factors: tuple[WorkingBasis, ...]
    #: The total degrees, if the factors are polynomials of which only some products are terms.
    degrees: tuple[int, ...] | None
    _static = ("degrees",)

    @property
    def calls_user(self) -> bool:
        return any(factor.calls_user for factor in self.factors)

    @property
    def is_built_in(self) -> bool:
        return all(factor.is_built_in for factor in self.factors)

    @property
    def changes_basis(self) -> bool:
        return any(factor.changes_basis for factor in self.factors)

    @property
    def mixed(self) -> tuple[bool, ...]:
        flags = [factor.mixed for factor in self.factors]
        return tuple(any(map(operator.getitem, flags, term)) for term in self._terms())

    @property
    def is_complex(self) -> bool:
        return any(factor.is_complex for factor in self.factors)

    @property
    def order_one(self) -> tuple[bool, ...]:
        flags = [factor.order_one for factor in self.factors]
        return tuple(all(map(operator.getitem, flags, term)) for term in self._terms())

    def constant_term(self) -> Array | float:
        return _product(factor.constant_term() for factor in self.factors)

    def columns(self, x: Predictors, real: DType) -> Array:
        columns = (f.columns((p,), real) for f, p in zip(self.factors, x, strict=True))
        return self._products(columns, axes=(0,))

    def exact_columns(self, x: Predictors) -> Doubled:
        columns = (f.exact_columns((p,)) for f, p in zip(self.factors, x, strict=True))
        return self._products(columns, axes=(0,))

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        if order:
            raise TypeError(
                "derivative needs a fit of one predictor, but this fit's x is a tuple of several"
            )
        backend, m = backend_of(coef), max(p.high.shape[1] for p in x)
        info = backend.finfo(coef.dtype)
        # An image has too many points to hold every term at all of them. A callable needs all.
        footprint = 3 * info.itemsize * coef.shape[1] * batch_size((self, x))
        length = m if self.calls_user else backend.block_length(m, footprint)
        if length >= m:
            return combine(coef, self.columns(x, info.real))
        blocks = (_block(x, start, min(start + length, m)) for start in range(0, m, length))
        curves = [combine(coef, self.columns(block, info.real)) for block in blocks]
        return backend.xp.concat(curves, axis=1)

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        return self.series(coef, x, order)

    def expand(self, rows: Rows) -> Rows:
        """By the Kronecker product of the factors' changes of basis, less the missing terms.

        No polynomial expands into a higher degree, so none of those would be needed.
        """
        if not self.changes_basis:
            return rows
        backend, exact = backend_of(rows), isinstance(rows, Doubled)
        dtype = rows.high.dtype if isinstance(rows, Doubled) else rows.dtype
        real = backend.finfo(dtype).real
        ones = (identity(size, real, backend)[None, ...] for size in self._sizes())
        matrices = (
            factor.expand(Doubled.of(one) if exact else one)
            for factor, one in zip(self.factors, ones, strict=True)
        )
        matrix = self._products(matrices, axes=(1, 2))
        if isinstance(rows, Doubled):
            return (matrix[:, None, ...] * rows[..., None]).sum(axis=-2)
        return multiply(rows, backend.cast(matrix, dtype))

    def sqrt_scale(self) -> Array | None:
        scales = [factor.sqrt_scale() for factor in self.factors]
        if all(scale is None for scale in scales):
            return None
        return self._products(scales, axes=(1,))

    def without_callables(self) -> WorkingBasis:
        return self._replace(factors=tuple(f.without_callables() for f in self.factors))

    def tabulated(self, x: Predictors) -> WorkingBasis:
        factors = (f.tabulated((p,)) for f, p in zip(self.factors, x, strict=True))
        return self._replace(factors=tuple(factors))

    def _sizes(self) -> tuple[int, ...]:
        return tuple(len(factor.order_one) for factor in self.factors)

    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return factor_terms(self._sizes(), self.degrees)

    def _products(self, values: Iterable[Any], axes: tuple[int, ...]) -> Any:
        """Multiply the factors' `values`, whose terms lie along the `axes`. None stands for 1."""
        indices = zip(*self._terms(), strict=True)
        return _product(
            tree_map(_taking(index, axes), value)
            for index, value in zip(indices, values, strict=True)
            if value is not None
        )


def count_terms(variables: int, degrees: Sequence[int]) -> int:
    """The number of monomials that have one of these total degrees."""
    return sum(math.comb(degree + variables - 1, degree) for degree in degrees)


def _taking(index: Sequence[int], axes: tuple[int, ...]) -> Callable[[Array], Array]:
    def take(a: Array) -> Array:
        backend = backend_of(a)
        for axis in axes:
            a = backend.xp.take(a, backend.asarray(list(index)), axis=axis)
        return a

    return take


def _block(x: Predictors, start: int, stop: int) -> Predictors:
    return tree_map(lambda a: a if a.shape[1] == 1 else a[:, start:stop], x)


def _product(values: Iterable[Any]) -> Any:
    return functools.reduce(operator.mul, values)
