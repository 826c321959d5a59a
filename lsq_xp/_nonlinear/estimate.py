"""What a fit reports of each signal, from where its descent ended."""

from .._arrays import batch_first, batch_last, nonzero, per_signal
from .._backend import Array, backend_of, tree_map
from .._linalg.centring import root_of
from .._linalg.status import has_failed
from .._linalg.triangular import rank_of
from .._losses.scale import sigma_h1
from .._result import Estimate
from .minimise import Outcome
from .problem import NonlinearProblem


def estimate_of(problem: NonlinearProblem, outcome: Outcome, absolute_sigma: bool) -> Estimate:
    backend, free, loss = backend_of(problem.start), problem.settings.free, problem.settings.loss
    xp, good, unit = backend.xp, ~has_failed(outcome.status), outcome.unit
    theta, units, inverse = tree_map(batch_last, (outcome.theta, outcome.units, outcome.inverse))
    rank, (length, cost, psi) = backend.keep(good, rank_of(inverse)), outcome.sums
    residual_norm, dof = length * unit, backend.cast(outcome.count - rank, length.dtype)
    rss = residual_norm * residual_norm
    if psi is not None:
        cost, sigma_hat = cost * unit * unit, sigma_h1(*psi, outcome.count, rank)
    elif loss.of_counts:
        cost, sigma_hat = cost * unit, 1 / xp.sqrt(unit)
    elif absolute_sigma:
        cost, sigma_hat = rss, 1 / unit
    else:
        cost, sigma_hat = rss, xp.where(dof <= 0, -1, length / xp.sqrt(nonzero(dof)))

    def if_good(a: Array) -> Array:
        return backend.keep(per_signal(good, a), a)

    coef = problem.with_fixed(batch_first(theta))
    factor = xp.permute_dims(inverse * units[:, None, :], (2, 1, 0))
    factor = backend.keep(xp.isfinite(factor), factor)
    if len(free) < (n := problem.start.shape[1]):
        # Fixed parameters have no error: they get columns of zeros.
        source = backend.asarray([free.index(k) if k in free else 0 for k in range(n)])
        is_free = backend.asarray([k in free for k in range(n)])
        factor = backend.keep(is_free, xp.take(factor, source, axis=2))
    return Estimate(
        coef=if_good(coef),
        factor=if_good(factor),
        rss=if_good(rss),
        residual_norm=if_good(residual_norm),
        rank=rank,
        count=outcome.count,
        status=outcome.status,
        cost=if_good(cost),
        sigma_hat=xp.where(~good | (rank < len(free)), -1, sigma_hat),
        iterations=outcome.iterations,
        total_norm=if_good(root_of(outcome.total) * unit),
    )
