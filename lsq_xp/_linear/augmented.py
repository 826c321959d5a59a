"""Poses a penalised or constrained fit as plain least squares.

A penalty is more rows: L below A, each with the weight α and a right-hand side of zero.

Constraints are a change of basis: coef = x₀ + P·u, where x₀ meets them and P projects on their null
space (Björck, Numerical Methods for Least Squares Problems, section 5.1). P stays square, so that
no shape depends on a rank. The rows I - P then fix the part of u that P drops.
"""

from typing import NamedTuple

from .._arrays import as_divisor, identity, largest, multiply, vecmat
from .._backend import Array, backend_of, batch_size
from .._data import Observations, Weights
from .._linalg.matrices import Matrix, SharedMatrix
from .._linalg.problem import LeastSquares, default_rtol
from .._linalg.stacks import solve_stack
from .design import repays_table
from .regression import Regression


class Held(NamedTuple):
    """The working coefficients that are held at a bound, and their values; zero for the rest."""

    mask: Array
    values: Array


class Subspace(NamedTuple):
    """The coefficients `offset + u·basis` that meet the constraints."""

    offset: Array  # (signals or 1, n)
    projector: Array  # Pᵀ, (signals or 1, n, n), for coefficients times `scale`
    scale: Array  # of the columns, (signals or 1, n)
    constraints: Array  # how many of C's rows are independent

    @property
    def basis(self) -> Array:
        return self.projector / self.scale[:, None, :]

    def coefficients(self, u: Array) -> Array:
        return self.offset + vecmat(u, self.basis)


class Augmented(NamedTuple):
    problem: LeastSquares
    subspace: Subspace | None


def augment(
    fits: Regression, points: Observations, held: Held | None = None, *, signals: int = 1
) -> Augmented:
    """The problem of a tile, less its bounds. A shared matrix is to serve so many `signals`."""
    problem = fits.design.as_problem(points, whole=True)
    backend, (m, n), subspace = problem.backend, problem.shape, None
    xp, columns = backend.xp, problem.matrix.columns
    if fits.constraints is not None or held is not None:
        subspace = _subspace(fits, _column_scale(problem), held)
    if fits.alpha is not None:
        # A term that is only rounding noise must not be scaled up with the rest.
        noise = largest(backend.detach(columns)) < problem.column_floors()[:, None] * xp.min(
            problem.rtol
        )
        problem = problem._replace(
            matrix=Matrix(columns=backend.keep(~noise, columns)), bounded=(False,) * n
        )
        rows = xp.matrix_transpose(fits.in_working_terms(fits.penalty))
        problem = _with_rows(problem, rows, fits.alpha**0.5)
    if subspace is not None:
        columns = problem.matrix.columns
        problem = problem._replace(
            matrix=Matrix(columns=multiply(subspace.basis, columns)),
            b=problem.b - vecmat(subspace.offset, columns)[:, None, :],
            bounded=(fits.alpha is None,) * n,
        )
        # As long as a column of A is, so that they do not worsen the condition.
        rows = (identity(n, problem.dtype, backend) - subspace.projector) * m**0.5
        weight = None if problem.weights.is_binary else points.weights.normalised_sqrt()[1]
        problem = _with_rows(problem, rows, weight)
    columns = problem.matrix.columns
    if type(problem.matrix) is Matrix and columns.shape[0] == 1 and repays_table(signals, columns):
        problem = problem._replace(matrix=SharedMatrix.of(columns))
    return Augmented(problem, subspace)


def _column_scale(problem: LeastSquares) -> Array:
    """What brings each column to order one. A bounded term is so already, or is only noise."""
    backend = problem.backend
    size = largest(backend.detach(problem.matrix.columns))[..., 0]
    return as_divisor(backend.xp.maximum(size, problem.column_floors()), backend)


def _subspace(fits: Regression, scale: Array, held: Held | None) -> Subspace:
    backend, n, dtype = backend_of(scale), scale.shape[1], fits.samples.dtype
    xp, projector = backend.xp, identity(n, dtype, backend)[None, ...]
    offset, rank = backend.zeros((1, n), dtype), backend.zeros((1,), xp.int32)
    if held is not None:
        offset, projector = held.values, backend.keep(~held.mask[:, None, :], projector)
    if fits.constraints is not None:
        matrix = fits.in_working_terms(fits.constraints.matrix)
        rest = backend.cast(fits.constraints.values, dtype)
        rest = rest - vecmat(offset, xp.matrix_transpose(matrix))
        matrix = multiply(matrix / scale[:, None, :], projector)
        inverse, rank = _pseudo_inverse(matrix)
        offset = offset + vecmat(rest, inverse) / scale
        projector = projector - multiply(xp.matrix_transpose(matrix), inverse)
    return Subspace(offset, projector, scale, rank)


def _pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """A right inverse of C `(signals or 1, p, n)`, transposed, and the rank of C."""
    backend, (_, p, n) = backend_of(matrix), matrix.shape
    xp, size = backend.xp, as_divisor(largest(backend.detach(matrix)), backend)
    rtol = default_rtol(n, backend.finfo(matrix.dtype).eps)
    tall = xp.matrix_transpose(matrix / size) if p < n else matrix / size
    solution = solve_stack((tall, None), dtype=matrix.dtype, rtol=rtol, method="svd")
    return (xp.matrix_transpose(solution.x) if p < n else solution.x) / size, solution.rank


def _with_rows(
    problem: LeastSquares, rows: Array, sqrt_weight: Array | float | None
) -> LeastSquares:
    """The problem with the columns `rows` `(signals or 1, n, p)` below its own, aiming at zero."""
    backend, (m, n), p, weights = problem.backend, problem.shape, rows.shape[2], problem.weights
    xp = backend.xp

    def join(upper: Array, lower: Array) -> Array:
        count = batch_size((upper, lower))
        parts = (
            xp.broadcast_to(a, (count, *upper.shape[1:-1], length))
            for a, length in ((upper, m), (backend.cast(lower, upper.dtype), p))
        )
        return xp.concat(list(parts), axis=-1)

    one, sigma, given = backend.full((1, 1), 1, weights.dtype), weights.sigma, weights.weights
    if sqrt_weight is not None:
        sigma, given = weights.given()
        if sigma is not None:
            sigma = join(sigma, one / sqrt_weight)
        else:
            given = join(one if given is None else given, one * sqrt_weight * sqrt_weight)
    valid = None if weights.valid is None else join(weights.valid, one > 0)
    return problem._replace(
        matrix=Matrix(columns=join(problem.matrix.columns, rows)),
        b=join(backend.cast(problem.b, problem.dtype), 0 * one[None, ...]),
        weights=Weights(
            valid=valid, sigma=sigma, weights=given, count=weights.count + p, dtype=weights.dtype
        ),
        min_points=problem.min_points + p,
        shape=(m + p, n),
        block_length=m + p,
    )
