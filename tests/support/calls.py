"""One small call of every function, for the tests of what must hold for all of them.

Each takes y, `(2, POINTS)`, and returns real or complex arrays that are smooth functions of it.
"""

import numpy as np
from array_api_compat import array_namespace

import lsq_xp as lsq
from tests.support.problems import LINE, QUADRATIC, right_sides

POINTS = 24
X = np.linspace(0, 3, POINTS)
#: Three such y.
Y = 1 + 3 * np.exp(-X) + 0.05 * right_sides((3, 2, POINTS))
AT = np.array([0.3, 1.7])


def flat(arrays):
    """All the real and imaginary parts, as one vector."""
    xp = array_namespace(*arrays)
    parts = []
    for a in arrays:
        parts += [xp.real(a), xp.imag(a)] if xp.isdtype(a.dtype, "complex floating") else [a]
    return xp.concat([xp.reshape(part, (-1,)) for part in parts])


def _members(fit):
    return fit.coef, fit.rss, fit.cov, fit.stderr, fit(AT), fit.band(AT)


def _exp(a):
    return array_namespace(a).exp(a)


def _matrices(y):
    return array_namespace(y).reshape(y - 2, (2, 3, 8)).mT


def _like(y, values):
    return array_namespace(y).asarray(values, dtype=y.dtype, device=y.device)


def _approximate(y):
    basis = lsq.Legendre(3, domain=(y[0, 1] * 0, y[0, 1] / 4))
    return (lsq.approximate(lambda x: _exp(y[0, 0] * x / 4), basis, dtype=y.dtype).coef,)


def _sinusoid(y):
    return (lsq.fit_sinusoid(X, y / 9 + _like(y, np.sin(6 * X)), (0.8, 1.2)).coef,)


CALLS = {
    "fit": lambda y: _members(lsq.fit(X, y, QUADRATIC)),
    "own x and weights": lambda y: _members(
        lsq.fit(y / 9 + _like(y, X), y, LINE + lsq.Fourier(1, 2.0), weights=y, where=X[3] != X)
    ),
    "refine": lambda y: (lsq.fit(X, y, QUADRATIC, refine=True, method="svd").coef,),
    "huber": lambda y: _members(lsq.fit(X, y, QUADRATIC, loss="huber")),
    "l1": lambda y: (lsq.fit(X, y, QUADRATIC, loss="l1").coef,),
    "select_degree": lambda y: (lsq.select_degree(X, y, 4)(AT),),
    "evaluate": lambda y: (lsq.Chebyshev(3, domain=(0, 3)).evaluate(y[:, :4], AT),),
    "lstsq": lambda y: lsq.lstsq(_matrices(y), y[0, :8] * (1 + 2j))[:2],
    "pinv": lambda y: (lsq.pinv(_matrices(y)),),
    "gram_schmidt": lambda y: lsq.gram_schmidt(_matrices(y)),
    "fft": lambda y: (lsq.fft.fft(y, 37), lsq.fft.irfft(lsq.fft.rfft(y) * 2j)),
    "periodogram": lambda y: (lsq.periodogram(X, y, 0.5, 2, 5).power,),
    "approximate": _approximate,
    "curve_fit": lambda y: _members(
        lsq.curve_fit(lambda x, a, k, c: a * _exp(-k * x) + c, X, y, [2, 1.5, 0])
    ),
    "fit_separable": lambda y: (
        lsq.fit_separable(lambda x, k: [_exp(-k * x), 1], X, y, [1.5]).coef,
    ),
    "fit_exponential": lambda y: (lsq.fit_exponential(X, y - 0.5).coef,),
    "fit_sinusoid": _sinusoid,
}
