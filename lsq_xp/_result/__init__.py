"""`Fit`: how it is assembled, evaluated, drawn and stored."""

from .estimate import Estimate, assemble
from .evaluation import Gram
from .fit import Fit

__all__ = ["Estimate", "Fit", "Gram", "assemble"]
