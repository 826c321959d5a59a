"""Warns where arguments that are read by position have labels that say otherwise."""

from collections.abc import Iterable, Iterator
from typing import Any

from .._backend.labels import axis_labels, contradict
from .._warnings import warn
from .read import ALONG_SAMPLES, Axis

_SAMPLES = -1
#: Where the axes of the other arguments lie, from the first, once the samples are last. Terms and
#: parameters are left out, since they go by name.
_PLACES: dict[str, dict[int, tuple[int, ...]]] = {
    "design": {2: (_SAMPLES,)},
    "a": {2: (_SAMPLES,)},
    "b": {1: (_SAMPLES,), 2: (_SAMPLES,)},
    "p0": {2: (-2,)},
    "scale": {1: (-2,)},
    "origin": {1: (-2,)},
}


def has_labels(values: Iterable[Any]) -> bool:
    """Whether two or more of the values may have labels. Every call asks, so it is cheap."""
    count = 0
    for value in values:
        if isinstance(value, list | tuple):
            count += len(value) * (len(value) > 0 and hasattr(type(value[-1]), "loc"))
            value = value[0] if value else None
        count += hasattr(type(value), "loc")
    return count > 1


def warn_of_other_orders(arguments: dict[str, Any], axis: Axis) -> None:
    found: dict[int, list[tuple[str, Any]]] = {}
    for name, place, labels in _labelled_axes(arguments, axis if isinstance(axis, int) else -1):
        earlier = found.setdefault(place, [])
        if any(labels.equals(others) for _, others in earlier):
            continue
        for other, others in earlier:
            if contradict(others, labels):
                warn(
                    f"{name} and {other} have their index labels in different orders, but "
                    f"{'samples' if place == _SAMPLES else 'signals'} are paired by position. "
                    "Align them first, as with reindex; or pass .to_numpy() if that is meant."
                )
                return
        earlier.append((name, labels))


def _labelled_axes(arguments: dict[str, Any], axis: int) -> Iterator[tuple[str, int, Any]]:
    """Each axis that has labels: its argument, its place once the samples are last, its labels."""
    for argument, value in arguments.items():
        is_list = isinstance(value, list | tuple)
        if argument not in ALONG_SAMPLES and (is_list or argument not in _PLACES):
            continue
        # The entries of a list are its rows, but each of several predictors stands alone.
        stacked = is_list and not (argument == "x" and isinstance(value, tuple))
        for k, entry in enumerate(value if is_list else [value]):
            axes = axis_labels(entry)
            if argument in _PLACES:
                places = _PLACES[argument].get(len(axes), ())
            elif len(axes) == 1 and not stacked:
                places = (_SAMPLES,)
            else:
                own = range(-len(axes), 0)
                places = tuple(_SAMPLES if n == axis else n - (n > axis) for n in own)
            for place, labels in zip(places, axes, strict=False):
                if labels is not None:
                    yield f"{argument}[{k}]" if is_list else argument, place, labels
