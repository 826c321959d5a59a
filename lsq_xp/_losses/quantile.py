"""Quantile regression: a primal-dual interior point method, then a walk to a vertex.

For the quantile q, the cost is Σ|r| with weights 2q above the curve and 2(1 - q) below it. The dual
programme is to maximise b·u with Q·u = 0 and -2(1 - q) ≤ u ≤ 2q. With x = 1 - q + u / 2 and
s = 1 - x, and the residual split as w - v, the optimum has x·v = s·w = 0 and all four ≥ 0.
Mehrotra's predictor and corrector bring those products down together; each is a weighted fit.

This is the Frisch-Newton method of Portnoy and Koenker, Statistical Science 12 (1997).
"""

import functools
import math
import statistics
from typing import Any, NamedTuple

from .._arrays import identity, largest, multiply, nonzero, norm, sum_of_squares, vecmat
from .._backend import Array, Progress, Step, backend_of
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import LeastSquares, Solution
from .._linalg.rounding import inlier_norm
from .._linalg.status import Status, has_failed
from .._linalg.sums import gram_of
from .m_estimation import Linearised
from .order import least_nonzero, order_statistics
from .quantisation import Points, tying_step
from .scale import median_scale
from .table import Absolute

_MOST_STEPS = 100
_MOST_QUANTILE_STEPS = (
    500  # a far quantile of many points takes up to ten times those of the median
)

_BOUNDARY = 0.99995  # the share of the way to a bound that a step may go
# Beyond this quantile, long steps jam against the bounds. On 50,000 points these take half as many.
_FAR, _FAR_BOUNDARY = 0.05, 0.9
_MEDIAN_BANDWIDTH = 0.9716  # Hall and Sheather's for a 95% interval, times ∛points
# Of the shorter tail, the largest share that σ̂ is read from. The median's bandwidth passes it
# below 25 points.
_WIDEST_SHARE = 2 / 3


class Orthonormal(NamedTuple):
    """A tile in the coordinates z that least squares has made orthonormal: r = b - z·Q.

    Gaps are zeros in b and Q, and dependent terms are zero rows of Q.
    """

    q: Array  # (signals, terms, points)
    b: Array  # (signals, points)
    valid: Array
    count: Array  # of the valid points, as floats
    independent: Array  # (signals, terms): the rows of Q that are not zero

    def fitted(self, z: Array) -> Array:
        return vecmat(z, self.q)

    def residual(self, z: Array) -> Array:
        return self.b - self.fitted(z)

    def project(self, values: Array) -> Array:
        return vecmat(values, backend_of(values).xp.matrix_transpose(self.q))

    def factor(self, weight: Array) -> DenseFactor:
        """That of Q·diag(weight)·Qᵀ, less the directions that are lost in its rounding."""
        gram = backend_of(weight).contiguous(gram_of(self.q, weight))
        return DenseFactor.of(semidefinite_inverse_cholesky(gram, 4 * self.q.shape[1]))


class _Interior(NamedTuple):
    x: Array
    s: Array
    v: Array
    w: Array
    residual: Array
    gap: Array  # x·v + s·w


def minimise(
    problem: LeastSquares,
    start: Solution,
    loss: Absolute,
    _scale: None,
    max_iter: int | None,
    _method: str,
) -> Solution:
    """From the least-squares solution, whose factor it keeps. Its state is the active points."""
    backend, good = problem.backend, ~has_failed(start.status)
    xp, (sqrt_weight, heaviest) = backend.xp, problem.normalised_weights()
    valid = good[:, None] & problem.valid_points()
    y, sqrt_weight = backend.keep(valid, problem.rhs()[:, 0, :]), backend.keep(valid, sqrt_weight)
    columns, heaviest = problem.matrix.columns, xp.where(good[:, None], heaviest, 1)
    if columns.shape[0] != 1:
        columns = backend.keep(good[:, None, None], columns)
    # Midway between the extremes, so that neither a wild outlier nor the rest leaves the range.
    y_scale = xp.sqrt(nonzero(largest(y))) * xp.sqrt(least_nonzero(xp.abs(y)))[:, None]
    factor = start.factor.scaled(heaviest).dense()
    system = Orthonormal(
        q=multiply(factor, columns) * sqrt_weight[:, None, :],
        b=y / y_scale * sqrt_weight,
        valid=valid,
        count=backend.cast(backend.count(valid), y.dtype),
        independent=xp.any(factor != 0, axis=-1),
    )

    limit = max_iter or (_MOST_STEPS if loss.quantile == 0.5 else _MOST_QUANTILE_STEPS)
    z, active, done, steps = _search(system, limit, loss.quantile)
    coef, residual = vecmat(z, factor) * y_scale, system.residual(z)
    unit = (y_scale * heaviest)[:, 0]
    length, points = norm(residual) * unit, Points(y, sqrt_weight / y_scale, valid)
    cost, sigma_hat = _cost_and_sigma(residual, points, active, loss)
    heeded = largest(backend.keep(active, system.b))[:, 0] * unit
    unfinished = good & ~(done & xp.all(xp.isfinite(coef), axis=-1))
    return start._replace(
        coef=coef,
        rss=length * length,
        residual_norm=length,
        status=xp.where(unfinished, int(Status.NOT_CONVERGED), start.status),
        cost=cost * unit,
        sigma_hat=sigma_hat * unit,
        scale=_scale_of(residual, points, active) * unit,
        data_norm=inlier_norm(start.data_norm, heeded, start.count),
        iterations=steps,
        state=active,
    )


def summarise(problem: LeastSquares, solution: Solution, loss: Absolute, _scale: None) -> Solution:
    """The solution with the cost and σ̂ at its `coef`."""
    residual, heaviest = problem.weighted_residuals(solution.coef)
    cost, sigma_hat = _cost_and_sigma(residual, Points.of(problem), solution.state, loss)
    scale, unit = _scale_of(residual, Points.of(problem), solution.state), heaviest[:, 0]
    return solution._replace(cost=cost * unit, sigma_hat=sigma_hat * unit, scale=scale * unit)


def _scale_of(residual: Array, points: Points, active: Array) -> Array:
    """Without the points that the curve interpolates, which say nothing of the noise."""
    rest = points._replace(valid=points.valid & ~active)
    return median_scale(residual, rest, backend_of(residual).count(rest.valid))[0][:, 0]


def linearise(
    residual: Array, _problem: LeastSquares, solution: Solution, _loss: Absolute, _scale: None
) -> Linearised:
    """Near its optimum, the fit goes on interpolating the same points."""
    weight = backend_of(residual).cast(solution.state, residual.dtype)
    return Linearised(weight, weight, None)


def _search(system: Orthonormal, limit: int, quantile: float) -> tuple[Array, Array, Array, Array]:
    """z, the points that it interpolates, whether it converged, and the steps that it took.

    Only the side that an outlier lies on matters, yet each of its digits would cost steps. So wild
    values are clipped first, and put back only for the signals whose fit then reaches one.
    """
    backend, b = backend_of(system.b), system.b
    xp, size = backend.xp, backend.xp.abs(b)
    (median,) = order_statistics(size, size > 0, backend.count(size > 0) // 2)
    eps = backend.finfo(b.dtype).eps
    ceiling = median[:, None] / eps**0.5
    # Beyond this the lighter weight only chooses among envelopes, however light it is.
    quantile = min(max(quantile, eps), 1 - eps)

    def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        earlier, wanted, extreme = state
        unit = xp.where(~xp.any(extreme, axis=-1, keepdims=True), 1, ceiling)
        side = backend.keep(extreme, 1 - 2 * backend.cast(b < 0, b.dtype))
        clipped = system._replace(b=xp.where(extreme, side, b / unit))
        z, active, done, steps = _descend(clipped, ~wanted, limit, quantile)
        reached = wanted & xp.any(extreme & (side * clipped.residual(z) < 0.5), axis=-1)
        found = backend.where_rows(wanted, (z * unit, active, done, steps + earlier[3]), earlier)
        return found, reached, xp.zeros_like(extreme)

    everyone = xp.ones_like(system.valid[:, 0])
    blank = backend.zeros(system.q.shape[:2], b.dtype), xp.zeros_like(system.valid), everyone
    start = (*blank, backend.zeros(everyone.shape, xp.int32)), everyone, size > ceiling
    return backend.while_loop(lambda state: xp.any(state[1]), attempt, start)[0]


def _descend(
    system: Orthonormal, skip: Array, limit: int, quantile: float
) -> tuple[Array, Array, Array, Array]:
    backend = backend_of(system.b)
    xp, z = backend.xp, system.project(system.b)
    residual, floor = system.residual(z), least_nonzero(xp.abs(system.b))
    size = xp.abs(residual)
    x, s = xp.full_like(residual, 1 - quantile), xp.full_like(residual, quantile)
    slack = size / 2 + xp.mean(size, axis=-1, keepdims=True)
    point = _interior(x, s, slack - residual / 2, slack + residual / 2, residual)
    start = Progress(z, point, skip | _is_close(system, floor, z, point, quantile))
    step = functools.partial(_step, quantile)
    z, done, steps = backend.iterate(step, (system, floor), start, limit)
    return *_to_vertex(system, z, quantile), done, steps


def _step(quantile: float, constants: tuple[Orthonormal, Array], progress: Progress) -> Progress:
    (system, floor), (x, s, v, w, residual, gap) = constants, progress.work
    backend, xp = backend_of(x), backend_of(x).xp
    boundary = _FAR_BOUNDARY if min(quantile, 1 - quantile) < _FAR else _BOUNDARY
    weight = 1 / (v / x + w / s)
    # This is u / 2 either way, but only the smaller of x and s holds all its digits.
    infeasibility = quantile - s if quantile < 0.5 else x - (1 - quantile)
    factor = system.factor(weight)

    def direction(target: Array) -> tuple[Array, Array]:
        dz = factor.solve(system.project(weight * target + infeasibility)[:, None, :])[:, 0, :]
        return dz, weight * (target - system.fitted(dz))

    # The predictor aims at zero, and shows how far the gap can fall.
    _, dx = direction(residual)
    of_x, of_s = dx / x, dx / s
    dv, dw = v * (-1 - of_x), w * (of_s - 1)
    primal = _length(boundary, -xp.min(of_x, axis=-1), xp.max(of_s, axis=-1))
    dual = _length(boundary, 1 + xp.max(of_x, axis=-1), 1 - xp.min(of_s, axis=-1))
    # The step has x·dv + v·dx = -x·v, and likewise for s and w, which gives the new gap cheaply.
    first, second = (
        (backend.dot(dx, a, -1) - backend.dot(dx, b, -1))[:, None] for a, b in ((v, w), (dv, dw))
    )
    ratio = 1 - dual + ((primal - dual) * first + primal * dual * second) / gap[:, None]
    mu = xp.abs(ratio) ** 3 * gap[:, None] / (2 * x.shape[1])

    # The corrector aims at μ, and allows for the predictor's second-order term.
    v_target, w_target = (mu - dx * dv) / x, (mu + dx * dw) / s
    dz, dx = direction(residual + v_target - w_target)
    of_x, of_s = dx / x, dx / s
    dv, dw = v_target - v * (1 + of_x), w_target + w * (of_s - 1)
    move = _length(boundary, -xp.min(of_x, axis=-1), xp.max(of_s, axis=-1)) * dx
    dual = _length(boundary, -xp.min(dv / v, axis=-1), -xp.min(dw / w, axis=-1))
    z = progress.answer + dual * dz
    z = backend.where_rows(xp.all(xp.isfinite(z), axis=-1), z, progress.answer)
    point = _interior(x + move, s - move, v + dual * dv, w + dual * dw, system.residual(z))
    return Progress(z, point, _is_close(system, floor, z, point, quantile))


def _length(boundary: float, first: Array, second: Array) -> Array:
    """The longest step up to 1, given the fastest relative falls of two positive vectors."""
    backend = backend_of(first)
    fall = backend.xp.maximum(first, second)[:, None]
    return boundary / backend.xp.where(fall < boundary, boundary, fall)


def _interior(x: Array, s: Array, v: Array, w: Array, residual: Array) -> _Interior:
    backend = backend_of(x)
    return _Interior(x, s, v, w, residual, backend.dot(x, v, -1) + backend.dot(s, w, -1))


def _is_close(
    system: Orthonormal, floor: Array, z: Array, point: _Interior, quantile: float
) -> Array:
    """Whether the gap is negligible beside the median residual, or is down to rounding.

    The cost would be no guide: one wild outlier can make it as large as it likes.
    """
    backend = backend_of(z)
    eps, points = backend.finfo(z.dtype).eps, nonzero(system.count)
    mean_gap = point.gap / (points * (2 * min(quantile, 1 - quantile)))  # by the lighter weight
    larger = backend.count(backend.xp.abs(point.residual) > (mean_gap / eps ** (2 / 3))[:, None])
    spare = backend.cast(system.count, larger.dtype) - backend.count(system.independent)
    return (2 * larger > spare) | (mean_gap <= eps * (norm(z) / points**0.5 + floor))


def _to_vertex(system: Orthonormal, z: Array, quantile: float) -> tuple[Array, Array]:
    """Bring one more residual to zero for each term, holding the earlier ones and going downhill.

    The cost never rises, so from beside the optimum this ends exactly on it.
    """
    backend, n = backend_of(z), z.shape[1]
    xp, eps = backend.xp, backend.finfo(z.dtype).eps
    parallel = xp.sqrt(eps * sum_of_squares(system.q, -2))
    index = backend.arange(system.b.shape[1])

    def pick(rows: Array, which: Array) -> Array:
        return xp.take_along_axis(
            rows, xp.broadcast_to(which[:, None, None], (*z.shape, 1)), axis=2
        )[..., 0]

    def next_point(state: tuple[Array, ...], _: Step) -> tuple[Array, ...]:
        z, residual, active, free = state
        room = sum_of_squares(free, -1)
        direction = pick(free, xp.argmax(room, axis=-1))
        slope = backend.keep(~active, system.fitted(direction))
        side = backend.cast(residual > 0, z.dtype) - backend.cast(residual < 0, z.dtype)
        descent = backend.dot(Absolute(quantile).tilted(side), slope, -1)
        sense = 1 - 2 * backend.cast(descent < 0, z.dtype)[:, None]
        direction, slope = sense * direction, sense * slope
        ahead = (xp.abs(slope) > parallel) & (side * slope >= 0)
        distance = xp.where(~ahead, float("inf"), residual / slope)
        nearest, length = xp.argmin(distance, axis=-1), xp.min(distance, axis=-1, keepdims=True)
        moves = xp.isfinite(length) & (xp.max(room, axis=-1, keepdims=True) > 0.5 / n)
        length = backend.keep(moves, length)
        normal = vecmat(vecmat(pick(system.q, nearest), free), free)
        normal = backend.keep(moves, normal / norm(normal)[:, None])
        return (
            z + length * direction,
            residual - length * slope,
            active | (moves & (index == backend.cast(nearest, index.dtype)[:, None])),
            free - normal[:, :, None] * normal[:, None, :],
        )

    free = backend.keep(system.independent[..., None], identity(n, z.dtype, backend))
    start = z, system.residual(z), xp.zeros_like(system.valid), free
    z, _, active, _ = backend.fori_loop(n, next_point, start)
    return z, active


def _cost_and_sigma(
    residual: Array, points: Points, active: Array, loss: Absolute
) -> tuple[Array, Array]:
    """The cost, and the estimator's σ̂ √(q(1 - q)) / f(0), with the density f read from quantiles.

    That is Siddiqui's difference quotient; see Koenker, Quantile Regression, section 4.10. On a
    short signal its window would reach the outliers. There it runs from -a to a instead, where a
    is an order statistic of |r|, so at the median a third of the residuals may be wild.

    With too few points expected beyond it, the curve is nearly an envelope, and has no σ̂.
    """
    backend, valid = backend_of(residual), points.valid
    xp, rest, quantile = backend.xp, valid & ~active, loss.quantile
    count = backend.cast(backend.count(rest), residual.dtype)
    bandwidth = _hall_sheather(quantile) * nonzero(count) ** (-1 / 3)
    tail = min(quantile, 1 - quantile)
    widest = _WIDEST_SHARE * 2 * tail
    short = 2 * bandwidth > widest
    # The residuals under the window and over it.
    low, over = (xp.floor((count - 1) * (p - bandwidth)) for p in (quantile, 1 - quantile))
    # The quarter keeps a whole product from being rounded down.
    high = xp.where(short, xp.floor(widest * (count + 0.25)) - 1, count - 1 - over)
    values = xp.where(short[:, None], xp.abs(residual), residual)
    below, above = order_statistics(values, rest, low, high)
    below, spacings = xp.where(short, -above, below), xp.where(short, high + 1, high - low)
    sparsity = (above - below) * (count + 1) / nonzero(spacings)
    # Residuals that tie stand for a whole step, so the density is at most that of their histogram.
    step = tying_step(residual, points, valid & active, (above - below)[:, None])
    level = backend.cast(backend.count(valid & (2 * xp.abs(residual) <= step)), count.dtype)
    sparsity = xp.maximum(sparsity, step[:, 0] * count / nonzero(level))
    sigma_hat = sparsity * math.sqrt(quantile * (1 - quantile))
    cost = xp.sum(loss.cost(backend.keep(rest, residual), None), axis=-1)
    # From one at the median to six in a tail. By simulation, fewer leave 95% intervals under 88%.
    fewest = 1 + 5 * math.sqrt(1 - 2 * tail)
    envelope = backend.cast(backend.count(valid), count.dtype) * tail < fewest
    return cost, xp.where((spacings <= 0) | envelope, -1, sigma_hat)


def _hall_sheather(quantile: float) -> float:
    """The bandwidth of Hall and Sheather (JRSS B 50, 1988), times the cube root of the points."""
    z = statistics.NormalDist().inv_cdf(quantile)
    return _MEDIAN_BANDWIDTH * math.cbrt(math.exp(-z * z) / (2 * z * z + 1))
