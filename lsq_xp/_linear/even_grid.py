"""Many harmonics on an even grid of whole periods, where they are orthogonal.

The coefficients are then entries of the signal's discrete Fourier transform, and by Parseval's
theorem the other entries are its rss.
"""

import math
from typing import Self

from .._arrays import identity, squared, sum_of_squares
from .._backend import HOST, Array, backend_of, batch_size, leaves
from .._basis.fourier import HarmonicBasis
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import LeastSquares, Solution
from .._linalg.projection import Projected, Projection
from ..fft._any_length import transform
from .problem import Problem

# What one point costs, in multiplications by a term: its transform, and its share of a QR.
_TRANSFORM_COST, _FACTOR_COST = 400, 16
_FEWEST_TERMS = 16


def whole_periods(problem: Problem) -> int:
    """The periods that x spans, if a transform applies and is the faster; otherwise 0."""
    basis, samples, options = problem.basis, problem.samples, problem.plan.options
    if not isinstance(basis, HarmonicBasis) or options.method != "auto":
        return 0
    if not (problem.plan.solves_once and problem.plan.has_estimable):
        return 0
    backend, (signals, m), n = backend_of(samples.y), samples.y.shape, len(basis.order_one)
    if not _FEWEST_TERMS <= n < m:
        return 0
    if n * (signals + _FACTOR_COST * n) < _TRANSFORM_COST * signals:
        return 0
    plain = not leaves(samples._replace(x=(), y=None)) and batch_size((samples.x, basis)) == 1
    if not plain or backend.differentiating((samples, basis)):
        return 0
    xp, (x,) = backend.xp, samples.x
    known = all(map(backend.is_known, leaves((x, basis))))
    if not known or not bool(xp.all(xp.isfinite(x.values))):
        return 0
    span = x.minus(x._replace(high=x.high[:, :1], low=None))
    span = float((span[0, -1] - span[0, 0]) / basis.period.values[0, 0]) * m / (m - 1)
    if not abs(span) < m or not 0 < 2 * basis.harmonics * abs(periods := round(span)) < m:
        return 0
    phase = basis.angle(x)[0, :] / (2 * math.pi)
    steps = backend.asarray(HOST.arange(m) * periods % m / m, phase.dtype)
    slip = phase - phase[0] - steps
    even = xp.max(xp.abs(slip - xp.round(slip))) <= 8 * backend.finfo(samples.dtype).eps
    return periods if bool(even) else 0


class FourierProjection(Projection):
    """Qᴴb as a fast Fourier transform, for a design that is never formed."""

    start: Array  # the phase of the first point, (1,)
    harmonics: int
    kind: str
    periods: int
    _static = ("harmonics", "kind", "periods")

    @classmethod
    def on_grid(cls, problem: Problem, periods: int) -> Self:
        samples, basis, backend = problem.samples, problem.basis, problem.backend
        assert isinstance(basis, HarmonicBasis)
        xp, m, n, real = backend.xp, samples.y.shape[1], len(basis.order_one), problem.rtol.dtype
        # Over whole periods 1 and exp(ikθ) have squared length m, and cosines and sines half that.
        whole = {"complex": n, "sin": 0}.get(basis.kind, 1)
        lengths = (1 + backend.cast(backend.arange(n) < whole, real)) * (m / 2)
        factor = DenseFactor(rows=identity(n, samples.dtype, backend)[None, ...] / xp.sqrt(lengths))
        system = LeastSquares.given(None, (m, n), samples.dtype, 0.0, backend)
        rank, ok = backend.full((1,), n, xp.int32), backend.zeros((1,), xp.int32)
        return cls(
            problem=system,
            at_zero=Solution.blank(factor, rank, system.weights.count, ok),
            usable=backend.full((1,), True, xp.bool),
            sqrt_weight=None,
            heaviest=system.heaviest(),
            weight=backend.full((1, 1), m, real),
            start=basis.angle(samples.x[0])[0, :1],
            harmonics=basis.harmonics,
            kind=basis.kind,
            periods=periods,
        )

    def _project(self, b: Array, b_norm2: Array) -> Projected:
        backend, m, top, periods = self.problem.backend, b.shape[2], self.harmonics, self.periods
        xp, info = backend.xp, backend.finfo(b.dtype)
        k, bins = backend.arange(2 * top + 1) - top, backend.arange(m)
        signed = xp.where(2 * bins < m, bins, bins - m)
        others = (signed % abs(periods) != 0) | (xp.abs(signed) > top * abs(periods))
        angles = backend.cast(backend.cast(k, self.start.dtype) * self.start, info.complex)
        spectrum = (
            transform(backend.contiguous(backend.cast(b[:, 0, :], info.complex)), -1, None) / m
        )
        coef, unused = _as_terms(
            xp.take(spectrum, k * periods % m, axis=1) * xp.exp(-1j * angles), self.kind
        )
        rss = m * (xp.sum(backend.keep(others, squared(spectrum)), axis=1) + unused)
        coef = coef if info.is_complex else xp.real(coef)
        return Projected(coef[:, None, :], rss[:, None], m * spectrum[:, :1])


def _as_terms(waves: Array, kind: str) -> tuple[Array, Array | float]:
    """The coefficients of exp(ikθ) as those of a `kind`, and the mean square that it leaves."""
    xp, top = backend_of(waves).xp, waves.shape[1] // 2
    if kind == "complex":
        return waves, 0.0
    mean, up, down = waves[:, top : top + 1], waves[:, top + 1 :], xp.flip(waves[:, :top], axis=1)
    cos, sin = up + down, 1j * (up - down)
    if kind == "cos":
        return xp.concat([mean, cos], axis=1), sum_of_squares(sin, -1) / 2
    if kind == "sin":
        return sin, squared(mean[:, 0]) + sum_of_squares(cos, -1) / 2
    pairs = xp.reshape(xp.stack([cos, sin], axis=-1), (waves.shape[0], 2 * top))
    return xp.concat([mean, pairs], axis=1), 0.0
