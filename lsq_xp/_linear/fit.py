"""The public `fit`."""

from typing import Any

from .._backend import common_backend
from .._basis import Basis
from .._basis.base import check_basis
from .._checks import check_choice, check_flag
from .._linalg.factorise import METHODS
from .._linalg.status import is_doubtful, warn_of
from .._result import Fit
from .._samples import read_samples
from .assemble import assemble
from .model import Model
from .problem import Solution
from .sensitivity import differentiable
from .solve import first_attempt, solve_the_rest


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
    check_basis(basis)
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
        return fit_samples(
            Model.bind(basis, samples, layout, auto=method == "auto"),
            method,
            absolute_sigma=absolute_sigma,
        )


def fit_quietly(x: Any, y: Any, basis: Basis, *, weights: Any = None) -> Fit:
    """A fit on the way to another answer: a NaN fails its signal, and nothing warns."""
    backend = common_backend(y=y, x=x, weights=weights, basis=basis)
    samples, layout = read_samples(
        backend, x, y, weights=weights, nan_policy="propagate", other_batches=basis._batches()
    )
    model = Model.bind(basis, samples, layout, auto=True)
    return fit_samples(model, "auto", absolute_sigma=False, quiet=True)


def fit_samples(model: Model, method: str, *, absolute_sigma: bool, quiet: bool = False) -> Fit:
    """Solve, attach derivatives, and report."""
    backend = model.survey.backend

    def finish(model: Model, solution: Solution) -> Fit:
        model, solution = differentiable(model, solution, method)
        return assemble(model, solution, absolute_sigma=absolute_sigma)

    solution, routes = first_attempt(model, method)
    # When all is well, one look at the statuses settles both the routes and the warning.
    if not backend.on_host and backend.is_concrete(solution.status):
        result = finish(model, solution)
        if not backend.any(is_doubtful(result.status)):
            return result
    result = finish(*solve_the_rest(model, solution, routes, method))
    if not quiet:
        warn_of(result.status)
    return result
