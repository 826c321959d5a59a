"""A tile of weighted problems, in coordinates z in which each design is orthonormal."""

from typing import NamedTuple

from ..._arrays import batch_first, batch_last, identity, largest, multiply, nonzero
from ..._backend import Array, backend_of
from ..._linalg import normal
from ..._linalg.cholesky import cholesky
from ..._linalg.triangular import diagonal_of
from ..._samples import screen
from ..problem import Problem


class Whitened(NamedTuple):
    """The residuals are b - z·Q. Gaps are zeros in both, and dependent terms zero rows of Q."""

    q: Array  # (signals, terms, points)
    b: Array  # (signals, points)
    used: Array
    count: Array  # of the points used, as floats
    live: Array  # (signals, terms): the rows of Q that are not zero

    def fitted(self, z: Array) -> Array:
        return backend_of(z).row_products(z, self.q)

    def residual(self, z: Array) -> Array:
        return self.b - self.fitted(z)

    def project(self, values: Array) -> Array:
        backend = backend_of(values)
        return backend.row_products(values, backend.xp.matrix_transpose(self.q))

    def inverse(self, weight: Array) -> Array:
        """A factor for `solve` of Q·diag(weight)·Qᵀ. Directions lost in its rounding stay still."""
        backend, n = backend_of(weight), self.q.shape[1]
        xp, eps = backend.xp, backend.limits(weight.dtype).eps
        gram = backend.matmul(self.q * weight[:, None, :], xp.matrix_transpose(self.q))
        gram = backend.contiguous(batch_last(gram))
        return cholesky(gram, xp.sqrt(4 * n * eps * backend.detach(diagonal_of(gram))))[0]


def solve(inverse: Array, rhs: Array) -> Array:
    return batch_first(normal.colour(inverse, normal.whiten(inverse, batch_last(rhs))))


class Units(NamedTuple):
    """What takes z back to coefficients, and b to √weight × y."""

    factor: Array  # (signals, terms, terms)
    y: Array  # (signals, 1)
    root: Array  # (signals, 1)

    def coefficients(self, z: Array) -> Array:
        return backend_of(z).row_products(z, self.factor) * self.y


def whiten(problem: Problem, factor: Array, good: Array) -> tuple[Whitened, Units]:
    """`factor` is that of the least-squares fit. Signals that are not `good` become all gaps."""
    backend = backend_of(good)
    xp, points = backend.xp, screen(problem.samples.only(good))
    columns, y = problem.design_at(points).columns, points.y()
    if columns.shape[0] != 1:
        columns = backend.keep(good[:, None, None], columns)
    root_unit = nonzero(backend.detach(largest(points.root())))
    # Midway between the extremes, so that neither a wild outlier nor the rest leaves the range.
    size = backend.detach(xp.abs(y))
    y_unit = xp.sqrt(nonzero(largest(size))) * xp.sqrt(least_nonzero(size))[:, None]
    root, factor = points.root(root_unit), factor * root_unit[..., None]
    whitened = Whitened(
        q=multiply(factor, columns) * root[:, None, :],
        b=y / y_unit * root,
        used=points.used,
        count=backend.cast(points.tally(), y.dtype),
        live=xp.any(factor != 0, axis=-1),
    )
    return whitened, Units(factor, y_unit, root_unit)


def least_nonzero(size: Array) -> Array:
    """The least positive value in each row, or 1."""
    backend = backend_of(size)
    least = backend.xp.min(backend.fill(size == 0, float("inf"), size), axis=-1)
    return backend.fill(least == float("inf"), 1, least)


def ranked(values: Array, among: Array, *ranks: Array) -> list[Array]:
    """The order statistics `(signals,)` of each row's `values`, counting only those `among`."""
    backend = backend_of(values)
    xp = backend.xp
    ordered = xp.sort(backend.fill(~among, float("inf"), values), axis=-1, stable=False)
    index = backend.cast(xp.stack(ranks, axis=1), backend.arange(0).dtype)
    found = xp.take_along_axis(ordered, backend.fill(index < 0, 0, index), axis=-1)
    found = backend.keep(xp.isfinite(found), found)
    return [found[:, k] for k in range(len(ranks))]


def projector(live: Array, like: Array) -> Array:
    """The identity `(signals, terms, terms)` on the live terms."""
    backend = backend_of(like)
    return backend.keep(live[..., None], identity(live.shape[1], like.dtype, backend))
