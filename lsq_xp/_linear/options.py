"""Checks the options of a fit."""

from typing import Any, NamedTuple

from .._backend import Array, backend_of
from .._basis import Survey
from .._basis.parameter import Parameter
from .._checks import check_choice, check_flag, check_integer
from .._linalg.factorise import METHODS
from .._samples import Layout, Samples


class Options(NamedTuple):
    loss: str = "l2"
    method: str = "auto"
    refine: bool = False
    max_iter: int | None = None
    absolute_sigma: bool = False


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


def check_loss(loss: Any, scale: Any, choices: tuple[str, ...]) -> str:
    if check_choice("loss", loss, choices) != "huber" and scale is not None:
        raise ValueError(f"scale belongs to loss='huber', but loss is {loss!r}")
    return str(loss)


def check_max_iter(max_iter: Any) -> int | None:
    return None if max_iter is None else check_integer("max_iter", max_iter, 1, 2**31 - 1)


def read_scale(scale: Any) -> Parameter | None:
    parameter = None if scale is None else Parameter.of(scale, "scale")
    if parameter is not None and parameter.number is not None and parameter.number <= 0:
        raise ValueError(f"scale must be positive, but it is {scale!r}")
    return parameter


def batch_of_scale(scale: Parameter | None) -> dict[str, tuple[int, ...]]:
    return {} if scale is None or scale.array is None else {"scale": tuple(scale.array.shape)}


def place_scale(
    scale: Parameter | None, samples: Samples, layout: Layout
) -> tuple[Samples, Array | None]:
    """The scale as a column. A signal whose own is not positive and finite is spoiled."""
    if scale is None:
        return samples, None
    survey, backend = Survey(samples, layout), backend_of(samples.y)
    column = survey.place(scale, positive=True).values
    return survey.samples, backend.cast(column, backend.real_type(samples.dtype))
