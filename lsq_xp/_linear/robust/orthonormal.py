"""A tile of weighted problems, in coordinates z in which each design is orthonormal."""

from typing import NamedTuple

from ..._arrays import (
    batch_first,
    batch_last,
    identity,
    largest,
    multiply,
    nonzero,
    vecmat,
)
from ..._backend import Array, backend_of
from ..._data import Observations
from ..._linalg.cholesky import semidefinite_inverse_cholesky
from ..._linalg.matrices import Matrix
from ..._linalg.triangular import matvec, rmatvec
from ..design import LinearProblem


class Orthonormal(NamedTuple):
    """The residuals are b - z·Q. Gaps are zeros in both, and dependent terms zero rows of Q."""

    q: Array  # (signals, terms, points)
    b: Array  # (signals, points)
    valid: Array
    count: Array  # of the points valid, as floats
    independent: Array  # (signals, terms): the rows of Q that are not zero

    def fitted(self, z: Array) -> Array:
        return vecmat(z, self.q)

    def residual(self, z: Array) -> Array:
        return self.b - self.fitted(z)

    def project(self, values: Array) -> Array:
        backend = backend_of(values)
        return vecmat(values, backend.xp.matrix_transpose(self.q))

    def inverse(self, weight: Array) -> Array:
        """A factor for `solve` of Q·diag(weight)·Qᵀ. Directions lost in its rounding stay still."""
        gram = backend_of(weight).contiguous(Matrix(columns=self.q).gram(weight))
        return semidefinite_inverse_cholesky(gram, 4 * self.q.shape[1])


def solve(inverse: Array, rhs: Array) -> Array:
    return batch_first(matvec(inverse, rmatvec(inverse, batch_last(rhs))))


class Scales(NamedTuple):
    """What takes z back to coefficients, and b to √weight × y."""

    factor: Array  # (signals, terms, terms)
    y: Array  # (signals, 1)
    sqrt_weight: Array  # (signals, 1)

    def coefficients(self, z: Array) -> Array:
        return vecmat(z, self.factor) * self.y


def orthonormalise(fits: LinearProblem, factor: Array, good: Array) -> tuple[Orthonormal, Scales]:
    """`factor` is that of the least-squares fit. Signals that are not `good` become all gaps."""
    backend, points = backend_of(good), Observations.of(fits.samples.only(good))
    xp, y = backend.xp, points.y()
    columns = fits.design.as_problem(points, whole=True).matrix.columns
    if columns.shape[0] != 1:
        columns = backend.keep(good[:, None, None], columns)
    sqrt_weight, weight_scale = points.sqrt_weight()
    # Midway between the extremes, so that neither a wild outlier nor the rest leaves the range.
    size = backend.detach(xp.abs(y))
    y_scale = xp.sqrt(nonzero(largest(size))) * xp.sqrt(least_nonzero(size))[:, None]
    factor = factor * weight_scale[..., None]
    system = Orthonormal(
        q=multiply(factor, columns) * sqrt_weight[:, None, :],
        b=y / y_scale * sqrt_weight,
        valid=points.valid,
        count=backend.cast(points.weights.count, y.dtype),
        independent=xp.any(factor != 0, axis=-1),
    )
    return system, Scales(factor, y_scale, weight_scale)


def least_nonzero(size: Array) -> Array:
    """The least positive value in each row, or 1."""
    backend = backend_of(size)
    least = backend.xp.min(backend.xp.where(size == 0, float("inf"), size), axis=-1)
    return backend.xp.where(least == float("inf"), 1, least)


def order_statistics(values: Array, among: Array, *ranks: Array) -> list[Array]:
    """The order statistics `(signals,)` of each row's `values`, counting only those `among`."""
    backend = backend_of(values)
    xp = backend.xp
    index = xp.stack(ranks, axis=1)
    found = backend.order_statistics(values, among, xp.where(index < 0, 0, index))
    found = backend.keep(xp.isfinite(found), found)
    return [found[:, k] for k in range(len(ranks))]


def projector(independent: Array, like: Array) -> Array:
    """The identity `(signals, terms, terms)` on the independent terms."""
    backend = backend_of(like)
    return backend.keep(independent[..., None], identity(independent.shape[1], like.dtype, backend))
