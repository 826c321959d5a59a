"""Minimise ‖√W·(y - B·c)‖² + α·‖D·c‖², for a spline's design B and the differences D = Δ^order."""

import itertools
import math
from typing import NamedTuple, Self

from ..._arrays import batch_first, batch_last, widest_float
from ..._backend import Array, Backend, DType, Node, backend_of, batch_size
from ..._basis import SplineBasis
from ..._data import Observations, Samples, uses_any
from ..._linalg.banded import Band, BandedFactor, local_variances, padded, total
from ..._linalg.sums import real_dot
from .design import Design, LocalDesign, TableDesign


class SplineFits(Node):
    """A batch of fits of one spline."""

    samples: Samples
    basis: SplineBasis
    alpha: Array | None  # (signals or 1, 1)
    design: Design | None  # if it is not the local one
    order: int
    _static = ("order",)

    @property
    def width(self) -> int:
        """The diagonals of the factor."""
        return max(self.basis.degree, self.order, 1) + 1

    def footprint(self, by_point: int, by_term: int) -> int:
        """Bytes per signal, for that many vectors of points and of terms."""
        samples, backend = self.samples, backend_of(self.samples.y)
        if batch_size((samples.x, self.basis)) != 1:
            by_point += 6 * (self.basis.degree + 1)
        itemsize = backend.finfo(widest_type(samples.dtype, backend)).itemsize
        return itemsize * (by_point * samples.y.shape[1] + by_term * self.basis.terms)


class Smoothed(NamedTuple):
    """The solution of a tile, with rows for each signal or one for all."""

    coef: Array
    factor: BandedFactor
    residual_norm: Array
    penalty_norm: Array  # √α·‖D·c‖
    total_norm: Array | None  # of y about its mean; -1 if it is not known
    edf: Array
    rank: Array
    status: Array


class BandedProblem(NamedTuple):
    """A tile in the device's widest precision, batch last, with weights of at most one.

    A smoother's condition number grows as √α, so single precision would seldom be enough.
    """

    design: Design
    y: Array  # (m, signals), zero at the gaps
    sqrt_weight: Array  # (m, signals or 1)
    weight: Array
    is_binary: bool  # every valid point has weight one
    #: What √W and √α were divided by, `(signals or 1,)`.
    scale: Array
    sqrt_alpha: Array | None  # (signals or 1,)
    count: Array  # of the valid points
    invalid: Array
    fits: SplineFits

    @classmethod
    def of(cls, fits: SplineFits) -> Self:
        samples, design, backend = fits.samples, fits.design, backend_of(fits.samples.y)
        xp = backend.xp

        def arranged(a: Array) -> Array:
            # A matrix product reads either order; all else needs the batch last in memory too.
            a = batch_last(a)
            return a if isinstance(design, TableDesign) else backend.contiguous(a)

        dtype = widest_type(samples.dtype, backend)
        points = Observations.of(samples._replace(y=batch_first(arranged(samples.y)), dtype=dtype))
        weights, invalid, real = points.weights, points.invalid, points.weights.dtype
        if design is None:
            design, undefined = LocalDesign.of(fits.basis, samples.x, weights.valid, real)
            invalid = invalid | uses_any(points.valid, undefined)
        sqrt_weight, unit = weights.normalised_sqrt()
        if sqrt_weight is None:
            sqrt_weight = backend.full((1, samples.y.shape[1]), 1, real)
        sqrt_weight, scale = arranged(sqrt_weight), (backend.full((1, 1), 1, real) * unit)[:, 0]
        sqrt_alpha = None
        if fits.alpha is not None:
            alpha = backend.cast(backend.detach(fits.alpha)[:, 0], real)
            invalid = invalid | ~(xp.isfinite(alpha) & (alpha >= 0))
            sqrt_alpha = xp.sqrt(alpha) / scale
        return cls(
            design=design,
            y=arranged(points.y()),
            sqrt_weight=sqrt_weight,
            weight=sqrt_weight if weights.is_binary else sqrt_weight * sqrt_weight,
            is_binary=weights.is_binary,
            scale=scale,
            sqrt_alpha=sqrt_alpha,
            count=weights.count,
            invalid=invalid,
            fits=fits,
        )

    def alpha(self) -> Array | None:
        """α on the scale of these weights. Unlike its root, it has a derivative at zero."""
        if self.fits.alpha is None:
            return None
        alpha = backend_of(self.y).cast(self.fits.alpha[:, 0], self.scale.dtype)
        return alpha / self.scale / self.scale

    def too_few_points(self) -> Array:
        """A penalty leaves the data only its null space to determine."""
        too_few = self.count < self.fits.basis.terms
        if self.sqrt_alpha is None:
            return too_few
        return too_few & ((self.sqrt_alpha == 0) | (self.count < max(self.fits.order, 1)))

    def with_penalty(self, gram: Band, alpha: Array | None) -> Band:
        """`gram` + α·DᵀD, with all the diagonals of the factor."""
        backend, n, order = backend_of(self.y), self.fits.basis.terms, self.fits.order
        penalty: list[Array] = []
        if alpha is not None:
            ones, row = backend.full((n - order, 1), 1, alpha.dtype), difference_row(order)
            penalty = [
                alpha * total(padded(row[i] * c * ones, i, n) for i, c in enumerate(row[k:]))
                for k in range(order + 1)
            ]
        pairs = itertools.zip_longest(gram, penalty)
        band = [total(a for a in pair if a is not None) for pair in pairs]
        return *band, *[backend.zeros((n, 1), gram[0].dtype)] * (self.fits.width - len(band))

    def differences(self, coef: Array) -> Array:
        """D·c. Neighbours subtract almost exactly, which a sum with binomial weights would not."""
        for _ in range(self.fits.order):
            coef = coef[1:, ...] - coef[:-1, ...]
        return coef

    def gradient(self, coef: Array) -> Array:
        """BᵀW·(y - B·c) - α·DᵀD·c, which is zero at the solution."""
        gradient = self.design.adjoint(self.weight * (self.y - self.design.apply(coef)))
        if (alpha := self.alpha()) is None:
            return gradient
        pull = self.differences(coef)
        for _ in range(self.fits.order):
            pull = padded(pull, 1, pull.shape[0] + 2)
            pull = pull[:-1, ...] - pull[1:, ...]
        return gradient - alpha * pull

    def sums_of_squares(self, coef: Array) -> tuple[Array, Array]:
        """The rss and ‖D·c‖²; the second is zero without a penalty."""
        residual = self.sqrt_weight * (self.y - self.design.apply(coef))
        rss = column_dot(residual, residual)
        if self.sqrt_alpha is None:
            return rss, backend_of(rss).xp.zeros_like(rss)
        differences = self.differences(coef)
        return rss, column_dot(differences, differences)

    def hat_trace(self, roots: list[Band]) -> Array:
        """edf, the sum of the leverages, from the `inverse_roots` of the factor."""
        design, xp = self.design, backend_of(self.y).xp
        assert isinstance(design, LocalDesign)
        values = xp.stack([batch_first(self.sqrt_weight * value) for value in design.values])
        return xp.sum(local_variances(roots, batch_first(design.first), values), axis=-1)

    def unscaled(self, factor: Band) -> BandedFactor:
        """The factor for the weights as they were given."""
        inverse = factor[0] if self.is_binary else factor[0] / self.scale
        real = backend_of(self.y).finfo(self.fits.samples.dtype).real
        return BandedFactor.of((inverse, *factor[1:]), real)


def column_dot(a: Array, b: Array) -> Array:
    """Re Σ conj(a)·b down the points or terms, summed in blocks."""
    return real_dot(batch_first(a)[:, None, :], batch_first(b)[:, None, :])[:, 0]


def widest_type(dtype: DType, backend: Backend) -> DType:
    widest = backend.finfo(widest_float(backend))
    return widest.complex if backend.finfo(dtype).is_complex else widest.real


def difference_row(order: int) -> list[float]:
    return [float((-1) ** (order - k) * math.comb(order, k)) for k in range(order + 1)]
