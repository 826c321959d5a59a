"""The public `curve_fit` and `fit_separable`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import batch_size, common_backend, host
from .._basis.callables import Arguments, UserFunction, probe_of
from .._checks import check_flag, check_terms, length_of
from .._data import read_samples, with_finite_x
from .._distributed import distributed
from .._linear.options import check_loss, place_scale, read_scale
from .._losses.clipping import read_clip
from .._losses.table import LOSSES
from .._result import Fit
from .arguments import (
    batches_of,
    check_callable,
    fixed_indices,
    lay_out,
    names_of,
    progress_bar,
    read_plan,
    read_start,
    rounding_of_fixed,
    start_in_order,
    unpack_parameters,
    warn_of_negative_counts,
    warn_of_other_units,
)
from .model import Model
from .problem import NonlinearProblem, within_bounds
from .solver import as_fit, solve
from .spikes import find_spikes
from .starts import with_guesses
from .symmetry import in_usual_form
from .variable_projection import separable_problem

_LOSS_NAMES = tuple(name for name, loss in LOSSES.items() if loss.is_smooth)


@distributed
def curve_fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int | tuple[int, ...] = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    bounds: Any = None,
    fixed: Sequence[int | str] = (),
    loss: str = "l2",
    scale: Any = None,
    clip: Any = None,
    jac: Callable[..., Any] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
    compile: bool | None = None,  # noqa: A002 (the name that users expect)
) -> Fit:
    """Fit `model` to every signal of y, by Levenberg-Marquardt.

    Parameters
    ----------
    model : callable
        `model(x, a, b, ...)` for one signal, as in SciPy, written with the data's own library.
        `lsq.models` has the usual ones.
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. x may be a tuple of predictors, which the model then gets. y may be complex.
    p0 : optional
        The start: an array `(..., n)`, a list of n scalars or batch-shaped arrays, or a dict of
        those by the model's argument names. By default `model.guess(x, y)`, or else the model's
        own defaults. A pandas object goes by its labels. lmfit's `Parameters` bring their `vary`,
        `min` and `max`, which add to `fixed` and `bounds`.
    bounds : optional
        `(lower, upper)`, each like `p0` or a scalar; a dict of such pairs by name; or SciPy's
        `Bounds`.
    fixed : sequence of names or indices
        The parameters to hold at `p0`.
    loss : {"l2", "huber", "bisquare", "poisson"}
        Huber's loss and the bisquare resist outliers, as in `fit`. Poisson takes no weights and
        no negative y, and its `cost` is the deviance.
    scale : optional
        The scale of the weighted residuals, for Huber's loss, the bisquare and `clip`. By default
        it is found from their median.
    clip : float or (below, above), optional
        Drop the points that lie more than so many scales from the curve, and fit again, until none
        is dropped. `outliers` marks them. With Poisson's loss a residual is divided by the root of
        the curve.
    jac : callable, optional
        `jac(x, a, b, ...)` returns the model's derivative by each parameter, as a list or as
        SciPy's matrix. Without it they are found automatically.
    tol : float, optional
        A signal is at its optimum when a full Gauss-Newton step would lower its cost by less than
        this share. Default: eps to the power 0.8.
    max_iter : int, optional
        The steps after which a signal is `NOT_CONVERGED`. Default: 2000. Each round of `clip` may
        take as many, and so may the Huber fit from which the bisquare starts.
    progress : bool
        Show a progress bar. It needs tqdm.
    compile : bool, optional
        Whether to run the whole fit as one compiled kernel. By default it does where the model can
        be traced, a compiler is at hand and the batch is large; `True` insists.

    Returns
    -------
    Fit
        A signal that stalled or diverged is never `OK`.
    """
    check_callable("model", model)
    if jac is not None:
        check_callable("jac", jac)
    limits = read_clip(clip)
    check_loss(loss, scale, _LOSS_NAMES, limits)
    if LOSSES[loss].of_counts and not (sigma is None and weights is None):
        raise ValueError(f"loss={loss!r} takes neither sigma nor weights: counts set their own")
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    progress = check_flag("progress", progress)
    fuse = None if compile is None else check_flag("compile", compile)
    given = {"sigma": sigma, "weights": weights, "where": where}
    p0, declared = unpack_parameters(p0)
    p0, guessed = start_in_order(model, p0)
    backend = common_backend(y=y, x=x, **given, p0=p0, bounds=bounds, scale=scale)
    with backend.active():
        starts = read_start(model, p0, bounds, declared, y, backend)
        scale, scale_batch = read_scale(scale)
        batches = batches_of(starts) | scale_batch
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        info = backend.finfo(samples.dtype)
        if info.is_complex and (not LOSSES[loss].is_quadratic or limits):
            option = "clip" if limits else f"loss={loss!r}"
            raise TypeError(f"y must be real for {option}, but it is complex")
        samples, scale = place_scale(scale, samples, layout)
        start, lower, upper = lay_out(starts, layout.batch, info.real)
        warn_of_other_units(layout, p0=p0, bounds=bounds)
        n = start.shape[1]
        held = fixed_indices(model, fixed, n) | fixed_indices(model, declared.fixed, n)
        names = names_of(model, n)
        plan = read_plan(
            samples,
            n,
            loss=LOSSES[loss],
            held=held,
            tol=tol,
            max_iter=max_iter,
            clip=limits,
            absolute_sigma=absolute_sigma,
        )
        lost = rounding_of_fixed(p0, held, n) if held and info.bits == 32 else None
        given_jac = jac and UserFunction(
            jac, "jac", layout.several, listed=True, unit=layout.y_unit
        )
        function = UserFunction(model, "model", layout.several, unit=layout.y_unit)
        wrapped = Model.of(function, given_jac, complex_values=info.is_complex)
        problem = NonlinearProblem(
            model=wrapped,
            samples=samples,
            start=start,
            lower=lower,
            upper=upper,
            scale=scale,
            plan=plan,
            rounding=None
            if lost is None
            else lay_out({"p0": host.move(lost, backend)}, layout.batch, info.real)[0],
        )
        guess: Any = getattr(model, "guess", None)
        if guessed:
            problem = with_guesses(problem, guess, guessed)
        # A user's model may borrow a built-in guess, and yet have another shape.
        is_built_in = getattr(guess, "model", None) is model and hasattr(guess, "for_fit")
        spikes = find_spikes(problem, model, fuse) if is_built_in else None
        if spikes is not None:
            problem = problem._replace(samples=samples.without(spikes))
        with progress_bar(progress, samples.y.shape[0]) as report:
            wrapped, solution, fused = solve(problem, report, fuse)
        if spikes is not None:
            solution = solution._replace(outliers=solution.outliers | spikes)
        if is_built_in:
            solution = in_usual_form(solution, problem, guess.symmetries)
        if plan.loss.of_counts:
            warn_of_negative_counts(samples, solution.status)
        return as_fit(wrapped, solution, layout, names=names, plan=plan)._replace(compiled=fused)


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
    axis: int | tuple[int, ...] = -1,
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
        `coef` holds the multipliers, named c0, c1, …, then θ.
    """
    check_callable("columns", columns)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    given = {"sigma": sigma, "weights": weights, "where": where}
    p0, declared = unpack_parameters(p0)
    if declared.fixed:
        raise ValueError(
            f"p0 has vary=False for {declared.fixed[0]!r}, but fit_separable fixes no parameter; "
            "write its value into columns"
        )
    p0, guessed = start_in_order(columns, p0)
    if guessed:
        raise TypeError("p0 needs a start for each parameter of columns")
    backend = common_backend(y=y, x=x, **given, p0=p0, bounds=bounds)
    with backend.active():
        starts = read_start(columns, p0, bounds, declared, y, backend)
        batches = batches_of(starts)
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=nan_policy, other_batches=batches, **given
        )
        info, n = backend.finfo(samples.dtype), starts["p0"].shape[-1]
        start, lower, upper = lay_out(starts, layout.batch, info.real)
        warn_of_other_units(layout, p0=p0, bounds=bounds)
        function = UserFunction(columns, "columns", layout.several, listed=True)
        rows = samples.x, start, lower, upper
        x, *first = backend.take_rows(rows, slice(0, min(2, batch_size(rows))))
        theta = within_bounds(*first)
        probe = probe_of(
            (tuple(p.values for p in with_finite_x(x)), tuple(theta[:, k, None] for k in range(n)))
        )
        linear = _count_terms(function, probe)
        wrapped = Model.of(function, linear=linear, complex_values=info.is_complex)
        plan = read_plan(
            samples, linear + n, tol=tol, max_iter=max_iter, absolute_sigma=absolute_sigma
        )
        problem = separable_problem(wrapped, samples, plan, start, lower, upper)
        wrapped, solution, _ = solve(problem)
        names = [f"c{k}" for k in range(linear)] + names_of(columns, n)
        return as_fit(wrapped, solution, layout, names=names, plan=plan)


def _count_terms(columns: UserFunction, probe: Arguments) -> int:
    def within_limit(x: Any, *theta: Any) -> Any:
        terms = columns.function(x, *theta)
        check_terms(
            "columns, with p0,", length_of(terms) * isinstance(terms, list | tuple) + len(theta)
        )
        return terms

    return len(dataclasses.replace(columns, function=within_limit).checked(probe, 1)(*probe))
