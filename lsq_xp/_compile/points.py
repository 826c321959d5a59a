"""The length of the points' axis while a kernel is traced. Only its run will know the number."""

from typing import Any, NoReturn

from .kernel import UnsupportedError


class Points:
    """It stands in shapes, and in arithmetic with traced arrays. Python cannot read it.

    It compares only with itself and with the lengths 0 and 1, from which it differs: a kernel
    that broadcasts along the points is right for one point too.
    """

    def __repr__(self) -> str:
        return "POINTS"

    __hash__ = object.__hash__

    def _beside(self, other: Any) -> int:
        if other is not self and not (isinstance(other, int) and other <= 1):
            refuse(f"comparing the number of points with {other!r}")
        return int(other is not self)

    def __eq__(self, other: object) -> bool:
        return self._beside(other) == 0 if isinstance(other, int | Points) else NotImplemented

    def __gt__(self, other: Any) -> bool:
        return self._beside(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._beside(other) >= 0

    def __lt__(self, other: Any) -> bool:
        return self._beside(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._beside(other) <= 0

    def __index__(self) -> int:
        raise UnsupportedError("the number of points is not known while a kernel is traced")

    __float__ = __index__


POINTS: Any = Points()


def refuse(what: str) -> NoReturn:
    raise UnsupportedError(f"a kernel does not support {what}")
