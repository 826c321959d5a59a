"""Turns what a user holds into numbers, a mask and a unit. It imports no optional library."""

from .read import read
from .reading import Reading
from .units import DAY, DIMENSIONLESS, Unit

__all__ = ["DAY", "DIMENSIONLESS", "Reading", "Unit", "read"]
