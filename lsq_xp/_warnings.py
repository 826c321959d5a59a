"""The warnings that the library issues."""

import sys
import warnings

from ._backend import caller_is_waiting


class FitWarning(UserWarning):
    """Some signals got an answer that is neither `OK` nor NaN, or a call looks like a mistake."""


class PerformanceWarning(UserWarning):
    """A model is being called signal by signal, which is right but slow."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the line that called this package. A task of a lazy call has no such line."""
    if not caller_is_waiting():
        return
    package = __name__.partition(".")[0]
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
