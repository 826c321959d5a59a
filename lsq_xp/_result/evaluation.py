"""What a `Fit` computes on request, from its arrays as rows: curves, bands and errors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import adjoint, multiply, nonzero, norm, per_signal
from .._backend import Array, backend_of, batch_size, compiled, leaves
from .._basis import WorkingBasis
from .._basis.spline import SplineBasis
from .._basis.working import change_basis, change_of_basis
from .._data import Predictors, fill_gaps
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import Factor, default_rtol

# A contrast that lies further than this share outside the row space is never taken as estimable.
_MOST_DEPARTURE = 1e-2


class Gram(NamedTuple):
    """What tells which contrasts of a rank-deficient design are estimable."""

    matrix: Array  # AᴴWA, (signals, n, n), right on and above the diagonal
    floors: Array  # the least that each entry of the diagonal counts as, (signals, 1, n)


def over_tiles(
    rows: tuple[Any, ...], basis: WorkingBasis, x: Predictors, *, function: Any, **options: Any
) -> Array:
    points, terms = max(p.high.shape[1] for p in x), rows[0].shape[1]
    if function is not curve_at:
        footprint = rows[1].footprint(points=points)
    elif batch_size((basis, x)) == 1:
        footprint = 32 * points
    else:
        footprint = (
            32 * points * (1 + (basis.degree + 1 if isinstance(basis, SplineBasis) else terms))
        )
    apply = functools.partial(function, **options)
    return backend_of(rows).map_differentiable(lambda t: apply(*t), (*rows, basis, x), footprint)


def curve_at(
    coef: Array, failed: Array, basis: WorkingBasis, x: Predictors, *, order: int
) -> Array:
    x, missing = _without_gaps(x)
    return _blank(failed[:, None], missing, basis.curve(coef, x, order))


def band_at(
    coef: Array,
    factor: Factor,
    sigma_hat: Array,
    known: Array,
    noise: Array | None,
    basis: WorkingBasis,
    x: Predictors,
    *,
    counts: bool,
) -> Array:
    """The error of the curve, or with the `noise` of a new point, or with that of `counts`."""
    xp, (x, missing) = backend_of(coef).xp, _without_gaps(x)
    band = factor.curve_deviations(basis, coef, x) * sigma_hat[:, None]
    if counts:
        mean = basis.curve(coef, x, 0)
        noise = xp.where(mean <= 0, 0, xp.sqrt(xp.where(mean <= 0, 1, mean)))
    elif noise is not None:
        noise = noise[:, None]
    if noise is not None:
        band = norm(xp.stack(xp.broadcast_arrays(band, noise), axis=-1))
    return _blank(~known[:, None], missing, band)


def _without_gaps(x: Predictors) -> tuple[Predictors, Array]:
    """x with a fill value for NaN, which would otherwise reach the gradient, and where it was."""
    backend = backend_of(x)
    missing = functools.reduce(lambda a, b: a | b, (p.high != p.high for p in x))
    return (fill_gaps(x, ~missing) if backend.may_any(missing) else x), missing


def _blank(signals: Array, points: Array, values: Array) -> Array:
    backend = backend_of(values)
    for mask in (signals, points):
        if backend.may_any(mask) or mask.shape[0] > values.shape[0]:
            values = backend.xp.where(mask, float("nan"), values)
    return values


@compiled
def reported_errors(
    rows: tuple[Any, ...], basis: WorkingBasis, *, function: Callable[[Array], Array]
) -> Array:
    backend, factor = backend_of(rows), rows[0]
    # Then a shared factor is read once, and a band is never made dense.
    as_they_are = function is standard_errors and not basis.changes_basis

    def errors_of(tile: Any) -> Array:
        factor, sigma_hat, known, tile_basis = tile
        if as_they_are:
            values = factor.deviations() * sigma_hat[:, None]
        else:
            values = function(
                change_basis(tile_basis, factor.dense() * sigma_hat[:, None, None])[0]
            )
        unknown = per_signal(~known, values)
        return backend.contiguous(backend.xp.where(unknown, float("nan"), values))

    footprint = factor.footprint(rows=0 if as_they_are else leaves(factor)[0].shape[2])
    return backend.map_differentiable(errors_of, (*rows, basis), footprint)


@compiled
def contrast_errors(rows: tuple[Factor, Array], basis: WorkingBasis, c: Array) -> Array:
    """The standard error of each row of c times the coefficients, `(signals or 1, k)`."""
    backend = backend_of(c)

    def errors_of(tile: Any) -> Array:
        factor, sigma_hat, tile_basis = tile
        if tile_basis.sqrt_scale() is None:
            return factor.deviations(c) * sigma_hat[:, None]
        # Without σ̂, the factor of the user's terms may be out of range.
        own = change_basis(tile_basis, factor.dense() * sigma_hat[:, None, None])[0]
        return DenseFactor(rows=backend.keep(backend.xp.isfinite(own), own)).deviations(c)

    return backend.map_differentiable(errors_of, (*rows, basis), rows[0].footprint(rows=c.shape[0]))


@compiled
def estimable(rows: tuple[Gram, Factor], basis: WorkingBasis, c: Array) -> Array:
    """Whether c·G⁻·G = c for each row of c, where G⁻ = S·Sᴴ (Searle, Linear Models, chapter 5)."""
    backend, (k, n) = backend_of(c), c.shape
    xp, eps = backend.xp, backend.finfo(c.dtype).eps

    def test(tile: tuple[Gram, Factor, WorkingBasis]) -> Array:
        (upper, floors), factor, tile_basis = tile[0], tile[1].dense(), tile[2]
        gram = xp.triu(upper) + adjoint(xp.triu(upper, k=1))
        lengths = nonzero(
            xp.sqrt(xp.maximum(xp.real(xp.linalg.diagonal(gram))[:, None, :], floors))
        )
        terms = change_of_basis(tile_basis, n, c.dtype, backend)
        own = xp.matrix_transpose(multiply(terms, xp.matrix_transpose(c)[None, ...]))
        solved = multiply(multiply(own, xp.matrix_transpose(factor)), backend.conj(factor))
        size, rounding = norm(own / lengths), default_rtol(n, eps) * norm(solved * lengths)
        # Half the digits, or more where the rounding of G shows, up to a limit.
        allowed = xp.minimum(eps**0.5 * size + rounding, _MOST_DEPARTURE * size)
        return norm((own - multiply(solved, gram)) / lengths) <= allowed

    return backend.map_tiles(test, backend.detach((*rows, basis)), 64 * n * (n + k))


def covariance(factor: Array) -> Array:
    backend = backend_of(factor)
    return backend.conj(backend.matmul(adjoint(factor), factor))


def standard_errors(factor: Array) -> Array:
    return norm(backend_of(factor).xp.matrix_transpose(factor))
