"""The route for many harmonics on an even grid of whole periods, where they are orthogonal.

The coefficients are then entries of the signal's transform, and the other entries are its rss.
"""

import math

from .._arrays import identity, largest, squared, sum_of_squares
from .._backend import HOST, Array, backend_of, batch_size, compiled, leaves
from .._basis import Form
from .._basis.fourier import HarmonicForm
from .._linalg.normal import out_of_scale
from .._linalg.status import PENDING, status_from
from .._samples import Samples
from ..fft._any_length import transform
from .problem import Problem
from .solution import Solution

# What one point costs, in multiplications by a term: its transform, and its share of a QR.
_TRANSFORM_COST, _FACTOR_COST = 400, 16
_FEWEST_TERMS = 16


def whole_turns(form: Form, samples: Samples) -> int:
    """The periods that x spans, if this route applies and is the faster; otherwise 0."""
    backend, (signals, m), n = backend_of(samples.y), samples.y.shape, len(form.bounded)
    if not isinstance(form, HarmonicForm) or not _FEWEST_TERMS <= n < m:
        return 0
    if n * (signals + _FACTOR_COST * n) < _TRANSFORM_COST * signals:
        return 0
    plain = not leaves(samples._replace(x=(), y=None)) and batch_size((samples.x, form)) == 1
    if not (plain and backend.on_host) or backend.differentiating((samples, form)):
        return 0
    xp, (x,) = backend.xp, samples.x
    if not backend.is_concrete(x.values) or not bool(xp.all(xp.isfinite(x.values))):
        return 0
    span = x.minus(x._replace(high=x.high[:, :1], low=None))
    span = float((span[0, -1] - span[0, 0]) / form.period.values[0, 0]) * m / (m - 1)
    if not abs(span) < m or not 0 < 2 * form.harmonics * abs(turns := round(span)) < m:
        return 0
    phase = form.angle(x)[0, :] / (2 * math.pi)
    steps = backend.asarray(HOST.arange(m) * turns % m / m, phase.dtype)
    slip = phase - phase[0] - steps
    even = xp.max(xp.abs(slip - xp.round(slip))) <= 8 * backend.limits(samples.dtype).eps
    return turns if bool(even) else 0


@compiled
def solve_by_fft(problem: Problem, *, turns: int) -> Solution:
    form, dtype, backend = problem.form, problem.samples.dtype, backend_of(problem.cutoff)
    assert isinstance(form, HarmonicForm)
    xp, m, top = backend.xp, problem.samples.y.shape[1], form.harmonics
    wide, real = backend.complex_type(dtype), problem.cutoff.dtype
    k, bins = backend.arange(2 * top + 1) - top, backend.arange(m)
    signed = xp.where(2 * bins < m, bins, bins - m)
    others = (signed % abs(turns) != 0) | (xp.abs(signed) > top * abs(turns))
    start = form.angle(problem.samples.x[0])[0, 0]
    shift = xp.exp(-1j * backend.cast(backend.cast(k, start.dtype) * start, wide)) / m
    # Over whole periods 1 and exp(ikθ) have squared length m, and cosines and sines half that.
    whole = {"complex": problem.terms, "sin": 0}.get(form.kind, 1)
    lengths = (1 + backend.cast(backend.arange(problem.terms) < whole, real)) * (m / 2)

    def solve_tile(y: Array) -> tuple[Array, Array, Array]:
        y = backend.cast(y, wide)
        spectrum = transform(backend.contiguous(y), -1, None)
        coef, unused = _as_terms(xp.take(spectrum, k * turns % m, axis=1) * shift, form.kind)
        rss = xp.sum(backend.keep(others, squared(spectrum)), axis=1) / m + m * unused
        unsure = out_of_scale(rss, sum_of_squares(y, -1), lambda: largest(y)[:, 0] > 0)
        unsure = unsure | ~xp.isfinite(xp.sum(coef, axis=1))
        coef = coef if backend.is_complex(dtype) else xp.real(coef)
        return coef, rss, status_from((unsure, PENDING))

    footprint = 16 * m * backend.itemsize(wide)
    coef, rss, status = backend.map_tiles(solve_tile, problem.samples.y, footprint)
    factor = identity(problem.terms, dtype, backend)[None, ...] / xp.sqrt(lengths)
    rank, count = (backend.full((1,), value, xp.int32) for value in (problem.terms, m))
    return Solution(coef, factor, rss, xp.sqrt(rss), rank, count, status)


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
