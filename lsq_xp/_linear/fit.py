"""The public `fit`."""

from typing import Any

from .._backend import Array, backend_of, common_backend
from .._basis import Basis, Binding, WorkingBasis
from .._basis.base import check_basis
from .._data import Layout, Range, Samples, read_samples
from .._distributed import distributed
from .._linalg.warning import warn_of
from .._result import Estimate, Fit, assemble
from .derivatives import differentiable, moving_domain
from .design import Design, LinearProblem
from .even_grid import whole_turns
from .options import Options, place_scale, read_options, read_scale
from .refine import refine_fits
from .robust.solve import solve_robustly
from .solve import solve_fits


@distributed
def fit(
    x: Any,
    y: Any,
    basis: Basis,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int | tuple[int, ...] = -1,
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
    axis : int or tuple of int
        The axis of y along which the samples lie, or those of an image. The others are the batch.
        An x, `sigma`, `weights` or `where` with that many axes is laid out like one signal of y.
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
        `"auto"` takes, signal by signal, the fastest solver that is as accurate as QR.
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
        result = _fit(samples, layout, basis, options, scale)
        warn_of(result.status, unconverged="raise max_iter")
        return result


def fit_quietly(x: Any, y: Any, basis: Basis, *, weights: Any = None) -> Fit:
    """A fit on the way to another answer: its rss is exact, a NaN fails it, and nothing warns."""
    backend = common_backend(y=y, x=x, weights=weights, basis=basis)
    samples, layout = read_samples(
        backend, x, y, weights=weights, nan_policy="propagate", other_batches=basis._batches()
    )
    return _fit(samples, layout, basis, Options(exact_rss=True), None)


def _fit(
    samples: Samples, layout: Layout, basis: Basis, options: Options, scale: Array | None
) -> Fit:
    binding, method = Binding(samples, layout), options.method
    working, basis = basis._bind(binding)
    backend, samples = binding.backend, binding.samples
    if working.is_complex:
        samples = samples._replace(dtype=backend.finfo(samples.dtype).complex)
    if options.loss != "l2" and backend.finfo(samples.dtype).is_complex:
        raise TypeError(
            f"loss={options.loss!r} needs real y and real terms; fit each part on its own"
        )

    design = Design.of(working, samples, binding.rounding_error)
    turns = whole_turns(working, samples) if method == "auto" else 0
    problem = LinearProblem(samples, design if turns else design.with_shared_matrix(samples))
    solution, domain = solve_fits(
        backend.detach(problem), method=method, exact_rss=options.exact_rss, turns=turns
    )

    min_norm, low = method in ("auto", "svd"), None
    if domain := _final_domain(working, domain, samples, solution.status, min_norm):
        working, design = working.on_domain(domain), design.on_domain(domain)
        problem = LinearProblem(samples, design.with_shared_matrix(samples))
    if options.refine:
        solution, low = refine_fits(backend.detach(problem), solution)
    if backend.differentiating(problem):
        solution = differentiable(problem, solution, min_norm=min_norm)
    estimate = Estimate.of(solution, low)
    if options.loss != "l2":
        estimate = solve_robustly(
            problem, estimate, scale, loss=options.loss, limit=options.max_iter
        )
    return assemble(estimate, working, basis, layout, options.absolute_sigma)


def _final_domain(
    working: WorkingBasis, found: Range | None, samples: Samples, status: Array, min_norm: bool
) -> Range | None:
    """The domain of the polynomials that were solved for, unless it is the one they started on."""
    backend, common, own = backend_of(status), working.working_domain, None
    if common is None:
        return None
    if found is not None and found[0].high.shape[0] > 1:
        own = found[1].minus(found[0]) != common[1].minus(common[0])
    if own is None or not backend.any(own):
        found = own = None
    if min_norm and backend.differentiating(samples.x):
        return moving_domain(samples, found or common, own, status)
    return found
