"""How much of each signal a few harmonics explain, on an even grid of frequencies.

The normal equations need only the sums Σ w·exp(ikθ) and Σ w·y·exp(ikθ). With the frequency index
split as K·p + q, each exponential is a product of one factor in p and one in q, so those sums are
(P × points)(points × K) matrix products: exact, and with few sines to take.
"""

import math
from typing import Any, NamedTuple

from .._arrays import largest, nonzero
from .._backend import Array, backend_of, tree_map
from .._samples import Coordinate, Points

_BLOCK = 2048  # points


class Series(NamedTuple):
    """A tile, with weights that sum to 1 and a y of unit weighted variance."""

    t: Array
    weight: Array
    weighted_y: Array
    varies: Array  # (signals,)

    @classmethod
    def of(cls, points: Points, origin: Coordinate, *, centre: bool = True) -> "Series":
        backend, y = backend_of(points.used), points.y()
        xp, x = backend.xp, tree_map(lambda a: backend.keep(points.used, a), points.samples.x[0])
        weight = points.root(nonzero(backend.detach(largest(points.root())))) ** 2
        weight = weight / nonzero(xp.sum(weight, axis=-1, keepdims=True))
        y = y / nonzero(backend.detach(largest(y)))
        if centre:
            # Taking off one of its own values first leaves a constant signal exactly zero.
            top = backend.detach(xp.max(backend.fill(~points.used, -1, y), axis=-1, keepdims=True))
            y = backend.keep(points.used, y - top)
            y = y - backend.dot(weight, y, -1)[:, None]
        variance = backend.dot(weight * y, y, -1)
        weighted_y = weight * y / xp.sqrt(nonzero(variance))[:, None]
        series = cls(backend.keep(points.used, x.minus(origin)), weight, weighted_y, variance > 0)
        if points.complete or backend.compiles or not backend.on_host:
            return series
        # Ragged series come padded, and the padding would cost as much as the points.
        order = xp.argsort(backend.cast(~points.used, xp.int8), axis=-1, stable=True)
        order = order[:, : max(1, int(xp.max(points.tally())))]
        return cls._make(
            [*(xp.take_along_axis(a, order, axis=-1) for a in series[:3]), series.varies]
        )


def power(
    series: Series,
    first: Array,
    step: Array,
    side: int,
    harmonics: int,
    *,
    constant: bool = True,
    cosines: bool = True,
) -> Array:
    """The share explained at the `side`² frequencies `first + k·step`, each `(signals or 1, 1)`."""
    backend = backend_of(series.t)
    of_weight, of_y = _sums(series, first, step, side, harmonics)
    xp = backend.xp

    def mean_of(k: int, sine: bool) -> Any:
        """The weighted mean of cos kθ or sin kθ."""
        if k == 0:
            return 0.0 if sine else 1.0
        wave = of_weight[abs(k) - 1]
        return (xp.imag(wave) if k > 0 else -xp.imag(wave)) if sine else xp.real(wave)

    def product(first: tuple[int, bool], second: tuple[int, bool]) -> Array:
        (j, j_sine), (k, k_sine) = first, second
        if j_sine == k_sine:
            low, high = mean_of(k - j, False), mean_of(k + j, False)
        else:
            low, high = mean_of(j - k if j_sine else k - j, True), mean_of(k + j, True)
        both = (
            low - high if j_sine and k_sine else high if j == k and j_sine != k_sine else low + high
        )
        return 0.5 * both - mean_of(j, j_sine) * mean_of(k, k_sine) if constant else 0.5 * both

    terms = [(k, sine) for k in range(1, harmonics + 1) for sine in (False, True)[not cosines :]]
    rows = [
        [
            *(product(term, later) for later in terms[i:]),
            (xp.imag if term[1] else xp.real)(of_y[term[0] - 1]),
        ]
        for i, term in enumerate(terms)
    ]
    return _explained(rows)


def _explained(rows: list[list[Array]]) -> Array:
    """bᵀG⁻¹b by elimination on the rows of [G b] from the diagonal on. It needs no solution."""
    backend = backend_of(rows[0][0])
    # A term that the others all but reproduce, as at the frequency of the sampling, is left out.
    noise = 16 * len(rows) * backend.limits(rows[0][0].dtype).eps
    total = None
    while rows:
        (pivot, *rest), *rows = rows
        pivot = backend.fill(pivot <= noise, float("inf"), pivot)
        shares = [entry / pivot for entry in rest]
        total = shares[-1] * rest[-1] if total is None else total + shares[-1] * rest[-1]
        rows = [
            [entry - shares[i] * above for entry, above in zip(row, rest[i:], strict=True)]
            for i, row in enumerate(rows)
        ]
    return total


def _sums(
    series: Series, first: Array, step: Array, side: int, harmonics: int
) -> tuple[tuple[Array, ...], ...]:
    """Σ w·exp(ikθ) up to twice the harmonics, and Σ w·y·exp(ikθ), each `(signals, side²)`."""
    backend, (signals, points) = backend_of(series.t), series.t.shape
    xp, dtype = backend.xp, backend.complex_type(series.weight.dtype)

    def of_block(t: Array, weight: Array, weighted_y: Array) -> tuple[tuple[Array, ...], ...]:
        slow = coarse = _waves(first * t, (side * step) * t, side, dtype)
        quick = fine = xp.matrix_transpose(_waves(0 * t, step * t, side, dtype))
        found: tuple[list[Array], ...] = [], []
        for k in range(2 * harmonics):
            if k:
                slow, quick = slow * coarse, quick * fine
            for sums, values in zip(
                found, (weight, weighted_y)[: 1 + (k < harmonics)], strict=False
            ):
                grid = backend.matmul(slow * backend.cast(values, dtype)[:, None, :], quick)
                sums.append(xp.reshape(grid, (signals, side * side)))
        return tuple(map(tuple, found))

    if points <= _BLOCK:
        return of_block(*series[:3])

    def in_blocks(a: Array) -> Array:
        padded = xp.concat([a, backend.zeros((signals, -points % _BLOCK), a.dtype)], axis=1)
        return xp.permute_dims(xp.reshape(padded, (signals, -1, _BLOCK)), (1, 0, 2))

    zero = backend.zeros((signals, side * side), dtype)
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
        + 8 * points
    )
