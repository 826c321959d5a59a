"""The public penalties, `Ridge` and `Roughness`."""

import math
from collections.abc import Callable
from typing import Any

from .._arrays import identity, read_numbers, read_without_times, to_rows
from .._backend import Array, Backend, DType, Node, backend_of, host, is_foreign
from .._basis import Basis
from .._basis.parameter import Parameter
from .._checks import check_integer, check_terms, length_of

# Past this the differences' own rounding, 2**order times eps, leaves single precision nothing.
_HIGHEST_ORDER = 20


class Penalty(Node):
    """Adds α‖L·coef‖² to the cost of a fit."""

    #: None if generalised cross-validation is to find it.
    _alpha: Parameter | None

    @property
    def alpha(self) -> Any:
        """The weight of the penalty, as it was given."""
        return "gcv" if self._alpha is None else self._alpha.value

    def _alpha_text(self) -> str:
        return repr("gcv" if self._alpha is None else self._alpha)

    def _batches(self) -> dict[str, tuple[int, ...]]:
        return {} if self._alpha is None else self._alpha.batch()

    def _with_operands(self, part: Callable[[Array, int], Any]) -> "Penalty":
        """This penalty with `part(array, core axes)` in place of each array."""
        if self._alpha is None or self._alpha.array is None:
            return self
        return self._replace(_alpha=self._alpha._replace(array=part(self._alpha.array, 0)))

    def _alpha_rows(self, backend: Backend, batch: tuple[int, ...], real: DType) -> Array:
        """`(signals or 1, 1)`."""
        if self._alpha is None or self._alpha.array is None:
            return backend.full((1, 1), (self._alpha and self._alpha.number) or 0, real)
        alpha = backend.cast(host.move(self._alpha.array, backend), real)
        return backend.take_rows(to_rows(alpha[..., None], batch))

    def _difference_order(self) -> int | None:
        """The k for which L is Δᵏ on a lone spline, if there is one."""
        raise NotImplementedError

    def _rows(self, basis: Basis, backend: Backend, real: DType) -> Array:
        """L, `(rows, n)`."""
        raise NotImplementedError


class Ridge(Penalty):
    """Adds α‖L·coef‖² to the cost of a linear fit, which draws the coefficients towards zero.

    Parameters
    ----------
    alpha : number, array with one value per signal, or "gcv"
        The weight α, which is not negative. `"gcv"` gives each signal the α that minimises
        N·rss / (N - edf)², where N is the number of its points. It prefers a minimum that leaves
        N / 4 or more in `dof`, and warns if it takes another.
    matrix : array, shape (p, n), optional
        L. By default it is the identity, less a built-in constant term or the intercept.

    Notes
    -----
    The penalty is on the coefficients as they are reported, so it depends on their units.
    """

    matrix: Array | None

    def __init__(self, alpha: Any, matrix: Any = None) -> None:
        self.__setstate__({"_alpha": _read_alpha(alpha), "matrix": _read_matrix(matrix)})

    def __repr__(self) -> str:
        shape = getattr(self.matrix, "shape", None)
        matrix = "" if shape is None else f", matrix=<array of shape {tuple(shape)}>"
        return f"Ridge({self._alpha_text()}{matrix})"

    def _with_operands(self, part: Callable[[Array, int], Any]) -> Penalty:
        penalty = super()._with_operands(part)
        return penalty if self.matrix is None else penalty._replace(matrix=part(self.matrix, 2))

    def _difference_order(self) -> int | None:
        return 0 if self.matrix is None else None

    def _rows(self, basis: Basis, backend: Backend, real: DType) -> Array:
        n, constant = len(basis), basis._constant()
        if self.matrix is None:
            rows = identity(n, real, backend)
            kept = backend.asarray([k for k in range(n) if k != constant], backend.arange(0).dtype)
            return backend.xp.take(rows, kept, axis=0)
        if self.matrix.shape[1] != n:
            raise ValueError(
                f"the matrix of penalty has shape {tuple(self.matrix.shape)}, but it must have a "
                f"column for each of the {n} terms"
            )
        rows = read_numbers(self.matrix, "matrix", backend)
        is_complex = backend.finfo(rows.dtype).is_complex
        return backend.cast(rows, backend.finfo(real).complex if is_complex else real)


class Roughness(Penalty):
    """Adds α times the squared differences of neighbouring coefficients, which smooths a spline.

    The differences run over the terms of each spline, in both directions of a product, or over all
    the terms if there is no spline. With `BSpline(x, degree=1)` this is Whittaker's smoother, and
    with fewer knots a P-spline (Eilers and Marx, Statistical Science 11, 1996).

    Parameters
    ----------
    alpha : number, array with one value per signal, or "gcv"
        As for `Ridge`.
    order : int
        Of the differences. A large α leaves a polynomial of degree `order - 1`.
    """

    order: int
    _static = ("order",)

    def __init__(self, alpha: Any, order: int = 2) -> None:
        order = check_integer("order", order, least=0, most=_HIGHEST_ORDER)
        self.__setstate__({"_alpha": _read_alpha(alpha), "order": order})

    def __repr__(self) -> str:
        return f"Roughness({self._alpha_text()}, order={self.order})"

    def _difference_order(self) -> int:
        return self.order

    def _rows(self, basis: Basis, backend: Backend, real: DType) -> Array:
        return basis._differences(self.order, backend, real)


def check_penalty(penalty: Any) -> Penalty:
    if not isinstance(penalty, Ridge | Roughness):
        raise TypeError(f"penalty must be Ridge(alpha) or Roughness(alpha), not {penalty!r:.60}")
    return penalty


def _read_alpha(alpha: Any) -> Parameter | None:
    if isinstance(alpha, str | bool) or alpha is None:
        if alpha != "gcv":
            raise ValueError(f"alpha must be a number, an array or 'gcv', not {alpha!r:.60}")
        return None
    read_without_times(alpha.data if hasattr(alpha, "dims") else alpha, "alpha")
    parameter = Parameter.of(alpha, "alpha")
    number, array = parameter.number, parameter.array
    if array is not None and array.ndim == 0 and backend_of(array).is_concrete(array):
        number = float(backend_of(array).detach(array))
    if number is not None and not 0 <= number < math.inf:
        raise ValueError(f"alpha must be finite and not negative, but it is {number}")
    return parameter


def _read_matrix(matrix: Any) -> Array | None:
    if matrix is None:
        return None
    check_terms("matrix", length_of(matrix) if hasattr(matrix, "shape") else 0)
    rows = read_without_times(matrix, "matrix").filled()
    if rows.ndim != 2:
        raise ValueError(f"matrix must have shape (p, n), but its shape is {tuple(rows.shape)}")
    backend = backend_of(rows)
    if not (is_foreign(rows) and backend.lazy) and backend.is_concrete(rows):
        with backend.active():
            if backend.any(~backend.xp.isfinite(rows)):
                raise ValueError("matrix must be finite, but it holds NaN or infinity")
    return host.frozen_copy(rows)
