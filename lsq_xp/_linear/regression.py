"""A batch of linear fits with all that may restrict them: a penalty, constraints and bounds."""

from typing import NamedTuple, Self

from .._arrays import multiply, vecmat
from .._backend import Array, DType, Node, backend_of, tree_map
from .._basis.working import change_of_basis
from .._data import Observations, Range, Samples, fill_gaps
from .design import Design, LinearProblem


class Constraints(NamedTuple):
    """C·coef = d, in the user's terms and the widest precision."""

    matrix: Array  # (1, p, n)
    values: Array  # (signals or 1, p)
    #: With bounds, working coefficients within them that meet these, `(signals or 1, n)`.
    feasible: Array | None = None


class Bounds(NamedTuple):
    """On the working coefficients, each `(signals or 1, n)`."""

    lower: Array
    upper: Array


class Regression(Node):
    """Minimise ‖√W·(y - A·coef)‖² + α‖L·coef‖², subject to the constraints and bounds."""

    samples: Samples
    design: Design
    alpha: Array | None  # (signals or 1, 1)
    #: L, `(1, p, n)`, in the user's terms. A `banded` problem has only the `order` of L = Δ^order.
    penalty: Array | None
    constraints: Constraints | None
    bounds: Bounds | None
    #: Of the residuals, for a robust loss or for clipping, `(signals or 1, 1)`.
    scale: Array | None
    order: int
    #: Whether the basis is a lone spline, whose matrices are never formed in full.
    banded: bool
    method: str
    _static = ("order", "banded", "method")

    @property
    def is_plain(self) -> bool:
        """Whether it is least squares on a dense matrix, and no more."""
        return not self.banded and self.alpha is None and not (self.constraints or self.bounds)

    @property
    def plain(self) -> LinearProblem:
        return LinearProblem(self.samples, self.design)

    def on_domain(self, domain: Range | None) -> Self:
        if domain is None:
            return self
        return self._replace(design=self.design.on_domain(domain).with_shared_matrix(self.samples))

    def in_double_precision(self) -> Self:
        """The same real problem, to be solved in float64 if the device has it."""
        backend, design = backend_of(self.design.rtol), self.design
        if not backend.has_float64() or self.samples.dtype == (wide := backend.xp.float64):
            return self
        samples = self.samples._replace(dtype=wide)
        given = design.rtol, self.alpha, self.bounds
        rtol, alpha, bounds = tree_map(lambda a: backend.cast(a, wide), given)
        design = design._replace(rtol=rtol, matrix=None, undefined=None)
        if self.design.matrix is not None:
            design = design.with_shared_matrix(samples)
        return self._replace(samples=samples, design=design, alpha=alpha, bounds=bounds)

    def footprint(self, vectors: int) -> int:
        """Bytes per signal, for that many vectors of points beside what a solve needs."""
        m, n = self.samples.y.shape[1], len(self.design.bounded)
        itemsize = backend_of(self.design.rtol).finfo(self.samples.dtype).itemsize
        if self.banded:
            return itemsize * (vectors + 8) * (m + n)
        return self.plain.footprint(vectors + 4, 3, whole=True)

    def in_working_terms(self, rows: Array, dtype: DType = None) -> Array:
        """Rows `(1, p, n)` that multiply the user's coefficients, for the working ones instead."""
        backend, basis = backend_of(rows), self.design.basis
        if basis.changes_basis:
            change = change_of_basis(basis, rows.shape[2], rows.dtype, backend)
            rows = multiply(rows, backend.xp.matrix_transpose(change))
        return backend.cast(rows, self.samples.dtype if dtype is None else dtype)

    def penalised(self, coef: Array) -> Array:
        """L·coef, `(signals, p)`."""
        if not self.banded:
            rows = self.in_working_terms(self.penalty)
            return vecmat(coef, backend_of(rows).xp.matrix_transpose(rows))
        for _ in range(min(self.order, coef.shape[1])):
            coef = coef[:, 1:] - coef[:, :-1] if coef.shape[1] > 1 else coef[:, :0]
        return coef

    def residuals(self, points: Observations, coef: Array) -> Array:
        """√weight × (y - curve) for a tile, with zeros at the gaps."""
        backend, valid = backend_of(coef), points.weights.valid
        if self.banded:
            x = self.samples.x
            if valid is not None:
                shared = x[0].high.shape[0] == 1
                x = fill_gaps(x, backend.xp.any(valid, axis=0, keepdims=True) if shared else valid)
            curve = self.design.basis.series(coef, x)
        else:
            matrix, y = (
                self.design.as_problem(points, whole=True).matrix,
                self.samples.y[:, None, :],
            )
            curve = matrix.apply(coef[:, None, :], like=y)[:, 0, :]
        return weigh(points, backend.cast(self.samples.y, curve.dtype) - curve)


def weigh(points: Observations, values: Array) -> Array:
    """√weight × `values`, with zeros at the gaps."""
    weights = points.weights
    values = values if weights.valid is None else backend_of(values).keep(weights.valid, values)
    return values if weights.is_binary else weights.sqrt() * values
