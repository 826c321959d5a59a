"""Iteratively reweighted least squares: any loss as a loop around one weighted solve.

Each point weighs ψ(r) / r at its last residual (Holland and Welsch, Communications in Statistics
A6, 1977). The solve keeps any penalty, constraints and bounds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import largest, nonzero, norm, sum_of_squares
from ..._backend import Array, Progress, backend_of
from ..._data import Observations
from ..._linalg.status import Status, has_failed
from ..._result import Estimate
from ..regression import Regression, weigh
from . import asymmetric
from .bisquare import sigma_h1
from .clipping import rounding_level
from .m_estimator import M_ESTIMATORS, limit_of, with_derivatives
from .orthonormal import least_nonzero

MOST_STEPS = 500
# The noise in the residuals of a solve, in rounding levels: at least, as a rule, and at most.
_LAST_DIGIT, _PLAIN_SOLVE, _NOISY_SOLVE = 1 / 32, 1 / 4, 4
# The factor by which a step may be shortened or lengthened, on the word of only two steps.
_MOST_RELAXED = 8
# The share of the limit that a lengthened step may span, too little to reach another minimum.
_FURTHEST = 0.01

Solver = Callable[[Regression], Estimate]


class _Weighted(NamedTuple):
    """The last weighted solve that succeeded."""

    weights: Array
    residual: Array
    floor: Array  # the rounding level of the residuals, (signals, 1)
    sound: Array  # whether no later one failed


class _Relaxation(NamedTuple):
    """Aitken's: less of each step where they go to and fro, and more where they creep.

    Irons and Tuck, Int. J. Numer. Methods Eng. 1 (1969).
    """

    residual: Array  # from which the next weights come
    change: Array  # the last step, before it was relaxed
    share: Array  # of it that was taken, (signals, 1)
    most: Array  # that any may take from now on

    @classmethod
    def start(cls, residual: Array) -> "_Relaxation":
        xp = backend_of(residual).xp
        one = xp.ones_like(residual[:, :1])
        return cls(residual, xp.zeros_like(residual), one, _MOST_RELAXED * one)

    def has_stalled(self, size: Array) -> Array:
        """Whether a step of that size grows, as three or more have done before it."""
        return (largest(self.change) <= size) & (self.most < 2)

    def towards(self, found: Array, change: Array, furthest: Array) -> "_Relaxation":
        backend = backend_of(found)
        xp, size, before = backend.xp, largest(change), largest(self.change)
        previous = self.change / nonzero(before)
        ratio = backend.dot(change / nonzero(before), previous, -1)
        ratio = (ratio / nonzero(sum_of_squares(previous, -1)))[:, None]
        # Each step that grows shortens those to come, so that long ones cannot keep up a cycle.
        most = xp.where((before > 0) & (before <= size), (1 + self.most) / 2, self.most)
        longest = xp.maximum(xp.minimum(most, furthest / nonzero(size)), xp.ones_like(most))
        share = xp.where(ratio < 1, self.share / nonzero(1 - ratio), 1)
        share = xp.minimum(xp.where(share < 1 / _MOST_RELAXED, 1 / _MOST_RELAXED, share), longest)
        return _Relaxation(found + (share - 1) * (found - self.residual), change, share, most)


def solve_by_reweighting(
    fits: Regression, start: Estimate, solve: Solver, loss: str, quantile: float, limit: int | None
) -> Estimate:
    """Take the least-squares estimate `start` of a tile on to that of the loss.

    The covariance factor of Huber's and Tukey's losses stays that of least squares, with a σ̂ of
    their own. That of asymmetric least squares takes the final weights as given.
    """
    backend = backend_of(start.coef)
    xp, good, constant = backend.xp, ~has_failed(start.status), backend.detach(fits)
    search = (backend.detach(start.coef), good, solve, limit or MOST_STEPS)
    if loss == "l2":
        last, done, steps = _asymmetric_weights(constant, *search, quantile)
    else:
        last, done, steps = _robust_weights(constant, *search, loss)

    final = solve(_reweighted(fits if loss == "l2" else constant, last.weights))
    status = xp.maximum(start.status, final.status)
    status = xp.where(good & ~(done & last.sound), int(Status.NOT_CONVERGED), status)
    if loss != "l2":
        coef, moving = final.coef, backend.differentiating(fits)
        coef = with_derivatives(fits, coef, good, loss, last.floor) if moving else coef
        final = start._replace(coef=coef)
    final = final._replace(status=status, iterations=steps)
    return _summarise(fits, Observations.of(fits.samples.only(good)), final, loss, last.floor)


def _asymmetric_weights(
    fits: Regression, coef: Array, good: Array, solve: Solver, limit: int, quantile: float
) -> tuple[_Weighted, Array, Array]:
    backend, points = backend_of(coef), Observations.of(fits.samples.only(good))
    start = asymmetric.Residuals.of(fits, points, backend.cast(coef, fits.samples.dtype))
    last = _Weighted(backend.xp.ones_like(start.data), start.data, _floor(points, 1.0), good)
    step = functools.partial(_asymmetric_step, quantile=quantile, solve=solve)
    return backend.iterate(step, (fits, points), Progress(last, start, ~good), limit)


def _robust_weights(
    fits: Regression, coef: Array, good: Array, solve: Solver, limit: int, loss: str
) -> tuple[_Weighted, Array, Array]:
    backend, points = backend_of(coef), Observations.of(fits.samples.only(good))
    residual = fits.residuals(points, coef)
    last = _Weighted(backend.xp.ones_like(residual), residual, _floor(points, 1.0), good)
    steps = backend.zeros(good.shape, backend.xp.int32)
    for stage in ("huber", loss) if loss == "bisquare" else (loss,):
        step = functools.partial(_robust_step, loss=stage, solve=solve)
        first = Progress(last, _Relaxation.start(last.residual), ~good)
        last, done, taken = backend.iterate(step, (fits, points), first, limit)
        steps = steps + taken
    return last, done, steps


def _asymmetric_step(
    constants: tuple[Regression, Observations],
    progress: Progress,
    *,
    quantile: float,
    solve: Solver,
) -> Progress:
    (fits, points), last, zero = constants, progress.answer, _LAST_DIGIT * progress.answer.floor
    backend, weights = backend_of(zero), asymmetric.weights_of(progress.work.data, zero, quantile)
    estimate = solve(_reweighted(fits, weights))
    sound, found = (
        ~has_failed(estimate.status),
        asymmetric.Residuals.of(fits, points, estimate.coef),
    )
    reached = asymmetric.descend(progress.work, found, zero, quantile)
    # The next solve would be this one again, or differ from it only by rounding.
    done = backend.xp.all(asymmetric.weights_of(reached.data, zero, quantile) == weights, axis=-1)
    done = done | (largest(found.data - progress.work.data) <= zero)[:, 0]
    answer = _Weighted(weights, found.data, last.floor, sound)
    answer = backend.where_rows(sound, answer, last._replace(sound=sound))
    return Progress(answer, reached, done | ~sound)


def _robust_step(
    constants: tuple[Regression, Observations], progress: Progress, *, loss: str, solve: Solver
) -> Progress:
    (fits, points), last, relaxation = constants, progress.answer, progress.work
    backend = backend_of(last.residual)
    eps = backend.finfo(last.residual.dtype).eps
    limit, _ = limit_of(loss, relaxation.residual, points, fits.scale, last.floor)
    weights = M_ESTIMATORS[loss].weight(relaxation.residual, limit)
    estimate = solve(_reweighted(fits, weights))
    sound, found = ~has_failed(estimate.status), fits.residuals(points, estimate.coef)
    # A wild outlier's residual has a rounding error as wild, but next to no weight.
    change, floor = weights * (found - relaxation.residual), _floor(points, weights)
    size = largest(change)
    # An ill-conditioned solve is noisier than a plain one, and then the steps stop shrinking.
    done = relaxation.has_stalled(size) & (size <= eps**0.5 * limit + _NOISY_SOLVE * floor)
    done = done | (size <= eps**0.75 * limit + _PLAIN_SOLVE * floor)
    # The limit is no less than the floor, so it is not final while that still falls.
    done = (done & ((2 * floor >= last.floor) | (limit > 2 * last.floor)))[:, 0]
    answer = _Weighted(weights, found, floor, sound)
    answer = backend.where_rows(sound, answer, last._replace(sound=sound))
    return Progress(answer, relaxation.towards(found, change, _FURTHEST * limit), done | ~sound)


def _floor(points: Observations, weights: Array | float) -> Array:
    """The rounding level of a solve with those `weights`. A y of mostly zeros keeps one too."""
    xp = backend_of(points.valid).xp
    size = xp.abs(weigh(points, points.y()))
    return rounding_level(xp.maximum(weights * size, least_nonzero(size)[:, None]), points.valid)


def _reweighted(fits: Regression, factors: Array) -> Regression:
    """The same fits, with each weight times its factor. A factor of zero makes a gap."""
    backend, samples = backend_of(factors), fits.samples
    positive = backend.xp.where(factors > 0, factors, 1)
    sigma, weights = (
        a if a is None or a.dtype == backend.xp.float64 else backend.cast(a, factors.dtype)
        for a in (samples.sigma, samples.weights)
    )
    if sigma is not None:
        samples = samples._replace(sigma=sigma / backend.xp.sqrt(positive))
    else:
        samples = samples._replace(weights=positive if weights is None else weights * positive)
    return fits._replace(samples=samples.without(factors == 0))


def _summarise(
    fits: Regression, points: Observations, estimate: Estimate, loss: str, floor: Array
) -> Estimate:
    """The estimate with the rss of the weights as given, and the loss's own cost and σ̂."""
    backend, coef = backend_of(floor), estimate.coef
    xp, residual = backend.xp, fits.residuals(points, coef)
    edf = backend.cast(estimate.rank if estimate.edf is None else estimate.edf, residual.dtype)
    if loss == "l2":
        cost, dof = estimate.rss, backend.cast(estimate.count, residual.dtype) - edf
        sigma_hat = estimate.residual_norm / xp.sqrt(xp.where(dof > 0, dof, 1))
        sigma_hat = xp.where(dof > 0, sigma_hat, -1)
    else:
        rules, (limit, _) = M_ESTIMATORS[loss], limit_of(loss, residual, points, fits.scale, floor)
        curvature = backend.keep(points.valid, rules.curvature(residual, limit))
        sums = xp.sum(curvature, axis=-1), sum_of_squares(curvature, -1), points.weights.count
        cost = xp.sum(rules.cost(residual, limit), axis=-1)
        sigma_hat = sigma_h1(norm(rules.weight(residual, limit) * residual), *sums, edf)
    if fits.alpha is not None:
        penalty = fits.alpha[:, 0] * sum_of_squares(fits.penalised(coef), -1)
        cost, estimate = cost + penalty, estimate._replace(penalty=penalty)
    if loss == "l2" or not fits.is_plain:  # the others need it for their estimable contrasts
        sigma_hat = xp.where(estimate.rank < coef.shape[1], -1, sigma_hat)
    length = norm(residual)
    return estimate._replace(
        rss=length * length, residual_norm=length, cost=cost, sigma_hat=sigma_hat
    )
