"""The Jacobian of a tile's model, and its Gram matrix.

The columns come from the first of these that there is: the traced model's own derivatives, the
user's `jac`, the backend's autodiff, or central differences. Column k is multiplied by the weights
and by `units[k]`, a typical size of its parameter, so that the Gram matrix stays in range.
"""

from .._backend import Array, backend_of
from .._linalg.sums import gram_of
from .._linalg.triangular import diagonal_of
from .differences import Line, central_difference, where_undefined
from .problem import NonlinearTile

#: A column of the Jacobian, as a factor `(signals, 1)` or None, times an array over the points.
Column = tuple[Array | None, Array]


def with_jacobian(
    tile: NonlinearTile, theta: Array, steps: Array
) -> tuple[Array, list[Column], Array]:
    """The model and its Jacobian as constants, and better `steps` for any differences.

    The problem is detached already, but a model may close over arrays that are not.
    """
    backend, model = backend_of(theta), tile.model
    if model.program is not None:
        values, products = model.program.with_derivatives(tile.x, tile.parameters(theta))
        values = backend.xp.broadcast_to(backend.cast(values, theta.dtype), tile.y.shape)
        return tile.at_points(values), [*products], steps
    values = backend.detach(tile.evaluate(theta))
    if model.jac is not None or model.autodiff:
        exact = backend.detach(tuple(tile.exact_jacobian(theta) or ()))
        defined = where_undefined(tile.evaluate, theta, values, exact, tile.bounds())
        return values, [(None, column) for column in defined], steps
    found = (_by_differences(tile, theta, values, steps, k) for k in range(theta.shape[0]))
    columns, better = zip(*found, strict=True)
    return values, [(None, column) for column in columns], backend.xp.stack(better)[..., 0]


def _by_differences(
    tile: NonlinearTile, theta: Array, values: Array, steps: Array, k: int
) -> tuple[Array, Array]:
    index = tile.plan.free[k]

    def along(data: tuple[NonlinearTile, tuple[Array, ...]], value: Array) -> Array:
        tile, parameters = data
        moved = [*parameters[:index], value, *parameters[index + 1 :]]
        return backend_of(value).detach(tile.at_points(tile.model.values(tile.x, moved)))

    bounds = (None if a is None else a[:, index, None] for a in (tile.lower, tile.upper))
    line = Line((tile, tuple(tile.parameters(theta))), theta[k, :, None], values, *bounds)
    return central_difference(along, line, steps[k, :, None])


def jacobian_gram(
    tile: NonlinearTile,
    columns: list[Column],
    units: Array,
    weights: Array | None,
    residual: Array | None = None,
) -> Array:
    """The Gram matrices of the scaled Jacobian, with any `residual` as one more column."""
    backend, stack = backend_of(units), scaled_columns(tile, columns, units, residual)
    xp, sums = backend.xp, backend.contiguous(gram_of(stack, weights))
    usable = True if residual is None else xp.isfinite(sums[-1, -1, :])

    def with_finite_columns() -> Array:
        n = len(columns)
        finite = xp.concat([with_finite_entries(stack[:, :n, :]), stack[:, n:, :]], axis=1)
        return backend.contiguous(gram_of(finite, weights))

    undefined = ~xp.isfinite(xp.sum(diagonal_of(sums), axis=0)) & usable
    return backend.if_any(undefined, with_finite_columns, lambda: sums)


def scaled_columns(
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


def with_finite_entries(jacobian: Array) -> Array:
    """Replaces derivatives that do not exist, such as that of a root at zero: NaN by 0, ±∞ by ±1.

    NaN comes from 0·∞, at a point that the parameter does not move.
    """
    backend = backend_of(jacobian)
    xp, finite = backend.xp, backend.xp.isfinite(jacobian)
    if not backend.may_any(~finite):
        return jacobian
    sign = backend.cast(jacobian > 0, jacobian.dtype) - backend.cast(jacobian < 0, jacobian.dtype)
    return xp.where(finite, jacobian, sign)
