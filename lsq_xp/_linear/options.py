"""Checks the options of a fit."""

from typing import Any, NamedTuple

from .._backend import DIMENSIONLESS, Array, backend_of
from .._basis.binding import place_option
from .._basis.parameter import Parameter
from .._checks import check_choice, check_flag, check_integer, check_real
from .._data import Layout, Samples
from .._linalg.factorise import METHODS
from .._losses.clipping import Limits, read_clip
from .._losses.table import LOSSES, Loss
from .penalties import check_penalty

_LINEAR_LOSSES = tuple(name for name, loss in LOSSES.items() if not loss.of_counts)


class Options(NamedTuple):
    """What the user asked for, less any arrays."""

    loss: Loss = LOSSES["l2"]
    method: str = "auto"
    refine: bool = False
    max_iter: int | None = None
    absolute_sigma: bool = False
    clip: Limits | None = None
    penalised: bool = False
    #: The k for which the penalty's L is Δᵏ on a lone spline, if there is one.
    difference_order: int | None = None
    searches_alpha: bool = False
    bounded: bool = False
    #: Whether a lower bound may equal its upper one.
    may_hold: bool = False
    constrained: bool = False
    #: Whether the rss is to have all its digits, even where that takes another pass.
    exact_rss: bool = False
    #: Whether a kernel is to serve; None leaves that to what is faster.
    compile: bool | None = False


def read_options(
    *,
    loss: Any,
    scale: Any,
    method: Any,
    refine: Any,
    max_iter: Any,
    absolute_sigma: Any,
    quantile: Any,
    clip: Any,
    penalty: Any,
    bounds: Any,
    constraints: Any,
    fuse: Any,
) -> Options:
    chosen = LOSSES[check_loss(loss, scale, _LINEAR_LOSSES, clip)]
    penalty = None if penalty is None else check_penalty(penalty)
    share = quantile if type(quantile) is float else check_real("quantile", quantile)
    if not 0 < share < 1:
        raise ValueError(f"quantile must lie between 0 and 1, but it is {quantile}")
    tilted = chosen if share == 0.5 else chosen.at_quantile(share)
    options = Options(
        loss=tilted or chosen,
        method=check_choice("method", method, METHODS),
        refine=check_flag("refine", refine),
        max_iter=check_max_iter(max_iter),
        absolute_sigma=check_flag("absolute_sigma", absolute_sigma),
        clip=None if clip is None else read_clip(clip),
        compile=None if fuse is None else check_flag("compile", fuse),
        penalised=penalty is not None,
        difference_order=None if penalty is None else penalty._difference_order(),
        searches_alpha=penalty is not None and penalty._alpha is None,
    )

    plain = chosen.is_quadratic and share == 0.5
    given = f"loss is {loss!r}" if share == 0.5 else f"quantile is {quantile}"
    if options.refine and not plain:
        raise ValueError(f"refine=True needs plain loss='l2', but {given}")
    if options.searches_alpha and not plain:
        raise ValueError(f"alpha='gcv' needs plain loss='l2', but {given}")
    if options.searches_alpha and bounds is not None:
        raise ValueError("alpha='gcv' cannot be combined with bounds; give alpha as a number")
    if tilted is None:
        raise ValueError(f"quantile needs loss='l2' or 'l1', but loss is {loss!r}")
    if not chosen.is_smooth or options.refine:
        restrictions = {"penalty": penalty, "bounds": bounds, "constraints": constraints}
        for name in (name for name, value in restrictions.items() if value is not None):
            option = "refine=True" if options.refine else f"loss={loss!r}"
            raise ValueError(f"{option} cannot be combined with {name}")
    return options


def check_real_problem(options: Options) -> None:
    """Refuse the options that need residuals with a sign."""
    loss = options.loss
    needs = {
        f"loss={name!r}": isinstance(loss, type(entry)) and not entry.is_quadratic
        for name, entry in LOSSES.items()
    }
    needs |= {"quantile": loss.quantile != 0.5, "clip": options.clip is not None}
    for name in (name for name, given in needs.items() if given):
        raise TypeError(f"{name} needs real y and real terms; fit each part on its own")


def check_loss(loss: Any, scale: Any, choices: tuple[str, ...], clip: Any = None) -> str:
    uses_scale = LOSSES[check_choice("loss", loss, choices)].is_robust or clip is not None
    if scale is not None and not uses_scale:
        robust = ", ".join(f"loss={name!r}" for name, entry in LOSSES.items() if entry.is_robust)
        raise ValueError(f"scale belongs to {robust} and clip, but loss is {loss!r}")
    return str(loss)


def check_max_iter(max_iter: Any) -> int | None:
    return None if max_iter is None else check_integer("max_iter", max_iter, 1, 2**31 - 1)


def read_scale(scale: Any) -> tuple[Parameter | None, dict[str, tuple[int, ...]]]:
    """The scale of the residuals, and its batch shape by name."""
    if scale is None:
        return None, {}
    parameter = Parameter.of(scale, "scale", positive=True)
    return parameter, parameter.batch()


def place_scale(
    scale: Parameter | None, samples: Samples, layout: Layout
) -> tuple[Samples, Array | None]:
    if scale is None:
        return samples, None
    backend = backend_of(samples.y)
    if scale.unit is not None and layout.y_unit is not None:
        # The scale is that of √weight × residual.
        wanted = (layout.y_unit, "y") if samples.sigma is None else (DIMENSIONLESS, "y / sigma")
        scale = Parameter.of(scale.read(wanted[0], difference=True, owner=wanted[1]), "scale")
    samples, column = place_option(scale._replace(unit=None), samples, layout, positive=True)
    return samples, backend.cast(column.values, backend.finfo(samples.dtype).real)
