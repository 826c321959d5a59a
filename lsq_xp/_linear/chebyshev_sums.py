"""Gram matrices of Chebyshev polynomials in O(points × terms).

Since TᵢTⱼ = (Tᵢ₊ⱼ + T₍ᵢ₋ⱼ₎) / 2, the 2n - 1 sums hₖ = Σ w·Tₖ / 2 give all n² entries.
"""

from .._backend import Array, backend_of

#: Terms up to which the loop below is short enough to unroll, and a product beats two gathers.
FEW_TERMS = 24


def gram_of_sums(sums: Array) -> Array:
    """The Gram matrices `(n, n, signals)` for hₖ `(2n - 1, signals)`."""
    backend, n = backend_of(sums), (sums.shape[0] + 1) // 2
    xp, pair = backend.xp, backend.arange(n * n)
    total, difference = pair // n + pair % n, xp.abs(pair // n - pair % n)
    if n > FEW_TERMS:
        entries = xp.take(sums, total, axis=0) + xp.take(sums, difference, axis=0)
    else:
        k = backend.arange(2 * n - 1)
        first, second = (backend.cast(i[:, None] == k, sums.dtype) for i in (total, difference))
        entries = backend.matmul(first + second, sums)
    return xp.reshape(entries, (n, n, sums.shape[1]))


def own_sums(z: Array, root: Array | None, y: Array, n: int) -> tuple[Array, Array]:
    """hₖ and Σ w·y·Tₖ for signals with their own z, without ever holding all the terms.

    `root` is √w, or None for unit weights, and `y` is √w·y.
    """
    backend = backend_of(z)
    xp, twice = backend.xp, 2 * z
    previous, current = (xp.ones_like(z), z) if root is None else (root, root * z)
    sums = [0.5 * backend.dot(previous, term, -1) for term in (previous, current)]
    projections = [backend.dot(backend.cast(previous, y.dtype), y, -1)]
    for k in range(1, n):
        if k > 1:
            previous, current = current, backend.deduct(twice * current, ..., previous)
            sums.append(backend.dot(current, previous, -1) - sums[1])
        sums.append(backend.dot(current, current, -1) - sums[0])
        projections.append(backend.dot(backend.cast(current, y.dtype), y, -1))
    return backend.cast(xp.stack(sums[: 2 * n - 1]), y.dtype), xp.stack(projections)
