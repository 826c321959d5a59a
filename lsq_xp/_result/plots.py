"""Pictures of results. Only what is drawn comes to the host."""

from collections.abc import Sequence
from typing import Any

from .._backend import HOST, Array, backend_of
from .._linalg.status import Status
from .signals import Signal, indices, label, read_signals, row
from .summary import to_host

# A curve starts with this many even steps and as many of the data's own, and has at most so many.
_GRID, _FINEST = 300, 100_000
# The share of its range by which a drawn curve may miss the true one: about a pixel.
_PIXEL = 1 / 400
# Where each step of a curve is tested. No period divides both a step and this share of it.
_GOLDEN = (3 - 5**0.5) / 2
# Colours span these percentiles, so that a few wild values do not hide the others.
_COLOUR_RANGE = (0.5, 99.5)


def plot_fit(fit: Any, x: Any, y: Any, signals: Any, axes: Any) -> tuple[Any, ...]:
    chosen = list(read_signals(fit, x, y, signals))
    sample_axes = 1 if isinstance(fit._axis, int) else len(fit._axis)
    predictors = 0 if fit._takes_rows else len(fit._units)
    if sample_axes == 2 or (sample_axes == 1 and predictors == 2):
        names = [_name(p, f"x[{k}]") for k, p in enumerate(x)] if predictors == 2 else []
        return _surfaces(chosen, axes, names, _name(y, ""))
    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    top, *below = axes = tuple(HOST.xp.ravel(axes))
    if predictors == 1:
        _curves(chosen, top, below, fit._units[0])
        x_name = _name(x[0] if fit._several else x, "x")
    else:
        _against_fitted(chosen, top, below)
        x_name = "fitted value"
    for each in below:
        each.axhline(0, color="0.5", linewidth=0.8)
        each.set_ylabel("residual")
    top.set_ylabel(_name(y, "y"), parse_math=False)
    axes[-1].set_xlabel(x_name, parse_math=False)
    return axes


def plot_map(fit: Any, name: Any, axes: Any) -> Any:
    xp, batch, names = HOST.xp, tuple(fit.status.shape), fit.names
    if name not in names:
        raise ValueError(f"name must be one of {', '.join(names):.200}, not {name!r:.60}")
    if len(batch) not in (1, 2) or 0 in batch:
        raise ValueError(
            f"plot_map needs a batch of signals along one or two axes, but it is {batch}; "
            "take part of it, as in fit[0]"
        )
    k = names.index(name)
    with backend_of(fit.status).active():
        wanted = [fit.status, fit.coef[..., k], *([fit.stderr[..., k]] if len(batch) == 1 else [])]
    status, values, *errors = to_host(fit, wanted)
    if xp.iscomplexobj(values):
        values, name = abs(values), f"|{name}|"
    values = xp.where(status == Status.OK, values, xp.nan)
    axes = axes or _pyplot().subplots(layout="compressed")[1]
    if errors:
        axes.errorbar(range(batch[0]), values, errors[0], fmt=".", elinewidth=0.8)
        axes.set_xlabel("signal")
        axes.set_ylabel(f"{name} ± standard error", parse_math=False)
        axes.locator_params("x", integer=True)
    else:
        axes.set_facecolor("0.6")
        aspect = _aspect(*batch)
        picture = axes.imshow(values, interpolation="nearest", aspect=aspect, **_colours(values))
        _colour_bar(picture, axes, name, values)
        axes.locator_params(integer=True)
    if left_out := int(xp.count_nonzero(status != Status.OK)):
        shown = "left out" if errors else "grey"
        axes.set_title(f"{shown}: {left_out:,} of {status.size:,} signals that are not OK")
    return axes


def plot_periodogram(result: Any, signals: Any, axes: Any) -> Any:
    chosen = indices(signals, tuple(result.status.shape))
    axes = axes or _pyplot().subplots(layout="constrained")[1]
    frequency = row(result.frequency, (), 1)
    for index in chosen:
        text = f"{label(result.status, index)}, best at {row(result.best_frequency, index, 0):.6g}"
        axes.plot(frequency, row(result.power, index, 1), linewidth=0.8, label=text)
    axes.set(xlabel="frequency (cycles per unit of x)", ylabel="power", ylim=(0, 1.05))
    axes.legend(loc="upper right")
    return axes


def _curves(signals: Sequence[Signal], top: Any, below: Sequence[Any], unit: Any) -> None:
    # Matplotlib counts dates in days too, but from an epoch that can be set.
    is_date, shift = unit is not None and unit.calendar == "standard", 0.0
    if is_date:
        shift = _dates().date2num(HOST.xp.datetime64("1970-01-01"))
    for k, signal in enumerate(signals):
        (x,), colour, (grid, curve) = signal.x, f"C{k}", _fine_curve(signal)
        band, grid = 2 * signal.at((grid,), "band"), grid + shift
        _points(top, x + shift, signal.y, signal.clipped, colour)
        width = 1.5 if grid.size < _FINEST // 16 else 0.3
        top.plot(grid, curve, color=colour, linewidth=width, label=signal.label)
        top.fill_between(grid, curve - band, curve + band, color=colour, alpha=0.2, linewidth=0)
        for each in below:
            _points(each, x + shift, signal.y - signal.at(signal.x), signal.clipped, colour)
    _legend(top, signals, "fit ± 2 standard errors")
    if is_date:
        for each in top, *below:
            each.xaxis_date()
        bottom = (top, *below)[-1].xaxis
        bottom.set_major_formatter(_dates().ConciseDateFormatter(bottom.get_major_locator()))


def _fine_curve(signal: Signal) -> tuple[Array, Array]:
    """A grid, and the curve on it. A step is divided while a straight line misses the curve."""
    xp, (x,) = HOST.xp, signal.x
    x = xp.unique(x[xp.isfinite(x)])
    if x.size < 2:
        return x, signal.at((x,)) if x.size else x
    grid = xp.union1d(xp.linspace(x[0], x[-1], _GRID), x[:: -(-x.size // _GRID)])
    # Each round takes two thirds off a step at least, so a jump is found to a millionth of x.
    for _ in range(8):
        steps = xp.diff(grid)
        tests = [grid[:-1] + share * steps for share in (_GOLDEN, 1 - _GOLDEN)]
        points = xp.unique(xp.concat([grid, *tests]))
        curve = signal.at((points,))
        finite = curve[xp.isfinite(curve)]
        if not finite.size or points.size > _FINEST:
            break
        line = xp.interp(points, grid, xp.interp(grid, points, curve))
        rounding = 100 * xp.finfo(curve.dtype).eps * abs(finite).max()
        with HOST.active():
            missed = abs(line - curve) > max(_PIXEL * xp.ptp(finite), rounding)
        if not missed.any():
            break
        coarse = xp.unique(xp.searchsorted(grid, points[missed]) - 1)
        grid = xp.unique(xp.concat([grid, *(test[coarse] for test in tests)]))
    return points, curve


def _against_fitted(signals: Sequence[Signal], top: Any, below: Sequence[Any]) -> None:
    for k, signal in enumerate(signals):
        fitted = signal.at(signal.x)
        _points(top, fitted, signal.y, signal.clipped, f"C{k}", signal.label)
        for each in below:
            _points(each, fitted, signal.y - fitted, signal.clipped, f"C{k}")
    ends = top.dataLim.intervalx
    top.plot(ends, ends, color="0.5", linewidth=0.8)
    _legend(top, signals, None)


def _points(axes: Any, x: Array, y: Array, clipped: Array, colour: str, text: Any = None) -> None:
    # A curve would be lost among many points of its own colour.
    style = {"markersize": 4} if x.size < 1000 else {"markersize": 3, "alpha": 0.35, "mew": 0}
    axes.plot(x[~clipped], y[~clipped], ".", color=colour, label=text, **style)
    if clipped.any():
        axes.plot(x[clipped], y[clipped], "x", color=colour, markersize=6, zorder=3)


def _legend(axes: Any, signals: Sequence[Signal], title: str | None) -> None:
    if any(signal.clipped.any() for signal in signals):
        axes.plot([], [], "x", color="0.3", label="clipped")
    if signals:
        # The search for the best place is slow beside many points.
        many = sum(len(line.get_xdata()) for line in axes.lines) > _FINEST // 4
        axes.legend(title=title, loc="upper right" if many else "best")


def _surfaces(signals: Sequence[Signal], axes: Any, names: list[str], y: str) -> tuple[Any, ...]:
    xp, rows = HOST.xp, len(signals)
    if axes is None and rows:
        size = (11, 0.3 + 2.9 * rows)
        axes = _pyplot().subplots(rows, 3, figsize=size, layout="compressed")[1]
    axes = () if axes is None else tuple(xp.ravel(axes))
    if len(axes) != 3 * rows:
        raise ValueError(
            f"axes must be three for each surface, for its data, fit and residual: {3 * rows} "
            f"in all, not {len(axes)}"
        )
    for k, signal in enumerate(signals):
        fitted, panels = signal.at(signal.x), axes[3 * k : 3 * k + 3]
        residual, kept = signal.y - fitted, ~signal.clipped
        shared = _colours(xp.concat([signal.y[kept], fitted[kept]]), signed=False, ends=(0, 100))
        titles = (
            f"data of {signal.label}" if signal.label != "signal" else "data",
            "fit",
            "residual",
        )
        colours = shared, shared, _colours(residual[kept], signed=True)
        for each, values, title, options in zip(
            panels, (signal.y, fitted, residual), titles, colours, strict=True
        ):
            marked = signal.clipped & (title == "residual")
            picture = _surface(each, signal.x if names else None, values, marked, names, options)
            _colour_bar(picture, each, "" if title == "residual" else y, values)
            each.set_title(f"{title} (crosses: clipped)" if marked.any() else title)
    return axes


def _surface(
    axes: Any, x: Any, values: Array, marked: Array, names: list[str], colours: dict[str, Any]
) -> Any:
    """Over its two predictors, unless it is an image that does not lie on a grid of them."""
    xp = HOST.xp
    axes.set_facecolor("0.6" if values.ndim == 2 else "0.85")
    if values.ndim == 1:
        size = min(40, 20_000 / max(values.size, 1))
        picture = axes.scatter(*x, s=size, c=values, linewidths=0, **colours)
    elif x is not None and {_direction(p) for p in x} == {0, 1}:
        picture = axes.pcolormesh(*x, values, shading="nearest", **colours)
    else:
        picture = axes.imshow(values, interpolation="nearest", **colours)
        x, names = xp.indices(values.shape)[::-1], ["column", "row"]
    axes.set_aspect(_aspect(axes.dataLim.width, axes.dataLim.height))
    if marked.any():
        axes.plot(x[0][marked], x[1][marked], "x", color="k", markersize=4, markeredgewidth=0.6)
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    return picture


def _direction(coordinate: Array) -> int | None:
    """The axis of an image along which a coordinate rises or falls, if the other leaves it."""
    for axis in range(2):
        along, across = (HOST.xp.diff(coordinate, axis=k) for k in (axis, 1 - axis))
        if along.size and not across.any() and ((along > 0).all() or (along < 0).all()):
            return axis
    return None


def _aspect(width: float, height: float) -> str:
    return "equal" if 0 < height / 4 <= width <= 4 * height else "auto"


def _colours(
    values: Array, *, signed: bool | None = None, ends: tuple[float, float] = _COLOUR_RANGE
) -> dict[str, Any]:
    """Values of both signs get a scale that is white at zero."""
    xp, finite = HOST.xp, values[HOST.xp.isfinite(values)].astype(float)
    low, high = xp.percentile(finite, ends, method="nearest") if finite.size else (0, 1)
    if low < 0 < high if signed is None else signed:
        most = max(abs(low), abs(high)) or 1
        return {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _colour_bar(picture: Any, axes: Any, name: str, values: Array) -> None:
    low, high = picture.get_clim()
    beyond = int((values < low).any()) + 2 * int((values > high).any())
    extend = ("neither", "min", "max", "both")[beyond]
    bar = axes.figure.colorbar(picture, ax=axes, extend=extend)
    bar.set_label(name, parse_math=False)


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


def _name(data: Any, default: str) -> str:
    name = getattr(data, "name", None)
    return name if isinstance(name, str) and not backend_of(data).lazy else default
