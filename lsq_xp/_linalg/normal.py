"""The normal equations, for the systems on which they are as accurate as QR. Batch last.

Their error is κ²·eps, and one step of refinement squares that. Each system learns its own κ from
its Cholesky factor, and so whether it needs that step, or another route altogether.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import batch_first, batch_last, sum_of_squares
from .._backend import Array, Backend, DType, backend_of, tree_map
from .cholesky import cholesky
from .triangular import diagonal_of

# κ² per term under which the normal equations lose less than a digit, and need no refinement.
_HARMLESS = 8
# Refinement mends the solution but not its covariance, which past this κ² falls behind QR's.
_WORST = 1e4
# The κ²·eps past which the factor no longer even serves to condition a second one.
_BARELY = 0.05
_SHORT_SUM = {32: 512, 64: 4096}  # points, by the bits of the dtype

#: `misfit(systems, x, refine)` gives the rss at x, and Aᴴ(Ax - b) if there is refining to do.
Misfit = Callable[[Any, Array, bool], tuple[Array, Array | None]]


class Normal(NamedTuple):
    """The factor S of G⁻¹ = S·Sᴴ for each Gram matrix G, and how far it can be relied on."""

    inverse: Array  # (n, n, batch)
    variances: Array  # the diagonal of G⁻¹, (n, batch)
    kappa2: Array  # an estimate of κ²; infinite where the factor is of no use
    trusted: Array
    rough: Array  # trusted, but in need of the step of refinement
    drift: float


def short_sum(backend: Backend, dtype: DType) -> int:
    """The most points whose sum rounds no worse than that of a few."""
    return _SHORT_SUM[backend.limits(dtype).bits]


def drift_of(points: int, like: Array) -> float:
    """How much worse a sum over that many points may be than a short one.

    Matrix products add in sequence, and equal terms all round the same way.
    """
    return max(1.0, points / short_sum(backend_of(like), like.dtype))


def factor_gram(gram: Array, drift: float, floors: Array | None = None) -> Normal:
    """Factorise `(n, n, batch)`. A column counts as no shorter, squared, than its floor."""
    backend, n = backend_of(gram), gram.shape[0]
    xp, limits = backend.xp, backend.limits(gram.dtype)
    inverse, _ = cholesky(gram)
    lengths, variances = diagonal_of(gram), sum_of_squares(inverse, -2)
    # The trace of the inverse of the scaled Gram matrix estimates κ².
    kappa2 = backend.dot(variances, lengths if floors is None else xp.maximum(lengths, floors), -2)
    sound = (diagonal_of(inverse) > 0) & (lengths > limits.tiny / limits.eps**2)
    kappa2 = backend.fill(~xp.all(sound, axis=0), float("inf"), kappa2)
    trusted = kappa2 < min(_HARMLESS * n + _WORST, (_HARMLESS * n + limits.eps**-0.5) / drift)
    rough = trusted & (kappa2 * drift > _HARMLESS * n)
    return Normal(inverse, variances, kappa2, trusted, rough, drift)


def is_harmless(inverse: Array) -> Array:
    """Whether the factor S of columns of unit length costs less than a digit to multiply by."""
    kappa2 = backend_of(inverse).xp.sum(sum_of_squares(inverse, -2), axis=0)
    return kappa2 <= _HARMLESS * inverse.shape[0]


def can_refactor(normal: Normal, cutoff: Array) -> Array:
    """Whether A·S is still all but orthonormal, and A surely of full rank."""
    eps, n = backend_of(cutoff).limits(cutoff.dtype).eps, normal.inverse.shape[0]
    return (normal.kappa2 * (normal.drift * eps) < _BARELY) & (normal.kappa2 * n * cutoff**2 < 1)


def refactor(normal: Normal, image_gram: Array, wanted: Array) -> Normal:
    """Cholesky-QR2: factorise the Gram matrix of A·S too, and so make S as accurate as QR's.

    With that S, one step of refinement gives QR's solution for κ up to nearly 1 / √eps.
    """
    backend, second = backend_of(image_gram), factor_gram(image_gram, 1.0)
    inverse = backend.contiguous(backend.stacked_product(normal.inverse, second.inverse))
    trusted = wanted & second.trusted & ~second.rough
    return normal._replace(inverse=inverse, trusted=trusted, rough=trusted)


def solve_normal(
    normal: Normal, rhs: Array, energy: Array, misfit: Misfit, systems: Any
) -> tuple[Array, Array]:
    """The solutions for `rhs` `(..., n, batch)` and their rss, given the `energy` bᴴb."""
    backend = backend_of(rhs)
    z = whiten(normal.inverse, rhs)
    x = colour(normal.inverse, z)
    rss, cancelled = rss_by_difference(energy, sum_of_squares(z, -2), normal.drift)
    measured = normal.trusted & (normal.rough | cancelled)
    wanted = measured if measured.ndim == 1 else backend.xp.any(measured, axis=0)
    if not backend.maybe_any(wanted):
        return x, rss

    def polish(part: tuple[Any, Any]) -> tuple[Array, Array]:
        inverse, rough, x = tree_map(batch_last, part[0])
        rss, slope = misfit(part[1], x, backend.maybe_any(rough))
        if slope is None:
            return x, rss
        step = backend.keep(rough, whiten(inverse, slope))
        rss = rss - sum_of_squares(step, -2)
        return x - colour(inverse, step), backend.fill(rss < 0, 0, rss)

    rows = tree_map(batch_first, (normal.inverse, normal.rough, x))
    better, direct = backend.map_parts(polish, (rows, systems), 1, wanted)
    return backend.xp.where(normal.rough, better, x), backend.xp.where(measured, direct, rss)


def whiten(inverse: Array, v: Array) -> Array:
    """Sᴴ·v for v `(..., n, batch)`."""
    backend = backend_of(v)
    return backend.dot(backend.conj(inverse), backend.contiguous(v)[..., None, :], -3)


def colour(inverse: Array, z: Array) -> Array:
    """S·z for z `(..., n, batch)`."""
    return backend_of(z).dot(inverse, z[..., None, :, :], -2)


def rss_by_difference(energy: Array, explained: Array, drift: float) -> tuple[Array, Array]:
    """The rss without the residuals, and where that loses more than two of its digits."""
    rss = energy - explained
    return rss, ~(100 / drift * rss >= energy)


def is_faint(energy: Array) -> Array:
    """Whether the squares of residuals at rounding level would underflow."""
    limits = backend_of(energy).limits(energy.dtype)
    return energy < limits.tiny / limits.eps**3


def out_of_scale(rss: Array, energy: Array, has_signal: Callable[[], Array]) -> Array:
    """Whether sums of squares overflowed, or lost digits to underflow. Zeros do neither."""
    backend = backend_of(rss)
    limits = backend.limits(rss.dtype)
    faint = (rss < limits.tiny / limits.eps) & is_faint(energy)
    faint = backend.if_any(faint, lambda: faint & has_signal(), lambda: faint)
    return faint | ~backend.xp.isfinite(rss)
