"""The normal equations of a model about a point: one pass over the data for each step."""

from typing import NamedTuple

from .._arrays import batch_last, largest, sum_of_squares
from .._backend import Array, backend_of
from .._linalg.cholesky import semidefinite_inverse_cholesky
from .._linalg.matrices import Matrix
from .._linalg.triangular import diagonal_of
from .differences import first_step
from .losses import (
    curve_size,
    final_slack,
    loss_at,
    may_pass_ceiling,
    next_slack,
    robust_cost,
    robust_limit,
)
from .problem import Column, NonlinearTile


class Point(NamedTuple):
    """The cost at θ + units·δ is about cost - 2·gᵀδ + δᵀGδ. The batch is last."""

    theta: Array
    cost: Array
    gram: Array
    gradient: Array
    #: The squared length of each column of the Jacobian, under weights that never change.
    lengths: Array
    steps: Array  # for differences
    #: A robust loss's limit or Poisson's slack, at which `cost` was taken.
    limit: Array = None
    violation: Array = None  # what Poisson's penalty is on
    is_final: Array | None = None  # a smaller slack would change nothing
    size: Array = None  # of the curve, for a robust loss


class Constants(NamedTuple):
    """What stays the same from one point to the next."""

    units: Array
    bounds: tuple[Array, Array] | None
    y_norm2: Array
    count: Array  # of the points, as floats
    damped: Array  # (n, 1): False for the linear parameters, which are projected out

    @classmethod
    def of(cls, tile: NonlinearTile, units: Array) -> "Constants":
        backend = backend_of(units)
        damped = backend.arange(units.shape[0])[:, None] >= tile.curve.linear
        return cls(
            units, tile.bounds(), tile.y_norm2, backend.cast(tile.count, units.dtype), damped
        )


def free_parameters(point: Point, constants: Constants) -> Array | None:
    """Those that do not press against a bound; None if there are no bounds."""
    if constants.bounds is None:
        return None
    (lower, upper), theta, gradient = constants.bounds, point.theta, point.gradient
    return ~(((theta <= lower) & (gradient <= 0)) | ((theta >= upper) & (gradient >= 0)))


def factor_free(gram: Array, free: Array | None, margin: float = 1.0) -> Array:
    """S, with S·Sᵀ the inverse over the `free` parameters, less any lost in rounding."""
    backend, n = backend_of(gram), gram.shape[0]
    if free is not None and backend.may_any(~free):
        gram = backend.keep(free[:, None, :] & free, gram)
    # A fit factorises in six places, and a compiler should see the n³ operations only once.
    factorise = backend.compile(semidefinite_inverse_cholesky, ())
    return factorise(gram, backend.full((), margin * n, gram.dtype))


def starting_point(tile: NonlinearTile) -> tuple[Point, Array]:
    """The point at the start, and the units in which the columns there are of moderate size."""
    backend, theta = backend_of(tile.y), tile.project(tile.free_part(tile.start))
    xp, info = backend.xp, backend.finfo(theta.dtype)
    fitted, columns, steps = tile.with_jacobian(theta, first_step(theta))
    sizes, wide = xp.where(theta == 0, 1, xp.abs(theta)), info.huge**0.25
    if backend.is_known(sizes):
        # The parameters' own sizes nearly always serve, and save a pass.
        point = _point(tile, theta, sizes, fitted, columns, steps)
        if not backend.any(~((point.lengths < wide) & (point.lengths > 1 / wide)) & ~tile.invalid):
            return point, sizes

    def peak(column: Column) -> Array:
        weighted = backend.cast(column[1] * tile.sqrt_weight, theta.dtype)
        found = largest(weighted)
        if backend.may_any(~xp.isfinite(found)):
            found = largest(backend.keep(xp.isfinite(weighted), weighted))
        return backend.cast(found if column[0] is None else found * xp.abs(column[0]), theta.dtype)[
            :, 0
        ]

    units = 1 / xp.stack([peak(column) for column in columns])
    # A column that is faint at the start may grow, and its square must then stay in range.
    most = xp.where(theta == 0, info.huge, sizes * wide)
    most = xp.minimum(most, info.huge / 4 / xp.max(tile.sqrt_weight, axis=1))
    units = xp.where(xp.isfinite(units) & (units > 0), xp.minimum(units, most), sizes)
    return _point(tile, theta, units, fitted, columns, steps), units


def linearise(
    tile: NonlinearTile, theta: Array, units: Array, base: Point, expected: Array
) -> tuple[Point, Array]:
    """The point at θ, and its cost by the measure of the `base`, whose step `expected` a gain."""
    theta = tile.project(theta)
    fitted, columns, steps = tile.with_jacobian(theta, base.steps)
    slack = next_slack(tile, base.limit, expected) if tile.settings.loss.of_counts else None
    point = _point(tile, theta, units, fitted, columns, steps, slack)
    if base.limit is None:
        return point, point.cost
    if slack is not None:
        return point, point.cost - point.violation * (1 / point.limit - 1 / base.limit)
    size, limit, base_size = (a[:, None] for a in (point.size, base.limit, base.size))
    smaller = backend_of(size).xp.minimum(size, base_size)
    if tile.scale is not None and not may_pass_ceiling(tile, smaller, limit):
        return point, point.cost
    return point, robust_cost(tile, fitted, size, limit, base_size)


def _point(
    tile: NonlinearTile,
    theta: Array,
    units: Array,
    fitted: Array,
    columns: list[Column],
    steps: Array,
    slack: Array | None = None,
) -> Point:
    backend, n = backend_of(theta), theta.shape[0]
    if tile.settings.loss.is_quadratic:
        sums = gram_of(tile, columns, units, None, residual=tile.y - fitted)
        gram = sums[:n, :n, :]
        return Point(theta, sums[n, n, :], gram, sums[:n, n, :], diagonal_of(gram), steps)
    limit = robust_limit(tile, fitted) if slack is None else slack
    if limit is None:
        limit = next_slack(tile, None, None)
    size = curve_size(tile, fitted) if tile.settings.loss.is_robust else None
    loss, jacobian = (
        loss_at(tile, fitted, limit, size),
        _finite(_scaled(tile, columns, units, None)),
    )
    gram = backend.contiguous(Matrix(columns=jacobian).gram(loss.curvature))
    gradient = batch_last(backend.dot(jacobian, loss.descent[:, None, :], -1))
    if loss.metric is None:
        lengths = sum_of_squares(jacobian, -1)
    else:
        lengths = backend.dot(jacobian * jacobian, loss.metric[:, None, :], -1)
    point = Point(theta, loss.cost, gram, gradient, batch_last(lengths), steps, limit[:, 0])
    if size is not None:
        return point._replace(size=size[:, 0])
    is_final = (loss.violation == 0) | (limit <= final_slack(tile))[:, 0]
    return point._replace(violation=loss.violation, is_final=is_final)


def gram_of(
    tile: NonlinearTile,
    columns: list[Column],
    units: Array,
    weights: Array | None,
    residual: Array | None = None,
) -> Array:
    """The Gram matrices of the scaled Jacobian, with any `residual` as one more column."""
    backend, stack = backend_of(units), _scaled(tile, columns, units, residual)
    xp, sums = backend.xp, backend.contiguous(Matrix(columns=stack).gram(weights))
    usable = True if residual is None else xp.isfinite(sums[-1, -1, :])

    def with_finite_columns() -> Array:
        n = len(columns)
        finite = xp.concat([_finite(stack[:, :n, :]), stack[:, n:, :]], axis=1)
        return backend.contiguous(Matrix(columns=finite).gram(weights))

    undefined = ~xp.isfinite(xp.sum(diagonal_of(sums), axis=0)) & usable
    return backend.if_any(undefined, with_finite_columns, lambda: sums)


def _scaled(
    tile: NonlinearTile, columns: list[Column], units: Array, residual: Array | None
) -> Array:
    """The weighted columns in `units`, and then any residual, `(signals, columns, points)`."""
    backend, weight, pairs = backend_of(units), tile.sqrt_weight, []
    for k, (factor, values) in enumerate(columns):
        scale = (weight if factor is None else weight * factor) * units[k, :, None]
        values = backend.xp.broadcast_to(values, tile.y.shape)
        pairs.append((values, scale))
    pairs += [] if residual is None else [(residual, weight)]
    stack = backend.cast(backend.stack_of(backend.xp.multiply, pairs), units.dtype)
    return backend.xp.permute_dims(stack, (1, 0, 2))


def _finite(jacobian: Array) -> Array:
    """Where a model has no derivative, as a root has none at zero, this gives it a modest one.

    0·∞ comes from a point that the parameter does not move, and ∞ from one that it does.
    """
    backend = backend_of(jacobian)
    xp, finite = backend.xp, backend.xp.isfinite(jacobian)
    if not backend.may_any(~finite):
        return jacobian
    sign = backend.cast(jacobian > 0, jacobian.dtype) - backend.cast(jacobian < 0, jacobian.dtype)
    return xp.where(finite, jacobian, sign)
