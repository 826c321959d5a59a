"""Chooses each signal's degree from its nested fits, and cuts the solution down to it."""

from ..._arrays import batch_last, largest, multiply, nonzero, norm, squared
from ..._backend import Array, Step, backend_of, compiled
from ..._basis.recurrence import Interval
from ..._linalg.status import Status, has_failed
from ..solution import Solution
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
    limits, interval = backend.limits(real), backend.detach(interval)
    rounding = 8 * limits.eps * (n + 2 if limits.bits == 64 else (n + 2) ** 0.5)
    furthest = xp.maximum(abs(interval.lower.values), abs(interval.upper.values))
    reach = furthest / nonzero(interval.half)
    x_eps = backend.limits(reach.dtype).eps ** (1 if interval.lower.low is None else 2)
    blur = backend.cast(backend.keep(interval.half > 0, x_eps * reach), real)

    def truncate_tile(both: tuple[Solution, Array]) -> tuple[Solution, Array]:
        tile, blur = both
        z, failed = projections(tile), has_failed(tile.status)
        count, rank = (a + xp.zeros_like(tile.status) for a in (tile.count, tile.rank))
        unit = nonzero(backend.detach(xp.maximum(largest(z), tile.misfit[:, None])))
        # Each rss is the last plus the terms left out: sums of squares, with nothing to cancel.
        rss = (tile.misfit[:, None] / unit) ** 2 + backend.matmul(squared(z / unit), higher)
        freedom = count[:, None] - xp.minimum(degrees + 1, rank[:, None])
        allowed = ((degrees < rank[:, None]) & (freedom > 0)) | (degrees == 0)
        # Below the rounding of y, and what that of x does to it, a smaller rss is no improvement.
        floor = rounding**2 * (rss[:, :1] + squared(z / unit)[:, :1]) + (n * blur) ** 2 * rss[:, :1]
        level = backend.detach(xp.log(nonzero(xp.maximum(rss, floor))))
        if table is None:
            degree = _by_information(level, count, allowed, 1 + backend.is_complex(z.dtype))
        else:
            degree = _by_f_test(level, freedom, allowed, table)

        kept, degree = degrees <= degree[:, None], backend.fill(failed, -1, degree)
        left = xp.concat(
            [backend.cast(tile.misfit[:, None], z.dtype), backend.keep(~kept, z)], axis=1
        )
        misfit, dof = norm(left), backend.cast(count - degree - 1, real)
        spread = backend.fill(dof <= 0, -1, misfit / xp.sqrt(nonzero(dof)))
        variances = rss / backend.cast(nonzero(freedom), real) * unit * unit
        undefined = failed[:, None] | (freedom <= 0) | (count[:, None] <= degrees)
        chosen = tile._replace(
            coef=multiply(backend.keep(kept, z)[:, None, :], tile.factor)[:, 0, :],
            factor=tile.factor * backend.cast(kept, z.dtype)[..., None],
            rss=misfit * misfit,
            misfit=misfit,
            rank=degree + 1,
            count=count,
            status=backend.fill(~failed, int(Status.OK), tile.status),
            spread=xp.ones_like(spread) if absolute_sigma else spread,
        )
        return chosen, backend.fill(undefined, float("nan"), variances)

    return backend.map_smoothly(truncate_tile, (solution, blur), 24 * n * n)


def _by_f_test(level: Array, freedom: Array, allowed: Array, table: Array) -> Array:
    """The lowest degree that no higher one improves. Even or odd data stall before the true one."""
    backend, n = backend_of(level), level.shape[1]
    xp, degrees = backend.xp, backend.arange(n)
    level, freedom, allowed = (backend.contiguous(batch_last(a)) for a in (level, freedom, allowed))
    rows = backend.cast(backend.fill(freedom < 1, 1, freedom), degrees.dtype)
    divisor = backend.cast(rows, level.dtype)
    rows = backend.fill(rows > table.shape[0], table.shape[0], rows) - 1

    def challenge(beaten: Array, at: Step) -> Array:
        lower = degrees[at.before]
        by_distance = xp.take(xp.matrix_transpose(table), (at.j - 1 - lower) % n, axis=0)
        critical = xp.take(by_distance, rows[at.j, :], axis=1)
        gain = (level[at.before, :] - level[at.j, :]) * divisor[at.j, :]
        wins = (gain > critical) & (lower < at.j)[:, None] & allowed[at.j, :]
        return backend.assign(beaten, (at.before, ...), beaten[at.before, :] | wins)

    beaten = backend.sweep(n, challenge, xp.zeros_like(allowed))
    return backend.cast(xp.argmin(backend.cast(beaten, xp.int8), axis=0), xp.int32)


def _by_information(level: Array, count: Array, allowed: Array, parts: int) -> Array:
    backend = backend_of(level)
    xp, points = backend.xp, backend.cast(nonzero(count), level.dtype)[:, None]
    score = points * level + backend.arange(level.shape[1], level.dtype) * xp.log(parts * points)
    return backend.cast(xp.argmin(backend.fill(~allowed, float("inf"), score), axis=1), xp.int32)
