"""The public `fit`."""

from typing import Any

from .._backend import Array, common_backend
from .._basis import Basis
from .._basis.base import check_basis
from .._linalg.status import is_doubtful
from .._linalg.warning import warn_of
from .._piecewise import piecewise
from .._result import Fit
from .._samples import read_samples
from .assemble import assemble
from .model import Model
from .options import Options, place_scale, read_options, read_scale
from .refine import refine_fit
from .robust.solve import solve_robustly
from .sensitivity import differentiable
from .solution import Solution
from .solve import first_attempt, solve_the_rest


@piecewise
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
    scale: Any = None,
    method: str = "auto",
    refine: bool = False,
    max_iter: int | None = None,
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
    loss : {"l2", "l1", "huber"}
        What is minimised, as a function of √weight × residual. The last two need a real y.
    scale : positive number or array with one value per signal, optional
        Huber's loss turns linear at 1.345 times this. By default it is each signal's median
        absolute residual / 0.6745, estimated along with the fit.
    method : {"auto", "normal", "qr", "svd"}
        `"auto"` takes, signal by signal, the fastest route that is as accurate as QR.
    refine : bool
        Get the last digits of an `"l2"` fit, with residuals in doubled precision.
    max_iter : int, optional
        The steps after which a signal is `NOT_CONVERGED`: by default 100 for `"l1"`, and 500 for
        `"huber"`.

    Returns
    -------
    Fit
        One answer and one `Status` per signal. An eager call issues one `FitWarning` if any
        answer is neither `OK` nor NaN.
    """
    check_basis(basis)
    options = read_options(loss, scale, method, refine, max_iter, absolute_sigma)
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, basis=basis, scale=scale)
    with backend.active():
        scale, scale_batch = read_scale(scale)
        batches = basis._batches() | scale_batch
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        samples, scale = place_scale(scale, samples, layout)
        model = Model.bind(basis, samples, layout, auto=method == "auto")
        if loss != "l2" and backend.is_complex(model.problem.samples.dtype):
            raise TypeError(f"loss={loss!r} needs real y and real terms; fit each part on its own")
        return _fit(model, options, scale)


def fit_quietly(x: Any, y: Any, basis: Basis, *, weights: Any = None) -> Fit:
    """A fit on the way to another answer: a NaN fails its signal, and nothing warns."""
    backend = common_backend(y=y, x=x, weights=weights, basis=basis)
    samples, layout = read_samples(
        backend, x, y, weights=weights, nan_policy="propagate", other_batches=basis._batches()
    )
    return _fit(Model.bind(basis, samples, layout, auto=True), Options(), None, quiet=True)


def _fit(model: Model, options: Options, scale: Array | None, *, quiet: bool = False) -> Fit:
    backend, method = model.survey.backend, options.method

    def finish(model: Model, solution: Solution) -> Fit:
        if options.refine:
            solution = refine_fit(model.form, model.problem.samples, solution)
        model, solution = differentiable(model, solution, method)
        if options.loss != "l2":
            solution = solve_robustly(
                model.problem, solution, scale, loss=options.loss, limit=options.max_iter
            )
        return assemble(model.form, model.bound, solution, model.layout, options.absolute_sigma)

    solution, routes = first_attempt(model, method)
    # When all is well, one look at the statuses settles both the routes and the warning.
    plain = options.loss == "l2" and not options.refine
    if plain and not backend.on_host and backend.is_concrete(solution.status):
        result = finish(model, solution)
        if not backend.any(is_doubtful(result.status)):
            return result
    result = finish(*solve_the_rest(model, solution, routes, method))
    if not quiet:
        warn_of(result.status, unconverged="raise max_iter")
    return result
