"""Symmetric band matrices G = RᵀR, in time and memory that are linear in their order n.

A `Band` lists diagonals, each `(n, signals or 1)`: entry j of diagonal k is element (j, j + k),
and zero past the edge. That of a factor holds 1 / R[j, j] and then -R[j, j + k] / R[j, j], so that
back substitution only multiplies and adds.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from .._arrays import batch_first, gather, nonzero
from .._backend import Array, backend_of

Band: TypeAlias = tuple[Array, ...]


def total(terms: Iterable[Array]) -> Array:
    """As `sum`, without its pass to add a zero."""
    return functools.reduce(operator.add, terms)


def padded(a: Array, before: int, length: int) -> Array:
    """`a` after that many rows of zeros, and followed by more of them up to that `length`."""
    if not before and length == a.shape[0]:
        return a
    backend, after = backend_of(a), length - before - a.shape[0]
    above, below = (backend.zeros((k, *a.shape[1:]), a.dtype) for k in (before, after))
    return backend.xp.concat([above, a, below])


def difference_row(order: int) -> list[float]:
    return [float((-1) ** (order - k) * math.comb(order, k)) for k in range(order + 1)]


def zero_row(*sequences: Array) -> Array:
    """Zeros with the shape and type of arithmetic on a row of each."""
    return total(backend_of(a).zeros(a.shape[1:], a.dtype) for a in sequences)


def cholesky(gram: Band) -> Band:
    """The factor, by LDLᵀ (Golub and Van Loan, section 4.3). A negative pivot leaves NaN."""
    backend, reach = backend_of(gram), len(gram) - 1

    def eliminate(updates: Any, *row: Array) -> Any:
        row = _added(row, updates[0])
        scale = -1 / row[0]
        multipliers = [entry * scale for entry in row[1:]]
        products = [[m * entry for entry in row[i:]] for i, m in enumerate(multipliers, 1)]
        return tuple(map(_added, products, (*updates[1:], ()))), (scale, *multipliers)

    scale, *multipliers = backend.sweep(eliminate, _triangle(zero_row(*gram), reach), gram)
    return backend.xp.sqrt(-scale), *multipliers


def cholesky_derivative(factor: Band, change: Band) -> Band:
    """The change in the `factor`, to first order, for a `change` in its matrix."""
    backend, reach = backend_of(factor), len(factor) - 1

    def eliminate(updates: Any, inverse: Array, *items: Array) -> Any:
        multipliers, row = items[:reach], _added(items[reach:], updates[0])
        moved = [entry + m * row[0] for entry, m in zip(row[1:], multipliers, strict=True)]
        products = [
            [moved[i] * multipliers[k] + multipliers[i] * row[k + 1] for k in range(i, reach)]
            for i in range(reach)
        ]
        scale = -inverse * inverse
        changes = 0.5 * scale * row[0] * inverse, *(scale * entry for entry in moved)
        return tuple(map(_added, products, (*updates[1:], ()))), changes

    rows = *factor, *change
    return backend.sweep(eliminate, _triangle(zero_row(*rows), reach), rows)


def solve(factor: Band, b: Array) -> Array:
    """(RᵀR)⁻¹·b, for b `(n, signals)`."""
    return back_substitute(factor, forward_substitute(factor, b) * (factor[0] * factor[0]))


def back_substitute(factor: Band, z: Array) -> Array:
    """Solve R·x = diag(R)·z."""

    def substitute(later: Any, x: Array, *multipliers: Array) -> Any:
        for m, known in zip(multipliers, later, strict=True):
            x = x + m * known
        return (x, *later[:-1]), (x,)

    rows = z, *factor[1:]
    start = (zero_row(*rows),) * (len(factor) - 1)
    return backend_of(z).sweep(substitute, start, rows, reverse=True)[0]


def forward_substitute(factor: Band, b: Array) -> Array:
    """Solve Rᵀ·diag(R)⁻¹·z = b."""

    def eliminate(updates: Any, entry: Array, *multipliers: Array) -> Any:
        z = entry + updates[0]
        return _added([m * z for m in multipliers], updates[1:]), (z,)

    rows = b, *factor[1:]
    return backend_of(b).sweep(eliminate, (zero_row(*rows),) * (len(factor) - 1), rows)[0]


def inverse_band(factor: Band, diagonals: int) -> Band:
    """That many diagonals of (RᵀR)⁻¹, with an error of κ²·eps for κ the condition number of R.

    Takahashi's recurrence (Erisman and Tinney, Commun. ACM 18, 1975).
    """
    reach = len(factor) - 1

    def extend(block: Any, inverse: Array, *multipliers: Array) -> Any:
        row = [
            total([m * block[min(i, k)][abs(i - k)] for i, m in enumerate(multipliers)])
            for k in range(reach)
        ]
        row.insert(0, total([inverse * inverse, *map(operator.mul, multipliers, row)]))
        return (tuple(row[:-1]), *[earlier[:-1] for earlier in block[:-1]]), row[:diagonals]

    start = _triangle(zero_row(*factor), reach)
    return backend_of(factor).sweep(extend, start, factor, reverse=True)


def inverse_roots(factor: Band, size: int) -> list[Band]:
    """For each j, a lower triangle T whose TTᵀ is the block of (RᵀR)⁻¹ that starts at (j, j).

    This is Takahashi's recurrence in square-root form, as for a Kalman filter (Bierman,
    Factorization Methods for Discrete Sequential Estimation, 1977), so its error is κ·eps.
    Entry [i][k] of the result is T[i, k] for every j. A factor of zeros gives the identity.
    """
    backend, reach = backend_of(factor), len(factor) - 1
    xp = backend.xp

    def extend(root: Any, inverse: Array, *multipliers: Array) -> Any:
        # The new row is a combination of the old, and a column of its own. Rotate it to one entry.
        rows, length = [list(row) for row in root[: max(size, reach) - 1]], inverse
        for k in reversed(range(reach)):
            entry = total([multipliers[i] * root[i][k] for i in range(k, reach)])
            hypotenuse = xp.hypot(entry, length)
            cos, sin, length = entry / hypotenuse, length / hypotenuse, hypotenuse
            for row in rows[k + 1 :]:
                row[k : k + 2] = cos * row[k] + sin * row[k + 1], cos * row[k + 1] - sin * row[k]
            for row in rows[k : k + 1]:
                row[k:] = cos * row[k], -sin * row[k]
        triangle = (length,), *map(tuple, rows)
        return triangle[:reach], [entry for row in triangle[:size] for entry in row]

    start = _triangle(zero_row(*factor), reach)[::-1]
    # A failed signal has no angles to rotate by, so it takes those of the identity.
    entries = iter(backend.sweep(extend, start, (nonzero(factor[0]), *factor[1:]), reverse=True))
    return [tuple(next(entries) for _ in range(i + 1)) for i in range(size)]


def local_variances(roots: list[Band], first: Array, values: Array) -> Array:
    """rowᵀ·(RᵀR)⁻¹·row from the `inverse_roots`, for rows that are zero but for a few `values`.

    Those are `(terms, signals or 1, k)`, and start at the columns `first` `(signals or 1, k)`.
    """
    size = len(roots)
    deviations = (
        total(gather(batch_first(roots[i][k]), first) * values[i, ...] for i in range(k, size))
        for k in range(size)
    )
    return total(deviation * deviation for deviation in deviations)


def _triangle(entry: Array, size: int) -> tuple[Band, ...]:
    """The rows of an upper triangle, each from its diagonal on."""
    return tuple((entry,) * (size - i) for i in range(size))


def _added(longer: Sequence[Array], shorter: Sequence[Array]) -> Band:
    return *map(operator.add, longer, shorter), *longer[len(shorter) :]
