"""What the routes of a fit return."""

from typing import NamedTuple

from .._arrays import per_signal
from .._backend import Array, backend_of
from .._linalg.status import PENDING, Status, status_from
from .problem import Problem


class Solution(NamedTuple):
    """Rows for each signal, or one for all. A failed signal holds zeros, never NaN."""

    coef: Array  # (signals, terms), in the well-conditioned form
    factor: Array  # Sᵀ, with (AᴴWA)⁺ = S·Sᴴ
    rss: Array
    misfit: Array  # √rss, which stays in range where rss does not
    rank: Array
    count: Array  # of the points used
    status: Array
    low: Array | None = None  # what `coef` misses, after refinement
    cost: Array | None = None  # if it is not the rss
    spread: Array | None = None  # the factor's multiplier, if not from the rss; < 0 if unknown
    iterations: Array | None = None


def unsolved(problem: Problem) -> Solution:
    backend, n, dtype = backend_of(problem.cutoff), problem.terms, problem.samples.dtype
    int32, real, signals = backend.xp.int32, problem.cutoff.dtype, problem.samples.y.shape[0]
    return Solution(
        coef=backend.zeros((signals, n), dtype),
        factor=backend.zeros((1, n, n), dtype),
        rss=backend.zeros((signals,), real),
        misfit=backend.zeros((signals,), real),
        rank=backend.zeros((1,), int32),
        count=backend.zeros((1,), int32),
        status=backend.full((signals,), PENDING, int32),
    )


def settle(
    found: Solution, fewest: int, *, spoiled: Array, unsure: Array | None = None
) -> Solution:
    """Give a tile its statuses, and zeros where there is no answer."""
    backend, terms = backend_of(spoiled), found.coef.shape[1]
    short = found.count < fewest
    status = status_from(
        (found.rank < terms, Status.RANK_DEFICIENT),
        *([] if unsure is None else [(unsure, PENDING)]),
        (short, Status.TOO_FEW_POINTS),
        (spoiled, Status.NONFINITE),
    )
    failed = short | spoiled
    if backend.maybe_any(failed):
        blanked = (backend.keep(per_signal(~failed, a), a) for a in found[:5])
        found = Solution._make([*blanked, *found[5:]])
    return found._replace(status=status)
