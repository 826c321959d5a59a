"""Huber's and Tukey's losses in one form, and the derivatives of a fit that minimises either.

The optimum has F = Aᵀ·√W·ψ(r) = 0, where ψ is the identity on the rows of a penalty. A Newton step
on F gives the derivatives. Its Jacobian is Aᵀ·W·ψ'·A, plus a term of rank one where the scale
follows the median residual. Huber and Ronchetti, Robust Statistics, chapter 7.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import multiply, nonzero, vecmat
from ..._backend import Array, backend_of
from ..._basis.base import difference_matrix
from ..._data import Observations
from ..._linalg.cholesky import semidefinite_inverse_cholesky
from ..._linalg.matrices import Matrix
from ..._linalg.solve import solve as solve_least_squares
from ..augmented import Held, augment
from ..bounded import held_at_bounds
from ..regression import Regression
from ..restricted import problem_of
from . import bisquare
from .huber import HUBER_K, median_scale
from .orthonormal import solve


class MEstimator(NamedTuple):
    """Each function takes the residuals, and the limit that is `tuning` times their scale."""

    tuning: float
    weight: Callable[[Array, Array], Array]  # ψ(r) / r
    curvature: Callable[[Array, Array], Array]  # ψ'(r)
    cost: Callable[[Array, Array], Array]


def _huber_weight(residual: Array, limit: Array) -> Array:
    xp = backend_of(residual).xp
    inside = xp.abs(residual) <= limit
    return xp.where(inside, 1, limit / xp.abs(xp.where(inside, 1, residual)))


def _huber_curvature(residual: Array, limit: Array) -> Array:
    return backend_of(residual).cast(abs(residual) <= limit, residual.dtype)


def _huber_cost(residual: Array, limit: Array) -> Array:
    clipped = _huber_weight(residual, limit) * residual
    return clipped * (2 * residual - clipped)


M_ESTIMATORS = {
    "huber": MEstimator(HUBER_K, _huber_weight, _huber_curvature, _huber_cost),
    "bisquare": MEstimator(bisquare.BISQUARE_C, bisquare.weight, bisquare.curvature, bisquare.cost),
}


def limit_of(
    loss: str, residual: Array, points: Observations, scale: Array | None, floor: Array
) -> tuple[Array, Array | None]:
    """The limit `(signals or 1, 1)`, and its gradient by the residuals if it follows them."""
    backend, tuning = backend_of(residual), M_ESTIMATORS[loss].tuning
    if scale is not None:
        return tuning * scale, None
    count = backend.cast(points.weights.count, residual.dtype)
    scale, gradient = median_scale(residual, points.valid, count)
    # With half the points on the curve, the median is only rounding.
    above = scale > floor
    return tuning * backend.xp.where(above, scale, floor), tuning * backend.keep(above, gradient)


class _Inputs(NamedTuple):
    fits: Regression
    held: Held | None
    good: Array
    floor: Array


def with_derivatives(fits: Regression, coef: Array, good: Array, loss: str, floor: Array) -> Array:
    """The optimal `coef` of a tile, with its derivatives. Active bounds stay active."""
    backend = backend_of(coef)
    held = None if fits.bounds is None else held_at_bounds(fits, coef)
    inputs = _Inputs(fits, held, good, floor)

    step = functools.partial(_newton_step, loss=loss)
    if fits.constraints is None and held is None:
        return backend.implicit(coef, step, inputs)
    subspace = augment(fits, Observations.of(fits.samples.only(good)), held).subspace
    assert subspace is not None
    u = backend.implicit(backend.detach(subspace.coordinates(coef)), step, inputs)
    return backend.custom_jvp(coef, subspace.coefficients(u))


def _newton_step(u: Array, here: _Inputs, moved: _Inputs, loss: str) -> Array:
    backend, rules = backend_of(u), M_ESTIMATORS[loss]
    xp, m = backend.xp, here.fits.samples.y.shape[1]
    problems = [
        problem_of((_dense(inputs.fits), inputs.held), inputs.good) for inputs in (here, moved)
    ]
    # In the coordinates that least squares makes orthonormal, the Jacobian is near the identity.
    factor = solve_least_squares(backend.detach(problems[0]), "svd").factor

    def linearise(inputs: _Inputs, k: int) -> tuple[Array, ...]:
        problem, points = problems[k], Observations.of(inputs.fits.samples.only(inputs.good))
        columns, sqrt_weight = problem.matrix.columns, problem.weights.sqrt()
        sqrt_weight = xp.ones_like(columns[:1, 0, :]) if sqrt_weight is None else sqrt_weight
        residual = sqrt_weight * (problem.rhs()[:, 0, :] - vecmat(u, columns))
        limits = limit_of(loss, residual[:, :m], points, inputs.fits.scale, inputs.floor)
        is_data = backend.arange(residual.shape[1]) < m
        weight, curvature = (
            xp.where(is_data, rule(residual, limits[0]), 1)
            for rule in (rules.weight, rules.curvature)
        )
        return (
            multiply(factor, columns) * sqrt_weight[:, None, :],
            residual,
            weight,
            curvature,
            *limits,
        )

    def project(values: Array, q: Array) -> Array:
        return vecmat(values, xp.matrix_transpose(q))

    q, residual, weight, curvature, limit, limit_gradient = linearise(here, 0)
    new_q, new_residual, new_weight, *_ = linearise(moved, 1)
    jacobian = backend.contiguous(Matrix(columns=q).gram(curvature))
    inverse = semidefinite_inverse_cholesky(jacobian, 4 * q.shape[1])
    step = solve(inverse, project(new_weight * new_residual, new_q))
    if limit_gradient is not None:
        # ψ is of degree one in r and the limit, which gives its derivative by the limit.
        outward = solve(inverse, project(residual * (weight - curvature) / nonzero(limit), q))
        inward = project(limit_gradient, q[..., :m])
        share = backend.dot(inward, step, -1) / nonzero(1 + backend.dot(inward, outward, -1))
        step = step - outward * share[:, None]
    return vecmat(step, factor)


def _dense(fits: Regression) -> Regression:
    if not fits.banded or fits.alpha is None:
        return fits._replace(banded=False)
    backend, n = backend_of(fits.alpha), len(fits.design.bounded)
    rows = difference_matrix(n, fits.order, backend, fits.alpha.dtype)
    return fits._replace(banded=False, penalty=rows[None, ...])
