"""The public `select_degree`."""

from typing import Any

from ..._arrays import from_rows
from ..._backend import common_backend
from ..._basis import Orthogonal
from ..._checks import check_choice, check_degree, check_flag, check_real
from ..._data import check_one_predictor, read_samples
from ..._distributed import distributed
from ..._linalg.rounding import mark_lost_errors
from ..._linalg.status import warn_of
from ..._result import Fit, assemble
from .criteria import truncate
from .f_test import MOST_FREEDOM, critical_values
from .nested import solve_nested


@distributed
def select_degree(
    x: Any,
    y: Any,
    max_degree: int,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    criterion: str = "variance",
    alpha: float = 0.01,
) -> Fit:
    """Fit each signal with a polynomial of the degree that its data support.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`.
    max_degree : int
        The highest degree to consider. A short signal considers those that leave it a residual.
    criterion : {"variance", "bic"}
        `"variance"` takes the lowest degree that no higher one improves by an F-test at level
        `alpha`. `"bic"` takes the least Bayesian information criterion.
    alpha : float

    Returns
    -------
    Fit
        In the basis `Orthogonal(max_degree)`, with zeros above each signal's `degree`, which is -1
        for a failed signal. `variances` holds rss / dof for every degree. `rss`, `dof`, `rank`
        and `cov` are those of the chosen one.
    """
    basis = Orthogonal(check_degree("max_degree", max_degree))
    check_choice("criterion", criterion, ("variance", "bic"))
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    if not 0 < (alpha := check_real("alpha", alpha)) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, but it is {alpha}")
    backend = common_backend(y=y, x=x, sigma=sigma, weights=weights, where=where)
    with backend.active():
        given = {"sigma": sigma, "weights": weights, "where": where}
        samples, layout = read_samples(backend, x, y, axis=axis, nan_policy=nan_policy, **given)
        check_one_predictor(layout, "select_degree")
        working, solution = solve_nested(samples, degree=basis.degree)
        table = None
        if criterion == "variance":
            sizes = min(samples.y.shape[1], MOST_FREEDOM), len(basis)
            parts = 1 + backend.finfo(samples.dtype).is_complex
            table = critical_values(backend, samples.dtype, alpha, *sizes, parts)
        solution, variances = truncate(
            solution, working.interval, table, absolute_sigma=absolute_sigma
        )
        if samples.is_weighted and not absolute_sigma:
            solution = mark_lost_errors(solution)
        result = assemble(
            solution, working, basis._with(working, layout.batch), layout, absolute_sigma
        )
        warn_of(result.status)
        return result._replace(degree=result.rank - 1, variances=from_rows(variances, layout.batch))
