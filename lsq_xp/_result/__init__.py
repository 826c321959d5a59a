"""`Fit`: how it is assembled, evaluated, drawn and stored."""

from .assemble import assemble
from .estimable import Gram
from .fit import Fit

__all__ = ["Fit", "Gram", "assemble"]
