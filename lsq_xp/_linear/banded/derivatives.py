"""Derivatives of a banded fit, from its optimality condition and its known factor.

With G = BᵀWB + α·DᵀD = RᵀR, a Newton step moves c by G⁻¹ times the gradient of the moved problem,
and R by the derivative of Cholesky's recurrence. The sums of squares and edf follow from those.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._arrays import batch_first, batch_last, nonzero
from ..._backend import Array, backend_of, tree_map
from ..._linalg.banded import (
    Band,
    BandedFactor,
    cholesky,
    cholesky_derivative,
    inverse_roots,
    solve,
)
from ..._linalg.status import has_failed
from ..._result import Estimate
from .problem import BandedProblem, SplineFits


class _Inputs(NamedTuple):
    fits: SplineFits
    good: Array
    deficient: Array
    factor: BandedFactor | None = None
    coef: Array | None = None

    def as_problem(self) -> BandedProblem:
        """The problem of a tile, in which only the good signals have points and a penalty."""
        fits, backend = self.fits, backend_of(self.good)
        alpha = None if fits.alpha is None else backend.keep(self.good[:, None], fits.alpha)
        return BandedProblem.of(fits._replace(samples=fits.samples.only(self.good), alpha=alpha))

    def band(self, problem: BandedProblem) -> Band:
        """The factor on the scale of the `problem`; zero where the rank is deficient."""
        assert self.factor is not None
        keep = backend_of(self.good).keep
        inverse, *multipliers = (keep(~self.deficient, a) for a in self.factor.band())
        return inverse * problem.scale, *multipliers


def with_derivatives(fits: SplineFits, estimate: Estimate) -> Estimate:
    """The same values, with derivatives by whatever in `fits` is being differentiated."""
    backend, good = backend_of(estimate.status), ~has_failed(estimate.status)
    footprint = fits.footprint(12 * fits.width, 4 * fits.width**2)

    def attach(solution: Any, step: Callable[..., Any], inputs: _Inputs) -> Any:
        def in_tiles(*batch: Any) -> Any:
            return backend.map_differentiable(lambda tile: step(*tile), batch, footprint)

        rows = tree_map(lambda a: backend.xp.broadcast_to(a, (*good.shape, *a.shape[1:])), solution)
        return backend.implicit(rows, in_tiles, inputs)

    inputs = _Inputs(fits, good, good & (estimate.rank < fits.basis.terms))
    inputs = inputs._replace(factor=attach(estimate.factor, _factor_step, inputs))
    # In the factor's precision, since the penalty's derivatives take differences of c.
    coef = attach(estimate.coef, _coef_step, inputs)
    sums = estimate.rss, estimate.residual_norm, estimate.penalty, estimate.edf
    rss, residual_norm, penalty, edf = attach(sums, _sums, inputs._replace(coef=coef))
    return estimate._replace(
        coef=coef,
        factor=inputs.factor,
        rss=rss,
        residual_norm=residual_norm,
        penalty=penalty,
        edf=edf,
    )


def _factor_step(factor: BandedFactor, here: _Inputs, moved: _Inputs) -> BandedFactor:
    problem, backend = moved.as_problem(), backend_of(here.good)
    xp, band = backend.xp, here._replace(factor=factor).band(problem)
    data, alpha = problem.design.gram(problem.weight), problem.alpha()
    if alpha is None:
        return problem.unscaled(cholesky_derivative(band, problem.with_penalty(data, None)))
    # The rounding of a large penalty would hide the data. There G is taken as α times the rest.
    stiff = backend.detach(alpha) > 1
    ratio = xp.where(stiff, moved.fits.alpha[:, 0], 1) / xp.where(stiff, here.fits.alpha[:, 0], 1)  # type: ignore[index]
    ratio = backend.cast(ratio, alpha.dtype)
    gram = problem.with_penalty(tuple(a / ratio for a in data), backend.keep(~stiff, alpha))
    inverse, *multipliers = cholesky_derivative(band, gram)
    return problem.unscaled((inverse + band[0] / xp.sqrt(ratio), *multipliers))


def _coef_step(coef: Array, here: _Inputs, moved: _Inputs) -> Array:
    problem, backend = moved.as_problem(), backend_of(coef)
    band = here.band(problem)

    def with_damped() -> Band:
        # A ridge of √eps stands in for the pseudo-inverse, and keeps half of the digits.
        still = here.as_problem()
        diagonal, *rest = still.with_penalty(still.design.gram(still.weight), still.alpha())
        peak = nonzero(backend.detach(backend.xp.max(diagonal, axis=0)))
        damped = cholesky((diagonal + math.sqrt(backend.finfo(peak.dtype).eps) * peak, *rest))
        return tree_map(lambda a, b: backend.xp.where(here.deficient, a, b), damped, band)

    factor = backend.if_any(here.deficient, with_damped, lambda: band)
    return batch_first(solve(factor, problem.gradient(batch_last(coef))))


def _sums(sums: tuple[Array, ...], _here: _Inputs, moved: _Inputs) -> tuple[Array | None, ...]:
    problem, backend = moved.as_problem(), backend_of(moved.good)
    rss, roughness = problem.sums_of_squares(batch_last(moved.coef))
    scale, norm, penalty, edf = problem.scale, sums[1], None, None
    if (alpha := problem.alpha()) is not None:
        penalty = alpha * roughness * scale * scale
        edf = problem.hat_trace(inverse_roots(moved.band(problem), moved.fits.basis.degree + 1))
    # d√rss = d(rss) / 2√rss, taken as zero at an exact fit.
    half_reciprocal = backend.keep(norm > 0, 0.5 / nonzero(norm / scale))
    return rss * scale * scale, rss * half_reciprocal * scale, penalty, edf
