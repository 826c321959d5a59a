"""Iterative refinement of least-squares solutions, with residuals in doubled precision.

Each step is x += S·Sᴴ·AᴴW(b - Ax). With S from QR it gains a factor of about κ·eps. The product
with Aᴴ needs the doubled precision as much as the residual does: it all but cancels. See Björck,
Iterative refinement of linear least squares solutions I, BIT 7 (1967).
"""

from typing import NamedTuple

from .._arrays import adjoint, multiply, norm
from .._backend import Array, Progress, backend_of, tree_map
from .._doubled import Doubled
from .least_squares import LeastSquares, Solution
from .status import has_failed

_MOST_STEPS = 10


class _Systems(NamedTuple):
    columns: Doubled  # Aᵀ, (signals or 1, n, m)
    sqrt_weight: Array | None  # (signals or 1, 1, m)
    b: Array
    factor: Array


def refine(problem: LeastSquares, columns: Doubled, solution: Solution) -> Solution:
    """A solution for the exact `columns` of A that is right to the last digit, with its `low` part.

    Doubled precision overflows a little sooner than plain, and then the plain solution stands.
    """
    backend = problem.backend
    xp, (sqrt_weight, scale) = backend.xp, problem.weights.normalised_sqrt()
    factor = solution.factor.dense() * (scale if isinstance(scale, float) else scale[..., None])
    sqrt_weight = None if sqrt_weight is None else sqrt_weight[:, None, :]
    systems, first = (
        _Systems(columns, sqrt_weight, problem.rhs(), factor),
        Doubled.of(solution.coef),
    )
    correction, size, residual_norm = _correct(systems, first)
    start = Progress((first, residual_norm), (correction, size), ~(size > 0))
    (x, residual_norm), _, _ = backend.iterate(_step, systems, start, _MOST_STEPS)

    better = xp.all(xp.isfinite(residual_norm), axis=-1) & ~has_failed(solution.status)
    x, residual_norm = backend.where_rows(
        better, (x, residual_norm * scale), (first, solution.residual_norm)
    )
    rss = residual_norm * residual_norm
    return solution._replace(coef=x.high, low=x.low, rss=rss, residual_norm=residual_norm)


def _step(systems: _Systems, progress: Progress) -> Progress:
    (x, _), (correction, previous) = progress.answer, progress.work
    backend = backend_of(previous)
    x = x + Doubled.of(correction)
    correction, size, residual_norm = _correct(systems, x)
    # The last step is kept only if the one after it would be shorter.
    answer = backend.where_rows(size < previous, (x, residual_norm), progress.answer)
    eps, xp = backend.finfo(size.dtype).eps, backend.xp
    converged = xp.all(norm(correction) <= 64 * eps * eps * norm(x.high), axis=-1)
    return Progress(answer, (correction, size), converged | ~(size < previous / 2))


def _correct(systems: _Systems, x: Doubled) -> tuple[Array, Array, Array]:
    """The step from x, its length as a change in the fitted values, and the residual's norm."""
    columns, sqrt_weight, b, factor = systems
    backend, a = backend_of(b), columns[:, None, ...]
    weighted = residual = Doubled.of(b) - (a * x[..., None]).sum(axis=-2)
    if sqrt_weight is not None:
        residual = Doubled.of(sqrt_weight) * residual
        weighted = Doubled.of(sqrt_weight) * residual
    gradient = (tree_map(backend.conj, a) * weighted[:, :, None, :]).sum(axis=-1)
    z = multiply(gradient.high, adjoint(factor))
    return multiply(z, factor), norm(norm(z)), norm(residual.high)
