"""Passes over the points of a tile, in pieces that fit the cache. Results have the batch last."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from .._backend import Array, backend_of, tree_map
from .problem import Problem


def in_parts(
    function: Callable[..., Any],
    problem: Problem,
    *rows: Array,
    vectors: int,
    wanted: Array | None = None,
) -> Any:
    """`function(problem, *rows)` for a few signals at a time, each of which needs `vectors`."""
    backend = backend_of(problem.cutoff)
    footprint = vectors * problem.stride * backend.itemsize(problem.samples.dtype)
    return backend.map_parts(lambda part: function(*part), (problem, *rows), footprint, wanted)


def summed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `function(problem, *rows)` add up its results over the runs of a long signal."""
    return lambda problem, *rows: add_up(
        function(block, *rows) for block in problem.blocks(problem.stride)
    )


def add_up(trees: Iterable[Any]) -> Any:
    return functools.reduce(functools.partial(tree_map, operator.add), trees)
