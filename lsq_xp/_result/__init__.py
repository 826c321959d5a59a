"""`Fit`: how it is assembled, evaluated, drawn and stored."""

from .estimate import Estimate, assemble
from .fit import Fit

__all__ = ["Estimate", "Fit", "assemble"]
