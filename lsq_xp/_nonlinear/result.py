"""Turns the solution of a nonlinear fit into a `Fit`."""

from collections.abc import Callable

from .._arrays import from_rows
from .._backend import Array, backend_of, tree_map
from .._basis import Form
from .._linalg.status import mark_out_of_range
from .._linalg.warning import warn_of
from .._linear.assemble import assemble
from .._linear.solution import Solution
from .._result import Fit
from .._samples import Layout
from .curve import Curve

#: Takes the solver's parameters to those reported, and gives its slopes `(signals, n, n)`.
Conversion = Callable[[Curve, Array], tuple[Array, Array]]


def as_fit(
    curve: Curve,
    solution: Solution,
    steps: Array,
    layout: Layout,
    convert: Conversion | None = None,
    unconverged: str = "",
) -> Fit:
    curve, working = curve._replace(steps=steps), solution.coef
    if convert is not None:
        curve, solution = _as_reported(curve, solution, convert)
    result = assemble(Form(), None, solution, layout, False)
    form, working = tree_map(lambda a: from_rows(a, layout.batch, spread=False), (curve, working))
    warn_of(result.status, unconverged=unconverged)
    return result._replace(_form=form, _working=working)


def _as_reported(curve: Curve, solution: Solution, convert: Conversion) -> tuple[Curve, Solution]:
    backend, working = backend_of(solution), solution.coef
    xp, (signals, n) = backend.xp, working.shape
    coef, slopes = convert(curve, working)
    coef = backend.cast(coef, working.dtype)
    underflowed = (xp.abs(coef[:, 0]) < backend.limits(coef.dtype).tiny) & (working[:, 0] != 0)
    status = mark_out_of_range(solution.status, underflowed | ~xp.isfinite(coef[:, 0]))
    curve = curve._replace(reporting=xp.reshape(slopes, (signals, n * n)))
    return curve, solution._replace(coef=coef, status=status)
