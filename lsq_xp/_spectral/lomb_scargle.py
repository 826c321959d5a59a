"""How much of each signal a few harmonics explain, on an even grid of frequencies.

The normal equations need only the sums Σ w·exp(ikθ) and Σ w·y·exp(ikθ). With the frequency index
split as K·p + q, each exponential is a product of one factor in p and one in q, so those sums are
(P × points)(points × K) matrix products: exact, and with few sines to take. With one harmonic
this is the periodogram of Zechmeister and Kürster, A&A 496 (2009).

Normal equations square the condition number. Where that costs too many digits, the frequency is
solved again in `arnoldi.py`.
"""

import math
from typing import Any, NamedTuple

from .._arrays import largest, nonzero, replace_where, sum_of_squares
from .._backend import Array, backend_of, tree_map
from .._data import Coordinate, Observations
from . import arnoldi

_BLOCK = 2048  # points
_COS, _SIN = 0, 1
_Vectors = tuple[Array, Array, Array, arnoldi.Points]
# A power is "in doubt" if its estimated error exceeds this. The estimate is some ten times too
# high, so this is about the error that would show in a plot.
_LARGEST_ERROR = 1e-2


class Series(NamedTuple):
    """A tile, scaled so that the explained share of y needs no further division.

    Where the terms allow it, t and y are counted from the heaviest point, and the sums run over
    exp(ikθ) - 1: a weight that dwarfs the others then adds nothing that would have to cancel.
    """

    t: Array
    weight: Array  # sums to 1; if t counts from the heaviest point, that has -1 and the sum is 0
    weighted_y: Array
    points: arnoldi.Points
    origin: Coordinate
    varies: Array  # (signals,)
    #: If t counts from the heaviest point, the other points' share of the weight, `(signals, 1)`.
    others: Array | None

    @classmethod
    def of(
        cls, points: Observations, origin: Coordinate | None, *, centre: bool = True
    ) -> "Series":
        """`origin` is None for a model with a constant and phases, whose power ignores it."""
        backend, y = backend_of(points.valid), points.y()
        xp, x = backend.xp, tree_map(lambda a: backend.keep(points.valid, a), points.samples.x[0])
        sqrt_weight = points.sqrt_weight()[0]
        sqrt_weight = sqrt_weight / xp.sqrt(nonzero(sum_of_squares(sqrt_weight, -1)))[:, None]
        weight = sqrt_weight**2
        heaviest = xp.argmax(backend.detach(weight), axis=-1, keepdims=True)
        y = y / nonzero(backend.detach(largest(y)))
        if centre:
            # Taking off one of its own values first leaves a constant signal exactly zero.
            y = backend.keep(points.valid, y - xp.take_along_axis(y, heaviest, axis=-1))
            y = y - backend.dot(weight, y, -1)[:, None]
        variance, others = backend.dot(weight * y, y, -1)[:, None], None
        b = sqrt_weight * y / xp.sqrt(nonzero(variance))
        weighted_y = sqrt_weight * b
        if origin is None:
            origin = tree_map(lambda a: xp.take_along_axis(a, heaviest, axis=-1), x)
            is_heaviest = backend.arange(y.shape[1], heaviest.dtype) == heaviest
            others = nonzero(xp.sum(backend.keep(~is_heaviest, weight), axis=-1, keepdims=True))
            weight = xp.where(is_heaviest, -1, weight / others)
            weighted_y = weighted_y / xp.sqrt(others)
        t = backend.keep(points.valid, x.minus(origin))
        vectors = _without_padding(
            points, (t, weight, weighted_y, arnoldi.Points(x, sqrt_weight, b))
        )
        return cls(*vectors, origin, variance[:, 0] > 0, others)


def _without_padding(points: Observations, vectors: _Vectors) -> _Vectors:
    """Ragged series come padded, and the padding would cost as much as the points."""
    backend = backend_of(points.valid)
    if points.weights.valid is None or not backend.is_known(points.valid):
        return vectors
    xp = backend.xp
    order = xp.argsort(backend.cast(~points.valid, xp.int8), axis=-1, stable=True)
    order = order[:, : max(1, int(xp.max(points.weights.count)))]
    return tree_map(lambda a: xp.take_along_axis(a, order, axis=-1), vectors)


def power(
    series: Series,
    first: Array,
    step: Array,
    side: int,
    harmonics: int,
    *,
    constant: bool = True,
    cosines: bool = True,
) -> tuple[Array, Array]:
    """The share explained at the `side`² frequencies `first + k·step`, and where it is in doubt.

    `first` and `step` are `(signals or 1, 1)`.
    """
    backend, xp = backend_of(step), backend_of(step).xp
    found, rejected = _explained(
        _normal_equations(series, first, step, side, harmonics, constant, cosines)
    )
    rejected, count = rejected & series.varies[:, None], side * side
    size = arnoldi.footprint(series.t.shape[1], harmonics)

    def by_arnoldi(pairs: Array) -> tuple[Array, Array]:
        points, origin, start, spacing = backend.take_rows(
            (series.points, series.origin, first, step), pairs // count
        )
        frequency = start + backend.cast(pairs % count, step.dtype)[:, None] * spacing
        share, error = arnoldi.power_and_error(
            points, origin, frequency, harmonics, constant, cosines
        )
        return backend.cast(share, found.dtype), error > _LARGEST_ERROR

    def replace(batch: tuple[Array, ...], cheap: bool = True) -> tuple[Array, Array]:
        mask, pairs, shares = batch
        otherwise = shares, xp.zeros_like(mask)
        return backend.apply_where(mask, by_arnoldi, pairs, otherwise, size, cheap=cheap)

    def fall_back() -> tuple[Array, Array]:
        # Each pair of a signal and a frequency is a row, so only rejected pairs are solved again.
        mask = xp.reshape(rejected, (-1,))
        batch = mask, backend.arange(mask.shape[0]), xp.reshape(found, (-1,))
        if backend.differentiating(series):
            results = backend.map_differentiable(replace, batch, size)
        else:
            results = replace(batch, cheap=False)
        return tree_map(lambda a: xp.reshape(a, found.shape), results)

    saving = size * math.prod(found.shape)
    return backend.if_any(rejected, fall_back, lambda: (found, rejected), saving)


def _normal_equations(
    series: Series,
    first: Array,
    step: Array,
    side: int,
    harmonics: int,
    constant: bool,
    cosines: bool,
) -> list[list[Array]]:
    """The rows of [G b] from the diagonal on, with any constant eliminated."""
    of_weight, of_y = _sums(series, first, step, side, harmonics)
    waves = (_COS, _SIN) if cosines else (_SIN,)
    terms = [(k, wave) for k in range(1, harmonics + 1) for wave in waves]
    anchored = series.others is not None

    def sum_of(k: int, wave: int) -> Any:
        return of_weight[k - 1][wave] if k else float(wave == _COS and not anchored)

    def mean_of(k: int, wave: int) -> Array:
        if not anchored:
            return sum_of(k, wave)
        scaled = series.others * sum_of(k, wave)
        return scaled + 1 if wave == _COS else scaled

    means = {term: mean_of(*term) for term in terms} if constant else {}

    def covariance(low: tuple[int, int], high: tuple[int, int]) -> Array:
        (j, a), (k, b) = low, high
        # A product of two waves is half the sum of those at k + j and k - j, give or take a sign.
        entry = (-0.5 if a == b == _SIN else 0.5) * sum_of(k + j, a ^ b)
        if k > j or (a == b and not anchored):
            entry = entry + (-0.5 if a > b else 0.5) * sum_of(k - j, a ^ b)
        if constant:
            entry = entry - means[low] * sum_of(k, b)
        return entry - sum_of(j, a) if anchored and b == _COS else entry

    return [
        [*(covariance(term, later) for later in terms[i:]), of_y[term[0] - 1][term[1]]]
        for i, term in enumerate(terms)
    ]


def _explained(rows: list[list[Array]]) -> tuple[Array, Array]:
    """bᵀG⁻¹b by elimination, which needs no solution, and where G is too ill-conditioned for it.

    The entries of G are off by some ε, so the result is off by some ε·trace(G⁻¹). With G = LDLᵀ,
    that trace is the sum of the squared rows of L⁻¹, each over its pivot.
    """
    backend = backend_of(rows[0][0])
    # The largest trace allowed loses a third of the digits. Well-spread phases give 2 for each row.
    most = len(rows) * backend.finfo(rows[0][0].dtype).eps ** (-1 / 3)
    inverse: list[list[Array]] = [[] for _ in rows]  # L⁻¹ below its diagonal of ones
    total = trace = None
    while rows:
        ((pivot, *rest), *rows), (done, *inverse) = rows, inverse
        # Any pivot this small is rejected. Raising it keeps the rest, and the gradient, finite.
        pivot = replace_where(pivot < 0.5 / most, 0.5 / most, pivot)
        shares = [entry / pivot for entry in rest]
        gain = shares[-1] * rest[-1]
        growth = sum((entry * entry for entry in done), 1.0) / backend.detach(pivot)
        total, trace = (gain, growth) if total is None else (total + gain, trace + growth)
        if len(rows) > 1:
            # Left to go on, the entries of a rejected G would square at each step, and overflow.
            rejected = trace > most
            shares = [replace_where(rejected, 0, share) for share in shares]
        rows = [
            [entry - shares[i] * above for entry, above in zip(row, rest[i:], strict=True)]
            for i, row in enumerate(rows)
        ]
        inverse = [
            [*(entry - share * above for entry, above in zip(row, done, strict=True)), -share]
            for share, row in zip(map(backend.detach, shares[:-1]), inverse, strict=True)
        ]
    return total, trace > most


def _sums(series: Series, first: Array, step: Array, side: int, harmonics: int) -> Any:
    """Σ w·exp(ikθ) up to twice the harmonics, and Σ w·y·exp(ikθ).

    Each is a pair of real arrays `(signals, side²)`: those are faster to work on.
    """
    backend, (signals, points) = backend_of(series.t), series.t.shape
    xp, real = backend.xp, series.weight.dtype
    dtype = backend.finfo(real).complex

    def grid(left: Array, right: Array) -> Array:
        return xp.reshape(backend.matmul(left, right), (signals, side * side))

    def of_block(t: Array, weight: Array, weighted_y: Array) -> Any:
        slow = coarse = _waves(first * t, (side * step) * t, side, dtype)
        quick = fine = _waves(0 * t, -step * t, side, dtype)
        found: tuple[list[Any], ...] = [], []
        for k in range(2 * harmonics):
            if k:
                slow, quick = slow * coarse, quick * fine
            # The real dot product of two complex vectors u and v is Re(u·conj(v)).
            right = xp.matrix_transpose(backend.complex_to_pairs(quick))
            for sums, values in zip(
                found, (weight, weighted_y)[: 1 + (k < harmonics)], strict=False
            ):
                values = backend.cast(values, dtype)[:, None, :]
                lefts = (backend.complex_to_pairs(slow * v) for v in (values, -1j * values))
                sums.append(tuple(grid(left, right) for left in lefts))
        return tuple(map(tuple, found))

    if points <= _BLOCK:
        return of_block(*series[:3])

    def in_blocks(a: Array) -> Array:
        padded = xp.concat([a, backend.zeros((signals, -points % _BLOCK), a.dtype)], axis=1)
        return xp.permute_dims(xp.reshape(padded, (signals, -1, _BLOCK)), (1, 0, 2))

    zero = (backend.zeros((signals, side * side), real),) * 2
    start = (zero,) * (2 * harmonics), (zero,) * harmonics
    return backend.scan(
        lambda total, *block: tree_map(xp.add, total, of_block(*block)),
        start,
        *map(in_blocks, series[:3]),
    )


def _waves(start: Array, step: Array, count: int, dtype: Any) -> Array:
    """exp(2πi·(start + k·step)) for k < `count`, `(signals, count, points)`, again as products."""
    backend, side = backend_of(step), math.isqrt(count - 1) + 1
    xp, k = backend.xp, backend.arange(side, step.dtype)[:, None]

    def wave(turns: Array) -> Array:
        return xp.exp(2j * math.pi * backend.cast(turns - xp.round(turns), dtype))

    coarse, fine = wave(start[:, None, :] + side * k * step[:, None, :]), wave(k * step[:, None, :])
    grid = coarse[:, :, None, :] * fine[:, None, :, :]
    return xp.reshape(grid, (step.shape[0], side * side, step.shape[1]))[:, :count, :]


def footprint(points: int, side: int, harmonics: int) -> int:
    return 8 * (
        side * side * (14 + 4 * harmonics) * harmonics
        + 12 * side * min(points, _BLOCK)
        + 12 * points
    )
