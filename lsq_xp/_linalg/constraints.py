"""Least squares on equality constraints, by a change of basis.

x = x₀ + Z·u, where x₀ meets the constraints and Z spans their null space (Björck, Numerical
Methods for Least Squares Problems, section 5.1). Z stays square, so that no shape depends on a
rank. A block of rows then holds at zero the entries of u that Z ignores.
"""

from typing import NamedTuple, Self

from .._arrays import as_divisor, identity, largest, multiply, vecmat
from .._backend import Array, backend_of, batch_size
from .centring import by_two_passes
from .chain import solve, with_status
from .elimination import eliminate
from .factors import DenseFactor
from .least_squares import Bounds, Constraints, LeastSquares, Rows, Solution
from .operators import DenseOperator, for_signals


class Held(NamedTuple):
    """The coefficients that are held at a bound, and their values; zero for the rest."""

    mask: Array
    values: Array
    change: Array | None  # as in `Bounds`

    @classmethod
    def by_equal(cls, bounds: Bounds | None) -> Self | None:
        if bounds is None or bounds.held is None:
            return None
        # A signal that has failed has no bounds left.
        backend = backend_of(bounds.held)
        mask = bounds.held & backend.xp.isfinite(bounds.lower)
        return cls(mask, backend.keep(mask, bounds.lower), bounds.change)

    def as_constraints(self, others: Constraints | None) -> Constraints:
        backend = backend_of(self.mask)
        matrix = backend.keep(self.mask[..., None], backend.xp.matrix_transpose(self.change))
        return Constraints(matrix, backend.cast(self.values, matrix.dtype)).joined(others)


class Subspace(NamedTuple):
    """The x = `offset` + u·`basis` that meet the constraints."""

    offset: Array  # (signals or 1, n)
    basis: Array  # Zᵀ, (signals or 1, n, n)
    scale: Array  # of u, beside x
    ignored: Array  # the entries of u, (signals or 1, n)

    @classmethod
    def of(cls, problem: LeastSquares, held: Held | None = None) -> Self:
        backend, n, dtype = problem.backend, problem.shape[1], problem.dtype
        xp, basis = backend.xp, identity(n, dtype, backend)[None, ...]
        # A term of order one is so already, or is only rounding.
        size = largest(backend.detach(problem.matrix).dense().columns)[..., 0]
        scale = pivot_scale(xp.maximum(size, problem._replace(penalty=None).column_floors()))
        none = backend.zeros((1, n), dtype)
        ignored, offset, constraints = none != 0, none, problem.constraints
        if held is not None and held.change is None:
            ignored, offset = held.mask, held.values
        elif held is not None:
            constraints = held.as_constraints(constraints)
        if constraints is not None:
            # In their own precision, since a change of basis may bring rows of C close together.
            matrix, values, _ = constraints
            offset, units, values = (backend.cast(a, matrix.dtype) for a in (offset, scale, values))
            rest = values - vecmat(offset, xp.matrix_transpose(matrix))
            found = eliminate(backend.keep(~ignored[:, None, :], matrix / units[:, None, :]))
            offset = offset + found.complete(xp.zeros_like(units), rest) / units
            basis = found.reduce(backend.cast(basis, matrix.dtype))
            offset, basis = backend.cast(offset, dtype), backend.cast(basis, dtype)
            ignored = ignored | found.basic
        basis = backend.keep(~ignored[..., None], basis / scale[:, None, :])
        return cls(offset, basis, scale, ignored)

    def expand(self, u: Array) -> Array:
        """The x of rows u `(signals, k, n)`."""
        return self.offset[:, None, :] + multiply(u, self.basis)

    def coordinates(self, directions: Array) -> Array:
        """The u of rows `(signals, k, n)` that lie in the null space."""
        return backend_of(directions).keep(
            ~self.ignored[:, None, :], directions * self.scale[:, None, :]
        )

    def reduce(self, problem: LeastSquares) -> LeastSquares:
        """The problem for u, which has no constraints."""
        backend, (m, n), penalty = problem.backend, problem.shape, problem.penalty
        offset, matrix = self.offset[:, None, :], problem.matrix.dense()
        columns = multiply(self.basis, matrix.columns)
        if penalty is not None:
            below = DenseOperator(columns=penalty.matrix.apply(self.basis))
            penalty = penalty._replace(matrix=below, target=-penalty.excess(offset))
        # As long as a column of A is, so that they do not worsen the condition.
        rows = backend.keep(self.ignored[..., None], identity(n, problem.dtype, backend) * m**0.5)
        heaviest = problem.heaviest()
        return problem._replace(
            matrix=for_signals(columns, batch_size(problem.weights)),
            b=problem.b - matrix.apply(offset),
            order_one=(True,) * n,
            penalty=penalty,
            eliminated=Rows(DenseOperator(columns=rows), heaviest * heaviest, heaviest),
            constraints=None,
        )

    def restore(self, solution: Solution) -> Solution:
        """The solution for x, from that for u."""
        edf = solution.rank if solution.edf is None else solution.edf
        backend = backend_of(edf)
        return solution._replace(
            coef=self.expand(solution.coef),
            factor=DenseFactor(rows=multiply(solution.factor.dense(), self.basis)),
            edf=edf - backend.cast(backend.count(self.ignored), edf.dtype),
        )


def solve_on_constraints(problem: LeastSquares, method: str, held: Held | None = None) -> Solution:
    """As `solve`, for one right-hand side. The factor and edf respect any constraints."""
    if problem.constraints is None and held is None:
        return solve(problem, method)
    subspace = Subspace.of(problem, held)
    solution = subspace.restore(solve(subspace.reduce(problem), method))
    # The solver has seen only b - A·x₀.
    data_norm, total_norm = by_two_passes(problem)
    solution = solution._replace(data_norm=data_norm, total_norm=total_norm)
    return with_status(solution, solution.status)


def pivot_scale(sizes: Array) -> Array:
    """The `sizes` of columns, as units in which the smallest are the first to be eliminated.

    None is so small that dividing by it leaves no room for other factors.
    """
    backend = backend_of(sizes)
    xp, top = backend.xp, as_divisor(largest(sizes), backend)
    tiny = backend.finfo(sizes.dtype).tiny
    return xp.maximum(sizes, xp.where(top < 1, top, 1) * tiny**0.5 + tiny)
