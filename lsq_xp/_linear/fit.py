"""The public `fit`."""

from typing import Any

from .._arrays import from_rows
from .._backend import common_backend
from .._basis import Basis, Binding, WorkingBasis
from .._basis.base import check_basis
from .._basis.parameter import Parameter
from .._data import Layout, Samples, read_samples
from .._distributed import distributed
from .._linalg.rounding import mark_lost_errors
from .._linalg.status import Status, warn_of
from .._losses.clipping import after_clipping
from .._result import Fit, assemble
from .constant_terms import warn_of_constant_function
from .estimability import with_deficient
from .estimate import solve_problem
from .options import Options, check_real_problem, place_scale, read_options, read_scale
from .penalties import Penalty
from .problem import Problem
from .restrictions import Restrictions, equations_of, on_bounds
from .smoothing_parameter import warn_of_interpolation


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
    penalty: Penalty | None = None,
    bounds: Any = None,
    constraints: Any = None,
    quantile: float = 0.5,
    clip: Any = None,
    compile: bool | None = None,  # noqa: A002 (the name that users expect)
) -> Fit:
    """Fit the terms of `basis` to every signal of y.

    Parameters
    ----------
    x : array
        1-D if the signals share it; otherwise it broadcasts against y. Dates count days since
        1970-01-01. For a surface it is a tuple of predictors.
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
    loss : {"l2", "l1", "huber", "bisquare"}
        What is minimised, as a function of r = √weight × residual. All but the first resist
        outliers, and need a real y.
    scale : positive number or array with one value per signal, optional
        The typical size of r. Huber's loss turns linear at 1.345 times this, the bisquare loss
        turns flat at 4.685 times, and `clip` counts in it. By default it is each signal's median
        |r| / 0.6745, estimated along with the fit.
    method : {"auto", "normal", "qr", "svd"}
        `"auto"` takes, signal by signal, the fastest solver that is as accurate as QR.
    refine : bool
        Get the last digits of an `"l2"` fit, with residuals in doubled precision.
    max_iter : int, optional
        The steps after which a signal is `NOT_CONVERGED`: by default 100 for `"l1"` at the median,
        and otherwise 500.
    penalty : Ridge or Roughness, optional
        Added to the cost. The fit may then have fewer points than terms.
    bounds : (lower, upper), optional
        On `coef`. Each is a scalar, or an array `(n,)` or `(*batch, n)`: `(0, np.inf)` keeps all
        the coefficients from being negative. A dict gives such pairs by name. Equal bounds hold a
        coefficient, as a constraint does; `cov` ignores any others.
    constraints : (C, d), optional
        C·coef = d, with C `(p, n)` and d `(p,)` or `(*batch, p)`. `cov` and `dof` respect them.
    quantile : float
        q, between 0 and 1. Points above the curve weigh 2q, and those below 2(1 - q). With `"l1"`
        that is quantile regression, and with `"l2"` asymmetric least squares.
    clip : number or (below, above), optional
        Drop the points that lie more than so many scales from the curve, and fit again until none
        is dropped. `Fit.outliers` marks them.
    compile : bool, optional
        Whether to run the fit as one compiled kernel. By default a large batch gets one, and so
        does a call that is repeated often; `True` insists, or says what prevents it.

    Returns
    -------
    Fit
        One answer and one `Status` per signal. An eager call issues one `FitWarning` if any
        answer is neither `OK` nor NaN.
    """
    check_basis(basis)
    restricting = {"penalty": penalty, "bounds": bounds, "constraints": constraints}
    options = read_options(
        loss=loss,
        scale=scale,
        method=method,
        refine=refine,
        max_iter=max_iter,
        absolute_sigma=absolute_sigma,
        quantile=quantile,
        clip=clip,
        fuse=compile,
        **restricting,
    )
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, basis=basis, scale=scale, **restricting)
    with backend.active():
        scale, batches = read_scale(scale)
        batches, restrictions = basis._batches() | batches, None
        if not penalty is bounds is constraints is None:
            restrictions = Restrictions.read(penalty, bounds, constraints, backend)
            batches |= restrictions.batches()
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        return fit_samples(samples, layout, basis, options, scale, restrictions)


def fit_quietly(x: Any, y: Any, basis: Basis, *, weights: Any = None) -> Fit:
    """A fit on the way to another answer: its rss is exact, a NaN fails it, and nothing warns."""
    backend = common_backend(y=y, x=x, weights=weights, basis=basis)
    samples, layout = read_samples(
        backend, x, y, weights=weights, nan_policy="propagate", other_batches=basis._batches()
    )
    return fit_samples(samples, layout, basis, Options(exact_rss=True), warns=False)


def fit_samples(
    samples: Samples,
    layout: Layout,
    basis: Basis,
    options: Options,
    scale: Parameter | None = None,
    restrictions: Restrictions | None = None,
    at_points: WorkingBasis | None = None,
    *,
    warns: bool = True,
) -> Fit:
    """`at_points` holds the values of the terms, for a basis that cannot compute them."""
    samples, scales = place_scale(scale, samples, layout)
    binding = Binding(samples, layout)
    working, basis = basis._bind(binding)
    backend, samples = binding.backend, binding.samples
    info = backend.finfo(samples.dtype)
    if working.is_complex or info.is_complex:
        check_real_problem(options)
        samples = samples._replace(dtype=info.complex)

    if restrictions is not None:
        restrictions = restrictions.for_terms(basis)
        warn_of_constant_function(basis, binding, restrictions.penalty)
        options = options._replace(
            bounded=restrictions.bounds is not None,
            may_hold=restrictions.may_hold,
            constrained=restrictions.constraints is not None,
        )
    problem = Problem.of(samples, at_points or working, options, scales, binding.rounding_error)
    infeasible = None
    if restrictions is not None:
        problem, infeasible = restrictions.apply(problem, basis, layout.batch)

    solution, fused = solve_problem(problem)

    if infeasible is not None:
        status = backend.xp.where(infeasible, int(Status.INFEASIBLE), solution.status)
        solution = solution._replace(status=status)
    solution = solution if options.clip is None else after_clipping(solution, options.clip)
    working = working if solution.domain is None else working.on_domain(solution.domain)
    loss = options.loss
    scaled = loss.is_least_squares and not (options.absolute_sigma and loss.is_quadratic)
    if samples.is_weighted and not (options.absolute_sigma and loss.is_quadratic):
        solution = mark_lost_errors(solution)
    result = assemble(
        solution, working, basis, layout, options.absolute_sigma, _scaled=scaled, compiled=fused
    )
    if restrictions is not None and (matrix := equations_of(problem)) is not None:
        result = result._replace(_constraints=from_rows(matrix, layout.batch, broadcast=False))
    if problem.bounds is not None and (working.changes_basis or problem.bounds.held is not None):
        result = result._replace(coef=on_bounds(result.coef, problem.bounds, working, solution))
    # The warning's look at the statuses serves for both, so that an accelerator waits once.
    doubtful = not warns or warn_of(result.status, unconverged="raise max_iter")
    if warns and options.searches_alpha:
        warn_of_interpolation(result.status, result.dof, result.edf)
    if doubtful and problem.plan.has_estimable:
        result = with_deficient(result, problem, solution)
    return result
