"""Iteratively reweighted least squares: any loss as a loop around one weighted solve.

Each point weighs ψ(r) / r at its last residual (Holland and Welsch, Communications in Statistics
A6, 1977). For asymmetric least squares that is 2q above the curve and 2(1 - q) below (Newey and
Powell, Econometrica 55, 1987). The solve keeps any penalty, constraints and bounds.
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
from .bisquare import sigma_h1
from .clipping import rounding_level
from .m_estimator import M_ESTIMATORS, limit_of, with_derivatives

MOST_STEPS = 500
# The noise in the residuals of a solve, in rounding levels: as a rule, and at most.
_PLAIN_SOLVE, _NOISY_SOLVE = 1 / 4, 4
# The factor by which a step may be shortened or lengthened, on the word of only two steps.
_MOST_RELAXED = 8
# The share of the limit that a lengthened step may span, too little to reach another minimum.
_FURTHEST = 0.01

Solver = Callable[[Regression], Estimate]


class _Rule(NamedTuple):
    """The weights of a tile at its residuals, given their rounding level."""

    loss: str
    quantile: float

    def weights(
        self, fits: Regression, points: Observations, residual: Array, floor: Array
    ) -> Array:
        if self.loss == "l2":
            above = backend_of(residual).cast(residual > floor, residual.dtype)
            return 2 * (above * self.quantile + (1 - above) * (1 - self.quantile))
        return M_ESTIMATORS[self.loss].weight(
            residual, limit_of(self.loss, residual, points, fits.scale, floor)[0]
        )


def solve_by_reweighting(
    fits: Regression, start: Estimate, solve: Solver, loss: str, quantile: float, limit: int | None
) -> Estimate:
    """Take the least-squares estimate `start` of a tile on to that of the loss.

    The covariance factor of Huber's and Tukey's losses stays that of least squares, with a σ̂ of
    their own. That of asymmetric least squares takes the final weights as given.
    """
    backend = backend_of(start.coef)
    xp, good, constant = backend.xp, ~has_failed(start.status), backend.detach(fits)
    points = Observations.of(constant.samples.only(good))
    floor = rounding_level(weigh(points, points.y()), points.valid)
    residual = constant.residuals(points, backend.detach(start.coef))
    steps, weights = backend.zeros(good.shape, xp.int32), xp.ones_like(residual)
    for stage in ("huber", loss) if loss == "bisquare" else (loss,):
        work = (
            residual,
            xp.zeros_like(residual),
            xp.ones_like(floor),
            xp.full_like(floor, _MOST_RELAXED),
        )
        (weights, residual, sound), done, taken = backend.iterate(
            functools.partial(_step, rule=_Rule(stage, quantile), solve=solve),
            (constant, points, floor),
            Progress((weights, residual, good), work, ~good),
            limit or MOST_STEPS,
        )
        steps = steps + taken

    final = solve(_reweighted(fits if loss == "l2" else constant, weights))
    status = xp.maximum(start.status, final.status)
    status = xp.where(good & ~(done & sound), int(Status.NOT_CONVERGED), status)
    coef = final.coef
    if loss != "l2" and backend.differentiating(fits):
        coef = with_derivatives(fits, coef, good, loss, floor)
    live = Observations.of(fits.samples.only(good))
    residual = fits.residuals(live, coef)
    residual_norm = norm(residual)
    estimate = (final if loss == "l2" else start)._replace(
        coef=coef,
        rss=residual_norm * residual_norm,
        residual_norm=residual_norm,
        status=status,
        iterations=steps,
    )
    dof = backend.cast(estimate.count, floor.dtype) - backend.cast(_edf(estimate), floor.dtype)
    if loss == "l2":
        cost = final.rss
        sigma_hat = xp.where(dof > 0, final.residual_norm / xp.sqrt(xp.where(dof > 0, dof, 1)), -1)
    else:
        cost, sigma_hat = _summarise(loss, residual, live, fits.scale, floor, _edf(estimate))
    if fits.alpha is not None:
        penalty = fits.alpha[:, 0] * sum_of_squares(fits.penalised(coef), -1)
        cost, estimate = cost + penalty, estimate._replace(penalty=penalty)
    if loss == "l2" or not fits.is_plain:  # the others need it for their estimable contrasts
        sigma_hat = xp.where(estimate.rank < coef.shape[1], -1, sigma_hat)
    return estimate._replace(cost=cost, sigma_hat=sigma_hat)


def _step(
    constants: tuple[Regression, Observations, Array],
    progress: Progress,
    rule: _Rule,
    solve: Solver,
) -> Progress:
    (fits, points, floor), (residual, previous, share, most) = constants, progress.work
    backend = backend_of(residual)
    xp, eps = backend.xp, backend.finfo(residual.dtype).eps
    weights = rule.weights(fits, points, residual, floor)
    estimate = solve(_reweighted(fits, weights))
    sound = ~has_failed(estimate.status)
    found = fits.residuals(points, estimate.coef)
    # In units of the rounding level, so that the squares stay in range.
    change = (found - residual) / nonzero(floor)

    if rule.loss == "l2":
        moved = (rule.weights(fits, points, found, floor) != weights) & (xp.abs(found) > 2 * floor)
        done, longest = ~xp.any(moved, axis=-1), xp.ones_like(share)
    else:
        size, before = largest(change), largest(previous)
        limit = limit_of(rule.loss, found, points, fits.scale, floor)[0] / nonzero(floor)
        # An ill-conditioned solve is noisier than a plain one, and then the steps stop shrinking.
        stalled = (before > 0) & (before <= size) & (size <= eps**0.5 * limit + _NOISY_SOLVE)
        done = (stalled | (size <= eps**0.75 * limit + _PLAIN_SOLVE))[:, 0]
        # Each step that grows shortens those to come, so that long ones cannot keep up a cycle.
        most = xp.where((before > 0) & (before <= size), (1 + most) / 2, most)
        longest = xp.maximum(
            xp.minimum(most, _FURTHEST * limit / nonzero(size)), xp.ones_like(share)
        )

    # Aitken's relaxation: less of each step where they go to and fro, and more where they creep
    # (Irons and Tuck, Int. J. Numer. Methods Eng. 1, 1969).
    ratio = (backend.dot(change, previous, -1) / nonzero(sum_of_squares(previous, -1)))[:, None]
    share = xp.where(ratio < 1, share / nonzero(1 - ratio), 1)
    share = xp.where(share < 1 / _MOST_RELAXED, 1 / _MOST_RELAXED, share)
    share = xp.minimum(share, longest)
    last = *progress.answer[:2], sound
    answer = backend.where_rows(sound, (weights, found, sound), last)
    return Progress(
        answer, (residual + share * (found - residual), change, share, most), done | ~sound
    )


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


def _edf(estimate: Estimate) -> Array:
    return estimate.rank if estimate.edf is None else estimate.edf


def _summarise(
    loss: str, residual: Array, points: Observations, scale: Array | None, floor: Array, edf: Array
) -> tuple[Array, Array]:
    """The cost, and Huber's estimate H1 of σ̂."""
    backend, rules = backend_of(residual), M_ESTIMATORS[loss]
    xp, (limit, _) = backend.xp, limit_of(loss, residual, points, scale, floor)
    slopes = backend.keep(points.valid, rules.curvature(residual, limit))
    psi_norm = norm(rules.weight(residual, limit) * residual)
    sums = xp.sum(slopes, axis=-1), sum_of_squares(slopes, -1)
    cost = xp.sum(rules.cost(residual, limit), axis=-1)
    return cost, sigma_h1(psi_norm, *sums, points.weights.count, edf)
