"""M-estimation: any smooth loss, as one loop around the least-squares solver.

The optimum has F = Aᵀ·√W·ψ(r) - α·LᵀL·coef = 0. For Huber's loss F is piecewise linear, and so is
the median that sets the scale, so Newton's method lands on the optimum once it has the right piece
(Madsen and Nielsen, BIT 30, 1990). Its Jacobian is Aᵀ·W·ψ'·A + α·LᵀL, plus a term of rank one where
the scale follows the median.

Wherever a Newton step does not apply or does not help, the step is that of reweighted least
squares, in which each point weighs ψ(r) / r at its last residual (Holland and Welsch,
Communications in Statistics A6, 1977). That solve keeps any constraints and bounds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._arrays import as_divisor, largest, nonzero, norm, sum_of_squares
from .._backend import Array, Progress, Step, backend_of
from .._linalg.bounds import is_within, within_bounds
from .._linalg.constraints import solve_on_constraints
from .._linalg.least_squares import Factor, LeastSquares, Solution
from .._linalg.rounding import inlier_norm
from .._linalg.status import Status, has_failed
from .order import least_nonzero
from .quantisation import Points
from .scale import median_scale, rounding_level, sigma_h1, sigma_reweighted
from .table import Loss

_MOST_STEPS = 500
# The noise in the residuals, in rounding levels: at least, and after a Newton step, an ordinary
# solve and an ill-conditioned one.
_LAST_DIGIT, _NEWTON_STEP, _PLAIN_SOLVE, _NOISY_SOLVE = 1 / 32, 1 / 8, 1 / 4, 4
# The factor by which a step may be shortened or lengthened, on the evidence of only two steps.
_MOST_RELAXED = 8
# The share of the limit that a lengthened step may span, too little to reach another minimum.
_FURTHEST = 0.01
_BISECTIONS = 20  # they place a step to a millionth of its length
_DOUBLINGS = 8


class Linearised(NamedTuple):
    """A loss about some residuals."""

    weight: Array  # ψ(r) / r
    curvature: Array  # ψ'(r)
    #: The derivatives of ln(limit) by the residuals, if the limit follows them.
    limit_gradient: Array | None


class _Tile(NamedTuple):
    """What stays the same in every step. Weights are divided by the largest."""

    problem: LeastSquares
    sqrt_weight: Array | None  # None if the weights are binary
    heaviest: Array
    y: Array
    valid: Array
    size: Array  # |√weight·y|
    least: Array  # of those that are not zero, (signals, 1)
    scale: Array | None
    factor: Factor | None  # of least squares, for Newton's method
    full_rank: Array

    def residual(self, coef: Array) -> Array:
        residual = -self.problem.excess(coef[:, None, :])[:, 0, :]
        return residual if self.sqrt_weight is None else self.sqrt_weight * residual

    def adjoint(self, values: Array) -> Array:
        """Aᵀ·√W·values, `(signals, 1, n)`, for values that are zero at the gaps."""
        values = values if self.sqrt_weight is None else self.sqrt_weight * values
        return self.problem.matrix.adjoint(values[:, None, :])

    def floor(self, weights: Array) -> Array:
        """The rounding level of a solve with those `weights`. A y of mostly zeros keeps one too."""
        size = backend_of(weights).xp.maximum(largest(weights * self.size), self.least)
        return rounding_level(size)

    def penalised(self, coef: Array) -> Array | None:
        """√α·L·coef, in the unit of the residuals."""
        if (rows := self.problem.penalty) is None:
            return None
        return rows.sqrt_weight / self.heaviest * rows.excess(coef[:, None, :])[:, 0, :]


class _Point(NamedTuple):
    """Some coefficients, and the loss there."""

    coef: Array
    residual: Array
    limit: Array  # (signals, 1)
    limit_gradient: Array | None
    weights: Array
    floor: Array  # of a solve with these weights
    #: False while the limit is set by the rounding level and that level is still falling, as it
    #: does when large outliers lose weight.
    settled: Array
    #: For Newton's method: F / limit, and how far from zero F is, as a change in the residuals.
    gradient: Array | None = None
    distance: Array | None = None


class _Answer(NamedTuple):
    """The last step that succeeded."""

    coef: Array
    floor: Array
    weights: Array | None  # that gave it, if its errors need them
    status: Array


class _Relaxation(NamedTuple):
    """Aitken's: less of each step where they go to and fro, and more where they creep.

    Irons and Tuck, Int. J. Numer. Methods Eng. 1 (1969).
    """

    change: Array  # the last step, before it was relaxed
    share: Array  # of it that was taken, (signals, 1)
    most: Array  # that any may take from now on

    @classmethod
    def start(cls, residual: Array) -> "_Relaxation":
        backend = backend_of(residual)
        one = backend.full((residual.shape[0], 1), 1, residual.dtype)
        return cls(backend.xp.zeros_like(residual), one, _MOST_RELAXED * one)

    def has_stalled(self, size: Array) -> Array:
        """Whether a step of that size grows, as three or more have done before it."""
        return (largest(self.change) <= size) & (self.most < 2)

    def after(self, change: Array, furthest: Array) -> "_Relaxation":
        backend = backend_of(change)
        xp, size, before = backend.xp, largest(change), largest(self.change)
        previous = self.change / nonzero(before)
        ratio = backend.dot(change / nonzero(before), previous, -1)
        ratio = (ratio / nonzero(sum_of_squares(previous, -1)))[:, None]
        # Each step that grows shortens those to come, so that long ones cannot keep up a cycle.
        most = xp.where((before > 0) & (before <= size), (1 + self.most) / 2, self.most)
        longest = xp.maximum(xp.minimum(most, furthest / nonzero(size)), xp.ones_like(most))
        share = xp.where(ratio < 1, self.share / nonzero(1 - ratio), 1)
        share = xp.minimum(xp.where(share < 1 / _MOST_RELAXED, 1 / _MOST_RELAXED, share), longest)
        return _Relaxation(change, share, most)


class _Work(NamedTuple):
    point: _Point
    relaxation: _Relaxation | None
    nearest: Array | None  # the least distance so far


def minimise(
    problem: LeastSquares,
    start: Solution,
    loss: Loss,
    scale: Array | None,
    max_iter: int | None,
    method: str,
) -> Solution:
    """From the least-squares solution. Its state is the rounding level, or the final weights.

    A robust loss keeps the factor of least squares, with a σ̂ of its own.
    """
    backend, good = problem.backend, ~has_failed(start.status)
    xp, given = backend.xp, problem._replace(invalid=~good)
    problem, origin = _about_start(given, start.coef, loss)
    sqrt_weight, heaviest = problem.normalised_weights()
    y = problem.rhs()[:, 0, :]
    size = xp.abs(sqrt_weight * y)
    tile = _Tile(
        problem=problem,
        sqrt_weight=None if problem.weights.is_binary else sqrt_weight,
        heaviest=heaviest,
        y=y,
        valid=problem.valid_points(),
        size=size,
        least=least_nonzero(size)[:, None],
        scale=None if scale is None else scale / heaviest,
        factor=start.factor.scaled(heaviest) if loss.is_robust else None,
        full_rank=start.status == int(Status.OK),
    )

    def solve(weighted: LeastSquares) -> Solution:
        return within_bounds(weighted, solve_on_constraints(weighted, method).squeezed())

    ones, steps = xp.ones_like(size), backend.zeros(good.shape, xp.int32)
    coef = start.coef if origin is None else xp.zeros_like(origin)
    answer = _Answer(coef, tile.floor(ones), ones if loss.is_least_squares else None, steps)
    for stage in loss.stages:
        point = _point_at(tile, stage, answer.coef, tile.residual(answer.coef), answer.floor)
        relaxation = _Relaxation.start(point.residual) if stage.is_robust else None
        done = ~good if point.distance is None else ~good | _is_optimal(tile, point)
        first = Progress(answer, _Work(point, relaxation, point.distance), done)
        step = functools.partial(_step, loss=stage, solve=solve)
        answer, done, taken = backend.iterate(step, tile, first, max_iter or _MOST_STEPS)
        steps = steps + taken

    solution = start._replace(coef=answer.coef, state=answer.floor)
    if answer.weights is not None:
        final = solve(problem.reweighted(answer.weights))
        solution = final._replace(
            coef=final.coef if origin is None else origin + final.coef,
            data_norm=start.data_norm,
            total_norm=start.total_norm,
            domain=start.domain,
            state=answer.weights,
        )
    else:
        heeded = (answer.floor / rounding_level(xp.ones_like(heaviest)) * heaviest)[:, 0]
        solution = solution._replace(data_norm=inlier_norm(start.data_norm, heeded, start.count))
    status = xp.where(good, xp.maximum(start.status, answer.status), start.status)
    status = xp.where(good & ~done, int(Status.NOT_CONVERGED), status)
    solution = solution._replace(status=status, iterations=steps)
    return summarise(given, solution, loss, scale)


def _about_start(
    problem: LeastSquares, coef: Array, loss: Loss
) -> tuple[LeastSquares, Array | None]:
    """The problem for the change in `coef`, and that origin, if single precision needs one.

    The points that hold a far quantile lie so near the curve that the rounding of a large y would
    choose their side. A penalty, bounds or constraints would have to move with the origin.
    """
    restricted = problem.penalty or problem.bounds or problem.constraints
    if restricted or not loss.is_least_squares or problem.backend.finfo(problem.dtype).bits == 64:
        return problem, None
    return problem._replace(b=-problem.excess(coef[:, None, :])), coef


def summarise(
    problem: LeastSquares, solution: Solution, loss: Loss, scale: Array | None
) -> Solution:
    """The solution with the rss of the weights as given, and the loss's own cost and σ̂."""
    backend, good = problem.backend, ~has_failed(solution.status)[:, None]
    residual, heaviest = problem.weighted_residuals(solution.coef)
    residual, unit = backend.keep(good, residual), backend.keep(good, heaviest)[:, 0]
    xp, count = backend.xp, backend.cast(solution.count, residual.dtype)
    edf = backend.cast(solution.rank if solution.edf is None else solution.edf, residual.dtype)
    if loss.is_least_squares:
        cost = sum_of_squares(xp.sqrt(solution.state) * residual * unit[:, None], -1)
        weights = backend.keep(problem.valid_points(), solution.state)
        sigma_hat = sigma_reweighted(residual, weights, count, edf)
    else:
        points, scale = Points.of(problem), None if scale is None else scale / heaviest
        limit, _ = _limit_of(loss, residual, points, solution.count, scale, solution.state)
        limit = xp.where(good, limit, 1)
        curvature = backend.keep(points.valid, loss.curvature(residual, limit))
        sums = xp.sum(curvature, axis=-1), sum_of_squares(curvature, -1)
        sigma_hat = sigma_h1(norm(loss.weight(residual, limit) * residual), *sums, count, edf)
        cost = xp.sum(loss.cost(residual * unit[:, None], limit * unit[:, None]), axis=-1)
        solution = solution._replace(scale=limit[:, 0] * unit / loss.tuning)

    length, penalty = norm(residual) * unit, problem.penalty_at(solution.coef[:, None, :])
    penalty = None if penalty is None else penalty[:, 0]
    return solution._replace(
        rss=length * length,
        residual_norm=length,
        penalty=penalty,
        cost=cost if penalty is None else cost + penalty,
        sigma_hat=xp.where(sigma_hat < 0, -1, sigma_hat * unit),
    )


def linearise(
    residual: Array, problem: LeastSquares, solution: Solution, loss: Loss, scale: Array | None
) -> Linearised:
    """At the optimum, for its derivatives. The `residual` counts the heaviest weight as one."""
    if loss.is_least_squares:
        weights = (
            backend_of(residual).xp.ones_like(residual) if loss.is_quadratic else solution.state
        )
        return Linearised(weights, weights, None)
    scale = None if scale is None else scale / problem.heaviest()
    count, points = problem.weights.count, Points.of(problem)
    limit, gradient = _limit_of(loss, residual, points, count, scale, solution.state)
    gradient = None if gradient is None else gradient / nonzero(limit)
    return Linearised(loss.weight(residual, limit), loss.curvature(residual, limit), gradient)


def with_moving_limit(step: Array, step_per_limit: Array, limit_slope: Array) -> Array:
    """A Newton step whose Jacobian also has the term of rank one, by Sherman and Morrison.

    `step_per_limit` is the step that a rise in the limit calls for, and `limit_slope` is minus the
    gradient of the limit by the coefficients.
    """
    backend = backend_of(step)
    share = backend.dot(limit_slope, step, -1) / nonzero(
        1 + backend.dot(limit_slope, step_per_limit, -1)
    )
    return step - step_per_limit * share[..., None]


def _limit_of(
    loss: Loss, residual: Array, points: Points, count: Array, scale: Array | None, floor: Array
) -> tuple[Array, Array | None]:
    """The limit `(signals or 1, 1)`, and its gradient by the residuals if it follows them."""
    backend = backend_of(residual)
    if loss.tuning is None:
        # A residual that is only rounding must not keep changing sides.
        return _LAST_DIGIT * floor, None
    if scale is not None:
        return loss.tuning * scale * backend.xp.ones_like(floor), None
    scale, gradient = median_scale(residual, points, backend.cast(count, residual.dtype))
    # With half the points on the curve, the median is only rounding.
    above = scale > floor
    tuning = loss.tuning * backend.cast(above, scale.dtype)
    return loss.tuning * backend.xp.where(above, scale, floor), tuning * gradient


def _point_at(tile: _Tile, loss: Loss, coef: Array, residual: Array, floor: Array) -> _Point:
    backend, problem = tile.problem.backend, tile.problem
    points = Points(tile.y, tile.sqrt_weight, tile.valid)
    limit, gradient = _limit_of(loss, residual, points, problem.weights.count, tile.scale, floor)
    weights = loss.weight(residual, limit)
    following = tile.floor(weights) if loss.is_robust else floor
    settled = ((2 * following >= floor) | (limit > 2 * floor))[:, 0]
    point = _Point(coef, residual, limit, None, weights, following, settled)
    # Newton's step would leave the constraints, or might reach another minimum than the nearest.
    if tile.factor is None or problem.constraints is not None or not loss.is_convex:
        return point

    # Divided by the limit, ψ is at most one, so these sums cannot overflow.
    unit = nonzero(limit)
    slope = tile.adjoint(weights * residual / unit)
    if (rows := problem.penalty) is not None:
        pull = tile.penalised(coef) / unit * (rows.sqrt_weight / tile.heaviest)
        slope = slope - rows.matrix.adjoint(pull[:, None, :])
    squares = backend.dot(slope, tile.factor.solve(slope), -1)
    distance = (backend.xp.sqrt(backend.xp.abs(squares)) * unit)[:, 0]
    return point._replace(limit_gradient=gradient, gradient=slope, distance=distance)


def _is_optimal(tile: _Tile, point: _Point) -> Array:
    backend = tile.problem.backend
    eps, count = backend.finfo(point.limit.dtype).eps, tile.problem.weights.count
    rounding = (16 * eps * point.limit + _NEWTON_STEP * point.floor)[:, 0]
    near = point.distance <= rounding * backend.xp.sqrt(backend.cast(count, rounding.dtype))
    return near & point.settled & tile.full_rank


def _step(
    tile: _Tile, progress: Progress, *, loss: Loss, solve: Callable[[LeastSquares], Solution]
) -> Progress:
    backend, (here, relaxation, nearest) = tile.problem.backend, progress.work
    reweight = functools.partial(_reweighting_step, loss=loss, solve=solve)
    if nearest is None:
        return reweight((tile, progress))

    xp, coef = backend.xp, here.coef + _newton_step(tile, loss, here)
    trial = _point_at(tile, loss, coef, tile.residual(coef), here.floor)
    done = _is_optimal(tile, trial)
    # Only progress on the best so far counts, so Newton's steps cannot go round in a circle.
    helped = tile.full_rank & (done | (trial.distance < nearest / 2))
    if tile.problem.bounds is not None:
        helped = helped & is_within(tile.problem.bounds, coef)
    # Copies, since the rows that Newton has not helped are written over.
    ok = xp.zeros_like(progress.answer.status)
    answer = _Answer(backend.copy(coef), backend.copy(trial.floor), None, ok)
    restarted = _Relaxation.start(trial.residual)._replace(most=backend.copy(relaxation.most))
    newton = Progress(answer, _Work(trial, restarted, backend.copy(trial.distance)), done)
    rest = ~helped & ~progress.done
    return backend.apply_where(rest, reweight, (tile, progress), newton, cheap=True)


def _newton_step(tile: _Tile, loss: Loss, point: _Point) -> Array:
    backend, problem = tile.problem.backend, tile.problem
    curvature = backend.keep(tile.valid, loss.curvature(point.residual, point.limit))
    weights = curvature if tile.sqrt_weight is None else curvature * tile.sqrt_weight**2
    grams = [problem.matrix.gram(weights)]
    if (rows := problem.penalty) is not None:
        grams.append(rows._replace(weight=(rows.sqrt_weight / tile.heaviest) ** 2).gram())
    factor = problem.matrix.cholesky(grams)
    step = factor.solve(point.gradient)
    if point.limit_gradient is not None:
        # ψ is of degree one in r and the limit, which gives its derivative by the limit.
        by_limit = point.residual * (point.weights - curvature) / nonzero(point.limit)
        step_per_limit = factor.solve(tile.adjoint(by_limit))
        step = with_moving_limit(step, step_per_limit, tile.adjoint(point.limit_gradient))
    return step[:, 0, :] * point.limit


def _reweighting_step(
    both: tuple[_Tile, Progress], *, loss: Loss, solve: Callable[[LeastSquares], Solution]
) -> Progress:
    tile, (last, (here, relaxation, nearest), _) = both
    backend, solution = tile.problem.backend, solve(tile.problem.reweighted(here.weights))
    xp, eps = backend.xp, backend.finfo(here.residual.dtype).eps
    failed, found = has_failed(solution.status), tile.residual(solution.coef)
    line = _Line(here.coef, solution.coef, here.residual, found)

    if relaxation is None:
        share = _shortened(tile, loss, line, here.limit)
    else:
        # A wild outlier's residual has a rounding error as wild, but next to no weight.
        change = here.weights * (found - here.residual)
        size = largest(change)
        # An ill-conditioned solve is noisier than a plain one, and then the steps stop shrinking.
        noisy = relaxation.has_stalled(size) & (
            size <= eps**0.5 * here.limit + _NOISY_SOLVE * here.floor
        )
        small = size <= eps**0.75 * here.limit + _PLAIN_SOLVE * here.floor
        done = (small | noisy)[:, 0] & here.settled
        relaxation = relaxation.after(change, _FURTHEST * here.limit)
        share = relaxation.share
        if tile.scale is not None and nearest is not None and tile.problem.bounds is None:
            share = _lengthened(tile, loss, line, here.limit)
    point = _point_at(tile, loss, *line.at(share), here.floor)
    if relaxation is None:
        # The next solve would be this one again, or differ from it only by rounding.
        done = xp.all(point.weights == here.weights, axis=-1)
        done = done | (largest(found - here.residual) <= here.limit)[:, 0]

    status = xp.where(failed, int(Status.NOT_CONVERGED), solution.status)
    answer = _Answer(
        solution.coef, here.floor, None if last.weights is None else here.weights, status
    )
    answer = backend.where_rows(failed, last._replace(status=status), answer)
    nearest = None if nearest is None else xp.minimum(nearest, point.distance)
    return Progress(answer, _Work(point, relaxation, nearest), done | failed)


# Line searches, where the cost is a fixed convex function


class _Line(NamedTuple):
    """From one point to another."""

    coef: Array
    end_coef: Array
    residual: Array
    end_residual: Array

    def at(self, share: Array) -> tuple[Array, Array]:
        """Counted from the end, so that a whole step arrives exactly."""
        pairs = (self.coef, self.end_coef), (self.residual, self.end_residual)
        return tuple(end + (share - 1) * (end - start) for start, end in pairs)


class _Ray(NamedTuple):
    """A line, scaled so that its costs stay in range. The penalty is a parabola along it."""

    residual: Array
    step: Array
    limit: Array
    penalty_slope: Array
    penalty_curvature: Array

    @classmethod
    def of(cls, tile: _Tile, line: _Line, limit: Array) -> "_Ray":
        backend = tile.problem.backend
        unit = as_divisor(largest(line.residual), backend)
        slope = curvature = backend.xp.zeros_like(unit[:, 0])
        if tile.problem.penalty is not None:
            start, end = (tile.penalised(coef) / unit for coef in line[:2])
            slope, curvature = backend.dot(start, end - start, -1), sum_of_squares(end - start, -1)
        step = (line.end_residual - line.residual) / unit
        return cls(line.residual / unit, step, limit / unit, slope, curvature)

    def slope(self, loss: Loss, share: Array) -> Array:
        """Half the derivative of the cost, `(signals, 1)`."""
        residual = self.residual + share * self.step
        slope = backend_of(share).dot(loss.weight(residual, self.limit) * residual, self.step, -1)
        return (slope + self.penalty_slope + share[:, 0] * self.penalty_curvature)[:, None]


def _shortened(tile: _Tile, loss: Loss, line: _Line, limit: Array) -> Array:
    """The whole step if it lowers the cost, or else the share that just passes the least cost.

    Where the weights are the curvature, whole steps may cycle.
    """
    backend, ray = tile.problem.backend, _Ray.of(tile, line, limit)
    xp = backend.xp
    before, after = (
        xp.sum(loss.cost(residual, ray.limit), axis=-1)
        for residual in (ray.residual, ray.residual + ray.step)
    )

    def search(ray: _Ray) -> Array:
        def bisect(bracket: tuple[Array, Array], _: Step) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            rising = ray.slope(loss, middle) > 0
            return xp.where(rising, bracket[0], middle), xp.where(rising, middle, bracket[1])

        nothing = xp.zeros_like(ray.limit)
        return backend.fori_loop(_BISECTIONS, bisect, (nothing, nothing + 1))[1]

    rises = after + 2 * ray.penalty_slope + ray.penalty_curvature >= before
    return backend.apply_where(rises, search, ray, xp.ones_like(ray.limit), cheap=True)


def _lengthened(tile: _Tile, loss: Loss, line: _Line, limit: Array) -> Array:
    """Double the step while the cost still falls at its end. Outliers make reweighting slow."""
    backend, ray = tile.problem.backend, _Ray.of(tile, line, limit)

    def double(share: Array, _: Step) -> Array:
        return backend.xp.where(ray.slope(loss, 2 * share) < 0, 2 * share, share)

    return backend.fori_loop(_DOUBLINGS, double, backend.xp.ones_like(ray.limit))
