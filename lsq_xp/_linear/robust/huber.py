"""Huber's loss: quadratic up to 1.345 scales, and linear beyond.

The optimum has Q·ψ(r) = 0, where ψ clips the residuals. That is piecewise linear in z, and so is
the median that sets the scale. Newton's method therefore lands on it exactly once it has the
right piece. Where a Newton step does not help, a step of reweighted least squares always does.
"""

from typing import NamedTuple

from ..._arrays import nonzero, norm, sum_of_squares
from ..._backend import Array, Step, backend_of
from ..._linalg.iterate import Progress, choose, converge
from .whitened import Whitened, least_nonzero, ranked, solve

MOST_STEPS = 500
COST_POWER = 2
TURN = 1.345
_DOUBLINGS = 8
_NORMAL_MAD = 0.6744897501960817  # the median of |r| for a standard normal r


class _Piece(NamedTuple):
    """Where a z stands."""

    residual: Array
    limit: Array  # (signals, 1): where the loss turns linear
    pull: Array  # the slope of `limit` by each residual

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


def _locate(system: Whitened, residual: Array, scale: Array | None) -> _Piece:
    backend = backend_of(residual)
    xp = backend.xp
    if scale is not None:
        return _Piece(residual, TURN * scale, xp.zeros_like(residual))
    scale, pull = median_scale(residual, system.used, system.count)
    return _Piece(residual, TURN * scale, TURN * pull)


def median_scale(residual: Array, used: Array, count: Array) -> tuple[Array, Array]:
    """The scale `(signals, 1)` that the median |residual| implies, and its slope by each."""
    backend = backend_of(residual)
    xp, still = backend.xp, backend.detach(residual)
    size = xp.abs(still)
    middles = ranked(size, used, (count - 1) // 2, count // 2)
    hits = [backend.cast(used & (size == middle[:, None]), size.dtype) for middle in middles]
    share = sum(hit / nonzero(xp.sum(hit, axis=-1, keepdims=True)) for hit in hits)
    pull = xp.where(still < 0, -share, share) / (2 * _NORMAL_MAD)
    return backend.dot(pull, residual, -1)[:, None], pull


def _newton(system: Whitened, piece: _Piece, imbalance: Array) -> Array:
    """The Jacobian is the inliers' Gram matrix, plus a term of rank one from the moving scale."""
    backend, inside = backend_of(imbalance), piece.inside
    inverse = system.inverse(backend.cast(inside, imbalance.dtype))
    plain = solve(inverse, imbalance)
    outward = solve(inverse, system.project(backend.keep(~inside, piece.sides)))
    pull = system.project(piece.pull)
    share = backend.dot(pull, plain, -1) / nonzero(1 + backend.dot(pull, outward, -1))
    return plain - outward * share[:, None]


def minimise(system: Whitened, scale: Array | None, limit: int) -> tuple[Array, None, Array, Array]:
    """z, nothing more to know of it, whether it converged, and the steps that it took."""
    backend = backend_of(system.b)
    constants = system, scale, least_nonzero(backend.xp.abs(system.b))
    z, done, steps = converge(_step, constants, _assess(constants, system.project(system.b)), limit)
    return z, None, done, steps


def _assess(constants: tuple[Whitened, Array | None, Array], z: Array) -> Progress:
    system, scale, floor = constants
    backend = backend_of(z)
    piece = _locate(system, system.residual(z), scale)
    clipped = piece.clipped
    imbalance = system.project(clipped)
    size = norm(imbalance)
    rounding = 4 * backend.limits(z.dtype).eps * (norm(z) + 4 * norm(clipped) + floor)
    return Progress(z, (piece, imbalance, size), size <= rounding)


def _step(constants: tuple[Whitened, Array | None, Array], progress: Progress) -> Progress:
    system, z, (piece, imbalance, least) = constants[0], progress.answer, progress.work
    backend = backend_of(z)
    xp = backend.xp
    found = _assess(constants, z + _newton(system, piece, imbalance))
    # Only progress on the best so far counts, so Newton's steps cannot go round in a circle.
    helped = found.done | (found.work[2] < least / 2)
    if backend.maybe_any(~helped & ~progress.done):
        weight = backend.fill(piece.inside, 1, piece.limit / xp.abs(piece.residual))
        move = _stretch(system, piece, solve(system.inverse(weight), imbalance))
        found = choose(helped, found, _assess(constants, z + move))
    z = choose(xp.all(xp.isfinite(found.answer), axis=-1), found.answer, z)
    return Progress(z, (*found.work[:2], xp.minimum(least, found.work[2])), found.done)


def _stretch(system: Whitened, piece: _Piece, move: Array) -> Array:
    """Double `move` while the cost still falls at its end. Reweighting is timid among outliers."""
    backend, along = backend_of(move), system.fitted(move)

    def double(length: Array, _: Step) -> Array:
        further = piece._replace(residual=piece.residual - 2 * length * along)
        return backend.xp.where(
            backend.dot(further.clipped, along, -1)[:, None] > 0, 2 * length, length
        )

    return move * backend.sweep(_DOUBLINGS, double, backend.xp.ones_like(piece.limit * move[:, :1]))


def newton_step(
    z: Array, _: None, here: Whitened, moved: Whitened, scale: Array | None, new_scale: Array | None
) -> Array:
    imbalance = moved.project(_locate(moved, moved.residual(z), new_scale).clipped)
    return _newton(here, _locate(here, here.residual(z), scale), imbalance)


def summarise(
    system: Whitened, residual: Array, _: None, scale: Array | None
) -> tuple[Array, Array]:
    """The cost, which is the rss if nothing is clipped, and the estimator's spread."""
    backend, piece = backend_of(residual), _locate(system, residual, scale)
    clipped, inliers = piece.clipped, backend.count(piece.inside & system.used)
    cost = 2 * backend.dot(clipped, residual, -1) - sum_of_squares(clipped, -1)
    return cost, spread_of(norm(clipped), inliers, system.count, backend.count(system.live))


def spread_of(clipped: Array, inliers: Array, count: Array, rank: Array) -> Array:
    """Huber's estimate H1, from the norm of the `clipped` residuals; -1 where there is none."""
    backend = backend_of(clipped)
    inliers, count, rank = (backend.cast(a, clipped.dtype) for a in (inliers, count, rank))
    share = nonzero(inliers) / nonzero(count)
    correction = 1 + rank / nonzero(count) * (1 - share) / share
    spread = correction * clipped / (share * backend.fill(count <= rank, 1, count - rank) ** 0.5)
    return backend.fill((count <= rank) | (inliers == 0), -1, spread)
