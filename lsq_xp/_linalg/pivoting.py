"""Bounded least squares by block principal pivoting, for a well-conditioned Gram matrix.

Each step solves for the free unknowns, holds all that broke a bound, and frees all that pull away
from theirs. Júdice and Pires, Computers and Operations Research 21 (1994); Kim and Park, SIAM J.
Sci. Comput. 33 (2011).
"""

from typing import NamedTuple

from .._arrays import batch_first, batch_last, vecmat
from .._backend import Array, Progress, backend_of
from .cholesky import inverse_cholesky
from .free_set import FreeSet
from .triangular import matvec, rmatvec

# Block exchanges that may fail to lessen the violations before single ones, which cannot cycle.
_TRIES = 3


class _Problem(NamedTuple):
    gram: Array  # (signals or 1, n, n), with a unit diagonal
    rhs: Array
    lower: Array
    upper: Array


class _Partition(NamedTuple):
    at_lower: Array
    at_upper: Array
    fewest: Array  # violations so far
    tries: Array


def solve_by_pivoting(
    gram: Array, unbounded: Array, lower: Array, upper: Array, skip: Array
) -> tuple[Array, Array]:
    """The x within bounds that is nearest to `unbounded` in the norm of `gram`, to κ²·eps.

    Also returns whether each signal got there. Those marked `skip` do not try.
    """
    backend, n = backend_of(unbounded), unbounded.shape[1]
    xp, at_lower, at_upper = backend.xp, unbounded < lower, unbounded > upper
    fewest = backend.count(at_lower | at_upper)
    start = _Partition(at_lower, at_upper, fewest + n, xp.full_like(fewest, _TRIES))
    problem = _Problem(gram, vecmat(unbounded, gram), lower, upper)
    # Nearly all end within a few steps. The rest are left to a method that is sure to end.
    x, done, _ = backend.iterate(
        _step, problem, Progress(unbounded, start, skip | (fewest == 0)), n + 10
    )
    return x, done & ~skip


def solve_free(gram: Array, rhs: Array, free: Array) -> Array:
    """Solve the normal equations of the `free` unknowns. The others are zero."""
    backend, chosen = backend_of(rhs), FreeSet.of(free)
    inverse = inverse_cholesky(chosen.submatrix(gram))
    z = rmatvec(inverse, backend.contiguous(batch_last(chosen.gather(rhs))))
    return chosen.scatter(batch_first(matvec(inverse, z)))


def _step(problem: _Problem, progress: Progress) -> Progress:
    (gram, rhs, lower, upper), (at_lower, at_upper, fewest, tries) = problem, progress.work
    backend, free = backend_of(rhs), ~(at_lower | at_upper)
    xp = backend.xp
    x = xp.where(at_lower, lower, backend.keep(at_upper, upper))
    x = x + solve_free(gram, rhs - vecmat(x, gram), free)

    descent = rhs - vecmat(x, gram)
    rounding = 4 * backend.finfo(x.dtype).eps * vecmat(xp.abs(x), xp.abs(gram))
    pulls_away = (at_lower & (descent > rounding)) | (at_upper & (descent < -rounding))
    below, above = x < lower, x > upper
    wrong = below | above | (pulls_away & (lower < upper))

    violations = backend.count(wrong)
    tries = xp.where(violations < fewest, _TRIES, tries - 1)
    if backend.may_any(tries < 0):
        # Murty's rule: exchange only the last.
        so_far = xp.cumulative_sum(backend.cast(wrong, xp.int32), axis=-1, dtype=xp.int32)
        wrong = wrong & ((tries >= 0)[:, None] | (so_far == violations[:, None]))
    at_lower, at_upper = (
        (wrong & broken) | (held & ~wrong)
        for broken, held in ((below, at_lower), (above, at_upper))
    )
    partition = _Partition(at_lower, at_upper, xp.minimum(fewest, violations), tries)
    return Progress(x, partition, violations == 0)
