"""Arguments whose entries are labelled with the names of the terms or parameters."""

from collections.abc import Sequence
from typing import Any

from .._backend import Array, Node, backend_of


class ByName(Node):
    """Values with a label for each entry of their last axis. It reads like a DataFrame."""

    values: Any
    labels: tuple[str, ...]
    _static = ("labels",)

    def keys(self) -> tuple[str, ...]:
        return self.labels

    def __getitem__(self, label: str) -> Any:
        values = self.values.to_numpy() if hasattr(self.values, "iloc") else self.values
        return values[..., self.labels.index(label)]


def by_name(value: Any) -> ByName | None:
    """A pandas Series or DataFrame that is labelled with text; None for anything else."""
    if isinstance(value, ByName):
        return value
    keys = list(value.keys()) if hasattr(value, "iloc") else []
    if not any(isinstance(key, str) for key in keys):
        return None
    return ByName(values=value, labels=tuple(map(str, keys)))


def check_labels(argument: str, labels: Sequence[Any], names: Sequence[str]) -> None:
    for label in labels:
        if label not in names:
            known = ", ".join(names)
            raise ValueError(f"{argument} names {label!r:.60}, but the terms are {known:.200}")
        if labels.count(label) > 1:
            raise ValueError(f"{argument} names {label!r:.60} more than once")


def in_order(values: Array, labels: Sequence[str], names: Sequence[str], fill: float) -> Array:
    """`values` `(..., labels)` as `(..., names)`, with `fill` for the names that they lack."""
    backend = backend_of(values)
    given = backend.asarray([name in labels for name in names])
    source = backend.asarray([labels.index(name) if name in labels else 0 for name in names])
    return backend.xp.where(given, backend.xp.take(values, source, axis=values.ndim - 1), fill)
