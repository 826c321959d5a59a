"""The names of a fit's coefficients."""

from collections import Counter
from collections.abc import Iterable


def unique(labels: Iterable[object]) -> tuple[str, ...]:
    """The labels as text. Each that repeats has its position appended, until no other is equal."""
    names = list(map(str, labels))
    while len(counts := Counter(names)) < len(names):
        names = [name if counts[name] == 1 else f"{name}_{k}" for k, name in enumerate(names)]
    return tuple(names)
