"""Each model twice over: as an lsq_xp basis, and as the matrix that a peer has to build."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

import lsq_xp as lsq
from benchmarks.records import Answer, Array


@dataclass(frozen=True)
class Model:
    basis: Any
    terms: Callable[[Any, Array], list[Array]]

    def fit(self, x: Array, y: Array) -> Answer:
        fit = self.whole_fit(x, y)
        return {"coef": fit.coef, "rss": fit.rss}

    def whole_fit(self, x: Array, y: Array) -> lsq.Fit:
        return lsq.fit(x, y, self.basis)

    def matrix(self, x: Array) -> Array:
        """The design matrix, `(..., points, terms)`, stored by columns as LAPACK wants it."""
        xp = array_namespace(x)
        return xp.stack(self.terms(xp, x), axis=-2).mT


def chebyshev(degree: int) -> Model:
    def terms(xp: Any, x: Array) -> list[Array]:
        polynomials, twice_x = [xp.ones_like(x), x], 2 * x
        while len(polynomials) <= degree:
            polynomials.append(twice_x * polynomials[-1] - polynomials[-2])
        return polynomials

    return Model(lsq.Chebyshev(degree), terms)


def line_and_harmonics(harmonics: int, period: float) -> Model:
    def terms(xp: Any, x: Array) -> list[Array]:
        angles = [2 * math.pi * k / period * x for k in range(1, harmonics + 1)]
        waves = [wave(angle) for angle in angles for wave in (xp.cos, xp.sin)]
        return [xp.ones_like(x), x, *waves]

    return Model(lsq.Polynomial(1) + lsq.Fourier(harmonics, period=period), terms)
