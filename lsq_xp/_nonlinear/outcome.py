"""From where a search ended to what a fit reports: status, covariance, rss, cost and σ̂.

`outcome_at` needs the points, and finds the status and the sums over them. `summarise` needs only
that `Outcome`, so derivatives can be attached between the two.
"""

from typing import NamedTuple

from .._arrays import batch_first, batch_last, nonzero, norm, per_signal, sum_of_squares
from .._backend import Array, Backend, DType, backend_of, tree_map
from .._linalg.centring import root_of
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import Solution
from .._linalg.rounding import inlier_norm
from .._linalg.status import Status, has_failed, status_from
from .._linalg.triangular import diagonal_of, matvec, rank_of, rmatvec
from .._losses.scale import sigma_h1
from .jacobian import jacobian_gram, with_jacobian
from .levenberg_marquardt import (
    Constants,
    Minimum,
    factor_free,
    free_parameters,
    gauss_newton_gain,
    negligible_gain,
    to_batch_first,
)
from .objective import (
    Iterate,
    covariance_weights,
    has_underflowed,
    objective_at,
    robust_limit,
    used_points,
)
from .problem import NonlinearProblem, NonlinearTile

_VISIBLE = 1e-3  # of the variation of y, which is about one pixel of its plot


class Sums(NamedTuple):
    """What a fit reports of its residuals, in the tile's unit."""

    residual_norm: Array
    cost: Array  # without Poisson's penalty
    #: For a robust loss, ‖ψ‖, Σψ' and Σψ'², where ψ is its slope.
    psi: tuple[Array, Array, Array] | None = None
    scale: Array | None = None  # of a robust loss

    @classmethod
    def of(cls, tile: NonlinearTile, fitted: Array) -> "Sums":
        backend, limit = backend_of(fitted), robust_limit(tile, fitted)
        xp, residual = backend.xp, tile.sqrt_weight * (tile.y - fitted)
        if tile.plan.loss.of_counts:
            fitted = backend.keep(fitted > 0, fitted)
        loss = objective_at(tile, fitted, limit)
        if limit is None or (tuning := tile.plan.loss.tuning) is None:
            return cls(norm(residual), loss.cost)
        slopes = tile.plan.loss.curvature(residual, limit)
        slopes = backend.keep(used_points(tile), slopes)
        psi = norm(loss.descent), xp.sum(slopes, axis=-1), sum_of_squares(slopes, -1)
        return cls(norm(residual), loss.cost, psi, limit[:, 0] / tuning)


class Outcome(NamedTuple):
    """Batch first, and over the free parameters alone."""

    theta: Array
    units: Array
    inverse: Array  # S in `units`; the covariance is a multiple of S·Sᵀ
    active: Array
    undetermined: Array
    sums: Sums
    total: Array  # the sum of squares of y about its mean
    data_norm: Array  # of y about zero, without the outliers of a robust loss
    unit: Array  # the tile's
    count: Array
    status: Array
    iterations: Array
    unfinished: Array
    outliers: Array | None = None  # the points that clipping dropped
    inverse_penalty: Array | None = None  # Poisson's, at which θ is the optimum


def blank_outcome(signals: int, n: int, real: DType, backend: Backend) -> Outcome:
    """Zeros in the shapes of an outcome."""

    def zeros(*shape: int, dtype: DType = real) -> Array:
        return backend.zeros((signals, *shape), dtype)

    flag, integers = backend.xp.bool, (zeros(dtype=backend.xp.int32) for _ in range(3))
    sums = Sums(zeros(), zeros())
    masks = zeros(n, dtype=flag), zeros(n, dtype=flag)
    head = zeros(n), zeros(n), zeros(n, n), *masks, sums, zeros(), zeros(), zeros()
    return Outcome._make([*head, *integers, zeros(dtype=flag), None, None])


def outcome_at(tile: NonlinearTile, end: Minimum, rounding: Array | None) -> Outcome:
    """`OK` needs an optimum, at which the data determine every parameter."""
    best, units, status, done, steps = end
    backend, point, constants = backend_of(units), best.point, Constants.of(tile, units)
    xp, n, gram, tol = backend.xp, units.shape[0], point.gram, tile.plan.tol
    optimal, stable = best.optimal & done, best.stable
    if backend.may_any(~optimal):
        allowed = xp.maximum(tol * point.cost, negligible_gain(point, constants))
        near = done & (gauss_newton_gain(point, constants) <= allowed)
        optimal = optimal | (near if point.is_final is None else near & point.is_final)
    # The rank needs a margin over the rounding of the sums; single precision has little to spare.
    margin = 16 if backend.finfo(gram.dtype).bits == 64 else 2
    sums, movable = Sums(xp.sqrt(point.cost), point.cost), tile.movable()
    if movable is not None:
        n = xp.sum(backend.cast(movable, gram.dtype), axis=0)
    if not tile.plan.loss.is_quadratic:
        fitted, columns, _ = with_jacobian(tile, point.theta, point.steps)
        sums = Sums.of(tile, fitted)
        gram = jacobian_gram(tile, columns, units, covariance_weights(tile, fitted))
        optimal = optimal & ~has_underflowed(tile, fitted)
        if not tile.plan.loss.is_convex:
            # The points that keep a weight must determine the parameters by themselves.
            rank = rank_of(factor_free(point.gram, movable, margin))
            stable = stable & (backend.cast(rank, gram.dtype) == n)
        if tile.plan.loss.of_counts:
            # With no counts at all, the penalty alone has shaped the curve.
            stable = stable & ((tile.y_norm2 > 0) | (point.violation == 0))
    inverse = factor_free(gram, movable, margin)
    deficient = backend.cast(rank_of(inverse), gram.dtype) < n
    verdict = status_from(
        (deficient | ~stable, Status.RANK_DEFICIENT),
        (~optimal, Status.NOT_CONVERGED),
    )
    total = tile.total_squares()
    lost = _is_visible(_rounding_effect(tile, point, units, rounding), tile, point.cost, total)
    lost = lost if tile.flushed is None else lost | tile.flushed
    # A parameter with too few digits explains any other fault, so its status takes precedence.
    status = xp.maximum(status, xp.where(lost & done, int(Status.OUT_OF_RANGE), verdict))
    free = free_parameters(point, constants)
    active = xp.zeros_like(point.theta > 0) if free is None else ~free
    inverse = backend.keep(xp.isfinite(inverse), inverse)
    undetermined = backend.if_any(
        deficient, lambda: _undetermined(gram, inverse, movable), lambda: xp.zeros_like(active)
    )
    found = point.theta, units, inverse, active, undetermined
    theta, units, inverse, active, undetermined = to_batch_first(found)
    data_norm = root_of(tile.y_norm2)
    data_norm = data_norm if point.size is None else inlier_norm(data_norm, point.size, tile.count)
    return Outcome(
        theta=theta,
        units=units,
        inverse=inverse,
        active=active,
        undetermined=undetermined,
        sums=sums,
        total=total,
        data_norm=data_norm,
        unit=tile.unit,
        count=tile.count,
        status=status,
        iterations=steps,
        unfinished=~done,
        inverse_penalty=point.limit if tile.plan.loss.of_counts else None,
    )


def _undetermined(gram: Array, inverse: Array, movable: Array | None) -> Array:
    """The parameters that take part in a dependence between the columns of the Jacobian.

    A column that S has dropped is a sum of the others, with the multipliers S·Sᵀ·G. A share under
    √eps in that sum is no more than the test of the rank itself overlooks.
    """
    backend, squares = backend_of(gram), diagonal_of(gram)
    xp, dropped = backend.xp, ~(diagonal_of(inverse) > 0)
    dropped = dropped if movable is None else dropped & movable
    eps = backend.finfo(gram.dtype).eps
    multipliers = matvec(inverse, rmatvec(inverse, gram))
    shares = multipliers * multipliers * squares > eps * squares[:, None, :]
    return dropped | xp.any(dropped[:, None, :] & shares, axis=0)


def _rounding_effect(
    tile: NonlinearTile, point: Iterate, units: Array, fixed: Array | None
) -> Array:
    """The most that rounding a parameter changes the curve, as a sum of squares.

    `fixed` is the rounding error of the fixed parameters.
    """
    backend = backend_of(units)
    xp, eps = backend.xp, backend.finfo(units.dtype).eps
    half_ulps = eps / 2 * point.theta / units
    effect = xp.max(half_ulps * half_ulps * point.lengths, axis=0)
    if fixed is None:
        return effect
    # The next float towards the given value shows the effect, in proportion.
    ulps = eps * xp.abs(tile.start)
    moved = tile._replace(
        start=tile.start + xp.where(fixed < 0, -ulps, backend.keep(fixed > 0, ulps))
    )
    change = tile.sqrt_weight * (moved.evaluate(point.theta) - tile.evaluate(point.theta))
    share = xp.max(xp.abs(fixed) / nonzero(ulps), axis=1)
    return xp.maximum(effect, sum_of_squares(change, -1) * share * share)


def _is_visible(change: Array, tile: NonlinearTile, cost: Array, total: Array) -> Array:
    """Whether a sum of squares stands out from the noise, from rounding, and in a plot of y."""
    backend = backend_of(cost)
    eps, count = backend.finfo(cost.dtype).eps, backend.cast(tile.count, cost.dtype)
    large = (change * count > cost / 4) & (change > (64 * eps) ** 2 * tile.y_norm2)
    return large & (tile.y_norm2 > 0) & (change > _VISIBLE**2 * total)


def summarise(problem: NonlinearProblem, outcome: Outcome) -> Solution:
    """What a fit reports of each signal: all its parameters, and sums in the units of y.

    The factor, σ̂ and `data_norm` stay in the tile's unit, in which they are in range.
    """
    backend, free, loss = backend_of(problem.start), problem.plan.free, problem.plan.loss
    xp, good, unit = backend.xp, ~has_failed(outcome.status), outcome.unit
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    rank, (length, cost, psi, scale) = backend.keep(good, rank_of(inverse)), outcome.sums
    residual_norm, dof = length * unit, backend.cast(outcome.count - rank, length.dtype)
    rss = residual_norm * residual_norm
    if psi is not None:
        cost, sigma_hat = cost * unit * unit, sigma_h1(*psi, outcome.count, rank)
    elif loss.of_counts:
        cost, sigma_hat = cost * unit, 1 / xp.sqrt(unit)
    elif problem.plan.absolute_sigma:
        cost, sigma_hat = rss, 1 / unit
    else:
        cost, sigma_hat = rss, xp.where(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    coef = problem.with_fixed(batch_first(theta))
    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    factor, undetermined = backend.keep(xp.isfinite(factor), factor), outcome.undetermined
    if len(free) < (n := problem.start.shape[1]):
        # Fixed parameters have no error: they get columns of zeros.
        source = backend.asarray([free.index(k) if k in free else 0 for k in range(n)])
        is_free = backend.asarray([k in free for k in range(n)])
        factor = backend.keep(is_free, xp.take(factor, source, axis=2))
        undetermined = is_free & xp.take(undetermined, source, axis=1)
    return Solution(
        coef=if_good(coef),
        factor=DenseFactor(rows=if_good(factor)),
        data_norm=if_good(outcome.data_norm),
        penalty=None,
        edf=None,
        rss=if_good(rss),
        residual_norm=if_good(residual_norm),
        rank=rank,
        count=outcome.count,
        status=outcome.status,
        cost=if_good(cost),
        sigma_hat=xp.where(~good, -1, sigma_hat),
        scale=None if scale is None else if_good(scale * unit),
        undetermined=undetermined,
        iterations=outcome.iterations,
        total_norm=if_good(root_of(outcome.total) * unit),
    )
