"""How large residuals are: their robust scale, their rounding, and an M-estimator's σ̂."""

from .._arrays import largest, nonzero, norm
from .._backend import Array, backend_of
from .order import middles
from .quantisation import Points, tying_step

NORMAL_MAD = 0.6744897501960817  # the median of |r| for a standard normal r
# The fit and the sum of its terms each leave a few roundings of the largest y in a residual.
_ROUNDINGS = 32


def median_scale(residual: Array, points: Points, count: Array) -> tuple[Array, Array]:
    """The scale `(signals, 1)` that the median |residual| implies, and its gradient."""
    backend = backend_of(residual)
    xp, constant, valid = backend.xp, backend.detach(residual), points.valid
    size = xp.abs(constant)
    low, high = _middles(size, valid, count)
    hits = [valid & (size == middle) for middle in (low, high)]
    least = _least_scale(constant, points, hits[1], low + high)
    follows = backend.cast((low + high) / (2 * NORMAL_MAD) >= least, size.dtype)
    ties = (nonzero(backend.cast(backend.count(hit), size.dtype))[:, None] for hit in hits)
    first, second = (
        backend.keep(hit, follows / (2 * NORMAL_MAD * k)) for hit, k in zip(hits, ties, strict=True)
    )
    share = first + second
    gradient = xp.where(constant < 0, -share, share)
    return xp.where(follows > 0, backend.dot(gradient, residual, -1)[:, None], least), gradient


def constant_scale(residual: Array, points: Points, count: Array) -> Array:
    """The same scale, where no derivative is wanted."""
    xp = backend_of(residual).xp
    size = xp.abs(residual)
    low, high = _middles(size, points.valid, count)
    least = _least_scale(residual, points, points.valid & (size == high), low + high)
    return xp.maximum((low + high) / (2 * NORMAL_MAD), least)


def _middles(size: Array, valid: Array, count: Array) -> list[Array]:
    return [a[:, None] for a in middles(size, valid, count)]


def _least_scale(residual: Array, points: Points, typical: Array, twice_median: Array) -> Array:
    """A residual that rounds to nothing may be half a step, so the median counts as no less."""
    return tying_step(residual, points, typical, twice_median) / (2 * NORMAL_MAD)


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


def sigma_reweighted(residual: Array, weights: Array, count: Array, edf: Array) -> Array:
    """σ̂ for the factor of the final `weights` ψ(r) / r, where those are ψ' too; or -1.

    On noise of one size, the sandwich is that factor's covariance times Σψ² / Σψ' (Newey and
    Powell, Econometrica 55, 1987). As in HC3, each residual is first made that of a point left
    out, here for a design in which only the weights tell the leverages apart. With equal weights,
    σ̂² is rss / dof.
    """
    xp, dof = backend_of(residual).xp, count - edf
    total, spare = nonzero(xp.sum(weights, axis=-1)), xp.where(dof > 0, dof, 1)
    left_out = residual * (1 + weights * (count / total * edf / spare)[:, None])
    return xp.where(dof > 0, norm(weights * left_out) * xp.sqrt(spare / nonzero(count) / total), -1)
