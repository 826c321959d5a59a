"""Poses a penalised or constrained fit as plain least squares.

A penalty is more rows: L below A, each with the weight α and a right-hand side of zero.

Constraints are a change of basis: coef = x₀ + Z·u, where x₀ meets them and Z spans their null space
(Björck, Numerical Methods for Least Squares Problems, section 5.1). Z stays square, so that no
shape depends on a rank. More rows then hold at zero the entries of u that Z ignores.
"""

from typing import NamedTuple

from .._arrays import as_divisor, identity, largest, multiply, vecmat
from .._backend import Array, backend_of, batch_size
from .._data import Observations, Weights
from .._linalg.elimination import eliminate
from .._linalg.matrices import Matrix, SharedMatrix
from .._linalg.problem import LeastSquares
from .design import repays_table
from .regression import Regression


class Held(NamedTuple):
    """The working coefficients that are held at a bound, and their values; zero for the rest."""

    mask: Array
    values: Array


class Subspace(NamedTuple):
    """The coefficients `offset + u·basis` that meet the constraints."""

    offset: Array  # (signals or 1, n)
    basis: Array  # Zᵀ, (signals or 1, n, n)
    scale: Array  # of u, beside the coefficients
    ignored: Array  # the entries of u, (signals or 1, n)
    constraints: Array  # how many of C's rows are independent

    def coefficients(self, u: Array) -> Array:
        return self.offset + vecmat(u, self.basis)

    def coordinates(self, coef: Array) -> Array:
        return backend_of(coef).keep(~self.ignored, (coef - self.offset) * self.scale)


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
        floors = problem.column_floors()[:, None] * problem.rtol[:, None, None]
        noise = largest(backend.detach(columns)) < floors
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
        rows = (
            backend.keep(subspace.ignored[..., None], identity(n, problem.dtype, backend)) * m**0.5
        )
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
    return pivot_scale(backend.xp.maximum(size, problem.column_floors()))


def pivot_scale(sizes: Array) -> Array:
    """The `sizes` of columns, as units in which the faintest are the first to be eliminated.

    None is so small that dividing by it leaves no room for other factors.
    """
    backend = backend_of(sizes)
    xp, top = backend.xp, as_divisor(largest(sizes), backend)
    tiny = backend.finfo(sizes.dtype).tiny
    return xp.maximum(sizes, xp.where(top < 1, top, 1) * tiny**0.5 + tiny)


def _subspace(fits: Regression, scale: Array, held: Held | None) -> Subspace:
    backend, n, dtype = backend_of(scale), scale.shape[1], fits.samples.dtype
    xp, basis = backend.xp, identity(n, dtype, backend)[None, ...]
    none = backend.zeros((1, n), dtype)
    (ignored, offset), rank = held or (none != 0, none), backend.zeros((1,), xp.int32)
    if fits.constraints is not None:
        # In their own precision, since a change of basis may bring rows of C close together.
        matrix, values, _ = fits.constraints
        wide = xp.result_type(matrix.dtype, dtype)
        matrix, offset, units = (
            backend.cast(a, wide) for a in (fits.in_working_terms(matrix, wide), offset, scale)
        )
        rest = backend.cast(values, wide) - vecmat(offset, xp.matrix_transpose(matrix))
        matrix = backend.keep(~ignored[:, None, :], matrix / units[:, None, :])
        found = eliminate(matrix)
        offset = backend.cast(offset + found.complete(xp.zeros_like(units), rest) / units, dtype)
        basis = backend.cast(found.reduce(backend.cast(basis, wide)), dtype)
        ignored, rank = ignored | found.basic, backend.count(found.basic)
    basis = backend.keep(~ignored[..., None], basis / scale[:, None, :])
    return Subspace(offset, basis, scale, ignored, rank)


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
