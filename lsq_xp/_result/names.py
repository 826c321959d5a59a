"""The names of a fit's coefficients."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._arrays import read_numbers
from .._backend import HOST
from .._data import check_labels


def unique(labels: Iterable[object]) -> tuple[str, ...]:
    """The labels as text. Each that repeats has its position appended, until no other is equal."""
    names = list(map(str, labels))
    while len(counts := Counter(names)) < len(names):
        names = [name if counts[name] == 1 else f"{name}_{k}" for k, name in enumerate(names)]
    return tuple(names)


def contrast_in_order(c: Any, names: Sequence[str]) -> Any:
    """A contrast that is labelled with names as an array, with zeros for those that it omits."""
    labels = list(c.keys())
    if not isinstance(c, Mapping) and not any(isinstance(label, str) for label in labels):
        return c
    check_labels("c", labels, names)
    columns = [read_numbers(c[name] if name in labels else 0, "c", HOST) for name in names]
    return HOST.xp.stack(HOST.xp.broadcast_arrays(*columns), axis=-1)
