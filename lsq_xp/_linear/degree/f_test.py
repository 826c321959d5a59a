"""Critical values of the F-test for nested fits.

If q more terms explain only noise, and ν degrees of freedom are left after them, then the ratio
of the new rss to the old follows a beta distribution with parameters ν/2 and q/2 (Seber and
Lee, Linear Regression Analysis, chapter 4).
"""

import math

from ..._backend import HOST, Array, constant_table

#: Past this many degrees of freedom the critical values have all but reached their limit.
MOST_FREEDOM = 4096
_EXACT = 48  # degrees of freedom; beyond, values are interpolated in 1 / ν, to about 1e-5


@constant_table
def critical_values(alpha: float, freedom: int, terms: int, parts: int) -> Array:
    """ν·ln(old rss / new rss) at level `alpha`, at [ν - 1, q - 1]. A complex y has two `parts`."""
    xp, extra = HOST.xp, HOST.arange(terms) + 1.0
    nodes = xp.concat(
        [HOST.arange(_EXACT) + 1.0, 1 / xp.linspace(1 / (_EXACT + 1), 1 / MOST_FREEDOM, 32)]
    )
    a, b = xp.broadcast_arrays(nodes[:, None] * parts / 2, extra * parts / 2)
    low, high = xp.full(a.shape, -80.0), xp.full(a.shape, 14.0)
    log_beta = _lgamma(a) + _lgamma(b) - _lgamma(a + b)
    for _ in range(40):
        middle = (low + high) / 2
        likely = _beta_cdf(-xp.exp(middle) / nodes[:, None], a, b, log_beta) > alpha
        low, high = xp.where(likely, middle, low), xp.where(likely, high, middle)
    wanted = -1 / (HOST.arange(freedom) + 1.0)
    return xp.stack([xp.interp(wanted, -1 / nodes, column) for column in xp.exp(low).T], axis=1)


def _lgamma(a: Array) -> Array:
    return HOST.xp.vectorize(math.lgamma)(a)


def _beta_cdf(log_x: Array, a: Array, b: Array, log_beta: Array) -> Array:
    """The incomplete beta function, by its continued fraction on whichever side is quicker."""
    xp = HOST.xp
    x, rest = xp.exp(log_x), -xp.expm1(log_x)
    front = xp.exp(a * log_x + b * xp.log(rest) - log_beta)
    swap = x > (a + 1) / (a + b + 2)
    x, a, b = xp.where(swap, rest, x), xp.where(swap, b, a), xp.where(swap, a, b)
    fraction = xp.ones_like(x)
    for k in range(20 + 2 * math.isqrt(int(xp.max(xp.minimum(a, b))) + 25), -1, -1):
        even = (k + 1) * (b - k - 1) * x / ((a + 2 * k + 1) * (a + 2 * k + 2))
        odd = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1))
        fraction = 1 + odd / (1 + even / fraction)
    tail = front / (a * fraction)
    return xp.where(swap, 1 - tail, tail)
