"""The public `fit`."""

from typing import Any

from .._arrays import from_rows, nonzero
from .._backend import Array, backend_of, batch_size, common_backend, compiled, tree_map
from .._basis import Basis, Form, Survey
from .._basis.form import report
from .._checks import check_choice, check_flag
from .._linalg.factorise import METHODS
from .._linalg.ladder import climb
from .._linalg.status import Status, has_failed, is_doubtful, nan_where_failed, warn_of
from .._result import Fit
from .._samples import Layout, read_samples
from .problem import Solution, pose
from .sensitivity import with_derivatives
from .solve import first_attempt


def fit(
    x: Any,
    y: Any,
    basis: Basis,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    loss: str = "l2",
    method: str = "auto",
) -> Fit:
    """Fit the terms of `basis` to every signal of y.

    Parameters
    ----------
    x : array
        1-D if the signals share it; otherwise it broadcasts against y. Dates count days since
        1970-01-01. For `Functions` it may be a tuple of predictors.
    y : array
        The signals, with their samples along `axis`. It sets the precision of the result.
    basis : Basis
        The terms, such as `Polynomial(1) + Fourier(2, period=365.25)`.
    sigma, weights : array, optional
        Standard deviations, or the factors on the squared residuals; not both. Laid out like x.
    where : boolean array, optional
        The points to use. NaN, NaT, a masked element, zero weight and infinite sigma also
        remove a point, from its own signal alone.
    axis : int
        The axis of y along which the samples lie. The others are the batch.
    absolute_sigma : bool
        Take sigma at face value, rather than scale the covariance by `rss / dof`.
    nan_policy : {"omit", "propagate", "raise"}
        Whether a NaN is a gap, makes its signal `NONFINITE`, or is an error.
    loss : {"l2"}
        What is minimised, as a function of √weight × residual.
    method : {"auto", "normal", "qr", "svd"}
        `"auto"` takes, signal by signal, the fastest route that is as accurate as QR.

    Returns
    -------
    Fit
        One answer and one `Status` per signal. An eager call issues one `FitWarning` if any
        answer is neither `OK` nor NaN.
    """
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be a basis such as Polynomial(2), not {basis!r:.60}")
    check_choice("method", method, METHODS)
    check_choice("loss", loss, ("l2",))
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    backend = common_backend(y=y, x=x, sigma=sigma, weights=weights, where=where, basis=basis)
    with backend.active():
        samples, layout = read_samples(
            backend,
            x,
            y,
            sigma=sigma,
            weights=weights,
            where=where,
            axis=axis,
            nan_policy=nan_policy,
            other_batches=basis._batches(),
        )
        survey = Survey(samples, layout)
        form, bound = basis._bind(survey)
        problem = pose(form, survey)
        min_norm = method in ("auto", "svd")

        def finish(solution: Solution) -> Fit:
            live_form, live_problem = form, problem
            if min_norm and survey.has_frame and backend.differentiating(samples.x):
                deficient = solution.status == int(Status.RANK_DEFICIENT)
                moved = Survey(samples, layout, moving=backend.xp.any(deficient))
                live_form, _ = basis._bind(moved)
                live_problem = pose(live_form, moved)
            if backend.differentiating(problem):
                solution = with_derivatives(live_problem, solution, min_norm=min_norm)
            shown = live_form.for_report()
            result = _assemble(solution, shown, layout=layout, absolute_sigma=absolute_sigma)
            laid_out = tree_map(lambda a: from_rows(a, layout.batch, spread=False), live_form)
            return result._replace(basis=bound, _form=laid_out)

        solution, routes = first_attempt(backend.detach(problem), method)
        # When all is well, one look at the statuses settles both the routes and the warning.
        if not backend.on_host and backend.is_concrete(solution.status):
            result = finish(solution)
            if not backend.any(is_doubtful(result.status)):
                return result
        result = finish(climb(routes, solution))
        warn_of(result.status)
        return result


@compiled
def _assemble(solution: Solution, form: Form, *, layout: Layout, absolute_sigma: bool) -> Fit:
    backend, batch = backend_of(solution), layout.batch
    xp, n = backend.xp, solution.coef.shape[1]

    def convert(tile: tuple[Array, Array, Form]) -> tuple[Array, Array]:
        working, status, tile_form = tile
        coef, underflowed = report(tile_form, working[:, None, :])
        if underflowed is not None:
            lost = xp.any(underflowed | ~xp.isfinite(coef), axis=(1, 2))
            status = backend.fill(
                lost & (status == int(Status.OK)), int(Status.OUT_OF_RANGE), status
            )
        return backend.contiguous(
            backend.fill(has_failed(status)[:, None], float("nan"), coef[:, 0, :])
        ), status

    footprint = 8 * n * (8 if batch_size(form) == 1 else 8 + 3 * n)
    coef, status = backend.map_tiles(convert, (solution.coef, solution.status, form), footprint)
    rank = solution.rank + xp.zeros_like(status)
    dof = solution.count - rank
    if absolute_sigma:
        spread, known = backend.full((1,), 1, solution.rss.dtype), rank == n
    else:
        spread = solution.misfit / xp.sqrt(backend.cast(nonzero(dof), solution.rss.dtype))
        known = (rank == n) & (dof > 0)
    rss = from_rows(nan_where_failed(status, solution.rss), batch)
    return Fit(
        coef=from_rows(coef, batch),
        rss=rss,
        cost=rss,
        rank=from_rows(rank, batch),
        dof=from_rows(dof, batch),
        status=from_rows(status, batch),
        iterations=None,
        basis=None,
        _form=None,
        _working=from_rows(solution.coef, batch, spread=False),
        _factor=from_rows(solution.factor, batch, spread=False),
        _spread=from_rows(spread, batch, spread=False),
        _has_errors=from_rows(known, batch),
        _axis=layout.axis,
        _several=layout.several,
    )
