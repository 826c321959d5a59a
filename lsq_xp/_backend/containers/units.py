"""Units and clocks of any library, as plain records that can be compared, pickled and stored."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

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
