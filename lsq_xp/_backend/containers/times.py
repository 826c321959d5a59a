"""Dates as days since 1970-01-01, and durations as days: the nearest floats, and what they miss."""

import sys
from typing import Any

import numpy as np

from ..library import Array
from .units import Unit

Days = tuple[Array, Array | None]

_TICKS_PER_DAY = {"D": 1, "h": 24, "m": 1440} | {
    unit: 86400 * 1000**power for power, unit in enumerate(["s", "ms", "us", "ns", "ps"])
}
_JULIAN_DATE_OF_1970 = 2440587.5


def in_days(times: Array, name: str) -> Days:
    """NumPy's times. Their rounding error matters only if they are finer than a millisecond."""
    unit, _ = np.datetime_data(times.dtype)
    if unit in ("Y", "M"):
        if times.dtype.kind == "m":
            raise ValueError(f"{name} is in months or years, whose length varies; give it in days")
        unit = "D"
    unit = {"W": "D", "generic": "D", "fs": "ps", "as": "ps"}.get(unit, unit)
    ticks = times.astype(f"{times.dtype.kind}8[{unit}]").astype(np.int64)
    per_day = _TICKS_PER_DAY[unit]
    whole = np.where(ticks < 0, -(-ticks // per_day), ticks // per_day)
    fraction = (ticks - whole * per_day) / per_day
    days = np.where(np.isnat(times), np.nan, whole + fraction)
    if unit not in ("us", "ns", "ps"):
        return days, None
    return days, np.asarray(np.nan_to_num((whole - days) + fraction))


def of_astropy(time: Any) -> Days:
    """A `Time` on its own scale, or a `TimeDelta`, from the two parts of its Julian date."""
    whole, fraction = (np.asarray(getattr(a, "unmasked", a)) for a in (time.jd1, time.jd2))
    if not is_duration(time):
        whole = whole - _JULIAN_DATE_OF_1970
    days = np.asarray(whole + fraction)
    return days, np.asarray(np.nan_to_num((whole - days) + fraction))


def is_duration(time: Any) -> bool:
    return isinstance(time, sys.modules["astropy.time"].TimeDelta)


def on_time_scale(days: Array, rest: Array | None, own: Unit, unit: Unit, name: str) -> Days:
    """The same instants on the time scale of `unit`, such as TDB. Only astropy knows them."""
    if (astropy := sys.modules.get("astropy.time")) is None:
        raise ValueError(
            f"{name} holds {own.name}, but must hold {unit.name}; give an astropy Time"
        )
    whole = np.floor(np.nan_to_num(days))
    fraction = np.nan_to_num(days) - whole + (0 if rest is None else rest)
    try:
        time = astropy.Time(
            whole + _JULIAN_DATE_OF_1970, fraction, format="jd", scale=own.time_scale
        )
        converted, rest = of_astropy(getattr(time, str(unit.time_scale)))
    except astropy.ScaleValueError:
        raise ValueError(f"{name} holds {own.name}, which do not convert to {unit.name}") from None
    return np.where(np.isnan(days), np.nan, converted), rest
