"""Iterative refinement of least-squares solutions, with residuals in doubled precision.

Each step is x += S·Sᴴ·AᴴW(b - Ax). With S from QR it gains a factor of about κ·eps. The product
with Aᴴ needs the doubled precision as much as the residual does: it all but cancels.
"""

from typing import NamedTuple

from .._arrays import adjoint, multiply, norm
from .._backend import Array, backend_of, tree_map
from .._doubled import Doubled
from .iterate import Progress, choose, converge

_MOST_STEPS = 10


class _Systems(NamedTuple):
    columns: Doubled  # Aᵀ, (batch or 1, n, m)
    root: Array | None  # √W, (batch, 1, m)
    target: Array  # bᵀ, (batch, k, m)
    factor: Array  # Sᵀ, (batch or 1, rank or more, n)


def refine_solutions(
    columns: Doubled, root: Array | None, target: Array, factor: Array, x: Array
) -> tuple[Doubled, Array]:
    """Better solutions than x `(batch, k, n)`, and the norms of their weighted residuals.

    A system on which refinement overflows or diverges keeps its x, and may get a NaN norm.
    """
    systems, first = _Systems(columns, root, target, factor), Doubled.of(x)
    correction, size, misfit = _correct(systems, first)
    start = Progress((first, misfit), (correction, size), ~(size > 0))
    return converge(_step, systems, start, _MOST_STEPS)[0]


def _step(systems: _Systems, progress: Progress) -> Progress:
    (x, _), (correction, previous) = progress.answer, progress.work
    backend = backend_of(previous)
    x = x + Doubled.of(correction)
    correction, size, misfit = _correct(systems, x)
    # The last step is kept only if the one after it would be shorter.
    answer = choose(size < previous, (x, misfit), progress.answer)
    eps, xp = backend.limits(size.dtype).eps, backend.xp
    settled = xp.all(norm(correction) <= 64 * eps * eps * norm(x.high), axis=-1)
    return Progress(answer, (correction, size), settled | ~(size < previous / 2))


def _correct(systems: _Systems, x: Doubled) -> tuple[Array, Array, Array]:
    """The step from x, its length as a change in the fitted values, and the residual's norm."""
    columns, root, target, factor = systems
    backend, a = backend_of(target), columns[:, None, ...]
    residual = Doubled.of(target) - (a * x[..., None]).sum(axis=-2)
    weighted = residual
    if root is not None:
        residual = Doubled.of(root) * residual
        weighted = Doubled.of(root) * residual
    slope = (tree_map(backend.conj, a) * weighted[:, :, None, :]).sum(axis=-1)
    whitened = multiply(slope.high, adjoint(factor))
    return multiply(whitened, factor), norm(norm(whitened)), norm(residual.high)
