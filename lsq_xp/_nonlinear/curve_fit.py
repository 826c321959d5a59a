"""The public `curve_fit` and `fit_separable`."""

from collections.abc import Callable, Sequence
from typing import Any

from .._backend import common_backend
from .._basis.callables import UserFunction, probe_of
from .._checks import check_flag, check_terms
from .._data import check_real_y, read_samples, with_finite_x
from .._distributed import distributed
from .._linear.options import check_loss, place_scale, read_scale
from .._result import Fit
from .arguments import (
    batches_of,
    check_callable,
    lay_out,
    progress_bar,
    read_settings,
    read_start,
)
from .curve import Curve
from .problem import NonlinearProblem, separable_problem, within_bounds
from .result import as_fit
from .summary import solve


@distributed
def curve_fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    bounds: Any = None,
    fixed: Sequence[int] = (),
    loss: str = "l2",
    scale: Any = None,
    jac: Callable[..., Any] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit `model` to every signal of y, by Levenberg-Marquardt.

    Parameters
    ----------
    model : callable
        `model(x, a, b, ...)`, written with the data's own library. x has its samples last and each
        parameter has shape `(signals, 1)`, for any subset of the signals.
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. x may be a tuple of predictors, which the model then gets. y is real.
    p0 : array of shape (..., n), or list of n scalars or batch-shaped arrays
        The start.
    bounds : (lower, upper), optional
        Each like `p0`, or a scalar.
    fixed : sequence of int
        The parameters to hold at `p0`.
    loss : {"l2", "huber", "poisson"}
        Poisson takes no weights, and its `cost` is the deviance.
    scale : optional
        Huber's, as in `fit`.
    jac : callable, optional
        `jac(x, a, b, ...)` returns the model's derivative by each parameter. Without it, they
        come from the library's autodiff, or else from differences.
    tol : float, optional
        A signal stops when a step would change its cost, or each parameter, by less than this
        share. Default: eps to the power 3/4.
    max_iter : int, optional
        The steps after which a signal is `NOT_CONVERGED`. Default: 2000.
    progress : bool
        Show a progress bar. It needs tqdm.

    Returns
    -------
    Fit
        A signal that stalled or ran away is never `OK`.
    """
    check_callable("model", model)
    if jac is not None:
        check_callable("jac", jac)
    check_loss(loss, scale, ("l2", "huber", "poisson"))
    if loss == "poisson" and not (sigma is None and weights is None):
        raise ValueError("loss='poisson' takes neither sigma nor weights: counts set their own")
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    progress = check_flag("progress", progress)
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, p0=p0, bounds=bounds, scale=scale)
    with backend.active():
        starts, (scale, scale_batch) = read_start(p0, bounds, y, backend), read_scale(scale)
        batches = batches_of(starts) | scale_batch
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        info = backend.finfo(samples.dtype)
        if loss != "l2":
            check_real_y(samples)
        samples, scale = place_scale(scale, samples, layout)
        start, lower, upper = lay_out(starts, layout.batch, info.real)
        settings = read_settings(
            samples, starts["p0"].shape[-1], loss=loss, fixed=fixed, tol=tol, max_iter=max_iter
        )
        given_jac = jac and UserFunction(jac, "jac", layout.several, listed=True)
        function = UserFunction(model, "model", layout.several)
        curve = Curve.of(function, given_jac, complex_values=info.is_complex)
        problem = NonlinearProblem(
            curve=curve,
            samples=samples,
            start=start,
            lower=lower,
            upper=upper,
            scale=scale,
            settings=settings,
        )
        with progress_bar(progress, samples.y.shape[0]) as report:
            found = solve(problem, absolute_sigma, report)
        return as_fit(*found, layout)


@distributed
def fit_separable(
    columns: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    bounds: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Fit:
    """Fit a sum of terms that depend on parameters θ, by variable projection.

    The multipliers of the terms need no start, and the search for θ is the surer for it.

    Parameters
    ----------
    columns : callable
        `columns(x, θ1, θ2, ...)` returns a list or tuple of the terms.
    p0, bounds
        For θ alone. These and the other arguments are as in `curve_fit`.

    Returns
    -------
    Fit
        `coef` holds the multipliers, then θ.
    """
    check_callable("columns", columns)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, p0=p0, bounds=bounds)
    with backend.active():
        starts = read_start(p0, bounds, y, backend)
        batches = batches_of(starts)
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        info, n = backend.finfo(samples.dtype), starts["p0"].shape[-1]
        start, lower, upper = lay_out(starts, layout.batch, info.real)
        function = UserFunction(columns, "columns", layout.several, listed=True)
        x, *first = backend.take_rows((samples.x, start, lower, upper), slice(0, 2))
        theta = within_bounds(*first)
        probe = probe_of(
            (tuple(p.values for p in with_finite_x(x)), tuple(theta[:, k, None] for k in range(n)))
        )
        linear = len(function.checked(probe, 1)(*probe))
        check_terms("columns, with p0,", linear + n)
        curve = Curve.of(function, linear=linear, complex_values=info.is_complex)
        settings = read_settings(samples, linear + n, tol=tol, max_iter=max_iter)
        problem = separable_problem(curve, samples, settings, start, lower, upper)
        return as_fit(*solve(problem, absolute_sigma), layout)
