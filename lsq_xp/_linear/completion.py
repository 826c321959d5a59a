"""Adds to an estimate what R² and contrasts will need of the data, which a `Fit` does not keep.

Most fits need nothing, or have it from their solver. The others take one more pass over the data.
"""

import math

from .._arrays import batch_first
from .._backend import Array, backend_of, compiled
from .._data import Observations, Range, Samples
from .._linalg.centring import root_of, total_squares
from .._linalg.problem import LeastSquares, normalise
from .._linalg.status import has_failed
from .._result import Estimate, Gram
from .design import LinearProblem
from .regression import Regression

# A saving that is worth a wait on any accelerator. The warning of an eager call waits anyway.
_ALWAYS = 2**62


def completed(
    estimate: Estimate, fits: Regression, domain: Range | None, constant: int | None, plain: bool
) -> Estimate:
    """The estimate with its `total_norm`, `gram` and `constraints`, as far as they are needed.

    Parameters
    ----------
    domain : Range or None
        That of the estimate's polynomials, if `fits` has another.
    constant : int or None
        The constant term, if the fit is ordinary least squares. At full rank the factor and the
        coefficients then imply the total.
    plain : bool
        Whether the factor is that of the design alone, with the weights as given.
    """
    backend, (signals, n) = backend_of(estimate.coef), estimate.coef.shape
    if fits.constraints is not None:
        estimate = estimate._replace(constraints=fits.constraints.matrix)
    deficient = plain and backend.may_any(estimate.rank < n, _ALWAYS)
    if signals == 0 or (constant is not None and not deficient):
        return estimate
    samples, good = fits.samples, ~has_failed(estimate.status)
    good = backend.xp.broadcast_to(good, (signals,))
    if estimate.outliers is not None:
        samples = samples.without(estimate.outliers)
    gram, total, lacking = None, estimate.total_norm, good & (estimate.rank < n)
    if deficient and backend.any(lacking):
        constants = backend.detach(LinearProblem(samples, fits.on_domain(domain).design))
        if estimate.factor.shape[0] < signals:
            gram = _gram_of(constants._replace(samples=constants.samples.shared()))
        else:
            gram = _grams_where(constants, lacking)
    if constant is not None:
        total = None if gram is None else _totals_where(samples, lacking, None)
    elif total is None or backend.differentiating(samples):
        total = _totals(samples, good)
    elif backend.any(unknown := good & (total < 0)):
        total = _totals_where(samples, unknown, total)
    return estimate._replace(total_norm=total, gram=gram)


def constant_column(fits: Regression) -> int | None:
    """A term of the user's that is constant, if all signals share it and looking costs no wait."""
    matrix, backend = fits.design.matrix, backend_of(fits.design.rtol)
    if matrix is None or backend.differentiating(matrix) or not backend.is_known(matrix.columns):
        return None
    xp, first = backend.xp, matrix.columns[0, :, :1]
    found = xp.all(matrix.columns[0, ...] == first, axis=1) & (first[:, 0] != 0)
    return int(xp.argmax(backend.cast(found, xp.int8))) if backend.any(found) else None


def _total_of(tile: tuple[Samples, Array]) -> Array:
    samples, chosen = tile
    backend = backend_of(chosen)
    if backend.differentiating(tile):
        # A derivative could carry one signal's infinities to another.
        return _scaled_total(samples.only(chosen))
    # Scaling y takes longer than all the rest, and is needed only if its squares are out of range.
    info, points = backend.finfo(samples.dtype), Observations.of(samples)
    sqrt_weight, heaviest = points.weights.normalised_sqrt()
    squares = total_squares(points.y(), sqrt_weight)
    again = chosen & ~((squares > info.tiny / info.eps**2) & (squares < math.inf))
    total = (backend.xp.sqrt(squares)[:, None] * heaviest)[:, 0]
    total = backend.apply_where(again, _scaled_total, samples, total, _footprint(samples))
    return backend.keep(chosen, total)


def _scaled_total(samples: Samples) -> Array:
    points = Observations.of(samples)
    y, scale = normalise(points.y(), backend_of(points.valid))
    sqrt_weight, heaviest = points.weights.normalised_sqrt()
    return root_of(total_squares(y, sqrt_weight)) * (scale * heaviest)[:, 0]


def _footprint(samples: Samples) -> int:
    """Taken high, so that the passes over a tile find it in the cache."""
    return 32 * samples.y.shape[1] * backend_of(samples.y).finfo(samples.dtype).itemsize


@compiled
def _totals(samples: Samples, chosen: Array) -> Array:
    return backend_of(chosen).map_differentiable(_total_of, (samples, chosen), _footprint(samples))


@compiled
def _totals_where(samples: Samples, chosen: Array, otherwise: Array | None) -> Array:
    backend = backend_of(chosen)
    if otherwise is None:
        otherwise = backend.zeros(chosen.shape, backend.finfo(samples.dtype).real)
    if not backend.differentiating(samples):
        tile = samples, chosen
        return backend.apply_where(chosen, _total_of, tile, otherwise, _footprint(samples))
    return backend.if_any(
        chosen,
        lambda: backend.xp.where(chosen, _totals(samples, chosen), otherwise),
        lambda: otherwise,
    )


@compiled
def _gram_of(tile: LinearProblem) -> Gram:
    problem = tile.design.pose(tile.design.observe(tile.samples))
    backend = problem.backend

    def sums(block: LeastSquares) -> tuple[Array, Array]:
        w = block.weights.diagonal()
        w = backend.full((1, block.shape[0]), 1, block.weights.dtype) if w is None else w
        return batch_first(block.matrix.gram(w)), backend.xp.sum(w, axis=-1)

    matrix, total_weight = problem.sum_over_blocks(sums)
    return Gram(matrix, total_weight[:, None, None] * problem.column_floors())


@compiled
def _grams_where(problem: LinearProblem, chosen: Array) -> Gram:
    backend, n = backend_of(chosen), len(problem.design.bounded)
    matrix = backend.zeros((chosen.shape[0], n, n), problem.samples.dtype)
    blank = Gram(matrix, backend.zeros((chosen.shape[0], 1, n), problem.design.rtol.dtype))
    return backend.apply_where(chosen, _gram_of, problem, blank, problem.footprint(4, 2))
