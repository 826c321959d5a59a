"""Units and times of any library, as plain records that can be compared, pickled and stored.

Dates become days since 1970-01-01, and durations days. Each is a pair: the nearest floats, and
their rounding error.
"""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .library import Array

#: Base units with their powers, in order.
Dimension = tuple[tuple[str, float], ...]

_LOGARITHMIC: Dimension = (("dex", 1.0),)
#: Base units under the name that we use, with their size and zero in that.
_BASES = {
    "second": ("s", 1.0, 0.0),
    "meter": ("m", 1.0, 0.0),
    "gram": ("kg", 1e-3, 0.0),
    "ampere": ("A", 1.0, 0.0),
    "mole": ("mol", 1.0, 0.0),
    "candela": ("cd", 1.0, 0.0),
    "radian": ("rad", 1.0, 0.0),
    "count": ("ct", 1.0, 0.0),
    "pixel": ("pix", 1.0, 0.0),
    "kelvin": ("K", 1.0, 0.0),
    "deg_C": ("K", 1.0, 273.15),
    "deg_F": ("K", 5 / 9, 459.67 * 5 / 9),
    "deg_R": ("K", 5 / 9, 0.0),
}
Days = tuple[Array, Array | None]

_TICKS_PER_DAY = {"D": 1, "h": 24, "m": 1440} | {
    unit: 86400 * 1000**power for power, unit in enumerate(["s", "ms", "us", "ns", "ps"])
}
_JULIAN_DATE_OF_1970 = 2440587.5


@dataclass(frozen=True)
class Unit:
    """A number v in this unit is `v * scale + offset` in the base units of its `dimension`."""

    name: str
    dimension: Dimension
    scale: float = 1.0
    offset: float = 0.0
    #: For a logarithmic unit, the dimension of what it is the logarithm of.
    reference: Dimension = ()
    #: For dates, which count days since 1970-01-01 in this calendar and on this time scale.
    calendar: str | None = None
    time_scale: str | None = None
    #: Whether the numbers came from dates or durations, and not from a quantity.
    is_time: bool = False
    #: The first and last of the dates that were fitted. It only serves to spot mistakes.
    span: tuple[float, float] | None = field(default=None, compare=False)

    def __pow__(self, power: float) -> "Unit":
        dimension = tuple((base, own * power) for base, own in self.dimension)
        return Unit(f"({self.name})^{power}", dimension, abs(self.scale) ** power)

    def in_cycles(self) -> "Unit":
        """An angle per unit, such as rad/s or rpm, as cycles per unit."""
        if ("rad", 1.0) not in self.dimension:
            return self
        rest = tuple(term for term in self.dimension if term[0] != "rad")
        return Unit(self.name, rest, self.scale / (2 * math.pi))


DIMENSIONLESS = Unit("dimensionless", ())
DAY = Unit("days", (("s", 1.0),), 86400.0, is_time=True)


def dates_in(calendar: str, time_scale: str = "utc") -> Unit:
    name = "dates" if calendar == "standard" else f"dates of the {calendar} calendar"
    name += "" if time_scale == "utc" else f" in {time_scale.upper()}"
    return replace(DAY, name=name, calendar=calendar, time_scale=time_scale)


def of_astropy(unit: Any) -> Unit | None:
    if unit is None:
        return None
    name = str(unit) or DIMENSIONLESS.name
    if hasattr(unit, "physical_unit"):
        physical = unit.physical_unit.decompose()
        physical = _of_bases(name, physical.scale, physical.bases, physical.powers)
        return _logarithmic(name, unit.function_unit.decompose().scale, physical)
    parts = unit.decompose()
    return _of_bases(name, parts.scale, parts.bases, parts.powers)


def of_pint(quantity: Any) -> Unit:
    name, make = str(quantity.units), type(quantity)
    zero, one = (make(value, quantity.units) for value in (0.0, 1.0))
    root, step = zero.to_root_units(), (one - zero).to_root_units().magnitude
    bases, powers = zip(*root.unit_items(), strict=True) if root.unit_items() else ((), ())
    ratio = one.to_root_units().magnitude / (root.magnitude or math.nan)
    if math.isclose(ratio, step):
        # A step of a unit such as dBm multiplies the quantity.
        return _logarithmic(name, math.log10(ratio), _of_bases(name, root.magnitude, bases, powers))
    return replace(_of_bases(name, step, bases, powers), offset=float(root.magnitude))


def by_name(unit: Any) -> Unit:
    """The unit of a library that we do not know, which converts only to itself."""
    return Unit(str(unit), ((str(unit), 1.0),))


def _of_bases(name: str, scale: float, bases: Any, powers: Any) -> Unit:
    dimension: dict[str, float] = {}
    offset = 0.0
    for base, power in zip(map(str, bases), map(float, powers), strict=True):
        ours, size, zero = _BASES.get(base, (base, 1.0, 0.0))
        dimension[ours] = dimension.get(ours, 0.0) + power
        scale, offset = scale * size**power, zero if len(bases) == power == 1 else 0.0
    return Unit(name, tuple(sorted(t for t in dimension.items() if t[1])), float(scale), offset)


def _logarithmic(name: str, decades: float, physical: Unit) -> Unit:
    return Unit(name, _LOGARITHMIC, float(decades), math.log10(physical.scale), physical.dimension)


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


def days_of_astropy(time: Any) -> Days:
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
        converted, rest = days_of_astropy(getattr(time, str(unit.time_scale)))
    except astropy.ScaleValueError:
        raise ValueError(f"{name} holds {own.name}, which do not convert to {unit.name}") from None
    return np.where(np.isnan(days), np.nan, converted), rest
