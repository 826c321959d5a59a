"""Order statistics in a kernel, by counting the values under a trial cut. Nothing is sorted.

The bracket's ends are always values of the data (Torben Mogensen's method), so ties cannot keep it
open. The first cut is the mean, and the next ones interpolate between the counts at the ends (Perl,
Itai and Avni, Commun. ACM 21, 1978). Skewed values defeat that, so later every other cut bisects.
"""

import math
from typing import NamedTuple

from .._backend import Array, backend_of
from .arrays import reduction

# Interpolation seldom needs more passes than this for a few hundred smooth values.
_PASSES_BEFORE_BISECTING = 5

# Without the test for NaN that `max` and `min` make at every point.
greatest = reduction("fmax", NotImplemented, -math.inf)
least = reduction("fmin", NotImplemented, math.inf)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    under_low: Array  # how many values are
    up_to_high: Array
    cut: Array
    passes: Array


def finite_among(values: Array, among: Array) -> Array:
    """With infinity for the values that do not count, as a sort would have them last."""
    xp = backend_of(values).xp
    return xp.where(among & xp.isfinite(values), values, math.inf)


def select(values: Array, rank: Array) -> Array:
    """The value of that `rank` `(1,)` in a row of `finite_among`."""
    backend = backend_of(values)
    xp, info, finite = backend.xp, backend.finfo(values.dtype), values < math.inf
    rank, count = (backend.cast(a, values.dtype) for a in (rank, backend.count(finite)))

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, under_low, up_to_high, cut, passes = bracket
        # Rounding may put it on the upper end, and flushing under the lower.
        under = values <= xp.where((low < cut) & (cut < high), cut, low)[:, None]
        below = greatest(xp.where(under, values, -math.inf), axis=-1)
        above = least(xp.where(under, math.inf, values), axis=-1)
        found, is_open = backend.cast(backend.count(under), values.dtype), low < high
        # The values on either side of the cut have the ranks `found` - 1 and `found`.
        low = xp.where(is_open & (found <= rank + 1), xp.where(found > rank, below, above), low)
        high = xp.where(is_open & (found >= rank), xp.where(found > rank, below, above), high)
        under_low = xp.where(found > rank, under_low, found)
        up_to_high = xp.where(found > rank, found, up_to_high)
        share = (rank - under_low) / (up_to_high - under_low - 1)
        bisects = (passes >= _PASSES_BEFORE_BISECTING) & (passes // 2 * 2 != passes)
        share = xp.where(bisects, 0.5, share)
        cut = (1 - share) * low + share * high
        return _Bracket(low, high, under_low, up_to_high, cut, passes + 1)

    # So many bisections take the widest interval to the narrowest.
    bisections = 2 + math.log2(info.huge) - math.log2(info.tiny) - math.log2(info.eps)
    most = _PASSES_BEFORE_BISECTING + 2 * bisections
    first = _Bracket(
        low=xp.where(rank < count, least(values, axis=-1), math.inf),
        high=greatest(xp.where(finite, values, -math.inf), axis=-1),
        under_low=xp.zeros_like(count),
        up_to_high=count,
        cut=xp.sum(backend.keep(finite, values), axis=-1) / count,
        passes=xp.zeros_like(count),
    )
    return backend.while_loop(lambda b: (b.low < b.high) & (b.passes < most), narrow, first).low


def following(values: Array, value: Array, rank: Array) -> Array:
    """The value of that `rank`, given the `value` of the same rank or of the one before."""
    backend, under = backend_of(values), values <= value[:, None]
    above = least(backend.xp.where(under, math.inf, values), axis=-1)
    return backend.xp.where(backend.count(under) > rank, value, above)
