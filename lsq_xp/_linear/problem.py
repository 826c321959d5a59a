"""A batch of linear fits, and how a tile of it becomes a least-squares problem."""

from typing import Any, Self

from .._arrays import widest_float
from .._backend import Array, Backend, DType, Node, backend_of, batch_size, tree_map
from .._basis import WorkingBasis
from .._data import Observations, Range, Samples, uses_any
from .._linalg.least_squares import (
    UNRESTRICTED,
    Bounds,
    Constraints,
    LeastSquares,
    Rows,
    default_rtol,
)
from .design import BlockedOperator, in_working_terms, in_working_units, working_bounds
from .options import Options
from .plan import Plan, plan_for


class Problem(Node):
    """Minimise the loss of √W·(y - A·coef), plus α‖L·coef‖², within the constraints and bounds.

    The leaves have a row for each signal, or one for all.
    """

    samples: Samples
    basis: WorkingBasis
    rtol: Array  # (signals or 1,), as in `LeastSquares`
    #: Of the residuals, for a robust loss or for clipping, `(signals or 1, 1)`.
    scale: Array | None
    alpha: Array | None  # (signals or 1, 1)
    penalty: Any  # L as an operator, in the user's terms
    constraints: Constraints | None  # in the user's terms
    bounds: Bounds | None  # likewise, and in the widest precision
    #: The design, if all the signals share it, and the points where its terms are not finite.
    matrix: Any
    undefined: Array | None
    plan: Plan
    min_points: int
    dtype: DType  # of the result; that of the samples is the precision of the arithmetic
    backend: Backend

    _static = ("plan", "min_points", "dtype", "backend")

    @classmethod
    def of(
        cls,
        samples: Samples,
        basis: WorkingBasis,
        options: Options,
        scale: Array | None = None,
        error: Array | None = None,
    ) -> Self:
        """With no restrictions yet. `error` is that of the terms, if x is too coarse for them."""
        backend, plan = backend_of(samples.y), plan_for(options, samples, basis)
        xp, info, n = backend.xp, backend.finfo(samples.dtype), plan.terms
        rtol = backend.full((1,), default_rtol(n, info.eps), info.real)
        if error is not None:
            error = backend.cast(error[:, 0], info.real)
            rtol = rtol + xp.where(error < info.eps**0.5, error, info.eps**0.5)
        # In compiled code a changed closure would go unseen, and so would its derivatives.
        if not basis.is_built_in and (backend.traces_closures() or batch_size(samples.x) == 1):
            basis = basis.tabulated(samples.x)
        unset: dict[str, Any] = dict.fromkeys(_UNSET)
        return cls(
            samples=samples,
            basis=basis,
            rtol=rtol,
            scale=scale,
            plan=plan,
            min_points=n,
            dtype=samples.dtype,
            backend=backend,
            **unset,
        )

    def prepared(self, *, shares_design: bool = True) -> Self:
        """In the precision of its arithmetic, and with the design that its signals share."""
        backend, plan, problem = self.backend, self.plan, self
        if plan.widens:
            wide = backend.finfo(widest_float(backend))
            dtype = wide.complex if backend.finfo(self.dtype).is_complex else wide.real
            rtol, alpha = tree_map(lambda a: backend.cast(a, wide.real), (self.rtol, self.alpha))
            samples = self.samples._replace(dtype=dtype)
            problem = self._replace(samples=samples, rtol=rtol, alpha=alpha)
        if not (plan.shares_design and shares_design):
            return problem
        real, signals = backend.finfo(self.dtype).real, self.samples.y.shape[0]
        shared = problem.samples.shared()
        matrix, undefined = plan.design.for_all(self.basis, shared, real, problem.rtol, signals)
        return problem._replace(matrix=matrix, undefined=undefined)

    def on_domain(self, domain: Range) -> Self:
        return self._replace(basis=self.basis.on_domain(domain), matrix=None, undefined=None)

    def without(self, points: Array | None) -> Self:
        return self if points is None else self._replace(samples=self.samples.without(points))

    def observe(self) -> Observations:
        return Observations.of(self.plan.design.arrange(self.samples, self.matrix), self.undefined)

    def data(self, points: Observations | None = None, *, whole: bool = False) -> LeastSquares:
        """A tile's y and weights. A long signal comes in blocks, unless it is wanted `whole`."""
        points = points or self.observe()
        samples, order_one, m = points.samples, self.basis.order_one, self.samples.y.shape[1]
        return LeastSquares(
            weights=points.weights,
            matrix=None,
            b=samples.y[:, None, :],
            invalid=points.invalid,
            rtol=self.rtol,
            order_one=order_one,
            min_points=self.min_points,
            shape=(m, self.plan.terms),
            block_length=m if whole else self.plan.block_length,
            dtype=samples.dtype,
            backend=self.backend,
            **UNRESTRICTED,
        )

    def pose(self, points: Observations | None = None, *, whole: bool = False) -> LeastSquares:
        """The least-squares problem of a tile, in its working coefficients."""
        points = points or self.observe()
        system, design, basis = self.data(points, whole=whole), self.plan.design, self.basis
        backend, matrix, invalid, dtype = system.backend, self.matrix, points.invalid, system.dtype
        x, valid = self.samples.x, points.weights.valid
        if system.block_length < system.shape[0]:
            matrix = BlockedOperator(
                columns=None,
                basis=basis,
                x=x,
                valid=valid,
                rtol=self.rtol,
                design=design,
                dtype=dtype,
            )
        elif matrix is None:
            real = backend.finfo(self.dtype).real
            matrix, undefined = design.at(basis, x, valid, real, dtype, self.rtol)
            invalid = invalid if undefined is None else invalid | uses_any(points.valid, undefined)

        penalty, constraints = None, self.constraints
        if self.alpha is not None:
            penalty = Rows.of(design.working_penalty(self.penalty, basis, dtype), self.alpha)
        if constraints is not None:
            wide = backend.xp.result_type(constraints.matrix.dtype, dtype)
            constraints = constraints._replace(
                matrix=in_working_terms(constraints.matrix, basis, wide),
                feasible=tree_map(lambda a: in_working_units(a, basis), constraints.feasible),
            )
        return system._replace(
            matrix=matrix,
            invalid=invalid,
            penalty=penalty,
            constraints=constraints,
            bounds=self.bounds and working_bounds(self.bounds, basis, dtype),
        )


_UNSET = "alpha", "penalty", "constraints", "bounds", "matrix", "undefined"
