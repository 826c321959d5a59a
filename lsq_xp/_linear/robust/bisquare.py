"""Tukey's bisquare loss, which gives no weight to a residual beyond 4.685 scales.

With u = r / limit, ψ(r) = r·(1 - u²)² inside the limit. Beaton and Tukey, Technometrics 16 (1974).
"""

from ..._arrays import nonzero
from ..._backend import Array, backend_of

BISQUARE_C = 4.685


def weight(residual: Array, limit: Array) -> Array:
    """ψ(r) / r."""
    rest = 1 - _squared_share(residual, limit)
    return rest * rest


def curvature(residual: Array, limit: Array) -> Array:
    """ψ'(r), which is negative for a residual near the limit."""
    u2 = _squared_share(residual, limit)
    return (1 - u2) * (1 - 5 * u2)


def cost(residual: Array, limit: Array) -> Array:
    """Twice the loss at each point, so that it is r² for a small r."""
    u2 = _squared_share(residual, limit)
    return (limit * u2) * limit * (1 - u2 + u2 * u2 / 3)


def _squared_share(residual: Array, limit: Array) -> Array:
    """u², up to one. A limit of zero keeps only the residuals that are zero."""
    backend = backend_of(residual)
    inside = backend.xp.abs(residual) <= limit
    share = backend.keep(inside, residual) / nonzero(limit)
    return backend.xp.where(inside, share * share, 1)


def sigma_h1(psi_norm: Array, curvature: Array, squares: Array, count: Array, rank: Array) -> Array:
    """Huber's estimate H1 of σ̂ for any ψ, from ‖ψ‖, Σψ' and Σψ'²; -1 where there is none.

    Huber and Ronchetti, Robust Statistics, section 7.6.
    """
    backend = backend_of(psi_norm)
    curvature, squares, count, rank = (
        backend.cast(a, psi_norm.dtype) for a in (curvature, squares, count, rank)
    )
    mean, dof = (
        nonzero(curvature) / nonzero(count),
        backend.xp.where(count <= rank, 1, count - rank),
    )
    correction = 1 + rank / nonzero(count) * (squares / nonzero(count) / (mean * mean) - 1)
    sigma_hat = correction * psi_norm / (mean * dof**0.5)
    return backend.xp.where((count <= rank) | (curvature <= 0), -1, sigma_hat)
