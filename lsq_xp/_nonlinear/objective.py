"""The cost of a tile, and the quadratic model of it that each step minimises.

With f the weighted curve and J its Jacobian, half the cost has the gradient -Jᵀd and, without the
model's second derivatives, the Hessian JᵀCJ. Each loss supplies d and the diagonal C:

    least squares   d = r           C = 1
    robust          d = ψ(r)        C = ψ(r) / r
    Poisson         d = y / f - 1   C = y / f²

`linearise` forms both in one evaluation of the model. All values are in the tile's unit.
"""

import math
from typing import NamedTuple

from .._arrays import batch_last, largest, nonzero, sum_of_squares
from .._backend import Array, backend_of
from .._linalg.sums import gram_of
from .._linalg.triangular import diagonal_of
from .._losses.quantisation import Points
from .._losses.scale import median_scale
from .differences import first_step
from .jacobian import Column, jacobian_gram, scaled_columns, with_finite_entries, with_jacobian
from .problem import NonlinearTile
from .variable_projection import project

# Newton's step only doubles a mean that is far under its count. The curvature is capped so that
# one step can raise such a mean to this share of the count.
_LEAST_MEAN_SHARE = 1 / 64
# A mean falls under zero by about the inverse of the penalty parameter, for each point that pulls
# it down. That starts at this share of the least count, since a large penalty makes steps short.
# It is multiplied by the second number whenever a step's predicted gain falls below it.
_FIRST_INVERSE_PENALTY, _PENALTY_TIGHTENING = 1e-2, 1e-2


class Iterate(NamedTuple):
    """The cost at θ + units·δ is about cost - 2·gᵀδ + δᵀGδ. The batch is last."""

    theta: Array
    cost: Array
    gram: Array
    gradient: Array
    #: The squared length of each column of the Jacobian, under weights that never change.
    lengths: Array
    steps: Array  # for differences
    #: A robust loss's limit or Poisson's inverse penalty, at which `cost` was taken.
    limit: Array = None
    violation: Array = None  # the sum of the squared negative means, for Poisson's loss
    is_final: Array | None = None  # a larger penalty would change nothing
    size: Array = None  # of the curve, for a robust loss


def starting_point(tile: NonlinearTile, units: Array | None) -> tuple[Iterate, Array]:
    """The first iterate, and its `units`: by default, those that give columns of moderate size."""
    backend, theta = backend_of(tile.y), project(tile, tile.free_part(tile.start))
    xp, info = backend.xp, backend.finfo(theta.dtype)
    fitted, columns, steps = with_jacobian(tile, theta, first_step(theta))
    if units is not None:
        return _iterate_at(tile, theta, units, fitted, columns, steps), units
    sizes, wide = xp.where(theta == 0, 1, xp.abs(theta)), info.huge**0.25
    if backend.is_known(sizes):
        # The parameters' own sizes nearly always serve, and save a pass.
        point = _iterate_at(tile, theta, sizes, fitted, columns, steps)
        if not backend.any(~((point.lengths < wide) & (point.lengths > 1 / wide)) & ~tile.invalid):
            return point, sizes

    def peak(column: Column) -> Array:
        weighted = backend.cast(column[1] * tile.sqrt_weight, theta.dtype)
        found = largest(weighted)
        if backend.may_any(~xp.isfinite(found)):
            found = largest(backend.keep(xp.isfinite(weighted), weighted))
        found = found if column[0] is None else found * xp.abs(column[0])
        return backend.cast(found, theta.dtype)[:, 0]

    units = 1 / xp.stack([peak(column) for column in columns])
    # A column that is small at the start may grow, and its square must then stay in range.
    most = xp.where(theta == 0, info.huge, sizes * wide)
    most = xp.minimum(most, info.huge / 4 / xp.max(tile.sqrt_weight, axis=1))
    units = xp.where(xp.isfinite(units) & (units > 0), xp.minimum(units, most), sizes)
    return _iterate_at(tile, theta, units, fitted, columns, steps), units


def linearise(
    tile: NonlinearTile, theta: Array, units: Array, base: Iterate, predicted: Array
) -> tuple[Iterate, Array]:
    """The iterate at θ, and its cost with the limit of `base`, so that the two can be compared.

    `predicted` is the gain that was predicted for the step from `base`.
    """
    theta = project(tile, theta)
    fitted, columns, steps = with_jacobian(tile, theta, base.steps)
    inverse_penalty = None
    if tile.plan.loss.of_counts:
        inverse_penalty = _next_inverse_penalty(tile, base, units, predicted)
    point = _iterate_at(tile, theta, units, fitted, columns, steps, inverse_penalty)
    if base.limit is None:
        return point, point.cost
    if inverse_penalty is not None:
        return point, point.cost - point.violation * (1 / point.limit - 1 / base.limit)
    size, limit, base_size = (a[:, None] for a in (point.size, base.limit, base.size))
    smaller = backend_of(size).xp.minimum(size, base_size)
    if tile.scale is not None and not may_pass_ceiling(tile, smaller, limit):
        return point, point.cost
    return point, robust_cost(tile, fitted, size, limit, base_size)


def _iterate_at(
    tile: NonlinearTile,
    theta: Array,
    units: Array,
    fitted: Array,
    columns: list[Column],
    steps: Array,
    inverse_penalty: Array | None = None,
) -> Iterate:
    backend, n = backend_of(theta), theta.shape[0]
    if tile.plan.loss.is_quadratic:
        sums = jacobian_gram(tile, columns, units, None, residual=tile.y - fitted)
        gram = sums[:n, :n, :]
        return Iterate(theta, sums[n, n, :], gram, sums[:n, n, :], diagonal_of(gram), steps)
    limit = robust_limit(tile, fitted) if inverse_penalty is None else inverse_penalty
    if limit is None:
        limit = _FIRST_INVERSE_PENALTY * tile.least
    size = curve_size(tile, fitted) if tile.plan.loss.is_robust else None
    loss = objective_at(tile, fitted, limit, size)
    jacobian = with_finite_entries(scaled_columns(tile, columns, units, None))
    gram = backend.contiguous(gram_of(jacobian, loss.curvature))
    gradient = batch_last(backend.dot(jacobian, loss.descent[:, None, :], -1))
    if loss.metric is None:
        lengths = sum_of_squares(jacobian, -1)
    else:
        lengths = backend.dot(jacobian * jacobian, loss.metric[:, None, :], -1)
    point = Iterate(theta, loss.cost, gram, gradient, batch_last(lengths), steps, limit[:, 0])
    if size is not None:
        return point._replace(size=size[:, 0])
    point = point._replace(violation=loss.violation)
    is_final = (loss.violation == 0) | (point.limit <= _needed_inverse_penalty(tile, point, units))
    return point._replace(is_final=is_final)


class Objective(NamedTuple):
    cost: Array
    descent: Array  # minus the slope
    curvature: Array | None  # None is one
    #: A curvature that does not depend on the model, by which parameters are scaled.
    metric: Array | None = None
    violation: Array | None = None  # the sum of the squared negative means, for Poisson's loss


def objective_at(
    tile: NonlinearTile, fitted: Array, limit: Array | None, size: Array | None = None
) -> Objective:
    """`limit` `(signals, 1)` is that of a robust loss, or the inverse penalty of Poisson's.

    With the `size` of the curve, a loss with linear tails clamps y to its `_ceiling`.
    """
    backend, loss = backend_of(fitted), tile.plan.loss
    xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
    if loss.of_counts:
        return _poisson(tile, fitted, residual, _allowed_dip(tile) if limit is None else limit)
    if limit is None:
        return Objective(sum_of_squares(residual, -1), residual, None)
    # The curvature is that of reweighted least squares, whose parabola lies above the loss.
    weight = loss.weight(residual, limit)
    descent = weight * residual
    if size is not None and may_pass_ceiling(tile, size, limit):
        y, ceiling = tile.sqrt_weight * tile.y, _ceiling(size, limit)
        clamped = xp.where(y > 0, ceiling, -ceiling) - tile.sqrt_weight * fitted
        residual = xp.where(xp.abs(y) > ceiling, clamped, residual)
    costs = loss.cost(residual, limit)
    if not loss.is_convex:
        # A bounded loss would take a model that is not finite for an outlier, and accept the step.
        costs = xp.where(xp.isfinite(residual), costs, math.nan)
    return Objective(xp.sum(costs, axis=-1), descent, weight)


def curve_size(tile: NonlinearTile, fitted: Array) -> Array:
    """A bound `(signals, 1)` on √weight × the curve: the size of y, were it free of outliers."""
    return backend_of(fitted).detach(largest(tile.sqrt_weight * fitted)) + tile.least


def _ceiling(size: Array, limit: Array) -> Array:
    """A y beyond this adds only a constant to the cost, whose rounding would hide every gain."""
    return 2 * (size + limit)


def may_pass_ceiling(tile: NonlinearTile, size: Array, limit: Array) -> bool:
    """Whether any y may need clamping. In the tile's unit, no y is over one."""
    return tile.plan.loss.has_linear_tails and backend_of(size).may_any(_ceiling(size, limit) < 1)


def robust_cost(
    tile: NonlinearTile, fitted: Array, size: Array, limit: Array, base_size: Array
) -> Array:
    """The cost of a curve of that `size`, with the limit and the ceiling of another."""
    xp = backend_of(fitted).xp
    size = xp.maximum(size, base_size)
    cost = objective_at(tile, fitted, limit, size).cost
    if not may_pass_ceiling(tile, base_size, limit):
        return cost
    y = xp.abs(tile.sqrt_weight * tile.y)
    higher, lower = (xp.minimum(y, _ceiling(a, limit)) for a in (size, base_size))
    return cost - 2 * limit[:, 0] * xp.sum(higher - lower, axis=-1)


def _poisson(
    tile: NonlinearTile, fitted: Array, residual: Array, inverse_penalty: Array
) -> Objective:
    """The deviance, with the curvature y / μ² of Laurence and Chromy, Nature Methods 7 (2010).

    Fisher's 1 / μ would hold a mean near zero still. Where y is zero the deviance is 2μ, and a
    steep quadratic penalty keeps μ from falling under zero by more than a few roundings (Nocedal
    and Wright, Numerical Optimization, section 17.1).
    """
    backend = backend_of(fitted)
    xp = backend.xp
    y, mean = tile.sqrt_weight * tile.y, tile.sqrt_weight * fitted
    counted, penalty = y > 0, 1 / inverse_penalty
    positive = xp.where(counted, xp.where(mean < _least_mean(fitted), _least_mean(fitted), mean), 1)
    # ln(y / μ), without the cancellation of either form.
    excess = backend.keep(counted, residual) / positive
    near = xp.abs(excess) < 0.5
    logs = xp.where(
        near, xp.log1p(backend.keep(near, excess)), xp.log(xp.where(counted, y, 1) / positive)
    )
    below = backend.keep(~counted & (mean < 0), mean)
    terms = 2 * (y * logs - residual) + penalty * below * below
    cost = xp.sum(xp.where(counted & (mean < 0), math.nan, terms), axis=-1)
    descent = xp.where(counted, excess, -1 - penalty * below)
    curvature = y / positive / xp.maximum(positive, _LEAST_MEAN_SHARE * y)
    curvature, metric = xp.where(below < 0, penalty, curvature), 1 / xp.maximum(y, tile.least)
    return Objective(cost, descent, curvature, metric, sum_of_squares(below, -1))


def _allowed_dip(tile: NonlinearTile) -> Array:
    """How far a mean may end under zero, `(signals, 1)`."""
    return _dip_share(tile.least) * tile.least


def _dip_share(like: Array) -> float:
    """A penalty that holds a mean to this share leaves the Gram matrix a quarter of its digits."""
    return float(backend_of(like).finfo(like.dtype).eps ** 0.75)


def _needed_inverse_penalty(tile: NonlinearTile, point: Iterate, units: Array) -> Array:
    """The largest that is expected to keep the means within `_allowed_dip` of zero.

    The dip is proportional to it. Where larger terms than the least count cancel in a negative
    mean, the dip may be the same share of those: their rounding would swamp a stiffer penalty.
    """
    backend, allowed = backend_of(units), _allowed_dip(tile)[:, 0]
    xp, sizes = backend.xp, _dip_share(units) * point.theta / units
    # The penalty's rows dominate the Gram matrix, so its diagonal shows the terms of those means.
    terms = point.limit * backend.dot(sizes * sizes, diagonal_of(point.gram), -2)
    share = xp.sqrt(xp.maximum(allowed * allowed, terms) / nonzero(point.violation))
    return xp.where(point.violation > 0, xp.minimum(share * point.limit, allowed), allowed)


def _next_inverse_penalty(tile: NonlinearTile, base: Iterate, units: Array, gain: Array) -> Array:
    """The inverse penalty `(signals, 1)` after a step from `base` with that predicted `gain`."""
    xp, allowed = backend_of(gain).xp, _allowed_dip(tile)[:, 0]
    needed = _needed_inverse_penalty(tile, base, units)
    # Under the allowed dip it is only an estimate, so it gets a margin.
    target = xp.where(needed < allowed, needed / 2, needed)
    tighter = xp.maximum(_PENALTY_TIGHTENING * base.limit, target)
    # The last tightenings cannot wait for ever smaller gains, which rounding would hide.
    due = (gain < xp.maximum(base.limit, allowed / _PENALTY_TIGHTENING)) & (base.limit > needed)
    return xp.where(due, tighter, base.limit)[:, None]


def _least_mean(like: Array) -> float:
    """The least mean whose reciprocal can be summed over many points without overflow."""
    return float(backend_of(like).finfo(like.dtype).tiny ** 0.75)


def has_underflowed(tile: NonlinearTile, fitted: Array) -> Array:
    """Whether the cost is unreliable because its terms underflow.

    A count may have a vanishing mean. Or an outlier may set a unit so large that the squares of the
    other residuals vanish.
    """
    if tile.plan.loss.is_robust:
        info = backend_of(fitted).finfo(fitted.dtype)
        return curve_size(tile, fitted)[:, 0] < info.tiny**0.5 / info.eps
    lost = (tile.y > 0) & (tile.sqrt_weight * fitted < _least_mean(fitted))
    return backend_of(fitted).xp.any(lost, axis=-1)


def covariance_weights(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Fisher's weights for Poisson's loss. The others have the covariance of least squares."""
    if not tile.plan.loss.of_counts:
        return None
    backend, mean = backend_of(fitted), tile.sqrt_weight * fitted
    # A mean of zero would have an infinite weight, and hide the other points in the sums.
    least = backend.finfo(mean.dtype).eps ** 0.5 * tile.least
    return 1 / backend.xp.where(mean < least, least, mean)


def robust_limit(tile: NonlinearTile, fitted: Array) -> Array | None:
    """Where Huber's loss turns linear or the bisquare flat, `(signals, 1)`; None for the others."""
    backend, loss = backend_of(fitted), tile.plan.loss
    if loss.tuning is None:
        return None
    if tile.scale is not None:
        return loss.tuning * tile.scale * backend.xp.ones_like(tile.unit[:, None])
    points = Points(tile.y, tile.sqrt_weight, used_points(tile))
    scale, _ = median_scale(tile.sqrt_weight * (tile.y - fitted), points, tile.count)
    least = loss.least_scale * backend.finfo(fitted.dtype).eps * curve_size(tile, fitted)
    return loss.tuning * nonzero(backend.xp.where(scale < least, least, scale))


def used_points(tile: NonlinearTile) -> Array:
    return tile.y == tile.y if tile.valid is None else tile.valid
