"""Scales a problem so that its numbers are of order one, whatever their units.

Columns of equal length have nearly the least condition number that any scaling gives (van der
Sluis, Numerische Mathematik 14, 1969).
"""

from typing import NamedTuple

from .._arrays import as_divisor, largest, norm
from .._backend import Array
from .problem import LeastSquares


class Scaled(NamedTuple):
    """√W·A = `weight_scale` · `columns`ᵀ · diag(`column_scale`)."""

    columns: Array  # (signals or 1, n, m); zero where not `finite`
    sqrt_weight: Array | None  # over `weight_scale`, (signals or 1, 1, m)
    weight_scale: Array | float  # (signals or 1, 1)
    column_scale: Array  # (signals or 1, 1, n or 1)
    finite: Array
    #: The columns so large that their unknowns could underflow though b does not.
    large: Array


def equilibrate(problem: LeastSquares) -> Scaled:
    backend, columns = problem.backend, problem.matrix.columns
    xp, (sqrt_weight, weight_scale) = backend.xp, problem.weights.normalised_sqrt()
    length = problem.shape[0] ** 0.5
    if sqrt_weight is not None:
        sqrt_weight = sqrt_weight[:, None, :]
        columns = columns * sqrt_weight
        length = xp.sqrt(backend.dot(sqrt_weight, sqrt_weight, -1))
    return scale_columns(problem, columns, length)._replace(
        sqrt_weight=sqrt_weight, weight_scale=weight_scale
    )


def scale_columns(problem: LeastSquares, columns: Array, length: Array | float) -> Scaled:
    """Scale weighted `columns`, given the `length` that a weighted column of ones has."""
    backend = problem.backend
    xp = backend.xp
    if problem.bounded is None:
        scale, length = largest(columns, (1, 2))[:, 0, :], 1
    else:
        scale = xp.maximum(norm(columns), problem.column_floors() * length)
    finite = xp.all(xp.isfinite(scale), axis=-1)
    if backend.may_any(~finite):
        # No library may be trusted to return from the SVD of a matrix that is not finite.
        scale, columns = (
            backend.keep(finite[:, None], scale),
            backend.keep(finite[:, None, None], columns),
        )
    large, scale = (scale > 16 * length)[:, None, :], as_divisor(scale, backend)
    return Scaled(columns / scale[..., None], None, 1.0, scale[:, None, :], finite, large)
