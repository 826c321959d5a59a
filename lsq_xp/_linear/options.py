"""Checks the options of a fit."""

from typing import Any, NamedTuple

from .._backend import DIMENSIONLESS, Array, backend_of
from .._basis.binding import place_option
from .._basis.parameter import Parameter
from .._checks import check_choice, check_flag, check_integer, check_real
from .._data import Layout, Samples
from .._linalg.factorise import METHODS
from .penalties import check_penalty
from .robust.clipping import Limits, read_clip


class Options(NamedTuple):
    loss: str = "l2"
    method: str = "auto"
    refine: bool = False
    max_iter: int | None = None
    absolute_sigma: bool = False
    quantile: float = 0.5
    clip: Limits | None = None
    gcv: bool = False
    exact_rss: bool = False
    warns: bool = True
    #: The periods of a Fourier basis that x spans as an even grid, if a transform is to solve it.
    turns: int = 0
    #: Whether the solver is to sum y as well, for R².
    centred: bool = False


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
) -> Options:
    options = Options(
        loss=check_loss(loss, scale, ("l2", "l1", "huber", "bisquare"), clip),
        method=check_choice("method", method, METHODS),
        refine=check_flag("refine", refine),
        max_iter=check_max_iter(max_iter),
        absolute_sigma=check_flag("absolute_sigma", absolute_sigma),
        quantile=quantile if type(quantile) is float else check_real("quantile", quantile),
        clip=None if clip is None else read_clip(clip),
        gcv=penalty is not None and check_penalty(penalty)._alpha is None,
    )
    if not 0 < options.quantile < 1:
        raise ValueError(f"quantile must lie between 0 and 1, but it is {quantile}")
    plain_l2 = loss == "l2" and options.quantile == 0.5
    given = f"loss is {loss!r}" if options.quantile == 0.5 else f"quantile is {quantile}"
    if options.refine and not plain_l2:
        raise ValueError(f"refine=True needs plain loss='l2', but {given}")
    if options.gcv and not plain_l2:
        raise ValueError(f"alpha='gcv' needs plain loss='l2', but {given}")
    if options.gcv and bounds is not None:
        raise ValueError("alpha='gcv' cannot be combined with bounds; give alpha as a number")
    if options.quantile != 0.5 and loss not in ("l2", "l1"):
        raise ValueError(f"quantile needs loss='l2' or 'l1', but loss is {loss!r}")
    if loss == "l1" or options.refine:
        restrictions = {"penalty": penalty, "bounds": bounds, "constraints": constraints}
        for name in (name for name, value in restrictions.items() if value is not None):
            option = "refine=True" if options.refine else "loss='l1'"
            raise ValueError(f"{option} cannot be combined with {name}")
    return options


def check_real_problem(options: Options) -> None:
    """Refuse the options that need residuals with a sign."""
    needs = {
        f"loss={options.loss!r}": options.loss != "l2",
        "quantile": options.quantile != 0.5,
        "clip": options.clip is not None,
    }
    for name in (name for name, given in needs.items() if given):
        raise TypeError(f"{name} needs real y and real terms; fit each part on its own")


def check_loss(loss: Any, scale: Any, choices: tuple[str, ...], clip: Any = None) -> str:
    uses_scale = check_choice("loss", loss, choices) in ("huber", "bisquare") or clip is not None
    if scale is not None and not uses_scale:
        raise ValueError(
            f"scale belongs to loss='huber', loss='bisquare' and clip, but loss is {loss!r}"
        )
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
