"""The public `fit_exponential`."""

import functools
from typing import Any

from ..._backend import common_backend
from ..._checks import check_choice, check_flag
from ..._distributed import distributed
from ..._result import Fit
from ..arguments import read_settings
from ..built_in import read_built_in
from ..result import as_fit
from .descent import solve_by_descent
from .logarithms import solve_by_logarithms
from .model import convert


@distributed
def fit_exponential(
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    amplitude: bool = True,
    offset: bool = False,
    origin: Any = 0,
    method: str = "nonlinear",
) -> Fit:
    """Fit a·exp(c·(x - origin)) + d to every signal of y. It needs no start.

    Parameters
    ----------
    x, y, sigma, weights, where, axis, absolute_sigma, nan_policy
        As in `fit`. y is real.
    amplitude, offset : bool
        Whether to fit a and d, or hold them at 1 and 0.
    origin : number, date or array with one value per signal
    method : {"nonlinear", "log"}
        `"log"` fits a straight line through ln y with the weights as given, which is a different
        problem. It takes no offset, y ≤ 0 is `NONFINITE`, `cost` is in ln y and `rss` in y.

    Returns
    -------
    Fit
        `coef` is (a, c, d), less those switched off. Their `names` are amplitude, rate and offset.
    """
    amplitude, offset = check_flag("amplitude", amplitude), check_flag("offset", offset)
    absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
    if check_choice("method", method, ("nonlinear", "log")) == "log" and offset:
        raise ValueError("method='log' cannot fit an offset; use method='nonlinear'")
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, x=x, **given, origin=origin)
    with backend.active():
        samples, layout, zero = read_built_in(
            "fit_exponential", backend, x, y, origin, axis=axis, nan_policy=nan_policy, **given
        )
        settings = read_settings(samples, 1 + amplitude + offset, max_iter=200)
        options: dict[str, Any] = {
            "amplitude": amplitude,
            "settings": settings,
            "absolute_sigma": absolute_sigma,
        }
        found = (
            solve_by_logarithms(samples, zero, **options)
            if method == "log"
            else solve_by_descent(samples, zero, offset=offset, **options)
        )
        report = functools.partial(convert, zero=zero, amplitude=amplitude)
        names = ["amplitude"] * amplitude + ["rate"] + ["offset"] * offset
        remedy = "no finite rate may be best; use curve_fit with bounds"
        return as_fit(*found, layout, report, remedy, names=names, absolute_sigma=absolute_sigma)
