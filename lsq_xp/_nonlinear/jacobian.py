"""The Jacobian of a model by its free parameters: given, by autodiff, or by differences."""

from collections.abc import Sequence
from typing import NamedTuple

from .._arrays import batch_first, sum_of_squares
from .._backend import Array, backend_of
from .._linalg.matrices import Matrix
from .problem import NonlinearTile

_CALIBRATIONS = 5


class Difference(NamedTuple):
    """`(ahead - behind) / step`, or else just `ahead`. The arithmetic is left to its user."""

    ahead: Array
    behind: Array | None = None
    step: Array | float = 1.0  # (signals, 1)

    def change(self) -> Array:
        return self.ahead if self.behind is None else self.ahead - self.behind


class Columns(NamedTuple):
    """The weighted Jacobian in `units`, and then the residual."""

    values: Array  # (signals, free + 1, points)
    #: Factors `(free + 1, signals)` that `values` still lack: they cost less on the sums.
    scales: Array | None

    def sums(self) -> Array:
        """The Gram matrices, `(free + 1, free + 1, signals)`."""
        sums = backend_of(self.values).contiguous(Matrix(columns=self.values).gram(None))
        return sums if self.scales is None else sums * self.scales * self.scales[:, None, :]

    def jacobian(self) -> Array:
        if self.scales is None:
            return self.values[:, :-1, :]
        return self.values[:, :-1, :] * batch_first(self.scales)[:, :-1, None]


def exact_jacobian(tile: NonlinearTile, theta: Array) -> list[Array] | None:
    """From `jac` or the backend's autodiff, if there is either."""
    backend, free = backend_of(theta), tile.settings.free
    if tile.curve.jac is not None:
        jacobian = tile.curve.given_jacobian(tile.x, tile.parameters(theta))
        return [tile.at_points(jacobian[k]) for k in free]
    rows = [theta[k, :, None] for k in range(len(free))]
    return backend.jacobian(lambda *p: tile.evaluate(backend.xp.stack(p)[..., 0]), rows)


def jacobian_at(
    tile: NonlinearTile,
    theta: Array,
    fitted: Array,
    steps: Array,
    central: bool,
    wanted: Sequence[int],
) -> list[Difference]:
    """`steps` `(free, signals)` serve only for differences, which never leave the bounds."""
    backend, linear = backend_of(theta), tile.curve.linear
    if (exact := exact_jacobian(tile, theta)) is not None:
        return [Difference(backend.detach(exact[k])) for k in wanted]
    terms = tile.curve.terms(tile.x, tile.parameters(theta)) if linear else []
    up, down = tile.confine(theta + steps), tile.confine(theta - steps) if central else theta
    if tile.lower is not None and not central:
        back = tile.confine(theta - steps)
        up = backend.xp.where(up - theta >= theta - back, up, back)

    def difference(k: int) -> Difference:
        behind = _moved(tile, theta, k, down) if central else fitted
        return Difference(_moved(tile, theta, k, up), behind, (up[k, :] - down[k, :])[:, None])

    return [Difference(tile.at_points(terms[k])) if k < linear else difference(k) for k in wanted]


def weighted_columns(
    tile: NonlinearTile,
    theta: Array,
    fitted: Array,
    sqrt_weight: Array,
    units: Array,
    steps: Array,
    central: bool,
) -> Columns:
    backend, xp = backend_of(theta), backend_of(theta).xp
    jacobian = jacobian_at(tile, theta, fitted, steps, central, range(theta.shape[0]))
    factors = [
        *(sqrt_weight * (units[k, :, None] / s.step) for k, s in enumerate(jacobian)),
        sqrt_weight,
    ]
    jacobian.append(Difference(tile.y, fitted))
    if all(s.behind is not None for s in jacobian) and _is_moderate(sqrt_weight):
        values = backend.stack_of(xp.subtract, [(s.ahead, s.behind) for s in jacobian])
        return Columns(xp.permute_dims(values, (1, 0, 2)), xp.stack(factors)[..., 0])
    pairs = [(s.change(), factor) for s, factor in zip(jacobian, factors, strict=True)]
    return Columns(xp.permute_dims(backend.stack_of(xp.multiply, pairs), (1, 0, 2)), None)


def _is_moderate(sqrt_weight: Array) -> bool:
    """Whether it is one factor for each signal, without which the squares would stay in range."""
    backend = backend_of(sqrt_weight)
    most = backend.finfo(sqrt_weight.dtype).huge ** 0.2
    return sqrt_weight.shape[1] == 1 and (
        not backend.may_any(~((sqrt_weight < most) & (sqrt_weight > 1 / most)))
    )


def _moved(tile: NonlinearTile, theta: Array, k: int, target: Array) -> Array:
    parameters = tile.parameters(theta)
    parameters[tile.settings.free[k]] = target[k, :, None]
    return tile.at_points(tile.curve.values(tile.x, parameters))


def step_sizes(size: Array, reach: Array, central: bool) -> Array:
    """Steps that balance rounding against curvature.

    `size` is a parameter's magnitude, and `reach` the move that would change the model by its
    own size. They differ for a narrow peak far from zero, or a small one on a large offset.
    """
    backend = backend_of(size)
    xp, eps = backend.xp, backend.finfo(size.dtype).eps
    step = xp.sqrt(eps * reach) * xp.sqrt(size)
    if central:
        step = (step / xp.minimum(reach, size)) ** (2 / 3) * xp.minimum(reach, size)
    return xp.maximum(xp.minimum(step, size / 64), 2 * eps * size)


def typical_sizes(tile: NonlinearTile, theta: Array, fitted: Array, careful: bool) -> Array:
    """|θ|, unless that says nothing: then a move that changes the model by the size of y.

    It says nothing at zero, nor of a linear term. A `careful` look also finds starts that are zero
    but for rounding, such as the result of an earlier fit.
    """
    backend, n, given = backend_of(theta), theta.shape[0], abs(theta)
    xp, nudge = backend.xp, backend.finfo(theta.dtype).eps ** 0.5
    wanted = _length(tile.sqrt_weight * tile.y) + _length(tile.sqrt_weight * fitted)

    sizes, linear = xp.where(given == 0, 1, given), backend.arange(n) < tile.curve.linear
    unknown = ((given == 0) | linear[:, None]) & (wanted > 0)
    looked_at = [k for k in range(n) if careful or backend.any(unknown[k, :])]
    if not looked_at:
        return sizes

    def effects(sizes: Array) -> tuple[Array, bool]:
        """What a move by each size changes, relative to y, and whether that is exact."""
        jacobian = jacobian_at(tile, theta, fitted, nudge * sizes, False, looked_at)
        lengths = [wanted] * n
        for k, slope in zip(looked_at, jacobian, strict=True):
            lengths[k] = _length(
                slope.change() * (tile.sqrt_weight * (sizes[k, :, None] / slope.step))
            )
        return xp.stack(lengths) / wanted, all(slope.behind is None for slope in jacobian)

    effect, exact = effects(sizes)
    faint = ~unknown & (effect < (100 * nudge if careful else 0))
    for _ in range(_CALIBRATIONS):
        growth = xp.where(~(unknown | faint), 1, 1 / effect)
        if exact:
            sizes = sizes * xp.where(~xp.isfinite(growth), 1, growth)
        if exact or not backend.any(~((growth > 0.1) & (growth < 10))):
            break
        # A change lost in rounding asks for a longer step, and one that overflows a shorter.
        growth = xp.where(~(growth > nudge), nudge, xp.where(growth > 1 / nudge, 1 / nudge, growth))
        sizes = sizes * growth
        effect, _ = effects(sizes)
    # A parameter that hardly matters yet has no scale to find.
    modest = xp.where(given < 1, 1, given)
    return xp.where((faint & (sizes > modest)) | (unknown & (effect == 0)), modest, sizes)


def _length(values: Array) -> Array:
    return backend_of(values).xp.sqrt(sum_of_squares(values, -1))
