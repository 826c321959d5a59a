"""The errors of a lone spline, from its banded factor. Only `covariance` holds an n-by-n array.

They are found without σ̂ first, so that signals which share a factor also share the work.
"""

from collections.abc import Callable
from typing import Any

from .._arrays import batch_first, identity, largest, nonzero, norm
from .._backend import Array, backend_of, compiled
from .._basis.spline import SplineBasis
from .._data import Predictors
from .._linalg.banded import BandedFactor, inverse_roots
from .._linalg.centring import root_of


@compiled
def coefficient_errors(factor: BandedFactor) -> Array:
    """`(signals or 1, n)`."""

    def of_tile(tile: BandedFactor) -> Array:
        deviations = batch_first(inverse_roots(tile.band(), 1)[0][0])
        return backend_of(tile).cast(deviations, tile.dtype)

    return _over_tiles(of_tile, factor, factor, 4)


@compiled
def contrast_errors(factor: BandedFactor, c: Array) -> Array:
    """`(signals or 1, k)`, for c `(k, n)`."""
    return _over_tiles(lambda tile: norm(tile.apply(c[None, ...])), factor, factor, 8 * c.shape[0])


@compiled
def curve_errors(factor: BandedFactor, basis: SplineBasis, x: Predictors) -> Array:
    """`(signals or 1, points)`."""
    backend, width = backend_of(factor), len(factor.diagonals)

    def of_tile(tile: tuple[BandedFactor, SplineBasis, Predictors]) -> Array:
        own, terms, points = tile
        # The variances may be out of range where their roots are not.
        inverse, *multipliers = own.diagonals
        scale = nonzero(backend.detach(largest(inverse)))
        scaled = own._replace(diagonals=(inverse / scale, *multipliers))
        deviations = root_of(scaled.variances_at(*terms.local(points, own.dtype)))
        return deviations * backend.cast(scale[:, 0, :], own.dtype)

    stretch = -(-x[0].high.shape[1] // factor.diagonals[0].shape[2])
    return _over_tiles(of_tile, (factor, basis, x), factor, width * (width + 4 * stretch))


def as_dense(factor: BandedFactor) -> Array:
    """The factor in the form that every other fit has."""
    backend, n = backend_of(factor), factor.diagonals[0].shape[2]
    return backend.xp.matrix_transpose(factor.apply(identity(n, factor.dtype, backend)[None, ...]))


def _over_tiles(
    function: Callable[[Any], Array], batch: Any, like: BandedFactor, rows: int
) -> Array:
    """`function` needs so many `rows` of length n, beside two copies of the factor."""
    footprint = 8 * like.diagonals[0].shape[2] * (rows + 2 * len(like.diagonals))
    return backend_of(like).map_differentiable(function, batch, footprint)
