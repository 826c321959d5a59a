"""Pictures of results. The few signals that are drawn are the only data brought to the host."""

import math
from typing import Any

from .._arrays import samples_last
from .._backend import HOST, Array, Reading, backend_of, host, read, tree_map
from .._data import on_axis, read_real
from .._linalg.status import Status

_GRID = 300
_DEFAULT_SIGNALS = 3


def plot_fit(fit: Any, x: Any, y: Any, signals: Any, axes: Any) -> tuple[Any, ...]:
    if isinstance(fit._axis, tuple):
        raise TypeError(
            "plot draws signals along one axis, but this is a fit of images; "
            "show y and fit(x) with matplotlib's imshow"
        )
    if fit._several:
        raise TypeError("plot needs one predictor x, but this fit has several")
    chosen, xp = _indices(signals, tuple(fit.status.shape)), HOST.xp
    (unit,) = fit._units
    positions = on_axis(read_real(x, "x"), unit, "x", "the x of the fit")
    x_rows, y_rows = (
        samples_last(a, fit._axis) for a in (positions.numbers, read(y, "y").filled())
    )
    # Matplotlib counts dates in days too, but from an epoch that can be set.
    is_date, shift = unit is not None and unit.calendar == "standard", 0.0
    if is_date:
        shift = _dates().date2num(xp.datetime64("1970-01-01"))
    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    curves, *residuals = axes = tuple(xp.ravel(axes))
    for k, index in enumerate(chosen):
        one, colour = _one_fit(fit, index), f"C{k}"
        at, values = (_row(rows, index, 1) for rows in (x_rows, y_rows))
        at = read(at, "x").filled().astype(float)
        known = at[xp.isfinite(at)]
        grid = xp.linspace(known.min(), known.max(), _GRID) if known.size else known
        curve, band, fitted = one(grid, "__call__"), one(grid, "band"), one(at, "__call__")
        at, grid = at + shift, grid + shift
        curves.plot(at, values.real, ".", color=colour, markersize=4)
        curves.plot(grid, curve, color=colour, label=_label(fit.status, index))
        curves.fill_between(
            grid, curve - 2 * band, curve + 2 * band, color=colour, alpha=0.2, linewidth=0
        )
        for below in residuals:
            below.plot(at, values.real - fitted, ".", color=colour, markersize=4)
    curves.set_ylabel(_name(y, "y"))
    curves.legend(title="fit ± 2 standard errors")
    for below in residuals:
        below.axhline(0, color="0.5", linewidth=0.8)
        below.set_ylabel("residual")
    axes[-1].set_xlabel(_name(x, "x"))
    if is_date:
        for each in axes:
            each.xaxis_date()
        locator = axes[-1].xaxis.get_major_locator()
        axes[-1].xaxis.set_major_formatter(_dates().ConciseDateFormatter(locator))
    return axes


def plot_periodogram(result: Any, signals: Any, axes: Any) -> Any:
    chosen = _indices(signals, tuple(result.status.shape))
    axes = axes or _pyplot().subplots(layout="constrained")[1]
    frequency = _row(result.frequency, (), 1)
    for index in chosen:
        label = (
            f"{_label(result.status, index)}, best at {_row(result.best_frequency, index, 0):.6g}"
        )
        axes.plot(frequency, _row(result.power, index, 1), linewidth=0.8, label=label)
    axes.set(xlabel="frequency (cycles per unit of x)", ylabel="power", ylim=(0, 1.05))
    axes.legend(loc="upper right")
    return axes


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot as plt
    except ImportError:
        raise ImportError('plot needs matplotlib: install it, or lsq_xp\'s extra "plot"') from None
    return plt


def _dates() -> Any:
    _pyplot()
    from matplotlib import dates

    return dates


def _indices(signals: Any, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    xp, count = HOST.xp, math.prod(batch)
    if signals is None:
        signals = range(min(count, _DEFAULT_SIGNALS))
    try:
        listed = [signals] if isinstance(signals, tuple) or host.is_plain(signals) else signals
        flat = [
            xp.ravel_multi_index(s, batch) if isinstance(s, tuple) else range(count)[s]
            for s in listed
        ]
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"signals must be indices into the batch {batch}, not {signals!r:.60}"
        ) from None
    return [tuple(map(int, xp.unravel_index(k, batch))) for k in flat]


def _pick(array: Array, index: tuple[int, ...], core: int) -> Array:
    sizes = array.shape[: array.ndim - core]
    own = index[len(index) - len(sizes) :]
    return array[(*(0 if size == 1 else k for size, k in zip(sizes, own, strict=True)), ...)]


def _row(array: Array, index: tuple[int, ...], core: int) -> Array:
    backend = backend_of(array)
    with backend.active():
        return backend.to_host(_pick(array, index, core))


def _one_fit(fit: Any, index: tuple[int, ...]) -> Any:
    """Evaluates a member of one signal's fit, without doing so for the rest of the batch."""
    fit = fit._replace(_axis=-1)
    if fit._chunks is None:
        with backend_of(fit.status).active():
            fit = tree_map(lambda a: _pick(a, index, a.ndim - len(index)), fit._replace(basis=None))
    (unit,) = fit._units
    return lambda x, member: _row(getattr(fit, member)(Reading(x, unit=unit)), index, 1).real


def _label(status: Array, index: tuple[int, ...]) -> str:
    code = Status(int(_row(status, index, 0)))
    name = f"signal {', '.join(map(str, index))}".strip()
    return name if code == Status.OK else f"{name} ({code.name})"


def _name(data: Any, default: str) -> str:
    name = getattr(data, "name", None)
    return name if isinstance(name, str) and not backend_of(data).lazy else default
