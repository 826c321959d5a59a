"""Huber's loss: quadratic up to 1.345 scales, and linear beyond.

The optimum has Q·ψ(r) = 0, where ψ clips the residuals. That is piecewise linear in z, and so is
the median that sets the scale. Newton's method therefore lands on it exactly once it has the
right piece. Where a Newton step does not help, a step of reweighted least squares always does.

Huber and Ronchetti, Robust Statistics, chapter 7; Madsen and Nielsen, BIT 30 (1990).
"""

from typing import NamedTuple

from ..._arrays import nonzero, norm, sum_of_squares
from ..._backend import Array, Progress, Step, backend_of
from .orthonormal import Orthonormal, least_nonzero, order_statistics, solve

MOST_STEPS = 500
COST_POWER = 2
HUBER_K = 1.345
_DOUBLINGS = 8
NORMAL_MAD = 0.6744897501960817  # the median of |r| for a standard normal r


class _Clipping(NamedTuple):
    """Where a z stands."""

    residual: Array
    limit: Array  # (signals, 1): where the loss turns linear
    limit_gradient: Array  # the derivative of `limit` by each residual

    @property
    def clipped(self) -> Array:
        xp = backend_of(self.limit).xp
        return xp.where(self.inside, self.residual, self.sides * self.limit)

    @property
    def inside(self) -> Array:
        return backend_of(self.limit).xp.abs(self.residual) <= self.limit

    @property
    def sides(self) -> Array:
        return 1 - 2 * backend_of(self.limit).cast(self.residual < 0, self.limit.dtype)


def _clip(system: Orthonormal, residual: Array, scale: Array | None) -> _Clipping:
    backend = backend_of(residual)
    xp = backend.xp
    if scale is not None:
        return _Clipping(residual, HUBER_K * scale, xp.zeros_like(residual))
    scale, limit_gradient = median_scale(residual, system.valid, system.count)
    return _Clipping(residual, HUBER_K * scale, HUBER_K * limit_gradient)


def median_scale(residual: Array, valid: Array, count: Array) -> tuple[Array, Array]:
    """The scale `(signals, 1)` that the median |residual| implies, and its gradient."""
    backend = backend_of(residual)
    xp, still = backend.xp, backend.detach(residual)
    size = xp.abs(still)
    middles = order_statistics(size, valid, (count - 1) // 2, count // 2)
    hits = [backend.cast(valid & (size == middle[:, None]), size.dtype) for middle in middles]
    share = sum(hit / nonzero(xp.sum(hit, axis=-1, keepdims=True)) for hit in hits)
    limit_gradient = xp.where(still < 0, -share, share) / (2 * NORMAL_MAD)
    return backend.dot(limit_gradient, residual, -1)[:, None], limit_gradient


def _newton(system: Orthonormal, clipping: _Clipping, gradient: Array) -> Array:
    """The Jacobian is the inliers' Gram matrix, plus a term of rank one from the moving scale."""
    backend, inside = backend_of(gradient), clipping.inside
    inverse = system.inverse(backend.cast(inside, gradient.dtype))
    plain = solve(inverse, gradient)
    outward = solve(inverse, system.project(backend.keep(~inside, clipping.sides)))
    limit_gradient = system.project(clipping.limit_gradient)
    share = backend.dot(limit_gradient, plain, -1) / nonzero(
        1 + backend.dot(limit_gradient, outward, -1)
    )
    return plain - outward * share[:, None]


def minimise(
    system: Orthonormal, scale: Array | None, limit: int
) -> tuple[Array, None, Array, Array]:
    """z, nothing more to know of it, whether it converged, and the steps that it took."""
    backend = backend_of(system.b)
    constants = system, scale, least_nonzero(backend.xp.abs(system.b))
    z, done, steps = backend.iterate(
        _step, constants, _assess(constants, system.project(system.b)), limit
    )
    return z, None, done, steps


def _assess(constants: tuple[Orthonormal, Array | None, Array], z: Array) -> Progress:
    system, scale, floor = constants
    backend = backend_of(z)
    clipping = _clip(system, system.residual(z), scale)
    clipped = clipping.clipped
    gradient = system.project(clipped)
    size = norm(gradient)
    rounding = 4 * backend.finfo(z.dtype).eps * (norm(z) + 4 * norm(clipped) + floor)
    return Progress(z, (clipping, gradient, size), size <= rounding)


def _step(constants: tuple[Orthonormal, Array | None, Array], progress: Progress) -> Progress:
    system, z, (clipping, gradient, least) = constants[0], progress.answer, progress.work
    backend = backend_of(z)
    xp = backend.xp
    found = _assess(constants, z + _newton(system, clipping, gradient))
    # Only progress on the best so far counts, so Newton's steps cannot go round in a circle.
    helped = found.done | (found.work[2] < least / 2)
    if backend.may_any(~helped & ~progress.done):
        weight = xp.where(clipping.inside, 1, clipping.limit / xp.abs(clipping.residual))
        move = _line_search(system, clipping, solve(system.inverse(weight), gradient))
        found = backend.where_rows(helped, found, _assess(constants, z + move))
    z = backend.where_rows(xp.all(xp.isfinite(found.answer), axis=-1), found.answer, z)
    return Progress(z, (*found.work[:2], xp.minimum(least, found.work[2])), found.done)


def _line_search(system: Orthonormal, clipping: _Clipping, move: Array) -> Array:
    """Double `move` while the cost still falls at its end. Reweighting is timid among outliers."""
    backend, along = backend_of(move), system.fitted(move)

    def double(length: Array, _: Step) -> Array:
        further = clipping._replace(residual=clipping.residual - 2 * length * along)
        return backend.xp.where(
            backend.dot(further.clipped, along, -1)[:, None] > 0, 2 * length, length
        )

    return move * backend.fori_loop(
        _DOUBLINGS, double, backend.xp.ones_like(clipping.limit * move[:, :1])
    )


def newton_step(
    z: Array,
    _: None,
    here: Orthonormal,
    moved: Orthonormal,
    scale: Array | None,
    new_scale: Array | None,
) -> Array:
    gradient = moved.project(_clip(moved, moved.residual(z), new_scale).clipped)
    return _newton(here, _clip(here, here.residual(z), scale), gradient)


def summarise(
    system: Orthonormal, residual: Array, _: None, scale: Array | None
) -> tuple[Array, Array]:
    """The cost, which is the rss if nothing is clipped, and the estimator's σ̂."""
    backend, clipping = backend_of(residual), _clip(system, residual, scale)
    clipped, inliers = clipping.clipped, backend.count(clipping.inside & system.valid)
    cost = 2 * backend.dot(clipped, residual, -1) - sum_of_squares(clipped, -1)
    return cost, huber_sigma(
        norm(clipped), inliers, system.count, backend.count(system.independent)
    )


def huber_sigma(clipped: Array, inliers: Array, count: Array, rank: Array) -> Array:
    """Huber's estimate H1, from the norm of the `clipped` residuals; -1 where there is none."""
    backend = backend_of(clipped)
    inliers, count, rank = (backend.cast(a, clipped.dtype) for a in (inliers, count, rank))
    share = nonzero(inliers) / nonzero(count)
    correction = 1 + rank / nonzero(count) * (1 - share) / share
    sigma_hat = (
        correction * clipped / (share * backend.xp.where(count <= rank, 1, count - rank) ** 0.5)
    )
    return backend.xp.where((count <= rank) | (inliers == 0), -1, sigma_hat)
