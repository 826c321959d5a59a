"""Chooses each signal's degree from its nested fits, and cuts the solution down to it."""

from ..._arrays import batch_last, largest, multiply, nonzero, norm, squared
from ..._backend import Array, Step, backend_of, compiled
from ..._basis.recurrence import Interval
from ..._linalg.factors import DenseFactor
from ..._linalg.least_squares import Solution
from ..._linalg.rounding import curve_rounding
from ..._linalg.status import Status, has_failed
from .nested import projections


@compiled
def truncate(
    solution: Solution, interval: Interval, table: Array | None, *, absolute_sigma: bool
) -> tuple[Solution, Array]:
    backend, n = backend_of(solution), solution.coef.shape[1]
    xp, real = backend.xp, solution.rss.dtype
    degrees = backend.arange(n, xp.int32)
    higher = backend.cast(degrees[:, None] > degrees, real)
    # Double precision can afford a generous margin; in single, it would hide real terms.
    limits, interval = backend.finfo(real), backend.detach(interval)
    rounding = 8 * limits.eps * (n + 2 if limits.bits == 64 else (n + 2) ** 0.5)
    furthest = xp.maximum(abs(interval.lower.values), abs(interval.upper.values))
    offset = furthest / nonzero(interval.half)
    x_eps = backend.finfo(offset.dtype).eps ** (1 if interval.lower.low is None else 2)
    x_error = backend.cast(backend.keep(interval.half > 0, x_eps * offset), real)

    def truncate_tile(both: tuple[Solution, Array]) -> tuple[Solution, Array]:
        tile, x_error = both
        factor = tile.factor.dense()
        z, failed = projections(tile.coef, factor), has_failed(tile.status)
        count, rank = (a + xp.zeros_like(tile.status) for a in (tile.count, tile.rank))
        unit = nonzero(backend.detach(xp.maximum(largest(z), tile.residual_norm[:, None])))
        # Each rss is the last plus the terms left out: sums of squares, with nothing to cancel.
        rss = (tile.residual_norm[:, None] / unit) ** 2 + backend.matmul(squared(z / unit), higher)
        freedom = count[:, None] - xp.minimum(degrees + 1, rank[:, None])
        allowed = ((degrees < rank[:, None]) & (freedom > 0)) | (degrees == 0)
        # Below the rounding of y, and what that of x does to it, a smaller rss is no improvement.
        floor = (
            rounding**2 * (rss[:, :1] + squared(z / unit)[:, :1]) + (n * x_error) ** 2 * rss[:, :1]
        )
        # Nor is a term that the solver's rounding may have made, though many points show it.
        resolved = xp.abs(z) > curve_rounding(tile.data_norm, tile.total_norm)[:, None]
        gains = backend.matmul(squared(backend.keep(resolved, z) / unit), higher)
        level = backend.detach(xp.log(nonzero(xp.maximum(rss[:, n - 1 :] + gains, floor))))
        if table is None:
            degree = _by_information(level, count, allowed, 1 + backend.finfo(z.dtype).is_complex)
        else:
            degree = _by_f_test(level, freedom, allowed, table)

        kept, degree = degrees <= degree[:, None], xp.where(failed, -1, degree)
        left = xp.concat(
            [backend.cast(tile.residual_norm[:, None], z.dtype), backend.keep(~kept, z)], axis=1
        )
        residual_norm, dof = norm(left), backend.cast(count - degree - 1, real)
        sigma_hat = xp.where(dof <= 0, -1, residual_norm / xp.sqrt(nonzero(dof)))
        variances = rss / backend.cast(nonzero(freedom), real) * unit * unit
        undefined = failed[:, None] | (freedom <= 0) | (count[:, None] <= degrees)
        chosen = tile._replace(
            coef=multiply(backend.keep(kept, z)[:, None, :], factor)[:, 0, :],
            factor=DenseFactor(rows=factor * backend.cast(kept, z.dtype)[..., None]),
            rss=residual_norm * residual_norm,
            residual_norm=residual_norm,
            rank=degree + 1,
            count=count,
            status=backend.keep(tile.status != int(Status.RANK_DEFICIENT), tile.status),
            sigma_hat=xp.ones_like(sigma_hat) if absolute_sigma else sigma_hat,
        )
        return chosen, xp.where(undefined, float("nan"), variances)

    return backend.map_differentiable(truncate_tile, (solution, x_error), 24 * n * n)


def _by_f_test(level: Array, freedom: Array, allowed: Array, table: Array) -> Array:
    """The lowest degree that no higher one improves. Even or odd data stall before the true one."""
    backend, n = backend_of(level), level.shape[1]
    xp, degrees = backend.xp, backend.arange(n)
    level, freedom, allowed = (backend.contiguous(batch_last(a)) for a in (level, freedom, allowed))
    rows = backend.cast(xp.where(freedom < 1, 1, freedom), degrees.dtype)
    divisor = backend.cast(rows, level.dtype)
    rows = xp.where(rows > table.shape[0], table.shape[0], rows) - 1

    def compare(beaten: Array, at: Step) -> Array:
        lower = degrees[at.before]
        by_distance = xp.take(xp.matrix_transpose(table), (at.j - 1 - lower) % n, axis=0)
        critical = xp.take(by_distance, rows[at.j, :], axis=1)
        gain = (level[at.before, :] - level[at.j, :]) * divisor[at.j, :]
        wins = (gain > critical) & (lower < at.j)[:, None] & allowed[at.j, :]
        return backend.assign(beaten, (at.before, ...), beaten[at.before, :] | wins)

    beaten = backend.fori_loop(n, compare, xp.zeros_like(allowed))
    return backend.cast(xp.argmin(backend.cast(beaten, xp.int8), axis=0), xp.int32)


def _by_information(level: Array, count: Array, allowed: Array, parts: int) -> Array:
    backend = backend_of(level)
    xp, points = backend.xp, backend.cast(nonzero(count), level.dtype)[:, None]
    score = points * level + backend.arange(level.shape[1], level.dtype) * xp.log(parts * points)
    return backend.cast(xp.argmin(xp.where(~allowed, float("inf"), score), axis=1), xp.int32)
