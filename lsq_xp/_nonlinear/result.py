"""Turns the solution of a nonlinear fit into a `Fit`."""

from collections.abc import Callable, Sequence

from .._arrays import from_rows
from .._backend import Array, backend_of, tree_map
from .._basis import WorkingBasis
from .._data import Layout
from .._linalg.status import mark_out_of_range
from .._linalg.warning import warn_of
from .._losses.table import LOSSES, Loss
from .._result import Estimate, Fit, assemble
from .curve import Curve

#: Takes the solver's parameters to those reported, and gives its Jacobian `(signals, n, n)`.
Conversion = Callable[[Curve, Array], tuple[Array, Array]]


def as_fit(
    curve: Curve,
    solution: Estimate,
    layout: Layout,
    convert: Conversion | None = None,
    unconverged: str = "",
    *,
    names: Sequence[str],
    absolute_sigma: bool,
    loss: Loss = LOSSES["l2"],
) -> Fit:
    working = solution.coef
    if convert is not None:
        curve, solution = _as_reported(curve, solution, convert)
    result = assemble(solution, WorkingBasis(), None, layout, absolute_sigma)
    basis, working = tree_map(
        lambda a: from_rows(a, layout.batch, broadcast=False), (curve, working)
    )
    warn_of(
        result.status,
        unconverged=unconverged,
        out_of_range="a parameter does not fit the dtype; count x from a nearer origin, or use "
        "float64",
        deficient="where the fit ended, the data do not determine every parameter; try a better "
        "start, bounds, or fewer parameters",
    )
    return result._replace(
        _working_basis=basis,
        _working_coef=working,
        _names=tuple(names),
        _scaled=loss.is_quadratic and not absolute_sigma,
        _poisson=loss.of_counts,
    )


def _as_reported(curve: Curve, solution: Estimate, convert: Conversion) -> tuple[Curve, Estimate]:
    backend, working = backend_of(solution), solution.coef
    xp, (signals, n) = backend.xp, working.shape
    coef, jacobian = convert(curve, working)
    coef = backend.cast(coef, working.dtype)
    underflowed = (xp.abs(coef[:, 0]) < backend.finfo(coef.dtype).tiny) & (working[:, 0] != 0)
    status = mark_out_of_range(solution.status, underflowed | ~xp.isfinite(coef[:, 0]))
    curve = curve._replace(reporting=xp.reshape(jacobian, (signals, n * n)))
    return curve, solution._replace(coef=coef, status=status)
