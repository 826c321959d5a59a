"""Finds what R² and contrasts will need of the data, which a `Fit` does not keep.

Most fits need nothing, or have it from their solver. The others take one more pass over the data.
"""

import math

from .._arrays import batch_first, from_rows
from .._backend import Array, backend_of, compiled, tree_map
from .._data import Observations, Range, Samples
from .._linalg.centring import root_of, total_squares
from .._linalg.problem import LeastSquares, normalise
from .._linalg.status import has_failed
from .._result import Estimate, Fit, Gram
from .design import LinearProblem
from .regression import Regression


def with_total(estimate: Estimate, samples: Samples) -> Estimate:
    """The estimate with the `total_norm` of every signal, where its solver left any out."""
    backend, total, signals = backend_of(estimate.coef), estimate.total_norm, samples.y.shape[0]
    if signals == 0:
        return estimate
    samples, good = _in_use(estimate, samples)
    if total is not None and not backend.differentiating(samples):
        unknown = good & (total < 0)
        if not backend.may_any(unknown, saving=signals * _footprint(samples) // 4):
            return estimate
        if backend.is_known(unknown):
            return estimate._replace(total_norm=_totals_where(samples, unknown, total))
    return estimate._replace(total_norm=_totals(samples, good))


def with_deficient(fit: Fit, estimate: Estimate, fits: Regression, domain: Range | None) -> Fit:
    """The fit with what its rank-deficient signals need: their Gram matrices, and their totals.

    The estimate's factor must be that of the design alone, with the weights as given. `domain` is
    that of its polynomials, if `fits` has another.
    """
    backend, (signals, n) = backend_of(estimate.coef), estimate.coef.shape
    samples, good = _in_use(estimate, fits.samples)
    if signals == 0 or not backend.any(lacking := good & (estimate.rank < n)):
        return fit
    constants = backend.detach(LinearProblem(samples, fits.on_domain(domain).design))
    if estimate.factor.shape[0] < signals:
        gram = _gram_of(constants._replace(samples=constants.samples.shared()))
    else:
        gram = _grams_where(constants, lacking)
    batch, total = tuple(fit.status.shape), fit._total_norm
    if total is None:
        total = from_rows(_totals_where(samples, lacking, None), batch)
    # A robust loss has its own σ̂, whatever the rank.
    has_scale = (
        (fit.dof > 0) | fit._absolute_sigma if estimate.sigma_hat is None else fit._has_errors
    )
    return fit._replace(
        _gram=tree_map(lambda a: from_rows(a, batch, broadcast=False), gram),
        _total_norm=total,
        _has_scale=has_scale,
        _has_errors=fit._has_errors & (fit.rank == n),
    )


def constant_column(fits: Regression) -> int | None:
    """A term of the user's that is constant, if all signals share it and looking costs no wait."""
    matrix, backend = fits.design.matrix, backend_of(fits.design.rtol)
    if matrix is None or backend.differentiating(matrix) or not backend.is_known(matrix.columns):
        return None
    xp, first = backend.xp, matrix.columns[0, :, :1]
    found = xp.all(matrix.columns[0, ...] == first, axis=1) & (first[:, 0] != 0)
    return int(xp.argmax(backend.cast(found, xp.int8))) if backend.any(found) else None


def _in_use(estimate: Estimate, samples: Samples) -> tuple[Samples, Array]:
    """The samples less their outliers, and the signals that have an answer."""
    good = backend_of(estimate.coef).xp.broadcast_to(
        ~has_failed(estimate.status), samples.y.shape[:1]
    )
    return samples if estimate.outliers is None else samples.without(estimate.outliers), good


def _total_of(tile: tuple[Samples, Array]) -> Array:
    samples, chosen = tile
    backend = backend_of(chosen)
    if backend.differentiating(tile) or not backend.is_known(chosen):
        # The mask keeps a derivative from carrying one signal's infinities to another.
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
    problem = tile.design.as_problem(tile.design.observe(tile.samples))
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
