"""How large residuals are: their robust scale, their rounding, and an M-estimator's σ̂."""

from .._arrays import largest, nonzero
from .._backend import Array, backend_of

NORMAL_MAD = 0.6744897501960817  # the median of |r| for a standard normal r
# The fit and the sum of its terms each leave a few roundings of the largest y in a residual.
_ROUNDINGS = 32


def order_statistics(values: Array, among: Array, *ranks: Array) -> list[Array]:
    """The order statistics `(signals,)` of each row's `values`, counting only those `among`."""
    backend = backend_of(values)
    xp = backend.xp
    index = xp.stack(ranks, axis=1)
    found = backend.order_statistics(values, among, xp.where(index < 0, 0, index))
    found = backend.keep(xp.isfinite(found), found)
    return [found[:, k] for k in range(len(ranks))]


def median_scale(residual: Array, valid: Array, count: Array) -> tuple[Array, Array]:
    """The scale `(signals, 1)` that the median |residual| implies, and its gradient."""
    backend = backend_of(residual)
    xp, constant = backend.xp, backend.detach(residual)
    size = xp.abs(constant)
    middles = order_statistics(size, valid, (count - 1) // 2, count // 2)
    hits = [backend.cast(valid & (size == middle[:, None]), size.dtype) for middle in middles]
    share = sum(hit / nonzero(xp.sum(hit, axis=-1, keepdims=True)) for hit in hits)
    gradient = xp.where(constant < 0, -share, share) / (2 * NORMAL_MAD)
    return backend.dot(gradient, residual, -1)[:, None], gradient


def least_nonzero(size: Array) -> Array:
    """The least positive value in each row, or 1."""
    backend = backend_of(size)
    least = backend.xp.min(backend.xp.where(size == 0, float("inf"), size), axis=-1)
    return backend.xp.where(least == float("inf"), 1, least)


def rounding_level(y: Array) -> Array:
    """The size `(signals, 1)` under which a residual of √weight × y may be only rounding."""
    return _ROUNDINGS * backend_of(y).finfo(y.dtype).eps * largest(y)


def sigma_h1(psi_norm: Array, curvature: Array, squares: Array, count: Array, rank: Array) -> Array:
    """Huber's estimate H1 of σ̂ for any ψ, from ‖ψ‖, Σψ' and Σψ'²; -1 where there is none.

    Huber and Ronchetti, Robust Statistics, section 7.6.
    """
    backend = backend_of(psi_norm)
    curvature, squares, count, rank = (
        backend.cast(a, psi_norm.dtype) for a in (curvature, squares, count, rank)
    )
    mean = nonzero(curvature) / nonzero(count)
    dof = backend.xp.where(count <= rank, 1, count - rank)
    correction = 1 + rank / nonzero(count) * (squares / nonzero(count) / (mean * mean) - 1)
    sigma_hat = correction * psi_norm / (mean * dof**0.5)
    return backend.xp.where((count <= rank) | (curvature <= 0), -1, sigma_hat)
