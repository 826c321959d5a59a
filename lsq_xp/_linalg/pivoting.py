"""Bounded least squares by block principal pivoting, for a well-conditioned Gram matrix.

Each step solves for the free unknowns, holds all that broke a bound, and frees all that pull away
from theirs. Júdice and Pires, Computers and Operations Research 21 (1994); Kim and Park, SIAM J.
Sci. Comput. 33 (2011).
"""

from typing import NamedTuple

from .._arrays import batch_first, batch_last
from .._backend import Array, Progress, backend_of, tree_map
from .cholesky import inverse_cholesky
from .free_set import FreeSet
from .limits import MOST_TERMS
from .triangular import matvec, rmatvec

# Block exchanges that may fail to lessen the violations before single ones, which cannot cycle.
_TRIES = 3


class UnitGram(NamedTuple):
    """A Gram matrix with a unit diagonal. Its vectors are `(n, signals)`."""

    matrix: Array  # (signals or 1, n, n)
    #: The inverse for every set of free unknowns, `(1, n, n, 2ⁿ)`, by the bits of that set.
    inverses: Array | None

    @classmethod
    def of(cls, matrix: Array, signals: int) -> "UnitGram":
        """Where signals outnumber the sets and share the matrix, each set is factorised once.

        Van Benthem and Keenan, Journal of Chemometrics 18 (2004).
        """
        backend, (count, n, _) = backend_of(matrix), matrix.shape
        if count > 1 or 2**n > signals:
            return cls(matrix, None)
        xp = backend.xp
        free = backend.arange(2**n, xp.int32) & _bits(n, matrix) != 0
        factor = inverse_cholesky(backend.keep(free, batch_last(matrix)))
        return cls(matrix, backend.dot(factor[:, None, ...], factor, -2)[None, ...])

    def times(self, x: Array) -> Array:
        backend = backend_of(x)
        if self.matrix.shape[0] == 1:
            return backend.matmul(self.matrix[0, ...], x)
        return backend.dot(batch_last(self.matrix), x, -2)

    def solve(self, rhs: Array, free: Array) -> Array:
        """Solve the normal equations of the `free` unknowns. The others are zero."""
        backend = backend_of(rhs)
        xp = backend.xp
        if self.inverses is not None:
            bits = backend.cast(free, xp.int32) * _bits(free.shape[0], rhs)
            inverse = xp.take(self.inverses[0, ...], xp.sum(bits, axis=0, dtype=xp.int32), axis=2)
            return backend.dot(inverse, rhs, -2)
        if free.shape[0] <= MOST_TERMS:
            # Masking a small matrix costs less than sorting out its free rows.
            matrix = backend.keep(free[:, None, :] & free, batch_last(self.matrix))
            factor = inverse_cholesky(matrix)
            return matvec(factor, rmatvec(factor, rhs))
        chosen = FreeSet.of(batch_first(free))
        factor = inverse_cholesky(chosen.submatrix(self.matrix))
        z = rmatvec(factor, batch_last(chosen.gather(batch_first(rhs))))
        return backend.contiguous(batch_last(chosen.scatter(batch_first(matvec(factor, z)))))


def _bits(n: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.asarray([2**k for k in range(n)], backend.xp.int32)[:, None]


class _Partition(NamedTuple):
    at_lower: Array
    at_upper: Array
    fewest: Array  # violations so far
    tries: Array


def solve_by_pivoting(
    gram: UnitGram, unbounded: Array, lower: Array, upper: Array, skip: Array
) -> tuple[Array, Array]:
    """The x within bounds that is nearest to `unbounded` in the norm of `gram`, to κ²·eps.

    These are rows, `(signals or 1, n)`. Also returns whether each signal got there; those marked
    `skip` do not try.
    """
    backend, n = backend_of(unbounded), unbounded.shape[1]
    xp, at_lower, at_upper = backend.xp, (unbounded < lower) | (lower == upper), unbounded > upper
    at_upper = at_upper & ~at_lower
    fewest = backend.count(at_lower | at_upper)
    start = _Partition(at_lower, at_upper, fewest + n, xp.full_like(fewest, _TRIES))
    problem = gram, batch_first(gram.times(batch_last(unbounded))), lower, upper
    # Nearly all end within a few steps. The rest are left to a method that is sure to end.
    x, done, _ = backend.iterate(
        _step, problem, Progress(unbounded, start, skip | (fewest == 0)), 2 * n + 20
    )
    return x, done & ~skip


def _step(problem: tuple[UnitGram, Array, Array, Array], progress: Progress) -> Progress:
    backend, gram = backend_of(progress.done), problem[0]
    xp, rows = backend.xp, (problem[1:], progress.work)
    columns = tree_map(lambda a: backend.contiguous(batch_last(a)), rows)
    (rhs, lower, upper), (at_lower, at_upper, fewest, tries) = columns
    x = xp.where(at_lower, lower, backend.keep(at_upper, upper))
    x = x + gram.solve(rhs - gram.times(x), ~(at_lower | at_upper))

    descent = rhs - gram.times(x)
    rounding = 4 * backend.finfo(x.dtype).eps * UnitGram(xp.abs(gram.matrix), None).times(xp.abs(x))
    pulls_away = (at_lower & (descent > rounding)) | (at_upper & (descent < -rounding))
    below, above = x < lower, x > upper
    wrong = below | above | (pulls_away & (lower < upper))

    violations = backend.count(wrong, axis=0)
    tries = xp.where(violations < fewest, _TRIES, tries - 1)
    if backend.may_any(tries < 0):
        # Murty's rule: exchange only the last.
        so_far = xp.cumulative_sum(backend.cast(wrong, xp.int32), axis=0, dtype=xp.int32)
        wrong = wrong & ((tries >= 0) | (so_far == violations))
    at_lower, at_upper = (
        (wrong & below) | (at_lower & ~wrong),
        (wrong & above) | (at_upper & ~wrong),
    )
    partition = _Partition(at_lower, at_upper, xp.minimum(fewest, violations), tries)
    return Progress(batch_first(x), tree_map(batch_first, partition), violations == 0)
