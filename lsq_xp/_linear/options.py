"""Checks the options of a fit."""

from typing import Any, NamedTuple

from .._backend import DIMENSIONLESS, Array, backend_of
from .._basis.binding import place_option
from .._basis.parameter import Parameter
from .._checks import check_choice, check_flag, check_integer
from .._data import Layout, Samples
from .._linalg.factorise import METHODS


class Options(NamedTuple):
    loss: str = "l2"
    method: str = "auto"
    refine: bool = False
    max_iter: int | None = None
    absolute_sigma: bool = False
    exact_rss: bool = False


def read_options(
    loss: Any, scale: Any, method: Any, refine: Any, max_iter: Any, absolute_sigma: Any
) -> Options:
    options = Options(
        loss=check_loss(loss, scale, ("l2", "l1", "huber")),
        method=check_choice("method", method, METHODS),
        refine=check_flag("refine", refine),
        max_iter=check_max_iter(max_iter),
        absolute_sigma=check_flag("absolute_sigma", absolute_sigma),
    )
    if options.refine and loss != "l2":
        raise ValueError(f"refine=True needs loss='l2', but loss is {loss!r}")
    return options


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
    """Huber's scale, and its batch shape by name."""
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
