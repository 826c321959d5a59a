"""The result of `approximate`."""

from typing import Any

from .._backend import Array, Node
from .._basis import Basis
from .._linalg.status import is_ok
from .._result import Fit


class Approximation(Node):
    """The best approximations of a batch of functions. Immutable, callable, and a JAX pytree.

    Attributes
    ----------
    coef : array, shape (*batch, n)
    basis : Basis
        The basis, with its domain filled in.
    error : array, shape batch
        The root of the weighted integral of the squared error.
    status : integer array, shape batch
        Each function's `Status`: `NOT_CONVERGED` if its integrals did not reach rounding level.
    """

    coef: Array
    basis: Basis
    error: Array
    status: Array
    _fit: Fit | None  # evaluates in the working basis, where `coef` is not in it

    @property
    def ok(self) -> Array:
        """Whether each function's status is `OK`."""
        return is_ok(self.status)

    def __call__(self, x: Any) -> Array:
        """The approximations at x `(..., m)`. A scalar x has no axis m."""
        return self.basis.evaluate(self.coef, x) if self._fit is None else self._fit(x)

    def __repr__(self) -> str:
        return f"Approximation({self.basis}, batch={tuple(getattr(self.status, 'shape', ()))})"
