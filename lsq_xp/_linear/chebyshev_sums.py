"""Gram matrices of Chebyshev polynomials in O(points × terms).

Since TᵢTⱼ = (Tᵢ₊ⱼ + T₍ᵢ₋ⱼ₎) / 2, the 2n - 1 sums hₖ = Σ w·Tₖ / 2 give all n² entries.
"""

from .._backend import HOST, Array, backend_of, constant_table

#: Terms up to which a sum of two slices for each row beats two gathers.
FEW_TERMS = 24


def sums_of_rows(first: Array, last: Array) -> Array:
    """hₖ, from the `first` and `last` rows `(n, signals)` of the Gram matrices."""
    xp, low = backend_of(first).xp, 0.5 * first
    return xp.concat([low, (last - xp.flip(low, axis=0))[1:, :]]) if first.shape[0] > 1 else low


def gram_of_sums(sums: Array) -> Array:
    """The Gram matrices `(n, n, signals)` for hₖ `(2n - 1, signals)`."""
    backend, n = backend_of(sums), (sums.shape[0] + 1) // 2
    xp = backend.xp
    if n > FEW_TERMS:
        pairs = _pairs(backend, None, n)
        entries = xp.take(sums, pairs[0, :], axis=0) + xp.take(sums, pairs[1, :], axis=0)
        return xp.reshape(entries, (n, n, sums.shape[1]))
    mirrored = xp.concat([xp.flip(sums[:n, :], axis=0)[:-1, :], sums[:n, :]])
    rows = [(sums[i : i + n, :], mirrored[n - 1 - i : 2 * n - 1 - i, :]) for i in range(n)]
    return backend.stack_of(xp.add, rows)


@constant_table
def _pairs(n: int) -> Array:
    """i + j and |i - j|, for each entry in turn."""
    i, j = divmod(HOST.arange(n * n, HOST.xp.int32), n)
    return HOST.xp.stack([i + j, abs(i - j)])
